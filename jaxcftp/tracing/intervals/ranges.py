"""`Range`, the interval of an array's possible values, and the helpers that the rules share.

NaN is not ordered, so a range represents it specially. If `high` is NaN, the value may be NaN or
any number from `low` upwards. If `low` is NaN too, the value is surely NaN.

Most rules work in two stages. They first compute the ends of the result as if no NaN, integer
overflow or pole could occur. Then `guarded` replaces the entries where one could: by the plain
result if the operands are points, and otherwise by the whole range of the dtype. The first
replacement keeps the rule exact on points, and the second keeps it sound.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcftp.tracing.code import Op
from jaxcftp.tracing.intervals.facts import Facts, is_real, limits_of
from jaxcftp.tracing.plain import bind

_EXACT_IN_FLOAT32 = 2.0**23  # Sums and products of whole numbers below this are not rounded.
_FLOAT32_MARGIN = 2**-10  # A generous bound on the relative rounding error of larger ones.


class Range(NamedTuple):
    """For each entry of an array, the closed interval from `low` to `high`. False is below True."""

    low: Array
    high: Array

    @property
    def is_known(self) -> bool:
        """Whether the value is independent of the state, which makes both ends the same object.

        This is decided while tracing, whereas `is_point` is computed at run time.
        """
        return self.low is self.high

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    def map(self, function: Callable[[Array], Array]) -> "Range":
        """Apply a function to both ends. The result is a range if the function is nondecreasing."""
        low = function(self.low)
        return Range(low, low if self.is_known else function(self.high))

    def astype(self, dtype: DTypeLike) -> "Range":
        return self.map(lambda x: x.astype(dtype))

    def is_point(self) -> Array:
        """For each entry, whether the range holds a single value, which may be NaN."""
        same = self.low == self.high
        return same | jnp.isnan(self.low) if is_real(self.dtype) else same

    def holds_zero(self) -> Array:
        return (self.low <= 0) & (self.high >= 0)

    def magnitude(self) -> Array:
        """For each entry, the greatest absolute value in the range."""
        return abs(self.low) if self.is_known else jnp.maximum(abs(self.low), abs(self.high))


Value = Range | Array  # An ordinary array is a value that does not depend on the state.
Flag = Array | bool  # A Python bool is one that is decided while tracing.


@dataclasses.dataclass(frozen=True)
class Site:
    """The place in the step where a rule is applied: one op, and what is known of it in advance."""

    op: Op
    operands: list[Facts]  # The facts about each operand.
    is_risky: bool  # Whether an integer could wrap round here, or a float could be NaN.
    feeds_the_state: bool = False  # Whether its result flows through floats into the next state.

    def __call__(self, *arrays: Array) -> Array:
        """Apply the plain op to these arrays, and return its first result."""
        return bind(self.op, *arrays)[0]


Rule = Callable[..., Range | list[Range]]  # Its arguments are a `Site` and the operands' ranges.


class NoRule(Exception):
    """Raised by a rule for a case that it cannot bound.

    The message describes the case, and completes "Bounded has no rule for the operation 'name'
    ...".
    """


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
    """The range of every value of this dtype, including NaN for a float."""
    least, most = (-math.inf, math.nan) if is_real(dtype) else limits_of(dtype)
    return Range(jnp.asarray(np.array(least, dtype)), jnp.asarray(np.array(most, dtype)))


def chosen(condition: Array, if_true: Range, if_false: Range) -> Range:
    """`jnp.where` for ranges, with a condition that is an ordinary array."""
    return Range(*(jnp.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)))


def spanning(values: Sequence[Array]) -> Range:
    """The range from the least of these to the greatest. A NaN is passed on, for `guarded`."""
    return Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def hull(first: Range, second: Range, may_be_nan: bool) -> Range:
    """The smallest range that contains both."""
    most = jnp.maximum(first.high, second.high)
    if not (may_be_nan and is_real(first.dtype)):
        return Range(jnp.minimum(first.low, second.low), most)
    most = jnp.where(may_hold_nan([first, second]), np.nan, most)
    return Range(jnp.fmin(first.low, second.low), most)


def hull_along(x: Range, axis: int, may_be_nan: bool) -> Range:
    """The smallest range that contains all the ranges along an axis."""
    if not (may_be_nan and is_real(x.dtype)):
        return Range(x.low.min(axis), x.high.max(axis))
    # A compiled `max` along an axis does not reliably propagate NaN, so NaN is tested for here.
    most = jnp.where(jnp.isnan(x.high).any(axis), np.nan, x.high.max(axis))
    return Range(jnp.nanmin(x.low, axis), most)


def intersection_along(x: Range, axis: int, may_be_nan: bool) -> Range:
    """The intersection of the ranges along an axis, all of which contain the value.

    It takes the greatest low and the least high, and NaN wins in `low` and loses in `high`. That is
    the hull with its two ends exchanged.
    """
    high, low = hull_along(Range(x.high, x.low), axis, may_be_nan)
    return Range(low, high)


def intersection(first: Range, second: Range, may_be_nan: bool) -> Range:
    """The intersection of two ranges, both of which contain the value."""
    least = jnp.fmin if may_be_nan and is_real(first.dtype) else jnp.minimum
    return Range(jnp.maximum(first.low, second.low), least(first.high, second.high))


def narrowed(plain: Range, also: Range) -> Range:
    """Intersect `plain` with `also`, which is sound but need not be exact on points.

    Wherever `plain` is a point it is kept, so the result is exact on points if `plain` is.
    """
    return chosen(plain.is_point(), plain, intersection(plain, also, may_be_nan=True))


def all_of(flags: Iterable[Flag]) -> Array:
    """The elementwise AND of these flags. A Python True adds no op to the trace."""
    arrays = [flag for flag in flags if flag is not True]
    return jnp.asarray(functools.reduce(operator.and_, arrays) if arrays else True)


def any_of(flags: Iterable[Flag | np.ndarray]) -> Array:
    """The elementwise OR of these flags. A Python False adds no op to the trace."""
    arrays = [flag for flag in flags if flag is not False]
    return jnp.asarray(functools.reduce(operator.or_, arrays) if arrays else False)


def are_points(operands: Sequence[Range]) -> Array:
    """For each entry, whether all the operands are points."""
    return all_of(x.is_point() for x in operands if not x.is_known)


def may_hold_nan(operands: Sequence[Range]) -> Array:
    """For each entry, whether any operand may be NaN."""
    return any_of(jnp.isnan(x.high) for x in operands if is_real(x.dtype))


def guarded(result: Range, doubt: Flag, points: Array, plain: Array) -> Range:
    """Replace the entries of `result` that are in `doubt`, or that have a NaN end.

    Such an entry becomes the `plain` result where the operands are `points`, and `anything`
    elsewhere.
    """
    doubt = any_of([doubt, *(jnp.isnan(end) for end in result if is_real(result.dtype))])
    fallback = chosen(points, Range(plain, plain), anything(result.dtype))
    return chosen(doubt, fallback, result)


def wraps_round(exact: Range, dtype: np.dtype, magnitude: Array) -> Array:
    """For each entry, whether an integer result could overflow `dtype` and wrap round.

    `exact` is the range of the result computed in float32, where it cannot wrap. `magnitude` bounds
    the terms that went into it, and so bounds its rounding error.
    """
    least, most = (np.float32(x) for x in limits_of(dtype))
    margin = jnp.where(magnitude < _EXACT_IN_FLOAT32, 0, magnitude * np.float32(_FLOAT32_MARGIN))
    return ~((exact.low - margin >= least) & (exact.high + margin <= most))
