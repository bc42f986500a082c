"""Evaluate a user's function, and tell a true 0 from one that underflow left."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.types import PyTree
from jaxcftp.tracing import plain
from jaxcftp.tracing.code import Body, Op
from jaxcftp.tracing.fresh import Traced

_NEVER_ZERO = {"exp", "exp2", "erfc", "logistic", "igammac"}  # at a finite number
_PRODUCTS = {"mul", "div", "square", "pow", "integer_pow", "reduce_prod", "cumprod"}


def watched(function: Traced, point: PyTree) -> tuple[Array, Array]:
    """The one number that it returns, and the log of the size below which something was lost.

    That is -inf if nothing underflowed. A factor of 0 in float32 code counts, for it may be a
    Python number such as (2π)^-100.
    """
    code, inputs = function.code, [*function.constants, *jax.tree.leaves(point)]
    rounded = {x for x, value in code.literals.items() if value.dtype != np.float64}
    lost, value = _body(code.main, code.literals, rounded, jnp.float32(-np.inf), *inputs)
    return jnp.asarray(value), lost


def _body(body: Body, around: dict[int, Any], rounded: set[int], lost: Any, *inputs: Any) -> Any:
    """As `plain.run`, with `lost` before the inputs and the outputs."""
    values = around | dict(zip(body.inputs, inputs, strict=True))
    for op in body.ops:
        operands = [values[x] for x in op.inputs]
        if op.bodies:
            bodies = [functools.partial(_body, x, values, rounded) for x in op.bodies]
            lost, *results = _control(op, bodies, [lost, *operands])
        else:
            results = plain.bind(op, *operands)
            for result in (x for x in results if jnp.issubdtype(x.dtype, jnp.floating)):
                vanished = (result == 0) & _may_not_be_zero(op, operands, rounded)
                least = np.log(float(jnp.finfo(result.dtype).tiny)).astype(np.float32)
                lost = jnp.where(vanished.any(), jnp.maximum(lost, least), lost)
        values.update(zip(op.outputs, results, strict=True))
    return [lost, *(values[x] for x in body.outputs)]


def _control(op: Op, bodies: list[Any], operands: list[Any]) -> list[Any]:
    if op.name == "cond":
        return lax.switch(operands[1], bodies, operands[0])
    if op.name == "while":
        return lax.while_loop(lambda x: bodies[0](*x)[1], lambda x: bodies[1](*x), operands)
    options = dict(op.params)
    carried = 1 + options.pop("carried")

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*carry, *row)
        return results[:carried], results[carried:]

    carry, rows = lax.scan(step, operands[:carried], operands[carried:], **options)
    return [*carry, *rows]


def _may_not_be_zero(op: Op, operands: list[Any], rounded: set[int]) -> Any:
    """Where an exact result would not be 0, or might not be."""
    if op.name in _NEVER_ZERO:
        return jnp.isfinite(operands[-1])
    if op.name in _PRODUCTS:
        pairs = zip(op.inputs, map(jnp.asarray, operands), strict=True)
        ones = (((x != 0) | (name in rounded)).astype(x.dtype) for name, x in pairs)
        return plain.bind(op, *ones)[0] != 0
    if op.name == "convert_element_type":
        return operands[0] != 0
    return op.name == "pure_callback"
