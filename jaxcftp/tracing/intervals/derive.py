"""Derive the step of the bounding chain from a trace of the user's step.

`derive` finds the facts about the trace, simplifies it, and traces the interpreter as it runs the
result on ranges. The new trace is an ordinary step whose state is `Bounds`.

The bounds start as the *box* from `bottom` to `top`. A loose range may extend beyond the box, so
the bounds are clipped to it after each step. That is sound only if the user's step never leaves the
box. If the facts prove that it cannot, neither clipping nor checking is needed. Otherwise every
step checks for two signs of leaving, and records them in `Bounds.left`:

- The range of some entry lies wholly outside the box, or is surely NaN.
- The plain step leaves the box from one of the two *corners* of the bounds, which are the state of
  all the lows and the state of all the highs.

These checks can miss a step that leaves the box only from other states.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.pytree import KEPT, is_traced
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.core.xla import config
from jaxcftp.tracing import plain
from jaxcftp.tracing.analysis import depending_on, leading_to
from jaxcftp.tracing.code import Code
from jaxcftp.tracing.fresh import Traced, Tracing, types_of
from jaxcftp.tracing.intervals import facts
from jaxcftp.tracing.intervals.facts import MOVES, Facts, Knowledge, is_real
from jaxcftp.tracing.intervals.ranges import Range, any_of, as_range
from jaxcftp.tracing.intervals.run import Interpreter, Values
from jaxcftp.tracing.intervals.simplify import simplified

# An infinite end stands for 2 to the power of this fraction of the dtype's greatest exponent, which
# is 2¹⁰⁰ in float32.
_FAR_EXPONENT = 100 / 128
_is_bounding = contextvars.ContextVar("is_bounding", default=False)


class Bounds(NamedTuple):
    """The state of the bounding chain."""

    low: list[Array]  # For each leaf of the state, the least value of each entry.
    high: list[Array]  # Likewise the greatest.
    left: Numbers | None  # Whether the step has been seen to leave the box; None if it cannot.


class Derived(NamedTuple):
    """A bounding chain, ready for the kernel of `Bounded`."""

    move: Traced  # The step, as a function of `Bounds` and a key.
    box: list[Numbers]  # For each leaf, the initial bounds as [2, *shape].
    stays_inside: bool  # Whether the step is proved never to leave the box.


@contextlib.contextmanager
def bounding() -> Iterator[None]:
    """Mark the steps traced in this context as ones that will be run on ranges.

    A library step, such as `mcmc.gibbs`, can then choose an equivalent form with narrower ranges.
    """
    token = _is_bounding.set(True)
    try:
        yield
    finally:
        _is_bounding.reset(token)


def is_bounding() -> bool:
    """Whether the step now being traced will be run on ranges."""
    return _is_bounding.get()


def derive(step: Traced, ends: Sequence[Numbers]) -> Derived:
    """Derive the bounding chain of a step.

    Args:
        step: The trace of `step(state, key)`.
        ends: For each leaf of the state, `bottom` and `top` stacked as `[2, *shape]`.

    Returns:
        The step of the bounds, their initial box, and whether the step provably stays in it.

    Raises:
        TypeError: If an op with no rule is applied to a value that depends on the state.
    """
    reaches_infinity = _reaches_infinity(step.code)
    box = [x if reaches_infinity else _finite(x) for x in ends]
    # The step's inputs are its constants, the state and the key.
    given = *map(facts.of_constant, step.constants), *map(facts.of_state, box), facts.UNKNOWN
    analysis = _analysed(step.code, len(step.constants), given)
    results = zip(analysis.knowledge.results, box, strict=True)
    stays_inside = all(_is_within(found, end) for found, end in results)
    template = _traced(analysis, stays_inside, config.jax_enable_x64)
    move = dataclasses.replace(template, bound=[*step.constants, *box])
    return Derived(move, box, stays_inside)


def _finite(ends: Numbers) -> Numbers:
    """Replace infinite ends by huge finite ones, from which a contracting chain can return.

    Infinite bounds would stay infinite under any sum, and would become NaN in a product with 0.
    """
    if not is_real(ends.dtype):
        return ends
    xp = jnp if is_traced(ends) else np
    return xp.where(xp.isinf(ends), xp.sign(ends) * _far(ends.dtype), ends).astype(ends.dtype)


def _far(dtype: np.dtype) -> float:
    """The finite number that stands for an infinite end."""
    return 2.0 ** int(_FAR_EXPONENT * jnp.finfo(dtype).maxexp)


def _reaches_infinity(code: Code) -> bool:
    """Whether the step may copy an infinite literal into the state.

    Infinity is then a true state of the chain, and the box must contain it.
    """
    found = {name for name, x in code.literals.items() if is_real(x.dtype) and np.isinf(x)}
    if not found:
        return False
    keeps = {*MOVES, "convert_element_type", "cond", "scan", "while"}
    changed = {x for op in code.main.walk() if op.name not in keeps for x in op.outputs}
    among = {x for x in range(len(code.types)) if x not in changed}
    return not depending_on(code, found, among).isdisjoint(code.main.outputs)


def _is_within(found: Facts, ends: Numbers) -> bool:
    """Whether the facts prove that every entry of a leaf stays between its ends."""
    if is_traced(ends) or found.may_be_nan:
        return False
    return (
        not ends.size
        or np.max(ends[0]).item() <= found.least <= found.most <= np.min(ends[1]).item()
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Analysis:
    """A simplified step, with what is known about its variables."""

    knowledge: Knowledge
    uncertain: frozenset[int]  # The variables that depend on the state.
    constants: int  # How many inputs come before the state.


@functools.lru_cache(maxsize=KEPT)
def _analysed(code: Code, constants: int, given: tuple[Facts, ...]) -> _Analysis:
    return _Analysis(*simplified(code, code.main.inputs[constants:-1], given), constants)


@functools.lru_cache(maxsize=KEPT)
def _traced(analysis: _Analysis, stays_inside: bool, x64: bool) -> Traced:
    """Trace `_advance`. `x64` is only part of the cache's key, as it changes the trace."""
    code = analysis.knowledge.code
    *inputs, key = types_of([code.types[x] for x in code.main.inputs])
    constants, state = inputs[: analysis.constants], inputs[analysis.constants :]
    box = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in state]
    left: PyTree = None if stays_inside else jax.ShapeDtypeStruct((), bool)
    bounds = Bounds(state, state, left)

    def advance(*arguments: PyTree) -> Bounds:
        return _advance(analysis, *arguments)

    traced = Tracing(fresh=False)(advance, constants, box, bounds, key)
    pruned = dataclasses.replace(traced.code, main=traced.code.main.pruned())
    return dataclasses.replace(traced, code=pruned)


