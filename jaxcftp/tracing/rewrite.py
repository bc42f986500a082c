"""Run `Code` for many copies and lanes, in the form that XLA compiles best. The bits are the same.

Lanes come last (`lanes`), Threefry is written out (`draws`), and some arrays are stored on the
way (`analysis`).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.xla import settle
from jaxcftp.tracing import draws, indexing, lanes, rolls
from jaxcftp.tracing.code import Body, Code, Op
from jaxcftp.tracing.draws import Words
from jaxcftp.tracing.lanes import lanes_of, shape_of, spread

Value = Any  # an array, or the `Words` of a key
Bodies = Sequence[Callable[..., list[Value]]]
_RULES = lanes.RULES | indexing.RULES
# These move entries without looking at them, so they can move each word of a key.
_VIEWS = {"squeeze", "reshape", "broadcast_in_dim", "transpose", "slice", "split", "unstack"}


def run(code: Code, inputs: Sequence[Array], stored: frozenset[int]) -> list[Array]:
    """Inputs and results have the further axes of `lanes`. `stored` are variables to `settle`."""

    def run_body(body: Body, around: dict[int, Value], *inputs: Value) -> list[Value]:
        values = around | dict(zip(body.inputs, inputs, strict=True))
        for op in body.ops:
            operands = [values[x] for x in op.inputs]
            roll = rolls_by_result.get(op.outputs[0]) if op.name == "concatenate" else None
            if op.bodies:
                bodies = [functools.partial(run_body, x, values) for x in op.bodies]
                results = _CONTROL[op.name](op, bodies, operands)
            elif roll is not None and rolls.suits(values[roll.source]):
                results = [rolls.rolled(values[roll.source], roll)]
            else:
                results = _apply(op, operands)
            for variable, x in zip(op.outputs, results, strict=True):
                values[variable] = settle(x) if variable in stored else x
        return [values[x] for x in body.outputs]

    rolls_by_result = rolls.rolls_in(code)
    literals = {variable: lanes.shared(x) for variable, x in code.literals.items()}
    return [draws.packed(x) for x in run_body(code.main, literals, *map(draws.unpacked, inputs))]


def _apply(op: Op, operands: list[Value]) -> list[Value]:
    if (drawn := draws.draw(op, *operands)) is not None:
        return [drawn]
    if op.name in _VIEWS and isinstance(operands[0], Words):
        return [Words(*pair) for pair in zip(*(_apply(op, [x]) for x in operands[0]), strict=True)]
    arrays = [draws.packed(x) for x in operands]
    results = None
    if op.name in _RULES and not all(map(lanes.is_shared, arrays)):
        results = _RULES[op.name](op, *arrays)
    return [draws.unpacked(x) for x in results or lanes.by_vmap(op, arrays)]


def _scan(op: Op, bodies: Bodies, operands: list[Value]) -> list[Value]:
    options = dict(op.params)
    carried = options.pop("carried")

    def step(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        results = bodies[0](*carry, *row)
        return results[:carried], results[carried:]

    rows = operands[carried:]
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    carry = _widened(lambda carry, row: step(carry, row)[0], operands[:carried], row)

    def widened_step(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        after, results = step(carry, row)
        return _like(after, carry), results

    carry, rows = control.scan(widened_step, carry, rows, **options)
    return [*carry, *rows]


def _while(op: Op, bodies: Bodies, carry: list[Value]) -> list[Value]:
    test, body = bodies

    def step(carry: list[Value]) -> list[Value]:
        (going,), after = test(*carry), body(*carry)
        return after if lanes.is_shared(going) else _select(going, carry, after)

    carry = _widened(step, carry)
    return control.while_loop(lambda x: jnp.any(test(*x)[0]), lambda x: _like(step(x), x), carry)


def _cond(op: Op, bodies: Bodies, operands: list[Any]) -> list[Value]:
    (index,) = operands
    if not lanes.is_shared(index):
        return _select(index, *(body() for body in bodies))
    widest = jax.eval_shape(lambda: _select(index, *(body() for body in bodies)))

    def widened(body: Callable[[], list[Value]]) -> list[Value]:
        return _like(body(), widest)

    return control.switch(lanes.alone(index), [functools.partial(widened, x) for x in bodies])


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}


def _select(index: Array, *cases: list[Value]) -> list[Value]:
    def one(*xs: Array) -> Array:
        width = lanes_of(index, *xs)
        return lax.select_n(spread(index, width, shape_of(xs[0])), *(spread(x, width) for x in xs))

    return jax.tree.map(one, *cases)


def _like(values: list[Value], others: list[Value]) -> list[Value]:
    return jax.tree.map(lambda x, y: spread(x, lanes_of(x, y)), values, others)


def _widened(step: Callable[..., list[Value]], carry: list[Value], *rest: Any) -> list[Value]:
    """A loop's first carry, in all the lanes and copies in which it will come to vary."""
    while True:
        wider = _like(carry, jax.eval_shape(step, carry, *rest))
        if [x.shape for x in jax.tree.leaves(wider)] == [x.shape for x in jax.tree.leaves(carry)]:
            return carry
        carry = wider
