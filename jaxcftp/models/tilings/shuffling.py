"""Domino shuffling, which grows an exact sample of an Aztec diamond one order at a time.

This is not coupling from the past, and it runs no Markov chain. To go from order k - 1 to order k,
any two dominoes that would pass through each other are destroyed, every other domino slides by one
cell in its own direction, and each empty 2 × 2 block is filled with a random pair of dominoes. If
the smaller tiling is an exact sample, then so is the larger. Elkies and others proved that for the
uniform law, where the pair is chosen by a fair coin, and Propp extended it to any weights.
`renewal` defines the blocks, and computes the probabilities for weighted pairs.

A tiling is stored as four *planes* of bits, one for each domino of a block. Block (i, j) is bit
`i % 32` of word `(i // 32) * width + j`. A slide is then a shift of bits and of words, and 32
blocks move at once. The orders are grouped in a few *stages*, so that the early ones can use
smaller arrays.

A fair choice takes one random bit for each block. A weighted choice compares a random fraction with
a 32-bit threshold, one binary digit at a time and for 32 blocks at once. The comparison stops as
soon as every block is decided, which halves the work and does not change the result.

References:
    Elkies, Kuperberg, Larsen and Propp (1992), Journal of Algebraic Combinatorics 1, 219–234.

    Propp (2003), Theoretical Computer Science 303, 267–301.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.kernel import Direct, Hints
from jaxcftp.core.keys import words_at
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle, settle_words, shareable_array
from jaxcftp.models.common.parameters import threshold
from jaxcftp.models.tilings.renewal import BOTTOM, LEFT, RIGHT, TOP, Weights, renew, renewals

u32 = np.uint32
BITS = 32
# The direction of a cell's partner, as in a sample of `Dominoes`.
TO_UP, TO_RIGHT, TO_DOWN, TO_LEFT = 1, 2, 3, 4
# A table has a plane for each binary digit of the thresholds, and then two more. They mark the
# blocks whose pair is certainly horizontal, and the blocks whose pair is random.
CERTAIN, RANDOM = BITS, BITS + 1
_TABLE_PLANES = BITS + 2
_DIGITS_AT_ONCE = 4
# Stages end near these fractions of the order. More would save little, and be slow to compile.
_STAGE_SHARES = 0.5, 0.8
_VECTOR = 8  # A stage's width is a multiple of this many words.
_FAIR_TILE_WORDS, _WEIGHTED_TILE_WORDS = 2**13, 2**12
_CELL_BYTES = 4  # The working memory for each cell of the diamond's bounding square.


class Stage(NamedTuple):
    """The orders `first` to `last`, which share one size of array."""

    first: int
    last: int

    @property
    def height(self) -> int:
        return -(-self.last // BITS)

    @property
    def width(self) -> int:
        return -(-self.last // _VECTOR) * _VECTOR

    @property
    def words(self) -> int:
        return self.height * self.width


def stages(order: int) -> list[Stage]:
    ends = {BITS * round(share * order / BITS) for share in _STAGE_SHARES}
    lasts = [*sorted(end for end in ends if 0 < end < order), order]
    return [Stage(before + 1, last) for before, last in zip([0, *lasts], lasts, strict=False)]


def table_bytes(order: int) -> int:
    return sum(4 * _TABLE_PLANES * x.words * (x.last - x.first + 1) for x in stages(order))


@pytree
class Shuffling(Direct):
    """The kernel of domino shuffling. It has no chain, so `finish` does all the work."""

    tables: list[Numbers] | None  # For each stage uint32[orders, planes, words]; None if all fair.
    source: Numbers  # For each cell that `decode` needs, its row of `_directions`.
    decode: Callable[[Array], Array]  # A `Partial` from those directions to samples.
    order: int = dataclasses.field(metadata=STATIC)

    def finish(self, bounds: Array, keys: Array) -> Array:
        planes = jnp.zeros((4, len(keys), 0, 0), u32)
        for number, stage in enumerate(stages(self.order)):
            table = None if self.tables is None else jnp.asarray(self.tables[number])
            planes = _grown(planes, stage, table, keys)
        directions = _directions(planes, self.order)
        return self.decode(jnp.moveaxis(settle(rows(directions, self.source)), -1, 0))

    def hints(self, lane_bytes: int = 1) -> Hints:
        tile_words = _FAIR_TILE_WORDS if self.tables is None else _WEIGHTED_TILE_WORDS
        return Hints(
            cpu_lanes=tile_words // stages(self.order)[-1].words,
            working_bytes=_CELL_BYTES * (2 * self.order) ** 2,
            likely_horizon=1,
            owns_tables=True,
        )


def _grown(planes: Array, stage: Stage, table: Array | None, keys: Array) -> Array:
    """Run one stage on planes [4, lanes, height, width]."""
    lanes, width = len(keys), stage.width
    growth = (0, stage.height - planes.shape[2]), (0, width - planes.shape[3])
    planes = jnp.pad(planes, ((0, 0), (0, 0), *growth)).reshape(4, lanes, stage.words)
    word_row, column = np.divmod(np.arange(stage.words, dtype=np.int32), width)

    def shuffle(order: Array, old: list[Array]) -> list[Array]:
        # The last column and row are still empty, so nothing slides in from the row before.
        right, left, bottom = settle([jnp.pad(x, ((0, 0), (width + 1, 0))) for x in old[1:]])

        def back(plane: Array, words: int) -> Array:
            return plane[:, width + 1 - words :][:, : stage.words]

        def down(plane: Array, words: int) -> Array:
            return back(plane, words) << u32(1) | back(plane, words + width) >> u32(BITS - 1)

        moved = [old[TOP], back(right, 1), down(left, 0), down(bottom, 1)]
        rows_inside = jnp.clip(order - BITS * word_row, 0, BITS).astype(u32)
        inside = jnp.where(column < order, ~(~u32(0) << rows_inside), u32(0))
        empty = settle(~functools.reduce(jnp.bitwise_or, moved) & settle(inside)[None])
        if table is None:
            horizontal = _fair_choices(keys, order, stage.words)
        else:
            horizontal = _weighted_choices(keys, order, rows(table, order - stage.first), empty)
        created = [horizontal, ~horizontal, ~horizontal, horizontal]
        return [(moved[d] & ~moved[3 - d]) | (empty & created[d]) for d in range(4)]

    first, stop = np.int32(stage.first), np.int32(stage.last + 1)
    grown = control.fori_loop(first, stop, shuffle, list(planes))
    return jnp.stack(grown).reshape(4, lanes, stage.height, width)


def _fair_choices(keys: Array, order: Array, words: int) -> Array:
    """One fair bit for each block, which is 1 for a horizontal pair.

    Each order has its own random stream. The first word of each counter serves the first half of
    the blocks, and the second word serves the other half.
    """
    halves = words_at(keys[:, None], order.astype(u32), lax.iota(u32, words // 2)[None])
    return settle(jnp.concatenate(settle_words(*halves), axis=1))


def _weighted_choices(keys: Array, order: Array, table: Array, empty: Array) -> Array:
    """One bit for each empty block, which is 1 if its random fraction is below its threshold.

    Binary digits 2d and 2d + 1 of the fractions are the two words of stream 16 × order + d. A block
    is *tied* while the digits of its fraction have all equalled those of its threshold.
    """
    counters = lax.iota(u32, empty.shape[1])[None]

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        digit, _, tied = carry
        return (digit < BITS) & (tied.max() > 0)

    def compare(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        digit, below, tied = carry
        limits = settle(lax.dynamic_slice_in_dim(table, digit, _DIGITS_AT_ONCE))
        for pair in range(0, _DIGITS_AT_ONCE, 2):
            stream = (order * BITS + digit + pair).astype(u32) // u32(2)
            drawn = words_at(keys[:, None], stream, counters)
            for random, limit in zip(drawn, limits[pair : pair + 2, None], strict=True):
                below |= tied & limit & ~random
                tied &= ~(limit ^ random)
        return digit + _DIGITS_AT_ONCE, *settle_words(below, tied)

    start = jnp.int32(0), empty & table[CERTAIN][None], empty & table[RANDOM][None]
    return control.while_loop(unfinished, compare, start)[1]


def _directions(planes: Array, order: int) -> Array:
    """int8[cells + 1, lanes]: the direction of each cell's partner, and then a 0.

    The cells are the top right ones of blocks [order + 1, order], and then the top left ones of
    blocks [order, order + 1]. Each is also a bottom cell of the block before.
    """
    planes = settle(jnp.moveaxis(planes[..., :order], 1, -1))
    bit = lax.iota(u32, BITS)[None, :, None, None]

    def marks(domino: int, direction: int) -> Array:
        return (planes[domino][:, None] >> bit & u32(1)) * u32(direction)

    def of(first: Array, second: Array, padding: tuple[tuple[int, int], ...]) -> Array:
        blocks = settle((first | second).astype(np.int8)).reshape(-1, *planes.shape[2:])[:order]
        return jnp.pad(blocks, (*padding, (0, 0))).reshape(-1, planes.shape[-1])

    top_right = of(marks(TOP, TO_LEFT), marks(RIGHT, TO_DOWN), ((0, 1), (0, 0)))
    bottom_left = of(marks(BOTTOM, TO_RIGHT), marks(LEFT, TO_UP), ((1, 0), (0, 0)))
    top_left = of(marks(TOP, TO_RIGHT), marks(LEFT, TO_DOWN), ((0, 0), (0, 1)))
    bottom_right = of(marks(BOTTOM, TO_LEFT), marks(RIGHT, TO_UP), ((0, 0), (1, 0)))
    nothing = jnp.zeros_like(top_left[:1])
    colours = settle([top_right | bottom_left, top_left | bottom_right])
    return settle(jnp.concatenate([*colours, nothing]))


def cell_numbers(order: int) -> np.ndarray:
    """[2 order, 2 order]: each cell's row of `_directions`. Outside the diamond it is the last."""
    count = order * (order + 1)
    numbers = np.full((2 * order, 2 * order), 2 * count, np.int32)
    i, j = np.indices((order + 1, order), np.int32)
    numbers[i + j, j - i + order] = i * order + j
    i, j = np.indices((order, order + 1), np.int32)
    numbers[i + j, j - i + order - 1] = count + i * (order + 1) + j
    return numbers


