"""The rewriter's rule for `jnp.roll` on a large array, which becomes a lookup of rows.

`jnp.roll` traces to the concatenation of two slices. On a CPU a concatenation costs a branch for
each entry, which keeps the loop that contains it from being vectorised. With lanes last, each entry
of the state is a contiguous *row* of copies and lanes, and looking the rows up in their new order
is several times faster. Both forms only move entries, so their results are identical.
"""

import math
from typing import NamedTuple, TypeGuard

import numpy as np
from jax import Array, lax

from jaxcftp.core.kernel import VECTOR
from jaxcftp.core.xla import rows
from jaxcftp.tracing.code import Code, Op
from jaxcftp.tracing.lanes import UNROLLED, lanes_of, shape_of


class Roll(NamedTuple):
    """A roll by a fixed distance along one axis."""

    source: int  # The variable that is rolled.
    axis: int
    first: int  # The index along that axis of the entry that moves to the front.


def rolls_in(code: Code) -> dict[int, Roll]:
    """Find the rolls in `code`, keyed by the variable that holds the result of each."""
    slices = {op.outputs[0]: op for op in code.main.walk() if op.name == "slice"}
    found = {}
    for op in code.main.walk():
        if op.name == "concatenate" and len(op.inputs) == 2 and set(op.inputs) <= slices.keys():
            tail, head = (slices[x] for x in op.inputs)
            if (roll := _as_roll(code, op.params["dimension"], tail, head)) is not None:
                found[op.outputs[0]] = roll
    return found


def _as_roll(code: Code, axis: int, tail: Op, head: Op) -> Roll | None:
    """The roll that joining two slices makes, if they are `x[first:]` and `x[:first]`."""
    shape, first = code.types[tail.inputs[0]].shape, tail.params["start_indices"][axis]

    def takes(op: Op, start: int, end: int) -> bool:
        starts, ends = [0] * len(shape), list(shape)
        starts[axis], ends[axis] = start, end
        given = list(op.params["start_indices"]), list(op.params["limit_indices"])
        return given == (starts, ends) and set(op.params["strides"] or ()) <= {1}

    is_roll = (
        tail.inputs == head.inputs and takes(tail, first, shape[axis]) and takes(head, 0, first)
    )
    return Roll(tail.inputs[0], axis, first) if is_roll else None


def suits(x: object) -> TypeGuard[Array]:
    """Whether `x` is a large array with enough lanes for vector code."""
    if not isinstance(x, Array) or not isinstance(x.dtype, np.dtype):
        return False  # An array of keys.
    return lanes_of(x)[-1] >= VECTOR and math.prod(shape_of(x)) > UNROLLED


def rolled(x: Array, roll: Roll) -> Array:
    """Apply a roll to an array that has lanes last."""
    shape = shape_of(x)
    side, stride = shape[roll.axis], math.prod(shape[roll.axis + 1 :])
    row = lax.iota(np.int32, math.prod(shape)).reshape(shape)
    wraps = lax.broadcasted_iota(np.int32, shape, roll.axis) >= side - roll.first
    row += (roll.first - side * wraps.astype(np.int32)) * stride
    return rows(x.reshape(-1, *lanes_of(x)), row)
