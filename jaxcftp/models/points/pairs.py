"""Sums over the pairs of points of one pattern, whose last rows are NaN."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.models.points.births import distances

_AT_ONCE = 64  # points, each with all the others


def count_close(x: Array, reach: Any, window: tuple[float, ...], periodic: bool) -> Array:
    """Sorted along the longest side, a point meets the next ones until they are out of reach."""
    axis, place = int(np.argmax(window)), lax.iota(np.int32, len(x))
    x = x[jnp.argsort(x[:, axis])]
    count = (~jnp.isnan(x[:, axis])).sum(dtype=np.int32)

    def compare(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        offset, total, _ = carry
        wraps = place + offset >= count
        other = x[jnp.where(wraps, place + offset - count, place + offset)]
        ahead = other[:, axis] - x[:, axis] + wraps * np.float32(window[axis])
        # Round a ring each pair comes twice, and is counted the shorter way.
        shorter = jnp.where(wraps, 2 * ahead < window[axis], 2 * ahead <= window[axis])
        band = (ahead < reach) & (offset < count) & (shorter if periodic else ~wraps)
        close = band & (distances(list((other - x).T), window, periodic) < reach)
        return offset + 1, total + close.sum(dtype=np.int32), band.any()

    return control.while_loop(lambda c: c[2], compare, (jnp.int32(1), jnp.int32(0), count > 1))[1]


def sum_close(
    function: Callable[[Array], Array],
    x: Array,
    reach: Any,
    window: tuple[float, ...],
    periodic: bool,
) -> Array:
    """Of a function of the distance. It looks at every pair, so that it can be differentiated."""
    place = lax.iota(np.int32, len(x))

    def from_one(i: Array) -> Array:
        distance = distances(list((x - x[i][None]).T), window, periodic)
        close = (place > i) & (distance < reach)
        # Far pairs take a close one's distance, so that no derivative is NaN where it is not used.
        spare = jnp.where(close.any(), distance[close.argmax()], reach)
        return jnp.where(close, jax.vmap(function)(jnp.where(close, distance, spare)), 0).sum()

    return lax.map(from_one, place, batch_size=min(_AT_ONCE, len(x))).sum()
