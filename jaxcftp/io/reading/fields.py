"""Read a number for each vertex of a graph: a field, fugacities or clamps.

The file may be a column or a row of numbers, with or without labels, a table in the shape of a
grid, or the graph's own file, whose diagonal holds the numbers. A Potts field, which has several
numbers for each vertex, is read by the module `colours`.
"""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from jaxcftp.core.arguments import whole
from jaxcftp.graphs.convert import as_graph
from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.labels import is_counting
from jaxcftp.io.common import PathLike, note
from jaxcftp.io.reading.colours import described_rows, looks_like_potts_field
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

_MAY_HOLD_VECTORS = None, "mtx", *PRINTED  # A file in any other format can only be a graph.
# The labels if the file has any, the values, and the rows that were skipped as titles.
_LabelledValues = tuple[Sequence[Hashable] | None, np.ndarray, list[Row]]


def read_field(
    path: PathLike,
    graph: object,
    *,
    default: float | None = None,
    q: int | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
) -> np.ndarray:
    r"""Read a number for each vertex of a graph, such as a field, fugacities or clamps.

    The file may hold one column or one row of numbers, with or without labels, or a table in the
    shape of a grid. Labels are matched to the graph's labels. A value may be infinite, and `Ising`
    then clamps that vertex.

    A table with a row for each vertex and a column for each colour is read as a Potts field. If its
    columns are headed by the numbers of the colours, they may come in any order.

    The file may also be the one that the graph was read from. The numbers are then the linear terms
    on its diagonal.

    Args:
        path: The file, which may be gzipped.
        graph: The graph that the numbers belong to: a `Graph`, a NetworkX graph or a square matrix
            of weights.
        default: The value for vertices that the file omits or leaves empty. Use NaN for clamps,
            where it marks a free vertex. By default a missing value is an error. It does not apply
            to a Potts field.
        q: The number of colours of a Potts field. It is needed only if the table is ambiguous: two
            columns, for example, could also be labels and values.
        format: The format of a graph's own file, if it is not recognised. It is one of "matrix",
            "list", "counted", "mtx", "graphml", "gml", "qubo", "dimacs", "pajek", "coo", "prism",
            "gal", "gwt", "metis", "matlab" and "r".
        delimiter: The character between cells, or "tab" or "space". By default it is detected.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: The text encoding, such as "cp1251". By default it is detected.
        header: Whether a graph's own file has a header. If this is given, the file is read as a
            graph, and its diagonal is returned.

    Returns:
        An array of floats with the shape `graph.shape`, or `(*graph.shape, q)` for a Potts field.
            If `q` is given, a single row of q numbers applies to every vertex and has the shape
            `(q,)`, and an array in a NumPy file keeps its own shape.

    Raises:
        ValueError: If the file is malformed or ambiguous, or does not match the graph's vertices.
        OSError: If the file cannot be read.

    Example:
        >>> import pathlib, tempfile
        >>> import jaxcftp
        >>> graph = jaxcftp.Graph([(0, 1), (1, 2)], labels=["a", "b", "c"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "field.csv")
        ...     _ = path.write_text("vertex,h\nc,0.5\na,-1\n")
        ...     field = jaxcftp.io.read_field(path, graph, default=0.0)
        >>> field.tolist()
        [-1.0, 0.0, 0.5]
    """
    options = Options(format, delimiter, decimal, encoding, header)
    graph = as_graph(graph)
    if q is not None:
        return described_rows(path, graph, whole("q", q, 1), options)[0]
    try:
        return described_field(path, graph, options, default)[0]
    except ValueError as error:
        if default is not None:
            raise
        first_error = error
    # The file does not hold one number for each vertex, so it may be a Potts field. If that fails
    # too, the user needs the error from the reading that the file resembles.
    try:
        return described_rows(path, graph, None, options)[0]
    except ValueError:
        if looks_like_potts_field(path, graph, options):
            raise
    raise first_error


def described_field(
    path: PathLike, graph: Graph, options: Options, default: float | None
) -> tuple[np.ndarray, str]:
    """Return one number for each vertex, and a description of how the file was read."""
    with naming(path):
        values, title = _any_layout(path, graph, options)
        if default is None and len(missing := np.flatnonzero(np.isnan(values))):
            raise ValueError(f"there is no value for vertex {graph.labels[missing[0]]!r}")
    title += f": {np.count_nonzero(~np.isnan(values)):,} values"
    return np.where(np.isnan(values), default or 0.0, values).reshape(graph.shape), title


def read_diagonal(path: PathLike, graph: Graph, options: Options) -> np.ndarray:
    """Return the linear terms on the diagonal of a graph's file, in vertex order."""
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
    """Return the values in vertex order, with NaN for missing ones, and the name of the layout."""
    data, text, name = read_bytes(path), "", options.format
    if not arrays.is_numpy(data):
        text = decode(data, options.encoding)
        name = name or recognise(path, text)
    if name not in _MAY_HOLD_VECTORS or options.header is not None:
        return read_diagonal(path, graph, options), "a graph's diagonal"
    try:
        labels, values, skipped = (
            _from_text(text, name, graph, options) if text else _from_numpy(data)
        )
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
    """Return the file's entries if it seems to be the file that `graph` was read from.

    It must have as many vertices and edges as the graph, and it must not be an unweighted list. Any
    other table is more likely to be a field with a mistake in it.
    """
    try:
        entries = read_weights(path, options)
    except ValueError:
        return None
    edges = {(min(a, b), max(a, b)) for a, b in entries.pairs.tolist() if a != b}
    unweighted = entries.listed and (entries.values == 1).all()
    same = (entries.size, len(edges)) == (graph.num_vertices, len(graph.edges))
    return entries if same and not unweighted else None


