"""Divide a grid into nested boxes, for a sweep over the bonds of a random-cluster model.

This is the tree of `sweep_plan`, whose docstring defines *inside*, *outside* and *join*, in a form
that is special to grids. All the boxes of one size are translates of each other, so they share one
set of tables, and `models.clusters.box_sweep` can work on many of them at once.

The grid is padded to a torus whose sides have only small prime factors. Each box is cut along one
axis into a few equal children, down to a *leaf* with at most `LEAF` edges. A box holds the edges
that lead forwards from its vertices along each axis, and any that lead from them to the *ghost*,
the extra vertex that represents a field. A box's *rim* is its boundary: the vertices that its edges
share with those of other boxes.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.sweep_plan import LEAF

_LEAST_SITES = 1024  # On a smaller grid, the general plan runs as fast and compiles faster.
_MOST_PADDING = 1.3  # The torus may have at most this many times as many sites as the grid.
SPARE = 8  # The kernel reads up to this many pairs at once, so each list has this many extra.
CLOSED, OPEN = -1, -2  # These stand for edges of the padding, whose states never change.


class Join(NamedTuple):
    """How to combine partitions whose rows have been laid end to end.

    Two rows that stand for the same vertex form a pair, and their clusters are merged.

    Attributes:
        kept: The number of rows in the result.
        pairs: The number of pairs to merge.
        reads: The rows to keep, then both rows of each pair, then `SPARE` pairs of row 0.
    """

    kept: int
    pairs: int
    reads: np.ndarray


class Level(NamedTuple):
    """The tables that are shared by all the boxes of one size.

    Attributes:
        axis: The axis along which a box is cut.
        children: The number of children that it is cut into.
        rim: The number of vertices on a child's rim.
        down: Gives a child's outside, from the rows of the box's outside followed by those of all
            the children's insides. Its `reads` has a first axis for the child.
        up: Gives the box's inside, from the rows of the children's insides.
    """

    axis: int
    children: int
    rim: int
    down: Join
    up: Join


class Boxes(NamedTuple):
    """The nested boxes of one grid.

    Attributes:
        sides: The shape of the torus that holds the grid.
        leaf: The shape of a leaf.
        ends: [edges, 2]. The ends of a leaf's edges, as positions among its vertices. The vertices
            of its rim come first.
        levels: The levels, from the whole torus down to the parents of the leaves.
    """

    sides: tuple[int, ...]
    leaf: tuple[int, ...]
    ends: np.ndarray
    levels: list[Level]


def boxes_for(graph: Graph, ghost: bool) -> Boxes | None:
    """Divide a grid into boxes. `ghost` is whether each vertex also has an edge to the ghost.

    Returns:
        The boxes, or None unless the graph is a large grid of two or three dimensions that is not
        too thin and needs little padding.
    """
    shape = tuple(side for side in graph.shape if side > 1)
    if graph.periodic is None or len(shape) not in (2, 3) or math.prod(shape) < _LEAST_SITES:
        return None
    boxes = _boxes(shape, ghost)
    fits = min(shape) > 3 and math.prod(boxes.sides) <= _MOST_PADDING * math.prod(shape)
    return boxes if fits else None


@functools.lru_cache(maxsize=4)
def _boxes(shape: tuple[int, ...], ghost: bool) -> Boxes:
    """Build the levels from a leaf upwards, following the box that is at the origin."""
    dims = len(shape)
    # A leaf has a side of 2 along as many axes as its `LEAF` edges allow.
    doubled = (LEAF // (dims + ghost)).bit_length() - 1
    leaf = (1,) * (dims - doubled) + (2,) * doubled
    sides = tuple(k * _with_small_factors(-(-s // k)) for s, k in zip(shape, leaf, strict=True))
    torus = _Torus(sides)
    corners = np.asarray(np.ravel_multi_index(np.indices(leaf).reshape(dims, -1), sides))
    far = [torus.moved(corners, axis, 1) for axis in range(dims)]
    if ghost:
        far.append(np.full_like(corners, torus.ghost))
    ends = np.stack([np.tile(corners, len(far)), np.concatenate(far)], 1)
    # `met` counts each vertex's edges within the box, leaving out its edge to the ghost.
    vertices, places, met = np.unique(ends, return_inverse=True, return_counts=True)
    if ghost:
        met -= np.isin(vertices, corners)
    shared = torus.on_rim(vertices, met)
    order = np.argsort(np.argsort(~shared, kind="stable"))
    rim, met, box, levels = vertices[shared], met[shared], list(leaf), []
    while box != list(sides):
        axis, children = _next_cut(box, sides)
        rims = np.array([torus.moved(rim, axis, i * box[axis]) for i in range(children)])
        box[axis] *= children
        rim, which = np.unique(rims, return_inverse=True)
        met = np.bincount(which.ravel(), np.tile(met, children)).astype(int)
        shared = torus.on_rim(rim, met) & (box != list(sides))
        rim, met = rim[shared], met[shared]
        levels.append(_level(axis, rim, rims))
    return Boxes(sides, leaf, order[places.reshape(-1, 2)], levels[::-1])


def _with_small_factors(least: int) -> int:
    """The smallest number, from `least` up, that has no prime factors but 2, 3 and 5."""
    # Those are the numbers that divide a high enough power of 30.
    return next(n for n in itertools.count(least) if pow(2 * 3 * 5, n.bit_length(), n) == 0)


class _Torus(NamedTuple):
    """A torus whose vertices are numbered in row-major order, followed by the ghost."""

    sides: tuple[int, ...]

    @property
    def ghost(self) -> int:
        return math.prod(self.sides)

    def moved(self, vertices: np.ndarray, axis: int, by: int) -> np.ndarray:
        """Translate vertices along an axis. The ghost does not move."""
        stride, side = math.prod(self.sides[axis + 1 :]), self.sides[axis]
        at = vertices // stride % side
        return np.where(
            vertices == self.ghost, vertices, vertices + ((at + by) % side - at) * stride
        )

    def on_rim(self, vertices: np.ndarray, edges_met: np.ndarray) -> np.ndarray:
        """Whether each vertex has edges outside a box that holds `edges_met` of its edges."""
        return (edges_met < 2 * len(self.sides)) | (vertices == self.ghost)


def _next_cut(box: list[int], sides: tuple[int, ...]) -> tuple[int, int]:
    """Choose the axis along which `box` is repeated to make its parent, and how many times.

    The choice keeps boxes nearly square. A cut into three or five is costly, so such cuts are left
    for the top of the tree, where there are few boxes.
    """
    factors = {
        axis: next(k for k in (2, 3, 5) if side // size % k == 0)
        for axis, (size, side) in enumerate(zip(box, sides, strict=True))
        if size < side
    }
    axis = min(factors, key=lambda axis: box[axis] ** 2 * factors[axis])
    return axis, factors[axis]


def _level(axis: int, rim: np.ndarray, rims: np.ndarray) -> Level:
    """`rim` has the vertices of a box's rim, and `rims` has a row for each child's."""
    vertex, (children, size) = np.append(rim, rims), rims.shape
    owner = np.append(np.full(len(rim), -1), np.arange(children).repeat(size))
    downs = [_join(vertex, owner != i, rims[i]) for i in range(children)]
    most = max(downs, key=lambda x: x.pairs)
    reads = [np.pad(x.reads, (0, len(most.reads) - len(x.reads))) for x in downs]
    down = most._replace(reads=np.array(reads))
    return Level(axis, children, size, down, _join(rims.ravel(), np.ones(rims.size, bool), rim))


def _join(vertex: np.ndarray, used: np.ndarray, wanted: np.ndarray) -> Join:
    """Merge the `used` rows that have the same `vertex`, and keep a row for each `wanted` one."""
    rows = np.flatnonzero(used)
    rows = rows[np.argsort(vertex[rows], kind="stable")].astype(np.int32)
    same = vertex[rows[1:]] == vertex[rows[:-1]]
    pairs = np.stack([rows[:-1][same], rows[1:][same]], 1)
    kept = rows[np.searchsorted(vertex[rows], wanted)]
    return Join(len(kept), len(pairs), np.pad(np.append(kept, pairs), (0, 2 * SPARE)))


def edge_order(graph: Graph, boxes: Boxes) -> np.ndarray:
    """List the edges in the order of the sweep, as an array [leaves, edges in a leaf].

    The graph's edges keep their numbers, and the edges to the ghost are numbered after them. Where
    a periodic axis was padded, `OPEN` edges carry the connection across the padding. All the other
    edges of the padding are `CLOSED`.
    """
    axes = [(s, wraps) for s, wraps in zip(graph.shape, graph.periodic or (), strict=True) if s > 1]
    shape, dims = [side for side, _ in axes], len(axes)
    # There is one kind of edge for each axis, and perhaps one more for the ghost.
    kinds = len(boxes.ends) // math.prod(boxes.leaf)
    slots, first = np.full((kinds, *boxes.sides), CLOSED, np.int32), 0
    for kind in range(kinds):
        own = list(shape)
        if kind < dims and axes[kind][1]:
            slots[kind][tuple(slice(None if i == kind else s) for i, s in enumerate(shape))] = OPEN
        elif kind < dims:
            own[kind] -= 1
        numbers = np.arange(first, first + math.prod(own), dtype=np.int32)
        first += len(numbers)
        slots[kind][tuple(map(slice, own))] = numbers.reshape(own)
    # Write each coordinate in mixed radix, with a digit for each cut along its axis and one for the
    # position within a leaf. Ordering the digits by level then gives the order of the sweep.
    digits = [(x.axis, x.children) for x in boxes.levels] + list(enumerate(boxes.leaf))
    by_axis = sorted(range(len(digits)), key=lambda i: digits[i][0])
    place, cuts = (1 + np.argsort(by_axis)).tolist(), len(boxes.levels)
    slots = slots.reshape(kinds, *(digits[i][1] for i in by_axis))
    return slots.transpose(*place[:cuts], 0, *place[cuts:]).reshape(-1, len(boxes.ends))
