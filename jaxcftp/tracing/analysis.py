"""What can be told of `Code` without running it: its memory, its best layout, and what to store."""

import collections
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcftp.tracing.code import Body, Code, Op
from jaxcftp.tracing.lanes import UNROLLED

_FREE = {"squeeze", "reshape", "broadcast_in_dim", "slice", "split", "unstack", "random_bits"}
_SHIFTS = {"slice", "split", "pad", "concatenate", "rev", "dynamic_slice"}
_BRANCHING = {"concatenate", "pad", "gather"}  # each makes the loop that it is fused into slow
# Its loop is most of any step's time, and rounds differently when what is round it changes.
_OPAQUE = {"random_gamma"}
_SUMMING = {"add", "sub", "reduce_sum", *_SHIFTS, *_FREE}
# Of small whole numbers, these make small whole numbers.
_EXACT = {"select_n", "convert_element_type", "mul", "neg", "abs", "sign", "max", "min", "clamp"}
_EXACT |= {"stack", "unstack", "transpose", "gather", "scatter", "dynamic_update_slice", *_SUMMING}


class Analysis(NamedTuple):
    lane_bytes: int  # the most that one copy in one lane has alive at once, if nothing fuses
    rewritable: bool
    lanes_last: bool  # whether that layout suits it
    stored: frozenset[int]  # the variables worth storing, with lanes last
    stored_lanes_first: frozenset[int]


@functools.lru_cache(maxsize=64)
def analyse(code: Code, constants: int) -> Analysis:
    """The first `constants` inputs are the same in every lane."""
    varying = depending_on(code, set(code.main.inputs[constants:]))
    stored = frozenset(_worth_storing(code)) & varying
    joins = {op.outputs[0] for op in code.main.walk() if _joins_last_axis(code, op)}
    rewritable = not code.has_effects and not any(op.name in _OPAQUE for op in code.main.walk())
    misplaced = any(_needs_lanes_first(code, op, varying) for op in code.main.walk())
    return Analysis(
        _peak(code, code.main, varying),
        rewritable,
        rewritable and not (misplaced or _shows_rounding(code, constants)),
        stored,
        stored | {x for x in joins & varying if _is_large(code, x)},
    )


def depending_on(code: Code, found: set[int], among: set[int] | None = None) -> frozenset[int]:
    """The variables that depend on those given, by way of those `among`."""
    return _reached([flow for op in code.main.walk() for flow in _flows(op)], found, among)


def leading_to(code: Code, found: set[int], among: set[int]) -> frozenset[int]:
    """The variables on which those given depend, by way of those `among`."""
    flows = [(targets, sources) for op in code.main.walk() for sources, targets in _flows(op)]
    return _reached(flows[::-1], found, among)


def _reached(
    flows: list[tuple[Sequence[int], Sequence[int]]], found: set[int], among: set[int] | None
) -> frozenset[int]:
    count = -1
    while count < len(found):
        count = len(found)
        for sources, targets in flows:
            if not found.isdisjoint(sources):
                found.update(targets if among is None else among.intersection(targets))
    return frozenset(found)


def _flows(op: Op) -> Iterator[tuple[Sequence[int], Sequence[int]]]:
    """(sources, targets): every target varies if some source does."""
    if op.name in ("scan", "while") and op.bodies:
        body, carried = op.bodies[-1], op.params.get("carried", len(op.inputs))
        pairs = [(body.outputs[:carried], body.inputs), (body.outputs, op.outputs)]
        pairs += [(body.inputs[:carried], op.outputs), (op.inputs, body.inputs)]
        if op.name == "while":
            pairs.append((body.inputs, op.bodies[0].inputs))
            yield op.bodies[0].outputs, body.inputs
    else:
        pairs = [(body.outputs, op.outputs) for body in op.bodies]
        yield op.inputs, op.outputs
    for sources, targets in pairs:
        yield from (([a], [b]) for a, b in zip(sources, targets, strict=False))


