r"""Monotone coupling from the past for the random-cluster model.

**The chain.** A *bond* is the state of an edge, open or closed. One step is a *sweep*, which gives
every edge in turn a heat-bath update. Given all the other bonds, an edge is open with probability

.. math::

    \begin{cases}
    p & \text{if its ends are connected by other open edges,} \\
    p \,/\, (p + q (1 - p)) & \text{if they are not,}
    \end{cases}

because in the second case opening it merges two clusters, and so loses a factor of :math:`q`. Each
update draws from a conditional law of the model, so a sweep leaves the model's law unchanged.

**Why the samples are exact.** The update compares one uniform random number with that probability.
If :math:`q \ge 1`, the first probability is the larger one, and opening other edges can only
connect the ends. So if one configuration contains another, it still does after both have been swept
with the same random numbers. Every copy of the chain therefore stays between a *lower chain* that
starts with all edges closed and an *upper chain* that starts with all open. If those two agree at
time 0, then so does every other copy, including one that started in equilibrium, and their common
value is an exact sample (Propp and Wilson).

**Spins.** Giving each cluster an independent uniform colour turns an exact sample of bonds into an
exact sample of the Potts model with :math:`q` colours (Edwards and Sokal). `Colouring` does that.

**Layout.** The edges are grouped into *leaves* of `LEAF` edges. Both comparisons for every edge are
made before the sweep, and their results are its *verdicts*. A leaf's verdicts fill one word: bit i
says that edge i opens in any case, and bit `LEAF + i` that it opens if its ends are connected. The
edges at positions 2k and 2k + 1 of the sweep use the two random words of counter k.

The *bounds* are a pair: the connectivity that the sweep keeps between steps, and the bonds, with
one word for each leaf and lane. (A *lane* is one sample.) The lower chains take the first half of
the lanes and the upper chains the second, unless they run `apart`, as two such pairs on two cores.

References:
    Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.

    Edwards and Sokal (1988), Physical Review D 38, 2009–2012.
"""

import dataclasses
import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxcftp.core import control, elementary
from jaxcftp.core.fields import Converted
from jaxcftp.core.kernel import VECTOR, Hints, Kernel, per_lane
from jaxcftp.core.keys import random_words
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.core.xla import rows, settle
from jaxcftp.graphs.boxes import OPEN
from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.sweep_plan import LEAF
from jaxcftp.models.clusters.box_sweep import BoxSweep
from jaxcftp.models.clusters.labels import cluster_labels
from jaxcftp.models.clusters.order import Order, order_of
from jaxcftp.models.clusters.sweep import BITS, Sweep, Table
from jaxcftp.models.common.parameters import threshold

VERDICT = np.dtype(f"uint{2 * LEAF}").type  # The type of a leaf's verdicts: two bits for each edge.
# Starting the compiled kernels of a `Sweep` takes as long as the work of this many lanes.
_DISPATCH_LANES = 48
# The fitted constants of `likely_sweeps`: at the critical point, away from it, and for locating it.
_CRITICAL_SWEEPS, _CRITICAL_POWER = 1.9, 0.19
_FAR_SWEEPS, _NEAR_SWEEPS = 0.3, 0.075
_BRANCH_POWER, _LEAST_BRANCHES = 1.35, 0.25
ADVICE = (
    "The bond chain mixes slowly on dense graphs, and near a first-order transition, such as that "
    "of a square lattice with q above 4."
)


@pytree
class Colouring:
    """Turns bonds into spins, by giving each cluster an independent uniform colour.

    A cluster takes the colour that is drawn for its lowest-numbered vertex. A field or a clamp acts
    through edges to one extra vertex, the *ghost*, whose cluster has a fixed colour.
    """

    edges: Numbers  # int32[edges, 2]
    colours: Numbers | np.uint32  # []: the number of colours
    values: Numbers | None = None  # int8[2, *shape]: the spin that each of two colours stands for
    shape: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)
    ghost: bool = dataclasses.field(default=False, metadata=STATIC)
    dtype: DTypeLike = dataclasses.field(default=np.int8, metadata=STATIC)
    ghost_colour: ArrayLike | None = None  # []: the colour of the ghost's cluster; by default 1

    def __call__(self, bonds: Array, keys: Array) -> Array:
        count = int(np.prod(self.shape))
        labels = cluster_labels(self.edges, count + self.ghost, bonds)
        words = settle(random_words(keys, lax.iota(np.uint32, count + self.ghost))[0])
        colours = settle((words % self.colours).astype(self.dtype))
        colours = jnp.take_along_axis(colours, labels, 1, mode="promise_in_bounds")
        if self.ghost:
            held = 1 if self.ghost_colour is None else jnp.reshape(self.ghost_colour, (-1, 1))
            colours = jnp.where(labels == labels[:, -1:], held, colours)[:, :-1]
        colours = colours.reshape(len(keys), *self.shape)
        if self.values is None:
            return colours
        down, up = jnp.moveaxis(per_lane(self.values, 1 + len(self.shape)), -1, 1)
        return jnp.where(colours > 0, up, down)


