"""The base classes of the tiling models.

Every such model is a `HeightModel`: its states correspond to the height functions of a `Surface`,
which coupling from the past can sample by flips. A `Tiling` also corresponds to the domino tilings
of a `Board`, which shuffling can sample, and it chooses between the two methods.
"""

import dataclasses
import functools
from typing import Self

import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core.arguments import require_choice
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import AUTO, Built, Fields, checked, choice_left_to, parameters_of
from jaxcftp.core.numbers import scalar
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.models.common import listing
from jaxcftp.models.tilings import boards, shuffling
from jaxcftp.models.tilings.boards import Board, CannotShuffle, Placement, Wide
from jaxcftp.models.tilings.surface import STEPS, Surface, flips
from jaxcftp.tracing.kernels import BuiltIn

FLIPS, SHUFFLING = "flips", "shuffling"
_ADVICE = (
    "The number of steps that flips need grows as the square of the region's side, and far "
    "faster if the weights create a smooth (gaseous) phase."
)
# A region is thin if it has fewer cells than this for each block of the smallest diamond round it.
_FAT_REGION = 1 / 4
# Rough costs in nanoseconds. Flips pay for each free height, times the square of the greatest range
# of a height. Shuffling pays for each byte of its tables.
_FLIP_PRICE, _SHUFFLE_PRICE = 7.0, 0.3


