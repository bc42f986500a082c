"""Evaluate a user's function while watching for underflow, to tell a true 0 from a false one.

This is a small interpreter of traced code, like `tracing.plain`. After each operation, it checks
whether a result is 0 although exact arithmetic might not have given 0.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.tracing import plain
from jaxcftp.tracing.code import Body, Op
from jaxcftp.tracing.fresh import Traced

# In exact arithmetic, these primitives are never 0 at a finite argument.
_NEVER_ZERO = {"exp", "exp2", "erfc", "logistic", "igammac"}
# In exact arithmetic, these are 0 only if a factor is.
_PRODUCTS = {"mul", "div", "square", "pow", "integer_pow", "reduce_prod", "cumprod"}


def watched(function: Traced, point: PyTree) -> tuple[Array, Numbers]:
    """Evaluate a scalar function at `point`, and return its value and `lost`.

    `lost` is -inf if nothing underflowed. Otherwise it is the log of the threshold below which some
    value became 0. A float32 constant factor of 0 counts as an underflow, because it may have been
    a Python number such as (2π)^-100.
    """
    code, inputs = function.code, [*function.constants, *jax.tree.leaves(point)]
    rounded = {x for x, value in code.literals.items() if value.dtype != np.float64}
    lost, value = _body(code.main, code.literals, rounded, jnp.float32(-np.inf), *inputs)
    return jnp.asarray(value), lost


def _body(
    body: Body, around: dict[int, Numbers], rounded: set[int], lost: Numbers, *inputs: Numbers
) -> list[Numbers]:
    """Run a body of traced code, with `lost` as an extra first input and first output.

    `around` holds the variables of the enclosing code, and `rounded` names the constants that may
    have underflowed when they were traced.
    """
    values = around | dict(zip(body.inputs, inputs, strict=True))
    for op in body.ops:
        operands = [values[x] for x in op.inputs]
        if op.bodies:
            bodies = [functools.partial(_body, x, values, rounded) for x in op.bodies]
            lost, *results = _control(op, bodies, [lost, *operands])
        else:
            results = list(plain.bind(op, *operands))
            for result in (x for x in results if jnp.issubdtype(x.dtype, jnp.floating)):
                vanished = (result == 0) & _may_be_nonzero(op, operands, rounded)
                least = np.log(float(jnp.finfo(result.dtype).tiny)).astype(np.float32)
                lost = jnp.where(vanished.any(), jnp.maximum(lost, least), lost)
        values.update(zip(op.outputs, results, strict=True))
    return [lost, *(values[x] for x in body.outputs)]


def _control(
    op: Op, bodies: Sequence[Callable[..., list[Numbers]]], operands: list[Numbers]
) -> list[Numbers]:
    """Run a `cond`, `while` or `scan`. The first operand and the first result are `lost`."""
    if op.name == "cond":
        return lax.switch(operands[1], bodies, operands[0])
    if op.name == "while":
        return lax.while_loop(lambda x: bodies[0](*x)[1], lambda x: bodies[1](*x), operands)
    options = dict(op.params)
    carried = 1 + options.pop("carried")

    def step(carry: list[Numbers], row: list[Numbers]) -> tuple[list[Numbers], list[Numbers]]:
        results = bodies[0](*carry, *row)
        return results[:carried], results[carried:]

    carry, rows = lax.scan(step, operands[:carried], operands[carried:], **options)
    return [*carry, *rows]


def _may_be_nonzero(op: Op, operands: list[Numbers], rounded: set[int]) -> Numbers | bool:
    """Where the operation's result might not be 0 in exact arithmetic."""
    if op.name in _NEVER_ZERO:
        return jnp.isfinite(operands[-1])
    if op.name in _PRODUCTS:
        pairs = zip(op.inputs, map(jnp.asarray, operands), strict=True)
        ones = (((x != 0) | (name in rounded)).astype(x.dtype) for name, x in pairs)
        return plain.bind(op, *ones)[0] != 0
    if op.name == "convert_element_type":
        return operands[0] != 0
    return op.name == "pure_callback"  # A callback's arithmetic cannot be watched.
