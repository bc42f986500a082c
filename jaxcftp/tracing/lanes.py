"""The rewriter's layout, with copies and lanes last, and its rules for most primitives.

A variable of shape `shape` in the user's step is held as `[*shape, copies, lanes]`. A slice, a roll
or a lookup then moves contiguous rows, and the innermost loop that XLA generates is a vector loop.
Each of the two trailing axes has length 1 if the value does not vary along it. For example, a
random draw is the same in all copies, so it is computed once for each lane. A value that varies
along neither axis is *shared*.

A *rule* takes an op and its operands in this layout, and returns the results in this layout. It
must give the same values as the plain op in every copy and lane. For a case that it does not cover,
it returns None, and the rewriter uses `by_vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.types import Numbers
from jaxcftp.tracing.code import Op
from jaxcftp.tracing.plain import bind

AXES = 2  # The number of trailing axes: copies, then lanes.
UNROLLED = 16  # Reductions and tables with at most this many entries are written out.
ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp clz complex conj
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    imag integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or
    population_count pow real reduce_precision rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
Rule = Callable[..., list[Array] | None]


def shape_of(x: Array) -> tuple[int, ...]:
    """The shape that the user's step sees, without the axes for copies and lanes."""
    return x.shape[:-AXES]


def lanes_of(*arrays: Array) -> tuple[int, ...]:
    """The lengths `(copies, lanes)` to which these arrays broadcast."""
    return np.broadcast_shapes((1,) * AXES, *(x.shape[-AXES:] for x in arrays))


def shared(x: Numbers) -> Array:
    """Add the two trailing axes to a value that is the same in every copy and lane."""
    return lax.expand_dims(x, range(np.ndim(x), np.ndim(x) + AXES))


def alone(x: Array) -> Array:
    """Remove the two trailing axes of a shared value."""
    return lax.squeeze(x, range(x.ndim - AXES, x.ndim))


def is_shared(x: Array) -> bool:
    return x.shape[-AXES:] == (1,) * AXES


def spread(x: Array, lanes: Sequence[int], shape: Sequence[int] | None = None) -> Array:
    """Broadcast `x` to `lanes`, which is `(copies, lanes)`, and to `shape` if that is given."""
    full = (*(shape_of(x) if shape is None else shape), *lanes)
    if x.shape == full:
        return x
    return lax.broadcast_in_dim(x, full, range(len(full) - x.ndim, len(full)))


def by_vmap(op: Op, inputs: Sequence[Array]) -> list[Array]:
    """Run any primitive with `jax.vmap`, by moving lanes and copies to the front and back again.

    This is the layout that JAX would use, so even a float sum adds its terms in the usual order.
    """
    function: Callable[..., list[Array]] = functools.partial(bind, op)
    lanes, operands = lanes_of(*inputs), []
    for axis in range(-AXES, 0):
        if lanes[axis] > 1:
            function = jax.vmap(function, [0 if x.shape[axis] > 1 else None for x in inputs])
    for x in inputs:  # To [lanes, copies, *shape], without the axes along which it is constant.
        order = [*range(x.ndim - 1, x.ndim - AXES - 1, -1), *range(x.ndim - AXES)]
        sizes = [size for size in x.shape[-AXES:][::-1] if size > 1]
        operands.append(x.transpose(order).reshape(*sizes, *shape_of(x)) if sizes else alone(x))
    count, results = sum(size > 1 for size in lanes), []
    for y in function(*operands):
        order = [*range(count, y.ndim), *range(count - 1, -1, -1)]
        results.append(y.transpose(order).reshape((*y.shape[count:], *lanes)))
    return results


def together(arrays: Sequence[Array]) -> list[Array]:
    """Broadcast these arrays to the same numbers of copies and lanes."""
    return [spread(x, lanes_of(*arrays)) for x in arrays]


def _elementwise(op: Op, *inputs: Array) -> list[Array]:
    shape, lanes = np.broadcast_shapes(*map(shape_of, inputs)), lanes_of(*inputs)
    return bind(op, *(spread(x, lanes, shape) for x in inputs))


def _bitcast(op: Op, x: Array) -> list[Array] | None:
    """A cast between types of different widths acts on the last axis, so it is not covered."""
    return bind(op, x) if np.dtype(op.params["new_dtype"]).itemsize == x.dtype.itemsize else None


def _on_leading_axes(op: Op, x: Array) -> list[Array]:
    """For ops whose parameters count axes from the front, and so need no change."""
    return bind(op, x)


def _join(op: Op, *inputs: Array) -> list[Array]:
    return bind(op, *together(inputs))


def _broadcast(op: Op, x: Array) -> list[Array]:
    shape = op.params["shape"]
    axes = *op.params["broadcast_dimensions"], *range(len(shape), len(shape) + AXES)
    return [lax.broadcast_in_dim(x, (*shape, *lanes_of(x)), axes)]


def _reshape(op: Op, x: Array) -> list[Array] | None:
    if op.params["dimensions"] is not None:
        return None
    return [x.reshape((*op.params["new_sizes"], *lanes_of(x)))]


def _transpose(op: Op, x: Array) -> list[Array]:
    return [x.transpose((*op.params["permutation"], *range(x.ndim - AXES, x.ndim)))]


def _tile(op: Op, x: Array) -> list[Array]:
    return bind(op, x, reps=(*op.params["reps"], *(1,) * AXES))


def _slice(op: Op, x: Array) -> list[Array]:
    start, limit, strides = (op.params[k] for k in ("start_indices", "limit_indices", "strides"))
    strides = (*(strides or (1,) * len(start)), *(1,) * AXES)
    return [lax.slice(x, (*start, *(0,) * AXES), (*limit, *lanes_of(x)), strides)]


def _pad(op: Op, x: Array, value: Array) -> list[Array] | None:
    if not is_shared(value):
        return None
    return [lax.pad(x, alone(value), (*op.params["padding_config"], *[(0, 0, 0)] * AXES))]


def _reduce(op: Op, x: Array) -> list[Array] | None:
    """Write a short reduction out term by term, so that it fuses with the ops around it."""
    axes = op.params["axes"]
    if op.name == "reduce_sum" and jnp.issubdtype(x.dtype, jnp.inexact):
        return None  # The rounding of a float sum depends on the order of its terms.
    if not 0 < math.prod(x.shape[i] for i in axes) <= UNROLLED:
        return bind(op, x)
    for axis in sorted(axes, reverse=True):
        terms = [lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]
        x = functools.reduce(_REDUCTIONS[op.name], terms)
    return [x]


def _accumulate(op: Op, x: Array) -> list[Array] | None:
    return None if jnp.issubdtype(x.dtype, jnp.inexact) else bind(op, x)


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    "bitcast_convert_type": _bitcast,
    **dict.fromkeys(("squeeze", "rev", "split", "unstack"), _on_leading_axes),
    **dict.fromkeys(("concatenate", "stack"), _join),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "tile": _tile,
    "slice": _slice,
    "pad": _pad,
    **dict.fromkeys(_REDUCTIONS, _reduce),
    **dict.fromkeys(("cumsum", "cummax", "cummin"), _accumulate),
}
