"""Check and shape the parameters of a model on a graph, whether they are concrete or traced."""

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


def per_edge(name: str, value: object, graph: Graph) -> Numbers:
    """A scalar, or a vector in the graph's edge order."""
    array = real(name, value)
    if array.shape not in ((), (len(graph.edges),)):
        raise ValueError(
            f"{name} has shape {array.shape}; give one number, or one for each of the graph's "
            f"{len(graph.edges)} edges"
        )
    return array


def edge_weights(weights: object, graph: Graph) -> Numbers:
    """`weights`, or else the graph's own, as one number if those are equal. Self-loops get 0."""
    weights = per_edge("weights", collapsed(graph.weights) if weights is None else weights, graph)
    if (loops := graph.edges[:, 0] == graph.edges[:, 1]).any():
        return namespace(weights).where(loops, 0, weights)
    return weights


def per_vertex(
    name: str, value: Any, graph: Graph, default: float | None, allow_inf: bool = False
) -> Numbers:
    """A scalar, or an array shaped like a sample. Mappings and Series are matched by label.

    `default` is for vertices that a mapping leaves out; None if it may leave out none.
    """
    if hasattr(value, "to_dict") and value.ndim == 1:
        if value.index.has_duplicates:
            raise ValueError(f"{name} names {value.index[value.index.duplicated()][0]!r} twice")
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
    """A mapping from vertices to rows, or a DataFrame, as rows in vertex order; else `value`."""
    if hasattr(value, "columns") and hasattr(value, "index"):
        if (order := numbered_order(list(value.columns))) is not None:
            value = value.iloc[:, order]
        return np.stack([per_vertex(name, x, graph, 0.0, allow_inf) for _, x in value.items()], -1)
    if hasattr(value, "to_dict"):  # a Series, of colours or of vertices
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
    """A scalar in place of a concrete array whose entries are all equal."""
    if not is_traced(array) and len(entries := np.ravel(array)) and (entries == entries[0]).all():
        return np.array(entries[0])
    return array


def _from_mapping(name: str, values: Mapping[Any, Any], graph: Graph, default: Any) -> Any:
    number = {label: i for i, label in enumerate(graph.given_labels or ())}
    entries: list[Any] = [default] * graph.num_vertices
    # A number may be written as text on either side, as it is after a trip through a file.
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
    if is_traced(values):
        return jax.ops.segment_sum(values, index, count)
    return np.bincount(index, values, count)


def max_by(index: np.ndarray, values: Numbers, count: int) -> Numbers:
    """Of values that are not negative."""
    if is_traced(values):
        return jnp.zeros(count, values.dtype).at[index].max(values)
    largest = np.zeros(count)
    np.maximum.at(largest, index, values)
    return largest


def from_neighbours(graph: Graph, weights: Numbers, x: np.ndarray) -> Any:
    """Σ_j w_ij x_j at each vertex i."""
    return sum(sum_by(i, weights * x[j], len(x)) for i, j in (graph.edges.T, graph.edges.T[::-1]))


def threshold(probability: Any, complement: Any) -> tuple[Any, Any]:
    """(t, certain): an event of this probability is `certain | (random word < t)`.

    Rounding is to the nearest 2⁻³², from whichever of the two arguments is small and so precise.
    """
    xp = namespace(probability, complement)
    small = xp.round(xp.minimum(probability, complement) * 2.0**32).astype(np.uint32)
    likely = probability > complement
    return xp.where(likely, xp.negative(small), small), likely & (small == 0)


def are_small_ints(values: Numbers) -> bool:
    """Whether they fit a sample's int8."""
    return not (values % 1).any() and bool(np.abs(values).max() <= np.iinfo(np.int8).max)


def logistic(x: Numbers) -> Numbers:
    xp = namespace(x)
    return elementary.divide(xp.ones_like(x), 1 + elementary.exp(-xp.clip(x, -80, 80)))


def scaled(beta: Numbers, x: Numbers) -> Numbers:
    """β × x, as one number if it can be, which makes for a quicker kernel."""
    return product(beta, collapsed(x))


def product(a: Numbers, b: Numbers) -> Numbers:
    """a × b, kept far enough from overflow to be summed."""
    with np.errstate(over="ignore"):
        return namespace(a, b).asarray(namespace(a, b).clip(a * b, -1e30, 1e30))
