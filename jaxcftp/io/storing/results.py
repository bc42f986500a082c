"""Samples in one file, `.npz` or `.csv`, written a part at a time and never left half done."""

import contextlib
import csv
import io
import itertools
import json
import os
import secrets
import stat
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import jax
import numpy as np

from jaxcftp.core.result import Result, samples_of
from jaxcftp.io.common import DAMAGE, PathLike

FORMAT_VERSION = 1


def save(
    path: PathLike,
    result: Result,
    *,
    labels: Sequence[Hashable] | None = None,
    settings: Mapping[str, Any] | None = None,
    force: bool = False,
    points: bool = False,
) -> None:
    """Write a `Result` as `.npz`, or its samples as `.csv` with a row for each.

    Args:
        path: Where to write. The suffix chooses the format.
        result: What `sample` returned.
        labels: The header of a `.csv`, one for each entry of a sample. An `.npz` keeps them too.
        settings: Anything that JSON can hold, kept in an `.npz`.
        force: Whether to replace a file that exists.
        points: Whether the samples are patterns of points. A `.csv` then has a row for each point.
    """
    check_destination(path, (".npz", ".csv"), force)
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; pass the Result that sample gave")
    count = _rows(result)
    if Path(path).suffix.lower() == ".npz":
        write_npz(path, [result], count, labels, settings or {}, force)
    elif points:
        write_points(path, [samples_of(result)], force)
    elif np.ndim(result.coalesced) == 1:
        write_csv(path, [samples_of(result)], labels, force)
    else:
        parts = samples_of(result)
        parts = parts if hasattr(parts, "shape") else [parts] * count  # which is refused
        write_csv(path, parts, labels, force, ("row", range(count)))


def _rows(result: Result) -> int:
    """How many samples there are, if every array agrees on that."""
    shapes = [np.shape(x) for x in jax.tree.leaves(result.samples)]
    rows = np.shape(result.coalesced)
    if not rows or any(x[: len(rows)] != rows for x in shapes) or np.shape(result.horizon) != rows:
        raise ValueError(
            f"a Result needs one row for each sample in every array, but samples has shape "
            f"{', '.join(map(str, shapes))}, coalesced {rows} and "
            f"horizon {np.shape(result.horizon)}"
        )
    return rows[0]


def check_destination(path: PathLike, suffixes: Sequence[str], force: bool) -> None:
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory; choose another name")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists; choose another name, or replace it with --force")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not an ordinary file; choose another name")
    if not (folder := _linked(path).parent).is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no directory {folder}")
    try:
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"cannot write in {folder}: {error.strerror}") from None


def _linked(path: PathLike) -> Path:
    """The file that a link leads to, which is the one to replace."""
    return Path(os.path.realpath(path) if os.path.islink(path) else path)