def tables_for(weights: Weights) -> tuple[list[Numbers], Numbers | bool]:
    """The table of each stage, and whether traced weights allow any tiling."""
    order = weights.mantissa.shape[-1]
    if is_traced(weights):
        return _traced_tables(weights, order)
    steps, tables = renewals(weights), []
    for stage in reversed(stages(order)):
        table = shareable_array((stage.last - stage.first + 1, _TABLE_PLANES, stage.words), u32)
        for row, step in zip(table[::-1], steps, strict=False):
            row[:] = _planes(step.horizontal, step.vertical, stage)
        tables.append(table)
    return list(reversed(tables)), True


def _traced_tables(weights: Weights, order: int) -> tuple[list[Numbers], Array]:
    """`tables_for` under a trace. Shapes cannot shrink in a loop, so each order is padded."""

    def step(stage: Stage, weights: Weights, size: Array) -> tuple[Weights, tuple[Array, Array]]:
        found = renew(weights)
        inside = np.indices(found.horizontal.shape).max(0) < size
        assert found.total.power is not None
        power = jnp.where(inside, found.total.power, 0).sum(dtype=np.int32)
        padding = (0, 0), (0, 1), (0, 1)
        padded = jax.tree.map(lambda x: jnp.pad(x, padding, constant_values=1), found.smaller)
        return padded, (jnp.asarray(_planes(found.horizontal, found.vertical, stage)), power)

    tables, power = [], jnp.int32(0)
    for stage in reversed(stages(order)):
        weights = jax.tree.map(lambda x, size=stage.last: x[:, :size, :size], weights)
        sizes = jnp.arange(stage.first, stage.last + 1, dtype=np.int32)
        body = functools.partial(step, stage)
        weights, (table, powers) = control.scan(body, weights, sizes, reverse=True)
        tables.append(table)
        power += powers.sum(dtype=np.int32)
    return list(reversed(tables)), power == 0


