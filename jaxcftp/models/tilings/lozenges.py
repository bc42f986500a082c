"""Lozenge tilings of any simply connected polygon.

A tiling is a pile of cubes, and the cube at vertex (a, b) and height h is at (h, h + a, h - b) in
space. Seen down the last axis the pile is a plane partition, whose few columns are quick to sweep.
A polygon that overhangs itself is no such pile, so there the vertices' own heights are swept.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcftp.core.declare import model
from jaxcftp.core.fields import Converted, Parameter, parameter, static
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import AUTO, Fields, choice
from jaxcftp.core.types import Numbers
from jaxcftp.models.common.observables import log_powers, shaped
from jaxcftp.models.tilings import boards, bricks, polygon, shuffling
from jaxcftp.models.tilings.boards import Board, Placement, Wide
from jaxcftp.models.tilings.model import Tiling, cube_weight
from jaxcftp.models.tilings.polygon import MARGIN, Polygon
from jaxcftp.models.tilings.surface import Surface

BELOW, RIGHT, LEFT = 1, 2, 3
_CUBE_DIRECTION = 1  # Along a row of the board, the way that a new cube moves a vertical domino.


@model
class Lozenges(Tiling):
    """π ∝ q^volume on the lozenge tilings of a polygon, seen as piles of cubes.

    Point [a, b] of the lattice is a steps in direction 0 and b in direction 1 from the least a and
    the least b of the boundary. A sample is int8, with an entry for each triangle [a, b],
    [a + 1, b], [a, b + 1]. It says which neighbour completes that triangle's lozenge: 1 is the one
    below, 2 the right and 3 the left; 0 is outside the polygon.

    Args:
        boundary: A closed walk, as (direction, length) pairs. Direction k is at 60 k degrees.
        q: The weight of a cube. It may be traced.
        method: "shuffling" grows an exact sample with no chain. "flips" is coupling from the past,
            and is far slower unless the region is thin. "auto" takes the quicker.

    Example:
        >>> import jaxcftp
        >>> hexagon = jaxcftp.Lozenges([(k, 3) for k in range(6)])
        >>> int((jaxcftp.sample(hexagon, 0, 1).samples > 0).sum())
        27
    """

    boundary: Converted[Sequence[Sequence[int]], polygon.Sides] = static()
    q: Parameter = parameter(default=1)
    _: dataclasses.KW_ONLY
    method: str = choice(default=AUTO)

    def heights(self, sample: ArrayLike) -> Numbers:
        """Thurston's, at each point, of a tiling or a batch. It is 0 outside the polygon.

        Along a lozenge's side it rises by 1 in directions 0, 2 and 4; a cube adds 3 at one point.
        """
        shape = polygon.polygon(self.boundary)
        cubes = self._cubes(sample)[1]
        a, b = np.indices(shape.bottom.shape)
        lowest = np.broadcast_to((3 * shape.bottom + a - b) * shape.vertices, cubes.shape)
        return (3 * cubes + lowest.astype(np.int32))[..., MARGIN:-MARGIN, MARGIN:-MARGIN]

    def log_weight(self, sample: ArrayLike) -> Numbers:
        """The volume above the lowest tiling, times log q; -inf if it is no tiling."""
        shape, (xp, cubes, given) = polygon.polygon(self.boundary), self._cubes(sample)
        bottom, top = (np.broadcast_to(x.astype(np.int32), cubes.shape) for x in shape[:2])
        fits = ((cubes >= 0) & (bottom + cubes <= top)).all((-2, -1))
        fits &= (_partners(shape.triangles, bottom + cubes, xp) == given).all((-2, -1))
        volume = cubes.sum((-2, -1))[..., None]
        return xp.where(fits, log_powers(xp, volume, self.q), -np.inf)[()]

    def volume(self, sample: ArrayLike) -> Numbers:
        """The number of cubes above the lowest tiling, of a tiling or of each in a batch."""
        return self._cubes(sample)[1].sum((-2, -1))

    def _cubes(self, sample: ArrayLike) -> tuple[Any, Any, Any]:
        """NumPy or JAX; at each vertex, the cubes above the lowest tiling; and the sample."""
        shape = polygon.polygon(self.boundary)
        lowest = _partners(shape.triangles, shape.bottom, np)
        xp, given = shaped(sample, lowest.shape, self.q)
        rises = (given == LEFT).astype(np.int32) - np.broadcast_to(lowest == LEFT, given.shape)
        padding = [(0, 0)] * (given.ndim - 2) + [(MARGIN, MARGIN + 1), (MARGIN + 1, MARGIN)]
        return xp, xp.pad(rises, padding).cumsum(-1, dtype=np.int32), given

    def fugacities(self) -> list[Numbers]:
        return [self.q]

    def usual_forms(self) -> Fields:
        return {"boundary": polygon.checked(self.boundary), "q": cube_weight(self.q)}

    def surface(self) -> Surface:
        return _surface(self.boundary)

    def rise_odds(self) -> Numbers:
        return self.q

    def board(self) -> Board:
        return bricks.board(self.boundary)

    def placement(self) -> Placement:
        return bricks.placement(self.boundary)

    def board_weights(self) -> tuple[Wide, Wide] | None:
        return bricks.weights(self.boundary, self.q, _CUBE_DIRECTION)

    def shuffling_kernel(self) -> Kernel:
        cells = bricks.upward_cells(self.boundary)
        kernel = boards.kernel_for(self.placement(), self.board_weights(), cells, Partial(_marks))
        return kernel.requiring((self.q >= 0) & (self.q < np.inf))

    def exact_log_partition(self) -> float:
        """The dominoes' weights are q^volume times the weight of the lowest tiling."""
        if self.q == 0:
            return 0.0
        shape = polygon.polygon(self.boundary)
        is_vertical = _partners(shape.triangles, shape.bottom, np) == BELOW
        columns = bricks.upward_cells(self.boundary)[1][is_vertical]
        moves = bricks.positions(self.board().down.shape[1])[columns].sum(dtype=float)
        return super().exact_log_partition() - _CUBE_DIRECTION * moves * math.log(self.q)


