"""Which of a step's proposals are surely born, and which may be.

A point's word holds its time of birth above two bits, `SURELY` and `MAYBE`. Births of one step
depend on each other, so their bounds are narrowed until nothing changes. Before that, a survey
finds what narrowing does not change: the old points' part in each chance, and each point's earlier
neighbours. Places are taken a chunk at a time, for as far as any lane has points. A chunk's
arrays are flat, so that few lanes still fill a vector.

A product is always taken in the order of the candidates, so it is the same in chunks of any size.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.xla import rows, settle
from jaxcftp.models.points import cells
from jaxcftp.models.points.cells import Pattern, at
from jaxcftp.tracing.fresh import Traced

SURELY, MAYBE, STATUS = np.uint32(1), np.uint32(2), np.uint32(3)
INVALID, INTERACTION, INTENSITY, PROPOSALS, CAPACITY = map(np.uint8, range(1, 6))  # faults
CHUNK, _LEAST_ROWS = 4096, 16  # points of all lanes, and of each
_BLOCK = 4  # candidates, or neighbours, at a time
_KEPT = 2 * _BLOCK  # neighbours. If a point has more, its chunk finds them again in each pass


class Bounds(NamedTuple):
    pattern: Pattern
    words: Array
    blind: Array  # [lanes]: whether anything at all may be there, as at first
    fault: Array  # [lanes]


class Rules(NamedTuple):
    reach: Array
    interaction: Traced
    thinning: Traced | None
    window: tuple[float, ...]
    periodic: bool


class _Chunk(NamedTuple):
    """Some places of the new pattern."""

    points: list[Array]
    born: Array
    real: Array
    seeing: Array  # after blind bounds no birth is sure, so no neighbour can rule another out
    span: tuple[Array, Array]


class _Survey(NamedTuple):
    """Each has a row for each chunk."""

    chances: Array  # the least and the greatest, if no new point were there
    neighbours: Array
    factors: Array
    most: Array  # neighbours of a point
    status: Array  # if every new point may be there


@dataclasses.dataclass(frozen=True)
class Births:
    rules: Rules
    old: Bounds
    new: Pattern
    born: Array
    marks: Array
    counts: Array  # of cells

    @property
    def _lanes(self) -> int:
        return self.born.shape[1]

    @property
    def _size(self) -> int:
        """Of a chunk: a power of two that divides the places."""
        return math.gcd(
            len(self.born), 1 << (max(CHUNK // self._lanes, _LEAST_ROWS).bit_length() - 1)
        )

    def decide(self) -> tuple[Array, Array]:
        """The new pattern's words, and each lane's fault."""
        (places, lanes), size = self.born.shape, self._size
        chunks = (self.new.size.max() + size - 1) // size

        def table(dtype: Any, *middle: int) -> Array:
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

        first = found.status, found.most.any()
        status, _ = control.while_loop(lambda carry: carry[1], one_pass, first)
        return self.born | status.reshape(places, lanes), faults.reshape(size, lanes).max(0)

    def _survey(self, i: Array, faults: Array) -> tuple[_Survey, Array]:
        chunk = self._chunk(i)
        share = chunk.real.astype(np.float32)
        if self.rules.thinning is not None:
            points = jnp.stack([x.reshape(-1, self._lanes) for x in chunk.points], 1)
            share = settle(_in_lanes(self.rules.thinning, points).ravel())
            wrong = chunk.real & ~((share >= 0) & (share <= 1))
            faults = jnp.maximum(faults, wrong * INTENSITY)
            share = jnp.where(chunk.real & ~wrong, share, 0)
        old, new = (
            cells.runs(x.first, chunk.span, chunk.seeing) for x in (self.old.pattern, self.new)
        )

        def meet_old(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            entry, there = cells.candidates(old, block * _BLOCK, _BLOCK, self._lanes)
            words = settle(at(self.old.words, entry))
            alive = there & ((words & ~STATUS) > chunk.born[None])
            factor, wrong = self._factors(chunk, self.old.pattern, entry, alive)
            return _times(carry[0], factor, words), jnp.maximum(carry[1], wrong)

        both = jnp.stack([jnp.where(chunk.seeing, share, 0), share])
        both, faults = control.fori_loop(np.int32(0), _blocks(old), meet_old, (both, faults))

        def keep_new(block: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            neighbours, factors, count, least, faults = carry
            entry, factor, wrong = self._earlier(chunk, new, block)
            counts = list(itertools.accumulate(factor < 1, initial=count))
            slot = settle(jnp.where(factor < 1, jnp.stack(counts[:-1]), -1))
            tables = _inserted(neighbours, slot, entry), _inserted(factors, slot, factor)
            least = functools.reduce(jnp.multiply, factor, least)
            return *tables, counts[-1], least, jnp.maximum(faults, wrong)

        shape = _KEPT, *share.shape
        none = (
            jnp.zeros(shape, np.int32),
            jnp.ones(shape, np.float32),
            jnp.zeros(shape[1:], np.int32),
        )
        so_far: tuple[Array, ...] = *none, both[0], faults
        *tables, count, least, faults = control.fori_loop(
            np.int32(0), _blocks(new), keep_new, so_far
        )
        status = self._status(i, (least, both[1]))
        return _Survey(both, tables[0], tables[1], count.max(), status), faults

    def _chances(self, i: Array, status: Array, found: _Survey) -> Array:
        """The least and the greatest chance of birth, given the `status` of the new points."""

        def meet_kept(block: Array, both: Array) -> Array:
            entry, factor = (
                rows(x.reshape(len(x), -1, _BLOCK, *x.shape[2:]), (i, block))
                for x in (found.neighbours, found.factors)
            )
            return _times(both, *settle((factor, at(status, entry))))

        def meet_all(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            chunk = self._chunk(i)
            new = cells.runs(self.new.first, chunk.span, chunk.seeing)

            def meet(block: Array, both: Array) -> Array:
                entry, factor, _ = self._earlier(chunk, new, block)
                return _times(both, factor, settle(at(status, entry)))

            return jnp.bool_(False), control.fori_loop(np.int32(0), _blocks(new), meet, carry[1])

        most = rows(found.most, i)
        blocks = jnp.where(most > _KEPT, 0, (most + _BLOCK - 1) // _BLOCK)
        both = control.fori_loop(np.int32(0), blocks, meet_kept, rows(found.chances, i))
        # A loop that runs once or not at all, since under `vmap` a branch would always run.
        return control.while_loop(lambda x: x[0], meet_all, (most > _KEPT, both))[1]

    def _status(self, i: Array, chances: Any) -> Array:
        marks = self._rows(self.marks, i)
        return settle((marks <= chances[0]) * SURELY | (marks <= chances[1]) * MAYBE)

    def _earlier(self, chunk: _Chunk, new: cells.Runs, block: Array) -> tuple[Array, ...]:
        entry, there = cells.candidates(new, block * _BLOCK, _BLOCK, self._lanes)
        alive = there & (at(self.born, entry) < chunk.born[None])
        return entry, *self._factors(chunk, self.new, entry, alive)

    def _factors(
        self, chunk: _Chunk, others: Pattern, entry: Array, alive: Array
    ) -> tuple[Array, Array]:
        """The interactions with the `others` at these places that are `alive`, and any fault."""
        rules = self.rules
        gaps = [at(x, entry) - y[None] for x, y in zip(others.points, chunk.points, strict=True)]
        reach = jnp.asarray(rules.reach, np.float32)
        reach = jnp.tile(reach, (1, self._size)) if reach.ndim else reach
        distance = settle(jnp.where(alive, distances(gaps, rules.window, rules.periodic), reach))
        factor = _in_lanes(rules.interaction, distance.reshape(-1, self._lanes))
        factor = settle(jnp.where(distance < reach, factor.reshape(entry.shape), 1))
        wrong = ~((factor >= 0) & (factor <= 1))
        return jnp.where(wrong, 1, factor), functools.reduce(jnp.logical_or, wrong) * INTERACTION

    def _chunk(self, i: Array) -> _Chunk:
        place = i * self._size + lax.iota(np.int32, self._size)
        whole = self.new.points, self.born, self.new.cell
        points, born, cell = settle(jax.tree.map(lambda x: self._rows(x, i), whole))
        span = cells.spans(cell.reshape(-1, self._lanes), self.counts, self.rules.periodic)
        real = place[:, None] < self.new.size[None]
        return _Chunk(
            points, born, *settle((real.ravel(), (real & ~self.old.blind[None]).ravel())), span
        )

    def _rows(self, table: Array, i: Array) -> Array:
        return rows(table.reshape(-1, self._size * self._lanes), i)


def _inserted(table: Array, slots: Array, values: Array) -> Array:
    """Each of the `values` in its slot. For so few rows a scatter is slower."""
    row = lax.broadcasted_iota(np.int32, table.shape, 0)
    for slot, value in zip(slots, values, strict=True):
        table = jnp.where(row == slot[None], value[None], table)
    return table


def distances(gaps: list[Array], window: tuple[float, ...], periodic: bool) -> Array:
    """From the differences along each axis."""
    if periodic:
        gaps = [
            jnp.minimum(abs(x), np.float32(side) - abs(x))
            for x, side in zip(gaps, window, strict=True)
        ]
    return jnp.sqrt(sum(x * x for x in gaps))


def _times(both: Array, factors: Array, status: Array) -> Array:
    """The least chance takes every neighbour that may be there, and the greatest the sure ones."""
    bit = (2 - lax.iota(np.uint8, 2)).astype(status.dtype)[:, None]
    for factor, each in zip(factors, status, strict=True):
        both *= jnp.where((each[None] & bit) > 0, factor[None], 1)
    return both


def _blocks(found: cells.Runs) -> Array:
    return (found.ends[-1].max() + _BLOCK - 1) // _BLOCK


def _put(table: Array, row: Array, i: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, i, 0, allow_negative_indices=False)


def _in_lanes(function: Traced, x: Array) -> Array:
    """Of each row of `x` in each lane. A constant with an axis too many has one for each lane."""
    types = (function.code.types[v] for v in function.code.main.inputs)
    axes = [
        -1 if c.ndim > t.ndim else None for c, t in zip(function.constants, types, strict=False)
    ]

    def one(constants: list[Array], x: Array) -> Array:
        return dataclasses.replace(function, closed_over=constants, bound=[])(x)

    return jax.vmap(jax.vmap(one, (axes, -1)), (None, 0))(function.constants, x)