def _peak(code: Code, body: Body, varying: frozenset[int]) -> int:
    def size(variables: Sequence[int]) -> int:
        return sum(_bytes(code.types[x]) for x in varying.intersection(variables))

    last_read = {x: i for i, op in enumerate(body.ops) for x in op.reads()}
    last_read |= dict.fromkeys(body.outputs, len(body.ops))
    alive, peak = list(body.inputs), size(body.inputs)
    for i, op in enumerate(body.ops):
        alive += op.outputs
        peak = max(peak, size(alive) + max((_peak(code, x, varying) for x in op.bodies), default=0))
        alive = [x for x in alive if last_read.get(x, i) > i]
    return peak


def _needs_lanes_first(code: Code, op: Op, varying: frozenset[int]) -> bool:
    """Whether each lane works on its own part of a large array, which would be transposed."""
    if not op.inputs or op.inputs[0] not in varying or not _is_large(code, op.inputs[0]):
        return False
    if op.name.startswith("scatter"):
        return op.inputs[1] in varying
    if op.name == "dynamic_update_slice":
        return not varying.isdisjoint(op.inputs[2:])
    if op.name == "dynamic_slice" and _entries(code, op.outputs[0]) > 1:
        return not varying.isdisjoint(op.inputs[1:])
    return op.name == "conv_general_dilated"


def _shows_rounding(code: Code, constants: int) -> bool:
    """Whether a result is a float that may have been rounded.

    Its last bit depends on which products the compiler fuses with sums, and so on the layout.
    """
    real = {i for i, x in enumerate(code.types) if _is_real(x)}
    rounded = {x for x in real.intersection(code.literals) if np.modf(code.literals[x].real)[0]}
    rounded.update(code.main.inputs[:constants])
    for op in code.main.walk():
        rounded.update(() if op.bodies or op.name in _EXACT else op.outputs)
    return not depending_on(code, rounded & real, real).isdisjoint(code.main.outputs)


def _is_real(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jax.dtypes.issubdtype(aval.dtype, np.inexact)


def _worth_storing(code: Code) -> Iterator[int]:
    """An array that is read at several offsets, and the sum of such readings.

    XLA would compute the first again for each neighbour. The second, left fused with what follows
    it, makes scalar code of that too. Neither is ever the float product of a multiply-add.
    """
    readers: dict[int, list[Op]] = collections.defaultdict(list)
    for op in code.main.walk():
        for variable in op.inputs:
            readers[variable].append(op)
    computed: set[int] = set()
    branching: set[int] = set()
    for op in code.main.walk():
        if op.bodies or (op.name in _FREE and computed.isdisjoint(op.inputs)):
            continue
        branches = op.name in _BRANCHING or not branching.isdisjoint(op.inputs)
        for variable in op.outputs:
            names = [x.name for x in readers[variable]]
            shifted = len(names) > 1 and not _SHIFTS.isdisjoint(names)
            gathered = any(
                x.name == "gather" and x.inputs[0] == variable for x in readers[variable]
            )
            summed = branches and _is_large(code, variable) and not _SUMMING.issuperset(names)
            if (shifted or gathered or summed) and _can_store(code, op, variable):
                yield variable
            else:
                computed.add(variable)
                branching.update([variable] if branches else [])


def _joins_last_axis(code: Code, op: Op) -> bool:
    """With lanes first, that puts a branch in the innermost loop."""
    if op.name != "concatenate":
        return op.name == "pad"
    return op.params["dimension"] == code.types[op.outputs[0]].ndim - 1


def _can_store(code: Code, op: Op, variable: int) -> bool:
    dtype = code.types[variable].dtype
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return False
    return op.name != "mul" or not _is_real(code.types[variable])


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _entries(code: Code, variable: int) -> int:
    return math.prod(code.types[variable].shape)


def _is_large(code: Code, variable: int) -> bool:
    return _entries(code, variable) > UNROLLED
