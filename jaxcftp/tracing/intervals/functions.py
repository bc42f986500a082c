"""Functions that JAX builds of many primitives, each taken as one operation.

The polynomials inside `ndtri` would make useless ranges, though the whole only ever rises. A call
is recognised when its ops come from that function of JAX's, and are those of a fresh trace of it.
`searchsorted`, which `random.choice` uses, is a loop whose ranges would be slow and loose.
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

# Each function, and the size below which its error is absolute and not relative.
_RISING: dict[str, tuple[Callable[[Array], Array], float]] = {
    "log_ndtr": (special.log_ndtr, 1),
    "ndtr": (special.ndtr, 0),
    "ndtri": (special.ndtri, 0),
    "softplus": (jax.nn.softplus, 0),
}
_CLUES = {"exp", "log", "erfc"}  # Each of them has one of these.
_INCIDENTAL = {"broadcast_in_dim", "convert_element_type"}
_ULP = 16


def rising_rule(site: Site, x: Range, *constants: Range) -> Range:
    ends = x.map(lambda end: site(end, *lows(constants)))
    result = approximated(site, ends, _ULP, x.is_point(), site.op.params["scale"])
    return guarded(result, may_hold_nan([x]), x.is_point(), ends.low)


def search_rule(site: Site, table: Range, value: Range, *constants: Range) -> Range:
    """Even in a table that is not sorted, bisection ends between a lower entry and a higher one."""
    exact, size = site(table.low, value.low, *lows(constants)), len(table.low)
    entries = table.map(lambda x: jnp.expand_dims(x, range(exact.ndim)))
    place = lax.broadcasted_iota(exact.dtype, (*exact.shape, size), exact.ndim)
    least = jnp.where(entries.high < value.low[..., None], size, place).min(-1)
    most = jnp.where(entries.low > value.high[..., None], 0, place + 1).max(-1)
    every = Range(jnp.zeros_like(exact), jnp.full_like(exact, size))
    found = chosen(may_hold_nan([table]).any() | may_hold_nan([value]), every, Range(least, most))
    return chosen(table.is_point().all() & value.is_point(), as_range(exact), found)


def _as_search(op: Op, code: Code, uncertain: set[int], used: set[int]) -> Op | None:
    """JAX's bisection is a scan, or in newer versions a primitive that holds its own code."""
    if uncertain.isdisjoint(op.outputs) or not used.isdisjoint(op.outputs[:-1]):
        return None
    if op.name == "call_hi_primitive" and type(op.params["_prim"]).__name__ == "SearchSorted":
        tables, values = op.inputs[:1], op.inputs[1:]
    elif op.name == "scan" and "searchsorted" in _functions_round(op) and len(op.outputs) == 2:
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
    return _whole("search", [op], (*tables, *values, *constants))


def _whole(name: str, call: list[Op], inputs: tuple[int, ...], **params: float) -> Op:
    """One op for the last result of these."""
    body = Body(inputs, tuple(call), call[-1].outputs[-1:])

    def run(*operands: Array, **_: float) -> Array:
        return plain.run_body(body, {}, *operands)[0]

    return Op(Composite(name, run), params, inputs, body.outputs, (), True, call[-1].source)


def frames_of(op: Op) -> Iterator[Any]:
    """The Python frames that asked for an op, for each call round it from the innermost out."""
    for traceback in reversed(op.source):
        yield from traceback.frames if traceback is not None else ()


def with_functions_whole(body: Body, code: Code, uncertain: set[int]) -> list[Op]:
    """The body's ops, with one for each call of these functions on an uncertain value."""
    used = set(body.reads())
    ops = [_as_search(op, code, uncertain, used) or op for op in body.ops]
    clues = [op for op in ops if op.name in _CLUES and op.outputs[0] in uncertain]
    called = {name for op in clues for name in _functions_round(op)}
    for name in (name for name in _RISING if name in called):
        for dtype in {code.types[op.outputs[0]].dtype for op in clues} - {np.dtype(bool)}:
            ops = _joined(ops, body.outputs, name, _fingerprint(name, dtype), uncertain)
    return ops


def _functions_round(op: Op) -> set[str]:
    return {x.function_name for x in frames_of(op) if x.file_name.startswith(JAX_FOLDER)}


@functools.cache
def _fingerprint(name: str, dtype: np.dtype) -> list[str]:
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
        if is_whole_call and all(name in _functions_round(op) for op in (call[0], call[-1])):
            inputs = (*varying, *(x for x in given if x not in uncertain))
            joined = _whole("rising", call, inputs, scale=_RISING[name][1])
            ops, stop = [*ops[:first], joined, *ops[last + 1 :]], start
    return ops
