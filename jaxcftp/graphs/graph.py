"""`Graph`, and grids."""

import functools
import hashlib
import math
import operator
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MAX_VERTICES = 2**28


class Graph:
    """An undirected graph with weighted edges. It cannot be changed once built.

    Args:
        edges: Pairs of vertex numbers, from 0. Parallel edges are kept.
        num_vertices: By default the number of labels, or else one more than the largest number.
        weights: One for each edge, 1 by default.
        labels: A name for each vertex, by default its number.

    Example:
        >>> import jaxcftp
        >>> jaxcftp.Graph([(0, 1), (1, 2)], weights=[1.0, -0.5], labels="abc")
        Graph(3 vertices, 2 edges)
    """

    _periodic: tuple[bool, ...] | None = None  # for each axis, if this is a grid

    def __init__(
        self,
        edges: ArrayLike,
        num_vertices: int | None = None,
        *,
        weights: ArrayLike | None = None,
        labels: Sequence[Hashable] | None = None,
    ) -> None:
        ends = np.asarray(edges if isinstance(edges, np.ndarray) else list(edges))  # type: ignore
        if ends.size == 0:
            ends = np.zeros((0, 2), int)
        if ends.ndim != 2 or ends.shape[1] != 2 or ends.dtype.kind not in "iu":
            raise ValueError(
                f"edges must be pairs of ints, not {ends.dtype}{list(ends.shape)}; give names as "
                "labels= and weights as weights=, or use a NetworkX graph"
            )
        if num_vertices is None:
            num_vertices = len(labels) if labels is not None else int(ends.max(initial=-1)) + 1
        if not isinstance(num_vertices, int | np.integer):
            raise TypeError(f"num_vertices is {num_vertices!r:.40}; give an int, or use weights=")
        count = _require_size(int(num_vertices))
        if ends.size and not 0 <= ends.min() <= ends.max() < count:
            bad = ends.min() if ends.min() < 0 else ends.max()
            raise ValueError(f"an edge ends at vertex {bad}, but vertices are 0 to {count - 1}")
        self._labels = None if labels is None else tuple(labels)
        if self._labels is not None and not len(self._labels) == len(set(self._labels)) == count:
            raise ValueError(f"labels must be {count} different names, one for each vertex")
        self._shape: tuple[int, ...] = (count,)
        self._edges = _frozen(ends.astype(np.int32))
        self._weights = self._checked_weights(1.0 if weights is None else weights)
        self._check_edges()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a sample that has a value at each vertex."""
        return self._shape

    @property
    def num_vertices(self) -> int:
        return math.prod(self._shape)

    @property
    def edges(self) -> np.ndarray:
        """int32[edges, 2]. A grid's vertices are numbered in row-major order."""
        return self._edges

    @property
    def weights(self) -> np.ndarray:
        return self._weights

    @property
    def labels(self) -> Sequence[Hashable]:
        return range(self.num_vertices) if self._labels is None else self._labels

    @property
    def given_labels(self) -> tuple[Hashable, ...] | None:
        """The labels, or None if the vertices are known only by their numbers."""
        return self._labels

    @property
    def periodic(self) -> tuple[bool, ...] | None:
        """Whether each axis of a grid wraps round, or None if this graph is not a grid."""
        return self._periodic

    def __repr__(self) -> str:
        if self._periodic is not None:
            return f"grid({self._shape}, periodic={self._periodic})"
        return f"Graph({self.num_vertices} vertices, {len(self._edges)} edges)"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and deep copies make arrays writeable again.
        vars(self).update(state)
        _frozen(self._edges)
        _frozen(self._weights)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity[0])

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        digest = hashlib.sha256(self._edges.tobytes() + self._weights.tobytes()).hexdigest()
        return digest, self._shape, self._periodic, self._labels

    def _checked_weights(self, given: ArrayLike) -> np.ndarray:
        weights, count = np.array(given, float), len(self._edges)
        if weights.shape not in ((), (count,)):
            raise ValueError(f"weights has shape {weights.shape}, but there are {count} edges")
        weights = np.broadcast_to(weights, count)
        if len(bad := np.flatnonzero(~np.isfinite(weights))):
            a, b = (self.labels[v] for v in self._edges[bad[0]])
            raise ValueError(
                f"the weight between {a!r} and {b!r} is {weights[bad[0]]}; it must be finite"
            )
        return weights

    def _check_edges(self) -> None:
        a, b = self._edges.T.astype(np.int64)
        if len(loops := a[a == b]):
            warn_of_loops("self-loop", self.labels[loops[0]], len(loops))
        size = self.num_vertices
        if len(twice := np.intersect1d((a * size + b)[a < b], (b * size + a)[a > b])):
            i, j = (self.labels[v] for v in divmod(int(twice[0]), size))
            raise ValueError(
                f"the edge between {i!r} and {j!r} is listed in both directions, which would "
                "double its weight; list each edge once"
            )


