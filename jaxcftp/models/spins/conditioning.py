"""Exact samples by conditioning on a cutset, for graphs too dense for plain elimination.

This is not coupling from the past, and runs no chain. A *cutset* is a set of spins given which the
others are independent, and a *setting* is an assignment of values to some of its spins. A sample is
drawn in three stages, each from its exact conditional law given the stages before it:

1. The *first* spins of the cutset, whose marginal law `cutset` has computed once for all samples.
   They are drawn from tables, as in `elimination`.
2. The few remaining spins of the cutset. Each sample computes the weight of every setting of those,
   with the other spins summed out, and draws one setting.
3. The *other* spins, outside the cutset, which are now independent.

The last two stages use the Gumbel-max trick: they add Gumbel noise to the log weights and take the
greatest, which needs no normalising sum.

A cold model has large log weights, and summing them in float32 would lose the small differences
that matter. So each term is split into two parts. The *coarse* part is a multiple of a power of
two, the *quantum*, which is so large that all sums of coarse parts are exact. The *fine* part is
the small rest. The fine parts are added to the coarse ones only after those have cancelled.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxcftp.core import control, elementary
from jaxcftp.core.kernel import Direct, Hints, Kernel
from jaxcftp.core.pytree import pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle
from jaxcftp.graphs.graph import Graph, edges_among
from jaxcftp.models.common.noise import gumbel
from jaxcftp.models.spins import cutset, elimination
from jaxcftp.models.spins.cutset import Problem
from jaxcftp.models.spins.terms import FORBIDDEN, Terms

_ALWAYS_SETTINGS = 2**26  # A sum over up to this many settings is always attempted.
_MOST_PRICE = 1e11  # A larger sum is attempted only if it should take at most so many nanoseconds.
_MOST_PAIR_TERMS = 2**24  # The limit on the size of `Problem.pairs`.
_EXACT_BITS = 22  # A sum of coarse parts, or a difference of two sums, fits a float32's 24 bits.
_TILE_ENTRIES, _LEAST_LANES = 2**16, 16
_ENTRY_BYTES = 16  # The working memory of a lane, for each entry of its tables.
_SETTING_STREAM, _SPIN_STREAM = 1, 2  # Plain elimination takes stream 0.


class Plan(NamedTuple):
    """The choice of a cutset."""

    vertices: np.ndarray  # The free vertices, with those of the cutset first.
    size: int  # The number of vertices in the cutset.
    price: float  # The estimated time of the sum over its settings, in nanoseconds.


def plan_for(terms: Terms) -> Plan | None:
    """Choose a cutset, or return None if none is small enough."""
    return _plan(terms.graph, np.isnan(terms.fixed()).tobytes(), len(terms.values))


@functools.lru_cache(maxsize=4)
def _plan(graph: Graph, packed: bytes, values: int) -> Plan | None:
    is_free = np.frombuffer(packed, bool)
    free = np.flatnonzero(is_free)
    if values < 2 or not 0 < len(free) * values**2 <= _MOST_PAIR_TERMS // cutset.MOST_SPINS:
        return None
    chosen = cutset.find_cutset(len(free), edges_among(graph, is_free)[1], values)
    if chosen is None:
        return None
    price = cutset.price(values, len(chosen), len(free) - len(chosen))
    if values ** len(chosen) > _ALWAYS_SETTINGS and price > _MOST_PRICE:
        return None
    return Plan(np.append(free[chosen], np.delete(free, chosen)), len(chosen), price)


@pytree
class Conditioned(Direct):
    """The kernel. The *later* spins are all those that the first stage does not draw.

    In the tables, an axis of length 2 holds the coarse and the fine part of each term.
    """

    first: elimination.Elimination  # Draws the first spins, as indices into `values`.
    own: Numbers  # [2, later spins, values]
    from_first: Numbers  # [first spins, 2, later spins, values, the first spin's value]
    settings: Numbers  # [the cutset's later spins, their settings]
    among: Numbers  # [2, settings]: the terms among the cutset's later spins.
    # [other spins, 2, values, settings]: what a setting adds to each other spin.
    to_others: Numbers
    # Shaped like a sample: each vertex's position among the spins. After the spins comes one
    # constant position for each value, for the clamped vertices.
    place: Numbers
    values: Numbers  # [values]: what each value is in a sample.

    def finish(self, bounds: Array, keys: Array) -> Array:
        first = self.first.finish(bounds, keys).T
        own = self._own_given(first)
        last_of_cutset = len(self.settings)
        others = jnp.moveaxis(own[:, last_of_cutset:], 1, 0)
        setting = self._setting(own[:, :last_of_cutset], others, keys)
        logs = others + rows(jnp.moveaxis(self.to_others, -1, 0), setting).transpose(1, 2, 3, 0)
        rest = _drawn(logs.transpose(1, 2, 0, 3), keys, _SPIN_STREAM)
        held = jnp.tile(lax.iota(np.int32, len(self.values))[:, None], (1, len(keys)))
        spins = jnp.concatenate([first, rows(jnp.asarray(self.settings).T, setting).T, rest, held])
        return rows(jnp.asarray(self.values), jnp.moveaxis(rows(spins, self.place), -1, 0))

    def hints(self, lane_bytes: int = 1) -> Hints:
        entries = self.own.size + self.among.size * len(self.values)
        lanes = max(_TILE_ENTRIES // entries, _LEAST_LANES)
        return Hints(cpu_lanes=lanes, working_bytes=_ENTRY_BYTES * entries, likely_horizon=1)

    def _own_given(self, first: Array) -> Array:
        """Return each later spin's terms given the first spins: [2, later spins, values, lanes]."""

        def add(total: Array, spin: tuple[Array, Array]) -> tuple[Array, None]:
            table, value = spin
            return total + jnp.take(table, value, axis=-1, mode="clip"), None

        start = jnp.broadcast_to(self.own[..., None], (*self.own.shape, first.shape[1]))
        return control.scan(add, start, (self.from_first, first))[0]

    def _setting(self, own: Array, others: Array, keys: Array) -> Array:
        """Draw a setting of the cutset's later spins, with the other spins summed out."""
        if not len(self.settings):
            return jnp.zeros(len(keys), np.int32)

        def sum_out(logs: Array, spin: tuple[Array, Array]) -> tuple[Array, None]:
            coarse, fine = spin[0][:, :, None] + spin[1][..., None]
            most = functools.reduce(jnp.maximum, coarse)
            chances = [elementary.exp((x - most) + y) for x, y in zip(coarse, fine, strict=True)]
            total = settle(functools.reduce(jnp.add, chances))
            return logs + jnp.stack([most, elementary.log(total)]), None

        logs = jnp.asarray(self.among)[..., None]
        for spin, values in enumerate(self.settings):
            logs = logs + jnp.take(own[:, spin], values, axis=1, mode="clip")
        if len(others):
            logs = control.scan(sum_out, logs, (others, self.to_others))[0]
        return _drawn(logs[:, :, None], keys, _SETTING_STREAM)[0]


