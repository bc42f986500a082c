"""Run `Code` exactly as it was traced, one primitive at a time.

This is the simplest interpreter, and it computes what the user's function does. The rewriter and
the interval arithmetic call it for every op that they leave unchanged. Elsewhere in this package,
the *plain* step or result means the one computed here.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jaxcftp.core import control
from jaxcftp.core.types import Numbers
from jaxcftp.tracing.code import Body, Code, Op


def run(code: Code, inputs: Sequence[Numbers]) -> list[Array]:
    """The outputs of `code`, given its constants followed by its arguments."""
    return run_body(code.main, code.literals, *inputs)


def bind(op: Op, *inputs: Numbers, **changes: object) -> list[Array]:
    """Apply the primitive of an op that has no bodies. `changes` override its parameters."""
    # These parameters name the device mesh of the trace, but the code may run on another, or none.
    unplaced = {name: None for name in ("sharding", "out_sharding") if op.params.get(name)}
    params = op.primitive.get_bind_params(op.params | unplaced | changes)
    with jax.threefry_partitionable(op.partitionable):
        results = op.primitive.bind(*control.varied(inputs), **params)
    return list(results) if op.primitive.multiple_results else [results]


def apply(op: Op, values: dict[int, Any]) -> list[Array]:
    """The results of any op, given the `values` of the variables that it reads."""
    operands = [values[x] for x in op.inputs]
    return _control(op, values, operands) if op.bodies else bind(op, *operands)


def run_body(body: Body, around: dict[int, Any], *inputs: Numbers) -> list[Array]:
    """The outputs of a body. `around` has the values of the variables that enclose it."""
    values: dict[int, Any] = around | dict(zip(body.inputs, inputs, strict=True))
    for op in body.ops:
        values.update(zip(op.outputs, apply(op, values), strict=True))
    return [values[x] for x in body.outputs]


def _control(op: Op, values: dict[int, Any], operands: list[Array]) -> list[Array]:
    bodies = [functools.partial(run_body, body, values) for body in op.bodies]
    if op.name == "cond":
        return control.switch(operands[0], bodies)
    if op.name == "while":
        return control.while_loop(lambda x: bodies[0](*x)[0], lambda x: bodies[1](*x), operands)
    options = dict(op.params)
    carried = options.pop("carried")

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = bodies[0](*carry, *row)
        return results[:carried], results[carried:]

    carry, rows = control.scan(step, operands[:carried], operands[carried:], **options)
    return [*carry, *rows]
