"""Each free vertex's conditional log-odds, in a form that rounds monotonically.

    log-odds of vertex v = bias[v] + unit[v] * (base[v] + Σ weight[e] over its up neighbours)

The sum is in int32, so its order does not matter, and `unit` is a power of two, so the product is
exact. A cell is a byte: bit 0 says that the spin is surely up, and bit 1 that it may be. The least
log-odds takes positive weights from neighbours that are surely up and negative ones from those that
may be; the greatest does the reverse. With no negative weight this is the monotone sandwich.

Häggström and Nelander (1999), Scandinavian Journal of Statistics 26, 395–411.
"""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.graphs.colouring import Adjacency
from jaxcftp.models.parameters import namespace, sum_by

SURELY, MAYBE = np.uint8(1), np.uint8(2)
_DECISIVE = 32.0  # log-odds beyond the reach of 32 bits of noise
_HUGE = 1e30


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
    if not centred:
        bias = bias + total(weight) * low / gap
        # A weight that decides the spin alone must not swamp the precision of the others.
        least = xp.maximum(bias, 0) + total(xp.maximum(weight, 0)) + _DECISIVE
        most = xp.maximum(-bias, 0) + total(xp.maximum(-weight, 0)) + _DECISIVE
        weight = xp.clip(weight, -least[around.owner], most[around.owner])
    unit = xp.ldexp(xp.ones_like(bias), xp.frexp(total(abs(weight)) + 1e-9)[1] - 30)
    halves = xp.round(weight / (2 * unit[around.owner])).astype(np.int32)
    base = -total(halves).astype(np.int32) if centred else xp.zeros(count, np.int32)
    if xp is np:
        error = abs(2.0 * halves * unit[around.owner] - weight) / np.maximum(1, abs(weight))
        if error.max(initial=0) > 1e-4:
            warnings.warn(
                f"weights at one vertex span so wide a range that the small ones are rounded by "
                f"{error.max():.1g}; reduce the largest, or clamp the vertices that they fix",
                stacklevel=2,
            )
    return Odds(bias.astype(np.float32), unit.astype(np.float32), base, 2 * halves)


def nearer_tail(word: Array) -> Array:
    """2³² u or -2³² (1 - u), whichever is smaller, for u = (word + ½) / 2³²."""
    tail = jnp.minimum(word, ~word).astype(jnp.int32).astype(jnp.float32) + np.float32(0.5)
    return jnp.where(word < ~word, tail, -tail)


def logistic_noise(tail: Array) -> Array:
    """log(u / (1 - u)) from `nearer_tail`, with both tails at full precision."""
    magnitude = jnp.log(abs(tail) / (np.float32(2**32) - abs(tail)))
    return jnp.where(tail > 0, magnitude, -magnitude)


def pull(cells: Array, weight: Array) -> tuple[Array, Array]:
    """What neighbours add to the least and to the greatest log-odds."""
    for_least = jnp.where(weight < 0, np.int32(MAYBE), np.int32(SURELY))
    cells = cells.astype(jnp.int32)
    zero = np.int32(0)
    least = jnp.where(cells & for_least != 0, weight, zero)
    return least, jnp.where(cells & (for_least ^ 3) != 0, weight, zero)


def decide(least: Array, most: Array, unit: Array, bias: Array, noise: Array) -> Array:
    def up(total: Array) -> Array:
        return (total.astype(jnp.float32) * unit + bias > noise).astype(jnp.uint8)

    return up(least) | up(most) << 1
