"""Save a long run to a directory, so that it can be resumed and shared among processes.

A *run* is a directory that holds a manifest, which identifies the model and the key, and *parts*,
which are `.npz` files of consecutive samples. Sample i depends only on the model, the key and i. So
the missing samples can be drawn later, or by another process, and the result is the same as that of
one uninterrupted call.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from jaxcftp.core.arguments import whole
from jaxcftp.core.kernel import Coupling
from jaxcftp.core.keys import WORD, as_key
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.model import Model, choice_left_to, is_made_of_tables
from jaxcftp.core.protocols import HasLabels
from jaxcftp.core.result import Result
from jaxcftp.core.types import KeyLike, PyTree
from jaxcftp.driver.job import Job
from jaxcftp.driver.options import Options
from jaxcftp.io.common import PathLike, note
from jaxcftp.io.storing import identity, manifest, redraw, results
from jaxcftp.io.storing.manifest import Manifest
from jaxcftp.io.storing.shards import Shard, in_cluster

# Parts grow until they reach one of these limits. The time is about the most work that is lost
# when a process is killed, unless one tile of samples takes longer than that.
_PART_SECONDS = 10
_PART_BYTES = 2**25
_MOST_NAMED = 20  # An error message names at most this many unfinished shards.

_Model = TypeVar("_Model", bound=Coupling)


def sample_to(
    directory: PathLike,
    model: Coupling,
    key: KeyLike,
    n: int,
    *,
    max_steps: int = MAX_STEPS,
    schedule: Iterable[int] | None = None,
    batch_size: int | None = None,
    observe: Callable[[PyTree], PyTree] | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    settings: Mapping[str, object] | None = None,
    shard: tuple[int, int] | str | None = None,
) -> range:
    """Draw `n` exact samples into a directory, as a run that can be interrupted and resumed.

    The samples are written in parts as they are drawn, so memory use does not grow with `n`.
    Samples that are already in the directory are kept: repeat the call to resume after a crash, or
    give a larger `n` to extend the run. `load` then returns the same samples as
    `sample(model, key, n)`.

    Several processes can fill one directory without communicating, if each is given a different
    `shard`. Under `jax.distributed`, each process takes its own shard by default, and returns when
    the others have finished too.

    Args:
        directory: The run's directory. It is created if it does not exist.
        model: A built-in model, `Bounded`, `Monotone`, `Exhaustive`, or any `Coupling`.
        key: A typed JAX key, a legacy key, or an integer seed.
        n: The total number of samples in the run, over all shards.
        max_steps: The largest horizon to try. A horizon is the number of steps before time 0 at
            which the coupled chains start.
        schedule: The horizons to try, in increasing order. By default they are chosen from the
            coalescence times seen so far.
        batch_size: The largest number of samples that one core or device works on at once.
        observe: A function of one state. Its result is saved in place of the state.
        devices: The JAX devices to use. By default, all local devices are used.
        progress: Whether to show a progress bar. By default, one is shown for long work in a
            terminal or a notebook.
        settings: Any information to keep in the manifest of a new run. It must be serializable as
            JSON.
        shard: `(K, N)` or `"K/N"`, to draw only the K-th of N nearly equal ranges of samples. K may
            run from 0 to N - 1 or from 1 to N, because shard N is the same as shard 0.

    Returns:
        The indices of the samples in this process's shard. Without shards, this is `range(n)`.

    Raises:
        ValueError: If the directory holds a damaged part, or a run with a different model, key or
            `observe`.
        FileExistsError: If the directory holds other files and is not a run.
        TypeError: If the samples are not arrays, or tuples, lists or string-keyed dicts of arrays.
        CoalescenceError: If a sample needs a horizon beyond `max_steps` or the end of `schedule`.
        OSError: If a file cannot be written. The finished parts are kept.

    Example:
        >>> import tempfile
        >>> import jaxcftp
        >>> chain = jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxcftp.io.sample_to(folder, chain, 0, 100)
        ...     jaxcftp.io.load(folder).samples.shape
        range(0, 100)
        (100,)
    """
    directory, n = Path(directory), whole("n", n, 1, WORD)
    me, model = Shard.of(shard), as_begun(directory, model)
    own = me.samples(n)
    options = Options(own.start, max_steps, schedule, batch_size, observe, devices, progress)
    job = Job(model, key, len(own), options)
    empty, typed = job.empty(0), as_key(key)
    results.layout_of(empty.samples)  # Fail before any work if such samples cannot be saved.
    labels = model.sample_labels() if isinstance(model, HasLabels) else None
    wanted = {
        "n": n,
        "model": identity.describe(model),
        "seed": int(key) if isinstance(key, int | np.integer) else None,
        "key": {
            "impl": str(jax.random.key_impl(typed)),
            "words": jax.random.key_data(typed).tolist(),
        },
        "samples": [f"{x.dtype}{list(x.shape[1:])}" for x in jax.tree.leaves(empty.samples)],
        "parameters": identity.parameters(model, observe),
        "code": identity.code(job.traces),
        "versions": identity.versions(),
        "settings": dict(settings or {}),
        "labels": [str(x) for x in labels] if labels is not None else None,
    }

    def is_done(other: Shard) -> bool:
        return not manifest.gaps(manifest.spans(directory), other.samples(n))

    with contextlib.ExitStack() as stack:
        stack.enter_context(job)
        saved = manifest.agree(directory, wanted)
        if shard is None and me.among > 1 and jax.distributed.is_initialized():
            stack.enter_context(in_cluster(directory, me, is_done))
        manifest.remove_drafts(directory, own)
        held = manifest.spans(directory)
        for span in held:  # Find any damaged part now, and not when the run is loaded.
            if span.start < own.stop and span.stop > own.start:
                manifest.read_part(directory, saved, span)
        missing = manifest.gaps(held, own)
        job.progress.credit(len(own) - sum(map(len, missing)))
        if held:
            _require_same_code(job, directory, saved, own, model, observe)
        manifest.resize(directory, saved, n, me.among)
        _draw(job, directory, missing, saved)
    return own


def as_begun(directory: Path, model: _Model) -> _Model:
    """Return the model with the method that the run in `directory` was begun with.

    This applies only to a model whose method was left as "auto", and which is otherwise the saved
    one. Another version of jaxcftp might choose another method, which would give other samples.
    """
    if not isinstance(model, Model) or (choice := choice_left_to(model)) is None:
        return model
    if not ((directory / manifest.NAME).exists() and manifest.spans(directory)):
        return model
    now = identity.describe(model)
    begun = manifest.model_of(manifest.read(directory), now)
    if [name for name in begun if begun[name] != now.get(name)] != [choice]:
        return model
    return dataclasses.replace(model, **{choice: begun[choice]})


def _require_same_code(
    job: Job,
    directory: Path,
    saved: Manifest,
    own: range,
    model: Coupling,
    observe: Callable[[PyTree], PyTree] | None,
) -> None:
    """Check that a resumed run uses the same functions, where the manifest cannot show it.

    The manifest's digest of the user's code does not see inside callbacks, and is comparable only
    within one version. In those cases saved samples are drawn again and compared. If the versions
    differ so much that the samples may differ too, the user gets a warning.
    """
    then, now = saved["versions"], identity.versions()
    same_jax = all(then.get(x) == now[x] for x in ("jax", "backend"))
    # A user's own chain gives the same samples in any version of jaxcftp. A built-in one may not.
    same_bits = then == now or (same_jax and not is_made_of_tables(model))
    compared = same_bits or not job.traces
    if same_bits and identity.has_hidden_code(job.traces):
        redraw.require_same_samples(job, directory, saved, in_full=own)
    elif same_bits and then != now:
        redraw.require_same_samples(job, directory, saved, in_full=range(0))
    elif not compared and same_jax and then.get("jaxcftp") == "0.1.0":
        assert observe is not None  # A model made of tables has no other traced function.
        if identity.first_observe_code(observe, job.state_type) != saved["code"]:
            raise manifest.refusal(directory, manifest.OTHER_CODE)
        compared = True
    if not same_bits:
        caveat = "" if compared else ", and your own functions cannot be compared"
        note(
            f"{directory} was begun with {then}; new parts follow the same law, but may not be the "
            f"very samples that those versions would have drawn{caveat}"
        )


def _draw(job: Job, directory: Path, missing: list[range], saved: Manifest) -> None:
    """Draw and save the `missing` samples, in parts that start at one tile and double in size."""
    size, most = job.width, max(job.width, _PART_BYTES // job.sample_bytes)
    stamp = {"run": saved["run"], "versions": identity.versions()}
    for gap in missing:
        while gap:
            span, gap, began = gap[:size], gap[size:], time.monotonic()
            part, path = job.empty(len(span)), manifest.part_path(directory, span)
            job.fill(part, span.start)
            manifest.require_in_force(directory, saved)
            try:
                results.write_npz(path, [part], len(span), None, stamp | {"start": span.start})
            except OSError as error:
                raise OSError(
                    f"{error}; the finished parts are safe, so fix the cause and run again"
                ) from error
            if 2 * (time.monotonic() - began) < _PART_SECONDS and 2 * size <= most:
                size *= 2


def load(path: PathLike, *, partial: bool = False) -> Result:
    """Load the samples from an `.npz` file or from a run's directory.

    Args:
        path: An `.npz` file written by `save` or by the command line, or a directory written by
            `sample_to`.
        partial: Whether to accept an unfinished run. Its missing rows are then zeros, and
            `coalesced` is false for them.

    Returns:
        A `Result` of NumPy arrays. Dicts, lists and tuples of arrays keep their structure, but a
            named tuple comes back as a plain tuple.

    Raises:
        ValueError: If a file is damaged or has a newer format version, if the run has no samples
            yet, or if it is unfinished and `partial` is false.
        FileNotFoundError: If `path` does not exist, or is a directory that is not a run.

    Example:
        >>> import pathlib, tempfile
        >>> import jaxcftp
        >>> result = jaxcftp.sample(jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]]), 0, 100)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "samples.npz")
        ...     jaxcftp.io.save(path, result)
        ...     loaded = jaxcftp.io.load(path)
        >>> bool((loaded.samples == result.samples).all())
        True
    """
    path = Path(path)
    if not path.is_dir():
        return results.read_npz(path)[0]
    saved, out = manifest.read(path), None
    for start, part in _pieces(path, saved, range(saved["n"]), partial):
        if out is None:
            out = jax.tree.map(lambda x: np.zeros((saved["n"], *x.shape[1:]), x.dtype), part)
        for whole_array, array in zip(jax.tree.leaves(out), jax.tree.leaves(part), strict=True):
            whole_array[start : start + len(array)] = array
    if out is None:
        raise ValueError(f"{path} holds no samples yet; run it again to draw them")
    return out


def load_parts(directory: PathLike, *, start: int = 0, stop: int | None = None) -> Iterator[Result]:
    """Iterate over the samples of a run one part at a time, for runs too large for memory.

    Args:
        directory: A directory written by `sample_to`.
        start: The index of the first sample to load.
        stop: One more than the index of the last sample to load. By default it is the size of the
            run.

    Yields:
        A `Result` of NumPy arrays for each part, in order. The parts vary in size, and together
            they hold the samples from `start` to `stop - 1`.

    Raises:
        ValueError: If a file is damaged, or if any of the requested samples has not been drawn.
            Missing samples are reported when iteration begins.
        FileNotFoundError: If the directory is not a run.

    Example:
        >>> import tempfile
        >>> import jaxcftp
        >>> chain = jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = jaxcftp.io.sample_to(folder, chain, 0, 100)
        ...     sum(len(part) for part in jaxcftp.io.load_parts(folder, start=40))
        60
    """
    saved = manifest.read(Path(directory))
    wanted = range(
        whole("start", start), saved["n"] if stop is None else whole("stop", stop, 0, WORD)
    )
    return (part for _, part in _pieces(Path(directory), saved, wanted, partial=False))


def _pieces(
    directory: Path, saved: Manifest, wanted: range, partial: bool
) -> Iterator[tuple[int, Result]]:
    """Yield each saved piece of the `wanted` samples, with the index of its first sample."""
    held, at = manifest.spans(directory), wanted.start
    if not partial and (missing := manifest.gaps(held, wanted)):
        raise ValueError(
            f"{directory} is unfinished: it lacks {sum(map(len, missing)):,} samples, from number "
            f"{missing[0].start:,}{_unfinished_shards(saved, held)}; run it again, or load it with "
            "partial=True"
        )
    for span in held:  # Parts may overlap, if two processes drew the same samples at once.
        if needed := range(max(at, span.start), min(span.stop, wanted.stop)):
            rows = slice(needed.start - span.start, needed.stop - span.start)
            part = manifest.read_part(directory, saved, span)
            yield needed.start, jax.tree.map(lambda x, rows=rows: x[rows], part)
            at = needed.stop


def _unfinished_shards(saved: Manifest, held: list[range]) -> str:
    """Return a clause that names the unfinished shards, or "" if the run has no shards."""
    if not isinstance(among := saved.get("shards"), int):
        return ""
    shards = (Shard(k, among) for k in range(among))
    found = [str(x) for x in shards if manifest.gaps(held, x.samples(saved["n"]))]
    noun = "shards" if len(found) > 1 else "shard"
    more = f" and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
    return f", in {noun} {', '.join(found[:_MOST_NAMED])}{more}"
