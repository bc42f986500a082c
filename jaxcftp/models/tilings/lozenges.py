"""Lozenge tilings of any simply connected polygon on the triangular lattice.

A tiling is a picture of a pile of cubes. The cube at vertex (a, b) and height h lies at (h, h + a,
h - b) in space. Seen along the last of those axes, the pile is a set of columns, as in a plane
partition. There are fewer columns than vertices, so flips are quicker on the columns. If the
polygon's boundary overhangs itself in space, there are no such columns, and flips act on the
heights of the vertices instead.

`polygon` defines the vertices and their heights, and `bricks` prepares a polygon for shuffling.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from types import ModuleType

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

BELOW, RIGHT, LEFT = 1, 2, 3  # The entries of a sample: where an upward triangle's partner is.
_CUBE_DIRECTION = 1  # Along a row of the board, the way that a new cube moves a vertical domino.


@model
class Lozenges(Tiling):
    r"""Random lozenge tilings of a polygon on the triangular lattice.

    A tiling :math:`T` is a picture of a pile of cubes. If it has :math:`V(T)` more cubes than the
    lowest tiling, its probability is

    .. math::

        \pi(T) \propto q^{V(T)}.

    Direction k of the lattice is at an angle of 60k degrees. Point [a, b] lies a steps in direction
    0 and b steps in direction 1 from an origin, which is chosen so that the least a and the least b
    on the boundary are both 0.

    A sample is a 2-D int8 array. Its entry [a, b] belongs to the upward triangle with the corners
    [a, b], [a + 1, b] and [a, b + 1], and says which neighbouring triangle completes its lozenge: 1
    is the one below, 2 the one to the right and 3 the one to the left. Outside the polygon it is 0.

    Args:
        boundary: A closed walk that does not touch itself, as a list of (direction, length) pairs.
            Each direction is from 0 to 5.
        q: The weight of a cube, at least 0. The default, 1, gives the uniform law. It may be
            traced.
        method: `"shuffling"` grows an exact sample by domino shuffling, with no Markov chain.
            `"flips"` is monotone coupling from the past, which is far slower unless the region is
            thin. `"auto"` chooses the quicker method, and the attribute `method` then names it.

    Raises:
        ValueError: If the boundary does not close, touches itself, is more than 4,096 across or
            cannot be tiled, if `q` is negative, or if the method cannot sample this polygon.
        TypeError: If `boundary` is not a list of pairs of integers.

    Example:
        Every tiling of a regular hexagon of side 3 has 27 lozenges.

        >>> import jaxcftp
        >>> hexagon = jaxcftp.Lozenges([(k, 3) for k in range(6)])
        >>> int((jaxcftp.sample(hexagon, 0, 1).samples > 0).sum())
        27

    References:
        Thurston (1990), American Mathematical Monthly 97, 757–773.

        Propp (2003), Theoretical Computer Science 303, 267–301.
    """

    boundary: Converted[Sequence[Sequence[int]], polygon.Sides] = static()
    q: Parameter = parameter(default=1)
    _: dataclasses.KW_ONLY
    method: str = choice(default=AUTO)

    def heights(self, sample: ArrayLike) -> Numbers:
        """Compute Thurston's height function of a tiling.

        Along the side of a lozenge, the height rises by 1 in directions 0, 2 and 4. Adding a cube
        raises the height of one point by 3.

        Args:
            sample: One tiling, or a batch of them.

        Returns:
            The int32 height of each point [a, b] of the lattice, which is 0 outside the polygon.
        """
        shape = polygon.polygon(self.boundary)
        cubes = self._cubes(sample)[1]
        a, b = np.indices(shape.bottom.shape)
        lowest = np.broadcast_to((3 * shape.bottom + a - b) * shape.vertices, cubes.shape)
        return (3 * cubes + lowest.astype(np.int32))[..., MARGIN:-MARGIN, MARGIN:-MARGIN]

    def log_weight(self, sample: ArrayLike) -> Numbers:
        """Compute the unnormalised log probability of a tiling: its volume times log q.

        Args:
            sample: One tiling, or a batch of them.

        Returns:
            One number for each sample. It is `-inf` if the sample is not a tiling of the polygon.
        """
        shape, (xp, cubes, given) = polygon.polygon(self.boundary), self._cubes(sample)
        bottom, top = (np.broadcast_to(x.astype(np.int32), cubes.shape) for x in shape[:2])
        fits = ((cubes >= 0) & (bottom + cubes <= top)).all((-2, -1))
        fits &= (_partners(shape.triangles, bottom + cubes, xp) == given).all((-2, -1))
        volume = cubes.sum((-2, -1))[..., None]
        return xp.where(fits, log_powers(xp, volume, self.q), -np.inf)[()]

    def volume(self, sample: ArrayLike) -> Numbers:
        """Count the cubes that a tiling has above the lowest tiling.

        Args:
            sample: One tiling, or a batch of them.

        Returns:
            One integer for each tiling.
        """
        return self._cubes(sample)[1].sum((-2, -1))

    def _cubes(self, sample: ArrayLike) -> tuple[ModuleType, Numbers, Numbers]:
        """The array module, each vertex's cubes above the lowest tiling, and the checked sample."""
        shape = polygon.polygon(self.boundary)
        lowest = _partners(shape.triangles, shape.bottom, np)
        xp, given = shaped(sample, lowest.shape, self.q)
        rises = (given == LEFT).astype(np.int32) - np.broadcast_to(lowest == LEFT, given.shape)
        padding = [(0, 0)] * (given.ndim - 2) + [(MARGIN, MARGIN + 1), (MARGIN + 1, MARGIN)]
        return xp, xp.pad(rises, padding).cumsum(-1, dtype=np.int32), given

    def fugacities(self) -> list[Numbers]:
        """Return `q`, which forbids every cube when it is 0."""
        return [self.q]

    def usual_forms(self) -> Fields:
        """Check the arguments, and return them in the forms in which they are kept."""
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
        """Compute the logarithm of the sum of `q ** volume` over all tilings, by urban renewal.

        Returns:
            log Z. If `q` is 1, this is the logarithm of the number of tilings.

        Raises:
            ValueError: If shuffling cannot sample this polygon.
        """
        if self.q == 0:
            return 0.0
        shape = polygon.polygon(self.boundary)
        # On the board, a tiling weighs q^volume times the lowest tiling, so that is divided out.
        is_vertical = _partners(shape.triangles, shape.bottom, np) == BELOW
        columns = bricks.upward_cells(self.boundary)[1][is_vertical]
        moves = bricks.positions(self.board().down.shape[1])[columns].sum(dtype=float)
        return super().exact_log_partition() - _CUBE_DIRECTION * moves * math.log(self.q)


