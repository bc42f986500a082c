"""Dominated coupling from the past, as an ordinary bounding chain that stores no past.

The law of a birth and death process does not depend on the law of a lifetime, so here every point
lives for exactly one step. A step proposes a Poisson pattern, each point with a time of birth and a
mark. It is born if its mark is below the product of its interactions with the points then alive:
the earlier births of this step, and the later births of the last. A point is out, unknown or in.

Kendall and Møller (2000), Advances in Applied Probability 32, 844–865.
"""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.kernel import Hints, Kernel
from jaxcftp.core.keys import share_of
from jaxcftp.core.protocols import RowGroup, RowTrial
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.rows import Stacked
from jaxcftp.core.xla import settle
from jaxcftp.models.points import births, cells
from jaxcftp.models.points.births import MAYBE, STATUS, SURELY, Births, Bounds, Rules
from jaxcftp.models.points.cells import Pattern
from jaxcftp.models.points.windows import Box
from jaxcftp.tracing.fresh import Traced

MOST_PLACES = 2**24
_SIGMAS, _SPARE = 8, 24  # places beyond the mean, so that a step overflows once in 10¹⁵ or less
_PLACE_BYTES = 256  # of working memory
_TILE_PLACES = 2**14
_PATIENCE = 64


def places_for(mean: float) -> int:
    """A power of two, so that most changes of intensity compile nothing."""
    needed = mean + _SIGMAS * math.sqrt(mean) + _SPARE
    if needed > MOST_PLACES:
        raise ValueError(
            f"intensity times the window's volume is {mean:.3g}, but a pattern can have at most "
            f"{MOST_PLACES:,} proposals; use a smaller window"
        )
    return 2 ** math.ceil(math.log2(needed))


@pytree
class Points(Kernel):
    mean: Any  # of the number of proposals
    reach: Any
    counts: Any  # of cells, along each divided axis
    interaction: Traced
    thinning: Traced | None  # a point's intensity, as a share of the proposals'
    box: Box = dataclasses.field(metadata=STATIC)
    periodic: bool = dataclasses.field(metadata=STATIC)
    places: int | None = dataclasses.field(metadata=STATIC)  # None until some mean is known
    capacity: int | None = dataclasses.field(metadata=STATIC)
    rows_as: ClassVar[str] = "lanes"
    fault: ClassVar[tuple[str, ...]] = (
        "a traced parameter was out of range",
        "the interaction of some pair was not from 0 to 1. Only repulsion can be sampled",
        "the intensity at some point was negative, or above most_intensity. Raise most_intensity",
        "a step proposed too many points. Raise capacity; the samples stay the same",
        "a pattern had more points than its capacity. Raise capacity; the samples stay the same",
    )

    def start(self, lanes: int) -> Bounds:
        if self.places is None:
            raise TypeError(
                "a traced intensity cannot size the arrays; give most_intensity or capacity"
            )
        shape, none = (self.places, lanes), jnp.zeros(lanes, np.int32)
        first = jnp.zeros((cells.CELLS_FOR_A_POINT * self.places, lanes), np.int32)
        points = [jnp.zeros(shape, np.float32)] * len(self.box.sides)
        pattern = Pattern(points, jnp.zeros(shape, np.int32), first, none)
        return Bounds(pattern, jnp.zeros(shape, np.uint32), none == 0, none.astype(np.uint8))

    def step(self, bounds: Bounds, keys: Array) -> Bounds:
        places, lanes = bounds.words.shape
        counts = jnp.broadcast_to(
            self.counts.reshape(len(self.counts), -1), (len(self.counts), lanes)
        )
        mean = jnp.broadcast_to(self.mean, lanes).astype(np.float32)
        new, born, mark = cells.scatter(keys, places, mean, counts, self.box)
        rules = Rules(self.reach, self.interaction, self.thinning, self.box.sides, self.periodic)
        step = Births(rules, bounds, new, born & ~STATUS, settle(share_of(mark)), counts)
        words, fault = step.decide()
        full = (new.size == places) | (mean >= places)  # its cells would not fit
        fault = jnp.where(full, births.PROPOSALS, fault)
        return Bounds(new, words, jnp.zeros(lanes, bool), jnp.maximum(bounds.fault, fault))

    def met(self, bounds: Bounds) -> Array:
        return ~bounds.blind & ((bounds.words & STATUS) != MAYBE).all(0)

    def faulty(self, bounds: Bounds) -> Array:
        assert self.capacity is not None
        too_many = (bounds.words & SURELY).sum(0, dtype=np.uint32) > self.capacity
        fault = jnp.maximum(bounds.fault, too_many * births.CAPACITY)
        return jnp.where(super().faulty(bounds), births.INVALID, fault)

    def finish(self, bounds: Bounds, keys: Array) -> Array:
        assert self.capacity is not None
        born, lanes = (bounds.words & SURELY).astype(np.int32), len(keys)
        row = jnp.where(born > 0, cells.running_sums(born) - 1, self.capacity)
        sample = jnp.full((lanes, self.capacity, len(self.box.sides)), np.nan, np.float32)
        lane = lax.broadcasted_iota(np.int32, row.shape, 1)
        return sample.at[lane, row].set(jnp.stack(bounds.pattern.points, -1), mode="drop")

    def hints(self, lane_bytes: int = 1) -> Hints:
        places = self.places or 1
        return Hints(
            cpu_lanes=_TILE_PLACES // places,
            idle_lanes=births.CHUNK / 4 / places,
            working_bytes=_PLACE_BYTES * places,
            patience=_PATIENCE,
            gains_by_hoisting=False,
        )

    def group_rows(self, rows: Stacked, trial: RowTrial) -> list[RowGroup]:
        """All the rows make one group, with room for the row that has the most points."""

        def sized(kernel: Self) -> Self:
            places = max(
                places_for(np.nan_to_num(kernel.mean, posinf=0).max(initial=0)), kernel.places or 0
            )
            return dataclasses.replace(kernel, places=places, capacity=kernel.capacity or places)

        return [RowGroup(np.arange(rows.count), rows.edited(sized))]
