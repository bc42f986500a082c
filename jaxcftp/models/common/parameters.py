"""Check the parameters of a model on a graph, and do the arithmetic that kernels share.

A parameter is *concrete* if its value is known, and is then a float64 NumPy array. Inside a JAX
transformation it may be *traced*, and is then a float32 JAX array. The functions here take either.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcftp.core import elementary
from jaxcftp.core.numbers import namespace, real
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.labels import numbered_order

_MOST_EXPONENT = 80  # The exponential of this is still finite in float32.
_MOST_PRODUCT = 1e30  # Many numbers of this size can be summed in float32 without overflow.


def per_edge(name: str, value: object, graph: Graph) -> Numbers:
    """Check a parameter that is one number, or a vector in the graph's edge order."""
    if isinstance(value, Mapping):
        raise TypeError(
            f"{name} cannot be a mapping; give one number, or one for each edge, in the order of "
            "the graph's edges"
        )
    array = real(name, value)
    if array.shape not in ((), (len(graph.edges),)):
        raise ValueError(
            f"{name} has shape {array.shape}; give one number, or one for each of the graph's "
            f"{len(graph.edges)} edges"
        )
    return array


def edge_weights(weights: object, graph: Graph) -> Numbers:
    """Return the checked `weights`, or the graph's own if they are None. Self-loops get 0.

    If the graph's own weights are all equal, they become one number.
    """
    weights = per_edge("weights", collapsed(graph.weights) if weights is None else weights, graph)
    if (loops := graph.edges[:, 0] == graph.edges[:, 1]).any():
        return namespace(weights).where(loops, 0, weights)
    return weights


def per_vertex(
    name: str, value: Any, graph: Graph, default: float | None, allow_inf: bool = False
) -> Numbers:
    """Check a parameter of the vertices, and return one number or an array shaped like a sample.

    A mapping or a pandas Series is matched to the vertices by label. Vertices that it leaves out
    get the `default`. If `default` is None, leaving one out is an error.
    """
    if hasattr(value, "to_dict") and value.ndim == 1:  # A pandas Series.
        if value.index.has_duplicates:
            raise ValueError(f"{name} names {value.index[value.index.duplicated()][0]!r} twice")
        # The default index 0, 1, 2, … means positions, unless those are the graph's labels.
        numbered = list(value.index) == list(range(len(value)))
        if not numbered or set(map(str, value.index)) == set(map(str, graph.labels)):
            value = value.to_dict()
    if isinstance(value, Mapping):
        value = _from_mapping(name, value, graph, default)
    allow_nan = default is not None and np.isnan(default)
    array = real(name, value, allow_nan=allow_nan, allow_inf=allow_inf)
    if array.shape not in ((), graph.shape, (graph.num_vertices,)):
        raise ValueError(
            f"{name} has shape {array.shape}; give one number, or one per vertex in an array "
            f"of shape {graph.shape}"
        )
    return array.reshape(graph.shape) if array.ndim else array


def rows_by_label(name: str, value: Any, graph: Graph, length: int, allow_inf: bool = False) -> Any:
    """Put a mapping from vertices to rows, or a DataFrame, into the graph's vertex order.

    Each row has `length` entries. A value of any other kind is returned as it is.
    """
    if hasattr(value, "columns") and hasattr(value, "index"):  # A pandas DataFrame.
        if (order := numbered_order(list(value.columns))) is not None:
            value = value.iloc[:, order]
        return np.stack([per_vertex(name, x, graph, 0.0, allow_inf) for _, x in value.items()], -1)
    if hasattr(value, "to_dict"):  # A pandas Series, indexed by colour or by vertex.
        if len(value) == length and (order := numbered_order(list(value.index))) is not None:
            return value.iloc[order]
        if set(value.index) <= set(graph.labels):
            value = value.to_dict()
    if isinstance(value, Mapping):
        if wrong := [label for label, row in value.items() if np.shape(row) != (length,)]:
            raise ValueError(f"{name} must give vertex {wrong[0]!r} a row of {length} numbers")
        return _from_mapping(name, value, graph, np.zeros(length))
    return value


