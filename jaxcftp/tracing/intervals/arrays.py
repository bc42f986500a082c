"""The interval rules for operations that combine many entries: sums, products, extremes and sorts.

A sum, a maximum, a minimum and the k-th smallest entry are all nondecreasing in every entry, so
their ranges come from applying the plain op to the lows and to the highs. That holds for a float
sum too, as long as its terms are added in a fixed order, since each rounded addition is
nondecreasing. Products and positions need arguments of their own, which are given with their rules.

The checks for NaN are coarse. In most of these rules, if any entry of an operand could be NaN, the
whole result may be anything until all the entries are points.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.tracing.code import Op
from jaxcftp.tracing.intervals.elementwise import approximated, is_unbounded
from jaxcftp.tracing.intervals.facts import PRODUCT_SLACK, is_real, product_terms
from jaxcftp.tracing.intervals.ranges import (
    Flag,
    NoRule,
    Range,
    Rule,
    Site,
    all_of,
    any_of,
    as_range,
    chosen,
    guarded,
    highs,
    hull_along,
    lows,
    may_hold_nan,
    wraps_round,
)
from jaxcftp.tracing.plain import bind

_BFLOAT16_EPS = 2.0**-7
_LOG_SUM_ULP = 64  # The margin for the rounding of `cumlogsumexp`.
_OF_TWO_VECTORS = (((0,), (0,)), ((), ()))  # The `dimension_numbers` of an inner product.


def all_points(operands: Sequence[Range]) -> Array:
    """A scalar bool: whether every entry of every operand is a point."""
    return all_of(x.is_point().all() for x in operands if not x.is_known)


def _checked(result: Range, operands: Sequence[Range], plain: Array, doubt: Flag = False) -> Range:
    has_nan = any_of(may_hold_nan([x]).any() for x in operands)
    return guarded(result, doubt | has_nan, all_points(operands), plain)


def sum_of(function: Callable[..., Array], operands: Sequence[Range], is_risky: bool) -> Range:
    """The range of a function that adds up entries of its operands in a fixed order."""
    result = Range(function(*lows(operands)), function(*highs(operands)))
    if not is_risky:
        return result
    if is_real(result.dtype):
        # A NaN term makes an end of its own sum NaN, so the other sums need not be in doubt.
        return guarded(result, is_unbounded(result), all_points(operands), result.low)
    as_floats = [x.astype(np.float32) for x in operands]
    exact = Range(function(*lows(as_floats)), function(*highs(as_floats)))
    size = function(*(x.magnitude() for x in as_floats))
    return _checked(result, operands, result.low, wraps_round(exact, result.dtype, size))


def extreme_of(function: Callable[..., Array], operands: Sequence[Range], is_risky: bool) -> Range:
    """The range of a function that takes maxima or minima of entries of its operands."""
    result = Range(function(*lows(operands)), function(*highs(operands)))
    return _checked(result, operands, result.low) if is_risky else result


def _sum(site: Site, x: Range) -> Range:
    return sum_of(site, [x], site.is_risky)


def _extreme(site: Site, x: Range) -> Range:
    return extreme_of(site, [x], site.is_risky)


def _logical(site: Site, x: Range) -> Range:
    if x.dtype != bool:
        raise NoRule("of integers")
    return x.map(site)


def _log_of_sum(site: Site, x: Range) -> Range:
    """`cumlogsumexp` is nondecreasing in every entry, apart from its rounding errors."""
    result = approximated(site, x.map(site), _LOG_SUM_ULP, all_points([x]), scale=1)
    return _checked(result, [x], site(x.low))


def _product(site: Site, x: Range) -> Range:
    """A product rises with its factors if none is negative. If not, only its size is bounded."""
    size = site(x.magnitude())
    rises = (x.low >= 0).all() | all_points([x])
    result = chosen(rises, x.map(site), Range(-size, size))
    if is_real(x.dtype):
        return _checked(result, [x], site(x.low), ~jnp.isfinite(size))
    size = site(x.astype(np.float32).magnitude())
    return _checked(result, [x], site(x.low), wraps_round(as_range(size), x.dtype, size))


def _position_of_extreme(site: Site, x: Range) -> Range:
    """`argmax` or `argmin` lies between the first and last entries that could win.

    For `argmax`, the maximum is at least the greatest low, the `record`, which is first reached at
    `leader`. An entry could win only if its high exceeds the record, or equals it and the entry is
    not after the leader, since the first of equal entries wins. `argmin` is the mirror image.
    """
    (axis,) = site.op.params["axes"]
    if site.op.name == "argmax":
        leader = site(x.low)
        best, record = x.high, x.low.max(axis, keepdims=True)
        could_beat = best > record
    else:
        leader = site(x.high)
        best, record = x.low, x.high.min(axis, keepdims=True)
        could_beat = best < record
    place = lax.broadcasted_iota(leader.dtype, best.shape, axis)
    could_win = could_beat | ((best == record) & (place <= jnp.expand_dims(leader, axis)))
    last = best.shape[axis] - 1
    result = Range(
        jnp.where(could_win, place, last).min(axis), jnp.where(could_win, place, 0).max(axis)
    )
    if not site.is_risky:
        return result
    every = Range(jnp.zeros_like(leader), jnp.full_like(leader, last))
    fallback = chosen(x.is_point().all(axis), as_range(leader), every)
    return chosen(may_hold_nan([x]).any(axis), fallback, result) if is_real(x.dtype) else result


def _sort(site: Site, *operands: Range) -> list[Range]:
    """The k-th smallest key is nondecreasing in every key.

    The other operands are permuted along with the keys. Unless the keys are points, the permutation
    is unknown, so each of their entries gets the hull of its whole row.
    """
    axis, keys = site.op.params["dimension"], operands[: site.op.params["num_keys"]]
    others = operands[len(keys) :]
    low, high = (bind(site.op, *lows(keys), *ends(others)) for ends in (lows, highs))
    in_fixed_order = [Range(*ends) for ends in zip(low, high, strict=True)]
    if all(x.is_known for x in keys):
        return in_fixed_order
    found = [_anywhere(x, axis) for x in operands]
    found[0] = _checked(Range(low[0], bind(site.op, *highs(operands))[0]), keys[:1], low[0])
    is_fixed = all_points(keys)
    return [chosen(is_fixed, *pair) for pair in zip(in_fixed_order, found, strict=True)]


def _anywhere(x: Range, axis: int) -> Range:
    return hull_along(x, axis, may_be_nan=True).map(lambda end: jnp.expand_dims(end, axis))


def _top_k(site: Site, x: Range) -> list[Range]:
    """In `top_k`, the values are nondecreasing in every entry. Their positions may be anywhere."""
    (low, places), high = bind(site.op, x.low), site(x.high)
    last = x.low.shape[site.op.params.get("axis", -1)] - 1
    every = Range(jnp.zeros_like(places), jnp.full_like(places, last))
    return [_checked(Range(low, high), [x], low), chosen(all_points([x]), as_range(places), every)]


def _bilinear(site: Site, a: Range, b: Range) -> Range:
    """A matrix product or a convolution. It may add its terms in another order than the step."""
    if a.dtype == bool:
        return Range(site(a.low, b.low), site(a.high, b.high))
    result = _by_signs(site, a, b) if a.is_known or b.is_known else _from_lows(site, a, b)
    if not site.is_risky:
        return result
    dtype = result.dtype if is_real(result.dtype) else np.dtype(np.float32)
    sizes = (x.astype(dtype).magnitude() for x in (a, b))
    size = PRODUCT_SLACK * bind(site.op, *sizes, preferred_element_type=dtype)[0]
    if is_real(result.dtype):
        return _checked(result, [a, b], site(a.low, b.low), ~jnp.isfinite(size))
    return _checked(result, [a, b], result.low, wraps_round(as_range(size), result.dtype, size))


def _by_signs(site: Site, a: Range, b: Range) -> Range:
    """The product of a known factor and an uncertain one.

    The product is least when the known factor's positive entries multiply the other's lows, and its
    negative entries multiply the highs. It is greatest the other way round.
    """
    known, other = (a.low, b) if a.is_known else (b.low, a)

    def product(factor: Array, x: Array) -> Array:
        return site(factor, x) if a.is_known else site(x, factor)

    dtype = jax.eval_shape(product, known, other.low).dtype
    if site.op.params["dimension_numbers"] == _OF_TWO_VECTORS and known.ndim == other.low.ndim == 1:
        ends = chosen(known < 0, Range(other.high, other.low), other)
        return ends.map(lambda x: (x.astype(dtype) * known.astype(dtype)).sum(dtype=dtype))
    positive, negative = jnp.maximum(known, 0), jnp.minimum(known, 0)
    with_each_end = jax.vmap(product, (None, 0))
    both = with_each_end(positive, jnp.stack(other)) + with_each_end(
        negative, jnp.stack(other[::-1])
    )
    return Range(both[0], both[1])


def _from_lows(site: Site, a: Range, b: Range) -> Range:
    """The product of two uncertain factors.

    Write the factors as `a.low + s` and `b.low + t`, where `s` and `t` lie between 0 and the widths
    of the ranges. The product is that of the lows plus `a.low * t + s * b.low + s * t`. The sum of
    those terms is bounded below by `fall` and above by `rise`, which are both 0 on points. This is
    not how the step computes the product, so a float result gets a margin for rounding unless it
    feeds the state.
    """
    dtype = jax.eval_shape(site.__call__, a.low, b.low).dtype
    a, b = a.astype(dtype), b.astype(dtype)
    a_width, b_width = a.high - a.low, b.high - b.low
    factors = [
        (a.low, b.low),
        (jnp.minimum(a.low, 0), b_width),
        (a_width, jnp.minimum(b.low, 0)),
        (jnp.maximum(a.low, 0) + a_width, b_width),
        (a_width, jnp.maximum(b.low, 0)),
        (a.magnitude(), b.magnitude()),
    ]
    # One batched product compiles much faster than six separate ones.
    plain, *moves, size = jax.vmap(site.__call__)(*map(jnp.stack, zip(*factors, strict=True)))
    fall, rise = moves[0] + moves[1], moves[2] + moves[3]
    if not is_real(plain.dtype) or site.feeds_the_state:
        return Range(plain + fall, plain + rise)
    terms = product_terms(site.op, b.low.shape) + 2
    rounding = PRODUCT_SLACK * terms * product_epsilon(site.op, plain.dtype)
    margin = jnp.where(rise > fall, rounding * size, 0)
    return Range(plain + (fall - margin), plain + (rise + margin))


def product_epsilon(op: Op, dtype: np.dtype) -> float:
    """The relative rounding error of one term of a matrix product or a convolution.

    An accelerator may round the factors to bfloat16, unless the op asks for the highest precision.
    """
    is_exact = op.params["precision"] == (lax.Precision.HIGHEST,) * 2
    coarsest = 0 if is_exact or jax.default_backend() == "cpu" else _BFLOAT16_EPS
    own = jnp.finfo(dtype if is_real(dtype) else np.float32).eps
    return max(float(own), coarsest)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("reduce_sum", "cumsum", "reduce_window_sum"), _sum),
    **dict.fromkeys(("reduce_max", "reduce_min", "cummax", "cummin"), _extreme),
    **dict.fromkeys(("reduce_window_max", "reduce_window_min"), _extreme),
    **dict.fromkeys(("reduce_and", "reduce_or"), _logical),
    **dict.fromkeys(("reduce_prod", "cumprod"), _product),
    "cumlogsumexp": _log_of_sum,
    **dict.fromkeys(("argmax", "argmin"), _position_of_extreme),
    "sort": _sort,
    "top_k": _top_k,
    **dict.fromkeys(("dot_general", "conv_general_dilated"), _bilinear),
}
