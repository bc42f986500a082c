"""The terms of a `MarkovField`, and the checks of its tables, in which -inf forbids an entry."""

import dataclasses

import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core.numbers import namespace, real
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common.observables import flat_numbers
from jaxcftp.models.common.parameters import product, rows_by_label
from jaxcftp.models.spins.terms import FORBIDDEN, Terms

_MOST_VALUES = 2**15  # The values must fit in int16.
NO_STATE = "every state is forbidden, by an entry of -inf or by a clamp, so no law is defined"


def scaled_table(factor: Numbers, table: Numbers, forbidden: float = FORBIDDEN) -> Numbers:
    """Return factor × table, with `forbidden` in place of -inf even if the factor is ≤ 0."""
    xp = namespace(factor, table)
    is_forbidden = table == -np.inf
    return xp.where(is_forbidden, forbidden, product(factor, xp.where(is_forbidden, 0, table)))


@dataclasses.dataclass(frozen=True, eq=False)
class TableTerms(Terms):
    """Terms in which an edge has its weight times an entry of `table`. Values are 0 … q - 1."""

    table: Numbers  # [edges or 1, values, values]

    def on_edges(self, edges: np.ndarray, first: Numbers, second: Numbers) -> Numbers:
        xp = namespace(self.table, self.weights, first, second)
        shape = np.broadcast_shapes(edges.shape, first.shape, second.shape)
        edges = np.broadcast_to(edges, shape)
        first, second = (xp.broadcast_to(x, shape).astype(np.int32) for x in (first, second))
        entries = xp.asarray(self.table)[edges % max(len(self.table), 1), first, second]
        weights = self.weights[edges] if self.weights.ndim else self.weights
        is_loop = self.graph.edges[:, 0] == self.graph.edges[:, 1]
        return xp.where(is_loop[edges], 0, scaled_table(weights, entries))

    def distinct_tables(self) -> Numbers:
        """Return the terms as [edges, values, values], with one entry if all edges are alike."""
        if len(self.table) == 1 and not self.weights.ndim:
            return scaled_table(self.weights, self.table)
        return self.edge_tables(np.arange(len(self.graph.edges)))

    def is_traced(self) -> bool:
        return super().is_traced() or is_traced(self.table)

    def forbids_pairs(self) -> bool:
        return bool((self.table == -np.inf).any())

    def log_weight(self, states: ArrayLike) -> Numbers:
        numbers = self.weights, self.own, self.clamp, self.table
        xp, x = flat_numbers(states, self.graph.shape, *numbers)
        place = xp.clip(xp.nan_to_num(x), 0, len(self.values) - 1).astype(np.int32)
        allowed = place == x
        if self.clamp is not None:
            held = xp.broadcast_to(self.clamp, x.shape)
            allowed &= xp.isnan(held) | (held == x)
        first, second = self.graph.edges.T
        vertex = np.broadcast_to(np.arange(x.shape[-1]) % len(self.own), x.shape)
        pairs = self.on_edges(np.arange(len(first)), place[..., first], place[..., second])
        total = xp.asarray(self.own)[vertex, place].sum(-1) + pairs.sum(-1)
        return xp.where(allowed.all(-1) & (total > FORBIDDEN / 2), total, -np.inf)[()]

    def has_a_state(self, log_partition: Numbers | float) -> Numbers | bool:
        allowed = self.of_clamps_alone() + log_partition > FORBIDDEN / 2
        if not is_traced(allowed) and not allowed:
            raise ValueError(f"{NO_STATE}; allow more values or pairs")
        return allowed


def checked_pairwise(given: object, graph: Graph) -> Numbers:
    """Check the `pairwise` argument, and return it as [q, q] or [edges, q, q]."""
    table, edges = _log_weights("pairwise", given), len(graph.edges)
    q = table.shape[-1] if table.ndim else 0
    if table.shape not in ((q, q), (edges, q, q)) or not 1 <= q <= _MOST_VALUES:
        raise ValueError(
            f"pairwise has shape {table.shape}; give one square table [q, q], or one for each of "
            f"the graph's edges, as [{edges}, q, q]"
        )
    return table


def checked_unary(given: object, graph: Graph, q: int) -> Numbers:
    """Check the `unary` argument, and return it as [q] or [*shape of a sample, q]."""
    table = _log_weights("unary", rows_by_label("unary", given, graph, q, allow_inf=True))
    if not table.ndim:
        return namespace(table).full(q, table)
    if table.shape not in ((q,), (*graph.shape, q), (graph.num_vertices, q)):
        raise ValueError(
            f"unary has shape {table.shape}, but pairwise has {q} values; give one number for each "
            f"value, or an array of shape {(*graph.shape, q)}"
        )
    if not is_traced(table) and len(dead := np.flatnonzero((table == -np.inf).all(-1))):
        raise ValueError(f"unary forbids every value of vertex {graph.labels[dead[0]]!r}")
    return table.reshape(*graph.shape, q) if table.ndim > 1 else table


def _log_weights(name: str, given: object) -> Numbers:
    table = real(name, given, allow_inf=True)
    if not is_traced(table) and len(bad := np.argwhere(table == np.inf)):
        raise ValueError(
            f"{name} is +inf at index {bad[0].tolist()}; to force a value, give the others -inf"
        )
    return table
