"""`Range`, and what the rules for ranges share.

NaN is not ordered, so it has a code of its own. If `high` is NaN, the value may be NaN, or may be
any number from `low` up. If `low` is NaN too, the value is surely NaN.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.tracing.code import Op
from jaxcftp.tracing.intervals.facts import Facts, is_real, limits_of
from jaxcftp.tracing.plain import bind

_EXACT_IN_FLOAT32 = 2.0**23  # Sums and products of whole numbers below this are not rounded.


class Range(NamedTuple):
    """Each entry lies from `low` to `high`, inclusive. False is below True."""

    low: Array
    high: Array

    @property
    def is_known(self) -> bool:
        """Whether the value does not depend on the state, so that there is only one array."""
        return self.low is self.high

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    def map(self, function: Callable[[Array], Array]) -> "Range":
        """For a function that does not decrease."""
        low = function(self.low)
        return Range(low, low if self.is_known else function(self.high))

    def astype(self, dtype: Any) -> "Range":
        return self.map(lambda x: x.astype(dtype))

    def is_point(self) -> Array:
        same = self.low == self.high
        return same | jnp.isnan(self.low) if is_real(self.dtype) else same

    def holds_zero(self) -> Array:
        return (self.low <= 0) & (self.high >= 0)

    def magnitude(self) -> Array:
        """The greatest absolute value."""
        return abs(self.low) if self.is_known else jnp.maximum(abs(self.low), abs(self.high))


Value = Range | Array  # A plain array is a value that is known.


@dataclasses.dataclass(frozen=True)
class Site:
    """One operation of the step, and what is known of it before any run."""

    op: Op
    operands: list[Facts]
    is_risky: bool  # Whether an integer could wrap round here, or a float could be NaN.
    feeds_the_state: bool = False  # Whether its result goes on into a real entry of the state.

    def __call__(self, *arrays: Array) -> Array:
        """The plain operation."""
        return bind(self.op, *arrays)[0]


Rule = Callable[..., Range | list[Range]]  # It takes a `Site`, and a `Range` for each operand.


class NoRule(Exception):
    """A rule cannot bound this case. The message completes "jaxcftp cannot bound <operation>"."""


def as_range(value: Value | np.ndarray) -> Range:
    if isinstance(value, Range):
        return value
    array = jnp.asarray(value)
    return Range(array, array)


def lows(ranges: Iterable[Range]) -> list[Array]:
    return [x.low for x in ranges]


def highs(ranges: Iterable[Range]) -> list[Array]:
    return [x.high for x in ranges]


def anything(dtype: np.dtype) -> Range:
    least, most = (-math.inf, math.nan) if is_real(dtype) else limits_of(dtype)
    return Range(jnp.asarray(np.array(least, dtype)), jnp.asarray(np.array(most, dtype)))


def chosen(condition: Array, if_true: Range, if_false: Range) -> Range:
    return Range(*(jnp.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)))


def spanning(values: Sequence[Array]) -> Range:
    """From the least of these to the greatest. A NaN among them is left for `guarded` to see."""
    return Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def hull(first: Range, second: Range, may_be_nan: bool) -> Range:
    most = jnp.maximum(first.high, second.high)
    if not (may_be_nan and is_real(first.dtype)):
        return Range(jnp.minimum(first.low, second.low), most)
    most = jnp.where(may_hold_nan([first, second]), np.nan, most)
    return Range(jnp.fmin(first.low, second.low), most)


def hull_along(x: Range, axis: int, may_be_nan: bool) -> Range:
    if not (may_be_nan and is_real(x.dtype)):
        return Range(x.low.min(axis), x.high.max(axis))
    # What a compiled `max` along an axis makes of NaN varies, so it is never left to say.
    most = jnp.where(jnp.isnan(x.high).any(axis), np.nan, x.high.max(axis))
    return Range(jnp.nanmin(x.low, axis), most)


def intersection_along(x: Range, axis: int, may_be_nan: bool) -> Range:
    """NaN wins in `low` and loses in `high`, which is the hull with its two ends exchanged."""
    high, low = hull_along(Range(x.high, x.low), axis, may_be_nan)
    return Range(low, high)


def intersection(first: Range, second: Range, may_be_nan: bool) -> Range:
    """Of two ranges that both hold the value."""
    least = jnp.fmin if may_be_nan and is_real(first.dtype) else jnp.minimum
    return Range(jnp.maximum(first.low, second.low), least(first.high, second.high))


def narrowed(plain: Range, also: Range) -> Range:
    """A range that is exact on points, cut down by one that is not."""
    return chosen(plain.is_point(), plain, intersection(plain, also, may_be_nan=True))


def all_of(flags: Iterable[Any]) -> Array:
    arrays = [flag for flag in flags if flag is not True]
    return jnp.asarray(functools.reduce(operator.and_, arrays) if arrays else True)


def any_of(flags: Iterable[Any]) -> Array:
    arrays = [flag for flag in flags if flag is not False]
    return jnp.asarray(functools.reduce(operator.or_, arrays) if arrays else False)


def are_points(operands: Sequence[Range]) -> Array:
    """Entry by entry."""
    return all_of(x.is_point() for x in operands if not x.is_known)


def may_hold_nan(operands: Sequence[Range]) -> Array:
    return any_of(jnp.isnan(x.high) for x in operands if is_real(x.dtype))


def guarded(result: Range, doubt: Any, points: Array, plain: Array) -> Range:
    """`result`, except where that is in doubt. There it is anything, or else surely `plain`."""
    doubt = any_of([doubt, *(jnp.isnan(end) for end in result if is_real(result.dtype))])
    fallback = chosen(points, Range(plain, plain), anything(result.dtype))
    return chosen(doubt, fallback, result)


def wraps_round(exact: Range, dtype: np.dtype, magnitude: Array) -> Array:
    """Whether an integer result could be out of range, from its `exact` value in float32.

    `magnitude` bounds the terms that the result was made of, and so the rounding in `exact`.
    """
    least, most = (np.float32(x) for x in limits_of(dtype))
    margin = jnp.where(magnitude < _EXACT_IN_FLOAT32, 0, magnitude * np.float32(2**-10))
    return ~((exact.low - margin >= least) & (exact.high + margin <= most))
