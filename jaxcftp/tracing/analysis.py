"""Static analysis of `Code`: its memory, its best layout, and the arrays worth storing.

The results guide the rewriter and the choice of a tile's width. Most are heuristics about the code
that XLA generates for a CPU, and a poor guess costs only time. Three protect the bits of a step, as
`rewrite` explains: `_NOT_REWRITABLE`, `_shows_rounding` and `_can_store`.

`depending_on` and `leading_to` follow the flow of data, and the interval arithmetic uses them too.
"""

import collections
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray

from jaxcftp.tracing.code import Body, Code, Op
from jaxcftp.tracing.lanes import UNROLLED

# Ops whose results cost nothing to read again: views of an array, and draws, which are stored.
_FREE = {"squeeze", "reshape", "broadcast_in_dim", "slice", "split", "unstack", "random_bits"}
# Ops that read an array at an offset.
_SHIFTS = {"slice", "split", "pad", "concatenate", "rev", "dynamic_slice"}
# Ops that keep the loop that they are fused into from being vectorised.
_BRANCHING = {"concatenate", "pad", "gather"}
# The rejection loop of a gamma draw takes most of a step's time, so rewriting would gain little,
# and it rounds differently when the code around it changes.
_NOT_REWRITABLE = {"random_gamma"}
_SUMMING = {"add", "sub", "reduce_sum", *_SHIFTS, *_FREE}
# Given floats that are small whole numbers, these ops return such floats, with no rounding.
_EXACT = {"select_n", "convert_element_type", "mul", "neg", "abs", "sign", "max", "min", "clamp"}
_EXACT |= {"stack", "unstack", "transpose", "gather", "scatter", "dynamic_update_slice", *_SUMMING}


class Analysis(NamedTuple):
    """What the rewriter and the driver need to know about a trace."""

    lane_bytes: int  # The peak memory of one copy in one lane, if XLA fuses nothing.
    rewritable: bool  # False if it has side effects or draws from a gamma distribution.
    lanes_last: bool  # Whether the layout with lanes last suits it.
    stored: frozenset[int]  # The variables worth storing with lanes last.
    stored_lanes_first: frozenset[int]  # Those worth storing with lanes first.


@functools.lru_cache(maxsize=64)
def analyse(code: Code, constants: int) -> Analysis:
    """Analyse `code`, whose first `constants` inputs are the same in every lane."""
    varying = depending_on(code, set(code.main.inputs[constants:]))
    stored = frozenset(_worth_storing(code)) & varying
    joins = {op.outputs[0] for op in code.main.walk() if _joins_last_axis(code, op)}
    rewritable = not code.has_effects and not any(
        op.name in _NOT_REWRITABLE for op in code.main.walk()
    )
    misplaced = any(_needs_lanes_first(code, op, varying) for op in code.main.walk())
    return Analysis(
        _peak(code, code.main, varying),
        rewritable,
        rewritable and not (misplaced or _shows_rounding(code, constants)),
        stored,
        stored | {x for x in joins & varying if _is_large(code, x)},
    )


def depending_on(code: Code, found: set[int], among: set[int] | None = None) -> frozenset[int]:
    """The variables in `found`, and all that depend on them.

    If `among` is given, only paths through those variables count. The set `found` is extended in
    place.
    """
    return _reached([flow for op in code.main.walk() for flow in _flows(op)], found, among)


def leading_to(code: Code, found: set[int], among: set[int]) -> frozenset[int]:
    """The variables in `found`, and all that they depend on by paths through `among`.

    The set `found` is extended in place.
    """
    flows = [(targets, sources) for op in code.main.walk() for sources, targets in _flows(op)]
    return _reached(flows[::-1], found, among)


def _reached(
    flows: list[tuple[Sequence[int], Sequence[int]]], found: set[int], among: set[int] | None
) -> frozenset[int]:
    """Follow the flows until nothing is added. A loop's carry can need several passes."""
    count = -1
    while count < len(found):
        count = len(found)
        for sources, targets in flows:
            if not found.isdisjoint(sources):
                found.update(targets if among is None else among.intersection(targets))
    return frozenset(found)


def _flows(op: Op) -> Iterator[tuple[Sequence[int], Sequence[int]]]:
    """Pairs `(sources, targets)`, in which every target depends on every source."""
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
    """The most bytes of `varying` variables that are live at once while a body runs."""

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
    """Whether the op is a convolution of a large array, or indexes one lane by lane.

    No rule covers these cases, so with lanes last the whole array would be transposed for this op.
    """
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
    """Whether an output of the code is a float that may have been rounded.

    The last bit of such a float depends on which products the compiler fuses with sums, and so on
    the layout. Floats that hold only small whole numbers, such as spins of ±1, are exact in any
    layout.
    """
    real = {i for i, x in enumerate(code.types) if _is_real(x)}
    rounded = {x for x in real.intersection(code.literals) if np.modf(code.literals[x].real)[0]}
    rounded.update(code.main.inputs[:constants])
    for op in code.main.walk():
        if not op.bodies and op.name not in _EXACT:
            rounded.update(op.outputs)
    return not depending_on(code, rounded & real, real).isdisjoint(code.main.outputs)


def _is_real(aval: ShapedArray) -> bool:
    return hasattr(aval, "dtype") and jax.dtypes.issubdtype(aval.dtype, np.inexact)


def _worth_storing(code: Code) -> Iterator[int]:
    """The arrays that are read at several offsets, and the sums of such readings.

    In a lattice model these are the spins and the sum over each site's neighbours. XLA would
    recompute the first for each neighbour. The second contains branches, so if it were fused with
    the ops that follow it, they would not be vectorised either.
    """
    readers: dict[int, list[Op]] = collections.defaultdict(list)
    for op in code.main.walk():
        for variable in op.inputs:
            readers[variable].append(op)
    computed: set[int] = set()  # Not stored, so recomputed wherever they are read.
    branching: set[int] = set()  # Those of them whose computation contains a branch.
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
                if branches:
                    branching.add(variable)


def _joins_last_axis(code: Code, op: Op) -> bool:
    """Whether the op would put a branch in the innermost loop, with lanes first."""
    if op.name != "concatenate":
        return op.name == "pad"
    return op.params["dimension"] == code.types[op.outputs[0]].ndim - 1


def _can_store(code: Code, op: Op, variable: int) -> bool:
    """Keys cannot be stored. Storing a float product would undo a fused multiply-add."""
    dtype = code.types[variable].dtype
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return False
    return op.name != "mul" or not _is_real(code.types[variable])


def _bytes(aval: ShapedArray) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _entries(code: Code, variable: int) -> int:
    return math.prod(code.types[variable].shape)


def _is_large(code: Code, variable: int) -> bool:
    return _entries(code, variable) > UNROLLED
