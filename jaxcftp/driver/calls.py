"""`sample` and `stream`, which draw many samples of one model."""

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

_MOST_MEMORY = 0.9  # The largest fraction of the machine's memory that samples may occupy.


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
    """Draw independent exact samples from a model.

    For each sample, the driver starts the model's chain from all states at once, some number of
    steps before time 0. That number is the *horizon*. If the copies have coalesced by time 0, their
    common state is an exact sample. If not, the driver starts again from further back, and reuses
    the same random numbers.

    The samples are numbered from `start` to `start + n - 1`. Sample `i` depends only on the model,
    the key and `i`, so a larger `n` extends a set of samples, and the same key gives the same
    samples again. The one exception is that floating-point arithmetic in your own step or `observe`
    may round differently in a batch of another size.

    The first call compiles the model, and calls with new parameter values reuse that work. This
    function runs on the host. Inside `jax.jit` or `jax.vmap`, use `sample_one`.

    Args:
        model: A built-in model, a `Bounded`, `Monotone` or `Exhaustive` chain, or any `Coupling`.
        key: A JAX random key (typed or legacy), or an integer seed.
        n: The number of samples.
        start: The number of the first sample. `start + n` may be at most `2**32`.
        max_steps: The longest horizon to try.
        schedule: The horizons to try, in increasing order. By default the driver chooses them from
            the coalescence times that it observes. They affect only the speed.
        batch_size: The most samples that one core or device runs at once. By default the driver
            chooses it from the memory that the model needs.
        observe: A function `observe(state)` that JAX can trace. It is applied to each sample on the
            device, and its result is returned instead of the state, which saves memory.
        devices: The JAX devices to use. By default this is JAX's default device if you have set
            one, and otherwise all local devices.
        progress: Whether to show a progress bar. By default, one appears during a long call in a
            terminal or notebook.

    Returns:
        A `Result` of NumPy arrays, each with `n` rows.

    Raises:
        CoalescenceError: If some sample has not coalesced from a horizon of `max_steps`, or from
            the last horizon in `schedule`.
        ValueError: If an argument is out of range, if the samples would not fit in memory, or if
            the model is found to break an assumption, as when a `Monotone` step is not monotone.
        TypeError: If an argument has the wrong type, or if the model or the key is traced.

    Warns:
        RuntimeWarning: If the chains are taking so long to coalesce that the call may never finish.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta=0.3)
        >>> spins = jaxcftp.sample(model, key=0, n=100).samples
        >>> spins.shape
        (100, 8, 8)
        >>> more = jaxcftp.sample(model, key=0, n=100, start=90).samples
        >>> bool((more[:10] == spins[90:]).all())
        True

    References:
        Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.
    """
    options = Options(start, max_steps, schedule, batch_size, observe, devices, progress)
    job = Job(model, key, n, options)
    require_room(
        job,
        job.n,
        "Use stream to get them in parts, or pass observe= to keep only a summary of each",
    )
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
    """Yield exact samples in parts, so that they need not all fit in memory at once.

    The samples are the ones that `sample` returns for the same model and key, in the same order.
    The arguments are checked, and the model is traced, when you call `stream`. Sampling starts when
    you ask for the first part, and changes that you make to the model in the meantime have no
    effect.

    Args:
        model: A built-in model, a `Bounded`, `Monotone` or `Exhaustive` chain, or any `Coupling`.
        key: A JAX random key (typed or legacy), or an integer seed.
        n: The total number of samples.
        start: The number of the first sample. `start + n` may be at most `2**32`.
        max_steps: The longest horizon to try. A horizon is the number of steps before time 0 at
            which a run starts.
        schedule: The horizons to try, in increasing order. By default the driver chooses them from
            the coalescence times that it observes. They affect only the speed.
        batch_size: The number of samples in every part but the last, and the most that one core or
            device runs at once. By default the driver chooses both.
        observe: A function `observe(state)` that JAX can trace. It is applied to each sample on the
            device, and its result is returned instead of the state.
        devices: The JAX devices to use. By default this is JAX's default device if you have set
            one, and otherwise all local devices.
        progress: Whether to show a progress bar. By default, one appears during a long run in a
            terminal or notebook.

    Yields:
        A `Result` of NumPy arrays for each part.

    Raises:
        CoalescenceError: During iteration, if some sample has not coalesced from a horizon of
            `max_steps`, or from the last horizon in `schedule`. The error's `partial` result begins
            at the first sample that has not been yielded.
        ValueError: If an argument is out of range or one part would not fit in memory, or, during
            iteration, if the model is found to break an assumption such as monotonicity.
        TypeError: If an argument has the wrong type, or if the model or the key is traced.

    Warns:
        RuntimeWarning: If the chains are taking so long to coalesce that the run may never finish.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta=0.3)
        >>> [len(part) for part in jaxcftp.stream(model, key=0, n=100, batch_size=64)]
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
                part = jax.tree.map(lambda x, i=i: x[i : i + size], out)
                # A view would keep the whole block in memory for as long as the user keeps it.
                yield part if size == block else jax.tree.map(lambda x: x.copy(), part)


def require_room(job: Job, count: int, remedy: str) -> None:
    """Raise ValueError, which suggests `remedy`, if `count` samples would not fit in memory."""
    needed, memory = count * job.sample_bytes, physical_memory()
    if needed > _MOST_MEMORY * memory:
        raise ValueError(
            f"{count:,} samples would take {needed / 1e9:,.1f} GB, but this machine has "
            f"{memory / 1e9:,.1f} GB of memory. {remedy}"
        )


def physical_memory() -> float:
    """Return the memory of the machine or container in bytes, or infinity if it is unknown."""
    memory = math.inf
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (limit := container.read_text().strip()).isdigit():
        memory = min(memory, int(limit))
    return memory
