"""Long runs that survive being stopped, and that several processes can share."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcftp.core.arguments import whole
from jaxcftp.core.kernel import Coupling
from jaxcftp.core.keys import WORD, as_key
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.model import choice_left_to, is_made_of_tables
from jaxcftp.core.protocols import HasLabels
from jaxcftp.core.result import Result
from jaxcftp.driver.job import Job
from jaxcftp.driver.options import Options
from jaxcftp.io.common import PathLike, note
from jaxcftp.io.storing import identity, manifest, redraw, results
from jaxcftp.io.storing.shards import Shard, in_cluster

_PART_SECONDS = 10  # about the most work that a kill can lose, unless one tile takes longer
_PART_BYTES = 2**25
_MOST_NAMED = 20  # unfinished shards


def sample_to(
    directory: PathLike,
    model: Coupling,
    key: Any,
    n: int,
    *,
    max_steps: int = MAX_STEPS,
    schedule: Iterable[int] | None = None,
    batch_size: int | None = None,
    observe: Callable[[Any], Any] | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    settings: Mapping[str, Any] | None = None,
    shard: tuple[int, int] | str | None = None,
) -> range:
    """Draw whichever of the first `n` samples are not yet in `directory`, in bounded memory.

    After a crash, the same call carries on; a larger `n` extends the run. `load` then gives what
    `sample(model, key, n)` would.

    With `shard=(K, N)` or `"K/N"`, this process draws only the K-th of N equal ranges, so N
    unconnected ones can fill a directory. K may count from 0 or from 1: N is the same as 0. Under
    `jax.distributed` each process is such a shard, and returns when the others have finished too.

    `settings` is anything that JSON can hold, kept in the manifest. The other arguments are those
    of `sample`.

    Returns:
        The numbers of the samples that this process answers for: all `n`, if it is alone.

    Raises:
        ValueError: The directory holds a run of another model or key, or a damaged part.
    """
    directory, n = Path(directory), whole("n", n, 1, WORD)
    me, model = Shard.of(shard), as_begun(directory, model)
    own = me.samples(n)
    options = Options(own.start, max_steps, schedule, batch_size, observe, devices, progress)
    job = Job(model, key, len(own), options)
    empty, typed = job.empty(0), as_key(key)
    results.layout_of(empty.samples)  # fails now, if these cannot be saved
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
        for span in held:
            if span.start < own.stop and span.stop > own.start:
                manifest.read_part(directory, saved, span)
        missing = manifest.gaps(held, own)
        job.progress.credit(len(own) - sum(map(len, missing)))
        if held:
            _require_same_code(job, directory, saved, own, model, observe)
        manifest.resize(directory, saved, n, me.among)
        _draw(job, directory, missing, saved)
    return own


def as_begun(directory: Path, model: Any) -> Any:
    """A model whose method was left to "auto", with the one that drew the samples held here."""
    choice = choice_left_to(model)
    if choice is None or not ((directory / manifest.NAME).exists() and manifest.spans(directory)):
        return model
    now = identity.describe(model)
    begun = manifest.model_of(manifest.read(directory), now)
    if [name for name in begun if begun[name] != now.get(name)] != [choice]:
        return model
    return dataclasses.replace(model, **{choice: begun[choice]})


def _require_same_code(
    job: Job, directory: Path, saved: dict[str, Any], own: range, model: Any, observe: Any
) -> None:
    """Check what the manifest's digest could not, and say what still cannot be checked."""
    then, now = saved["versions"], identity.versions()
    same_jax = all(then.get(x) == now[x] for x in ("jax", "backend"))
    same_bits = then == now or (same_jax and not is_made_of_tables(model))
    compared = same_bits or not job.traces
    if same_bits and identity.has_hidden_code(job.traces):
        redraw.require_same_samples(job, directory, saved, wholly=own)
    elif same_bits and then != now:
        redraw.require_same_samples(job, directory, saved, wholly=range(0))
    elif not compared and same_jax and then.get("jaxcftp") == "0.1.0":
        if identity.first_observe_code(observe, job.state_type) != saved["code"]:
            raise manifest.refusal(directory, manifest.OTHER_CODE)
        compared = True
    if not same_bits:
        note(
            f"{directory} was begun with {then}; new parts follow the same law, but may not be the "
            "very samples that those versions would have drawn"
            + ", and your own functions cannot be compared"
            * (not compared)
        )


def _draw(job: Job, directory: Path, missing: list[range], saved: dict[str, Any]) -> None:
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
                    f"{error}; the finished parts are safe, so run again when that is mended"
                ) from error
            if 2 * (time.monotonic() - began) < _PART_SECONDS and 2 * size <= most:
                size *= 2


def load(path: PathLike, *, partial: bool = False) -> Result:
    """The samples in a run's directory or in an `.npz`.

    An unfinished run is an error, unless `partial`; then missing rows have `.coalesced` false.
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
    """Samples `start` to `stop - 1` of a run, by default all, in order and in bounded memory."""
    saved = manifest.read(Path(directory))
    wanted = range(
        whole("start", start), saved["n"] if stop is None else whole("stop", stop, 0, WORD)
    )
    return (part for _, part in _pieces(Path(directory), saved, wanted, partial=False))


def _pieces(
    directory: Path, saved: dict[str, Any], wanted: range, partial: bool
) -> Iterator[tuple[int, Result]]:
    held, at = manifest.spans(directory), wanted.start
    if not partial and (missing := manifest.gaps(held, wanted)):
        raise ValueError(
            f"{directory} is unfinished: it lacks {sum(map(len, missing)):,} samples, from number "
            f"{missing[0].start:,}{_unfinished_shards(saved, held)}; run it again, or load it with "
            "partial=True"
        )
    for span in held:  # two runs at once may have left parts that overlap
        if needed := range(max(at, span.start), min(span.stop, wanted.stop)):
            rows = slice(needed.start - span.start, needed.stop - span.start)
            part = manifest.read_part(directory, saved, span)
            yield needed.start, jax.tree.map(lambda x, rows=rows: x[rows], part)
            at = needed.stop


def _unfinished_shards(saved: dict[str, Any], held: list[range]) -> str:
    if not isinstance(among := saved.get("shards"), int):
        return ""
    shards = (Shard(k, among) for k in range(among))
    found = [str(x) for x in shards if manifest.gaps(held, x.samples(saved["n"]))]
    more = f" and {len(found) - _MOST_NAMED} more" * (len(found) > _MOST_NAMED)
    return f", in shard{'s' * (len(found) > 1)} {', '.join(found[:_MOST_NAMED])}{more}"
