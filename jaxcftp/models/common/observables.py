"""Sums over the vertices and edges of states, one at a time or in batches."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.gradients import without_gradient
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.result import samples_of
from jaxcftp.graphs.graph import Graph


def flat_states(x: ArrayLike, graph: Graph) -> Array:
    """States as int32[..., vertices]."""
    x, dims = jnp.asarray(samples_of(x)), len(graph.shape)
    if x.shape[-dims:] != graph.shape:
        raise ValueError(f"states of this model have shape {graph.shape}, but got {x.shape}")
    return x.reshape(*x.shape[:-dims], graph.num_vertices).astype(jnp.int32)


def warn_of_stray_values(x: ArrayLike, values: Sequence[int]) -> None:
    """States in another coding, such as 0 and 1 for ±1, would have a plausible but wrong energy."""
    if is_traced(x):
        return
    states = np.asarray(samples_of(x))
    if len(stray := states[~np.isin(states, values)]):
        warnings.warn(
            f"these states have the value {stray[0].item()!r}, but this model's values are "
            f"{values}, so their energy means nothing; recode them",
            stacklevel=3,
        )


def flat_numbers(x: Any, shape: tuple[int, ...], *parameters: Any) -> tuple[Any, Any]:
    """NumPy or JAX, as the states and parameters are, and the states as numbers [..., entries]."""
    x = samples_of(x)
    xp: Any = jnp if isinstance(x, Array) or is_traced(parameters) else np
    x, dims = xp.asarray(x), len(shape)
    if x.shape[x.ndim - dims :] != shape:
        raise ValueError(f"states of this model have shape {shape}, but got {x.shape}")
    x = x.reshape(*x.shape[: x.ndim - dims], math.prod(shape))
    return xp, x if x.dtype.kind == "f" else x.astype(np.int32)


def shaped(x: Any, shape: tuple[int, ...], *parameters: Any) -> tuple[Any, Any]:
    """The same, in the states' own shape."""
    xp, flat = flat_numbers(x, shape, *parameters)
    return xp, flat.reshape(*flat.shape[:-1], *shape)


def log_powers(xp: Any, counts: Any, bases: Any) -> Any:
    """Σ counts × log(bases) over the last axis, where 0 × log 0 is 0, with a gradient of 0."""
    bases = xp.broadcast_to(bases, counts.shape)
    is_zero = without_gradient(bases) == 0  # A weight falls to 0 continuously, so this is no jump.
    logs = xp.log(xp.where(is_zero, 1, bases))
    return xp.where(((counts != 0) & is_zero).any(-1), -np.inf, (counts * logs).sum(-1))[()]


def over_edges(function: Callable[[Array, Array], Array], x: Array, graph: Graph) -> Array:
    """`function` of the two ends of each edge, in edge order."""
    if graph.periodic is None:
        return function(x[..., graph.edges[:, 0]], x[..., graph.edges[:, 1]])
    batch, parts = x.shape[:-1], []
    x = x.reshape(*batch, *graph.shape)
    for axis, wraps in enumerate(graph.periodic, len(batch)):
        pairs = function(x, jnp.roll(x, -1, axis))
        if not wraps:
            pairs = pairs[(slice(None),) * axis + (slice(-1),)]
        parts.append(pairs.reshape(*batch, math.prod(pairs.shape[len(batch) :])))
    return jnp.concatenate(parts, axis=-1)


def dot(counts: Array, weights: Any) -> Array:
    """Σ counts × weights over the last axis, as float32. With one weight the sum is exact."""
    weights = jnp.asarray(weights, jnp.float32)
    if weights.ndim == 0:
        return counts.sum(-1, dtype=jnp.int32).astype(jnp.float32) * weights
    return (counts.astype(jnp.float32) * jnp.broadcast_to(weights.ravel(), counts.shape)).sum(-1)