def flat(array: Numbers | None) -> Numbers | None:
    return None if array is None else array.ravel()


def collapsed(array: Numbers) -> Numbers:
    """Replace a concrete array by a scalar if all its entries are equal."""
    if not is_traced(array) and len(entries := np.ravel(array)) and (entries == entries[0]).all():
        return np.array(entries[0])
    return array


def _from_mapping(
    name: str, values: Mapping[Any, object], graph: Graph, default: object
) -> list[object]:
    """Return a list with the value of each vertex. On a grid, a key may be a tuple of indices."""
    number = {label: i for i, label in enumerate(graph.given_labels or ())}
    entries = [default] * graph.num_vertices
    # Labels are also matched as text, because a file may have turned 3 into "3" on either side.
    as_text = {str(label): i for label, i in number.items()}
    for label, value in values.items():
        try:
            if graph.given_labels is not None:
                vertex = number[label] if label in number else as_text[str(label)]
            else:
                label = int(label) if isinstance(label, str) else label
                shape = graph.shape if isinstance(label, tuple) else graph.num_vertices
                vertex = int(np.ravel_multi_index(np.atleast_1d(label), shape))
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{name} names {label!r}, which is not a vertex of {graph}") from None
        entries[vertex] = value
    if default is None and len(left := [i for i, x in enumerate(entries) if x is None]):
        raise ValueError(f"{name} has no value for vertex {graph.labels[left[0]]!r}")
    return entries


def sum_by(index: np.ndarray, values: Numbers, count: int) -> Numbers:
    """Return the sum of the `values` that have each index from 0 to count - 1."""
    if is_traced(values):
        return jax.ops.segment_sum(values, index, count)
    return np.bincount(index, values, count)


def max_by(index: np.ndarray, values: Numbers, count: int) -> Numbers:
    """Return the largest of the non-negative `values` for each index from 0 to count - 1."""
    if is_traced(values):
        return jnp.zeros(count, values.dtype).at[index].max(values)
    largest = np.zeros(count)
    np.maximum.at(largest, index, values)
    return largest


def from_neighbours(graph: Graph, weights: Numbers, x: np.ndarray) -> Numbers:
    """Return Σ_j w_ij x_j for each vertex i, where j runs over its neighbours."""
    directions = graph.edges.T, graph.edges.T[::-1]
    total = sum(sum_by(i, weights * x[j], len(x)) for i, j in directions)
    return namespace(total).asarray(total)


def threshold(probability: Numbers, complement: Numbers) -> tuple[Numbers, Numbers]:
    """Turn a probability into a threshold for a random 32-bit word.

    The result is `(t, certain)`, and the event is `certain | (word < t)`. The flag is needed
    because the threshold for a probability of 1 is 2³², which does not fit in a word. `complement`
    is 1 - probability. We round the smaller of the two to the nearest multiple of 2⁻³², because the
    smaller is the more precise.
    """
    xp = namespace(probability, complement)
    small = xp.round(xp.minimum(probability, complement) * 2.0**32).astype(np.uint32)
    likely = probability > complement
    return xp.where(likely, xp.negative(small), small), likely & (small == 0)


def are_small_ints(values: Numbers) -> bool:
    """Return whether all the values are integers from -127 to 127, and so fit a sample's int8."""
    return not (values % 1).any() and bool(np.abs(values).max() <= np.iinfo(np.int8).max)


def logistic(x: Numbers) -> Numbers:
    xp = namespace(x)
    return elementary.divide(
        xp.ones_like(x), 1 + elementary.exp(-xp.clip(x, -_MOST_EXPONENT, _MOST_EXPONENT))
    )


def scaled(beta: Numbers, x: Numbers) -> Numbers:
    """Return β × x, as one number if the entries of x are equal, which allows a faster kernel."""
    return product(beta, collapsed(x))


def product(a: Numbers, b: Numbers) -> Numbers:
    """Return a × b, clipped so that sums of such products cannot overflow."""
    with np.errstate(over="ignore"):
        xp = namespace(a, b)
        return xp.asarray(xp.clip(a * b, -_MOST_PRODUCT, _MOST_PRODUCT))
