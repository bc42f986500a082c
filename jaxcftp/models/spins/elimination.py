"""Exact samples by variable elimination. This is not coupling from the past, and runs no chain.

The spins are summed out one at a time, in log space. To sum out a spin, we add up all the terms
that involve it. They depend on that spin and on a few that have not been summed out yet, which are
called its *separator*. Normalising over the spin's values gives its conditional law given the
separator, which we keep as a table. The normalising sum becomes a new term on the separator. After
the last spin, what remains is log Z.

By the chain rule, the joint law is the product of these conditional laws. So drawing the spins in
the reverse order, each from its table, gives an exact sample at any temperature. A table's size is
exponential in the size of its separator, and the largest separator is at least the graph's
treewidth. `graphs.ordering` looks for an order that keeps the separators small.

A row of a table holds the *cuts* of one conditional law: its CDF, scaled to 2³² and rounded. Spin t
of the order is drawn by the inverse CDF from the first random word of Threefry counter t. Its value
is the number of cuts that the word reaches.
"""

import functools
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control, elementary
from jaxcftp.core.kernel import Direct, Hints, Kernel
from jaxcftp.core.keys import WORD, random_words
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle
from jaxcftp.graphs.graph import Graph, edges_among
from jaxcftp.graphs.ordering import MOST_WIDTH, Ordering, best_ordering
from jaxcftp.models.common.parameters import threshold
from jaxcftp.models.spins.terms import Terms

MOST_ENTRIES = 2**28  # The limit on the total size of the tables.
_ENTRY_BYTES = 12  # The memory for each entry while the tables are being computed.
# The cut for a CDF of 1. No word reaches it, because words are capped at one less than this.
_NEVER = np.uint32(WORD - 1)
_TILE_CELLS, _LEAST_LANES, _MOST_LANES = 2**19, 64, 4096


class Plan(NamedTuple):
    """The order of elimination, which depends only on the graph and on what is clamped."""

    free: np.ndarray  # The vertices that are not clamped. `ends` and `ordering` number them from 0.
    edges: np.ndarray  # The indices of the graph's edges that join two free vertices.
    ends: np.ndarray  # [edges, 2]: the two ends of each of those edges.
    ordering: Ordering


def plan_for(terms: Terms) -> Plan:
    return _plan(terms.graph, np.isnan(terms.fixed()).tobytes())


@functools.lru_cache(maxsize=4)
def _plan(graph: Graph, packed: bytes) -> Plan:
    free = np.frombuffer(packed, bool)
    (edges, ends), count = edges_among(graph, free), int(free.sum())
    hopeless = free.all() and is_too_wide_a_grid(graph)
    ordering = best_ordering(count, ends, greedy=not hopeless) if count else Ordering([], [], 0)
    return Plan(np.flatnonzero(free), edges, ends, ordering)


def is_too_wide_a_grid(graph: Graph) -> bool:
    """Return whether this is a grid whose cross-section is plainly too large to eliminate."""
    return graph.periodic is not None and graph.num_vertices > MOST_WIDTH * max(graph.shape)


def entries(terms: Terms) -> float:
    """Return the total size of the tables, or infinity if that is above the limit."""
    if is_too_wide_a_grid(terms.graph) and np.isnan(terms.fixed()).all():
        return math.inf
    count = plan_for(terms).ordering.entries(len(terms.values))
    return count if count <= MOST_ENTRIES else math.inf


