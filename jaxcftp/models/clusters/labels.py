"""The connected components of open edges, on the device."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.xla import on_cpu_or_else, rows


@functools.partial(jax.jit, static_argnames="count")
def cluster_labels(edges: Array, count: int, bonds: Array) -> Array:
    """For bool[samples, edges], the least vertex of each one's cluster: int32[samples, count]."""

    def jump(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        further = rows(carry[0], carry[0])
        return further, (further != carry[0]).any()

    def one(is_open: Array) -> Array:
        def hook(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            a, b = rows(carry[0], edges[:, 0]), rows(carry[0], edges[:, 1])
            high = jnp.maximum(a, b)
            low = jnp.where(is_open, jnp.minimum(a, b), high)
            parent = (
                carry[0].at[high].min(low, mode="promise_in_bounds", wrap_negative_indices=False)
            )
            changed = (parent != carry[0]).any()
            return control.while_loop(lambda c: c[1], jump, (parent, changed))[0], changed

        return control.while_loop(
            lambda c: c[1], hook, (lax.iota(np.int32, count), jnp.bool_(True))
        )[0]

    # On a CPU one sample at a time stays in the cache, and waits for no slower one.
    return on_cpu_or_else(functools.partial(lax.map, one), jax.vmap(one), bonds)
