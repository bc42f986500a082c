"""`Terms`, the common form in which every spin model states its law to the sampling methods."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common.observables import flat_numbers

# The log weight of a forbidden value or pair. It is finite, so that the difference of two terms is
# never NaN, and many of them can be summed in float32. A log weight below half of it counts as
# -inf.
FORBIDDEN = -1e30


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """A law on spins, as a sum of terms for the edges and for the vertices.

    The log weight of a state x that agrees with the clamp is

        Σ weights[e] × pair(x_i, x_j) over the edges e = (i, j)  +  Σ own[i, index of x_i].

    The inverse temperature has already been multiplied into `weights` and `own`.
    """

    graph: Graph
    values: np.ndarray  # The values of a spin, in increasing order and in the dtype of a sample.
    pair: Callable[[Numbers, Numbers], Numbers] | None  # None in `TableTerms`, which has a table.
    weights: Numbers  # One number, or [edges].
    own: Numbers  # [vertices or 1, values]
    clamp: Numbers | None  # [vertices], with NaN at the free vertices, or None if all are free.

    def on_edges(self, edges: np.ndarray, first: Numbers, second: Numbers) -> Numbers:
        """Return the terms of these edges, given the values at their ends. The three broadcast."""
        weights = self.weights[edges] if self.weights.ndim else self.weights
        assert self.pair is not None
        pairs = self.pair(first.astype(float), second.astype(float)).astype(float)
        shape = np.broadcast_shapes(edges.shape, pairs.shape)
        xp = namespace(weights)
        return xp.broadcast_to(weights, shape) * np.broadcast_to(pairs, shape)

    def edge_tables(self, edges: np.ndarray) -> Numbers:
        """Return the terms of these edges for every pair of values, as [edges, values, values]."""
        return self.on_edges(
            edges[:, None, None], self.values[None, :, None], self.values[None, None]
        )

    def log_weight(self, states: ArrayLike) -> Numbers:
        """Return the log weight of each state, or -inf for one that cannot occur."""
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
        """Return the clamp as [vertices] if it is concrete, and otherwise all NaN.

        Only a concrete clamp can remove vertices from a kernel.
        """
        if self.clamp is None or is_traced(self.clamp):
            return np.full(self.graph.num_vertices, np.nan)
        return np.asarray(self.clamp)

    def own_given_clamps(self) -> Numbers:
        """Return each vertex's terms with those of its clamped neighbours, as [vertices, values].

        A traced clamp removes no vertex. Instead, the values that it rules out get a term of -inf.
        """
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
        """Return the sum of the terms that involve only clamped vertices."""
        held, ends = self.fixed(), self.graph.edges
        is_fixed = ~np.isnan(held)
        edges = np.flatnonzero(is_fixed[ends].all(1))
        pairs = self.on_edges(edges, held[ends[edges, 0]], held[ends[edges, 1]])
        places = np.searchsorted(self.values, held[is_fixed])
        return pairs.sum() + self.own[np.flatnonzero(is_fixed) % len(self.own), places].sum()

    def has_a_state(self, log_partition: Numbers | float) -> Numbers | bool:
        """Return whether any state is allowed, given the log Z of the free vertices.

        Only `TableTerms` can forbid every state. It raises ValueError if it knows that it does.
        """
        return True
