"""Treat some library functions as single ops, although JAX traces each to many primitives.

The normal inverse CDF `ndtri`, for example, is increasing, so its range follows from its values at
the two ends. But interval arithmetic on the polynomials inside it would give a uselessly wide
range. So a call of such a function becomes one `rising` op, whose plain value is still computed by
the original ops. A sequence of ops is accepted as a call only if its tracebacks pass through that
JAX function, and its primitives match a fresh trace of the function. A call that is not recognised
is still bounded soundly, op by op.

`searchsorted`, which `jax.random.choice` uses, is a loop whose ranges would be slow to compute and
loose. It becomes one `search` op.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxcftp.tracing import plain
from jaxcftp.tracing.code import Body, Code, Op, read
from jaxcftp.tracing.fresh import JAX_FOLDER
from jaxcftp.tracing.intervals.building import Composite
from jaxcftp.tracing.intervals.elementwise import approximated
from jaxcftp.tracing.intervals.ranges import (
    Range,
    Site,
    as_range,
    chosen,
    guarded,
    lows,
    may_hold_nan,
)

# The increasing functions, each with the size below which its error is absolute, not relative.
_RISING: dict[str, tuple[Callable[[Array], Array], float]] = {
    "log_ndtr": (special.log_ndtr, 1),
    "ndtr": (special.ndtr, 0),
    "ndtri": (special.ndtri, 0),
    "softplus": (jax.nn.softplus, 0),
}
_MARKER_OPS = {"exp", "log", "erfc"}  # Each of those functions contains one of these ops.
_INCIDENTAL = {"broadcast_in_dim", "convert_element_type"}  # These vary from call to call.
_ULP = 16  # The margin for the error of those functions.


def rising_rule(site: Site, x: Range, *constants: Range) -> Range:
    """The rule for an increasing function: its values at the ends, with a margin for error."""
    ends = x.map(lambda end: site(end, *lows(constants)))
    result = approximated(site, ends, _ULP, x.is_point(), site.op.params["scale"])
    return guarded(result, may_hold_nan([x]), x.is_point(), ends.low)


def search_rule(site: Site, table: Range, value: Range, *constants: Range) -> Range:
    """The rule for `searchsorted`.

    Even if the table is not sorted, bisection returns a position whose left neighbour, if any, is
    at most the value, and whose own entry, if any, is at least the value. So the position is not
    before the first entry that could be at least the value, and is at most one past the last that
    could be at most the value.
    """
    exact, size = site(table.low, value.low, *lows(constants)), len(table.low)
    entries = table.map(lambda x: jnp.expand_dims(x, range(exact.ndim)))
    place = lax.broadcasted_iota(exact.dtype, (*exact.shape, size), exact.ndim)
    least = jnp.where(entries.high < value.low[..., None], size, place).min(-1)
    most = jnp.where(entries.low > value.high[..., None], 0, place + 1).max(-1)
    every = Range(jnp.zeros_like(exact), jnp.full_like(exact, size))
    found = chosen(may_hold_nan([table]).any() | may_hold_nan([value]), every, Range(least, most))
    return chosen(table.is_point().all() & value.is_point(), as_range(exact), found)


def _as_search(op: Op, code: Code, uncertain: set[int], used: set[int]) -> Op | None:
    """The op as one `search`, if it is JAX's bisection of one table, or else None.

    That is a `scan`, or in newer versions of JAX a `call_hi_primitive`.
    """
    if uncertain.isdisjoint(op.outputs) or not used.isdisjoint(op.outputs[:-1]):
        return None
    if op.name == "call_hi_primitive" and type(op.params["_prim"]).__name__ == "SearchSorted":
        tables, values = op.inputs[:1], op.inputs[1:]
    elif op.name == "scan" and "searchsorted" in _enclosing_functions(op) and len(op.outputs) == 2:
        tables = tuple(
            x.inputs[0] for x in op.bodies[0].ops if x.name in ("gather", "dynamic_slice")
        )
        values = tuple(set(op.needs()) - {*tables, *op.inputs, *code.literals})
    else:
        return None
    if len(tables) != 1 or len(values) != 1 or tables == values:
        return None
    table, value, result = (code.types[x] for x in (*tables, *values, op.outputs[-1]))
    constants = [x for x in op.needs() if x not in (*tables, *values)]
    if table.ndim != 1 or value.shape != result.shape or not uncertain.isdisjoint(constants):
        return None
    return _as_one_op("search", [op], (*tables, *values, *constants))


def _as_one_op(name: str, call: list[Op], inputs: tuple[int, ...], **params: float) -> Op:
    """One op that runs the ops of `call` and returns their last result."""
    body = Body(inputs, tuple(call), call[-1].outputs[-1:])

    def run(*operands: Array, **_: float) -> Array:
        return plain.run_body(body, {}, *operands)[0]

    return Op(Composite(name, run), params, inputs, body.outputs, (), True, call[-1].source)


def frames_of(op: Op) -> Iterator[Any]:
    """The Python frames that were active when an op was traced, from the innermost outwards."""
    for traceback in reversed(op.source):
        yield from traceback.frames if traceback is not None else ()


def with_functions_whole(body: Body, code: Code, uncertain: set[int]) -> list[Op]:
    """The body's ops, with each recognised call on an uncertain value made one op."""
    used = set(body.reads())
    ops = [_as_search(op, code, uncertain, used) or op for op in body.ops]
    markers = [op for op in ops if op.name in _MARKER_OPS and op.outputs[0] in uncertain]
    called = {name for op in markers for name in _enclosing_functions(op)}
    for name in (name for name in _RISING if name in called):
        for dtype in {code.types[op.outputs[0]].dtype for op in markers} - {np.dtype(bool)}:
            ops = _joined(ops, body.outputs, name, _fingerprint(name, dtype), uncertain)
    return ops