@pytree
class Bonds(Kernel):
    """The lower and upper chains of the random-cluster model. The function `bonds` builds one."""

    sweep: Sweep | BoxSweep
    # uint32[LEAF / 2, 2 edges, 2 verdicts, leaves]. If all edges are alike, there is just one leaf.
    thresholds: Table
    certain: Table  # [leaves]: the verdicts that hold whatever the random word is
    every: Table  # [leaves]: the bits that can be open, including padding that is always open
    present: Table  # [leaves]: the bits that are real edges, and not padding
    place: Table  # int32[edges]: the position of each edge in the sweep
    colouring: Colouring | None  # None if the samples are the bonds themselves.
    horizon: Converted[np.uint32, Array]  # []: the guess of `likely_sweeps`
    order: Order | None = dataclasses.field(metadata=STATIC)  # None once the sweep has been chosen.
    apart: bool = dataclasses.field(default=False, metadata=STATIC)
    rows_as: ClassVar[str] = "lanes"
    fault: ClassVar[str] = "the parameters do not fit the random-cluster method"

    def start(self, lanes: int) -> PyTree:
        # The upper chain starts as if all vertices were connected. The open edges may connect fewer
        # than that, but an upper bound that is too high is still an upper bound.
        if self.apart:
            return [self.sweep.start(self.every, lanes, lower) for lower in (lanes, 0)]
        return self.sweep.start(self.every, 2 * lanes, lanes)

    def step(self, bounds: PyTree, keys: Array) -> PyTree:
        """Sweep both chains, or just the one that is given if they run `apart`."""
        verdicts = self._verdicts(keys)
        store, bonds = bounds
        return self.sweep.run(store, bonds, verdicts if self.apart else jnp.tile(verdicts, (1, 2)))

    def _verdicts(self, keys: Array) -> Array:
        """Draw the verdicts of one sweep, as [leaves, lanes]."""
        # Vector code runs along the last axis, so that is the leaves' if there are few lanes.
        lanes_last = len(keys) >= VECTOR
        first = lax.iota(np.uint32, len(self.certain)) * np.uint32(LEAF // 2)

        def by_leaf(x: Array) -> Array:
            return per_lane(x) if lanes_last else per_lane(x).T

        def add(verdicts: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            k, thresholds = pair
            for j, word in enumerate(random_words(keys, first + k, lanes_last=lanes_last)):
                for shift, limit in zip((0, LEAF), thresholds[j], strict=True):
                    bit = (1 << 2 * k + j + shift).astype(VERDICT)
                    verdicts |= jnp.where(word < by_leaf(limit), bit, 0)
            return verdicts, None

        shape = (len(first), len(keys)) if lanes_last else (len(keys), len(first))
        none = jnp.zeros(shape, VERDICT)
        verdicts, _ = control.scan(add, none, (lax.iota(np.uint32, LEAF // 2), self.thresholds))
        edges = self.present.astype(VERDICT) * VERDICT(1 + 2**LEAF)  # Both bits of each real edge.
        verdicts = verdicts & by_leaf(edges) | by_leaf(self.certain)
        return verdicts if lanes_last else verdicts.T

    def met(self, bounds: PyTree) -> Array:
        lower, upper = self._chains(bounds)
        return (lower == upper).all(axis=0)

    def finish(self, bounds: PyTree, keys: Array) -> Array:
        return self._value(self._chains(bounds)[0], keys)

    def copies(self, bounds: PyTree, keys: Array) -> Array:
        if self.colouring is not None:
            raise TypeError(
                "with method='random_cluster' the coupled chains hold bonds, not spins; "
                "use a RandomCluster model, or method='heat_bath'"
            )
        return jnp.stack([self._value(x, keys) for x in self._chains(bounds)])

    def in_tiles_of(self, lanes: int, platform: str = "cpu", spare_cores: bool = False) -> Self:
        sweep = self.sweep if self.order is None else self.order.sweep(lanes, platform)
        apart = spare_cores and isinstance(sweep, BoxSweep)
        return dataclasses.replace(self, sweep=sweep, order=None, apart=apart)

    def alone(self) -> Self:
        if self.order is None:
            return self
        return dataclasses.replace(self, sweep=self.order.for_one_lane, order=None)

    def parts(self) -> int:
        return 2 if self.apart else 1

    def hints(self, lane_bytes: int = 1) -> Hints:
        return Hints(
            cpu_lanes=min(128, 2**27 // lane_bytes),
            idle_lanes=1 if isinstance(self.sweep, BoxSweep) else _DISPATCH_LANES,
            likely_horizon=self.horizon,
            gains_by_hoisting=False,
        )

    def _chains(self, bounds: PyTree) -> list[Array]:
        """The bonds of the lower chain and of the upper chain, each as [leaves, lanes]."""
        if self.apart:
            return [self.sweep.in_order(x[1]) for x in bounds]
        return jnp.split(self.sweep.in_order(bounds[1]), 2, axis=1)

    def _value(self, words: Array, keys: Array) -> Array:
        """Unpack one chain's bonds as bool[lanes, edges], and colour them if spins are wanted."""
        bit = (self.place % LEAF).astype(BITS)[:, None]
        bonds = (rows(words, self.place // LEAF) >> bit & BITS(1) > 0).T
        return bonds if self.colouring is None else self.colouring(bonds, keys)


def likely_sweeps(graph: Graph, p: Numbers, q: Numbers | float) -> int:
    """Guess the median coalescence time in sweeps, by a fit to square and cubic lattices.

    The time grows as a power of the number of edges at the critical point, and as its logarithm
    away from it. If `p` is empty, or a parameter is traced, the guess is for the critical point. A
    poor guess costs time, and never affects the samples.
    """
    edges = max(len(graph.edges), 2)
    sweeps = _CRITICAL_SWEEPS * edges**_CRITICAL_POWER
    if not is_traced(p, q) and p.size:
        branches = max(len(graph.edges) / graph.num_vertices - 1, _LEAST_BRANCHES)
        critical = math.log(q) / 2 - _BRANCH_POWER * math.log(branches)  # The log-odds of p.
        with np.errstate(divide="ignore"):
            distance = max(abs(np.log(p.mean()) - np.log1p(-p.mean()) - critical), 1e-9)
        sweeps = min(sweeps, math.log(edges) * (_FAR_SWEEPS + _NEAR_SWEEPS / distance))
    return math.ceil(sweeps)


def chances(strength: Numbers) -> tuple[Numbers, Numbers]:
    """The bond probability p = 1 - exp(-strength) of a coupling, and 1 - p, at full precision."""
    return -elementary.expm1(-strength), elementary.exp(-strength)


def bonds(
    graph: Graph,
    p: Numbers,
    closed: Numbers,
    q: Numbers | float,
    colouring: Colouring | None = None,
    kept: np.ndarray | None = None,
) -> Bonds:
    """Build the kernel of a random-cluster model.

    Args:
        graph: The graph whose edges carry the bonds.
        p: The bond probability, as one number or one for each edge in use.
        closed: 1 - p, which is passed separately to keep its precision when p is near 1.
        q: The weight of a cluster, at least 1.
        colouring: How to turn the bonds into spins, or None to return the bonds.
        kept: A mask that says which edges to use, among the graph's edges followed by each vertex's
            edge to the ghost. By default they are the graph's own.
    """
    xp, order = namespace(p, closed, q), order_of(graph, kept)
    edge, horizon = order.leaves, likely_sweeps(graph, p, q)
    real, valid = edge >= 0, (p >= 0) & (closed >= 0) & (q >= 1)
    place = np.zeros(real.sum(), np.int32)
    place[edge[real]] = np.flatnonzero(real)
    if p.ndim:
        p, closed = (xp.append(x, 0.5)[np.where(real, edge, -1)] for x in (p, closed))
    else:
        p, closed = (xp.broadcast_to(x, (1, LEAF)) for x in (p, closed))
    # A bridge is an edge whose ends are not connected by the other open edges.
    bridge = threshold(p / (p + q * closed), q * closed / (p + q * closed))
    thresholds, certain = (xp.stack(x) for x in zip(bridge, threshold(p, closed), strict=True))
    bits = 2 ** np.arange(2 * LEAF, dtype=VERDICT).reshape(2, 1, LEAF)
    return Bonds(
        sweep=order.sweep(1, "cpu"),
        thresholds=thresholds.transpose(2, 0, 1).reshape(LEAF // 2, 2, 2, -1),
        certain=((certain & real[None] | (edge == OPEN)[None]) * bits).sum((0, 2), dtype=VERDICT),
        every=((real | (edge == OPEN)) * bits[0]).sum(1).astype(BITS),
        present=(real * bits[0]).sum(1).astype(BITS),
        place=place,
        colouring=colouring,
        horizon=np.uint32(horizon),
        order=order,
    ).requiring(valid)
