"""Decide which of a step's proposals are surely born, and which may be.

`kernel` explains the chain. Each proposal has a 32-bit *word*: its time of birth within the step is
in the top 30 bits, and its *status* is in the low two. `MAYBE` is set if the point may have been
born, and `SURELY` is set as well if it was born from every starting state.

A birth depends on the earlier births of the same step, but taking the proposals one at a time would
leave nothing to vectorise. Instead, all the statuses start from the assumption that every new point
is unknown, and are *narrowed* together, in passes, until none changes. A status depends only on
earlier points, so there is just one fixed point, and it is the result that taking the proposals in
order of time would give.

Before the passes, a *survey* computes what narrowing cannot change: the factor that the previous
step's points contribute to each chance of birth, and a list of each proposal's earlier neighbours.

Places are processed in *chunks*, up to the last place at which any lane has a point. A chunk's
arrays are flattened over places and lanes, so that even a few lanes fill a vector register. A
product of interactions is always taken in the order of the candidate neighbours, so its rounding is
the same for chunks of any size.
"""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcftp.core import control
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle
from jaxcftp.models.points import cells
from jaxcftp.models.points.cells import Pattern, at
from jaxcftp.tracing.fresh import Traced

SURELY, MAYBE, STATUS = np.uint32(1), np.uint32(2), np.uint32(3)
# The fault codes, in the order of the messages in `Points.fault`. A code of 0 means no fault.
INVALID, INTERACTION, INTENSITY, PROPOSALS, CAPACITY = map(np.uint8, range(1, 6))
CHUNK = 4096  # The places in a chunk, summed over all the lanes.
_LEAST_ROWS = 16  # The fewest places that each lane has in a chunk.
_BLOCK = 4  # A loop handles this many candidates, or neighbours, at a time.
# The survey lists this many neighbours of a point. If some point has more, then its chunk searches
# the cells again in each pass.
_KEPT = 2 * _BLOCK


class Bounds(NamedTuple):
    """The proposals of the latest step, and what is known about the birth of each."""

    pattern: Pattern
    words: Array  # uint32[places, lanes]: each proposal's time of birth and status
    blind: Array  # bool[lanes]: true before the first step, when any pattern at all may be alive
    fault: Array  # uint8[lanes]: the greatest fault code so far


class Rules(NamedTuple):
    """The parts of the model that decide a birth. `window` is the sides of the box."""

    reach: Numbers
    interaction: Traced
    thinning: Traced | None
    window: tuple[float, ...]
    periodic: bool


class _Chunk(NamedTuple):
    """Some consecutive places of the new pattern, flattened over places and lanes."""

    points: list[Array]  # The coordinates along each axis.
    born: Array  # The times of birth.
    real: Array  # Whether a place holds a proposal.
    # Whether to look for its neighbours. After blind bounds no birth is sure, so no neighbour can
    # rule a proposal out.
    searching: Array
    span: tuple[Array, Array]  # The runs of cells next to each point, from `cells.spans`.


class _Survey(NamedTuple):
    """What narrowing cannot change, and the status from which it starts."""

    chances: Array  # [chunks, 2, points]: the least and the greatest, given only the old points
    neighbours: Array  # [chunks, _KEPT, points]: the entries of the earlier new neighbours
    factors: Array  # [chunks, _KEPT, points]: the interaction with each of those
    most: Array  # [chunks]: the most such neighbours that any point has
    status: Array  # [chunks, points]: the status if every other new point is unknown


