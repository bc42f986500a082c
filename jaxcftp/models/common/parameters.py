"""Check and shape users' parameters, whether they are concrete or traced.

Concrete parameters stay in NumPy, so that tables are worked out once, in float64, and come out the
same on every backend and with x64 on or off.
"""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcftp.core.pytree import is_traced
from jaxcftp.graphs.graph import Graph


def namespace(*values: Any) -> ModuleType:
    return jnp if is_traced(values) else np


def real(name: str, value: Any, *, allow_nan: bool = False, allow_inf: bool = False) -> Any:
    """A float64 array of finite numbers, or a traced float32 one."""
    if is_traced(value):
        return jnp.asarray(value, jnp.float32)
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        masked = isinstance(value, np.ma.MaskedArray)
        array = np.array(value.astype(float).filled(np.nan) if masked else value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, not {value!r:.60}") from None
    if (bad := np.isinf(array) & (not allow_inf) | np.isnan(array) & (not allow_nan)).any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} is {array[bad][0]}{where}; it must be finite")
    return array


def scalar(name: str, value: Any) -> Any:
    number = real(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {number.shape}")
    return number


def per_edge(name: str, value: Any, graph: Graph) -> Any:
    """A scalar, or a vector in the graph's edge order."""
    array = real(name, value)
    if array.shape not in ((), (len(graph.edges),)):
        raise ValueError(
            f"{name} has shape {array.shape}; give one number, or one for each of the graph's "
            f"{len(graph.edges)} edges"
        )
    return array


def edge_weights(weights: Any, graph: Graph, former: Graph | None = None) -> Any:
    """`weights`, or else the graph's, as a scalar if those are all equal. Zero on self-loops.

    If `graph` has replaced a `former` one, that one's own weights go with it.
    """
    replaced = former is not None and former is not graph and isinstance(weights, np.ndarray)
    if replaced and np.array_equal(weights, edge_weights(None, former)):  # type: ignore[arg-type]
        weights = None
    weights = per_edge("weights", collapsed(graph.weights) if weights is None else weights, graph)
    if (loops := graph.edges[:, 0] == graph.edges[:, 1]).any():
        return namespace(weights).where(loops, 0, weights)
    return weights


def per_vertex(
    name: str, value: Any, graph: Graph, default: float | None, allow_inf: bool = False
) -> Any:
    """A scalar, or an array shaped like a sample. Mappings and Series are matched by label.

    `default` is for vertices that a mapping leaves out; None if it may leave out none.
    """
    if hasattr(value, "to_dict") and value.ndim == 1:
        if value.index.has_duplicates:
            raise ValueError(f"{name} names {value.index[value.index.duplicated()][0]!r} twice")
        numbered = list(value.index) == list(range(len(value)))
        if not numbered or set(value.index) == set(graph.labels):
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


def infinite_as_clamp(
    field: Any, clamp: np.ndarray | None, beta: Any, graph: Graph, values: tuple[int, int]
) -> tuple[Any, np.ndarray | None]:
    """The field and the clamp, once each vertex with an infinite field is held by the clamp."""
    if is_traced(field) or not np.isinf(field).any():
        return field, clamp
    if is_traced(beta, clamp) or beta == 0:
        raise ValueError("an infinite field needs a beta of known sign, not 0; use clamp= instead")
    infinite = np.broadcast_to(np.isinf(field), graph.shape)
    forced = np.where(np.sign(beta) * field > 0, values[1], values[0])
    held = np.full(graph.shape, np.nan) if clamp is None else clamp
    if len(clash := np.flatnonzero(infinite & (abs(held - forced) > 0))):
        vertex = graph.labels[clash[0]]
        raise ValueError(f"clamp and an infinite field hold vertex {vertex!r} at two values")
    held, (first, *rest) = np.where(infinite, forced, held), np.flatnonzero(infinite).tolist()
    warnings.warn(
        f"vertex {graph.labels[first]!r} has an infinite field, so it is clamped at "
        f"{held.flat[first]:g}" + f"; {len(rest)} more are clamped likewise" * bool(rest),
        stacklevel=5,
    )
    held.flags.writeable = False
    return np.where(infinite, 0.0, field), held


def rows_by_label(name: str, value: Any, graph: Graph, length: int) -> Any:
    """A mapping from vertices to rows, or a DataFrame, as rows in vertex order; else `value`."""
    if hasattr(value, "columns") and hasattr(value, "index"):
        if set(value.columns) == set(range(length)):
            value = value.sort_index(axis=1)
        return np.stack([per_vertex(name, x, graph, 0.0) for _, x in value.items()], -1)
    if hasattr(value, "to_dict"):  # a Series, of colours or of vertices
        if set(value.index) == set(range(length)):
            return value.sort_index()
        if set(value.index) <= set(graph.labels):
            value = value.to_dict()
    if isinstance(value, Mapping):
        if wrong := [label for label, row in value.items() if np.shape(row) != (length,)]:
            raise ValueError(f"{name} must give vertex {wrong[0]!r} a row of {length} numbers")
        return _from_mapping(name, value, graph, np.zeros(length))
    return value


def flat(array: Any) -> Any:
    return None if array is None else array.ravel()


def collapsed(array: Any) -> Any:
    """A scalar in place of a concrete array whose entries are all equal."""
    if not is_traced(array) and len(entries := np.ravel(array)) and (entries == entries[0]).all():
        return np.array(entries[0])
    return array


def _from_mapping(name: str, values: Mapping[Any, Any], graph: Graph, default: Any) -> Any:
    number = {label: i for i, label in enumerate(graph.given_labels or ())}
    entries: list[Any] = [default] * graph.num_vertices
    for label, value in values.items():
        try:
            if graph.given_labels is not None:
                vertex = number[label]
            else:
                shape = graph.shape if isinstance(label, tuple) else graph.num_vertices
                vertex = int(np.ravel_multi_index(np.atleast_1d(label), shape))
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{name} names {label!r}, which is not a vertex of {graph}") from None
        entries[vertex] = value
    if default is None and len(left := [i for i, x in enumerate(entries) if x is None]):
        raise ValueError(f"{name} has no value for vertex {graph.labels[left[0]]!r}")
    return entries


def sum_by(index: np.ndarray, values: Any, count: int) -> Any:
    if is_traced(values):
        return jax.ops.segment_sum(values, index, count)
    return np.bincount(index, values, count)


def max_by(index: np.ndarray, values: Any, count: int) -> Any:
    """Of values that are not negative."""
    if is_traced(values):
        return jnp.zeros(count, values.dtype).at[index].max(values)
    largest = np.zeros(count)
    np.maximum.at(largest, index, values)
    return largest


def from_neighbours(graph: Graph, weights: Any, x: np.ndarray) -> Any:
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


def are_small_ints(values: np.ndarray) -> bool:
    """Whether they fit a sample's int8."""
    return not (values % 1).any() and abs(values).max() <= np.iinfo(np.int8).max


def logistic(x: Any) -> Any:
    xp = namespace(x)
    return 1 / (1 + xp.exp(-xp.clip(x, -80, 80)))


def scaled(beta: Any, x: Any) -> Any:
    """β × x, as one number if it can be, which makes for a quicker kernel."""
    return product(beta, collapsed(x))


def product(a: Any, b: Any) -> Any:
    """a × b, kept far enough from overflow to be summed."""
    with np.errstate(over="ignore"):
        return namespace(a, b).asarray(namespace(a, b).clip(a * b, -1e30, 1e30))
