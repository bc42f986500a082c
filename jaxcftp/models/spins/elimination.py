"""Exact draws by variable elimination. This is not coupling from the past: there is no chain.

Spins are summed out in turn, in log space, which leaves each one's law given a few later ones. A
sample then draws them in the reverse order. Spin number t of the order takes the first word of
counter t, and its value counts the cuts of its row of the table that the word is not below.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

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

MOST_ENTRIES = 2**28  # in all the tables
_ENTRY_BYTES = 12  # while they are worked out
# A cut that no word passes, since the last word counts as the one before.
_NEVER = np.uint32(WORD - 1)
_TILE_CELLS, _LEAST_LANES, _MOST_LANES = 2**19, 64, 4096


class Plan(NamedTuple):
    free: np.ndarray  # the vertices that are not clamped, which `ordering` numbers from 0
    edges: np.ndarray  # which of the graph's edges join two of them
    ends: np.ndarray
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
    return graph.periodic is not None and graph.num_vertices > MOST_WIDTH * max(graph.shape)


def entries(terms: Terms) -> float:
    """In all the tables; infinity if they are too many."""
    if is_too_wide_a_grid(terms.graph) and np.isnan(terms.fixed()).all():
        return math.inf
    count = plan_for(terms).ordering.entries(len(terms.values))
    return count if count <= MOST_ENTRIES else math.inf


@pytree
class Elimination(Direct):
    cuts: Any  # [values - 1, rows of all the tables]
    first: Any  # [spins]: where each one's table begins
    given: Any  # [spins, width]: the later spins that select its row,
    strides: Any  # and what each adds to the row's number
    place: Any  # of each vertex in the order; past the spins are the values that clamps hold
    values: Any
    slot: Any = None  # if `cuts` has a first axis of models, which one each lane has
    rows_as: ClassVar[str] = "slots"

    def finish(self, bounds: Array, keys: Array) -> Array:
        spins, count, (*_, cuts, length) = len(self.first), len(self.values), self.cuts.shape
        base = 0 if self.cuts.ndim == 2 else self.slot.astype(np.int32) * (cuts * length)
        dtype = np.min_scalar_type(count)

        def draw(i: Array, state: Array) -> Array:
            t = spins - 1 - i
            pairs = zip(rows(self.given, t), rows(self.strides, t), strict=True)
            row = sum(rows(state, x).astype(np.int32) * stride for x, stride in pairs)
            row = settle(row + rows(self.first, t) + base)
            word = jnp.minimum(random_words(keys, t[None], lanes_last=True)[0], _NEVER - 1)
            cut = rows(self.cuts.ravel(), row[None] + length * lax.iota(np.int32, cuts)[:, None])
            value = (settle(word) >= cut).sum(0, dtype=dtype, keepdims=True)
            return lax.dynamic_update_slice_in_dim(state, value, t, 0)

        state = jnp.pad(lax.iota(dtype, count), (spins, 0))
        state = jnp.broadcast_to(state[:, None], (len(state), len(keys)))
        if spins and cuts:
            state = control.fori_loop(np.int32(0), np.int32(spins), draw, state)
        return rows(self.values, jnp.moveaxis(rows(state, self.place), -1, 0).astype(np.int32))

    def hints(self, lane_bytes: int = 1) -> Hints:
        lanes = int(np.clip(_TILE_CELLS // self.place.size, _LEAST_LANES, _MOST_LANES))
        return Hints(cpu_lanes=lanes, working_bytes=2 * self.place.size, likely_horizon=1)


def elimination(terms: Terms) -> Kernel:
    """The kernel of plain elimination, which keeps every table."""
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
    """Spin t of the order has the cuts `tables[t]`, whose row the spins `given[t]` select."""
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


def _eliminate(terms: Terms, plan: Plan, with_cuts: bool) -> tuple[list[Any], Any]:
    """Each spin's cuts as [values - 1, rows], and the logarithm of the sum over all of them."""
    count = len(terms.values)
    order, separators, _ = plan.ordering
    own, time = terms.own_given_clamps()[plan.free], np.argsort(order)
    # A factor's spins are in the order of its axes: the last to go is first, as in a separator.
    waiting: list[list[tuple[list[int], Any]]] = [[([v], own[v])] for v in order]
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
        tables.append(cuts)
        total += (shift := message.max())
        if later:
            waiting[time[later[-1]]].append(
                (later, (message - shift).reshape([count] * len(later)))
            )
    return tables, total


def summed_out(logs: list[Numbers], with_cuts: bool = True) -> tuple[Any, Numbers]:
    """From one spin's log weights for each of its values: its cuts, and the log of their sum."""
    xp = namespace(logs)
    most = functools.reduce(xp.maximum, logs)
    chances = [elementary.exp(x - most) for x in logs]
    whole = _sum(chances)
    return _cuts(chances, whole) if with_cuts else None, most + elementary.log(whole)


def _sum(arrays: list[Any]) -> Any:
    return functools.reduce(lambda a, b: a + b, arrays)


def _cuts(chances: list[Any], whole: Any) -> Any:
    if (xp := namespace(whole)) is np:
        below = np.cumsum(chances[:-1], 0) if len(chances) > 2 else np.array(chances[:-1])
        below = below.reshape(-1, len(whole)) * (WORD / whole)
        return np.minimum(below + 0.5, _NEVER, out=below).astype(np.uint32)
    stacked = xp.stack(chances) / whole[None]
    cuts, certain = threshold(xp.cumsum(stacked[:-1], 0), xp.cumsum(stacked[:0:-1], 0)[::-1])
    return xp.where(certain, _NEVER, cuts)
