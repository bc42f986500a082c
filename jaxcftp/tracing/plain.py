"""Run `Code` just as it was traced."""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from jaxcftp.core import control
from jaxcftp.tracing.code import Body, Code, Op


def run(code: Code, inputs: Sequence[Any]) -> list[Any]:
    return run_body(code.main, code.literals, *inputs)


def bind(op: Op, *inputs: Any, **changes: Any) -> list[Any]:
    """The primitive's results, with `changes` to its parameters."""
    # These name the mesh of the trace, where this may run on another, or on none.
    unplaced = {name: None for name in ("sharding", "out_sharding") if op.params.get(name)}
    params = op.primitive.get_bind_params(op.params | unplaced | changes)
    with jax.threefry_partitionable(op.partitionable):
        results = op.primitive.bind(*control.varied(inputs), **params)
    return list(results) if op.primitive.multiple_results else [results]


def apply(op: Op, values: dict[int, Any]) -> list[Any]:
    """The results of any op, given the variables that it reads."""
    operands = [values[x] for x in op.inputs]
    return _control(op, values, operands) if op.bodies else bind(op, *operands)


def run_body(body: Body, around: dict[int, Any], *inputs: Any) -> list[Any]:
    values = around | dict(zip(body.inputs, inputs, strict=True))
    for op in body.ops:
        values.update(zip(op.outputs, apply(op, values), strict=True))
    return [values[x] for x in body.outputs]


def _control(op: Op, values: dict[int, Any], operands: list[Any]) -> list[Any]:
    bodies = [functools.partial(run_body, body, values) for body in op.bodies]
    if op.name == "cond":
        return control.switch(operands[0], bodies)
    if op.name == "while":
        return control.while_loop(lambda x: bodies[0](*x)[0], lambda x: bodies[1](*x), operands)
    options = dict(op.params)
    carried = options.pop("carried")

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*carry, *row)
        return results[:carried], results[carried:]

    carry, rows = control.scan(step, operands[:carried], operands[carried:], **options)
    return [*carry, *rows]