@dataclasses.dataclass(frozen=True)
class Births:
    """The proposals of one step, together with the bounds that the previous step left."""

    rules: Rules
    old: Bounds
    new: Pattern
    born: Array  # uint32[places, lanes]: the times of birth, with both status bits clear
    marks: Array  # float32[places, lanes]: uniform on (0, 1]
    counts: Array  # int32[divided axes, lanes]: the number of cells along each

    @property
    def _lanes(self) -> int:
        return self.born.shape[1]

    @property
    def _chunk_rows(self) -> int:
        """The places that each lane has in a chunk. It is a power of two that divides them all."""
        wanted = max(CHUNK // self._lanes, _LEAST_ROWS)
        return math.gcd(len(self.born), 1 << (wanted.bit_length() - 1))

    def decide(self) -> tuple[Array, Array]:
        """Return the new pattern's words, and the fault code of each lane."""
        (places, lanes), size = self.born.shape, self._chunk_rows
        chunks = (self.new.size.max() + size - 1) // size

        def table(dtype: DTypeLike, *middle: int) -> Array:
            return jnp.zeros((places // size, *middle, size * lanes), dtype)

        def survey(i: Array, carry: tuple[_Survey, Array]) -> tuple[_Survey, Array]:
            found, faults = self._survey(i, carry[1])
            return jax.tree.map(lambda x, row: _put(x, row, i), carry[0], found), faults

        kept = table(np.int32, _KEPT), table(np.float32, _KEPT), jnp.zeros(places // size, np.int32)
        empty = _Survey(table(np.float32, 2), *kept, table(np.uint32))
        faults = jnp.zeros(size * lanes, np.uint8)
        found, faults = control.fori_loop(np.int32(0), chunks, survey, (empty, faults))

        def narrow(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            status, changed = carry
            now = self._status(i, self._chances(i, status, found))
            return _put(status, now, i), changed | (now != rows(status, i)).any()

        def one_pass(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return control.fori_loop(np.int32(0), chunks, narrow, (carry[0], jnp.bool_(False)))

        # If no proposal has an earlier neighbour, then the survey's status is already final.
        first = found.status, found.most.any()
        status, _ = control.while_loop(lambda carry: carry[1], one_pass, first)
        return self.born | status.reshape(places, lanes), faults.reshape(size, lanes).max(0)

    def _survey(self, i: Array, faults: Array) -> tuple[_Survey, Array]:
        """Survey chunk `i`, and add any faults that it finds to `faults`."""
        chunk = self._chunk(i)
        share = chunk.real.astype(np.float32)
        if self.rules.thinning is not None:
            points = jnp.stack([x.reshape(-1, self._lanes) for x in chunk.points], 1)
            share = settle(_in_lanes(self.rules.thinning, points).ravel())
            wrong = chunk.real & ~((share >= 0) & (share <= 1))
            faults = jnp.maximum(faults, wrong * INTENSITY)
            share = jnp.where(chunk.real & ~wrong, share, 0)
        old, new = (
            cells.runs(x.first, chunk.span, chunk.searching) for x in (self.old.pattern, self.new)
        )

        def times_old(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            entry, there = cells.candidates(old, block * _BLOCK, _BLOCK, self._lanes)
            words = settle(at(self.old.words, entry))
            # An old point dies at the same time within this step as it was born within the last.
            alive = there & ((words & ~STATUS) > chunk.born[None])
            factor, wrong = self._factors(chunk, self.old.pattern, entry, alive)
            return _times_present(carry[0], factor, words), jnp.maximum(carry[1], wrong)

        chances = jnp.stack([jnp.where(chunk.searching, share, 0), share])
        chances, faults = control.fori_loop(np.int32(0), _blocks(old), times_old, (chances, faults))

        def list_earlier(block: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            neighbours, factors, count, least, faults = carry
            entry, factor, wrong = self._earlier(chunk, new, block)
            counts = list(itertools.accumulate(factor < 1, initial=count))
            slot = settle(jnp.where(factor < 1, jnp.stack(counts[:-1]), -1))
            tables = _inserted(neighbours, slot, entry), _inserted(factors, slot, factor)
            least = functools.reduce(jnp.multiply, factor, least)
            return *tables, counts[-1], least, jnp.maximum(faults, wrong)

        shape = _KEPT, *share.shape
        empty_lists = (
            jnp.zeros(shape, np.int32),
            jnp.ones(shape, np.float32),
            jnp.zeros(shape[1:], np.int32),
        )
        so_far: tuple[Array, ...] = *empty_lists, chances[0], faults
        *tables, count, least, faults = control.fori_loop(
            np.int32(0), _blocks(new), list_earlier, so_far
        )
        status = self._status(i, (least, chances[1]))
        return _Survey(chances, tables[0], tables[1], count.max(), status), faults

    def _chances(self, i: Array, status: Array, found: _Survey) -> Array:
        """The least and the greatest chance of birth, given the `status` of the new points."""

        def times_listed(block: Array, chances: Array) -> Array:
            entry, factor = (
                rows(x.reshape(len(x), -1, _BLOCK, *x.shape[2:]), (i, block))
                for x in (found.neighbours, found.factors)
            )
            return _times_present(chances, *settle((factor, at(status, entry))))

        def times_all(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            chunk = self._chunk(i)
            new = cells.runs(self.new.first, chunk.span, chunk.searching)

            def times_block(block: Array, chances: Array) -> Array:
                entry, factor, _ = self._earlier(chunk, new, block)
                return _times_present(chances, factor, settle(at(status, entry)))

            return jnp.bool_(False), control.fori_loop(
                np.int32(0), _blocks(new), times_block, carry[1]
            )

        most = rows(found.most, i)
        blocks = jnp.where(most > _KEPT, 0, (most + _BLOCK - 1) // _BLOCK)
        chances = control.fori_loop(np.int32(0), blocks, times_listed, rows(found.chances, i))
        # A loop that runs once or not at all, since under `vmap` a branch would always run.
        return control.while_loop(lambda x: x[0], times_all, (most > _KEPT, chances))[1]

    def _status(self, i: Array, chances: Array | tuple[Array, Array]) -> Array:
        """Compare the marks of chunk `i` with the least and the greatest chances of birth."""
        marks = self._rows(self.marks, i)
        return settle((marks <= chances[0]) * SURELY | (marks <= chances[1]) * MAYBE)

    def _earlier(self, chunk: _Chunk, new: cells.Runs, block: Array) -> tuple[Array, ...]:
        """For a block of new candidates: their entries, their factors if earlier, and any fault."""
        entry, there = cells.candidates(new, block * _BLOCK, _BLOCK, self._lanes)
        alive = there & (at(self.born, entry) < chunk.born[None])
        return entry, *self._factors(chunk, self.new, entry, alive)

    def _factors(
        self, chunk: _Chunk, others: Pattern, entry: Array, alive: Array
    ) -> tuple[Array, Array]:
        """The interactions with these entries of `others`, or 1 if not `alive`, and any fault."""
        rules = self.rules
        gaps = [at(x, entry) - y[None] for x, y in zip(others.points, chunk.points, strict=True)]
        reach = jnp.asarray(rules.reach, np.float32)
        reach = jnp.tile(reach, (1, self._chunk_rows)) if reach.ndim else reach
        distance = settle(jnp.where(alive, distances(gaps, rules.window, rules.periodic), reach))
        factor = _in_lanes(rules.interaction, distance.reshape(-1, self._lanes))
        factor = settle(jnp.where(distance < reach, factor.reshape(entry.shape), 1))
        wrong = ~((factor >= 0) & (factor <= 1))
        return jnp.where(wrong, 1, factor), functools.reduce(jnp.logical_or, wrong) * INTERACTION

    def _chunk(self, i: Array) -> _Chunk:
        place = i * self._chunk_rows + lax.iota(np.int32, self._chunk_rows)
        whole = self.new.points, self.born, self.new.cell
        points, born, cell = settle(jax.tree.map(lambda x: self._rows(x, i), whole))
        span = cells.spans(cell.reshape(-1, self._lanes), self.counts, self.rules.periodic)
        real = place[:, None] < self.new.size[None]
        return _Chunk(
            points, born, *settle((real.ravel(), (real & ~self.old.blind[None]).ravel())), span
        )

    def _rows(self, table: Array, i: Array) -> Array:
        return rows(table.reshape(-1, self._chunk_rows * self._lanes), i)


def _inserted(table: Array, slots: Array, values: Array) -> Array:
    """Write each of the `values` to its slot. For so few rows, a scatter would be slower."""
    row = lax.broadcasted_iota(np.int32, table.shape, 0)
    for slot, value in zip(slots, values, strict=True):
        table = jnp.where(row == slot[None], value[None], table)
    return table


def distances(gaps: list[Array], window: tuple[float, ...], periodic: bool) -> Array:
    """Euclidean distances, from the differences of the coordinates along each axis."""
    if periodic:
        gaps = [
            jnp.minimum(abs(x), np.float32(side) - abs(x))
            for x, side in zip(gaps, window, strict=True)
        ]
    return jnp.sqrt(sum(x * x for x in gaps))


def _times_present(chances: Array, factors: Array, status: Array) -> Array:
    """Multiply the two chances of birth by the factors of the neighbours that each one counts.

    The least chance counts every neighbour that may be present, and the greatest counts only those
    that surely are.
    """
    bit = (2 - lax.iota(np.uint8, 2)).astype(status.dtype)[:, None]  # MAYBE, then SURELY
    for factor, each in zip(factors, status, strict=True):
        chances *= jnp.where((each[None] & bit) > 0, factor[None], 1)
    return chances


def _blocks(found: cells.Runs) -> Array:
    """How many blocks it takes to cover the candidates of the point that has the most."""
    return (found.ends[-1].max() + _BLOCK - 1) // _BLOCK


def _put(table: Array, row: Array, i: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, i, 0, allow_negative_indices=False)


def _in_lanes(function: Traced, x: Array) -> Array:
    """Apply a user's function to each row of `x` in each lane, where the lanes are the last axis.

    In `sample_each`, a constant of the function may differ between lanes. It then has one more axis
    than it was traced with.
    """
    types = (function.code.types[v] for v in function.code.main.inputs)
    axes = [
        -1 if c.ndim > t.ndim else None for c, t in zip(function.constants, types, strict=False)
    ]

    def one(constants: list[Numbers], x: Array) -> Array:
        return dataclasses.replace(function, closed_over=constants, bound=[])(x)

    return jax.vmap(jax.vmap(one, (axes, -1)), (None, 0))(function.constants, x)
