"""Heat bath for `MarkovField`, as a bounding chain on sets of values.

As in `several`, each value of a spin has a *score*, which is its conditional log weight plus Gumbel
noise. The spin takes the value with the highest score among those that its neighbours do not
forbid, which is an exact draw from its conditional law. The bounds keep a bit for each value that
the spin may have in some copy of the chain.

A value may be dropped from that set only if it wins in no state within the bounds. Call another
value its *rival* if the other has the higher score in every such state. A value is dropped if it is
forbidden in every such state, or if some rival is sure to be allowed. The second condition holds if
there is a rival that no neighbour could forbid, or if there are more rivals than all the neighbours
together could forbid at once. That count is what lets proper colourings coalesce, since each
neighbour forbids only one colour, however uncertain its own colour is.

Scores are floating-point sums in a fixed order, and rounding such a sum is monotone in each term.
So a value whose least score beats another's greatest is its rival despite rounding, and bounds that
have coalesced stay coalesced. If there are few values, we also bound the difference between each
two scores, which is tighter. That test leaves a margin for rounding.

The bounds need to contain only the allowed states, because the stationary chain never leaves those.
So if a set becomes empty, that proves that the model has no allowed state.

Huber (2004), Annals of Applied Probability 14, 734–753.
"""

import functools
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.kernel import Hints, Kernel, per_lane
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import is_traced, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle
from jaxcftp.models.spins import several, weighted
from jaxcftp.models.spins.several import Sets, Stage
from jaxcftp.models.spins.tables import NO_STATE, TableTerms
from jaxcftp.models.spins.terms import FORBIDDEN

u32 = np.uint32
_FEW_VALUES = 8  # Differences are bounded only up to this many values, as their cost grows as q³.
# Bounds the relative rounding error in two scores and their difference, per term of their sums.
_ROUNDING = np.float32(2**-22)
_INVALID, _EMPTY = 1, 2  # The numbers of the two reasons in `TableSets.fault`.


class _Sums(NamedTuple):
    """Bounds over all possible states of the neighbours. The last two axes are vertices, lanes."""

    least: Array  # [values, ...]: the least score of each value.
    most: Array  # [values, ...]: the greatest score of each value.
    lead: Array | None  # [values, values, ...]: the least of score[a] - score[b].
    surely_forbidden: Array  # A bit for each value that is forbidden in every state.
    maybe_forbidden: Array  # A bit for each value that is forbidden in some state.


@pytree
class TableSets(Sets):
    """The kernel. Table 0 has no effect, and pads the lists of neighbours."""

    tables: Numbers  # [tables, the neighbour's value, the spin's value]. No entry is positive.
    # uint32[tables, the neighbour's value], with a bit for each value of the spin that it forbids.
    # None if no pair is forbidden.
    forbids: Numbers | None
    fault: ClassVar[tuple[str, ...]] = ("a traced parameter was out of range", NO_STATE)

    def faulty(self, bounds: Array) -> Array:
        return jnp.where(super().faulty(bounds), _INVALID, _EMPTY * (bounds == 0).any(0))

    def hints(self, lane_bytes: int = 1) -> Hints:
        hints = super().hints(lane_bytes)
        return hints._replace(working_bytes=hints.working_bytes * len(self.values))

    def updated(self, bounds: Array, block: Stage, scores: list[Array]) -> Array:
        score, size = settle(jnp.stack(scores)), block.neighbour.shape[-1]
        slots = block.neighbour.reshape(-1, size), block.weight.reshape(-1, size)
        lead = score[:, None] - score[None] if len(score) <= _FEW_VALUES else None
        impossible = _as_bits(score < FORBIDDEN / 2)
        start = _Sums(score, score, lead, impossible, impossible)
        sums = control.scan(functools.partial(self._add_neighbour, bounds), start, slots)[0]

        rivals = settle(_rivals(score, sums, len(slots[0])) & ~sums.surely_forbidden[None])
        is_beaten = (rivals & ~sums.maybe_forbidden[None]) > 0
        if self.forbids is not None:
            count = functools.partial(self._count_forbidden, bounds, rivals)
            most_forbidden = control.scan(count, jnp.zeros_like(rivals), slots)[0]
            is_beaten |= lax.population_count(rivals) > most_forbidden
        return (_as_bits(~is_beaten) & ~sums.surely_forbidden).astype(bounds.dtype)

    def _add_neighbour(
        self, bounds: Array, sums: _Sums, slot: tuple[Array, Array]
    ) -> tuple[_Sums, None]:
        """Add one neighbour of each vertex to the sums. `slot` holds its cell and its table."""
        may_have, table = self._possible(bounds, slot[0]), _for_vertices(self.tables, slot[1], 3)
        sums = sums._replace(
            least=sums.least + _over(may_have, table, jnp.minimum, np.inf),
            most=sums.most + _over(may_have, table, jnp.maximum, -np.inf),
        )
        if sums.lead is not None:
            differences = [x[:, None] - x[None] for x in table]
            sums = sums._replace(lead=sums.lead + _over(may_have, differences, jnp.minimum, np.inf))
        if self.forbids is not None:
            forbids = _for_vertices(self.forbids, slot[1], 2)
            surely = _over(may_have, forbids, jnp.bitwise_and, ~u32(0))
            maybe = _over(may_have, forbids, jnp.bitwise_or, u32(0))
            sums = sums._replace(
                surely_forbidden=sums.surely_forbidden | surely,
                maybe_forbidden=sums.maybe_forbidden | maybe,
            )
        return sums, None

    def _count_forbidden(
        self, bounds: Array, rivals: Array, total: Array, slot: tuple[Array, Array]
    ) -> tuple[Array, None]:
        """Add the greatest number of each value's rivals that this neighbour could forbid."""
        assert self.forbids is not None
        forbids = _for_vertices(self.forbids, slot[1], 2)
        counts = [lax.population_count(rivals & x[None]) for x in forbids]
        return total + _over(self._possible(bounds, slot[0]), counts, jnp.maximum, u32(0)), None

    def _possible(self, bounds: Array, neighbour: Array) -> list[Array]:
        """Return, for each value, whether the neighbour may have it."""
        cells = settle(rows(bounds, neighbour).astype(u32))
        return [(cells >> u32(value)) & u32(1) > 0 for value in self.values]