def _drawn(logs: Array, keys: Array, stream: int) -> Array:
    """Draw choices [draws, lanes] by Gumbel-max, from log weights [2, choices, draws, lanes]."""
    coarse, fine = settle(logs)
    relative = (coarse - coarse.max(0, keepdims=True)) + fine
    noise = gumbel(keys, lax.iota(np.uint32, math.prod(coarse.shape[:2])), stream)
    return jnp.argmax(relative + noise.reshape(coarse.shape), axis=0).astype(np.int32)


def conditioned(terms: Terms, plan: Plan) -> Kernel:
    """Make the kernel. This computes the sum over the cutset, which may take many seconds."""
    problem, count = _problem(terms, plan), len(terms.values)
    kept, size, logs = problem.kept, problem.size, cutset.log_marginal(problem)
    tables = []
    for _ in range(kept):  # The last spin is summed out first, so spin s is at time kept - 1 - s.
        cuts, summed = elimination.summed_out(list(logs.reshape(-1, count).T))
        logs = np.asarray(summed)
        assert cuts is not None
        tables.append(cuts)
    terms.has_a_state(logs[0])
    given = [np.arange(kept - 1, t, -1) for t in range(kept)]
    first = elimination.from_tables(
        tables, given, np.arange(kept)[::-1], np.arange(count, dtype=np.int32)
    )

    settings = cutset.settings_of(size - kept, count)
    later_pairs = problem.pairs[kept:, :, kept:]
    among, to_others = cutset.given_setting(
        np.zeros_like(problem.own[kept:]), later_pairs, settings
    )
    split = functools.partial(_in_two_parts, _quantum(problem))
    place = len(plan.vertices) + np.searchsorted(terms.values, np.nan_to_num(terms.fixed()))
    place[plan.vertices] = np.arange(len(plan.vertices))
    return Conditioned(
        first,
        split(problem.own[kept:]),
        split(problem.pairs[:kept, :, kept:]).transpose(1, 0, 3, 4, 2),
        settings.T.astype(np.int32),
        split(among),
        split(to_others).transpose(2, 0, 3, 1),
        place.astype(np.int32).reshape(terms.graph.shape),
        terms.values,
    )


def log_partition(terms: Terms, plan: Plan) -> float:
    """Return log Z, from the sum over the cutset."""
    total = scipy.special.logsumexp(cutset.log_marginal(_problem(terms, plan)))
    terms.has_a_state(total)
    return float(terms.of_clamps_alone() + total)


def _problem(terms: Terms, plan: Plan) -> Problem:
    """Return the terms of the free spins as dense arrays, in the order of the plan."""
    count = len(terms.values)
    number = np.full(terms.graph.num_vertices, -1)
    number[plan.vertices] = np.arange(len(plan.vertices))
    edges = edges_among(terms.graph, number >= 0)[0]
    ends = number[terms.graph.edges[edges]]
    tables = np.asarray(terms.edge_tables(edges))
    tables = np.where((ends[:, 0] < ends[:, 1])[:, None, None], tables, tables.swapaxes(1, 2))
    pairs = np.zeros((plan.size, len(plan.vertices), count, count))
    np.add.at(pairs, (ends.min(1), ends.max(1)), tables)
    own = np.asarray(terms.own_given_clamps()[plan.vertices], float)
    return Problem(own, np.ascontiguousarray(pairs.swapaxes(1, 2)))


def _quantum(problem: Problem) -> float:
    """Return a power of two such that no allowed log weight exceeds 2^_EXACT_BITS times it."""
    own, pairs = (np.where(x > FORBIDDEN / 2, abs(x), 0) for x in (problem.own, problem.pairs))
    bound = own.max(1).sum() + pairs.max((1, 3)).sum() + 1
    return 2.0 ** (math.ceil(math.log2(bound)) - _EXACT_BITS)


def _in_two_parts(quantum: float, terms: np.ndarray) -> np.ndarray:
    """Return the coarse and the fine part of each term, along a new first axis."""
    coarse = quantum * np.round(terms / quantum)
    return np.stack([coarse, terms - coarse]).astype(np.float32)
