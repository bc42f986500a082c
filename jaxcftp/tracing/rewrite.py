"""Run a traced step for many copies and lanes at once, in a form that XLA compiles to fast code.

The obvious way to batch a step is `jax.vmap`. On a CPU that is slow, for three reasons, and this
interpreter removes each of them:

1. `vmap` puts the batch axes first, so the innermost loop runs over one small state. Here the axes
   for copies and lanes come last, so it runs over the lanes and uses vector instructions. See
   `lanes`, `indexing` and `rolls`.
2. JAX's random number generator, Threefry, is a loop that XLA cannot vectorise or fuse with other
   work. Here it is written out as integer arithmetic. See `draws`.
3. XLA *fuses* operations into one loop, and then recomputes a value wherever it is read. Here the
   arrays that are read at several offsets are computed once and stored. See `analysis`.

The rewritten step has the bits of the user's step, because every op is replaced by one that gives
the same value in each copy and lane:

- An elementwise op is the same primitive on a larger array, and an op that moves entries moves the
  same entries, with the same treatment of indices that are out of range.
- Only reductions whose order cannot matter are reordered: integer sums, extremes and logic. A float
  sum is batched by `jax.vmap`, with lanes first, and so is any op or case that has no rule.
- Threefry is exact integer arithmetic on the same keys and counters.
- Where lanes disagree about a branch or the end of a loop, every lane does the work and keeps only
  the result that applies to it, as under `vmap`.
- Storing an array does not change it.

One thing is outside our control. XLA may fuse a float product and a sum into a multiply-add, which
rounds once instead of twice, and its choice depends on the layout. So `analysis` never stores a
float product, and keeps lanes first if the step returns a float that may have been rounded. A
discrete result can then differ only if a comparison falls within that rounding, as it can between
any two compilations of a JAX function.

`tests/core/test_rewrite.py` compares both layouts with `jax.vmap`, bit for bit, on random programs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.types import PyTree
from jaxcftp.core.xla import settle
from jaxcftp.tracing import draws, indexing, lanes, rolls
from jaxcftp.tracing.code import Body, Code, Op
from jaxcftp.tracing.draws import Words
from jaxcftp.tracing.lanes import lanes_of, shape_of, spread

Value: TypeAlias = Array | Words
Bodies = Sequence[Callable[..., list[PyTree]]]  # An op's bodies, as functions of their inputs.
_RULES = lanes.RULES | indexing.RULES
# These only move entries, so they can be applied to each word of a key separately.
_VIEWS = {"squeeze", "reshape", "broadcast_in_dim", "transpose", "slice", "split", "unstack"}


def run(code: Code, inputs: Sequence[Array], stored: frozenset[int]) -> list[Array]:
    """Run `code` on inputs that have trailing axes for copies and lanes, as its results will.

    The variables in `stored` are computed once and kept in memory, by `core.xla.settle`.
    """

    def run_body(body: Body, around: dict[int, Value], *inputs: Value) -> list[Value]:
        values = around | dict(zip(body.inputs, inputs, strict=True))
        for op in body.ops:
            operands = [values[x] for x in op.inputs]
            roll = rolls_by_result.get(op.outputs[0]) if op.name == "concatenate" else None
            if op.bodies:
                bodies = [functools.partial(run_body, x, values) for x in op.bodies]
                results = _CONTROL[op.name](op, bodies, operands)
            elif roll is not None and rolls.suits(source := values[roll.source]):
                results = [rolls.rolled(source, roll)]
            else:
                results = _apply(op, operands)
            for variable, x in zip(op.outputs, results, strict=True):
                values[variable] = settle(x) if variable in stored else x
        return [values[x] for x in body.outputs]

    rolls_by_result = rolls.rolls_in(code)
    literals: dict[int, Value] = {name: lanes.shared(x) for name, x in code.literals.items()}
    return [draws.packed(x) for x in run_body(code.main, literals, *map(draws.unpacked, inputs))]


def _apply(op: Op, operands: list[Value]) -> list[Value]:
    """Run an op that has no bodies by its rule, or by `jax.vmap` if no rule applies."""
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
        return _broadcast_like(after, carry), results

    carry, rows = control.scan(widened_step, carry, rows, **options)
    return [*carry, *rows]


def _while(op: Op, bodies: Bodies, carry: list[Value]) -> list[Value]:
    """Loop until every lane has finished. A lane that finishes early keeps its carry."""
    test, body = bodies

    def step(carry: list[Value]) -> list[Value]:
        (continues,), after = test(*carry), body(*carry)
        return after if lanes.is_shared(continues) else _select(continues, carry, after)

    carry = _widened(step, carry)
    return control.while_loop(
        lambda x: jnp.any(test(*x)[0]), lambda x: _broadcast_like(step(x), x), carry
    )


def _cond(op: Op, bodies: Bodies, operands: list[Value]) -> list[Value]:
    """Run one branch if all copies and lanes share the index. Otherwise run all, and select."""
    index = draws.packed(operands[0])
    if not lanes.is_shared(index):
        return _select(index, *(body() for body in bodies))
    widest = jax.eval_shape(lambda: _select(index, *(body() for body in bodies)))

    def widened(body: Callable[[], list[Value]]) -> list[Value]:
        return _broadcast_like(body(), widest)

    return control.switch(lanes.alone(index), [functools.partial(widened, x) for x in bodies])


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}


def _select(index: Array, *cases: list[Value]) -> list[Value]:
    """In each copy and lane, the values of the case that `index` names there."""

    def one(*xs: Array) -> Array:
        width = lanes_of(index, *xs)
        return lax.select_n(spread(index, width, shape_of(xs[0])), *(spread(x, width) for x in xs))

    return jax.tree.map(one, *cases)


def _broadcast_like(values: list[Value], others: list[Value]) -> list[Value]:
    """Broadcast each value over the copies and lanes in which its counterpart varies."""
    return jax.tree.map(lambda x, y: spread(x, lanes_of(x, y)), values, others)


def _widened(step: Callable[..., list[Value]], carry: list[Value], *rest: PyTree) -> list[Value]:
    """Broadcast a loop's initial carry over every axis along which it will come to vary.

    A carry must keep its shape, but one that starts the same in all lanes may differ after an
    iteration.
    """
    while True:
        wider = _broadcast_like(carry, jax.eval_shape(step, carry, *rest))
        if [x.shape for x in jax.tree.leaves(wider)] == [x.shape for x in jax.tree.leaves(carry)]:
            return carry
        carry = wider
