r"""Dominated coupling from the past for a repulsive point process.

For an intensity :math:`\lambda` and an interaction :math:`\phi` between 0 and 1, the target has a
density proportional to :math:`\prod_i \lambda(x_i) \prod_{i<j} \phi(|x_i - x_j|)`.

**The chain.** Points are *proposed* by a Poisson process in space and time, at a rate
:math:`\lambda^*` that bounds the intensity. Each proposal :math:`u` has a uniform random *mark*. It
is born if its mark is at most

.. math::

    \frac{\lambda(u)}{\lambda^*} \prod_{x \text{ alive}} \phi(|u - x|),

and it then lives for exactly one unit of time, which is one *step*. So the points that are alive
when a proposal arrives are the earlier births of this step and the later births of the last step.

**Why the target is stationary.** Birth and death processes usually have exponential lifetimes, but
the stationary law depends only on the mean lifetime. To see that a fixed lifetime works, give each
point of the target an independent uniform time in [0, 1). A step passes through those times in
order. At each instant it deletes any point that has that time, and creates one at the conditional
intensity given all the other points. That is a heat-bath sweep, so it preserves the target.

**Why the samples are exact.** The proposals do not depend on the state, and every living point is
one of them, so they are the dominating process of Kendall and Møller. The *bounds* mark each
proposal of the latest step as surely absent, surely present, or unknown. Because points repel, the
chance of a birth is least if all the unknown points are present, and greatest if none is. A mark at
or below the least chance is a birth from every starting state, and a mark above the greatest is a
birth from none. The first step assumes nothing about the past, so none of its births is sure. If no
point is unknown at time 0, then every starting state has led to the same pattern, and that pattern
is an exact sample.

With fixed lifetimes, the dominating patterns at the ends of different steps are independent, and
each is a function of its step's key. The kernel therefore stores no past and never runs a process
backwards. To the driver it is an ordinary bounding chain.

Arrays are [places, lanes]. A *place* is room for one proposal, and a *lane* is one sample.

References:
    Kendall and Møller (2000), Advances in Applied Probability 32, 844–865.
"""

import dataclasses
import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.kernel import Hints, Kernel
from jaxcftp.core.keys import share_of
from jaxcftp.core.protocols import RowGroup, RowTrial
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.rows import Stacked
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import settle
from jaxcftp.models.points import births, cells
from jaxcftp.models.points.births import MAYBE, STATUS, SURELY, Births, Bounds, Rules
from jaxcftp.models.points.cells import Pattern
from jaxcftp.models.points.windows import Box
from jaxcftp.tracing.fresh import Traced

MOST_PLACES = 2**24
# The arrays have room for the mean number of proposals, plus this many standard deviations, plus
# this many places. A step then overflows with probability 10⁻¹⁵ or less.
_SPARE_SIGMAS, _SPARE_PLACES = 8, 24
_PLACE_BYTES = 256  # The working memory that a step needs for each place.
_TILE_PLACES = 2**14  # The places of all the lanes of a tile, on a CPU.
_PATIENCE = 64  # After this many steps without coalescence, the model may be out of reach.


def places_for(mean: float) -> int:
    """The number of places for a Poisson pattern with this mean number of points.

    It is a power of two, so that most changes of intensity need no new compilation.
    """
    needed = mean + _SPARE_SIGMAS * math.sqrt(mean) + _SPARE_PLACES
    if needed > MOST_PLACES:
        raise ValueError(
            f"intensity times the window's volume is {mean:.3g}, but a pattern can have at most "
            f"{MOST_PLACES:,} proposals; use a smaller window"
        )
    return 2 ** math.ceil(math.log2(needed))


@pytree
class Points(Kernel):
    """The bounding chain of a repulsive point process. The module's docstring explains it."""

    # In `sample_each`, an array that differs between rows has one more axis, for the lanes.
    mean: Numbers  # []: the mean number of proposals in a step
    reach: Numbers  # []
    counts: Numbers  # int32[divided axes]: the number of cells along each
    interaction: Traced
    thinning: Traced | None  # The intensity at a point, divided by the rate of proposals.
    box: Box = dataclasses.field(metadata=STATIC)
    periodic: bool = dataclasses.field(metadata=STATIC)
    places: int | None = dataclasses.field(metadata=STATIC)  # None until a mean is known.
    capacity: int | None = dataclasses.field(metadata=STATIC)
    rows_as: ClassVar[str] = "lanes"
    # The messages for the fault codes of `births`, in order.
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
                "the intensity is traced, so the number of points to make room for is unknown; "
                "give most_intensity or capacity"
            )
        shape, zeros = (self.places, lanes), jnp.zeros(lanes, np.int32)
        first = jnp.zeros((cells.CELLS_FOR_A_POINT * self.places, lanes), np.int32)
        points = [jnp.zeros(shape, np.float32)] * len(self.box.sides)
        pattern = Pattern(points, jnp.zeros(shape, np.int32), first, zeros)
        words = jnp.zeros(shape, np.uint32)
        return Bounds(pattern, words, blind=zeros == 0, fault=zeros.astype(np.uint8))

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
        # If the mean is that large, the table of cells may overflow even when the points fit.
        full = (new.size == places) | (mean >= places)
        fault = jnp.where(full, births.PROPOSALS, fault)
        return Bounds(new, words, jnp.zeros(lanes, bool), jnp.maximum(bounds.fault, fault))

    def met(self, bounds: Bounds) -> Array:
        # A status of MAYBE without SURELY is an unknown point.
        return ~bounds.blind & ((bounds.words & STATUS) != MAYBE).all(0)

    def faulty(self, bounds: Bounds) -> Array:
        assert self.capacity is not None
        too_many = (bounds.words & SURELY).sum(0, dtype=np.uint32) > self.capacity
        fault = jnp.maximum(bounds.fault, too_many * births.CAPACITY)
        return jnp.where(super().faulty(bounds), births.INVALID, fault)

    def finish(self, bounds: Bounds, keys: Array) -> Array:
        assert self.capacity is not None
        born, lanes = (bounds.words & SURELY).astype(np.int32), len(keys)
        # The points that were born move to the first rows. The others go out of range and drop out.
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
