"""Heat bath for spins with several values, on any graph, with weights of either sign.

The update uses the Gumbel-max trick. Each value of a spin has a *score*, which is its conditional
log weight plus independent Gumbel noise, and the spin takes the value with the highest score. That
is an exact draw from its conditional law. All copies of the chain share the noise.

Two bounding chains keep track of what each spin could be in any copy:

- `Sets`, for the Potts model, keeps a set of colours. From the neighbours' sets we find the least
  and the greatest possible score of each colour. A colour is dropped if its greatest score loses to
  another colour's least score, because then it wins in no copy.
- `Ranges`, for ordered values, keeps the lowest and the highest value. For fixed noise, the winning
  value rises with the local field Σ w_ij x_j, so the least and the greatest local field give the
  new range.

Either way the bounds contain every copy of the chain, so all copies have coalesced once each spin
has a single value left. Scores are floating-point sums in a fixed order. Rounding such a sum is
monotone in each term, so the bounds hold for the rounded chain too.

Noise: Gumbel noise is -log E for an exponential E. Only the ratios of a spin's exponentials matter,
so we use the gaps between uniform points on a circle, one point for each value. The first point can
stay at 0, which saves a random word. Point c comes from Threefry stream c - 1. Each counter gives
two words: the first serves a cell in the first half of a block, and the second a cell in the second
half.

Layout: the bounds are [cells, lanes], with the blocks and stages of `weighted`. The last cells are
constant, one for each value, and stand for the clamped vertices.

Huber (2004), Annals of Applied Probability 14, 734–753.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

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

MOST_COLOURS = 32  # A set has one bit for each colour in a 32-bit word.
MOST_VALUES = 16  # A range has four bits (a nibble) for each of its ends.
_NIBBLE = np.uint8(15)
_TILE_BYTES, _LEAST_LANES, _MOST_LANES = 2**20, 32, 4096
_SCORE_BYTES = 8  # The memory for one score and its noise.
_PATIENCE = 512  # After this many steps with no coalescence, the model may be out of reach.
# A function that gives `Stage.weight` for each entry of the free vertices' `Adjacency`.
ByEntry = Callable[[weighted.Free], Numbers]


class Stage(NamedTuple):
    """The tables for blocks of equal size, which are updated in one loop."""

    neighbour: Numbers  # int32[blocks, passes, neighbours, vertices]: each neighbour's cell.
    weight: Numbers  # In the same shape: its weight, or for `TableSets` the number of its table.
    own: Numbers  # float32[blocks, values, vertices]: log weights from the field and from clamps.


# The dataclass fields of `_Several`, in order.
_Fields = tuple[np.ndarray, np.ndarray, list[Stage], tuple[int, ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class _Several(Kernel):
    """The sweep that the bounding chains share. A subclass says what a cell holds."""

    place: Numbers  # int32, shaped like a sample: each vertex's cell.
    initial: Numbers  # [cells]: the bounds in which every free vertex may have any value.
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
        """Return the new cells of one block, given each value's score without its neighbours."""
        return self._new(self._sums(bounds, block), scores)

    def finish(self, bounds: Array, keys: Array) -> Array:
        number = self._number(jnp.moveaxis(rows(bounds, self.place), -1, 0))
        return rows(jnp.asarray(self.values, np.int8), number.astype(np.int32))

    def hints(self, lane_bytes: int = 1) -> Hints:
        working = _SCORE_BYTES * len(self.values) * len(self.initial)
        lanes = int(np.clip(_TILE_BYTES // working, _LEAST_LANES, _MOST_LANES))
        return Hints(cpu_lanes=lanes, working_bytes=working, patience=_PATIENCE)

    def _scores(self, own: Array, first: Array, keys: Array) -> list[Array]:
        """Return each value's own log weight plus Gumbel noise, as [vertices, lanes] for each."""
        count, size = own.shape[:2]
        counters = first + lax.iota(np.int32, (size + 1) // 2)
        points = [jnp.zeros((size, len(keys)), np.uint32)]
        for stream in range(count - 1):
            halves = settle_words(*random_words(keys, counters, lanes_last=True, stream=stream))
            points.append(settle(jnp.concatenate(halves))[:size])
        gaps = [_gap_after(c, points) for c in range(count)]
        return settle([per_lane(x) - elementary.log(gap) for x, gap in zip(own, gaps, strict=True)])

    def _sums(self, bounds: Array, block: Stage) -> list[Array]:
        """Add up the `_pulls` of all the neighbours of each vertex in a block."""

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
        """Return how many sums over the neighbours an update needs."""
        raise NotImplementedError

    def _pulls(self, cells: Array, weight: Array) -> list[Array]:
        """Return what one neighbour adds to each of those sums."""
        raise NotImplementedError

    def _new(self, sums: list[Array], scores: list[Array]) -> Array:
        """Return the new cells, given the sums and the scores."""
        raise NotImplementedError

    def _number(self, cells: Array) -> Array:
        """Return the index in `values` of each cell's lowest possible value."""
        raise NotImplementedError


def _gap_after(c: int, points: list[Array]) -> Array:
    """Return the fraction of the circle from point c to the next point. It is never 0."""
    ahead = [x - points[c] for x in points[:c] + points[c + 1 :]]
    gap = functools.reduce(jnp.minimum, ahead, ~jnp.zeros_like(points[c]))
    return share_of(gap)


def _has_several(bits: Array) -> Array:
    return (bits & (bits - 1)) > 0


@pytree
class Sets(_Several):
    """The bounding chain for the Potts model. A cell has a bit for each possible colour."""

    def met(self, bounds: Array) -> Array:
        return ~_has_several(bounds).any(axis=0)

    def _sums_kept(self) -> int:
        return 2 * len(self.values)  # The least and the greatest sum for each colour.

    def _pulls(self, cells: Array, weight: Array) -> list[Array]:
        cells = cells.astype(np.uint32)
        sure = jnp.where(_has_several(cells), 0, cells)
        # A colour's least sum counts a positive weight only if the neighbour surely has that
        # colour, and a negative weight if it may have it. The greatest sum does the reverse.
        ends = jnp.where(weight < 0, cells, sure), jnp.where(weight < 0, sure, cells)
        # Multiplying by 0 or 1 is exact, so a fused multiply-add cannot change the result.
        bits = [(x.astype(np.int32) >> c) & 1 for x in ends for c in self.values]
        return [x.astype(np.float32) * weight for x in bits]

    def _new(self, sums: list[Array], scores: list[Array]) -> Array:
        q, new = len(scores), jnp.zeros(scores[0].shape, self.initial.dtype)
        least, most = (
            [x + y for x, y in zip(sums[k : k + q], scores, strict=True)] for k in (0, q)
        )
        for c in range(q):
            may = jnp.ones(new.shape, bool)  # A tie goes to the lowest colour.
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
    """The bounding chain for ordered values, as in the Blume–Capel model.

    A cell's low nibble is the index of the lowest possible value, and its high nibble is that of
    the highest. With no negative weight, these are the usual lower and upper copies of a monotone
    chain.
    """

    def met(self, bounds: Array) -> Array:
        return ((bounds & _NIBBLE) == (bounds >> 4)).all(axis=0)

    def copies(self, bounds: Array, keys: Array) -> Array:
        return jnp.stack([self.finish(bounds >> shift, keys) for shift in (0, 4)])

    def _sums_kept(self) -> int:
        return 2

    def _pulls(self, cells: Array, weight: Array) -> list[Array]:
        def pull(number: Array) -> Array:
            # We select among finished products. A product that fed the sum directly might become a
            # fused multiply-add in some compiled forms, and be rounded differently.
            found = weight * np.float32(self.values[0])
            for k, value in enumerate(self.values[1:], 1):
                found = jnp.where(number >= k, weight * np.float32(value), found)
            return found

        cells = cells.astype(np.int32)
        low, high = cells & _NIBBLE, cells >> 4
        return [pull(jnp.where(weight < 0, high, low)), pull(jnp.where(weight < 0, low, high))]

    def _new(self, sums: list[Array], scores: list[Array]) -> Array:
        def crossover(a: int, b: int) -> Array:
            """Return the local field above which value b beats value a."""
            level = (scores[a] - scores[b]) / np.float32(self.values[b] - self.values[a])
            # A traced clamp gives a score of -inf to the values that it rules out.
            return jnp.where(scores[b] == -np.inf, np.inf, level)

        new, count = jnp.zeros(scores[0].shape, np.uint8), len(scores)
        # The spin's index is at least k if some value from k upwards beats all those below k.
        for k in range(1, count):
            beats = [
                functools.reduce(jnp.maximum, [crossover(a, b) for a in range(k)])
                for b in range(k, count)
            ]
            level = functools.reduce(jnp.minimum, beats)
            new += (sums[0] > level) * np.uint8(1) + (sums[1] > level) * np.uint8(1 << 4)
        return new

    def _number(self, cells: Array) -> Array:
        return cells & _NIBBLE


def sets(terms: Terms) -> Sets:
    """Make the heat-bath kernel of a Potts model."""
    return Sets(*fields_of_sets(terms, functools.partial(_weights, terms)))


def fields_of_sets(terms: Terms, by_entry: ByEntry) -> _Fields:
    """Return the dataclass fields of `Sets`, which `TableSets` shares."""
    dtype = np.min_scalar_type(2 ** len(terms.values) - 1)
    single = (1 << np.arange(len(terms.values))).astype(dtype)
    return _fields(terms, single.sum(dtype=dtype), single, by_entry)


def ranges(terms: Terms) -> Ranges:
    """Make the heat-bath kernel of a model with ordered values and terms w_ij x_i x_j."""
    single = np.arange(len(terms.values), dtype=np.uint8) * np.uint8(0x11)
    unknown = single[-1] & ~_NIBBLE
    return Ranges(*_fields(terms, unknown, single, functools.partial(_weights, terms)))


def _weights(terms: Terms, free: weighted.Free) -> Numbers:
    weights = namespace(terms.weights).broadcast_to(terms.weights, len(terms.graph.edges))
    return weights[free.edges][free.around.edge].astype(np.float32)


def _fields(terms: Terms, unknown: np.integer, single: np.ndarray, by_entry: ByEntry) -> _Fields:
    """Return the dataclass fields of `_Several`.

    `unknown` is the cell that allows every value, and `single[k]` is the cell for value k alone.
    """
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