@pytree
class Elimination(Direct):
    """The kernel, which draws the spins from their tables in reverse order of elimination."""

    cuts: Numbers  # uint32[values - 1, rows of all the tables]
    first: Numbers  # int32[spins]: the first row of each spin's table.
    given: Numbers  # int32[spins, width]: each spin's separator, whose values select its row.
    strides: Numbers  # int32[spins, width]: the stride, in rows, of each spin of the separator.
    # int32, shaped like a sample: each vertex's position in the order. After the spins comes one
    # constant position for each value, for the clamped vertices.
    place: Numbers
    values: Numbers  # [values]: what each value is in a sample.
    # [lanes]: each lane's model, if `cuts` has an extra first axis of models.
    slot: Numbers | None = None
    rows_as: ClassVar[str] = "slots"

    def finish(self, bounds: Array, keys: Array) -> Array:
        spins, count, (*_, cuts, length) = len(self.first), len(self.values), self.cuts.shape
        base: Numbers | int = 0
        if self.cuts.ndim > 2:
            assert self.slot is not None
            base = self.slot.astype(np.int32) * (cuts * length)
        dtype = np.min_scalar_type(count)

        first, given, strides = map(jnp.asarray, (self.first, self.given, self.strides))
        all_cuts, values = jnp.asarray(self.cuts), jnp.asarray(self.values)

        def draw(i: Array, state: Array) -> Array:
            t = spins - 1 - i
            pairs = zip(rows(given, t), rows(strides, t), strict=True)
            row = sum(rows(state, x).astype(np.int32) * stride for x, stride in pairs)
            row = settle(row + rows(first, t) + base)
            word = jnp.minimum(random_words(keys, t[None], lanes_last=True)[0], _NEVER - 1)
            cut = rows(all_cuts.ravel(), row[None] + length * lax.iota(np.int32, cuts)[:, None])
            value = (settle(word) >= cut).sum(0, dtype=dtype, keepdims=True)
            return lax.dynamic_update_slice_in_dim(state, value, t, 0)

        state = jnp.pad(lax.iota(dtype, count), (spins, 0))
        state = jnp.broadcast_to(state[:, None], (len(state), len(keys)))
        if spins and cuts:
            state = control.fori_loop(np.int32(0), np.int32(spins), draw, state)
        return rows(values, jnp.moveaxis(rows(state, self.place), -1, 0).astype(np.int32))

    def hints(self, lane_bytes: int = 1) -> Hints:
        lanes = int(np.clip(_TILE_CELLS // self.place.size, _LEAST_LANES, _MOST_LANES))
        return Hints(cpu_lanes=lanes, working_bytes=2 * self.place.size, likely_horizon=1)


def elimination(terms: Terms) -> Kernel:
    """Make the kernel of plain elimination, which keeps every spin's table."""
    plan = _feasible_plan(terms)
    order, separators, _ = plan.ordering
    tables, total = _eliminate(terms, plan, with_cuts=True)
    time = np.argsort(order)
    place = len(order) + np.searchsorted(terms.values, np.nan_to_num(terms.fixed()))
    place[plan.free] = time
    given = [time[later] for later in separators]
    kernel = from_tables(tables, given, place.reshape(terms.graph.shape), terms.values)
    return kernel.requiring(terms.has_a_state(total))


def from_tables(
    tables: list[Numbers], given: list[np.ndarray], place: np.ndarray, values: np.ndarray
) -> Elimination:
    """Make a kernel in which spin t has the cuts `tables[t]` and the separator `given[t]`."""
    count, width = len(values), max([1, *map(len, given)])
    padded = np.zeros((len(tables), width), np.int32)
    strides = np.zeros_like(padded)
    for t, later in enumerate(given):
        padded[t, : len(later)] = later
        strides[t, : len(later)] = count ** np.arange(len(later))[::-1]
    return Elimination(
        namespace(tables).concatenate([np.zeros((count - 1, 0), np.uint32), *tables], axis=1),
        np.cumsum([0, *(x.shape[1] for x in tables)], dtype=np.int32)[:-1],
        padded,
        strides,
        place.astype(np.int32),
        values,
    )


def log_partition(terms: Terms) -> float:
    """Return log Z, or raise ValueError if the tables would be too large."""
    total = _eliminate(terms, _feasible_plan(terms), with_cuts=False)[1]
    terms.has_a_state(total)
    return float(terms.of_clamps_alone() + total)


def _feasible_plan(terms: Terms) -> Plan:
    plan = plan_for(terms)
    if (count := plan.ordering.entries(len(terms.values))) > MOST_ENTRIES:
        raise ValueError(
            f"this graph is too wide for elimination: the best order found has width "
            f"{plan.ordering.width:,}, so its tables need {count * _ENTRY_BYTES / 1e9:,.3g} GB of "
            f"memory or more, and the limit is {MOST_ENTRIES * _ENTRY_BYTES / 1e9:.1f} GB. Use "
            "method='auto', or clamp some vertices"
        )
    return plan


def _eliminate(terms: Terms, plan: Plan, with_cuts: bool) -> tuple[list[Numbers], Numbers | float]:
    """Return each spin's cuts as [values - 1, rows], and the log Z of the free spins.

    Without `with_cuts`, the list of cuts is empty.
    """
    count = len(terms.values)
    order, separators, _ = plan.ordering
    own, time = terms.own_given_clamps()[plan.free], np.argsort(order)
    # `waiting[t]` holds the factors whose first spin to be eliminated is spin t. A factor is its
    # spins and a table with an axis for each. As in a separator, the spin to be eliminated last
    # comes first.
    waiting: list[list[tuple[list[int], Numbers]]] = [[([v], own[v])] for v in order]
    pairs = terms.edge_tables(plan.edges)
    for (first, second), table in zip(plan.ends.tolist(), pairs, strict=True):
        if time[first] > time[second]:
            waiting[time[second]].append(([first, second], table))
        else:
            waiting[time[first]].append(([second, first], table.T))
    tables = []
    total: Numbers | float = 0.0
    for t, later in enumerate(separators):
        factors, waiting[t] = sorted(waiting[t], key=lambda x: len(x[0])), []
        shapes = [[count if v in spins else 1 for v in later] for spins, _ in factors]
        shaped = list(zip(factors, shapes, strict=True))
        logs = [_sum([x[..., a].reshape(s) for (_, x), s in shaped]).ravel() for a in range(count)]
        cuts, message = summed_out(logs, with_cuts)
        if cuts is not None:
            tables.append(cuts)
        total += (shift := message.max())
        if later:
            waiting[time[later[-1]]].append(
                (later, (message - shift).reshape([count] * len(later)))
            )
    return tables, total


def summed_out(logs: list[Numbers], with_cuts: bool = True) -> tuple[Numbers | None, Numbers]:
    """Sum out one spin, given its log weights as an array [rows] for each of its values.

    Return its cuts, or None without `with_cuts`, and the log of each row's total weight.
    """
    xp = namespace(logs)
    most = functools.reduce(xp.maximum, logs)
    chances = [elementary.exp(x - most) for x in logs]
    whole = _sum(chances)
    return _cuts(chances, whole) if with_cuts else None, most + elementary.log(whole)


def _sum(arrays: Sequence[Numbers]) -> Numbers:
    return functools.reduce(lambda a, b: a + b, arrays)


def _cuts(chances: Sequence[Numbers], whole: Numbers) -> Numbers:
    """Return uint32[values - 1, rows]: the CDF of `chances / whole`, scaled to 2³²."""
    if (xp := namespace(whole)) is np:
        below = np.cumsum(chances[:-1], 0) if len(chances) > 2 else np.array(chances[:-1])
        below = below.reshape(-1, len(whole)) * (WORD / whole)
        return np.minimum(below + 0.5, _NEVER, out=below).astype(np.uint32)
    # Traced tables are float32, so a CDF near 1 must be computed from its upper tail.
    stacked = xp.stack(chances) / whole[None]
    cuts, certain = threshold(xp.cumsum(stacked[:-1], 0), xp.cumsum(stacked[:0:-1], 0)[::-1])
    return xp.where(certain, _NEVER, cuts)
