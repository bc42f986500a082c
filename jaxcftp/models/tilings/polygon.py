"""A polygon on the triangular lattice, and the lowest and highest of its lozenge tilings.

Vertex (a, b) lies a steps in direction 0 and b steps in direction 1. Its height h counts cubes, and
3h + a - b is Thurston's height function. Along an edge of the lattice, h changes by that
direction's entry of `LEAST`, or by one more.

The boundary fixes the heights of its own vertices. The highest that any other vertex can be is then
given by a shortest path from the boundary, and likewise the lowest. The polygon has a tiling if,
and only if, the boundary's heights close up and no such path contradicts them.

References:
    Thurston (1990), American Mathematical Monthly 97, 757–773.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxcftp.models.tilings.surface import MOST_SIDE, STEPS, TINY

Sides = tuple[tuple[int, int], ...]  # The direction and the length of each.
DIRECTIONS = np.array([(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)])
_RISES = np.array([0, 0, 1, 0, 0, -1])  # The change of h along the boundary, in each direction.
LEAST = -1, 0, -1  # The least change of h along each of `STEPS`.
MARGIN = 2  # The arrays have this many spare vertices on every side of the polygon.


class Polygon(NamedTuple):
    """The arrays that describe a polygon, each indexed by the vertex (a, b)."""

    bottom: np.ndarray  # the heights of the lowest tiling, and 0 outside
    top: np.ndarray  # the heights of the highest tiling, and 0 outside
    vertices: np.ndarray  # whether the vertex is in the polygon or on its boundary
    triangles: np.ndarray  # whether (a, b), (a + 1, b), (a, b + 1) is inside
    downward: np.ndarray  # and whether (a + 1, b), (a + 1, b + 1), (a, b + 1) is
    around: np.ndarray | None  # heights extended beyond the polygon; None if it overhangs itself


def checked(boundary: Iterable[Sequence[int]]) -> Sides:
    try:
        sides = tuple((operator.index(k), operator.index(length)) for k, length in boundary)
    except (TypeError, ValueError):
        raise TypeError(
            "boundary must be (direction, length) pairs of ints, like [(0, 2), …]"
        ) from None
    if bad := [x for x in sides if not (0 <= x[0] < 6 and 0 < x[1] <= MOST_SIDE)]:
        raise ValueError(
            f"boundary has the side {bad[0]}; a direction is 0 to 5, and a length 1 to {MOST_SIDE}"
        )
    return sides


@functools.lru_cache(maxsize=4)
def polygon(sides: Sides) -> Polygon:
    """Find the triangles and the extreme tilings of a polygon, or say why it has no tiling."""
    walk = np.repeat(*np.array(sides, int).reshape(-1, 2).T)
    ends = _corners(walk)
    if surplus := _RISES[walk].sum():
        raise ValueError(
            f"boundary cannot be tiled: it holds {abs(surplus)} more triangles that point one way "
            "than the other, and a lozenge covers one of each"
        )
    starts, heights = np.roll(ends, 1, 0), np.cumsum(_RISES[walk])
    # Along a row, a triangle is inside if an odd number of sides have been crossed to reach it.
    crossed = np.zeros((2, *(ends.max(0) + MARGIN + 1)), int)
    for k in (1, 2):
        crossed[k - 1][tuple(np.minimum(starts, ends)[walk % 3 == k].T)] = 1
    down = crossed.sum(0).cumsum(0) % 2 > 0
    up = down ^ (crossed[1] > 0)
    edges = up | np.roll(down, 1, 1), up | np.roll(down, 1, 0), np.roll(up | down, 1, 1)
    top, bottom = (sign * _highest(edges, ends, sign * heights, sign) for sign in (1, -1))
    if len(pinched := np.flatnonzero(top[tuple(ends.T)] < heights)):
        side = np.searchsorted(np.cumsum([length for _, length in sides]), pinched[0], "right")
        raise ValueError(
            "boundary cannot be tiled: the triangles that point each way are equally many, but too "
            f"many of one kind crowd near side {side}, counting from 0"
        )
    around = _highest([np.ones_like(up)] * 3, ends, heights, 1).astype(int)
    vertices, flat = np.isfinite(top), (around[tuple(ends.T)] == heights).all()
    bottom, top = (np.where(vertices, x, 0).astype(int) for x in (bottom, top))
    return Polygon(bottom, top, vertices, up, down, around if flat else None)


def _corners(walk: np.ndarray) -> np.ndarray:
    """The vertex after each step, as a place in the polygon's arrays."""
    ends = DIRECTIONS[walk].cumsum(0)
    if len(walk) < 3 or ends[-1].any():
        a, b = ends[-1] if len(walk) else (0, 0)
        raise ValueError(
            f"boundary does not close into a polygon: it ends {a} steps in direction 0 and {b} in "
            "direction 1 from its start"
        )
    first = np.unique(ends, axis=0, return_index=True)[1]
    if len(again := np.setdiff1d(np.arange(len(ends)), first)):
        raise ValueError(
            f"boundary crosses or touches itself, after {again[0] + 1} steps of its walk"
        )
    if np.ptp(ends, axis=0).max() > MOST_SIDE:
        raise ValueError(f"boundary must be at most {MOST_SIDE} across")
    return ends - ends.min(0) + MARGIN


def _highest(
    edges: Sequence[np.ndarray], ends: np.ndarray, heights: np.ndarray, sign: int
) -> np.ndarray:
    """The greatest value of sign × h at each vertex, given its values, `heights`, at `ends`.

    It is a shortest path along the `edges`, which are a mask for each of `STEPS`.
    """
    shape, parts = edges[0].shape, []
    for present, step, least in zip(edges, STEPS, LEAST, strict=True):
        here = np.argwhere(present)
        here = here[((here + step >= 0) & (here + step < shape)).all(1)]
        a, b = (np.ravel_multi_index(tuple(x.T), shape) for x in (here, here + step))
        parts += [(a, b, np.full(len(a), least + 1)), (b, a, np.full(len(a), -least))]
    source, target, length = map(np.concatenate, zip(*parts, strict=True))
    if sign < 0:
        source, target = target, source
    origin = edges[0].size
    source = np.append(source, np.full(len(ends), origin))
    target = np.append(target, np.ravel_multi_index(tuple(ends.T), shape))
    length = np.append(length, heights - heights.min()) + TINY
    steps = sparse.csr_array((length, (source, target)), shape=(origin + 1,) * 2)
    return csgraph.dijkstra(steps, indices=origin)[:-1].round().reshape(shape) + heights.min()
