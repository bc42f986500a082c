"""What the models of tilings share: each is a `Surface` of heights, which flips can sample."""

from __future__ import annotations

import numpy as np

from jaxcftp.core.model import Built, checked
from jaxcftp.core.numbers import scalar
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.models.common import listing
from jaxcftp.models.tilings.surface import STEPS, Surface, flips
from jaxcftp.tracing.kernels import BuiltIn

_ADVICE = (
    "A large tiling needs a number of steps that grows as the square of its side, or far "
    "faster if its weights make a smooth region."
)


class HeightModel(BuiltIn):
    def surface(self) -> Surface:
        """The heights that stand for the tilings."""
        raise NotImplementedError

    def rise_odds(self) -> Numbers:
        """The factor by which a rise multiplies a tiling's weight: one number, or one a site."""
        return np.array(1)

    def build(self) -> Built:
        odds = self.rise_odds()
        kernel = flips(self.surface(), odds)
        return Built(kernel.requiring((odds >= 0) & (odds < np.inf)), advice=_ADVICE)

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


def cube_weight(given: object) -> Numbers:
    q = scalar("q", given)
    if not is_traced(q) and q < 0:
        raise ValueError(f"q is {q:g}, but it is the weight of a cube and cannot be negative")
    return q
