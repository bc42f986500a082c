"""Read a Potts field, which has a number for each vertex and each colour."""

import numpy as np

from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.labels import loosely, numbered_order
from jaxcftp.io.common import PathLike
from jaxcftp.io.reading.detect import Options
from jaxcftp.io.reading.formats import PRINTED, arrays, recognise
from jaxcftp.io.reading.grids import grid_of, plain_table, require_rectangle
from jaxcftp.io.reading.matching import by_vertex
from jaxcftp.io.reading.tables import Row, Table, is_number
from jaxcftp.io.reading.text import decode, naming, read_bytes

_RESHAPE = "reshape it to a row for each vertex and a column for each colour"
_NAMES_FOR_A_COLOUR = {"colour", "color", "state", "class", "label"}


def described_rows(
    path: PathLike, graph: Graph, q: int | None, options: Options
) -> tuple[np.ndarray, str]:
    """Return a Potts field, and a description of how the file was read.

    The file is a NumPy array, or a table in which each row has an optional label and then q
    numbers. If `q` is None, it is inferred from the width of the table, which must then have a row
    of at least two numbers for each vertex.
    """
    with naming(path):
        if arrays.is_numpy(data := read_bytes(path)):
            array = np.asarray(arrays.numpy_array(data)[0])
            if q is None and array.shape[:-1] not in (graph.shape, (graph.num_vertices,)):
                raise ValueError("the array does not have a row for each vertex")
            return array, "an array"
        text = decode(data, options.encoding)
        return _from_table(plain_table(text, recognise(path, text), options), graph, q)


def looks_like_potts_field(path: PathLike, graph: Graph, options: Options) -> bool:
    """Whether the file is a table with a row of several numbers for most vertices.

    This only decides which error to report for a file that could not be read at all.
    """
    try:
        if arrays.is_numpy(data := read_bytes(path)):
            return False
        text = decode(data, options.encoding)
        format = options.format or recognise(path, text)
        if format not in (None, *PRINTED) or options.header is not None:
            return False
        rows = plain_table(text, format, options).rows
    except ValueError:
        return False
    is_square = len(rows) == len(rows[0].cells) == graph.num_vertices
    if is_square and all(map(is_number, rows[0].cells)):
        return False  # It is more likely a matrix, or a grid of the wrong size.
    wide_rows = sum(sum(map(is_number, row.cells[1:])) >= 2 for row in rows)
    # Two wide rows could be one value for each vertex, under labels that are numbers.
    return wide_rows > max(2, graph.num_vertices / 2)


def _from_table(table: Table, graph: Graph, given_q: int | None) -> tuple[np.ndarray, str]:
    q = given_q or _count_colours(table.rows, graph)
    first = _first_data(table.rows, graph, q)
    rows, title = table.rows[first:], f"{q} numbers for each vertex"
    require_rectangle(rows)
    width = len(rows[0].cells)
    if width == 3 and len(rows) >= 2 * graph.num_vertices:
        raise ValueError(
            f"it has {len(rows):,} rows for {graph.num_vertices:,} vertices; if its columns are "
            f"vertex, colour and value, {_RESHAPE}"
        )
    if width == 3 and first and _heads_a_long_table(table.rows[first - 1].cells):
        raise ValueError(f"its header says that the second column holds colours; {_RESHAPE}")
    if width not in (q, q + 1):
        raise ValueError(
            f"each row must have {q} numbers, one for each colour, perhaps after a label"
        )
    labelled = width > q
    if not (given_q or first or labelled) and q in (2, graph.num_vertices):
        raise ValueError(
            "it could be a Potts field, but also labels and values, or a matrix; if it is a Potts "
            f"field, pass q={q}"
        )
    numbers = grid_of(table, [Row(line, cells[-q:]) for line, cells in rows])
    if first:
        title += ", under a header"
        order = numbered_order(table.rows[first - 1].cells[-q:])
        if order is not None and len(order) == q:
            numbers = numbers[:, order]
    if len(rows) == 1 and not labelled:
        return numbers[0], f"{q} numbers for all vertices"
    labels = [row.cells[0] for row in rows] if labelled else None
    field = np.stack([by_vertex(labels, x, graph, strict=False) for x in numbers.T], -1)
    if len(missing := np.flatnonzero(np.isnan(field).any(1))):
        raise ValueError(f"a number is missing for vertex {graph.labels[missing[0]]!r}")
    title += ", by label" if labelled else ", in vertex order"
    return field.reshape(*graph.shape, q), title


def _heads_a_long_table(header: list[str]) -> bool:
    """Whether the header is like "vertex, colour, value", and does not name two colours."""
    return [cell.lower() in _NAMES_FOR_A_COLOUR for cell in header[-2:]] == [True, False]


def _first_data(rows: list[Row], graph: Graph, q: int) -> int:
    """Return the index of the first row below any titles and header."""
    first = next((i for i, x in enumerate(rows) if any(map(is_number, x.cells[-q:]))), 0)
    top, *below = rows[first:]
    if not below or numbered_order(top.cells[-q:]) is None:
        return first
    # The top row has the numbers of the colours, so it could be a header or data. It is a header
    # if there is one row too many, or if it starts with a word like "vertex" above real labels.
    vertices = set(map(loosely, graph.labels))
    corner, label = top.cells[0], below[0].cells[0]
    heads_labels = (
        not is_number(corner) and loosely(corner) not in vertices and loosely(label) in vertices
    )
    return first + 1 if len(below) == graph.num_vertices or heads_labels else first


def _count_colours(rows: list[Row], graph: Graph) -> int:
    """Infer q from the width of the table, less one column if the first holds labels."""
    firsts = [row.cells[0] for row in rows[-graph.num_vertices :]]
    are_vertices = set(map(loosely, firsts)) == set(map(loosely, graph.labels))
    is_indexed = len(rows) > len(firsts) and not rows[-len(firsts) - 1].cells[0]
    labelled = are_vertices or is_indexed or not all(map(is_number, firsts))
    q = len(rows[-1].cells) - int(labelled)
    if q < 2 or len(rows) < graph.num_vertices:
        raise ValueError(
            "a Potts field needs a row of two or more numbers for each of the "
            f"{graph.num_vertices:,} vertices"
        )
    return q
