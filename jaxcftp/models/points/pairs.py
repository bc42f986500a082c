"""Counts and sums over the close pairs of one pattern, for the observables and the log density.

A pattern is [rows, dimensions], and its unused rows are NaN and come last.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.types import Numbers
from jaxcftp.models.points.births import distances

_AT_ONCE = 64  # `sum_close` compares this many points at a time with all the others.


def count_close(x: Array, reach: Numbers, window: tuple[float, ...], periodic: bool) -> Array:
    """Count the pairs that are nearer than `reach`.

    The points are sorted along the longest side of the window. Each point is then compared with the
    next one, the one after that, and so on, until all of those are out of reach along that side.
    """
    axis, place = int(np.argmax(window)), lax.iota(np.int32, len(x))
    x = x[jnp.argsort(x[:, axis])]
    count = (~jnp.isnan(x[:, axis])).sum(dtype=np.int32)

    def compare(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        offset, total, _ = carry
        wraps = place + offset >= count
        other = x[jnp.where(wraps, place + offset - count, place + offset)]
        ahead = other[:, axis] - x[:, axis] + wraps * np.float32(window[axis])
        # In a periodic box each pair comes up twice. It is counted the shorter way round.
        shorter = jnp.where(wraps, 2 * ahead < window[axis], 2 * ahead <= window[axis])
        band = (ahead < reach) & (offset < count) & (shorter if periodic else ~wraps)
        close = band & (distances(list((other - x).T), window, periodic) < reach)
        return offset + 1, total + close.sum(dtype=np.int32), band.any()

    return control.while_loop(lambda c: c[2], compare, (jnp.int32(1), jnp.int32(0), count > 1))[1]


def sum_close(
    function: Callable[[Array], Numbers],
    x: Array,
    reach: Numbers,
    window: tuple[float, ...],
    periodic: bool,
) -> Array:
    """Sum a function of the distance over the pairs that are nearer than `reach`.

    Unlike `count_close`, it looks at every pair, so that JAX can differentiate it.
    """
    place = lax.iota(np.int32, len(x))

    def from_one(i: Array) -> Array:
        distance = distances(list((x - x[i][None]).T), window, periodic)
        close = (place > i) & (distance < reach)
        # Far pairs take a close one's distance, so that no derivative is NaN where it is not used.
        spare = jnp.where(close.any(), distance[close.argmax()], reach)
        return jnp.where(close, jax.vmap(function)(jnp.where(close, distance, spare)), 0).sum()

    return lax.map(from_one, place, batch_size=min(_AT_ONCE, len(x))).sum()
