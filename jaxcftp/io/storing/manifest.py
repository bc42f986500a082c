"""What a run's directory holds: `manifest.json`, and parts named by the samples in them."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from jaxcftp.core.result import Result
from jaxcftp.io.storing.results import FORMAT_VERSION, atomically, read_npz, too_new

NAME = "manifest.json"
_PART = re.compile(r"part-(\d{10})-(\d{10})\.npz")
_DRAFT = re.compile(r"\.part-(\d{10})-\d{10}\.npz\.\w+\.tmp")
OTHER_CODE = "different functions in its model or observe, or different values in them"
# Parameters that a manifest may be older than, as they then were.
_ADDED = {"tolerance": "0.0", "field": "0.0", "clamp": None, "weights": None}
_TYPES = {"run": str, "n": int, "model": dict, "key": dict, "versions": dict, "settings": dict}


def read(directory: Path) -> dict[str, Any]:
    path = directory / NAME
    if not path.exists():
        raise FileNotFoundError(f"{directory} is not a jaxcftp run: it has no {NAME}")
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format_version"] <= FORMAT_VERSION:
            if bad := [
                name for name, kind in _TYPES.items() if not isinstance(manifest[name], kind)
            ]:
                raise TypeError(bad[0])
            return manifest
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}); restore it from a copy") from None
    raise too_new(path, manifest["format_version"])


def agree(directory: Path, wanted: dict[str, Any]) -> dict[str, Any]:
    """Start a run, or check that it is the one already here. Returns the manifest now in force."""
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
        if not difference:  # or else it holds no sample, and the new run takes its place
            return saved
    elif others:
        raise FileExistsError(f"{directory} holds other files and no {NAME}; use a new directory")
    _write(directory, manifest)
    return manifest


def resize(directory: Path, saved: dict[str, Any], n: int, shards: int) -> None:
    """An unfinished run may ask for fewer samples, or a mistyped n could never be taken back."""
    if saved["n"] > n and not gaps(spans(directory), range(saved["n"])):
        return
    if (manifest := saved | {"n": n} | ({"shards": shards} if shards > 1 else {})) != saved:
        require_in_force(directory, saved)
        _write(directory, manifest)


def _write(directory: Path, manifest: dict[str, Any]) -> None:
    with atomically(directory / NAME) as file:
        file.write(json.dumps(manifest, indent=1).encode() + b"\n")


def require_in_force(directory: Path, manifest: dict[str, Any]) -> None:
    """Another process may have put its own run in place of one that had no sample yet."""
    if (now := read(directory))["run"] != manifest["run"]:
        raise refusal(directory, _difference(now, manifest) or "other versions of its code")


def refusal(directory: Path, difference: str) -> ValueError:
    return ValueError(
        f"{directory} is a run with {difference}; repeat its settings, or use a new directory"
    )


def model_of(saved: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """A run's model, with those parameters of `now` that are newer than its manifest."""
    begun = saved["model"]
    # Before they had a choice, Potts, which has a β, used bonds, and the tilings used flips.
    added = _ADDED | {"method": "random_cluster" if "beta" in begun else "flips"}
    return begun | {name: x for name, x in added.items() if name in now and name not in begun}


def _difference(saved: dict[str, Any], wanted: dict[str, Any]) -> str:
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
    if saved["versions"] == wanted["versions"] or not (saved.get("code") and wanted["code"]):
        comparable.append("code")
    return OTHER_CODE * any(saved.get(x) != wanted.get(x) for x in comparable)


def part_path(directory: Path, span: range) -> Path:
    return directory / f"part-{span.start:010}-{span.stop:010}.npz"


def spans(directory: Path) -> list[range]:
    found = filter(None, (_PART.fullmatch(x.name) for x in directory.iterdir()))
    return [range(*x) for x in sorted((int(x[1]), int(x[2])) for x in found)]


def gaps(held: list[range], wanted: range) -> list[range]:
    found, at = [], wanted.start
    for span in held:
        found.append(range(at, min(span.start, wanted.stop)))
        at = max(at, span.stop)
    return [x for x in (*found, range(at, wanted.stop)) if x]


def read_part(directory: Path, manifest: dict[str, Any], span: range) -> Result:
    path, remedy = part_path(directory, span), "delete it and run again to redraw it"
    try:
        result, settings = read_npz(path)
    except ValueError as error:
        raise ValueError(f"{error}; {remedy}") from None
    if (settings.get("run"), settings.get("start"), len(result.coalesced)) != (
        manifest["run"],
        span.start,
        len(span),
    ):
        raise ValueError(f"{path} is from another run, or was renamed; {remedy}")
    return result


def remove_drafts(directory: Path, own: range) -> None:
    """What a killed process left half written. Other processes' drafts may still be in use."""
    for path in directory.iterdir():
        if (draft := _DRAFT.fullmatch(path.name)) and int(draft[1]) in own:
            path.unlink(missing_ok=True)
