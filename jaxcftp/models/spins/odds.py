"""The heat-bath update of a two-valued spin, as a bounding chain that rounding cannot break.

A heat-bath update turns a spin up if its conditional log-odds exceeds a standard logistic random
number. With weights of both signs this chain is not monotone, so two copies of it do not bound the
others. A *bounding chain* records instead, for each vertex, whether it is down in every copy, up in
every copy, or undecided. The record is one byte, called a *cell*: bit 0 says that the spin is
surely up, and bit 1 that it may be up.

To update a cell, we find the least and the greatest log-odds that its neighbours' cells allow. The
least takes the positive weights of the neighbours that are surely up, and the negative weights of
those that may be up. The greatest does the reverse. The spin is surely up if the least exceeds the
noise, and may be up if the greatest does. Every copy of the chain has log-odds between those two,
so the cells always contain every copy, and once no cell is undecided all copies have coalesced.
With no negative weight, this is the usual pair of lower and upper chains.

That argument must also hold after rounding. So the log-odds are kept in fixed point:

    log-odds of vertex v = bias[v] + unit[v] * (base[v] + Σ weight[e] over its up neighbours)

The sum is in int32, so it is exact in any order, and the remaining operations round monotonically.
`unit` divides the vertex's largest weight, so equal weights lose no precision. `base` holds
as much of the field as the weights could cancel, so that the cancellation is exact, and `bias`
holds the rest.

Häggström and Nelander (1999), Scandinavian Journal of Statistics 26, 395–411.
"""

import math
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import elementary
from jaxcftp.core.numbers import namespace
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.colouring import Adjacency
from jaxcftp.models.common.parameters import max_by, sum_by

SURELY, MAYBE = np.uint8(1), np.uint8(2)  # The two bits of a cell.
_MANTISSA_BITS = 23  # Of a float32.
# The values of s² at which the denominator in `logistic_noise` is 0.
_PADE_ROOTS = np.float32(5 - math.sqrt(40 / 3)), np.float32(5 + math.sqrt(40 / 3))
_DECISIVE = 32.0  # Logistic noise from 32 random bits never reaches this size.
_HUGE, _TINY = 1e30, 1e-9  # These guard against overflow, and against a unit of 0.
_RANGE = 2.0**30  # The absolute weights at a vertex add up to at most about this many units.
_EXACT = 1e-14  # A relative error below this is only the rounding of float64.
MOST_ERROR = 1e-6  # A larger error in the probability of one update causes a warning.


class Odds(NamedTuple):
    """The tables in the formula for the log-odds, at the top of this module."""

    bias: Numbers  # float32[vertices]
    unit: Numbers  # float32[vertices]
    base: Numbers  # int32[vertices]
    weight: Numbers  # int32[entries of the `Adjacency`]


def odds(around: Adjacency, weights: Numbers, field: Numbers, values: tuple[int, int]) -> Odds:
    """Make the tables for π ∝ exp(Σ w_ij x_i x_j + Σ h_i x_i).

    There is a weight for each edge and a field for each vertex. If they are concrete, this warns
    when rounding could change a probability by more than `MOST_ERROR`.
    """
    xp, count, (low, high) = namespace(weights, field), len(around.first) - 1, values
    gap, centred = high - low, low == -high

    def total(x: Numbers) -> Numbers:
        """Sum over the edges at each vertex."""
        return sum_by(around.owner, x, count)

    weight = xp.clip(gap**2 * weights, -_HUGE, _HUGE)[around.edge]
    bias = xp.clip(gap * field, -_HUGE, _HUGE)
    decisive = xp.zeros(len(weight), bool)
    if not centred:
        bias = bias + total(weight) * low / gap
        # A weight that decides the spin by itself, as in the hard-core model, is clipped to a size
        # that still does. Otherwise it would make the unit too coarse for the other weights.
        least = (xp.maximum(bias, 0) + total(xp.maximum(weight, 0)) + _DECISIVE)[around.owner]
        most = (xp.maximum(-bias, 0) + total(xp.maximum(-weight, 0)) + _DECISIVE)[around.owner]
        weight, decisive = xp.clip(weight, -least, most), (weight < -least) | (weight > most)
    # Weights are even numbers of units, so that for symmetric values half their sum is whole.
    finest = (total(abs(weight)) + _TINY) / _RANGE
    largest = xp.maximum(max_by(around.owner, abs(weight), count), 2 * finest)
    unit = largest / (2 * xp.floor(largest / (2 * finest)))
    halves = xp.round(weight / (2 * unit[around.owner])).astype(np.int32)
    ups, downs = (2 * total(f(halves, 0)).astype(np.int32) for f in (xp.maximum, xp.minimum))
    base = -((ups + downs) // 2) if centred else xp.zeros(count, np.int32)
    # The part of the field, in units, that moves from `bias` to `base`.
    in_base = xp.round(xp.clip(bias / unit, -(base + ups), -(base + downs)))
    if xp is np:
        error = np.where(decisive, 0, 2.0 * halves * unit[around.owner] - weight)
        error[abs(error) < _EXACT * abs(weight)] = 0
        over, under = total(np.maximum(error, 0)), total(np.maximum(-error, 0))
        _warn_of_rounding((over + under) / 2 if centred else np.maximum(over, under))
    rest = xp.where(abs(bias / unit - in_base) > _EXACT * abs(in_base), bias - in_base * unit, 0)
    base = base + in_base.astype(np.int32)
    return Odds(rest.astype(np.float32), unit.astype(np.float32), base, 2 * halves)


def _warn_of_rounding(in_log_odds: Numbers) -> None:
    if (error := in_log_odds.max(initial=0) / 4) > MOST_ERROR:  # The logistic's slope is at most ¼.
        warnings.warn(
            "one vertex has so many unequal weights, or weights of such different sizes, that "
            f"rounding may move its conditional probability by up to {min(error, 1):.1g}; if that "
            "matters, reduce the largest weights, or clamp the vertices whose values they force",
            stacklevel=2,
        )


def logistic_noise(word: Array) -> Array:
    """Return log(u / (1 - u)) for u = (word + ½) / 2³², at full float32 precision in both tails.

    A division followed by XLA's logarithm would take a third of a sweep's time. Instead we double
    the lesser of u and 1 - u until it is near the greater, and call the two results a and b. Each
    doubling contributes log 2. The rest is log(a / b) = 2 artanh s, where s = (a - b) / (a + b) is
    at most 0.2 in size. In that range the Padé approximant s (210 - 110 s²) / (105 - 90 s² + 9 s⁴)
    has an error below 10⁻⁸, and it needs only one division.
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
    """Return what these neighbours add to the least and to the greatest log-odds, in units."""
    for_least = jnp.where(weight < 0, np.int32(MAYBE), np.int32(SURELY))
    cells = cells.astype(jnp.int32)
    zero = np.int32(0)
    least = jnp.where(cells & for_least != 0, weight, zero)
    # The greatest reads the other of the cell's two bits.
    return least, jnp.where(cells & (for_least ^ 3) != 0, weight, zero)


def decide(least: Array, most: Array, unit: Numbers, bias: Numbers, noise: Array) -> Array:
    """Return the new cells, given the least and the greatest sum of weights and the noise."""

    def up(total: Array) -> Array:
        # With `* unit + bias`, one compiled form might use a fused multiply-add while another
        # rounds twice, and samples would then depend on the size of the batch.
        return (total.astype(jnp.float32) * unit > noise - bias).astype(jnp.uint8)

    return up(least) | up(most) << 1
