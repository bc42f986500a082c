"""Building blocks for energies and log weights: sums over the vertices and edges of states.

Each function takes one state or a batch of them, with the batch axes first.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.gradients import without_gradient
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.result import samples_of
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.graphs.graph import Graph

N = TypeVar("N", bound=Numbers)  # NumPy or JAX, the same on both sides of a call.


def flat_states(x: ArrayLike, graph: Graph) -> Array:
    """Check the shape of the states, and return them as int32[..., vertices]."""
    x, dims = jnp.asarray(samples_of(x)), len(graph.shape)
    if x.shape[-dims:] != graph.shape:
        raise ValueError(f"states of this model have shape {graph.shape}, but got {x.shape}")
    return x.reshape(*x.shape[:-dims], graph.num_vertices).astype(jnp.int32)


def warn_of_stray_values(x: ArrayLike, values: Sequence[int]) -> None:
    """Warn if the states contain a value that the model does not have.

    States in another coding, such as 0 and 1 for ±1, would get a plausible but wrong energy.
    """
    if is_traced(x):
        return
    states = np.asarray(samples_of(x))
    if len(stray := states[~np.isin(states, values)]):
        warnings.warn(
            f"these states have the value {stray[0].item()!r}, but this model's values are "
            f"{values}, so their energy is meaningless; convert them to the model's values",
            stacklevel=3,
        )


def flat_numbers(
    x: ArrayLike, shape: tuple[int, ...], *parameters: PyTree
) -> tuple[ModuleType, Numbers]:
    """Return the array module to compute with, and the states as numbers [..., entries].

    The module is `jax.numpy` if the states are a JAX array or a parameter is traced, and otherwise
    NumPy. `shape` is the shape of one state.
    """
    x = samples_of(x)
    xp: ModuleType = jnp if isinstance(x, Array) or is_traced(parameters) else np
    states = xp.asarray(x)
    batch_rank = states.ndim - len(shape)
    if states.shape[batch_rank:] != shape:
        raise ValueError(f"states of this model have shape {shape}, but got {states.shape}")
    states = states.reshape(*states.shape[:batch_rank], math.prod(shape))
    return xp, states if states.dtype.kind == "f" else states.astype(np.int32)


def shaped(x: ArrayLike, shape: tuple[int, ...], *parameters: PyTree) -> tuple[ModuleType, Numbers]:
    """Return the same as `flat_numbers`, but leave each state in its own shape."""
    xp, flat = flat_numbers(x, shape, *parameters)
    return xp, flat.reshape(*flat.shape[:-1], *shape)


def log_powers(xp: ModuleType, counts: N, bases: ArrayLike) -> N:
    """Return Σ counts × log(bases) over the last axis, taking 0 × log 0 as 0 with gradient 0."""
    bases = xp.broadcast_to(bases, counts.shape)
    # The weight goes to 0 continuously with its base, so this comparison must not be reported as a
    # jump in the parameter.
    is_zero = without_gradient(bases) == 0
    logs = xp.log(xp.where(is_zero, 1, bases))
    return xp.where(((counts != 0) & is_zero).any(-1), -np.inf, (counts * logs).sum(-1))[()]


def over_edges(function: Callable[[Array, Array], Array], x: Array, graph: Graph) -> Array:
    """Apply `function` to the values at the two ends of each edge, giving [..., edges]."""
    if graph.periodic is None:
        return function(x[..., graph.edges[:, 0]], x[..., graph.edges[:, 1]])
    # On a grid, shifting along each axis gives the edges in the same order, with no gather.
    batch, parts = x.shape[:-1], []
    x = x.reshape(*batch, *graph.shape)
    for axis, wraps in enumerate(graph.periodic, len(batch)):
        pairs = function(x, jnp.roll(x, -1, axis))
        if not wraps:
            pairs = pairs[(slice(None),) * axis + (slice(-1),)]
        parts.append(pairs.reshape(*batch, math.prod(pairs.shape[len(batch) :])))
    return jnp.concatenate(parts, axis=-1)


def dot(counts: Array, weights: Numbers | float) -> Array:
    """Return Σ counts × weights over the last axis, as float32.

    If there is only one weight, the counts are summed as integers, so rounding does not accumulate.
    """
    weights = jnp.asarray(weights, jnp.float32)
    if weights.ndim == 0:
        return counts.sum(-1, dtype=jnp.int32).astype(jnp.float32) * weights
    return (counts.astype(jnp.float32) * jnp.broadcast_to(weights.ravel(), counts.shape)).sum(-1)
