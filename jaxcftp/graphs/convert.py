"""Other libraries' graphs and matrices as a `Graph`. Neither NetworkX nor pandas is imported."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy

from jaxcftp.graphs.graph import Graph, warn_of_loops
from jaxcftp.graphs.labels import column_order, is_counting

_ROUNDING = 1e-6  # relative asymmetry that float32 arithmetic can leave


def as_graph(graph: Any) -> Graph:
    if isinstance(graph, Graph):
        return graph
    if hasattr(graph, "is_directed") and hasattr(graph, "nodes"):
        return _from_networkx(graph)
    return from_matrix(*square_matrix(graph, "graph"))


def square_matrix(matrix: Any, name: str) -> tuple["scipy.sparse.csr_array", list[Hashable] | None]:
    """A dense, sparse or pandas matrix in canonical sparse form, and its labels if it has any."""
    labels = None
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        matrix, labels = _from_pandas(matrix, name)
    if not scipy.sparse.issparse(matrix):
        try:
            if np.iscomplexobj(matrix):
                raise TypeError
            matrix = np.asarray(matrix, float)
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} is a {type(matrix).__name__}, not a square matrix of real numbers"
                + ("; use grid(...), a Graph or a NetworkX graph" if name == "graph" else "")
                + (". Pass traced weights as weights=" if hasattr(matrix, "aval") else "")
            ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        hint = "; for a list of edges use Graph(edges), for a lattice grid(shape)"
        raise ValueError(
            f"{name} must be a square matrix, not of shape {matrix.shape}"
            + (hint if name == "graph" else "")
        )
    result = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result, labels


def from_matrix(matrix: "scipy.sparse.csr_array", labels: Sequence[Hashable] | None) -> Graph:
    """Edges are the nonzero entries above the diagonal, row by row."""
    names = range(matrix.shape[0]) if labels is None else labels
    if len(loops := np.flatnonzero(matrix.diagonal())):
        warn_of_loops("diagonal entry", names[loops[0]], len(loops))
    upper, lower = scipy.sparse.triu(matrix, 1, "csr"), scipy.sparse.triu(matrix.T, 1, "csr")
    if not upper.nnz or not np.isfinite(lower.data).all():  # `Graph` names a NaN
        upper = lower
    elif lower.nnz and np.isfinite(upper.data).all():
        excess = (abs(upper - lower) - _ROUNDING * abs(upper)).tocoo()
        if (excess.data > 0).any():
            i, j = (int(x[np.argmax(excess.data > 0)]) for x in excess.coords)
            raise ValueError(
                f"the matrix is not symmetric: entry ({names[i]!r}, {names[j]!r}) is "
                f"{upper[i, j]:g} but ({names[j]!r}, {names[i]!r}) is {lower[i, j]:g}; "
                "use (W + W.T) / 2, or give one triangle"
            )
    upper.sort_indices()
    entries = upper.tocoo()
    return Graph(np.stack(entries.coords, 1), len(names), weights=entries.data, labels=labels)


def _from_pandas(frame: Any, name: str) -> tuple[Any, list[Hashable]]:
    columns, index = list(frame.columns), list(frame.index)
    if len(index) != len(columns) and _is_default(frame.index):
        return frame.to_numpy(), columns  # it is refused for its shape
    try:
        order = column_order(index, columns)
    except ValueError as error:
        if len(index) != len(columns) or _is_default(frame.index) == _is_default(frame.columns):
            raise ValueError(f"in {name}, {error}") from None
        order = None
        warnings.warn(f"{name} has labels on one side only, so it goes by position", stacklevel=4)
    if order is not None:
        return frame.to_numpy()[:, order], index
    by_rows = _is_default(frame.columns) or not is_counting(index)
    return frame.to_numpy(), index if by_rows else columns


def _is_default(axis: Any) -> bool:
    """Whether pandas made these labels up, because it was given none."""
    return hasattr(axis, "step") and axis.name is None and list(axis) == list(range(len(axis)))


def _from_networkx(graph: Any) -> Graph:
    if graph.is_directed():
        raise ValueError("the graph is directed, but interactions are mutual; use to_undirected()")
    number = {node: i for i, node in enumerate(graph.nodes)}
    edges = list(graph.edges(data="weight", default=1.0))
    try:
        weights = [float(weight) for _, _, weight in edges]
    except (TypeError, ValueError) as error:
        raise ValueError(f"an edge's weight is not a number: {error}") from None
    ends = [(number[a], number[b]) for a, b, _ in edges]
    return Graph(ends, len(number), weights=weights, labels=list(number))
