"""Heat bath for spins of several values, on any graph, with weights of either sign.

A spin takes the value whose score, less the logarithm of an exponential, is the greatest. Only the
ratios of the exponentials matter, so they are the gaps between random points on a circle, and the
first point needs no word. Point c takes stream c - 1: the first words of a block's counters serve
half its cells, and the second words the rest.

Bounds are [cells, lanes], in the order of `weighted`, and the last cells stand for clamped
vertices, one for each value. Scores are float sums in a fixed order, which round monotonically, so
the bounds hold whatever the rounding.

Huber (2004), Annals of Applied Probability 14, 734–753.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control, elementary
from jaxcftp.core.kernel import Hints, Kernel, per_lane
from jaxcftp.core.keys import random_words, share_of
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle, settle_words
from jaxcftp.models.spins import weighted
from jaxcftp.models.spins.terms import Terms

MOST_COLOURS, MOST_VALUES = 32, 16  # a bit for each in a word; a nibble for each end of a range
_NIBBLE = np.uint8(15)
_TILE_BYTES, _LEAST_LANES, _MOST_LANES = 2**20, 32, 4096
_SCORE_BYTES = 8  # of a score and its noise
_PATIENCE = 512
# Gives a number for each entry of the free vertices' `Adjacency`, which becomes `Stage.weight`.
ByEntry = Callable[[weighted.Free], Numbers]


class Stage(NamedTuple):
    neighbour: Any  # [blocks, passes, neighbours, vertices]
    weight: Any  # Of each neighbour. For `TableSets` it is the number of the neighbour's table.
    own: Any  # [blocks, values, vertices]


@dataclasses.dataclass(frozen=True, eq=False)
class _Several(Kernel):
    place: Any  # each vertex's cell, shaped like a sample
    initial: Any
    stages: list[Stage]
    values: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    rows_as: ClassVar[str] = "lanes"

    def start(self, lanes: int) -> Array:
        return jnp.tile(self.initial[:, None], (1, lanes))

    def step(self, bounds: Array, keys: Array) -> Array:
        first = 0
        for stage in self.stages:
            count, *_, size = stage.neighbour.shape

            def update(i: Array, bounds: Array, s: Stage = stage, first: int = first) -> Array:
                block = jax.tree.map(lambda x: rows(x, i), s)
                at = first + i * block.neighbour.shape[-1]
                new = self.updated(bounds, block, self._scores(block.own, at, keys))
                return lax.dynamic_update_slice_in_dim(bounds, settle(new), at, 0)

            bounds = control.fori_loop(np.int32(0), np.int32(count), update, bounds)
            first += count * size
        return bounds

    def updated(self, bounds: Array, block: Stage, scores: list[Array]) -> Array:
        """The new cells of one block, given the noisy score of each value."""
        return self._new(self._sums(bounds, block), scores)

    def finish(self, bounds: Array, keys: Array) -> Array:
        number = self._number(jnp.moveaxis(rows(bounds, self.place), -1, 0))
        return rows(jnp.asarray(self.values, np.int8), number.astype(np.int32))

    def hints(self, lane_bytes: int = 1) -> Hints:
        working = _SCORE_BYTES * len(self.values) * len(self.initial)
        lanes = int(np.clip(_TILE_BYTES // working, _LEAST_LANES, _MOST_LANES))
        return Hints(cpu_lanes=lanes, working_bytes=working, patience=_PATIENCE)

    def _scores(self, own: Array, first: Array, keys: Array) -> list[Array]:
        """For each value, its own part and its noise."""
        count, size = own.shape[:2]
        counters = first + lax.iota(np.int32, (size + 1) // 2)
        points = [jnp.zeros((size, len(keys)), np.uint32)]
        for stream in range(count - 1):
            halves = settle_words(*random_words(keys, counters, lanes_last=True, stream=stream))
            points.append(settle(jnp.concatenate(halves))[:size])
        gaps = [_gap_after(c, points) for c in range(count)]
        return settle([per_lane(x) - elementary.log(gap) for x, gap in zip(own, gaps, strict=True)])

    def _sums(self, bounds: Array, block: Stage) -> list[Array]:
        def add(sums: list[Array], tables: tuple[Array, Array]) -> tuple[list[Array], None]:
            for neighbour, weight in zip(*tables, strict=True):
                pulls = self._pulls(rows(bounds, neighbour), per_lane(weight))
                sums = [x + y for x, y in zip(sums, pulls, strict=True)]
            return sums, None

        shape = block.neighbour.shape[-1], bounds.shape[1]
        zeros = [jnp.zeros(shape, np.float32)] * self._sums_kept()
        if len(block.weight) == 1:
            return add(zeros, (block.neighbour[0], block.weight[0]))[0]
        return control.scan(add, zeros, (block.neighbour, block.weight))[0]

    def _sums_kept(self) -> int:
        raise NotImplementedError

    def _pulls(self, cells: Array, weight: Array) -> list[Array]:
        """What one neighbour adds to each sum."""
        raise NotImplementedError

    def _new(self, sums: list[Array], scores: list[Array]) -> Array:
        raise NotImplementedError

    def _number(self, cells: Array) -> Array:
        raise NotImplementedError


def _gap_after(c: int, points: list[Array]) -> Array:
    """The share of the circle from point c to the next. It is never 0."""
    ahead = [x - points[c] for x in points[:c] + points[c + 1 :]]
    gap = functools.reduce(jnp.minimum, ahead, ~jnp.zeros_like(points[c]))
    return share_of(gap)


def _has_several(bits: Array) -> Array:
    return (bits & (bits - 1)) > 0


@pytree
class Sets(_Several):
    """For Potts: a bit for each colour that a spin may have."""

    def met(self, bounds: Array) -> Array:
        return ~_has_several(bounds).any(axis=0)

    def _sums_kept(self) -> int:
        return 2 * len(self.values)  # the least and the greatest for each colour

    def _pulls(self, cells: Array, weight: Array) -> list[Array]:
        cells = cells.astype(np.uint32)
        sure = jnp.where(_has_several(cells), 0, cells)
        ends = jnp.where(weight < 0, cells, sure), jnp.where(weight < 0, sure, cells)
        # Each product is exact, so it makes no difference whether it is fused with its sum.
        bits = [(x.astype(np.int32) >> c) & 1 for x in ends for c in self.values]
        return [x.astype(np.float32) * weight for x in bits]

    def _new(self, sums: list[Array], scores: list[Array]) -> Array:
        q, new = len(scores), jnp.zeros(scores[0].shape, self.initial.dtype)
        least, most = (
            [x + y for x, y in zip(sums[k : k + q], scores, strict=True)] for k in (0, q)
        )
        for c in range(q):
            may = jnp.ones(new.shape, bool)  # a tie goes to the first colour
            if c:
                may &= most[c] > functools.reduce(jnp.maximum, least[:c])
            if c < q - 1:
                may &= most[c] >= functools.reduce(jnp.maximum, least[:c:-1])
            new |= may * new.dtype.type(1 << c)
        return new

    def _number(self, cells: Array) -> Array:
        return lax.population_count((cells ^ (cells - 1)) >> 1)


@pytree
class Ranges(_Several):
    """For ordered values: the number of the least in a low nibble, and of the greatest in the high.

    A spin rises with its local field, so with no negative weight this is the monotone sandwich.
    """

    def met(self, bounds: Array) -> Array:
        return ((bounds & _NIBBLE) == (bounds >> 4)).all(axis=0)

    def copies(self, bounds: Array, keys: Array) -> Array:
        return jnp.stack([self.finish(bounds >> shift, keys) for shift in (0, 4)])

    def _sums_kept(self) -> int:
        return 2

    def _pulls(self, cells: Array, weight: Array) -> list[Array]:
        def pull(number: Array) -> Array:
            # Each product is chosen whole, so that none is fused with a sum and rounded otherwise.
            found = weight * np.float32(self.values[0])
            for k, value in enumerate(self.values[1:], 1):
                found = jnp.where(number >= k, weight * np.float32(value), found)
            return found

        cells = cells.astype(np.int32)
        low, high = cells & _NIBBLE, cells >> 4
        return [pull(jnp.where(weight < 0, high, low)), pull(jnp.where(weight < 0, low, high))]

    def _new(self, sums: list[Array], scores: list[Array]) -> Array:
        def passed(a: int, b: int) -> Array:
            """The local field above which value b beats value a. A clamp has made some -inf."""
            level = (scores[a] - scores[b]) / np.float32(self.values[b] - self.values[a])
            return jnp.where(scores[b] == -np.inf, np.inf, level)

        new, count = jnp.zeros(scores[0].shape, np.uint8), len(scores)
        for k in range(1, count):  # some value from k on beats all those before it
            beats = [
                functools.reduce(jnp.maximum, [passed(a, b) for a in range(k)])
                for b in range(k, count)
            ]
            level = functools.reduce(jnp.minimum, beats)
            new += (sums[0] > level) * np.uint8(1) + (sums[1] > level) * np.uint8(1 << 4)
        return new

    def _number(self, cells: Array) -> Array:
        return cells & _NIBBLE


def sets(terms: Terms) -> Sets:
    return Sets(*fields_of_sets(terms, functools.partial(_weights, terms)))


def fields_of_sets(terms: Terms, by_entry: ByEntry) -> tuple[Any, ...]:
    dtype = np.min_scalar_type(2 ** len(terms.values) - 1)
    single = (1 << np.arange(len(terms.values))).astype(dtype)
    return _fields(terms, single.sum(dtype=dtype), single, by_entry)


def ranges(terms: Terms) -> Ranges:
    single = np.arange(len(terms.values), dtype=np.uint8) * np.uint8(0x11)
    unknown = single[-1] & ~_NIBBLE
    return Ranges(*_fields(terms, unknown, single, functools.partial(_weights, terms)))


def _weights(terms: Terms, free: weighted.Free) -> Numbers:
    weights = namespace(terms.weights).broadcast_to(terms.weights, len(terms.graph.edges))
    return weights[free.edges][free.around.edge].astype(np.float32)


def _fields(terms: Terms, unknown: Any, single: np.ndarray, by_entry: ByEntry) -> tuple[Any, ...]:
    held, own = terms.fixed(), terms.own_given_clamps()
    free, xp = weighted.free_part(terms.graph, (~np.isnan(held)).tobytes()), namespace(own)
    own = (own - own.max(1, keepdims=True))[free.vertices].astype(np.float32)
    given = by_entry(free)
    weights = weighted.padded(given).astype(given.dtype)
    cell, count, blocks = weighted.in_sweep_order(free)
    stages = [
        Stage(x.neighbour, weights[x.entry], xp.swapaxes(own[x.vertices], 1, 2)) for x in blocks
    ]
    place = (count + np.searchsorted(terms.values, np.nan_to_num(held))).astype(np.int32)
    place[free.vertices] = cell
    initial = np.append(np.full(count, unknown, single.dtype), single)
    return place.reshape(terms.graph.shape), initial, stages, tuple(terms.values.tolist())
