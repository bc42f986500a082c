"""A Poisson pattern that is drawn already sorted into cells, and the neighbours of its points.

The cells are laid end to end, and the points fall along that line at exponential gaps. Cells are
no narrower than the reach, so a point's neighbours lie in a few runs of places in the pattern, one
for each row of cells that it touches. Arrays are [places, lanes], and an *entry* is an index into
one that is flattened. How many cells there are depends on the parameters alone, so a pattern is the
same in arrays of any size.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import elementary
from jaxcftp.core.keys import random_words, share_of
from jaxcftp.core.numbers import namespace
from jaxcftp.core.xla import rows, settle, settle_words
from jaxcftp.models.points.windows import Box

CELLS_FOR_A_POINT = 4  # at most
_RADIX = 8  # rows that `running_sums` adds in one loop
_DIVIDED = 3  # axes, at most: each more would treble the runs
_LINE = 2**30  # units, in which gaps are added up exactly
_MARGIN = 1 + 1e-5  # so that rounding leaves no cell narrower than the reach


class Pattern(NamedTuple):
    points: list[Array]  # for each axis
    cell: Array
    first: Array  # [cells, lanes]: the place of each cell's first point, and then the size
    size: Array  # [lanes]


class Runs(NamedTuple):
    """A point's k-th candidate is entry k × lanes + `shifts[r]`, for the first `ends[r]` over k."""

    ends: Array
    shifts: Array


def divided_axes(window: tuple[float, ...]) -> list[int]:
    """The longest, with the very longest last."""
    return np.argsort(window, kind="stable")[-_DIVIDED:].tolist()


def divisions(window: tuple[float, ...], reach: Any, mean: Any) -> Any:
    """How many cells there are along each divided axis, for `mean` points."""
    xp, sides = namespace(reach, mean), [window[a] for a in divided_axes(window)]
    room, counts = xp.maximum(CELLS_FOR_A_POINT * mean, 1), []
    for i, side in enumerate(sides):
        least = (math.prod(sides[i:]) / room) ** (1 / (len(sides) - i))
        counts.append(xp.maximum(xp.floor(side / (_MARGIN * xp.maximum(reach, least))), 1))
        room = xp.maximum(room / counts[-1], 1)
    return xp.stack(counts).astype(np.int32)


def at(table: Array, entry: Array) -> Array:
    return rows(table.ravel(), entry)


def running_sums(x: Array) -> Array:
    """`cumsum` down a power of two of rows. XLA's own is not vector code on a CPU."""
    groups = x.reshape(-1, min(_RADIX, len(x)), x.shape[1])
    parts = jnp.split(groups, groups.shape[1], axis=1)
    row = lax.broadcasted_iota(np.int32, groups.shape, 1)
    totals = sum(parts[1:], parts[0])
    if len(groups) > 1:
        totals = running_sums(settle(totals[:, 0]))[:, None]
    later = sum(jnp.where(row < k, part, 0) for k, part in enumerate(parts) if k)
    return settle((totals - later).reshape(x.shape))


