"""The hard-core lattice gas: random independent sets."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Collection
from typing import Self

import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core import elementary
from jaxcftp.core.declare import model
from jaxcftp.core.fields import Parameter, parameter, static
from jaxcftp.core.model import Built, Fields
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.colouring import two_sides
from jaxcftp.graphs.convert import as_graph
from jaxcftp.models.common import listing, parameters
from jaxcftp.models.common.observables import flat_numbers, log_powers
from jaxcftp.models.common.on_graph import GraphField, OnGraph, per_vertex_carried
from jaxcftp.models.spins import exact, weighted
from jaxcftp.models.spins.odds import odds
from jaxcftp.models.spins.terms import FORBIDDEN, Terms

_ADVICE = "The bounds stay apart when the fugacity is high for the degrees; try a lower one."


@model
class HardCore(OnGraph):
    """π(x) ∝ Π λ_i^x_i on the sets of vertices with no edge inside, as a bool for each vertex.

    These are 0/1 spins that repel without limit, so the bounds are those of the Ising model. On a
    bipartite graph they are a sandwich, of one side full and the other side full.

    Args:
        graph: As for `Ising`. Its weights are not used.
        fugacity: λ, as one number, one per vertex, or a mapping from all vertices. May be traced.

    Example:
        >>> import jaxcftp
        >>> pairs = jaxcftp.sample(jaxcftp.HardCore(jaxcftp.grid(2), 1.0), 0, 1000).samples
        >>> bool(pairs.all(axis=1).any())
        False

    Häggström and Nelander (1998), Statistica Neerlandica 52, 360–380.
    """

    graph: GraphField = static()
    fugacity: Parameter = parameter(default=1.0, remembered=True)

    def log_weight(self, x: ArrayLike) -> Numbers:
        """Σ x_i log λ_i, of one state or of a batch; -inf if two particles touch."""
        xp, x = flat_numbers(x, self.graph.shape, self.fugacity)
        a, b = self.graph.edges[self.graph.edges[:, 0] != self.graph.edges[:, 1]].T
        total = log_powers(xp, x, xp.ravel(self.fugacity))
        return xp.where((x[..., a] * x[..., b]).any(-1), -np.inf, total)[()]

    def usual_forms(self) -> Fields:
        graph = as_graph(self.graph)
        fugacity = parameters.per_vertex("fugacity", self.fugacity, graph, None)
        if not is_traced(fugacity) and fugacity.min() < 0:
            raise ValueError(f"fugacity is {fugacity.min():g}; it must not be negative")
        return {"graph": graph, "fugacity": fugacity}

    def build(self) -> Built:
        graph, fugacity = self.graph, self.fugacity
        xp, free = namespace(fugacity), weighted.free_part(graph)
        with np.errstate(divide="ignore"):
            field = elementary.log(xp.broadcast_to(fugacity, graph.shape).ravel())
        tables = odds(free.around, np.full(len(free.edges), -np.inf), field, (0, 1))
        none_held = np.zeros(graph.shape, bool)
        kernel = weighted.heat_bath(free, tables, none_held, np.array([False, True]))
        return Built(kernel.requiring((fugacity >= 0) & (fugacity < np.inf)), advice=_ADVICE)

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        if not lost:
            return {}
        graph = as_graph(arguments["graph"])
        return {"fugacity": per_vertex_carried("fugacity", self.fugacity, self.graph, graph)}

    def list_states(self) -> np.ndarray:
        states = np.zeros((1, 0), bool)
        low, high = np.sort(self.graph.edges).T
        for vertex in range(self.graph.num_vertices):
            earlier_neighbours = low[(high == vertex) & (low < vertex)]
            has_room = np.logical_not(states[:, earlier_neighbours].any(1))
            states = listing.extended(states, {False: np.ones(len(states), bool), True: has_room})
        return states.reshape(-1, *self.graph.shape)

    def allowed_values(self) -> np.ndarray:
        return np.array([0, 1])

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        occupied = states.reshape(len(states), -1) > 0
        found = {"particles": occupied.sum(1), "sites": states > 0}
        if (side := two_sides(self.graph.num_vertices, self.graph.edges, True)) is not None:
            found["excess on one side"] = occupied[:, side].sum(1) - occupied[:, ~side].sum(1)
        return found

    def fugacities(self) -> list[Numbers]:
        return [self.fugacity]

    def exact_log_partition(self) -> float | None:
        fugacity = np.reshape(self.fugacity, (-1, 1))
        logs = np.log(fugacity, out=np.full(fugacity.shape, FORBIDDEN), where=fugacity > 0)
        own = np.hstack([np.zeros_like(logs), logs])
        values, repulsion = np.array([0, 1], np.int8), np.array(FORBIDDEN)
        return exact.log_partition(Terms(self.graph, values, operator.mul, repulsion, own, None))

    def tempered(self, t: ArrayLike) -> Self:
        # The square keeps the variance of the slope finite where particles are rare.
        return dataclasses.replace(self, fugacity=t**2 * self.fugacity)

    def log_partition_at_zero(self) -> float:
        return 0.0
