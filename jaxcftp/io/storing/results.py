"""Write samples to one `.npz` or `.csv` file, and read them back from an `.npz`.

The writers take the samples in parts, so a file may be larger than memory. Each file is written
under a temporary name and renamed when it is complete, so an interruption never leaves half a file
under the final name.
"""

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
from typing import IO, Any, TypeAlias

import jax
import numpy as np

from jaxcftp.core.result import Result, samples_of
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.io.common import DAMAGE, PathLike

FORMAT_VERSION = 1
_COPY_BYTES = 2**22  # The size of the chunks in which scratch files are copied.
_MOST_NAME = 100  # Characters of a file's name that go into a temporary name, which must fit too.

# The structure of a pytree as JSON. A leaf is the name of an array. Any other node is a dict
# whose one key is "dict", "list" or "tuple", and whose value holds the children.
Layout: TypeAlias = str | dict[str, Any]


def save(
    path: PathLike,
    result: Result,
    *,
    labels: Sequence[Hashable] | None = None,
    settings: Mapping[str, object] | None = None,
    force: bool = False,
    points: bool = False,
) -> None:
    """Save a `Result` as an `.npz` file, or its samples as a `.csv` file.

    An `.npz` keeps the whole `Result`, and `load` reads it back. A `.csv` has a header and then one
    row for each sample, flattened. The file appears under its name only when it is complete.

    Args:
        path: The file to write. Its suffix, `.npz` or `.csv`, chooses the format.
        result: The `Result` of `sample` or `sample_each`. For `sample_each`, a `.csv` has a first
            column `row` with the index of the model.
        labels: A name for each entry of a sample. They are the header of a `.csv`, and an `.npz`
            stores them as the array `labels`.
        settings: Any information to keep in an `.npz`. It must be serializable as JSON.
        force: Whether to replace the file if it exists.
        points: Whether the samples are point patterns. A `.csv` then has a row for each point, with
            the index of its sample and its coordinates.

    Raises:
        FileExistsError: If the file exists and `force` is false.
        ValueError: If the suffix is neither `.npz` nor `.csv`, or if the arrays of `result`
            disagree on the number of samples. For a `.csv`, also if some samples did not coalesce,
            or if the number of labels is wrong.
        TypeError: If `result` is not a `Result`, or if the format cannot hold its samples. A `.csv`
            holds one array, and an `.npz` also holds tuples, lists and string-keyed dicts of
            arrays.
        OSError: If the file cannot be written.

    Example:
        >>> import pathlib, tempfile
        >>> import jaxcftp
        >>> result = jaxcftp.sample(jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]]), 0, 100)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "samples.csv")
        ...     jaxcftp.io.save(path, result, labels=["state"])
        ...     lines = path.read_text().splitlines()
        >>> lines[0], len(lines)
        ('state', 101)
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
    else:  # There are several models, and each one's samples are a part.
        parts = samples_of(result)
        if not hasattr(parts, "shape"):
            parts = [parts] * count  # `write_csv` refuses a pytree, with an explanation.
        write_csv(path, parts, labels, force, ("row", range(count)))


def _rows(result: Result) -> int:
    """Return the number of rows in a `Result`, after checking that all its arrays agree."""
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
    """Raise an error if `path` cannot be written, so that callers can find out before sampling."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory; choose another name")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists; choose another name, or replace it with --force")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not an ordinary file; choose another name")
    if not (folder := _link_target(path).parent).is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no directory {folder}")
    try:
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"cannot write in {folder}: {error.strerror}") from None


def _link_target(path: PathLike) -> Path:
    """Follow a symbolic link, so that its target is replaced and the link itself is kept."""
    return Path(os.path.realpath(path) if os.path.islink(path) else path)


def _keep_access(old: Path, draft: Path) -> None:
    """Give the draft the owner and permissions of the file that it will replace, if any."""
    with contextlib.suppress(FileNotFoundError):
        status = old.stat()
        with contextlib.suppress(AttributeError, OSError):  # Not every user or system allows it.
            os.chown(draft, status.st_uid, status.st_gid)
        draft.chmod(stat.S_IMODE(status.st_mode))


@contextlib.contextmanager
def atomically(path: PathLike, force: bool = True) -> Iterator[IO[bytes]]:
    """Open a temporary file, which is renamed to `path` once it is complete and flushed to disk.

    If `force` is false and `path` exists by then, the new file is kept under another name, which
    the `FileExistsError` gives.
    """
    path, token = _link_target(path), secrets.token_hex(4)
    draft = path.with_name(f".{path.name[:_MOST_NAME]}.{token}.tmp")
    try:
        with open(draft, "xb") as file:
            _keep_access(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        taken = path.exists() and not force
        kept = path.with_stem(f"{path.stem[:_MOST_NAME]}.{token}") if taken else path
        draft.replace(kept)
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
    settings: Mapping[str, object],
    force: bool = True,
    models: int | None = None,
) -> None:
    """Write the samples in `parts` to one `.npz`, holding only a part or two in memory.

    There must be at least one part, and `n` rows in all. If `models` is given, the parts hold the
    samples of each model in turn, and the saved arrays have the shape [models, n / models, ...].
    """
    parts = iter(parts)
    first = next(parts)
    layout = layout_of(first.samples)
    metadata = {
        "format_version": np.array(FORMAT_VERSION),
        "settings": np.array(json.dumps(settings)),
        "layout": np.array(json.dumps(layout)),
    }
    if labels is not None:
        metadata["labels"] = np.array([str(x) for x in labels])
    with (
        atomically(path, force) as file,
        zipfile.ZipFile(file, "w") as zipped,
        contextlib.ExitStack() as stack,
    ):
        for name, array in metadata.items():
            with zipped.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        # A zip file is written one member at a time. So the first array goes straight into it,
        # and the others are collected in scratch files and copied in afterwards.
        arrays = _arrays(layout, first)
        head, *rest = arrays
        sinks: dict[str, IO[bytes]] = {
            name: stack.enter_context(TemporaryFile(dir=_link_target(path).parent)) for name in rest
        }
        with zipped.open(f"{head}.npy", "w", force_zip64=True) as member:
            sinks[head] = member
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
                while chunk := sinks[name].read(_COPY_BYTES):
                    member.write(chunk)


