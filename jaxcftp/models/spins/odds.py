"""Each free vertex's conditional log-odds, in a form that rounds monotonically.

    log-odds of vertex v = bias[v] + unit[v] * (base[v] + Σ weight[e] over its up neighbours)

The sum is in int32, so its order does not matter. `base` holds as much of the field as the weights
could cancel, and `unit` divides the largest weight, so equal weights lose nothing.

A cell is a byte: bit 0 says that the spin is surely up, and bit 1 that it may be. The least
log-odds takes positive weights from neighbours that are surely up and negative ones from those that
may be; the greatest does the reverse. With no negative weight this is the monotone sandwich.

Häggström and Nelander (1999), Scandinavian Journal of Statistics 26, 395–411.
"""

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import elementary
from jaxcftp.core.numbers import namespace
from jaxcftp.graphs.colouring import Adjacency
from jaxcftp.models.common.parameters import max_by, sum_by

SURELY, MAYBE = np.uint8(1), np.uint8(2)
_MANTISSA_BITS = 23  # of a float32
_PADE_ROOTS = np.float32(5 - math.sqrt(40 / 3)), np.float32(5 + math.sqrt(40 / 3))  # in s²
_DECISIVE = 32.0  # log-odds beyond the reach of 32 bits of noise
_HUGE, _TINY = 1e30, 1e-9
_RANGE = 2.0**30  # units, that the weights at a vertex add up to
_EXACT = 1e-14  # a relative error that is only float64's own
MOST_ERROR = 1e-6  # in the probability of one update, without a warning


class Odds(NamedTuple):
    bias: Any
    unit: Any
    base: Any
    weight: Any  # one for each entry of the `Adjacency`


def odds(around: Adjacency, weights: Any, field: Any, values: tuple[int, int]) -> Odds:
    """For π ∝ exp(Σ weights x x + Σ field x), with a weight per edge and a field per vertex."""
    xp, count, (low, high) = namespace(weights, field), len(around.first) - 1, values
    gap, centred = high - low, low == -high

    def total(x: Any) -> Any:
        return sum_by(around.owner, x, count)

    weight = xp.clip(gap**2 * weights, -_HUGE, _HUGE)[around.edge]
    bias = xp.clip(gap * field, -_HUGE, _HUGE)
    decisive = xp.zeros(len(weight), bool)
    if not centred:
        bias = bias + total(weight) * low / gap
        # A weight that decides the spin alone must not swamp the precision of the others.
        least = (xp.maximum(bias, 0) + total(xp.maximum(weight, 0)) + _DECISIVE)[around.owner]
        most = (xp.maximum(-bias, 0) + total(xp.maximum(-weight, 0)) + _DECISIVE)[around.owner]
        weight, decisive = xp.clip(weight, -least, most), (weight < -least) | (weight > most)
    finest = (total(abs(weight)) + _TINY) / _RANGE
    largest = xp.maximum(max_by(around.owner, abs(weight), count), 2 * finest)
    unit = largest / (2 * xp.floor(largest / (2 * finest)))
    halves = xp.round(weight / (2 * unit[around.owner])).astype(np.int32)
    ups, downs = (2 * total(f(halves, 0)).astype(np.int32) for f in (xp.maximum, xp.minimum))
    base = -((ups + downs) // 2) if centred else xp.zeros(count, np.int32)
    held = xp.round(xp.clip(bias / unit, -(base + ups), -(base + downs)))
    if xp is np:
        error = np.where(decisive, 0, 2.0 * halves * unit[around.owner] - weight)
        error[abs(error) < _EXACT * abs(weight)] = 0
        over, under = total(np.maximum(error, 0)), total(np.maximum(-error, 0))
        _warn_of_rounding((over + under) / 2 if centred else np.maximum(over, under))
    rest = xp.where(abs(bias / unit - held) > _EXACT * abs(held), bias - held * unit, 0)
    base = base + held.astype(np.int32)
    return Odds(rest.astype(np.float32), unit.astype(np.float32), base, 2 * halves)


def _warn_of_rounding(in_log_odds: np.ndarray) -> None:
    if (error := in_log_odds.max(initial=0) / 4) > MOST_ERROR:  # the logistic's steepest slope
        warnings.warn(
            "one vertex has so many unequal weights, or so wide a range of them, that rounding may "
            f"move its probability by up to {min(error, 1):.1g}; if that matters, reduce the "
            "largest, or clamp the vertices that they fix",
            stacklevel=2,
        )


def logistic_noise(word: Array) -> Array:
    """log(u / (1 - u)) for u = (word + ½) / 2³², with both tails at full float32 precision.

    A quotient and then XLA's logarithm would be a third of a sweep's time. Here the lesser of u and
    1 - u is doubled until it is near the greater. Then log(a / b) = 2 artanh s, where
    s = (a - b) / (a + b) is at most 0.2 in size. The Padé approximant
    s (210 - 110 s²) / (105 - 90 s² + 9 s⁴) has an error below 10⁻⁸ there, and needs one division.
    """
    tail = jnp.minimum(word, ~word).astype(jnp.int32).astype(jnp.float32)
    lesser = (tail + np.float32(0.5)) * np.float32(2.0**-32)
    greater = 1 - lesser
    low, high = (lax.bitcast_convert_type(x, jnp.int32) for x in (lesser, greater))
    doublings = (high - low + np.int32(2 ** (_MANTISSA_BITS - 1))) >> _MANTISSA_BITS
    near = lax.bitcast_convert_type(low + (doublings << _MANTISSA_BITS), jnp.float32)
    gap, total = near - greater, near + greater
    gap_squared, total_squared = gap * gap, total * total
    numerator = gap * total * (total_squared * np.float32(210 / 110) - gap_squared)
    denominator = (total_squared * _PADE_ROOTS[0] - gap_squared) * (
        total_squared * _PADE_ROOTS[1] - gap_squared
    )
    rest = elementary.divide(numerator * np.float32(110 / 9), denominator)
    logit = rest - doublings.astype(jnp.float32) * np.float32(math.log(2))
    return jnp.where(word.astype(jnp.int32) < 0, -logit, logit)


def pull(cells: Array, weight: Array) -> tuple[Array, Array]:
    """What neighbours add to the least and to the greatest log-odds."""
    for_least = jnp.where(weight < 0, np.int32(MAYBE), np.int32(SURELY))
    cells = cells.astype(jnp.int32)
    zero = np.int32(0)
    least = jnp.where(cells & for_least != 0, weight, zero)
    return least, jnp.where(cells & (for_least ^ 3) != 0, weight, zero)


def decide(least: Array, most: Array, unit: Array, bias: Array, noise: Array) -> Array:
    def up(total: Array) -> Array:
        # Not `* unit + bias`, which one compiled form might fuse and another round twice.
        return (total.astype(jnp.float32) * unit > noise - bias).astype(jnp.uint8)

    return up(least) | up(most) << 1