def _for_vertices(tables: Numbers, numbers: Array, rank: int) -> Array:
    """Return the tables with these numbers, as [..., vertices, lanes]."""
    return settle(jnp.moveaxis(per_lane(rows(jnp.asarray(tables), numbers), rank), 0, -2))


def _over(
    may_have: list[Array],
    terms: Iterable[Array],
    combine: Callable[[Array, Array], Array],
    neutral: float | np.uint32,
) -> Array:
    """Combine the terms of those values that a neighbour may have."""
    chosen = [
        jnp.where(jnp.expand_dims(possible, range(term.ndim - 2)), term, neutral)
        for possible, term in zip(may_have, terms, strict=True)
    ]
    return functools.reduce(combine, chosen)


def _as_bits(flags: Iterable[Array]) -> Array:
    bits = [flag.astype(u32) << u32(value) for value, flag in enumerate(flags)]
    return functools.reduce(jnp.bitwise_or, bits)


def _rivals(score: Array, sums: _Sums, neighbours: int) -> Array:
    """Return uint32[values, vertices, lanes], with a bit for each rival of each value.

    A tie goes to the lower value.
    """
    values = lax.iota(np.int32, len(score))[:, None, None]
    magnitude = 2 * abs(score) + abs(sums.least)  # No partial sum is larger.

    def beaten_by(rival: int) -> Array:
        least = sums.least[rival][None]
        beaten = jnp.where(values > rival, least >= sums.most, least > sums.most)
        if sums.lead is None:
            return beaten
        margin = _ROUNDING * (neighbours + 1) * (magnitude + magnitude[rival][None])
        return beaten | (sums.lead[rival] > margin)

    return _as_bits(map(beaten_by, range(len(score))))


def table_sets(terms: TableTerms) -> Kernel:
    """Make the heat-bath kernel of a `MarkovField`."""
    q = len(terms.values)
    tables = terms.distinct_tables()
    xp = namespace(tables)
    # Table 1 + 2t is edge table t as seen from the edge's first end, and 2 + 2t from its second.
    seen = xp.stack([xp.swapaxes(tables, 1, 2), tables], axis=1).reshape(-1, q, q)
    seen = xp.pad(seen, ((1, 0), (0, 0), (0, 0)))
    is_forbidden = seen < FORBIDDEN / 2
    # Subtract each row's maximum. A term that is the same for all of a spin's values does not
    # change its law, but would loosen the bounds.
    relative = xp.where(is_forbidden, 0, seen - seen.max(2, keepdims=True)).astype(np.float32)
    forbids = None
    if is_traced(terms.table) or terms.forbids_pairs():
        forbids = (is_forbidden.astype(u32) << np.arange(q, dtype=u32)[None, None]).sum(2, u32)

    def table_numbers(free: weighted.Free) -> np.ndarray:
        edge = free.edges[free.around.edge]
        is_second_end = terms.graph.edges[edge, 0] != free.vertices[free.around.owner]
        return (1 + 2 * (edge % max(len(tables), 1)) + is_second_end).astype(np.int32)

    place, initial, stages, values = several.fields_of_sets(terms, table_numbers)
    kernel = TableSets(place, initial, stages, values, relative, forbids)
    return kernel.requiring(terms.has_a_state(terms.own_given_clamps().max(1).min()))
