"""Match labelled numbers to the vertices of a graph."""

import collections
from collections.abc import Hashable, Sequence

import numpy as np

from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.labels import is_counting, loosely
from jaxcftp.io.common import note
from jaxcftp.io.reading.tables import is_number


def by_vertex(
    labels: Sequence[Hashable] | None, values: np.ndarray, graph: Graph, strict: bool
) -> np.ndarray:
    """Return `values` in vertex order, with NaN for any vertex that `labels` omits.

    Labels are compared exactly, and then ignoring case and punctuation. If they still do not match,
    and `strict` is false, a full set of values may be matched by position. That happens if its
    labels only number the rows, or if they are words and the graph has only numbers.
    """
    count, names = graph.num_vertices, [str(x) for x in labels or ()]
    if labels is not None:
        if len(set(names)) < len(names):
            twice, _ = collections.Counter(names).most_common(1)[0]
            raise ValueError(f"the label {twice!r} comes twice")
        for form in (str, loosely):
            number = {form(x): i for i, x in enumerate(graph.labels)}
            if len(number) == count and all(form(x) in number for x in names):
                placed = np.full(count, np.nan)
                placed[[number[form(x)] for x in names]] = values
                return placed
        nameless = is_counting([str(x) for x in graph.labels]) and not any(map(is_number, names))
        if strict or len(names) != count or not (nameless or is_counting(names)):
            stray = next(x for x in names if loosely(x) not in number)
            raise ValueError(
                f"{stray!r} is not a vertex; the graph has labels like {graph.labels[0]!r}"
            )
        note("the labels of the values are not those of the graph, so they were matched in order")
    is_table = values.ndim > 1 and min(values.shape) > 1  # Not just one row or one column.
    if values.size != count or (is_table and values.shape != graph.shape):
        raise ValueError(
            f"there are values of shape {values.shape}, but the graph has {graph.shape}"
        )
    return values.ravel()
