"""The rewriter's rules for reading and writing at indices that are computed at run time.

`x[i]` traces to `dynamic_slice` or `gather`, and `x.at[i].set(y)` to `scatter`. The layout and the
contract of a rule are those of `lanes`.

If all copies and lanes share the indices, the op is applied to whole rows. If the indices differ
and the array is small, the rule compares the index with every position and selects, because that
vectorises and a lookup does not. Single entries of a larger array are read by one flat lookup. In
each case an index that is out of range acts as it does in the plain op. Other cases are left to
`jax.vmap`.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.types import Numbers
from jaxcftp.tracing.code import Op
from jaxcftp.tracing.lanes import (
    AXES,
    UNROLLED,
    Rule,
    alone,
    is_shared,
    lanes_of,
    shape_of,
    spread,
    together,
)
from jaxcftp.tracing.plain import bind

_Mode = lax.GatherScatterMode


def _dynamic_slice(op: Op, x: Array, *starts: Array) -> list[Array] | None:
    sizes, lanes = op.params["slice_sizes"], lanes_of(x, *starts)
    if all(map(is_shared, starts)):
        # The trace has already wrapped negative indices round, so that must not be done again.
        corner = _corner(starts)
        return [lax.dynamic_slice(x, corner, (*sizes, *lanes), allow_negative_indices=False)]
    if math.prod(sizes) != 1:
        return None
    return [_entries(x, starts).reshape((*sizes, *lanes))]


def _dynamic_update(op: Op, x: Array, update: Array, *starts: Array) -> list[Array] | None:
    if not all(map(is_shared, starts)):
        return None
    x, update = together([x, update])
    return [lax.dynamic_update_slice(x, update, _corner(starts), allow_negative_indices=False)]


def _gather(op: Op, x: Array, indices: Array) -> list[Array] | None:
    numbers, sizes = op.params["dimension_numbers"], op.params["slice_sizes"]
    if is_shared(indices):
        rank = len(numbers.offset_dims) + len(shape_of(indices)) - 1
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, *range(rank, rank + AXES)))
        sizes = *sizes, *lanes_of(x)
        return bind(op, x, alone(indices), dimension_numbers=numbers, slice_sizes=sizes)
    # With indices that differ, only a gather of single entries is covered.
    axes = tuple(range(len(shape_of(x))))
    if not axes or numbers.start_index_map != axes or numbers.collapsed_slice_dims != axes:
        return None
    if op.params["mode"] not in (_Mode.CLIP, _Mode.PROMISE_IN_BOUNDS):
        return None
    return [_entries(x, [indices[..., i, :, :] for i in axes])]


def _scatter(op: Op, x: Array, indices: Array, updates: Array) -> list[Array] | None:
    numbers, shape = op.params["dimension_numbers"], shape_of(x)
    if is_shared(indices):
        x, updates = together([x, updates])
        window = *numbers.update_window_dims, *range(updates.ndim - AXES, updates.ndim)
        numbers = numbers._replace(update_window_dims=window)
        return bind(op, x, alone(indices), updates, dimension_numbers=numbers)
    one_entry = shape_of(indices) == (len(shape),) and not shape_of(updates)
    if not one_entry or not shape or math.prod(shape) > UNROLLED:
        return None
    if op.params["mode"] != _Mode.FILL_OR_DROP or indices.dtype not in (np.int32, np.int64):
        return None
    lanes = lanes_of(x, indices, updates)
    hits = [
        lax.broadcasted_iota(index.dtype, (*shape, *lanes), axis) == spread(index, lanes, shape)
        for axis, index in zip(numbers.scatter_dims_to_operand_dims, indices, strict=True)
    ]
    x, updates = spread(x, lanes), spread(updates, lanes, shape)
    new = updates if op.name == "scatter" else x + updates
    return [lax.select(functools.reduce(lax.bitwise_and, hits), new, x)]


def _corner(starts: Sequence[Array]) -> list[Numbers]:
    """The start indices of a slice that covers all copies and lanes."""
    zero = np.zeros((), starts[0].dtype if starts else np.int32)
    return [*(alone(x) for x in starts), *[zero] * AXES]


def _entries(x: Array, indices: Sequence[Array]) -> Array:
    """Read single entries of `x`, given an array of indices for each axis, which are clamped."""
    shape, lanes = shape_of(indices[0]), lanes_of(x, *indices)
    place = jnp.zeros((*shape, *lanes), np.int32)
    for side, index in zip(shape_of(x), indices, strict=True):
        last = min(side - 1, np.iinfo(index.dtype).max)
        place = place * side + spread(jnp.clip(index, 0, last).astype(np.int32), lanes)
    rows = x.reshape(-1, *lanes_of(x))
    if len(rows) <= UNROLLED:
        found = spread(rows[0], lanes, shape)
        for i in range(1, len(rows)):
            found = lax.select(place == i, spread(rows[i], lanes, shape), found)
        return found
    width = math.prod(lanes_of(x))
    lane = spread(lax.iota(np.int32, width).reshape(lanes_of(x)), lanes, shape)
    return (
        rows.ravel()
        .at[place * width + lane]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    **dict.fromkeys(("scatter", "scatter-add"), _scatter),
}
