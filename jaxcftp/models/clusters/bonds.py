"""The sandwich of bond configurations, and the spins that colour them.

Bounds are the store and the bonds of `sweep`, with the lower chains in the first half of the lanes
and the upper in the second. The edges in places 2k and 2k + 1 of the sweep take the two words of
counter k.
"""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control, elementary
from jaxcftp.core.kernel import VECTOR, Hints, Kernel, per_lane
from jaxcftp.core.keys import random_words
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.xla import rows, settle
from jaxcftp.graphs.boxes import OPEN
from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.sweep_plan import LEAF
from jaxcftp.models.clusters.box_sweep import BoxSweep
from jaxcftp.models.clusters.labels import cluster_labels
from jaxcftp.models.clusters.order import Order, order_of
from jaxcftp.models.clusters.sweep import BITS, Pair, Sweep
from jaxcftp.models.common.parameters import threshold

VERDICT = np.dtype(f"uint{2 * LEAF}").type
_DISPATCH_LANES = 48  # whose share of a listed sweep takes as long as dispatching its kernels
_CRITICAL_SWEEPS, _CRITICAL_POWER = 1.9, 0.19
_FAR_SWEEPS, _NEAR_SWEEPS = 0.3, 0.075
_BRANCH_POWER, _LEAST_BRANCHES = 1.35, 0.25
ADVICE = "Bonds are slow near a first-order transition, as with q above 4, and on dense graphs."


@pytree
class Colouring:
    """Each cluster takes the colour that the word for its least vertex selects."""

    edges: Any
    colours: Any  # how many
    values: Any = None  # for two colours, int8[2, *shape]: what each means at each vertex
    shape: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)
    ghost: bool = dataclasses.field(default=False, metadata=STATIC)
    dtype: Any = dataclasses.field(default=np.int8, metadata=STATIC)
    ghost_colour: Any = None  # that the ghost's cluster takes, if it is not 1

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
    sweep: Sweep | BoxSweep
    thresholds: Any  # [LEAF / 2, 2 edges, 2 verdicts, leaves], or one leaf if all edges are alike
    certain: Any  # [leaves]: the verdicts that hold whatever the word
    every: Any  # [leaves]: the bits that can be open, which some padding always is
    present: Any  # [leaves]: the bits that are edges
    place: Any  # of each edge in the sweep
    colouring: Colouring | None
    horizon: Any  # see `likely_sweeps`
    order: Order | None = dataclasses.field(metadata=STATIC)  # None once the sweep has been chosen
    apart: bool = dataclasses.field(default=False, metadata=STATIC)
    rows_as: ClassVar[str] = "lanes"
    fault: ClassVar[str] = "the parameters do not fit the random-cluster method"

    def start(self, lanes: int) -> Any:
        # One label everywhere may join more than the open edges do, which an upper bound may.
        if self.apart:
            return [self.sweep.start(self.every, lanes, lower) for lower in (lanes, 0)]
        return self.sweep.start(self.every, 2 * lanes, lanes)

    def step(self, bounds: Any, keys: Array) -> Any:
        """Of both chains, or if they are `apart`, of one."""
        verdicts = self._verdicts(keys)
        store, bonds = bounds
        return self.sweep.run(store, bonds, verdicts if self.apart else jnp.tile(verdicts, (1, 2)))

    def _verdicts(self, keys: Array) -> Array:
        last = len(keys) >= VECTOR
        first = lax.iota(np.uint32, len(self.certain)) * np.uint32(LEAF // 2)

        def by_leaf(x: Array) -> Array:
            return per_lane(x) if last else per_lane(x).T

        def add(verdicts: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            k, thresholds = pair
            for j, word in enumerate(random_words(keys, first + k, lanes_last=last)):
                for shift, limit in zip((0, LEAF), thresholds[j], strict=True):
                    bit = (1 << 2 * k + j + shift).astype(VERDICT)
                    verdicts |= jnp.where(word < by_leaf(limit), bit, 0)
            return verdicts, None

        none = jnp.zeros((len(first), len(keys))[:: 1 if last else -1], VERDICT)
        verdicts, _ = control.scan(add, none, (lax.iota(np.uint32, LEAF // 2), self.thresholds))
        edges = self.present.astype(VERDICT) * VERDICT(1 + 2**LEAF)
        verdicts = verdicts & by_leaf(edges) | by_leaf(self.certain)
        return verdicts if last else verdicts.T

    def met(self, bounds: Pair) -> Array:
        lower, upper = self._chains(bounds)
        return (lower == upper).all(axis=0)

    def finish(self, bounds: Pair, keys: Array) -> Array:
        return self._value(self._chains(bounds)[0], keys)

    def copies(self, bounds: Pair, keys: Array) -> Array:
        if self.colouring is not None:
            raise TypeError("these bounds are bonds, not spins; draw a RandomCluster or heat bath")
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

    def _chains(self, bounds: Any) -> list[Array]:
        if self.apart:
            return [self.sweep.in_order(x[1]) for x in bounds]
        return jnp.split(self.sweep.in_order(bounds[1]), 2, axis=1)

    def _value(self, words: Array, keys: Array) -> Array:
        bit = (self.place % LEAF).astype(BITS)[:, None]
        bonds = (rows(words, self.place // LEAF) >> bit & BITS(1) > 0).T
        return bonds if self.colouring is None else self.colouring(bonds, keys)


def likely_sweeps(graph: Graph, p: Any, q: Any) -> int:
    """A guess at the median meeting time, fitted to square and cubic lattices.

    It is a power of the size at the critical point, and a logarithm away from it.
    """
    edges = max(len(graph.edges), 2)
    sweeps = _CRITICAL_SWEEPS * edges**_CRITICAL_POWER
    if not is_traced(p, q) and p.size:
        branches = max(len(graph.edges) / graph.num_vertices - 1, _LEAST_BRANCHES)
        critical = math.log(q) / 2 - _BRANCH_POWER * math.log(branches)  # as log-odds
        with np.errstate(divide="ignore"):
            distance = max(abs(np.log(p.mean()) - np.log1p(-p.mean()) - critical), 1e-9)
        sweeps = min(sweeps, math.log(edges) * (_FAR_SWEEPS + _NEAR_SWEEPS / distance))
    return math.ceil(sweeps)


def chances(strength: Any) -> tuple[Any, Any]:
    """p = 1 - exp(-strength), and 1 - p, each at full precision."""
    return -elementary.expm1(-strength), elementary.exp(-strength)


def bonds(
    graph: Graph,
    p: Any,
    closed: Any,
    q: Any,
    colouring: Colouring | None = None,
    kept: np.ndarray | None = None,
) -> Bonds:
    """`p` and `closed`, which is 1 - p, are one number or one for each edge.

    The edges are the graph's, or else those `kept` of them and of each vertex's edge to the ghost.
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
    bridge = threshold(p / (p + q * closed), q * closed / (p + q * closed))
    thresholds, certain = (xp.stack(x) for x in zip(bridge, threshold(p, closed), strict=True))
    bits = 2 ** np.arange(2 * LEAF, dtype=VERDICT).reshape(2, 1, LEAF)
    return Bonds(
        order.sweep(1, "cpu"),
        thresholds.transpose(2, 0, 1).reshape(LEAF // 2, 2, 2, -1),
        ((certain & real[None] | (edge == OPEN)[None]) * bits).sum((0, 2), dtype=VERDICT),
        ((real | (edge == OPEN)) * bits[0]).sum(1).astype(BITS),
        (real * bits[0]).sum(1).astype(BITS),
        place,
        colouring,
        np.uint32(horizon),
        order,
    ).requiring(valid)
