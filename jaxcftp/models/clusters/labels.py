"""Find the clusters of a bond configuration, in JAX.

Each vertex points to a parent, which at first is itself. Two moves alternate until nothing changes.
*Hooking* looks at the roots at the two ends of each open edge, and points the higher one at the
lower. *Pointer jumping* replaces each parent by its own parent, until every vertex points at a
root. Parents only decrease and never leave their cluster, so in the end each vertex points at the
lowest-numbered vertex of its cluster.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.xla import on_cpu_or_else, rows


@functools.partial(jax.jit, static_argnames="count")
def cluster_labels(edges: Array, count: int, bonds: Array) -> Array:
    """Label each of `count` vertices by the lowest-numbered vertex of its cluster.

    `bonds` is bool[samples, edges], and the result is int32[samples, count].
    """

    def has_changed(carry: tuple[Array, Array]) -> Array:
        return carry[1]

    def jump(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        parent, _ = carry
        grandparent = rows(parent, parent)
        return grandparent, (grandparent != parent).any()

    def one(is_open: Array) -> Array:
        def hook(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            root, _ = carry
            a, b = rows(root, edges[:, 0]), rows(root, edges[:, 1])
            high = jnp.maximum(a, b)
            low = jnp.where(is_open, jnp.minimum(a, b), high)
            parent = root.at[high].min(low, mode="promise_in_bounds", wrap_negative_indices=False)
            changed = (parent != root).any()
            return control.while_loop(has_changed, jump, (parent, changed))[0], changed

        start = lax.iota(np.int32, count), jnp.bool_(True)
        return control.while_loop(has_changed, hook, start)[0]

    # A CPU takes one sample at a time, so that each fits in the cache and waits for no slower one.
    return on_cpu_or_else(functools.partial(lax.map, one), jax.vmap(one), bonds)
