"""Draw a Poisson pattern that is already sorted into cells, and find each point's neighbours.

The box is divided into a grid of equal *cells*. Imagine the cells laid end to end along a line. A
Poisson process on that line, drawn by adding up exponential gaps, gives each cell an independent
Poisson number of points and lists them cell by cell. Each point then gets a uniform position within
its cell. The result is a Poisson pattern in the box, and it needs no sorting.

No cell is narrower than the reach, so a point's neighbours are in its own cell or in adjacent ones.
The points in those cells are its *candidates*. They occupy a few *runs* of consecutive places, one
for each adjacent row of cells, or two if the row wraps round.

Arrays are [places, lanes], and an *entry* is an index into such an array once it is flattened. The
number of cells depends only on the model's parameters, so a pattern does not depend on how many
places the arrays have.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import elementary
from jaxcftp.core.keys import random_words, share_of
from jaxcftp.core.numbers import namespace
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle, settle_words
from jaxcftp.models.points.windows import Box

CELLS_FOR_A_POINT = 4  # The most cells that there may be for each expected point.
_RADIX = 8  # `running_sums` adds this many rows in one loop.
_MOST_DIVIDED_AXES = 3  # Each further axis would triple the number of runs.
_LINE = 2**30  # The line has at most this many units. Gaps are whole units, so sums are exact.
_MARGIN = 1 + 1e-5  # This keeps rounding from making a cell narrower than the reach.
# A point takes a random word each for its gap, its time of birth and its mark, and then its axes.
_WORDS_BEFORE_AXES = 3


class Pattern(NamedTuple):
    """One pattern in each lane, with its points in the order of their cells."""

    points: list[Array]  # For each axis, float32[places, lanes]: the coordinates
    cell: Array  # int32[places, lanes]: the cell of each point
    first: Array  # int32[cells, lanes]: the place of each cell's first point; after those, `size`
    size: Array  # int32[lanes]: the number of points


class Runs(NamedTuple):
    """Where to find the candidates of each point.

    Candidate k is in the first run r for which `k < ends[r]`. Its entry is `k * lanes + shifts[r]`.
    """

    ends: Array  # int32[runs, points]
    shifts: Array  # int32[runs, points]


def divided_axes(window: tuple[float, ...]) -> list[int]:
    """The axes that are divided into cells. They are the longest ones, in increasing order."""
    return np.argsort(window, kind="stable")[-_MOST_DIVIDED_AXES:].tolist()


def divisions(window: tuple[float, ...], reach: Numbers, mean: Numbers) -> Numbers:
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
    """`cumsum` along the first axis, whose length must be a power of two.

    XLA's own cumulative sum is not vectorised on a CPU.
    """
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
    """Draw a Poisson pattern in each lane, and two more random words for each of its points.

    `mean` is the expected number of points in each lane, and `counts` is the number of cells, as
    [divided axes, lanes]. A pattern with more points than `places` is cut short, so the caller must
    treat a full one as a fault.
    """
    place, window = lax.iota(np.uint32, places), box.sides
    words: list[Array] = []
    for stream in range(math.ceil((_WORDS_BEFORE_AXES + len(window)) / 2)):
        words += settle_words(*random_words(keys, place, lanes_last=True, stream=stream))
    cells = counts.prod(0, keepdims=True, dtype=np.int32)
    unit = _LINE // cells
    line = (unit * cells).astype(np.float32)
    # Exponential gaps. Adding a half makes the conversion to integers round to the nearest unit.
    gaps = np.float32(0.5) - elementary.log(share_of(words[0])) * elementary.divide(
        line, mean[None]
    )
    gaps = jnp.where(gaps < _LINE, gaps, _LINE)  # With a mean of 0, a gap may be NaN.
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
    for axis, (side, word) in enumerate(zip(window, words[_WORDS_BEFORE_AXES:], strict=False)):
        digit, axis_cells = index.get(axis, (0, jnp.ones_like(count)))
        x = (digit + share_of(word)) * elementary.divide(
            np.array(side, np.float32), axis_cells[None].astype(np.float32)
        )
        points.append(_placed(x, box.lows[axis], box.highs[axis]))
    lane = lax.broadcasted_iota(np.int32, cell.shape, 1)
    sizes = jnp.zeros(CELLS_FOR_A_POINT * places * len(keys), np.int32)
    sizes = sizes.at[((cell + 1) * len(keys) + lane).ravel()].add(real.ravel(), mode="drop")
    first = running_sums(sizes.reshape(-1, len(keys)))
    return settle(Pattern(points, cell, first, count)), words[1], words[2]


def _placed(x: Array, low: float, high: float) -> Array:
    """Shift coordinates by the box's corner, without letting rounding take them outside the box."""
    last = np.nextafter(np.float32(high), np.float32(-np.inf))
    if not low:
        return jnp.minimum(x, last)
    first = np.float32(low)
    if float(first) < low:
        first = np.nextafter(first, np.float32(np.inf))
    return jnp.clip(settle(x) + np.float32(low), first, last)