def grid(shape: int | Sequence[int], periodic: bool | Sequence[bool] = False) -> Graph:
    """A square lattice in any dimension. Samples on it have its shape.

    Edges come axis by axis, each in the row-major order of its first end. A side of 1 or 2 has
    nothing to wrap: there are no self-loops or double edges.

    Args:
        shape: The length of each side.
        periodic: Whether the sides wrap around, for all axes or for each.

    Example:
        >>> import jaxcftp
        >>> len(jaxcftp.grid((4, 4), periodic=True).edges)
        32
    """
    try:
        sides = tuple(operator.index(x) for x in np.atleast_1d(shape))
    except TypeError:
        raise TypeError(f"a grid's shape must be ints, like (32, 32), not {shape!r}") from None
    if not sides or min(sides) < 1:
        raise ValueError(f"every side of a grid must be at least 1, not {shape!r}")
    if np.asarray(periodic).dtype != bool:
        raise TypeError(
            f"periodic must be True or False, not {periodic!r}; sides go together, as grid((8, 8))"
        )
    if np.shape(periodic) not in ((), (len(sides),)):
        raise ValueError(f"periodic must be one bool, or one for each of the {len(sides)} axes")
    _require_size(math.prod(sides))
    flags = zip(np.broadcast_to(periodic, len(sides)), sides, strict=True)
    return _grid(sides, tuple(bool(flag and side > 2) for flag, side in flags))


@functools.lru_cache(maxsize=4)
def _grid(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Graph:
    site, parts = np.arange(math.prod(shape), dtype=np.int32).reshape(shape), []
    for axis, wraps in enumerate(periodic):
        ends = np.stack([site, np.roll(site, -1, axis)], -1)
        parts.append((ends if wraps else np.delete(ends, -1, axis)).reshape(-1, 2))
    graph = object.__new__(Graph)  # right by construction, and checks are slow at this size
    graph._edges = _frozen(np.concatenate(parts))
    graph._weights = np.broadcast_to(1.0, len(graph._edges))
    graph._shape, graph._periodic, graph._labels = shape, periodic, None
    return graph


def warn_of_loops(what: str, first: Hashable, count: int) -> None:
    more = f" and {count - 1} more" if count > 1 else ""
    warnings.warn(
        f"ignoring the {what} at vertex {first!r}{more}: a vertex does not interact with itself",
        stacklevel=4,
    )


def _require_size(count: int) -> int:
    if not 1 <= count <= MAX_VERTICES:
        raise ValueError(f"a graph must have from 1 to {MAX_VERTICES:,} vertices, not {count:,}")
    return count


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def edges_among(graph: Graph, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges that join two `kept` vertices, and their ends, numbered among those."""
    edges = np.flatnonzero(kept[graph.edges].all(1) & (graph.edges[:, 0] != graph.edges[:, 1]))
    return edges, (np.cumsum(kept) - 1)[graph.edges[edges]]
