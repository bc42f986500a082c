"""What the models of tilings share.

Each is a `Surface` of heights, which flips can sample. Dominoes and lozenges are also a `Board`,
which shuffling can sample, and `Tiling` chooses between the two.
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
    "A large tiling needs a number of steps that grows as the square of its side, or far "
    "faster if its weights make a smooth region."
)
# A region with this many cells for each block of the least diamond round it is not thin.
_FAT_REGION = 1 / 4
# In nanoseconds: flips, for each free height and squared range; shuffling, for each byte of table.
_FLIP_PRICE, _SHUFFLE_PRICE = 7.0, 0.3


class HeightModel(BuiltIn):
    def surface(self) -> Surface:
        """The heights that stand for the tilings."""
        raise NotImplementedError

    def heights(self, sample: ArrayLike) -> Numbers:
        raise NotImplementedError

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        heights = np.asarray(self.heights(states), np.int32)
        squares = (heights.astype(float) ** 2).sum((1, 2))
        return {
            "total height": heights.sum((1, 2)),
            "total square height": squares,
            "heights": heights,
        }

    def rise_odds(self) -> Numbers:
        """The factor by which a rise multiplies a tiling's weight: one number, or one a site."""
        return np.array(1)

    def build(self) -> Built:
        return Built(self.flip_kernel(), advice=_ADVICE)

    def flip_kernel(self) -> Kernel:
        odds = self.rise_odds()
        return flips(self.surface(), odds).requiring((odds >= 0) & (odds < np.inf))

    def list_states(self) -> np.ndarray:
        """Give each site in turn every height that its earlier neighbours allow."""
        bottom, top, least, span, decode = checked(self).surface()
        rises = [np.broadcast_to(x, top.shape) for x in least]
        columns, free = top.shape[1], bottom < top
        states = np.zeros((1, 0), np.int16)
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
    method: str

    def board(self) -> Board:
        raise NotImplementedError

    def placement(self) -> Placement:
        """The board inside a diamond. It raises `CannotShuffle` if there is no such diamond."""
        raise NotImplementedError

    def board_weights(self) -> tuple[Wide, Wide] | None:
        """The weights of the board's dominoes across and down, or None if all are known to be 1."""
        raise NotImplementedError

    def shuffling_kernel(self) -> Kernel:
        raise NotImplementedError

    def against_flips(self) -> str:
        """Why flips cannot reach every tiling, or "" if they can."""
        return ""

    def slowness_of_flips(self) -> float:
        """A guess at the factor by which the weights slow flips down."""
        return 1.0

    def build(self) -> Built:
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
        # The tables take a while, so they wait for a job. A tracer must not outlive its trace.
        kernel = self.shuffling_kernel if traced else functools.cache(self.shuffling_kernel)
        return Built(lambda trace: kernel(), SHUFFLING)

    def with_chain(self) -> Self:
        if self.method == FLIPS:
            return self
        if choice_left_to(self) is None:
            raise TypeError("method='shuffling' runs no chain; build the model with method='flips'")
        if obstacle := checked(self).against_flips():
            raise TypeError(f"this model has no chain: {obstacle}")
        changes: Fields = {"method": FLIPS}
        return dataclasses.replace(self, **changes)

    def exact_log_partition(self) -> float:
        if obstacle := self._against_shuffling():
            raise ValueError(
                f"the partition function of a tiling comes from shuffling, but {obstacle}"
            )
        return float(boards.log_partition(self.placement(), self.board_weights()))

    def _against_shuffling(self) -> str:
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
        against_flips = self.against_flips()
        if not against_flips and self._is_too_thin_to_shuffle():
            return FLIPS
        against_shuffling = self._against_shuffling()
        if against_flips and against_shuffling:
            raise ValueError(
                f"no method can sample these tilings: {against_flips}, and {against_shuffling}. "
                "Flips can sample a region with no holes and with positive weights. You could fill "
                "a hole in, or cut a way to it, but that changes the region and so the law"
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
        return (
            f"{_ADVICE} Unfortunately {obstacle}."
            if obstacle
            else f"{_ADVICE} Use method='shuffling'."
        )


def cube_weight(given: object) -> Numbers:
    q = scalar("q", given)
    if not is_traced(q) and q < 0:
        raise ValueError(f"q is {q:g}, but it is the weight of a cube and cannot be negative")
    return q