def _advance(
    analysis: _Analysis, constants: list[Array], box: list[Array], bounds: Bounds, key: Array
) -> Bounds:
    """One step of the bounding chain."""
    code = analysis.knowledge.code
    state = [Range(*ends) for ends in zip(bounds.low, bounds.high, strict=True)]
    reals = {x for x, kind in enumerate(code.types) if is_real(getattr(kind, "dtype", bool))}
    feeding = leading_to(code, reals.intersection(code.main.outputs), reals)
    interpreter = Interpreter(analysis.knowledge, analysis.uncertain, feeding)
    values = interpreter.run(code.main, dict(code.literals), [*constants, *state, key])
    results = [as_range(values[x]) for x in code.main.outputs]
    if bounds.left is None:
        return Bounds([x.low for x in results], [x.high for x in results], None)

    left, low, high = [bounds.left], [], []
    from_corners = _from_corners(analysis, values, state)
    for result, (bottom, top), reached in zip(results, box, from_corners, strict=True):
        # `~(low <= top)`, unlike `low > top`, is also true if the result is surely NaN.
        left.append((~(result.low <= top) | (result.high < bottom)).any())
        left.append(_is_outside(reached, bottom[None], top[None]))
        low.append(jnp.clip(result.low, bottom, top))
        is_unbounded = jnp.isnan(result.high) if is_real(result.dtype) else False
        high.append(jnp.clip(jnp.where(is_unbounded, top, result.high), bottom, top))
    return Bounds(low, high, any_of(left))


def _from_corners(analysis: _Analysis, values: Values, state: list[Range]) -> list[Array]:
    """For each leaf, the plain step from the lows and from the highs, as `[2, *shape]`.

    The variables that do not depend on the state, such as the draws, are reused from `values`.
    """
    main = analysis.knowledge.code.main
    names = main.inputs[analysis.constants : -1]

    def step(corner: list[Array]) -> list[Array]:
        known: dict[int, Any] = values | dict(zip(names, corner, strict=True))
        for op in main.ops:
            if not analysis.uncertain.isdisjoint(op.outputs):
                known.update(zip(op.outputs, plain.apply(op, known), strict=True))
        return [known[x] for x in main.outputs]

    return jax.vmap(step)([jnp.stack(x) for x in state])


def _is_outside(x: Array, bottom: Array, top: Array) -> Array:
    """Whether any entry is outside the box, other than past an end that stands for infinity.

    From a corner at such an end, a valid step may overflow or move further out.
    """
    below, above = x < bottom, x > top
    if is_real(bottom.dtype):
        below &= bottom > -_far(bottom.dtype)
        above &= top < _far(top.dtype)
    return (below | above).any()
