"""Elimination with conditioning, for graphs whose tables would not fit in memory.

This is exact, but it is not coupling from the past. `cutset` finds the marginal law of the first
spins of a cutset. A sample draws those from their tables, as plain elimination does. Given them, it
weighs every setting of the few remaining spins of the cutset, and draws one. Given the whole
cutset, the other spins are independent. The last two draws add Gumbel noise to log weights and take
the greatest, which needs no normalising sum.

A cold model has large log weights, whose float32 sums would lose their small differences. So each
term is kept in two parts: a multiple of a *quantum*, so coarse that all sums of such parts are
exact, and a small remainder. The remainders are added only after the large parts have cancelled.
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

# Up to this many settings the sum is always attempted, and past it only up to a price.
_ALWAYS_SETTINGS, _MOST_PRICE = 2**26, 1e11
_MOST_PAIR_TERMS = 2**24
_EXACT_BITS = 22  # A sum of coarse parts, or a difference of two sums, fits a float32's 24 bits.
_TILE_ENTRIES = 2**16
_SETTING_STREAM, _SPIN_STREAM = 1, 2  # Plain elimination takes stream 0.


class Plan(NamedTuple):
    vertices: np.ndarray  # The free ones, with the cutset first.
    size: int  # Of the cutset.
    price: float  # Of the sum, in nanoseconds.


def plan_for(terms: Terms) -> Plan | None:
    """None if no cutset is small enough."""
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
    """The *later* spins are all but the first. A table's first axis is its terms' two parts."""

    first: elimination.Elimination  # It draws the numbers of the first spins' values.
    own: Numbers  # [2, later spins, values]
    from_first: Numbers  # [first spins, 2, later spins, values, the first spin's value]
    settings: Numbers  # [the cutset's later spins, their settings]
    among: Numbers  # [2, settings]: the terms among those spins.
    to_others: Numbers  # [other spins, 2, values, settings]
    place: Numbers  # Of each vertex among the spins. After the spins come the values of clamps.
    values: Numbers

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
        lanes = max(_TILE_ENTRIES // entries, 16)
        return Hints(cpu_lanes=lanes, working_bytes=16 * entries, likely_horizon=1)

    def _own_given(self, first: Array) -> Array:
        """[2, later spins, values, lanes]: each later spin's terms, given the first spins."""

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
    """[draws, lanes]: a choice for each draw, from log weights [2, choices, draws, lanes]."""
    coarse, fine = settle(logs)
    relative = (coarse - coarse.max(0, keepdims=True)) + fine
    noise = gumbel(keys, lax.iota(np.uint32, math.prod(coarse.shape[:2])), stream)
    return jnp.argmax(relative + noise.reshape(coarse.shape), axis=0).astype(np.int32)


def conditioned(terms: Terms, plan: Plan) -> Kernel:
    problem, count = _problem(terms, plan), len(terms.values)
    kept, size, logs = problem.kept, problem.size, cutset.log_marginal(problem)
    tables = []
    for _ in range(kept):  # The last spin is summed out first, so spin s is at time kept - 1 - s.
        cuts, summed = elimination.summed_out(list(logs.reshape(-1, count).T))
        logs = np.asarray(summed)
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
    total = scipy.special.logsumexp(cutset.log_marginal(_problem(terms, plan)))
    terms.has_a_state(total)
    return float(terms.of_clamps_alone() + total)


def _problem(terms: Terms, plan: Plan) -> Problem:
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
    """A power of two, of which no allowed state's log weight holds more than 2^_EXACT_BITS."""
    own, pairs = (np.where(x > FORBIDDEN / 2, abs(x), 0) for x in (problem.own, problem.pairs))
    bound = own.max(1).sum() + pairs.max((1, 3)).sum() + 1
    return 2.0 ** (math.ceil(math.log2(bound)) - _EXACT_BITS)


def _in_two_parts(quantum: float, terms: np.ndarray) -> np.ndarray:
    coarse = quantum * np.round(terms / quantum)
    return np.stack([coarse, terms - coarse]).astype(np.float32)
