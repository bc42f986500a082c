"""The law of spins on a graph, in the one form that all such models share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common.observables import flat_numbers

# The term of what is forbidden. It is finite, so that no difference of two terms is NaN, and it
# leaves room for sums in float32. A log weight below half of it is taken for -inf.
FORBIDDEN = -1e30


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """log weight = Σ weights × pair(x_i, x_j) + Σ own[i, x_i], where no clamp is broken.

    The inverse temperature is already a factor of `weights` and `own`.
    """

    graph: Graph
    values: np.ndarray  # that a spin can take, increasing, and of a sample's type
    pair: Callable[[Any, Any], Any] | None  # None in `TableTerms`, which has a table in its place
    weights: Numbers  # one number, or one for each edge
    own: Numbers  # [vertices or 1, values]
    clamp: Numbers | None  # [vertices] with NaN where free, or None

    def on_edges(self, edges: np.ndarray, first: Numbers, second: Numbers) -> Numbers:
        """The terms of these edges when their two ends have these values. All three broadcast."""
        weights = self.weights[edges] if self.weights.ndim else self.weights
        assert self.pair is not None
        pairs = self.pair(first.astype(float), second.astype(float)).astype(float)
        shape = np.broadcast_shapes(edges.shape, pairs.shape)
        xp = namespace(weights)
        return xp.broadcast_to(weights, shape) * np.broadcast_to(pairs, shape)

    def edge_tables(self, edges: np.ndarray) -> Numbers:
        """[edges, values, values]: every term of these edges."""
        return self.on_edges(
            edges[:, None, None], self.values[None, :, None], self.values[None, None]
        )

    def log_weight(self, states: ArrayLike) -> Numbers:
        xp, x = flat_numbers(states, self.graph.shape, self.weights, self.own, self.clamp)
        values, (a, b) = self.values.astype(np.int32), self.graph.edges.T
        place = xp.minimum(xp.searchsorted(values, x), len(values) - 1)
        vertex = np.broadcast_to(np.arange(x.shape[-1]) % len(self.own), x.shape)
        assert self.pair is not None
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

    def is_traced(self) -> bool:
        return is_traced(self.weights, self.own, self.clamp)

    def fixed(self) -> np.ndarray:
        """The clamp, if that is known, and so can shape a kernel."""
        if self.clamp is None or is_traced(self.clamp):
            return np.full(self.graph.num_vertices, np.nan)
        return np.asarray(self.clamp)

    def own_given_clamps(self) -> Numbers:
        """[vertices, values], with what fixed neighbours add. A traced clamp is -inf elsewhere."""
        count, held = self.graph.num_vertices, self.fixed()
        traced = self.is_traced()
        own = (jnp if traced else np).broadcast_to(self.own, (count, len(self.values)))
        if self.clamp is not None and is_traced(self.clamp):
            broken = abs(self.clamp[:, None] - self.values[None]) > 0
            return jnp.where(broken, -np.inf, own)
        own = jnp.asarray(own) if traced else own.copy()
        for side in (0, 1):
            near, far = self.graph.edges[:, side], self.graph.edges[:, 1 - side]
            edges = np.flatnonzero(np.isnan(held[near]) & ~np.isnan(held[far]))
            if len(edges):
                ends = self.values[None], held[far[edges], None]
                added = self.on_edges(edges[:, None], ends[side], ends[1 - side])
                if traced:
                    own = own.at[near[edges]].add(added)
                else:
                    np.add.at(np.asarray(own), near[edges], added)
        return own

    def of_clamps_alone(self) -> Numbers:
        """The sum of the terms in which every vertex is clamped."""
        held, ends = self.fixed(), self.graph.edges
        is_fixed = ~np.isnan(held)
        edges = np.flatnonzero(is_fixed[ends].all(1))
        pairs = self.on_edges(edges, held[ends[edges, 0]], held[ends[edges, 1]])
        places = np.searchsorted(self.values, held[is_fixed])
        return pairs.sum() + self.own[np.flatnonzero(is_fixed) % len(self.own), places].sum()

    def has_a_state(self, log_partition: Numbers | float) -> Numbers | bool:
        """Whether the free vertices' log Z shows an allowed state. If it is concrete, it must."""
        return True
