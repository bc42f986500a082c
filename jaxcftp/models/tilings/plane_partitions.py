"""Boxed plane partitions, which are the lozenge tilings of a hexagon."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcftp.core.arguments import whole
from jaxcftp.core.declare import model
from jaxcftp.core.fields import Parameter, parameter, static
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import AUTO, Fields, choice
from jaxcftp.core.types import Numbers
from jaxcftp.models.common.observables import flat_numbers, log_powers, shaped
from jaxcftp.models.tilings import boards, bricks, shuffling
from jaxcftp.models.tilings.boards import Board, Placement, Wide
from jaxcftp.models.tilings.model import Tiling, cube_weight
from jaxcftp.models.tilings.surface import MOST_SIDE, Surface


@model
class PlanePartitions(Tiling):
    r"""Random plane partitions in a box, which are also the lozenge tilings of a hexagon.

    A plane partition is a pile of cubes in the corner of an a × b × c box. If the column at (i, j)
    has :math:`x_{ij}` cubes, the pile has the probability

    .. math::

        \pi(x) \propto q^{\sum_{i,j} x_{ij}}.

    A sample is int32[a, b]. Its entries are from 0 to c, and weakly decrease along both axes.

    Args:
        a: The number of rows of the box's floor, from 1 to 4,096.
        b: The number of columns of its floor, from 1 to 4,096.
        c: The height of the box, from 1 to 4,096.
        q: The weight of a cube, at least 0. The default, 1, gives the uniform law. It may be
            traced.
        method: `"shuffling"` grows an exact sample by domino shuffling, with no Markov chain.
            `"flips"` is monotone coupling from the past, which is far slower unless the box is
            thin. `"auto"` chooses the quicker method, and the attribute `method` then names it.

    Raises:
        ValueError: If a side is out of range, `q` is negative, or the method cannot sample this
            box.
        TypeError: If a side is not an integer.

    Example:
        >>> import jaxcftp
        >>> jaxcftp.sample(jaxcftp.PlanePartitions(2, 3, 4), 0, 10).samples.shape
        (10, 2, 3)

    References:
        Cohn, Larsen and Propp (1998), New York Journal of Mathematics 4, 137–165.

        Propp (2003), Theoretical Computer Science 303, 267–301.
    """

    a: int = static()
    b: int = static()
    c: int = static()
    q: Parameter = parameter(default=1)
    _: dataclasses.KW_ONLY
    method: str = choice(default=AUTO)

    def heights(self, sample: ArrayLike) -> Numbers:
        """Return the height function, which for this model is the sample itself.

        Args:
            sample: One plane partition, [a, b], or a batch of them.

        Returns:
            The number of cubes in each column, in the same shape.
        """
        return shaped(sample, (self.a, self.b))[1]

    def log_weight(self, x: ArrayLike) -> Numbers:
        """Compute the unnormalised log probability of a pile: its volume times log q.

        Args:
            x: One plane partition, [a, b], or a batch of them.

        Returns:
            One number for each sample. It is `-inf` if the entries increase along an axis, or do
            not fit in the box.
        """
        xp, flat = flat_numbers(x, (self.a, self.b), self.q)
        x = flat.reshape(*flat.shape[:-1], self.a, self.b)
        falls = [(xp.diff(x, axis=axis) <= 0).all((-2, -1)) for axis in (-2, -1)]
        fits = falls[0] & falls[1] & (flat[..., 0] <= self.c) & (flat[..., -1] >= 0)
        return xp.where(fits, log_powers(xp, flat.sum(-1, keepdims=True), self.q), -np.inf)[()]

    def exact_log_partition(self) -> float:
        r"""Compute the logarithm of the partition function, by MacMahon's formula.

        .. math::

            Z = \prod_{i=1}^{a} \prod_{j=1}^{b} \frac{1 - q^{i + j + c - 1}}{1 - q^{i + j - 1}}

        Returns:
            log Z. If `q` is 1, this is the logarithm of the number of plane partitions.
        """
        hooks = np.add.outer(np.arange(self.a), np.arange(self.b)) + 1
        if self.q == 0:
            return 0.0
        if self.q == 1:
            return float(np.log1p(self.c / hooks).sum())
        slope = abs(np.log(self.q))  # For q above 1, weigh the missing cubes by 1 / q instead.
        ratios = np.expm1(-slope * (hooks + self.c)) / np.expm1(-slope * hooks)
        full_box = slope * self.a * self.b * self.c if self.q > 1 else 0.0
        return float(np.log(ratios).sum() + full_box)

    def fugacities(self) -> list[Numbers]:
        """Return `q`, which forbids every cube when it is 0."""
        return [self.q]

    def usual_forms(self) -> Fields:
        """Check the arguments, and return them in the forms in which they are kept."""
        sides = {name: whole(name, getattr(self, name), 1, MOST_SIDE) for name in "abc"}
        return sides | {"q": cube_weight(self.q)}

    def surface(self) -> Surface:
        """Describe the columns, with fixed heights of c behind them and 0 in front."""
        floor = np.zeros((self.a + 1, self.b + 1), int)
        bottom = np.pad(floor, ((1, 0), (1, 0)), constant_values=self.c)
        top = bottom.copy()
        top[:-1, :-1] = self.c
        return Surface(bottom, top, (-self.c, -self.c), self.c, Partial(_inside))

    def rise_odds(self) -> Numbers:
        return self.q

    def board(self) -> Board:
        return bricks.board(self._hexagon())

    def placement(self) -> Placement:
        return bricks.placement(self._hexagon())

    def board_weights(self) -> tuple[Wide, Wide] | None:
        return bricks.weights(self._hexagon(), self.q, direction=1)

    def shuffling_kernel(self) -> Kernel:
        """Return the kernel that shuffles the hexagon, and reads the columns off its tiling."""
        rows, columns = bricks.upward_cells(self._hexagon())
        i, j = np.indices((self.a, self.b), np.int32)
        row = j - i + self.a
        # Each diagonal of the partition corresponds to the vertical dominoes in one row of the
        # hexagon. The highest column of a diagonal is the rightmost domino of its row.
        from_left = np.minimum(self.a - 1 - i, self.b - 1 - j)
        first_triangle = np.maximum(self.b - row, 0)
        decode = Partial(_from_dominoes, row, from_left, first_triangle + from_left)
        cells = rows.T, columns.T
        kernel = boards.kernel_for(self.placement(), self.board_weights(), cells, decode)
        return kernel.requiring((self.q >= 0) & (self.q < np.inf))

    def _hexagon(self) -> tuple[tuple[int, int], ...]:
        return tuple(enumerate((self.c, self.a, self.b) * 2))


def _from_dominoes(row: Array, rank: Array, lowest: Array, directions: Array) -> Array:
    """A height is how far a row's vertical domino of that `rank` is from its `lowest` place."""
    is_vertical = directions == shuffling.TO_UP
    lanes, rows, places = directions.shape
    ranks = jnp.where(is_vertical, jnp.cumsum(is_vertical, -1, np.int32) - 1, places)
    lane, line, place = jnp.indices(directions.shape, np.int32)
    found = jnp.zeros((lanes, rows, min(rank.shape)), np.int32)
    found = found.at[lane, line, ranks].set(place, mode="drop")
    return found[:, row, rank] - lowest[None]


def _inside(heights: Array) -> Array:
    return heights[..., 1:-1, 1:-1].astype(np.int32)