def _from_text(text: str, format: str | None, graph: Graph, options: Options) -> _LabelledValues:
    """Read a grid, a row or a column of values, with any labels and header."""
    table = plain_table(text, format, options)
    if _is_bare_grid(table, graph):
        return None, grid_of(table, table.raw), []
    marks_are_guessed = options.delimiter is None and options.decimal is None
    if table.delimiter == "," and marks_are_guessed and _has_decimal_commas(table.rows, graph):
        table = Table(text, ";", ",")
    rows = _unwrapped(table.rows)
    # pandas and R write an index column, and leave the header's cell above it empty.
    indexed = len(rows) > 1 and not rows[0].cells[0] and len(rows[0].cells) > 1
    if indexed and len(rows) == 2 and len(rows[0].cells) > 2:  # One row needs no index.
        rows, indexed = [Row(line, cells[1:]) for line, cells in rows], False
    if all(_is_value_then_label(row) for row in rows[-2:]):
        rows = [Row(line, cells[::-1]) for line, cells in rows]
    first = _first_data(table, rows, indexed, graph)
    body, width = rows[first:], len(rows[-1].cells)
    skipped = rows[: max(first - 1, 0)]

    if len(body) == 1 and (width > 2 or graph.num_vertices == 2) and _is_real(body[0].cells[0]):
        # The values are in one row, perhaps under a row of labels.
        named = first and len(rows[first - 1].cells) == width and all(rows[first - 1].cells)
        labels = as_labels(rows[first - 1].cells) if named else None
        return labels, grid_of(table, body)[0], skipped
    if width == 1 or width > 3 or (len(body), width) == graph.shape:  # A bare column or a grid.
        return None, grid_of(table, body), skipped

    # Each row has a label and a value, perhaps after an index.
    for line, cells in body:
        if len(cells) != width:
            raise ValueError(f"line {line} should be a label and a value, but is {shown(cells)}")
    indexed = indexed or not is_number(body[0].cells[-2])
    if width == 3 and not (indexed and is_counting([x.cells[0] for x in body])):
        raise ValueError(f"line {body[0].line} has 3 cells; keep just the labels and the values")
    values = grid_of(table, [Row(line, cells[-1:]) for line, cells in body])
    return as_labels([x.cells[-2] for x in body]), values[:, 0], skipped


def _is_bare_grid(table: Table, graph: Graph) -> bool:
    """Whether the table, with its empty rows and columns, has a 2D grid's shape and no header."""
    return (
        len(graph.shape) == 2
        and [len(x.cells) for x in table.raw] == [graph.shape[1]] * graph.shape[0]
        and all(_is_real(x) or is_missing(x) for x in table.raw[0].cells)
    )


def _is_value_then_label(row: Row) -> bool:
    if len(row.cells) != 2:
        return False
    value, label = row.cells
    return _is_real(value) and not _is_real(label) and not is_missing(label)


def _first_data(table: Table, rows: list[Row], indexed: bool, graph: Graph) -> int:
    """Return the index of the first row below any titles and header."""
    first = next((i for i, x in enumerate(rows) if _is_data(x, rows[-1])), len(rows))
    if indexed:
        first = max(first, 1)
    body, width = rows[first:], len(rows[-1].cells)
    if not body:
        raise ValueError(f"line {rows[-1].line} should be a value, or a label and a value")
    names = set(map(str, graph.labels)) if first else set()
    for line, cells in rows[:first]:
        if len(cells) == width == 2 and cells[0] in names and cells[1] not in names | {""}:
            table.number(cells[1], line)  # A vertex with a bad value is an error, not a header.
    if len(body) == 2 and width == graph.num_vertices > 2:
        return first + 1  # The first of the two rows holds labels that are numbers.
    if width <= 2 and len(body) == graph.num_vertices + 1 and body[0].cells[-1] == "0":
        return first + 1  # pandas heads an unnamed Series with 0.
    return first


def _unwrapped(rows: list[Row]) -> list[Row]:
    """Join a named vector that R printed in blocks into one row of names and one of values."""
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


def _from_numpy(data: bytes) -> _LabelledValues:
    array, labels = arrays.numpy_array(data)
    if not isinstance(array, np.ndarray) or labels is not None and array.shape != (len(labels),):
        raise ValueError("it must hold a dense array, with one number for each of any labels")
    return labels, array, []


def _is_real(cell: str) -> bool:
    """Whether the cell is a number, finite or infinite."""
    return is_number(cell) or bool(infinity(cell))


def _is_data(row: Row, last: Row) -> bool:
    numeric = _is_real(row.cells[-1]) or row.cells[-1].lower() in ("na", "nan")
    return len(row.cells) == len(last.cells) and numeric


def _has_decimal_commas(rows: list[Row], graph: Graph) -> bool:
    """Whether each line like "0,5" is one number, and not a label and a value.

    It is one number if the parts before the commas cannot be the graph's labels.
    """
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
            "value; say which with --decimal , or --decimal ."
        )
    return len({x.split(",")[0] for x in body} & set(map(str, graph.labels))) < len(body) - 1
