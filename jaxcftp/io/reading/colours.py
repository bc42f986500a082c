"""Read a number for each vertex and colour."""

import itertools

import numpy as np

from jaxcftp.graphs.graph import Graph
from jaxcftp.io.common import PathLike
from jaxcftp.io.reading.detect import Options
from jaxcftp.io.reading.fields import by_vertex
from jaxcftp.io.reading.formats import arrays, recognise
from jaxcftp.io.reading.grids import grid_of, plain_table
from jaxcftp.io.reading.tables import Row, is_number
from jaxcftp.io.reading.text import decode, naming, read_bytes


def described_rows(
    path: PathLike, graph: Graph, q: int, options: Options
) -> tuple[np.ndarray, str]:
    """An array, or a table with a row for each vertex: perhaps its label, and then q numbers."""
    with naming(path):
        if arrays.is_numpy(data := read_bytes(path)):
            return np.asarray(arrays.numpy_array(data)[0]), "an array"
        text = decode(data, options.encoding)
        table = plain_table(text, recognise(path, text), options)
        rows, title = table.rows, f"{q} numbers for each vertex"
        body = list(itertools.dropwhile(lambda x: not any(map(is_number, x.cells[-q:])), rows))
        colours = [[str(x + first) for x in range(q)] for first in (0, 1)]
        if len(body) == graph.num_vertices + 1 and body[0].cells[-q:] in colours:
            body = body[1:]
        if len(body) < len(rows):
            rows, title = body, f"{title}, under a header"
        if not rows or len(rows[0].cells) not in (q, q + 1):
            raise ValueError(
                f"each row must have {q} numbers, one for each colour, perhaps after a label"
            )
        labelled = len(rows[0].cells) > q
        numbers = grid_of(table, [Row(line, cells[labelled:]) for line, cells in rows])
        if len(rows) == 1 and not labelled:
            return numbers[0], f"{q} numbers for all vertices"
        labels = [row.cells[0] for row in rows] if labelled else None
        field = np.stack([by_vertex(labels, x, graph, strict=False) for x in numbers.T], -1)
        if len(left := np.flatnonzero(np.isnan(field).any(1))):
            raise ValueError(f"a number is missing for vertex {graph.labels[left[0]]!r}")
    return field, title + (", by label" if labelled else ", in vertex order")