def _enclosing_functions(op: Op) -> set[str]:
    """The names of JAX's functions in the op's tracebacks."""
    return {x.function_name for x in frames_of(op) if x.file_name.startswith(JAX_FOLDER)}


@functools.cache
def _fingerprint(name: str, dtype: np.dtype) -> list[str]:
    """The names of the primitives in a trace of the function, in order."""
    wide_enough = np.promote_types(dtype, np.float32)
    code, _ = read(jax.make_jaxpr(_RISING[name][0])(jax.ShapeDtypeStruct((), wide_enough)))
    return [op.name for op in code.main.ops if op.name not in _INCIDENTAL]


def _joined(
    ops: list[Op],
    results: Sequence[int],
    name: str,
    fingerprint: list[str],
    uncertain: set[int],
) -> list[Op]:
    """Replace each call of the function `name` among `ops` by one `rising` op.

    The call must have one uncertain operand, and none of its intermediate values may be used later.
    """
    places = [i for i, op in enumerate(ops) if op.name not in _INCIDENTAL]
    names, stop = [ops[i].name for i in places], len(places)
    while (start := stop - len(fingerprint)) >= 0:
        first, last = places[start], places[stop - 1]
        stop -= 1
        if names[start : stop + 1] != fingerprint:
            continue
        call = ops[first : last + 1]
        made = {x for op in call for x in op.outputs}
        used_later = {*results, *(x for op in ops[last + 1 :] for x in op.reads())}
        given = list(dict.fromkeys(x for op in call for x in op.needs() if x not in made))
        varying = [x for x in given if x in uncertain]
        is_whole_call = made & used_later <= set(call[-1].outputs) and len(varying) == 1
        if is_whole_call and all(name in _enclosing_functions(op) for op in (call[0], call[-1])):
            inputs = (*varying, *(x for x in given if x not in uncertain))
            joined = _as_one_op("rising", call, inputs, scale=_RISING[name][1])
            ops, stop = [*ops[:first], joined, *ops[last + 1 :]], start
    return ops
