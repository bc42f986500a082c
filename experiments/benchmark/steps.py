"""Steps as users write them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SIDE, BETA, LONGEST = 32, 0.35, 30
_SITE = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
_EVEN = np.indices(_SITE.shape).sum(0) % 2 == 0
_NEAR = np.stack([np.roll(_SITE, shift, axis).ravel() for shift in (1, -1) for axis in (0, 1)], 1)


def spins(dtype: type) -> np.ndarray:
    """All down, and all up."""
    return np.stack([np.full(_SITE.shape, x, dtype) for x in (-1, 1)])


def rolled(x: Array, key: Array) -> Array:
    u = jax.random.uniform(key, x.shape)
    for colour in (_EVEN, ~_EVEN):
        near = sum(jnp.roll(x, shift, axis) for shift in (1, -1) for axis in (0, 1))
        new = jnp.where(u < jax.nn.sigmoid(2 * BETA * near), 1, -1)
        x = jnp.where(colour, new.astype(x.dtype), x)
    return x


def gathered(x: Array, key: Array) -> Array:
    for colour, own in zip((_EVEN.ravel(), ~_EVEN.ravel()), jax.random.split(key), strict=True):
        up = jax.random.bernoulli(own, jax.nn.sigmoid(2 * BETA * x[_NEAR].sum(1)))
        x = jnp.where(colour, jnp.where(up, 1, -1), x)
    return x


def one_site(x: Array, key: Array) -> Array:
    for_site, for_uniform = jax.random.split(key)
    i, j = jax.random.randint(for_site, (2,), 0, SIDE)
    near = x[(i + 1) % SIDE, j] + x[i - 1, j] + x[i, (j + 1) % SIDE] + x[i, j - 1]
    up = jax.random.uniform(for_uniform) < jax.nn.sigmoid(2 * BETA * near)
    return x.at[i, j].set(jnp.where(up, 1, -1).astype(x.dtype))


def walk(n: Array, key: Array) -> Array:
    return jnp.clip(n + jax.random.rademacher(key, ()), 0, LONGEST)


def dice(n: Array, key: Array) -> Array:
    arrive, serve = jax.random.split(key)
    change = jax.random.randint(arrive, (), 0, 4) - jax.random.randint(serve, (), 0, 5)
    return jnp.clip(n + change, 0, LONGEST)
