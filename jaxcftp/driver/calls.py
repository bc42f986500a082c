"""The batch drivers, `sample` and `stream`."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import jax

from jaxcftp.core.kernel import Coupling
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.result import Result
from jaxcftp.core.types import KeyLike, PyTree
from jaxcftp.driver.job import Job
from jaxcftp.driver.options import Options

_MOST_MEMORY = 0.9  # the share of it that samples may take


def sample(
    model: Coupling,
    key: KeyLike,
    n: int,
    *,
    start: int = 0,
    max_steps: int = MAX_STEPS,
    schedule: Iterable[int] | None = None,
    batch_size: int | None = None,
    observe: Callable[[PyTree], PyTree] | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Result:
    """Draw independent exact samples, numbered `start` to `start + n - 1`.

    Sample i depends on the model, the key and i, and on no other argument. The one exception is
    that real arithmetic in a user's own step may round differently in a batch of another size.

    Args:
        model: A built-in model, `Bounded`, `Monotone`, `Exhaustive`, or any `Coupling`.
        key: A typed key, a legacy key, or an int seed.
        n: How many samples.
        start: The number of the first.
        max_steps: The furthest horizon to try.
        schedule: Increasing horizons to try. By default the driver learns good ones.
        batch_size: The most samples that one core or device runs at once.
        observe: A function of one state, applied on the device and kept in its place.
        devices: The JAX devices to use. By default, all local ones.
        progress: Whether to show a bar. By default, on long work in a terminal or notebook.

    Returns:
        A `Result` of NumPy arrays with `n` rows.

    Raises:
        CoalescenceError: Some sample needs a horizon past `max_steps` or the schedule's end.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta=0.3)
        >>> jaxcftp.sample(model, 0, 100).samples.shape
        (100, 8, 8)
    """
    options = Options(start, max_steps, schedule, batch_size, observe, devices, progress)
    job = Job(model, key, n, options)
    require_room(job, job.n, "Use stream, or keep less of each with observe=")
    with job:
        out = job.empty(job.n)
        job.fill(out, job.start)
    return out


def stream(
    model: Coupling,
    key: KeyLike,
    n: int,
    *,
    start: int = 0,
    max_steps: int = MAX_STEPS,
    schedule: Iterable[int] | None = None,
    batch_size: int | None = None,
    observe: Callable[[PyTree], PyTree] | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Iterator[Result]:
    """The samples of `sample`, in order and in bounded memory, as `Result`s.

    Each but the last has `batch_size` rows, if that is given. The `.partial` of a
    `CoalescenceError` begins at the first sample not yet yielded.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta=0.3)
        >>> [len(part.samples) for part in jaxcftp.stream(model, 0, 100, batch_size=64)]
        [64, 36]
    """
    options = Options(start, max_steps, schedule, batch_size, observe, devices, progress)
    job = Job(model, key, n, options)
    size = job.batch_size or job.block
    require_room(job, min(size, job.n), "Lower batch_size")
    return _parts(job, size)


def _parts(job: Job, size: int) -> Iterator[Result]:
    block = size * math.ceil(job.block / size)
    with job:
        for low in range(0, job.n, block):
            out = job.empty(min(block, job.n - low))
            job.fill(out, job.start + low)
            for i in range(0, len(out.coalesced), size):
                # Copies, or else one part kept would keep its whole block.
                part = jax.tree.map(lambda x, i=i: x[i : i + size], out)
                yield part if size == block else jax.tree.map(lambda x: x.copy(), part)


def require_room(job: Job, count: int, remedy: str) -> None:
    needed, memory = count * job.sample_bytes, physical_memory()
    if needed > _MOST_MEMORY * memory:
        raise ValueError(
            f"{count:,} samples take {needed / 1e9:,.1f} GB, and there are {memory / 1e9:,.1f} GB "
            f"of memory. {remedy}"
        )


def physical_memory() -> float:
    """In bytes, or infinity where the system does not say."""
    memory = math.inf
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (limit := container.read_text().strip()).isdigit():
        memory = min(memory, int(limit))
    return memory
