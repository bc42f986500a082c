"""The `Graph` class, on which spin and cluster models are defined, and `grid` for lattices."""

import functools
import hashlib
import math
import operator
import warnings
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

MAX_VERTICES = 2**28


class Graph:
    """An undirected graph with weighted edges, on which a model can be defined.

    Spin models use the weights as their couplings. For a square lattice use `grid`, which lets
    models choose faster kernels. Models also accept a NetworkX graph or a matrix of weights.

    A graph cannot be changed once it is built. Two graphs are equal if they have the same vertices
    and labels, and the same edges and weights in the same order. A grid equals only another grid.

    Args:
        edges: Pairs of vertex numbers, counted from 0. List each edge in one direction only. A pair
            that is repeated gives parallel edges. Models ignore a self-loop, so it gives a warning.
        num_vertices: The number of vertices, from 1 to :math:`2^{28}`. By default it is the number
            of labels, or, without labels, one more than the largest number in `edges`.
        weights: A finite weight for each edge, or one number for all of them. The default is 1.
        labels: A different name for each vertex. By default a vertex's name is its number.

    Raises:
        TypeError: `num_vertices` is not an integer.
        ValueError: `edges` are not pairs of vertex numbers, or list an edge in both directions; the
            number of vertices is out of range; or `weights` or `labels` are not as described above.

    Example:
        >>> import jaxcftp
        >>> graph = jaxcftp.Graph([(0, 1), (1, 2)], weights=[1.0, -0.5], labels=["a", "b", "c"])
        >>> graph
        Graph(3 vertices, 2 edges)
        >>> graph.labels, graph.weights.tolist()
        (('a', 'b', 'c'), [1.0, -0.5])
    """

    _periodic: tuple[bool, ...] | None = None  # Only `grid` sets this.

    def __init__(
        self,
        edges: np.ndarray | Iterable[Sequence[int]],
        num_vertices: int | None = None,
        *,
        weights: ArrayLike | None = None,
        labels: Sequence[Hashable] | None = None,
    ) -> None:
        ends = np.asarray(edges if isinstance(edges, np.ndarray) else list(edges))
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
            raise TypeError(
                f"num_vertices must be an int, not {num_vertices!r:.40}; to give the edges "
                "weights, use weights="
            )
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
        """The shape of a sample of spins: a grid's sides, or else `(num_vertices,)`."""
        return self._shape

    @property
    def num_vertices(self) -> int:
        """The number of vertices."""
        return math.prod(self._shape)

    @property
    def edges(self) -> np.ndarray:
        """The two ends of each edge, as a read-only `int32` array of shape `(edges, 2)`.

        A grid's vertices are numbered in row-major order.
        """
        return self._edges

    @property
    def weights(self) -> np.ndarray:
        """The weight of each edge, as a read-only `float64` array of shape `(edges,)`."""
        return self._weights

    @property
    def labels(self) -> Sequence[Hashable]:
        """The name of each vertex, which is its number if no labels were given."""
        return range(self.num_vertices) if self._labels is None else self._labels

    @property
    def given_labels(self) -> tuple[Hashable, ...] | None:
        """The labels that were given, or `None` if the vertices have only numbers."""
        return self._labels

    @property
    def periodic(self) -> tuple[bool, ...] | None:
        """For each axis of a grid, whether it is periodic; `None` if this graph is not a grid."""
        return self._periodic

    def __repr__(self) -> str:
        if self._periodic is not None:
            return f"grid({self._shape}, periodic={self._periodic})"
        return f"Graph({self.num_vertices} vertices, {len(self._edges)} edges)"

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickling and deep copies make arrays writeable again.
        vars(self).update(state)
        _frozen(self._edges)
        _frozen(self._weights)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity[0])

    @functools.cached_property
    def _identity(self) -> tuple[Hashable, ...]:
        """What equality compares. A digest stands in for the arrays, which may be large."""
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
    """Make a square lattice in any number of dimensions, with edges between nearest neighbours.

    A sample of spins on a grid is an array with the grid's shape. The vertices are numbered in
    row-major order. The edges along axis 0 come first, then those along axis 1, and so on. Each
    edge leads from a vertex to the next one along its axis, and the edges of one axis are in the
    order of the vertices that they lead from.

    Args:
        shape: The number of vertices along each axis. A single int gives a one-dimensional lattice.
        periodic: Whether the boundary conditions are periodic, as one bool or as one for each axis.
            An axis of length 1 or 2 is never periodic, because that would add self-loops or double
            edges.

    Returns:
        A `Graph` in which every edge has weight 1.

    Raises:
        TypeError: `shape` is not made of ints, or `periodic` is not made of bools.
        ValueError: A side is less than 1, there are more than :math:`2^{28}` vertices, or
            `periodic` has the wrong length.

    Example:
        >>> import jaxcftp
        >>> torus = jaxcftp.grid((4, 4), periodic=True)
        >>> torus.num_vertices, len(torus.edges)
        (16, 32)
        >>> jaxcftp.grid(3).edges.tolist()
        [[0, 1], [1, 2]]
    """
    try:
        sides = tuple(operator.index(x) for x in np.atleast_1d(shape))
    except TypeError:
        raise TypeError(f"a grid's shape must be ints, like (32, 32), not {shape!r}") from None
    if not sides or min(sides) < 1:
        raise ValueError(f"every side of a grid must be at least 1, not {shape!r}")
    if np.asarray(periodic).dtype != bool:
        raise TypeError(
            f"periodic must be True or False, not {periodic!r}; a grid's sides go together in one "
            "tuple, as in grid((8, 8))"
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
    # Skip the constructor: these edges are valid, and checking them is slow on a large grid.
    graph = object.__new__(Graph)
    graph._edges = _frozen(np.concatenate(parts))
    graph._weights = np.broadcast_to(1.0, len(graph._edges))
    graph._shape, graph._periodic, graph._labels = shape, periodic, None
    return graph


def warn_of_loops(what: str, first: Hashable, count: int) -> None:
    """Warn that `count` self-loops are ignored, of which the first is at the vertex `first`."""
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
    """Find the subgraph induced by the vertices where `kept` is true, without self-loops.

    Returns:
        The numbers of its edges in `graph`, and their ends, with the kept vertices renumbered
        from 0.
    """
    edges = np.flatnonzero(kept[graph.edges].all(1) & (graph.edges[:, 0] != graph.edges[:, 1]))
    return edges, (np.cumsum(kept) - 1)[graph.edges[edges]]
