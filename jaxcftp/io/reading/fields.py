"""Read a number for each vertex."""

import contextlib
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxcftp.core.arguments import whole
from jaxcftp.graphs.convert import as_graph
from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.labels import is_counting
from jaxcftp.io.common import PathLike, note
from jaxcftp.io.reading.colours import described_rows
from jaxcftp.io.reading.detect import Options
from jaxcftp.io.reading.entries import Entries
from jaxcftp.io.reading.formats import PRINTED, arrays, recognise
from jaxcftp.io.reading.graphs import read_weights
from jaxcftp.io.reading.grids import grid_of, plain_table
from jaxcftp.io.reading.matching import by_vertex
from jaxcftp.io.reading.strictness import require_titles
from jaxcftp.io.reading.tables import (
    Row,
    Table,
    as_labels,
    infinity,
    is_missing,
    is_number,
    shown,
    skipped_notes,
)
from jaxcftp.io.reading.text import decode, naming, read_bytes

_MAY_HOLD_VECTORS = None, "mtx", *PRINTED
_Numbers = tuple[Sequence[Hashable] | None, np.ndarray, list[Row]]  # labels, values, skipped lines


def read_field(
    path: PathLike,
    graph: Any,
    *,
    default: float | None = None,
    q: int | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
) -> np.ndarray:
    """A number for each vertex of `graph`, shaped like a sample: a field, fugacities or clamps.

    The file is a column or a row, with or without labels, or a table in the shape of a grid. Labels
    are matched to the graph's, if it has any. `default` is for vertices that the file leaves out
    or leaves empty; use NaN for clamps. A value may be infinite: `Ising` then clamps its vertex.

    A table with several numbers for each vertex is a Potts field, and gives an array [*shape, q].
    Columns that are headed by the numbers of the colours are matched by those. Give `q` if the
    table could be something else, as two columns could be labels and values.

    Or the file is a graph's own, and the numbers are the linear terms on its diagonal. `format`
    and `header` are for such a file, and all the options are those of `read_graph`.
    """
    options = Options(format, delimiter, decimal, encoding, header)
    graph = as_graph(graph)
    if q is not None:
        return described_rows(path, graph, whole("q", q, 1), options)[0]
    try:
        return described_field(path, graph, options, default)[0]
    except ValueError:
        with contextlib.suppress(ValueError):
            if default is None:
                return described_rows(path, graph, None, options)[0]
        raise


def described_field(
    path: PathLike, graph: Graph, options: Options, default: float | None
) -> tuple[np.ndarray, str]:
    """The numbers, and what they were read as."""
    with naming(path):
        values, title = _any_layout(path, graph, options)
        if default is None and len(left := np.flatnonzero(np.isnan(values))):
            raise ValueError(f"there is no value for vertex {graph.labels[left[0]]!r}")
    title += f": {np.count_nonzero(~np.isnan(values)):,} values"
    return np.where(np.isnan(values), default or 0.0, values).reshape(graph.shape), title


def read_diagonal(path: PathLike, graph: Graph, options: Options) -> np.ndarray:
    """The linear terms in a graph's file, in vertex order."""
    return _diagonal(read_weights(path, options), graph)


def _diagonal(entries: Entries, graph: Graph) -> np.ndarray:
    if entries.size != graph.num_vertices:
        raise ValueError(f"it is a graph of {entries.size:,} vertices, not {graph.num_vertices:,}")
    values = by_vertex(entries.labels, entries.matrix().diagonal(), graph, strict=False)
    entries.report()
    if not values.any():
        note("it is a graph with nothing on its diagonal, so every value is 0")
    return values


def _any_layout(path: PathLike, graph: Graph, options: Options) -> tuple[np.ndarray, str]:
    data, text, name = read_bytes(path), "", options.format
    if not arrays.is_numpy(data):
        text = decode(data, options.encoding)
        name = name or recognise(path, text)
    if name not in _MAY_HOLD_VECTORS or options.header is not None:
        return read_diagonal(path, graph, options), "a graph's diagonal"
    try:
        labels, values, skipped = _read(text, name, graph, options) if text else _dense(data)
        require_titles(skipped, set(map(str, graph.given_labels or ())))
        values = by_vertex(labels, values, graph, strict=False)
    except ValueError:
        if (own := _own_entries(path, graph, options)) is None:
            raise
        return _diagonal(own, graph), "the graph's diagonal"
    for message in skipped_notes(skipped):
        note(message)
    return values, "numbers in vertex order" if labels is None else "labelled numbers"


def _own_entries(path: PathLike, graph: Graph, options: Options) -> Entries | None:
    """Unless it has the graph's edges, an unmarked table is more likely a faulty field."""
    try:
        entries = read_weights(path, options)
    except ValueError:
        return None
    edges = {(min(a, b), max(a, b)) for a, b in entries.pairs.tolist() if a != b}
    unweighted = entries.listed and (entries.values == 1).all()
    same = (entries.size, len(edges)) == (graph.num_vertices, len(graph.edges))
    return entries if same and not unweighted else None


