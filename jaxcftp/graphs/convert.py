"""Convert other libraries' graphs and matrices to a `Graph`.

NetworkX and pandas objects are recognised by their attributes, so neither library is imported.
"""

import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from jaxcftp.graphs.graph import Graph, warn_of_loops
from jaxcftp.graphs.labels import column_order, is_counting

if TYPE_CHECKING:
    import networkx
    import pandas

# Float32 arithmetic can leave a symmetric matrix with a relative asymmetry of about this much.
_SYMMETRY_TOLERANCE = 1e-6


def as_graph(graph: Any) -> Graph:
    """Convert a NetworkX graph, or a dense, sparse or pandas matrix. A `Graph` is kept as is."""
    if isinstance(graph, Graph):
        return graph
    if hasattr(graph, "is_directed") and hasattr(graph, "nodes"):
        return _from_networkx(graph)
    return from_matrix(*square_matrix(graph, "graph"))


def square_matrix(matrix: Any, name: str) -> tuple["scipy.sparse.csr_array", list[Hashable] | None]:
    """Convert a dense, sparse or pandas matrix to CSR form, with no zeros or repeats stored.

    Args:
        matrix: Whatever the user gave. It is copied.
        name: The argument's name, for error messages.

    Returns:
        The matrix, and its labels if it was a DataFrame.
    """
    labels = None
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        matrix, labels = _from_pandas(matrix, name)
    if not scipy.sparse.issparse(matrix):
        try:
            if np.iscomplexobj(matrix):
                raise TypeError
            matrix = np.asarray(matrix, float)
        except (TypeError, ValueError):
            message = f"{name} is a {type(matrix).__name__}, not a square matrix of real numbers"
            if name == "graph":
                message += "; use grid(...), a Graph or a NetworkX graph"
            if hasattr(matrix, "aval"):  # It is a JAX value, whose numbers may not be known yet.
                message += ". Pass traced weights as weights="
            raise TypeError(message) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        message = f"{name} must be a square matrix, not of shape {matrix.shape}"
        if name == "graph":
            message += "; for a list of edges use Graph(edges), and for a lattice use grid(shape)"
        raise ValueError(message)
    result = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result, labels


def from_matrix(matrix: "scipy.sparse.csr_array", labels: Sequence[Hashable] | None) -> Graph:
    """Make a graph whose edges are the nonzero entries above the diagonal, taken row by row.

    The matrix must be symmetric, unless one of its triangles is empty, when the other is used.
    """
    names = range(matrix.shape[0]) if labels is None else labels
    if len(loops := np.flatnonzero(matrix.diagonal())):
        warn_of_loops("diagonal entry", names[loops[0]], len(loops))
    upper, lower = scipy.sparse.triu(matrix, 1, "csr"), scipy.sparse.triu(matrix.T, 1, "csr")
    # A triangle with a NaN or an infinity is passed on, so that `Graph` reports that entry.
    if not upper.nnz or not np.isfinite(lower.data).all():
        upper = lower
    elif lower.nnz and np.isfinite(upper.data).all():
        excess = (abs(upper - lower) - _SYMMETRY_TOLERANCE * abs(upper)).tocoo()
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


def _from_pandas(frame: "pandas.DataFrame", name: str) -> tuple[np.ndarray, list[Hashable]]:
    """The frame's values, with the columns in the order of the rows, and their common labels."""
    columns, index = list(frame.columns), list(frame.index)
    if len(index) != len(columns) and _is_default(frame.index):
        return frame.to_numpy(), columns  # The caller will refuse it for not being square.
    try:
        order = column_order(index, columns)
    except ValueError as error:
        if len(index) != len(columns) or _is_default(frame.index) == _is_default(frame.columns):
            raise ValueError(f"in {name}, {error}") from None
        order = None
        warnings.warn(
            f"{name} has labels on only one axis, so its rows and columns are matched by position",
            stacklevel=4,
        )
    if order is not None:
        return frame.to_numpy()[:, order], index
    by_rows = _is_default(frame.columns) or not is_counting(index)
    return frame.to_numpy(), index if by_rows else columns


def _is_default(axis: "pandas.Index") -> bool:
    """Whether these are the labels 0, 1, 2, … that pandas supplies when it is given none."""
    return hasattr(axis, "step") and axis.name is None and list(axis) == list(range(len(axis)))


def _from_networkx(graph: "networkx.Graph") -> Graph:
    if graph.is_directed():
        raise ValueError(
            "the graph is directed, but a model needs an undirected one; use to_undirected()"
        )
    number = {node: i for i, node in enumerate(graph.nodes)}
    edges = list(graph.edges(data="weight", default=1.0))
    try:
        weights = [float(weight) for _, _, weight in edges]
    except (TypeError, ValueError) as error:
        raise ValueError(f"an edge's weight is not a number: {error}") from None
    ends = [(number[a], number[b]) for a, b, _ in edges]
    return Graph(ends, len(number), weights=weights, labels=list(number))