def _planes(horizontal: Numbers, vertical: Numbers, stage: Stage) -> Numbers:
    """uint32[planes, words]: one order's thresholds, with the most significant digit first."""
    xp = namespace(horizontal)
    limit, certain = threshold(horizontal, vertical)
    padding = (0, BITS * stage.height - len(limit)), (0, stage.width - len(limit))

    def by_bit(x: Numbers) -> Numbers:
        """[32, words], where row r has the blocks that are bit r of their words."""
        blocks = xp.pad(x, padding).reshape(stage.height, BITS, stage.width)
        return xp.swapaxes(blocks, 0, 1).reshape(BITS, stage.words)

    digits = _transposed_bits(by_bit(limit))[::-1]
    shifts = np.arange(BITS, dtype=u32)[:, None]
    is_certain = (by_bit(certain).astype(u32) << shifts).sum(0, dtype=u32)
    is_random = xp.bitwise_or.reduce(digits, axis=0)
    return xp.concatenate([digits, is_certain[None], is_random[None]])


def _transposed_bits(words: Numbers) -> Numbers:
    """Exchange bit b of row r with bit r of row b, by swapping ever smaller corners."""
    xp = namespace(words)
    for size in (16, 8, 4, 2, 1):
        low_bits = u32(sum(1 << bit for bit in range(BITS) if not bit & size))
        halves = words.reshape(-1, 2, size, words.shape[-1])
        first, second = halves[:, 0], halves[:, 1]
        differing = ((first >> u32(size)) ^ second) & low_bits
        swapped = xp.stack([first ^ (differing << u32(size)), second ^ differing], axis=1)
        words = swapped.reshape(words.shape)
    return words