def _digits(cell: Array, counts: Array) -> list[Array]:
    """Convert cell numbers into their indices along each divided axis."""
    digits: list[Array] = []
    for count in counts[:0:-1]:
        further = settle(lax.div(cell, count[None]))
        cell, digits = further, [cell - further * count[None], *digits]
    return [cell, *digits]


def spans(cell: Array, counts: Array, periodic: bool) -> tuple[Array, Array]:
    """For each run of cells next to these cells, its first cell and the one after its last."""
    (*digits, last), length = _digits(cell, counts), counts[-1:]
    along = [(jnp.maximum(last - 1, 0), jnp.minimum(last + 2, length))]
    if periodic:  # Add the cell at the far end of the row, unless the first run includes it.
        far = jnp.where(last == 0, length - 1, 0)
        along.append((far, far + (((last == 0) | (last == length - 1)) & (length > 2))))
    lows, highs = [], []
    for offsets in itertools.product((-1, 0, 1), repeat=len(digits)):
        row, there = jnp.zeros_like(cell), jnp.ones(cell.shape, bool)
        for digit, offset, count in zip(digits, offsets, counts[:, None], strict=False):
            moved = digit + offset
            if periodic:  # Along a side of one or two cells, do not visit the same cell twice.
                there &= count > offset % 3
                moved = jnp.where(moved < 0, count - 1, jnp.where(moved == count, 0, moved))
            there &= (moved >= 0) & (moved < count)
            row = row * count + moved
        lows += [jnp.where(there, row * length + low, 0) for low, _ in along]
        highs += [jnp.where(there, row * length + high, 0) for _, high in along]
    return jnp.stack(settle(lows)), jnp.stack(settle(highs))


def runs(first: Array, span: tuple[Array, Array], real: Array) -> Runs:
    """Convert runs of cells into runs of places. A point that is not `real` gets no candidates.

    `real` is flattened over places and lanes, as the result is.
    """
    lanes = first.shape[1]
    lane = lax.broadcasted_iota(np.int32, span[0].shape, 2)
    entries = (jnp.minimum(x, len(first) - 1) * lanes + lane for x in span)
    lows, highs = settle([at(first, x.reshape(len(x), -1)) for x in entries])
    sizes = jnp.where(real[None], highs - lows, 0)
    ends = jnp.stack(settle(list(itertools.accumulate(sizes))))
    return settle(Runs(ends, (highs - ends) * lanes + lane.reshape(ends.shape)))


def candidates(found: Runs, first: Array, count: int, lanes: int) -> tuple[Array, Array]:
    """The entries of each point's `count` candidates from number `first`, and which exist."""
    number = first + lax.iota(np.int32, count)[:, None]
    entry = jnp.full((count, found.ends.shape[1]), -1, np.int32)
    for end, shift in zip(found.ends[::-1], found.shifts[::-1], strict=True):
        entry = jnp.where(number < end[None], number * lanes + shift[None], entry)
    entry = settle(entry)
    return jnp.maximum(entry, 0), entry >= 0
