"""The law of spins on a graph, in the one form that all such models share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common.observables import flat_numbers


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """log weight = Σ weights × pair(x_i, x_j) + Σ own[i, x_i], where no clamp is broken.

    The inverse temperature is already a factor of `weights` and `own`.
    """

    graph: Graph
    values: np.ndarray  # that a spin can take, increasing, and of a sample's type
    pair: Callable[[Any, Any], Any]
    weights: Numbers  # one number, or one for each edge
    own: Numbers  # [vertices or 1, values]
    clamp: Numbers | None  # [vertices] with NaN where free, or None

    def pattern(self) -> np.ndarray:
        values = self.values.astype(float)
        return self.pair(values[:, None], values[None]).astype(float)

    def log_weight(self, states: ArrayLike) -> Numbers:
        xp, x = flat_numbers(states, self.graph.shape, self.weights, self.own, self.clamp)
        values, (a, b) = self.values.astype(np.int32), self.graph.edges.T
        place = xp.minimum(xp.searchsorted(values, x), len(values) - 1)
        vertex = np.broadcast_to(np.arange(x.shape[-1]) % len(self.own), x.shape)
        pairs = self.pair(x[..., a], x[..., b])
        if self.weights.ndim:
            total = (pairs * xp.broadcast_to(self.weights, pairs.shape)).sum(-1)
        else:
            total = pairs.sum(-1) * self.weights
        allowed = xp.asarray(values)[place] == x
        if self.clamp is not None:
            held = xp.broadcast_to(self.clamp, x.shape)
            allowed &= xp.isnan(held) | (held == x)
        total += xp.asarray(self.own)[vertex, place].sum(-1)
        return xp.where(allowed.all(-1), total, -np.inf)[()]

    def fixed(self) -> np.ndarray:
        """The clamp, if that is known, and so can shape a kernel."""
        if self.clamp is None or is_traced(self.clamp):
            return np.full(self.graph.num_vertices, np.nan)
        return np.asarray(self.clamp)

    def own_given_clamps(self) -> Numbers:
        """[vertices, values], with what fixed neighbours add. A traced clamp is -inf elsewhere."""
        count, held = self.graph.num_vertices, self.fixed()
        traced = is_traced(self.weights, self.own, self.clamp)
        own = (jnp if traced else np).broadcast_to(self.own, (count, len(self.values)))
        if self.clamp is not None and is_traced(self.clamp):
            broken = abs(self.clamp[:, None] - self.values[None]) > 0
            return jnp.where(broken, -np.inf, own)
        own = jnp.asarray(own) if traced else own.copy()
        for near, far in (self.graph.edges.T, self.graph.edges.T[::-1]):
            if len(edges := np.flatnonzero(np.isnan(held[near]) & ~np.isnan(held[far]))):
                weights = self.weights[edges, None] if self.weights.ndim else self.weights
                added = weights * self.pair(self.values[None].astype(float), held[far[edges], None])
                if traced:
                    own = own.at[near[edges]].add(added)
                else:
                    np.add.at(np.asarray(own), near[edges], added)
        return own
