"""A grid as boxes within boxes, so that all the boxes of one size share one set of tables.

The grid is set in a torus whose sides have only small factors. Each box is cut along one axis into
a few equal children, down to a *leaf* of at most `LEAF` edges: those that lead from its vertices
along each axis, and perhaps to the ghost. A box's *rim* is the vertices that it shares with others.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.sweep_plan import LEAF

_LEAST_SITES = 1024  # below this the general plan is as quick, and quicker to compile
_MOST_PADDING = 1.3
SPARE = 8  # pairs are read this many at a time, at most
CLOSED, OPEN = -1, -2  # in place of an edge of the padding


class Join(NamedTuple):
    """Of partitions whose rows are laid end to end: read some, and make each pair of them one."""

    kept: int  # rows, which come first
    pairs: int
    reads: np.ndarray  # those rows, then both ends of each pair, then spare pairs of row 0


class Level(NamedTuple):
    axis: int
    children: int
    rim: int  # of a child
    down: Join  # with a first axis for the child; of the box's outside, then all children's insides
    up: Join  # of the children's insides


class Boxes(NamedTuple):
    sides: tuple[int, ...]  # of the torus
    leaf: tuple[int, ...]
    ends: np.ndarray  # [edges, 2]: places among a leaf's vertices, of which its rim is the first
    levels: list[Level]  # from the whole torus down


def boxes_for(graph: Graph, ghost: bool) -> Boxes | None:
    """None, unless the graph is a grid that is large and has two or three dimensions."""
    shape = tuple(side for side in graph.shape if side > 1)
    if graph.periodic is None or len(shape) not in (2, 3) or math.prod(shape) < _LEAST_SITES:
        return None
    boxes = _boxes(shape, ghost)
    fits = min(shape) > 3 and math.prod(boxes.sides) <= _MOST_PADDING * math.prod(shape)
    return boxes if fits else None


@functools.lru_cache(maxsize=4)
def _boxes(shape: tuple[int, ...], ghost: bool) -> Boxes:
    dims = len(shape)
    doubled = (LEAF // (dims + ghost)).bit_length() - 1
    leaf = (1,) * (dims - doubled) + (2,) * doubled
    sides = tuple(k * _with_small_factors(-(-s // k)) for s, k in zip(shape, leaf, strict=True))
    torus = _Torus(sides)
    corners = np.asarray(np.ravel_multi_index(np.indices(leaf).reshape(dims, -1), sides))
    far = [torus.moved(corners, axis, 1) for axis in range(dims)]
    far += [np.full_like(corners, torus.ghost)] * ghost
    ends = np.stack([np.tile(corners, len(far)), np.concatenate(far)], 1)
    vertices, places, met = np.unique(ends, return_inverse=True, return_counts=True)
    met -= ghost * np.isin(vertices, corners)  # only the grid's own edges are counted
    shared = torus.on_rim(vertices, met)
    order = np.argsort(np.argsort(~shared, kind="stable"))
    rim, met, box, levels = vertices[shared], met[shared], list(leaf), []
    while box != list(sides):
        axis, children = _next_cut(box, sides)
        rims = np.array([torus.moved(rim, axis, i * box[axis]) for i in range(children)])
        box[axis] *= children
        rim, which = np.unique(rims, return_inverse=True)
        met = np.bincount(which.ravel(), np.tile(met, children))
        shared = torus.on_rim(rim, met) & (box != list(sides))
        rim, met = rim[shared], met[shared]
        levels.append(_level(axis, rim, rims))
    return Boxes(sides, leaf, order[places.reshape(-1, 2)], levels[::-1])


def _with_small_factors(least: int) -> int:
    """The first number from `least` on whose prime factors are 2, 3 and 5."""
    return next(n for n in itertools.count(least) if pow(2 * 3 * 5, n.bit_length(), n) == 0)


class _Torus(NamedTuple):
    sides: tuple[int, ...]

    @property
    def ghost(self) -> int:
        return math.prod(self.sides)

    def moved(self, vertices: np.ndarray, axis: int, by: int) -> np.ndarray:
        stride, side = math.prod(self.sides[axis + 1 :]), self.sides[axis]
        at = vertices // stride % side
        return np.where(
            vertices == self.ghost, vertices, vertices + ((at + by) % side - at) * stride
        )

    def on_rim(self, vertices: np.ndarray, edges_met: np.ndarray) -> np.ndarray:
        return (edges_met < 2 * len(self.sides)) | (vertices == self.ghost)


def _next_cut(box: list[int], sides: tuple[int, ...]) -> tuple[int, int]:
    """Boxes stay near square. A cut in three or five is dear, so those are near the top."""
    factors = {
        axis: next(k for k in (2, 3, 5) if side // size % k == 0)
        for axis, (size, side) in enumerate(zip(box, sides, strict=True))
        if size < side
    }
    axis = min(factors, key=lambda axis: box[axis] ** 2 * factors[axis])
    return axis, factors[axis]


def _level(axis: int, rim: np.ndarray, rims: np.ndarray) -> Level:
    vertex, (children, size) = np.append(rim, rims), rims.shape
    owner = np.append(np.full(len(rim), -1), np.arange(children).repeat(size))
    downs = [_join(vertex, owner != i, rims[i]) for i in range(children)]
    most = max(downs, key=lambda x: x.pairs)
    reads = [np.pad(x.reads, (0, len(most.reads) - len(x.reads))) for x in downs]
    down = most._replace(reads=np.array(reads))
    return Level(axis, children, size, down, _join(rims.ravel(), np.ones(rims.size, bool), rim))


def _join(vertex: np.ndarray, used: np.ndarray, wanted: np.ndarray) -> Join:
    """Each used row stands for a `vertex`."""
    rows = np.flatnonzero(used)
    rows = rows[np.argsort(vertex[rows], kind="stable")].astype(np.int32)
    same = vertex[rows[1:]] == vertex[rows[:-1]]
    pairs = np.stack([rows[:-1][same], rows[1:][same]], 1)
    kept = rows[np.searchsorted(vertex[rows], wanted)]
    return Join(len(kept), len(pairs), np.pad(np.append(kept, pairs), (0, 2 * SPARE)))


def edge_order(graph: Graph, boxes: Boxes) -> np.ndarray:
    """[leaves, edges]: in the sweep's order, a number among the edges and then the ghost's.

    A periodic side that was padded is closed up by `OPEN` edges. Other padding is `CLOSED`.
    """
    axes = [(s, wraps) for s, wraps in zip(graph.shape, graph.periodic or (), strict=True) if s > 1]
    shape, dims = [side for side, _ in axes], len(axes)
    kinds = len(boxes.ends) // math.prod(boxes.leaf)
    slots, first = np.full((kinds, *boxes.sides), CLOSED, np.int32), 0
    for kind in range(kinds):
        own = list(shape)
        if kind < dims and axes[kind][1]:
            slots[kind][tuple(slice(None if i == kind else s) for i, s in enumerate(shape))] = OPEN
        elif kind < dims:
            own[kind] -= 1
        numbers = np.arange(first, first := first + math.prod(own), dtype=np.int32)
        slots[kind][tuple(map(slice, own))] = numbers.reshape(own)
    # Each side becomes a digit for each of its cuts, and one within the leaf.
    digits = [(x.axis, x.children) for x in boxes.levels] + list(enumerate(boxes.leaf))
    by_axis = sorted(range(len(digits)), key=lambda i: digits[i][0])
    place, cuts = (1 + np.argsort(by_axis)).tolist(), len(boxes.levels)
    slots = slots.reshape(kinds, *(digits[i][1] for i in by_axis))
    return slots.transpose(*place[:cuts], 0, *place[cuts:]).reshape(-1, len(boxes.ends))