def _keep_access(old: Path, draft: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        status = old.stat()
        with contextlib.suppress(AttributeError, OSError):  # not every user or system may
            os.chown(draft, status.st_uid, status.st_gid)
        draft.chmod(stat.S_IMODE(status.st_mode))


@contextlib.contextmanager
def atomically(path: PathLike, force: bool = True) -> Iterator[IO[bytes]]:
    """A file that takes its name only once it is whole and on the disk."""
    path, token = _linked(path), secrets.token_hex(4)
    draft = path.with_name(f".{path.name[:100]}.{token}.tmp")
    try:
        with open(draft, "xb") as file:
            _keep_access(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        taken = path.exists() and not force
        kept = draft.replace(path.with_stem(f"{path.stem[:100]}.{token}") if taken else path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)
    if taken:
        raise FileExistsError(f"something else wrote {path} meanwhile, so this one is {kept}")


def write_npz(
    path: PathLike,
    parts: Iterable[Result],
    n: int,
    labels: Sequence[Hashable] | None,
    settings: Mapping[str, Any],
    force: bool = True,
    models: int | None = None,
) -> None:
    """`parts` are at least one, with `n` rows in all. For several `models`, they come in turn."""
    parts = iter(parts)
    first = next(parts)
    layout = layout_of(first.samples)
    small = {
        "format_version": np.array(FORMAT_VERSION),
        "settings": np.array(json.dumps(settings)),
        "layout": np.array(json.dumps(layout)),
    }
    if labels is not None:
        small["labels"] = np.array([str(x) for x in labels])
    with (
        atomically(path, force) as file,
        zipfile.ZipFile(file, "w") as zipped,
        contextlib.ExitStack() as stack,
    ):
        for name, array in small.items():
            with zipped.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        # A zip takes one member at a time, so all but the first wait in scratch files.
        arrays = _arrays(layout, first)
        head, *rest = arrays
        sinks: dict[str, IO[bytes]]
        sinks = {
            name: stack.enter_context(TemporaryFile(dir=_linked(path).parent)) for name in rest
        }
        with zipped.open(f"{head}.npy", "w", force_zip64=True) as sinks[head]:
            for name, array in arrays.items():
                header = {"descr": array.dtype.str, "fortran_order": False}
                rows = (n,) if models is None else (models, n // models)
                header["shape"] = (*rows, *array.shape[1:])
                np.lib.format.write_array_header_1_0(sinks[name], header)
            written = 0
            for part in itertools.chain([first], parts):
                written += _rows(part)
                for name, array in _arrays(layout, part).items():
                    sinks[name].write(array.tobytes())
        if written != n:
            raise ValueError(
                f"{written:,} samples came for {path}, not {n:,}, so it was not written"
            )
        for name in rest:
            sinks[name].seek(0)
            with zipped.open(f"{name}.npy", "w", force_zip64=True) as member:
                while chunk := sinks[name].read(2**22):
                    member.write(chunk)


def read_npz(path: PathLike) -> tuple[Result, dict[str, Any]]:
    """The result and the settings."""
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is cut short, or not an .npz")
            # NumPy can stop short of a member's checksum, if its header is what is damaged.
            if bad := zipfile.ZipFile(file).testzip():
                raise ValueError(f"{bad} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as saved:
                if (version := int(saved["format_version"])) <= FORMAT_VERSION:
                    samples = _rebuild(json.loads(str(saved["layout"])), saved)
                    result = Result(samples, saved["coalesced"], saved["horizon"])
                    return result, json.loads(str(saved["settings"]))
        except (ValueError, OSError, *DAMAGE) as error:
            raise ValueError(f"{path} is damaged, or was not saved by jaxcftp: {error}") from None
    raise too_new(path, version)


def too_new(path: PathLike, version: int) -> ValueError:
    return ValueError(
        f"{path} has format version {version}, and this jaxcftp reads up to {FORMAT_VERSION}; "
        "upgrade jaxcftp"
    )


def write_csv(
    path: PathLike,
    parts: Iterable[Any],
    labels: Sequence[Hashable] | None,
    force: bool,
    first_column: tuple[str, Sequence[float]] | None = None,
) -> None:
    """`parts` are arrays of samples: numbers, or text. A `first_column` has a number for each."""
    with atomically(path, force) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text)
        for i, part in enumerate(parts):
            if not hasattr(part, "shape"):
                raise TypeError("a .csv holds one array, but these samples are a pytree; use .npz")
            rows = np.reshape(part, (len(part), int(np.prod(part.shape[1:]))))
            if i == 0:
                header = _header(labels, part.shape[1:])
                if not "".join(header).isascii() or rows.dtype.kind == "U":
                    text.write("\ufeff")  # or else spreadsheets assume a legacy code page
                writer.writerow([*(first_column or ())[:1], *header])
            if rows.dtype.kind == "U":
                writer.writerows([_as_text(x) for x in row] for row in rows.tolist())
            else:
                numbers = (rows.astype(np.uint8) if rows.dtype == bool else rows).tolist()
                writer.writerows([first_column[1][i], *x] if first_column else x for x in numbers)
        text.detach()


def write_points(path: PathLike, parts: Iterable[Any], force: bool) -> None:
    """A row for each point: its sample's number from 0, and its coordinates."""
    with atomically(path, force) as file:
        first = 0
        for i, part in enumerate(parts):
            if np.ndim(part) not in (3, 4):
                raise ValueError(
                    f"patterns have shape [samples, points, axes], not {np.shape(part)}"
                )
            *numbers, _ = found = np.nonzero(~np.isnan(part[..., 0]))
            dims, numbers[0], first = part.shape[-1], numbers[0] + first, first + len(part)
            axes = list("xyz"[:dims]) if dims <= 3 else [f"x{k + 1}" for k in range(dims)]
            header = ",".join(["row", "sample"][-len(numbers) :] + axes) * (i == 0)
            formats = ["%d"] * len(numbers) + ["%.9g"] * dims  # enough for any float32
            np.savetxt(
                file,
                np.column_stack([*numbers, part[found]]),
                formats,
                ",",
                header=header,
                comments="",
            )


def _header(labels: Sequence[Hashable] | None, shape: tuple[int, ...]) -> list[str]:
    if labels is None:
        return ["_".join(["x", *map(str, index)]) for index in np.ndindex(shape)]
    if len(labels) != np.prod(shape):
        raise ValueError(f"there are {len(labels)} labels, but a sample has shape {shape}")
    return [_as_text(str(x)) for x in labels]


def _as_text(label: str) -> str:
    """An apostrophe stops a spreadsheet from running a label as a formula."""
    is_number = label.removeprefix("-").replace(".", "", 1).isdigit()
    risky = label.lstrip().startswith(("=", "+", "-", "@")) or label.startswith(("\t", "\r"))
    return f"'{label}" if risky and not is_number else label


def layout_of(tree: Any, name: str = "samples") -> Any:
    """The nesting of a pytree as JSON, with the name of an array at each leaf."""
    if isinstance(tree, dict) and all(isinstance(key, str) for key in tree):
        return {"dict": {k: layout_of(tree[k], f"{name}.{i}") for i, k in enumerate(sorted(tree))}}
    if isinstance(tree, list | tuple):
        kind = "list" if isinstance(tree, list) else "tuple"
        return {kind: [layout_of(x, f"{name}.{i}") for i, x in enumerate(tree)]}
    if not hasattr(tree, "shape") or np.dtype(tree.dtype).kind not in "biufc":
        raise TypeError(
            f"cannot save a {getattr(tree, 'dtype', type(tree).__name__)}; use observe= to keep "
            "NumPy-typed arrays, or tuples, lists or string-keyed dicts of them"
        )
    return name


def _arrays(layout: Any, result: Result) -> dict[str, np.ndarray]:
    def named(layout: Any, tree: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(layout, str):
            yield layout, tree
            return
        (children,) = layout.values()
        for key in children if isinstance(children, dict) else range(len(children)):
            yield from named(children[key], tree[key])

    found = *named(layout, result.samples), *zip(Result._fields[1:], result[1:], strict=True)
    return {name: np.asarray(array) for name, array in found}


def _rebuild(layout: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(layout, str):
        return arrays[layout]
    ((kind, children),) = layout.items()
    if kind == "dict":
        return {key: _rebuild(x, arrays) for key, x in children.items()}
    return (list if kind == "list" else tuple)(_rebuild(x, arrays) for x in children)