def _marks(directions: Array) -> Array:
    """Turn the directions of partners on the board into samples. The board's rows run upwards."""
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
    """The surface whose heights are the tops of the pile's columns, at positions (x, y)."""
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
) -> Numbers:
    """Turn the tops of the columns into samples.

    Each column adds one cube to every vertex of its line, from the vertex at which it now begins.
    """
    batch = tops.shape[:-2]
    tops = jnp.reshape(tops, (-1, tops.shape[-2] * tops.shape[-1]))[:, columns].astype(np.int32)
    changes = jnp.zeros((len(tops), bottom.size), np.int32).at[:, starts - lowest].add(-1)
    changes = changes.at[jnp.arange(len(tops))[:, None], starts[None] - tops].add(1)
    heights = bottom[None] + changes.reshape(-1, *bottom.shape).cumsum(-1, dtype=np.int32)
    return _partners(triangles, heights.reshape(*batch, *bottom.shape))


def _partners(triangles: Numbers, heights: Numbers, xp: ModuleType = jnp) -> Numbers:
    """Turn the heights of the vertices into samples."""
    inner, further = slice(MARGIN, -MARGIN - 1), slice(MARGIN + 1, -MARGIN)
    own = heights[..., inner, inner]
    side = xp.where(heights[..., inner, further] > own, LEFT, RIGHT)
    found = xp.where(heights[..., further, inner] < own, BELOW, side)
    return xp.where(xp.broadcast_to(triangles[inner, inner], own.shape), found, 0).astype(np.int8)
