"""The interval rules for moving entries, and for reading and writing at an uncertain index.

An op that only moves entries, such as a reshape or a lookup at known indices, is applied to the
lows and to the highs.

An uncertain index is tried at every value in its range, and the rule returns the hull of the
results. That is sound because the true index is one of those tried. Each try uses the plain op, so
an index that is out of range is clamped, dropped or filled exactly as it is in the step.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.tracing.intervals.arrays import extreme_of, sum_of
from jaxcftp.tracing.intervals.facts import MOVES, Facts, limits_of
from jaxcftp.tracing.intervals.ranges import (
    NoRule,
    Range,
    Rule,
    Site,
    highs,
    hull,
    hull_along,
    lows,
)
from jaxcftp.tracing.plain import bind

# If the facts allow an index at most this many values, all are tried at once. Otherwise they are
# tried in a loop, which runs only over the actual width of the range.
_AT_ONCE = 32


def _move(site: Site, *operands: Range) -> list[Range]:
    low, high = bind(site.op, *lows(operands)), bind(site.op, *highs(operands))
    return [Range(*ends) for ends in zip(low, high, strict=True)]


def _clipped_index(index: Range, size: int) -> Range:
    """The index as int32, clipped to -1 and `size`. Any index further out acts as one of those."""
    least, most = limits_of(index.dtype)
    return index.map(lambda x: jnp.clip(x, max(least, -1), min(most, size)).astype(np.int32))


def _hull_over_indices(
    site: Site,
    at: Callable[..., Range],
    index: Sequence[Range],
    sizes: Sequence[int],
    facts: Sequence[Facts],
) -> Range:
    """The hull of `at(*index)` over all values of an index, which has a range for each axis.

    The ranges may be arrays, whose entries are all stepped through together. That covers every case
    only if each entry of the result depends on just one entry of each of those arrays.
    """
    index = [_clipped_index(x, size) for x, size in zip(index, sizes, strict=True)]

    def tried(number: Array, counts: Sequence[Array | int]) -> Range:
        """`number` encodes an offset from the low of each axis, in the mixed radix `counts`."""
        values = []
        for axis, count in zip(index, counts, strict=True):
            values.append(jnp.minimum(axis.low + number % count, axis.high))
            number = number // count
        return at(*values)

    most = [
        1 if x.is_known else int(min(size + 1, known.most - known.least)) + 1
        for x, size, known in zip(index, sizes, facts, strict=True)
    ]
    if math.prod(most) <= _AT_ONCE:
        numbers = lax.iota(np.int32, math.prod(most))
        return hull_along(jax.vmap(lambda number: tried(number, most))(numbers), 0, site.is_risky)
    counts = [(x.high - x.low).max(initial=0) + 1 for x in index]

    def join(number: Array, so_far: Range) -> Range:
        return hull(so_far, tried(number, counts), site.is_risky)

    return lax.fori_loop(
        np.int32(1), functools.reduce(jnp.multiply, counts), join, at(*lows(index))
    )


def _at_starts(site: Site, *operands: Range) -> Range | list[Range]:
    """The rule for ops whose operands are the data and then a scalar index for each axis."""
    count = len(operands[MOVES[site.op.name]])
    data, starts = operands[:count], operands[count:]
    if all(x.is_known for x in starts):
        return _move(site, *operands)

    def at(*index: Array) -> Range:
        low = site(*lows(data), *index)
        return Range(low, low if all(x.is_known for x in data) else site(*highs(data), *index))

    return _hull_over_indices(site, at, starts, data[0].low.shape, site.operands[count:])


def _columns(indices: Range) -> list[Range]:
    """Split an array of indices along its last axis, into a range for each indexed axis."""
    ends = (jnp.unstack(x, axis=-1) for x in indices)
    return [Range(low, high) for low, high in zip(*ends, strict=True)]


def _gather(site: Site, table: Range, indices: Range) -> Range | list[Range]:
    if indices.is_known:
        return _move(site, table, indices)

    def at(*index: Array) -> Range:
        unordered = {"indices_are_sorted": False, "unique_indices": False}
        return table.map(lambda x: bind(site.op, x, jnp.stack(index, -1), **unordered)[0])

    sizes = [table.low.shape[axis] for axis in site.op.params["dimension_numbers"].start_index_map]
    return _hull_over_indices(site, at, _columns(indices), sizes, site.operands[1:] * len(sizes))


def _scatter(site: Site, target: Range, indices: Range, updates: Range) -> Range:
    name, numbers = site.op.name, site.op.params["dimension_numbers"]
    if name == "scatter" and site.op.params["update_jaxpr"] is not None:
        raise NoRule("with a function of its own, as from .at[].apply")

    def written(target: Range, index: Array, updates: Range) -> Range:
        def plain(x: Array, y: Array) -> Array:
            return _SCATTERS[name](x, index, y, numbers, mode=site.op.params["mode"])

        if name == "scatter":
            return Range(plain(target.low, updates.low), plain(target.high, updates.high))
        rule = sum_of if name == "scatter-add" else extreme_of
        return rule(plain, [target, updates], site.is_risky)

    if indices.is_known:
        return written(target, indices.low, updates)
    sizes = [target.low.shape[axis] for axis in numbers.scatter_dims_to_operand_dims]

    def write_one(target: Range, row: tuple[Range, Range]) -> tuple[Range, None]:
        def at(*index: Array) -> Range:
            return written(target, jnp.stack(index, -1), row[1])

        return _hull_over_indices(
            site, at, _columns(row[0]), sizes, site.operands[1:2] * len(sizes)
        ), None

    if indices.low.size == len(sizes):
        return write_one(target, (indices, updates))[0]
    if numbers.update_window_dims or numbers.operand_batching_dims:
        raise NoRule("at several uncertain indices, unless each writes a single entry")
    # Several writes may hit the same entry, so their indices are tried one write at a time.
    rows = indices.map(lambda x: x.reshape(-1, len(sizes))), updates.map(jnp.ravel)
    return lax.scan(write_one, target, rows)[0]


_SCATTERS: dict[str, Callable[..., Array]] = {
    "scatter": lax.scatter,
    "scatter-add": lax.scatter_add,
    "scatter-max": lax.scatter_max,
    "scatter-min": lax.scatter_min,
}
RULES: dict[str, Rule] = {
    **dict.fromkeys(MOVES.keys() - {"select_n"}, _move),
    **dict.fromkeys(("dynamic_slice", "dynamic_update_slice", "read", "write"), _at_starts),
    **dict.fromkeys(["gather"], _gather),
    **dict.fromkeys(_SCATTERS, _scatter),
}