def _read(text: str, name: str | None, graph: Graph, options: Options) -> _Numbers:
    delimiter, decimal = options.delimiter, options.decimal
    table = plain_table(text, name, options)
    if (
        [len(x.cells) for x in table.raw] == [graph.shape[-1]] * graph.shape[0]
        and len(graph.shape) == 2
        and all(_is_real(x) or is_missing(x) for x in table.raw[0].cells)
    ):
        return None, grid_of(table, table.raw), []
    if (
        table.delimiter == ","
        and delimiter is decimal is None
        and _has_decimal_commas(table.rows, graph)
    ):
        table = Table(text, ";", ",")
    rows = _unwrapped(table.rows)
    indexed = len(rows) > 1 and not rows[0].cells[0] and len(rows[0].cells) > 1  # as by pandas or R
    if indexed and len(rows) == 2 and len(rows[0].cells) > 2:
        rows, indexed = [Row(line, cells[1:]) for line, cells in rows], False
    if all(
        [*map(_is_real, x.cells)] == [True, False] and not is_missing(x.cells[1]) for x in rows[-2:]
    ):
        rows = [Row(line, cells[::-1]) for line, cells in rows]  # values, then labels
    first = next((i for i, x in enumerate(rows) if _is_data(x, rows[-1])), len(rows))
    first = max(first, indexed)
    body, width = rows[first:], len(rows[-1].cells)
    if not body:
        raise ValueError(f"line {rows[-1].line} should be a value, or a label and a value")
    names = set(map(str, graph.labels)) if first else set()
    for line, cells in rows[:first]:
        if len(cells) == width == 2 and cells[0] in names and cells[1] not in names | {""}:
            table.number(cells[1], line)  # a vertex with a bad value is not a header
    if len(body) == 2 and width == graph.num_vertices > 2:  # a header of numbers
        first, body = first + 1, body[1:]
    elif width <= 2 and len(body) == graph.num_vertices + 1 and body[0].cells[-1] == "0":
        first, body = first + 1, body[1:]  # as pandas names a Series
    skipped = rows[: max(first - 1, 0)]
    if len(body) == 1 and (width > 2 or graph.num_vertices == 2) and _is_real(body[0].cells[0]):
        named = first and len(rows[first - 1].cells) == width and all(rows[first - 1].cells)
        labels = as_labels(rows[first - 1].cells) if named else None
        return labels, grid_of(table, body)[0], skipped
    if width == 1 or width > 3 or (len(body), width) == graph.shape:
        return None, grid_of(table, body), skipped
    for line, cells in body:
        if len(cells) != width:
            raise ValueError(f"line {line} should be a label and a value, but is {shown(cells)}")
    indexed = indexed or not is_number(body[0].cells[-2])
    if width == 3 and not (indexed and is_counting([x.cells[0] for x in body])):
        raise ValueError(f"line {body[0].line} has 3 cells; keep just the labels and the values")
    values = grid_of(table, [Row(line, cells[-1:]) for line, cells in body])
    return as_labels([x.cells[-2] for x in body]), values[:, 0], skipped


def _unwrapped(rows: list[Row]) -> list[Row]:
    """A named vector that R printed in several blocks, as one row of names and one of values."""
    names, values = rows[::2], rows[1::2]
    if len(rows) < 4 or len(rows) % 2 or len(rows[0].cells) < 2:
        return rows
    for above, below in zip(names, values, strict=True):
        are_values = all(_is_real(x) or is_missing(x) for x in below.cells)
        if (
            len(above.cells) != len(below.cells)
            or any(map(_is_real, above.cells))
            or not are_values
        ):
            return rows
    return [Row(part[0].line, [x for row in part for x in row.cells]) for part in (names, values)]


def _dense(data: bytes) -> _Numbers:
    array, labels = arrays.numpy_array(data)
    if not isinstance(array, np.ndarray) or labels is not None and array.shape != (len(labels),):
        raise ValueError("it must hold a dense array, with one number for each of any labels")
    return labels, array, []


def _is_real(cell: str) -> bool:
    return is_number(cell) or bool(infinity(cell))


def _is_data(row: Row, last: Row) -> bool:
    numeric = _is_real(row.cells[-1]) or row.cells[-1].lower() in ("na", "nan")
    return len(row.cells) == len(last.cells) and numeric


def _has_decimal_commas(rows: list[Row], graph: Graph) -> bool:
    """Whether "0,5" is one number: it is if the 0s cannot be labels."""
    body = [",".join(x.cells) for x in rows if is_number(x.cells[0])]
    if len(body) != graph.num_vertices or not all(re.fullmatch(r"-?\d+(,\d+)?", x) for x in body):
        return False
    if not rows[0].cells[0]:
        return False
    if (
        is_counting([x.split(",")[0] for x in body])
        and len(body) > 1
        and not is_counting(list(map(str, graph.labels)))
    ):
        raise ValueError(
            f"line {rows[-1].line}, {body[-1]!r}, could be one number or a row's number and a "
            "value; settle it with --decimal , or --decimal ."
        )
    return len({x.split(",")[0] for x in body} & set(map(str, graph.labels))) < len(body) - 1
