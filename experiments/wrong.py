"""Samplers that look like coupling from the past and are biased. Each takes (model, key, n)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp import Coupling


def forward_coupling(model: Coupling, key: Array, n: int) -> np.ndarray:
    """Run from time 0 into the future, and return the state in which the bounds meet."""
    return _each(lambda k: _until_met(model, lambda i: jax.random.fold_in(k, i + 1)), key, n)


def output_at_meeting(model: Coupling, key: Array, n: int) -> np.ndarray:
    """Start far in the past, but stop when the bounds meet and not at time 0."""
    return _each(lambda k: _until_met(model, lambda i: jax.random.fold_in(k, 2**20 - i)), key, n)


def fresh_randomness(model: Coupling, key: Array, n: int) -> np.ndarray:
    """Double the horizon, but draw the steps anew at each restart."""

    def one(key: Array) -> Any:
        def attempt(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            return 2 * carry[0], _from(model, jax.random.fold_in(key, carry[0]), carry[0])

        _, bounds = lax.while_loop(lambda c: ~model.met(c[1]), attempt, (1, model.initial()))
        return model.value(bounds, key)

    return _each(one, key, n)


def dropping_slow(model: Coupling, key: Array, n: int, horizon: int = 2) -> np.ndarray:
    """Keep only the samples that have coalesced from a fixed horizon."""

    def one(key: Array) -> tuple[Any, Array]:
        bounds = _from(model, key, horizon)
        return model.value(bounds, key), model.met(bounds)

    values, met = _each(one, key, n)
    return values[met]


def _from(model: Coupling, key: Array, horizon: Any) -> Any:
    def step(i: Array, bounds: Any) -> Any:
        return model.advance(bounds, jax.random.fold_in(key, horizon - i))

    return lax.fori_loop(0, horizon, step, model.initial())


def _until_met(model: Coupling, key_at: Callable[[Array], Array]) -> Any:
    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return carry[0] + 1, model.advance(carry[1], key_at(carry[0]))

    _, bounds = lax.while_loop(lambda c: ~model.met(c[1]), step, (jnp.int32(0), model.initial()))
    return model.value(bounds, key_at(jnp.int32(-1)))


def _each(one: Callable[[Array], Any], key: Array, n: int) -> Any:
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(one))(jax.random.split(key, n)))
