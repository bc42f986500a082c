"""The interval rules for operations that work entry by entry.

A function that is monotone in each operand has its extremes at the ends of the operands' ranges, so
most rules apply the plain op to those ends. Using the plain op also makes them exact on points.

This holds in floating point too. A sum, product, quotient or square root is the exact result
rounded to the nearest float, and rounding is nondecreasing, so it preserves monotonicity. No
outward rounding is needed, because the aim is to bound the value that the step computes, not the
real number that it approximates.

Three things can break monotonicity:

- An integer can overflow and wrap round. A rule detects that by repeating its work in float32.
- A NaN or a pole can lie between the ends, as in `0 * inf` or `1 / 0`. Each rule tests for its own
  cases. These tests and those for overflow are mostly omitted where `facts` proves them needless.
- Functions such as `exp` are only approximated, and can dip by a few ULP where the true function
  increases. Their ranges are widened by a margin, except at points. These margins are assumptions
  about the accuracy of XLA's functions, and are not proved.

The margin is omitted if the result flows into a real entry of the state, because bounds that are
widened at every step could never meet. Such an entry is bounded only to within those few ULP, as it
is between the two chains of `Monotone`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.elementary import has_rough_functions
from jaxcftp.tracing.intervals.facts import is_real, limits_of
from jaxcftp.tracing.intervals.ranges import (
    Flag,
    Range,
    Rule,
    Site,
    any_of,
    are_points,
    as_range,
    chosen,
    guarded,
    highs,
    hull,
    lows,
    may_hold_nan,
    spanning,
    wraps_round,
)

# Margins for the error of a function, in ULP.
_CLOSE_ULP = 2  # For `exp`, `log` and `logistic`.
_ROUGH_ULP = 16  # For most other functions.
_GAMMA_ULP = 256  # For `lgamma` and `digamma`.
_SERIES_ULP = 2**13  # For the incomplete gamma and beta functions. On a TPU, it is added to all.
_LGAMMA_ARGMIN = 1.4616321449683622  # The positive number at which `lgamma` is least.
_ALMOST_HALF_PI = 1.57  # `tan` is increasing up to its pole at π/2.
_MAX_SHIFT = 64  # The bits of the widest integer.


def checked(site: Site, result: Range, operands: Sequence[Range], doubt: Flag = False) -> Range:
    """Guard `result` wherever an operand may be NaN or `doubt` is true. See `ranges.guarded`."""
    doubt = any_of([doubt, may_hold_nan(operands)])
    return guarded(result, doubt, are_points(operands), site(*lows(operands)))


def _checked_if_risky(site: Site, result: Range, operands: Sequence[Range]) -> Range:
    return checked(site, result, operands) if site.is_risky else result


def _at_corners(function: Callable[..., Array], operands: Sequence[Range]) -> Range:
    """The range of a function that is monotone in each operand when the others are fixed.

    Its extremes are among its values at all combinations of the operands' ends.
    """
    ends = [(x.low,) if x.is_known else x for x in operands]
    return spanning([function(*corner) for corner in itertools.product(*ends)])


def _nondecreasing(site: Site, *operands: Range) -> Range:
    """The rule for an op that is nondecreasing in every operand, and cannot overflow."""
    return _checked_if_risky(site, Range(site(*lows(operands)), site(*highs(operands))), operands)


def _arithmetic(
    ends: Callable[..., Range], nan: Callable[..., Flag] = lambda *_: False
) -> Callable[..., Range]:
    """Make the rule for an op that can overflow or give NaN.

    `ends(site, *operands)` is the range of the result if neither happens. `nan(result, *operands)`
    tells where a float result could be NaN although neither of its ends is.
    """

    def rule(site: Site, *operands: Range) -> Range:
        result = ends(site, *operands)
        if not site.is_risky:
            return result
        if is_real(result.dtype):
            return checked(site, result, operands, nan(result, *operands))
        as_floats = [x.astype(np.float32) for x in operands]
        exact = ends(site, *as_floats)
        size = functools.reduce(jnp.maximum, [x.magnitude() for x in (exact, *as_floats)])
        return checked(site, result, operands, wraps_round(exact, result.dtype, size))

    return rule


def _sum(site: Site, a: Range, b: Range) -> Range:
    """The ends for `a + b`, or any op that is nondecreasing in both operands."""
    return Range(site(a.low, b.low), site(a.high, b.high))


def _difference(site: Site, a: Range, b: Range) -> Range:
    """The ends for `a - b`, or any op that is nondecreasing in `a` and nonincreasing in `b`."""
    return Range(site(a.low, b.high), site(a.high, b.low))


def _reversed(site: Site, x: Range) -> Range:
    """The ends for a nonincreasing op."""
    return Range(site(x.high), site(x.low))


def is_unbounded(result: Range, *_: Range) -> Array:
    """Whether a sum could have infinite terms of both signs, which would make it NaN."""
    return (result.low == -np.inf) & (result.high == np.inf)


def _oriented(x: Range, factor: Array, least: float, most: float) -> Range:
    """Swap the ends of `x` wherever a known `factor` is negative.

    `least` and `most` bound the factor. If they decide its sign, no test is needed at run time.
    """
    if least >= 0:
        return x
    if most < 0:
        return Range(x.high, x.low)
    is_negative = jnp.signbit(factor) if is_real(factor.dtype) else factor < 0
    return chosen(is_negative, Range(x.high, x.low), x)


def _product(site: Site, a: Range, b: Range) -> Range:
    """The ends for `a * b`. Special cases save corners, and `x * x` is never negative."""
    first, second = site.operands
    if b.is_known:
        return _oriented(a, b.low, second.least, second.most).map(lambda x: site(x, b.low))
    if a.is_known:
        return _oriented(b, a.low, first.least, first.most).map(lambda x: site(a.low, x))
    if site.op.inputs[0] == site.op.inputs[1]:
        return _with_turning_point(0, lambda x: site(x, x), a)
    if first.least >= 0 and second.least >= 0:
        return _sum(site, a, b)
    return _at_corners(site, [a, b])


def _zero_times_infinity(_: Range, a: Range, b: Range) -> Array:
    return (a.holds_zero() & jnp.isinf(b.magnitude())) | (b.holds_zero() & jnp.isinf(a.magnitude()))


def _with_turning_point(turn: float, function: Callable[[Array], Array], x: Range) -> Range:
    """The range of a function that is monotone on each side of `turn`.

    Its extremes are at the ends of `x`, or at the value in `x` that is nearest to `turn`.
    """
    nearest = jnp.clip(np.array(turn, x.dtype), x.low, x.high)
    return spanning([function(x.low), function(nearest), function(x.high)])


def _even_or_odd(site: Site, x: Range) -> Range:
    """The ends for an op that is monotone on each side of 0, such as `abs` or a power."""
    return _with_turning_point(0, site, x)


def _integer_power(site: Site, x: Range) -> Range:
    if site.op.params["y"] >= 0:
        return _arithmetic(_even_or_odd)(site, x)
    return _across_a_pole(site, _at_corners(site, [x]), [x], pole_at=x)


def _across_a_pole(
    site: Site, result: Range, operands: Sequence[Range], pole_at: Range, doubt: Flag = False
) -> Range:
    """Guard the result of an op that has a pole where the operand `pole_at` is 0.

    The ends say nothing about a range that crosses the pole. The test uses sign bits, because -0.0
    and 0.0 compare as equal but lie on opposite sides of it.
    """
    has_both_signs = jnp.signbit(pole_at.low) != jnp.signbit(pole_at.high)
    is_one_value = are_points(operands) & (~has_both_signs | jnp.isnan(pole_at.low))
    doubt = any_of([doubt, has_both_signs, may_hold_nan(operands)])
    return guarded(result, doubt, is_one_value, site(*lows(operands)))


def _quotient(site: Site, a: Range, b: Range) -> Range:
    """A quotient is monotone in each operand while the divisor keeps its sign."""
    if not is_real(a.dtype):
        return checked(site, _at_corners(site, [a, b]), [a, b], _is_undefined_division(a, b))
    divisor = site.operands[1]
    if b.is_known:
        least = -1 if divisor.least == 0 else divisor.least  # A zero could be -0.0.
        result = _oriented(a, b.low, least, divisor.most).map(lambda x: site(x, b.low))
    else:
        result = _at_corners(site, [a, b])
    if not site.is_risky:
        return result
    both_infinite = jnp.isinf(a.magnitude()) & jnp.isinf(b.magnitude())
    return _across_a_pole(
        site, result, [a, b], b, (a.holds_zero() & b.holds_zero()) | both_infinite
    )


def _is_undefined_division(a: Range, b: Range) -> Array:
    """Whether an integer division could divide by 0, or overflow.

    The least signed integer has no negative, so it is in doubt as a divisor or over a negative
    divisor.
    """
    least = np.array(limits_of(a.dtype)[0], a.dtype)
    if least == 0:  # The type is unsigned.
        return b.holds_zero()
    return b.holds_zero() | (b.low == least) | ((a.low == least) & (b.low < 0))


def _remainder(site: Site, a: Range, b: Range) -> Range:
    """The remainder has the sign of `a`, and is smaller in size than `b` and no larger than `a`.

    If `b` is a point, it also increases with `a` until `a` passes a multiple of `b`. For floats, a
    range that is narrower than half of `b` passes one only if the remainders of its ends are out of
    order.
    """
    rising, largest = Range(site(a.low, b.low), site(a.high, b.low)), b.magnitude()
    if is_real(a.dtype):
        in_one_period = (a.high - a.low < largest / 2) & (rising.low <= rising.high)
        doubt = b.holds_zero() | jnp.isinf(a.magnitude())
    else:
        in_one_period = lax.div(a.low, b.low) == lax.div(a.high, b.low)
        doubt, largest = _is_undefined_division(a, b), largest - 1
    least = jnp.where(a.low < 0, jnp.maximum(a.low, -largest), 0)
    whole = Range(least, jnp.where(a.high > 0, jnp.minimum(a.high, largest), 0))
    return checked(site, chosen(in_one_period & b.is_point(), rising, whole), [a, b], doubt)


def widened(x: Range, ulp: float, points: Array, scale: float = 0) -> Range:
    """Move each end outwards by `ulp` ULP of `abs(end) + scale`, except at `points`.

    `scale` is for functions whose error near a zero is absolute, not relative. An infinite end is
    not made finite.
    """
    ulp += _SERIES_ULP if has_rough_functions() else 0
    relative = ulp * float(jnp.finfo(x.dtype).eps)
    largest = float(jnp.finfo(x.dtype).max)

    def margin(end: Array) -> Array:
        return jnp.where(points, 0, (jnp.minimum(abs(end), largest) + scale) * relative)

    return Range(x.low - margin(x.low), x.high + margin(x.high))


def approximated(site: Site, x: Range, ulp: float, points: Array, scale: float = 0) -> Range:
    """The range of a function that is only nearly monotone, from its values `x` at the ends."""
    if site.feeds_the_state:
        return chosen(x.low > x.high, Range(x.high, x.low), x)
    return widened(x, ulp, points, scale)


def _approximate(
    ends: Callable[..., Range],
    ulp: float,
    domain: tuple[float, float] = (-math.inf, math.inf),
    scale: float = 0,
) -> Rule:
    """Make the rule for a function that is computed with an error of up to `ulp` ULP.

    `ends` gives its range as if it had no error, which must be valid for operands within `domain`.
    Outside that, the result may be anything. `scale` is as in `widened`.
    """

    def rule(site: Site, *operands: Range) -> Range:
        result = approximated(site, ends(site, *operands), ulp, are_points(operands), scale)
        if site.op.name == "logistic":  # The margin must not raise a probability above 1.
            result = result._replace(high=jnp.minimum(result.high, 1))
        if not site.is_risky:
            return result
        outside = any_of((x.low < domain[0]) | (x.high > domain[1]) for x in operands)
        return checked(site, result, operands, outside)

    return rule


def _ends(site: Site, x: Range) -> Range:
    return x.map(site)


def _corners(site: Site, *operands: Range) -> Range:
    return _at_corners(site, operands)


def _sinusoid(site: Site, x: Range) -> Range:
    """The ends for a sine or cosine.

    Its second derivative is at most 1 in size, so it departs from a chord by at most width² / 8.
    """
    chord, bulge = _at_corners(site, [x]), (x.high - x.low) ** 2 / 8
    return Range(jnp.maximum(chord.low - bulge, -1), jnp.minimum(chord.high + bulge, 1))


def _inverse_root(site: Site, x: Range) -> Range:
    result = approximated(site, _reversed(site, x), _ROUGH_ULP, x.is_point())
    return _across_a_pole(site, result, [x], x, x.low < 0)


def _power(site: Site, x: Range, y: Range) -> Range:
    """`x ** y` is monotone in `y`, and monotone in `x` on each side of 0.

    A negative base is bounded only if the exponent is one whole number and no pole is in range.
    """

    def raised_to(exponent: Array) -> Range:
        return _with_turning_point(0, lambda base: site(base, exponent), x)

    at_ends = [raised_to(end) for end in ((y.low,) if y.is_known else y)]
    result = spanning([*lows(at_ends), *highs(at_ends)])
    result = approximated(site, result, _ROUGH_ULP, are_points([x, y]))
    is_whole = y.is_point() & (y.low == jnp.floor(y.low))
    is_defined = ~jnp.signbit(x.low) | (is_whole & ((y.low >= 0) | (x.high < 0)))
    return checked(site, result, [x, y], ~is_defined)


def _next_float(site: Site, x: Range, toward: Range) -> Range:
    """`nextafter` moves its operand by at most one float, in either direction."""
    infinity = jnp.full_like(x.low, np.inf)
    either_way = Range(site(x.low, -infinity), site(x.high, infinity))
    exact = as_range(site(x.low, toward.low))
    return checked(site, chosen(are_points([x, toward]), exact, either_way), [x, toward])


def _comparison(ends: Callable[..., Range]) -> Rule:
    """Make the rule for a comparison, whose low means surely true and high possibly true.

    Only an uncertain operand needs a check for NaN. A known NaN gives the plain answer at both
    ends.
    """

    def rule(site: Site, a: Range, b: Range) -> Range:
        if site.op.name in ("eq", "ne") and site.op.inputs[0] == site.op.inputs[1]:
            return spanning([site(a.low, a.low), site(a.high, a.high)])  # `x != x` tests for NaN.
        pairs = zip((a, b), site.operands, strict=True)
        is_risky = any(facts.may_be_nan and not x.is_known for x, facts in pairs)
        result = ends(site, a, b)
        return checked(site, result, [a, b]) if is_risky else result

    return rule


def _less(site: Site, a: Range, b: Range) -> Range:
    return Range(site(a.high, b.low), site(a.low, b.high))


def _equal(_: Site | None, a: Range, b: Range) -> Range:
    """Equality is certain if the ranges are the same point, and possible if they overlap."""
    return Range((a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high))


def _unequal(site: Site | None, a: Range, b: Range) -> Range:
    equal = _equal(site, a, b)
    return Range(~equal.high, ~equal.low)


def _is_finite(site: Site, x: Range) -> Range:
    """A value is surely finite if both ends are. It may be unless it is surely infinite or NaN."""
    return Range(site(x.low) & site(x.high), (x.low < np.inf) & ~(x.high == -np.inf))


def _convert(site: Site, x: Range) -> Range:
    """A cast is nondecreasing unless it overflows an integer. A cast to bool is `x != 0`."""
    dtype = site.op.params["new_dtype"]
    if dtype == np.bool_:
        return _checked_if_risky(site, _unequal(None, x, as_range(np.zeros((), x.dtype))), [x])
    if is_real(dtype) or not site.is_risky:
        return _nondecreasing(site, x)
    as_float = x.astype(np.float32)
    if is_real(x.dtype):
        as_float = as_float.map(jnp.trunc)
    return checked(site, x.map(site), [x], wraps_round(as_float, dtype, as_float.magnitude()))


def _bitwise(site: Site, a: Range, b: Range) -> Range:
    """AND, OR and XOR, which are not monotone on integers and so get only loose ranges.

    For operands that are not negative, the result has no more bits than the larger one, and an OR
    is at least each operand. If the operands are points or single bits, the corners cover every
    case.
    """
    name = site.op.name
    if a.dtype == bool:
        return _unequal(site, a, b) if name == "xor" else _sum(site, a, b)
    are_natural = (a.low >= 0) & (b.low >= 0)
    most = jnp.maximum(a.high, b.high)
    if name == "and":  # The result is between 0 and any operand that is not negative.
        most = jnp.minimum(*(jnp.where(x.low >= 0, x.high, most) for x in (a, b)))
        loose, doubt = Range(jnp.zeros_like(most), most), (a.low < 0) & (b.low < 0)
    else:
        bits = np.array(8 * a.dtype.itemsize, a.dtype) - lax.clz(most)
        all_ones = ~(~jnp.zeros_like(most) << bits)
        least = jnp.maximum(a.low, b.low) if name == "or" else jnp.zeros_like(most)
        loose, doubt = Range(least, all_ones), ~are_natural
    are_bits = are_natural & (a.high <= 1) & (b.high <= 1)
    result = chosen(are_bits | are_points([a, b]), _at_corners(site, [a, b]), loose)
    return checked(site, result, [a, b], doubt)


def _shift(site: Site, x: Range, by: Range) -> Range:
    """A valid shift of a nonnegative integer is monotone in each operand, unless it overflows."""
    doubt = (by.low < 0) | (by.high >= 8 * x.dtype.itemsize) | (x.low < 0)
    if site.op.name == "shift_left":
        most = jnp.ldexp(
            x.high.astype(np.float32), jnp.clip(by.high, 0, _MAX_SHIFT).astype(np.int32)
        )
        doubt |= wraps_round(as_range(most), x.dtype, most)
    elif site.op.name == "shift_right_arithmetic":  # This copies the top bit, even if unsigned.
        doubt |= lax.clz(x.high) == 0
    return checked(site, _at_corners(site, [x, by]), [x, by], doubt)


def _bit_count(site: Site, x: Range) -> Range:
    every = Range(jnp.zeros_like(x.low), jnp.full_like(x.low, 8 * x.dtype.itemsize))
    return chosen(x.is_point(), as_range(site(x.low)), every)


def _select(site: Site, which: Range, *cases: Range) -> Range:
    """The hull of all the cases that `which` could select."""

    def case(number: Array) -> Range:
        return Range(site(number, *lows(cases)), site(number, *highs(cases)))

    if which.is_known:
        return case(which.low)
    result = hull(case(which.low), case(which.high), site.is_risky)
    for number, other in enumerate(cases[1:-1], 1):
        is_between = (which.low < number) & (number < which.high)
        result = chosen(is_between, hull(result, other, site.is_risky), result)
    return result


# Domains for `_approximate`.
_POSITIVE = (1e-30, math.inf)
_FINITE = (-1e30, 1e30)
RULES: dict[str, Rule] = {
    **dict.fromkeys(("max", "min", "clamp", "floor", "ceil", "round", "sign"), _nondecreasing),
    **dict.fromkeys(("sqrt", "reduce_precision"), _nondecreasing),
    **dict.fromkeys(("add", "add_any"), _arithmetic(_sum, is_unbounded)),
    "sub": _arithmetic(_difference, is_unbounded),
    "neg": _arithmetic(_reversed),
    "mul": _arithmetic(_product, _zero_times_infinity),
    **dict.fromkeys(("abs", "square"), _arithmetic(_even_or_odd)),
    "integer_pow": _integer_power,
    "div": _quotient,
    "rem": _remainder,
    "pow": _power,
    "rsqrt": _inverse_root,
    "nextafter": _next_float,
    # These need no `domain`: if a range leaves it, an end is NaN, which `guarded` detects.
    **dict.fromkeys(("exp", "log", "logistic"), _approximate(_ends, _CLOSE_ULP)),
    **dict.fromkeys(
        """exp2 exp2m1 expm1 log1p log2 log2p1 tanh erf erf_inv asin atan asinh acosh atanh sinh
        cbrt""".split(),  # noqa: SIM905
        _approximate(_ends, _ROUGH_ULP),
    ),
    **dict.fromkeys(("erfc", "acos"), _approximate(_reversed, _ROUGH_ULP)),
    "cosh": _approximate(_even_or_odd, _ROUGH_ULP),
    "tan": _approximate(_ends, _ROUGH_ULP, (-_ALMOST_HALF_PI, _ALMOST_HALF_PI)),
    **dict.fromkeys(("sin", "cos"), _approximate(_sinusoid, _ROUGH_ULP, _FINITE, scale=1)),
    "lgamma": _approximate(
        lambda site, x: _with_turning_point(_LGAMMA_ARGMIN, site, x), _GAMMA_ULP, _POSITIVE, scale=1
    ),
    "digamma": _approximate(_ends, _GAMMA_ULP, _POSITIVE, scale=1),
    **dict.fromkeys(
        ("igamma", "igammac", "regularized_incomplete_beta"),
        _approximate(_corners, _SERIES_ULP, (0, math.inf), scale=1),
    ),
    **dict.fromkeys(("lt", "le", "lt_to", "le_to"), _comparison(_less)),
    **dict.fromkeys(("gt", "ge"), _comparison(_difference)),
    "eq": _comparison(_equal),
    "ne": _comparison(_unequal),
    "is_finite": _is_finite,
    "convert_element_type": _convert,
    "not": _reversed,
    **dict.fromkeys(("and", "or", "xor"), _bitwise),
    **dict.fromkeys(("shift_left", "shift_right_arithmetic", "shift_right_logical"), _shift),
    **dict.fromkeys(("population_count", "clz"), _bit_count),
    "select_n": _select,
}
