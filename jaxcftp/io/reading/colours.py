"""Read a number for each vertex and colour."""

import numpy as np

from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.labels import loosely, numbered_order
from jaxcftp.io.common import PathLike
from jaxcftp.io.reading.detect import Options
from jaxcftp.io.reading.formats import arrays, recognise
from jaxcftp.io.reading.grids import grid_of, plain_table
from jaxcftp.io.reading.matching import by_vertex
from jaxcftp.io.reading.tables import Row, is_number
from jaxcftp.io.reading.text import decode, naming, read_bytes


def described_rows(
    path: PathLike, graph: Graph, q: int | None, options: Options
) -> tuple[np.ndarray, str]:
    """An array, or a table with a row for each vertex: perhaps its label, and then q numbers.

    If `q` is not given, there must be a row for each vertex, with at least two numbers.
    """
    with naming(path):
        if arrays.is_numpy(data := read_bytes(path)):
            array = np.asarray(arrays.numpy_array(data)[0])
            if q is None and array.shape[:-1] not in (graph.shape, (graph.num_vertices,)):
                raise ValueError("the array does not have a row for each vertex")
            return array, "an array"
        text = decode(data, options.encoding)
        table = plain_table(text, recognise(path, text), options)
        is_told, q = q is not None, q or _colours_in(table.rows, graph)
        first = next((i for i, x in enumerate(table.rows) if any(map(is_number, x.cells[-q:]))), 0)
        has_a_spare_row = len(table.rows) - first == graph.num_vertices + 1
        if has_a_spare_row and numbered_order(table.rows[first].cells[-q:]) is not None:
            first += 1
        rows, title = table.rows[first:], f"{q} numbers for each vertex"
        if len(rows[0].cells) not in (q, q + 1):
            raise ValueError(
                f"each row must have {q} numbers, one for each colour, perhaps after a label"
            )
        labelled = len(rows[0].cells) > q
        if not (is_told or first or labelled) and q in (2, graph.num_vertices):
            raise ValueError("it could also be labels and values, or a matrix")
        numbers = grid_of(table, [Row(line, cells[labelled:]) for line, cells in rows])
        if first:
            title += ", under a header"
            order = numbered_order(table.rows[first - 1].cells[-q:])
            numbers = numbers if order is None or len(order) != q else numbers[:, order]
        if len(rows) == 1 and not labelled:
            return numbers[0], f"{q} numbers for all vertices"
        labels = [row.cells[0] for row in rows] if labelled else None
        field = np.stack([by_vertex(labels, x, graph, strict=False) for x in numbers.T], -1)
        if len(left := np.flatnonzero(np.isnan(field).any(1))):
            raise ValueError(f"a number is missing for vertex {graph.labels[left[0]]!r}")
    return field.reshape(*graph.shape, q), title + (
        ", by label" if labelled else ", in vertex order"
    )


def _colours_in(rows: list[Row], graph: Graph) -> int:
    firsts = [row.cells[0] for row in rows[-graph.num_vertices :]]
    are_labels = set(map(loosely, firsts)) == set(map(loosely, graph.labels))
    is_indexed = len(rows) > len(firsts) and not rows[-len(firsts) - 1].cells[0]
    q = len(rows[-1].cells) - (are_labels or is_indexed or not all(map(is_number, firsts)))
    if q < 2 or len(rows) < graph.num_vertices:
        raise ValueError("it does not have several numbers for each vertex")
    return q