def _marks(directions: Array) -> Array:
    """From the direction of each upward triangle's partner on the board, whose rows run upwards."""
    sideways = jnp.where(directions == shuffling.TO_RIGHT, np.int8(RIGHT), np.int8(LEFT))
    marks = jnp.where(directions == shuffling.TO_UP, np.int8(BELOW), sideways)
    return jnp.where(directions == 0, np.int8(0), marks)


@functools.lru_cache(maxsize=4)
def _surface(sides: polygon.Sides) -> Surface:
    shape = polygon.polygon(sides)
    if shape.around is None or (shape.bottom == shape.top).all():
        return Surface(
            shape.bottom, shape.top, polygon.LEAST, 1, Partial(_partners, shape.triangles)
        )
    return _columns(shape)


def _columns(shape: Polygon) -> Surface:
    a, _ = np.nonzero(free := shape.bottom < shape.top)
    low, high = shape.bottom[free] + 1, shape.top[free]
    x = np.arange(low.min() - 1, high.max() + 2)[:, None]
    y = np.arange((low + a).min() - 1, (high + a).max() + 2)[None]
    line = np.clip(y - x, 0, len(free) - 1)

    def tops(heights: np.ndarray) -> np.ndarray:
        """Along a line of vertices, a column begins at the first that has a cube at its height."""
        whole = np.where(shape.vertices, heights, shape.around)  # type: ignore[arg-type]
        first = np.array([np.searchsorted(row, x[:, 0]) for row in whole])
        return x - first[line, x - x.min()]

    bottom, top = tops(shape.bottom), tops(shape.top)
    moves = (bottom < top) & (line == y - x)
    least, most = bottom[moves].min(), top[moves].max()
    bottom, top = (np.clip(z, least, most) - least for z in (bottom, np.where(moves, top, bottom)))
    columns = np.flatnonzero(moves)
    starts = (line * free.shape[1] + x - least).ravel()[columns]
    tables = shape.bottom, columns, starts, bottom.ravel()[columns]
    decode = Partial(_from_columns, shape.triangles, *(z.astype(np.int32) for z in tables))
    return Surface(bottom, top, (least - most,) * 2, most - least, decode)


def _from_columns(
    triangles: Array, bottom: Array, columns: Array, starts: Array, lowest: Array, tops: Array
) -> Array:
    """Each column adds a cube to the vertices of its line, from where it now begins."""
    batch = tops.shape[:-2]
    tops = jnp.reshape(tops, (-1, tops.shape[-2] * tops.shape[-1]))[:, columns].astype(np.int32)
    changes = jnp.zeros((len(tops), bottom.size), np.int32).at[:, starts - lowest].add(-1)
    changes = changes.at[jnp.arange(len(tops))[:, None], starts[None] - tops].add(1)
    heights = bottom[None] + changes.reshape(-1, *bottom.shape).cumsum(-1, dtype=np.int32)
    return _partners(triangles, heights.reshape(*batch, *bottom.shape))


def _partners(triangles: Any, heights: Any, xp: Any = jnp) -> Any:
    inner, further = slice(MARGIN, -MARGIN - 1), slice(MARGIN + 1, -MARGIN)
    own = heights[..., inner, inner]
    side = xp.where(heights[..., inner, further] > own, LEFT, RIGHT)
    found = xp.where(heights[..., further, inner] < own, BELOW, side)
    return xp.where(xp.broadcast_to(triangles[inner, inner], own.shape), found, 0).astype(np.int8)