class HeightModel(BuiltIn):
    """A model whose states correspond to integer height functions on a rectangle."""

    def surface(self) -> Surface:
        """Describe the height functions that correspond to this model's states."""
        raise NotImplementedError

    def heights(self, sample: ArrayLike) -> Numbers:
        """Compute the height function of one sample, or of each in a batch."""
        raise NotImplementedError

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Compute the statistics by which `checks.compare` judges a sampler.

        Args:
            states: A batch of samples.

        Returns:
            By name: the sum of the heights, the sum of their squares, and the heights themselves.
        """
        heights = np.asarray(self.heights(states), np.int32)
        squares = (heights.astype(float) ** 2).sum((1, 2))
        return {
            "total height": heights.sum((1, 2)),
            "total square height": squares,
            "heights": heights,
        }

    def rise_odds(self) -> Numbers:
        """Return the factor by which raising a height multiplies the weight, overall or by site."""
        return np.array(1)

    def build(self) -> Built:
        """Build the kernel that flips the heights."""
        return Built(self.flip_kernel(), advice=_ADVICE)

    def flip_kernel(self) -> Kernel:
        """Return the kernel for coupling from the past by flips."""
        odds = self.rise_odds()
        return flips(self.surface(), odds).requiring((odds >= 0) & (odds < np.inf))

    def list_states(self) -> np.ndarray:
        """List every state of a small model, with one in each row, in the form of a sample."""
        bottom, top, least, span, decode = checked(self).surface()
        rises = [np.broadcast_to(x, top.shape) for x in least]
        columns, free = top.shape[1], bottom < top
        states = np.zeros((1, 0), np.int16)
        # Each site in turn takes every height that its earlier neighbours allow.
        for i, j in np.ndindex(top.shape):
            low, high = np.full(len(states), bottom[i, j]), np.full(len(states), top[i, j])
            for (down, right), rise in zip(STEPS, rises, strict=False):
                before = i - down, j - right
                if before[0] >= 0 and 0 <= before[1] < columns and (free[i, j] or free[before]):
                    start = states[:, -down * columns - right] + rise[before]
                    low, high = np.maximum(low, start), np.minimum(high, start + span)
            heights = range(bottom[i, j], top[i, j] + 1)
            states = listing.extended(states, {h: (low <= h) & (h <= high) for h in heights})
        return np.asarray(decode(states.reshape(-1, *top.shape)))


class Tiling(HeightModel):
    """A height model that can be sampled by domino shuffling as well as by flips."""

    method: str

    def board(self) -> Board:
        """Return the board whose domino tilings correspond to this model's states."""
        raise NotImplementedError

    def placement(self) -> Placement:
        """Place the board inside an Aztec diamond, or raise `CannotShuffle` if none will do."""
        raise NotImplementedError

    def board_weights(self) -> tuple[Wide, Wide] | None:
        """Return the weights of the horizontal and vertical dominoes, or None if all are 1."""
        raise NotImplementedError

    def shuffling_kernel(self) -> Kernel:
        """Return the kernel that samples by domino shuffling."""
        raise NotImplementedError

    def against_flips(self) -> str:
        """Return the reason why flips may not reach every tiling, or "" if there is none."""
        return ""

    def slowness_of_flips(self) -> float:
        """Estimate the factor by which the weights slow the flips down."""
        return 1.0

    def build(self) -> Built:
        """Choose the method and build its kernel."""
        method = self.requested("method")
        require_choice("method", method, (AUTO, FLIPS, SHUFFLING))
        traced = is_traced(parameters_of(self))
        if method == AUTO:
            method = self.first_method if traced and self.first_method else self._quicker()
        if method == FLIPS:
            if obstacle := self.against_flips():
                raise ValueError(f"{obstacle}; use method='auto'")
            return Built(self.flip_kernel(), FLIPS, self._advice_on_flips)
        if obstacle := self._against_shuffling():
            raise ValueError(f"{obstacle}; use method='auto'")
        # The tables are slow to compute, so that waits until a job needs them. Traced tables are
        # not cached, because a tracer must not outlive its trace.
        kernel = self.shuffling_kernel if traced else functools.cache(self.shuffling_kernel)
        return Built(lambda trace: kernel(), SHUFFLING)

    def with_chain(self) -> Self:
        """Return this model with `method="flips"`, for diagnostics that need a Markov chain."""
        if self.method == FLIPS:
            return self
        if choice_left_to(self) is None:
            raise TypeError("method='shuffling' runs no chain; build the model with method='flips'")
        if obstacle := checked(self).against_flips():
            raise TypeError(f"this model has no chain: {obstacle}")
        changes: Fields = {"method": FLIPS}
        return dataclasses.replace(self, **changes)

    def exact_log_partition(self) -> float:
        """Compute the logarithm of the total weight of all tilings, by urban renewal.

        Returns:
            log Z. If all the weights are 1, this is the logarithm of the number of tilings.

        Raises:
            ValueError: If shuffling cannot sample this region.
        """
        if obstacle := self._against_shuffling():
            raise ValueError(
                f"the partition function of a tiling comes from shuffling, but {obstacle}"
            )
        return float(boards.log_partition(self.placement(), self.board_weights()))

    def _against_shuffling(self) -> str:
        """The reason why shuffling cannot sample this model, or "" if it can."""
        try:
            placement, weights = self.placement(), self.board_weights()
            if weights is not None:
                boards.require_room(placement.order)
        except CannotShuffle as error:
            return str(error)
        if weights is None or is_traced(weights) or boards.allows_a_tiling(placement, weights):
            return ""
        raise ValueError(
            "every tiling of the region uses a domino of weight 0; allow more dominoes"
        )

    def _quicker(self) -> str:
        """The method that should be quicker, among those that can sample this model."""
        against_flips = self.against_flips()
        if not against_flips and self._is_too_thin_to_shuffle():
            return FLIPS
        against_shuffling = self._against_shuffling()
        if against_flips and against_shuffling:
            raise ValueError(
                f"no method can sample these tilings: {against_flips}, and {against_shuffling}. "
                "Flips can sample a region with no holes and with positive weights. You could fill "
                "a hole in, or open it to the outside, but that changes the region and so the law"
            )
        return FLIPS if against_shuffling else SHUFFLING

    def _is_too_thin_to_shuffle(self) -> bool:
        """Shuffling pays for a whole diamond, and flips are quick where heights vary little."""
        board = self.board()
        order = boards.tightest(board)[0].order
        if board.region.sum() >= _FAT_REGION * order**2:
            return False
        ranges = self.surface().top - self.surface().bottom
        flip_price = _FLIP_PRICE * int(np.count_nonzero(ranges)) * float(ranges.max()) ** 2
        return flip_price * self.slowness_of_flips() < _SHUFFLE_PRICE * shuffling.table_bytes(order)

    def _advice_on_flips(self) -> str:
        obstacle = self._against_shuffling()
        if obstacle:
            return f"{_ADVICE} The other method is not available, because {obstacle}."
        return f"{_ADVICE} Use method='shuffling'."


def cube_weight(given: object) -> Numbers:
    q = scalar("q", given)
    if not is_traced(q) and q < 0:
        raise ValueError(f"q is {q:g}, but it is the weight of a cube and cannot be negative")
    return q