def scatter(
    keys: Array, places: int, mean: Array, counts: Array, box: Box
) -> tuple[Pattern, Array, Array]:
    """A pattern, and two more random words for each point. `counts` is [divided axes, lanes]."""
    place, window = lax.iota(np.uint32, places), box.sides
    words: list[Array] = []
    for stream in range((len(window) + 4) // 2):
        words += settle_words(*random_words(keys, place, lanes_last=True, stream=stream))
    cells = counts.prod(0, keepdims=True, dtype=np.int32)
    unit = _LINE // cells
    line = (unit * cells).astype(np.float32)
    gaps = np.float32(0.5) - elementary.log(share_of(words[0])) * elementary.divide(
        line, mean[None]
    )
    gaps = jnp.where(gaps < _LINE, gaps, _LINE)  # with a mean of 0 a gap may be NaN
    # Past the end of the line the sum may wrap round, but no point is there.
    along = running_sums(settle(gaps.astype(np.int32).astype(np.uint32)))
    past = along >= (unit * cells).astype(np.uint32)
    count = jnp.where(past, place[:, None], places).min(0).astype(np.int32)
    real = place[:, None].astype(np.int32) < count[None]
    cell = settle(jnp.where(real, lax.div(along.astype(np.int32), unit), 0))
    index = dict(
        zip(divided_axes(window), zip(_digits(cell, counts), counts, strict=True), strict=True)
    )
    points = []
    for axis, (side, word) in enumerate(zip(window, words[3:], strict=False)):
        digit, among = index.get(axis, (0, jnp.ones_like(count)))
        x = (digit + share_of(word)) * elementary.divide(
            np.array(side, np.float32), among[None].astype(np.float32)
        )
        points.append(_placed(x, box.lows[axis], box.highs[axis]))
    lane = lax.broadcasted_iota(np.int32, cell.shape, 1)
    sizes = jnp.zeros(CELLS_FOR_A_POINT * places * len(keys), np.int32)
    sizes = sizes.at[((cell + 1) * len(keys) + lane).ravel()].add(real.ravel(), mode="drop")
    first = running_sums(sizes.reshape(-1, len(keys)))
    return settle(Pattern(points, cell, first, count)), words[1], words[2]


def _placed(x: Array, low: float, high: float) -> Array:
    """From the box's corner to the user's coordinates, which rounding must not take outside it."""
    last = np.nextafter(np.float32(high), np.float32(-np.inf))
    if not low:
        return jnp.minimum(x, last)
    first = np.float32(low)
    if float(first) < low:
        first = np.nextafter(first, np.float32(np.inf))
    return jnp.clip(settle(x) + np.float32(low), first, last)


def _digits(cell: Array, counts: Array) -> list[Array]:
    digits: list[Array] = []
    for count in counts[:0:-1]:
        further = settle(lax.div(cell, count[None]))
        cell, digits = further, [cell - further * count[None], *digits]
    return [cell, *digits]


def spans(cell: Array, counts: Array, periodic: bool) -> tuple[Array, Array]:
    """For each run of cells next to these, its first cell and the one after its last."""
    (*digits, last), length = _digits(cell, counts), counts[-1:]
    along = [(jnp.maximum(last - 1, 0), jnp.minimum(last + 2, length))]
    if periodic:  # the far end of the row, unless it is among those already
        far = jnp.where(last == 0, length - 1, 0)
        along.append((far, far + (((last == 0) | (last == length - 1)) & (length > 2))))
    lows, highs = [], []
    for offsets in itertools.product((-1, 0, 1), repeat=len(digits)):
        row, there = jnp.zeros_like(cell), jnp.ones(cell.shape, bool)
        for digit, offset, count in zip(digits, offsets, counts[:, None], strict=False):
            moved = digit + offset
            if periodic:  # a side of one or two cells has fewer than three neighbours
                there &= count > offset % 3
                moved = jnp.where(moved < 0, count - 1, jnp.where(moved == count, 0, moved))
            there &= (moved >= 0) & (moved < count)
            row = row * count + moved
        lows += [jnp.where(there, row * length + low, 0) for low, _ in along]
        highs += [jnp.where(there, row * length + high, 0) for _, high in along]
    return jnp.stack(settle(lows)), jnp.stack(settle(highs))


def runs(first: Array, span: tuple[Array, Array], real: Array) -> Runs:
    """`real` is flat, like the result."""
    lanes = first.shape[1]
    lane = lax.broadcasted_iota(np.int32, span[0].shape, 2)
    entries = (jnp.minimum(x, len(first) - 1) * lanes + lane for x in span)
    lows, highs = settle([at(first, x.reshape(len(x), -1)) for x in entries])
    sizes = jnp.where(real[None], highs - lows, 0)
    ends = jnp.stack(settle(list(itertools.accumulate(sizes))))
    return settle(Runs(ends, (highs - ends) * lanes + lane.reshape(ends.shape)))


def candidates(found: Runs, first: Any, count: int, lanes: int) -> tuple[Array, Array]:
    """The entries of each point's candidates from number `first` on, and which there are."""
    number = first + lax.iota(np.int32, count)[:, None]
    entry = jnp.full((count, found.ends.shape[1]), -1, np.int32)
    for end, shift in zip(found.ends[::-1], found.shifts[::-1], strict=True):
        entry = jnp.where(number < end[None], number * lanes + shift[None], entry)
    entry = settle(entry)
    return jnp.maximum(entry, 0), entry >= 0