def read_npz(path: PathLike) -> tuple[Result, dict[str, Any]]:
    """Return the `Result` and the settings that a saved `.npz` holds."""
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is cut short, or not an .npz")
            # If an array's header is damaged, NumPy may stop reading before the checksum is tested.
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
    """Return the error for a file that was saved in a later format version."""
    return ValueError(
        f"{path} has format version {version}, and this jaxcftp reads up to {FORMAT_VERSION}; "
        "upgrade jaxcftp"
    )


def write_csv(
    path: PathLike,
    parts: Iterable[Numbers],
    labels: Sequence[Hashable] | None,
    force: bool,
    first_column: tuple[str, Sequence[float]] | None = None,
) -> None:
    """Write a row for each sample. Each part is an array of samples, of numbers or of text.

    `first_column` adds a column before numeric samples. It gives the column's name, and one value
    for each part, which is repeated in all of that part's rows.
    """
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
                    # Without a byte order mark, spreadsheets assume a legacy code page.
                    text.write("\ufeff")
                writer.writerow([first_column[0], *header] if first_column else header)
            if rows.dtype.kind == "U":
                writer.writerows([_as_text(x) for x in row] for row in rows.tolist())
            else:
                numbers = (rows.astype(np.uint8) if rows.dtype == bool else rows).tolist()
                writer.writerows([first_column[1][i], *x] if first_column else x for x in numbers)
        text.detach()


def write_points(path: PathLike, parts: Iterable[Numbers], force: bool) -> None:
    """Write a row for each point, with the index of its sample and its coordinates.

    Each part has the shape [samples, points, axes], padded with NaN. If it has a further leading
    axis for several models, the model's index comes first, in the column "row".
    """
    with atomically(path, force) as file:
        offset = 0
        for i, part in enumerate(parts):
            if np.ndim(part) not in (3, 4):
                raise ValueError(
                    f"patterns have shape [samples, points, axes], not {np.shape(part)}"
                )
            present = np.nonzero(~np.isnan(part[..., 0]))
            indices = [present[0] + offset, *present[1:-1]]
            offset += len(part)
            dims = part.shape[-1]
            names = ["sample"] if len(indices) == 1 else ["row", "sample"]
            names += list("xyz"[:dims]) if dims <= 3 else [f"x{k + 1}" for k in range(dims)]
            np.savetxt(
                file,
                np.column_stack([*indices, part[present]]),
                fmt=["%d"] * len(indices) + ["%.9g"] * dims,  # Nine digits identify any float32.
                delimiter=",",
                header=",".join(names) if i == 0 else "",
                comments="",
            )


def _header(labels: Sequence[Hashable] | None, shape: tuple[int, ...]) -> list[str]:
    if labels is None:
        return ["_".join(["x", *map(str, index)]) for index in np.ndindex(shape)]
    if len(labels) != np.prod(shape):
        raise ValueError(f"there are {len(labels)} labels, but a sample has shape {shape}")
    return [_as_text(str(x)) for x in labels]


def _as_text(label: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would otherwise run as a formula."""
    is_number = label.removeprefix("-").replace(".", "", 1).isdigit()
    risky = label.lstrip().startswith(("=", "+", "-", "@")) or label.startswith(("\t", "\r"))
    return f"'{label}" if risky and not is_number else label


def layout_of(tree: PyTree, name: str = "samples") -> Layout:
    """Return the structure of a pytree as JSON, or raise `TypeError` if it cannot be saved."""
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


def _arrays(layout: Layout, result: Result) -> dict[str, np.ndarray]:
    """Return each array of `result` under its name in the file."""

    def named(layout: Layout, tree: PyTree) -> Iterator[tuple[str, Numbers]]:
        if isinstance(layout, str):
            yield layout, tree
            return
        (children,) = layout.values()
        for key in children if isinstance(children, dict) else range(len(children)):
            yield from named(children[key], tree[key])

    found = dict(named(layout, result.samples), coalesced=result.coalesced, horizon=result.horizon)
    return {name: np.asarray(array) for name, array in found.items()}


def _rebuild(layout: Layout, arrays: Mapping[str, np.ndarray]) -> PyTree:
    """Put the named arrays back into the pytree that `layout` describes."""
    if isinstance(layout, str):
        return arrays[layout]
    ((kind, children),) = layout.items()
    if kind == "dict":
        return {key: _rebuild(x, arrays) for key, x in children.items()}
    items = [_rebuild(x, arrays) for x in children]
    return items if kind == "list" else tuple(items)
