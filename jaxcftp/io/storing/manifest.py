"""Read, write and compare the manifest of a run, and find the run's parts.

A run's directory holds `manifest.json`, which records what is being sampled, and files named
`part-START-STOP.npz`, which hold the samples from START to STOP - 1. The range of samples in a part
is its *span*. Progress is read from the names of the parts alone, so processes that share a
directory need no lock.
"""

import hashlib
import json
import re
from pathlib import Path
from typing import Any, TypeAlias

from jaxcftp.core.result import Result
from jaxcftp.io.storing.results import FORMAT_VERSION, atomically, read_npz, too_new

# The parsed JSON of a manifest. Its keys are listed in docs/files.md.
Manifest: TypeAlias = dict[str, Any]

NAME = "manifest.json"
_PART = re.compile(r"part-(\d{10})-(\d{10})\.npz")
_DRAFT = re.compile(r"\.part-(\d{10})-\d{10}\.npz\.\w+\.tmp")
OTHER_CODE = "different functions in its model or observe, or different values in them"
# Model parameters that older manifests lack, with the values that those runs implicitly had.
_ADDED = {"tolerance": "0.0", "field": "0.0", "clamp": None, "weights": None}
_TYPES = {"run": str, "n": int, "model": dict, "key": dict, "versions": dict, "settings": dict}


def read(directory: Path) -> Manifest:
    """Read a run's manifest, and check its format version and the types of its main entries."""
    path = directory / NAME
    if not path.exists():
        raise FileNotFoundError(f"{directory} is not a jaxcftp run: it has no {NAME}")
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format_version"] <= FORMAT_VERSION:
            for name, kind in _TYPES.items():
                if not isinstance(manifest[name], kind):
                    raise TypeError(name)
            return manifest
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}); restore it from a copy") from None
    raise too_new(path, manifest["format_version"])


def agree(directory: Path, wanted: Manifest) -> Manifest:
    """Start the run `wanted`, or check that it is the run already in the directory.

    Returns the manifest that now applies. A different run is replaced if it has no samples yet.
    """
    wanted = json.loads(json.dumps({"format_version": FORMAT_VERSION} | wanted))
    identity = json.dumps([wanted[x] for x in ("model", "key", "code")]).encode()
    manifest = wanted | {"run": hashlib.sha256(identity).hexdigest()[:16]}
    directory.mkdir(parents=True, exist_ok=True)
    others = [x for x in directory.iterdir() if not x.name.startswith(".")]
    if (directory / NAME).exists():
        saved = read(directory)
        difference = _difference(saved, wanted)
        if difference and spans(directory):
            raise refusal(directory, difference)
        if not difference:
            return saved
    elif others:
        raise FileExistsError(f"{directory} holds other files and no {NAME}; use a new directory")
    _write(directory, manifest)
    return manifest


def resize(directory: Path, saved: Manifest, n: int, shards: int) -> None:
    """Record a new number of samples and of shards.

    A finished run never shrinks. An unfinished one may, so that a mistyped `n` can be corrected.
    """
    if saved["n"] > n and not gaps(spans(directory), range(saved["n"])):
        return
    manifest = saved | {"n": n}
    if shards > 1:
        manifest["shards"] = shards
    if manifest != saved:
        require_in_force(directory, saved)
        _write(directory, manifest)


def _write(directory: Path, manifest: Manifest) -> None:
    with atomically(directory / NAME) as file:
        file.write(json.dumps(manifest, indent=1).encode() + b"\n")


def require_in_force(directory: Path, manifest: Manifest) -> None:
    """Raise `ValueError` if another process has replaced this run, as it may an empty one."""
    if (now := read(directory))["run"] != manifest["run"]:
        raise refusal(directory, _difference(now, manifest) or "other versions of its code")


def refusal(directory: Path, difference: str) -> ValueError:
    """Return the error for a directory that holds a different run."""
    return ValueError(
        f"{directory} is a run with {difference}; repeat its settings, or use a new directory"
    )


def model_of(saved: Manifest, now: dict[str, object]) -> dict[str, Any]:
    """Return the saved description of the model, completed so that it can be compared with `now`.

    A parameter that is newer than the manifest gets the value that the run implicitly had.
    """
    begun = saved["model"]
    # A manifest with no method is of a Potts model, which has a beta, or else of a tiling.
    added = _ADDED | {"method": "random_cluster" if "beta" in begun else "flips"}
    return begun | {name: x for name, x in added.items() if name in now and name not in begun}


def _difference(saved: Manifest, wanted: Manifest) -> str:
    """Describe the first difference between two runs, or return "" if there is none."""
    for name, old in model_of(saved, wanted["model"]).items():
        if (new := wanted["model"].get(name)) != old:
            return f"a different model: its {name} is {old}, not {new}"
    if saved["key"] != wanted["key"]:
        old, new = (
            x["key"]["words"] if x.get("seed") is None else x["seed"] for x in (saved, wanted)
        )
        return f"a different seed: {old}, not {new}"
    if saved.get("samples") != wanted["samples"]:
        return f"samples of type {saved.get('samples')}, not {wanted['samples']}"
    comparable = ["parameters"]
    # Digests of code are comparable only within one version, but their absence always is.
    if saved["versions"] == wanted["versions"] or not (saved.get("code") and wanted["code"]):
        comparable.append("code")
    return OTHER_CODE if any(saved.get(x) != wanted.get(x) for x in comparable) else ""


def part_path(directory: Path, span: range) -> Path:
    return directory / f"part-{span.start:010}-{span.stop:010}.npz"


def spans(directory: Path) -> list[range]:
    """Return the range of samples in each saved part, sorted by their starts."""
    found = filter(None, (_PART.fullmatch(x.name) for x in directory.iterdir()))
    return [range(*x) for x in sorted((int(x[1]), int(x[2])) for x in found)]


def gaps(held: list[range], wanted: range) -> list[range]:
    """Return the stretches of `wanted` that the sorted ranges in `held` do not cover."""
    found, at = [], wanted.start
    for span in held:
        found.append(range(at, min(span.start, wanted.stop)))
        at = max(at, span.stop)
    return [x for x in (*found, range(at, wanted.stop)) if x]


def read_part(directory: Path, manifest: Manifest, span: range) -> Result:
    """Read one part, and check that it belongs to this run and holds what its name says."""
    path, remedy = part_path(directory, span), "delete it and run again to redraw it"
    try:
        result, settings = read_npz(path)
    except ValueError as error:
        raise ValueError(f"{error}; {remedy}") from None
    found = settings.get("run"), settings.get("start"), len(result.coalesced)
    if found != (manifest["run"], span.start, len(span)):
        raise ValueError(f"{path} is from another run, or was renamed; {remedy}")
    return result


def remove_drafts(directory: Path, own: range) -> None:
    """Delete the half-written parts that a killed process left in the range `own`.

    Those outside the range are kept, because other processes may still be writing them.
    """
    for path in directory.iterdir():
        if (draft := _DRAFT.fullmatch(path.name)) and int(draft[1]) in own:
            path.unlink(missing_ok=True)
