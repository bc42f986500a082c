"""The hard-core lattice gas: random independent sets."""

import dataclasses
from typing import Any, Self

import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core.model import Tuned
from jaxcftp.core.pytree import STATIC, assign, is_traced, pytree
from jaxcftp.graphs.convert import as_graph
from jaxcftp.models.common import parameters
from jaxcftp.models.common.observables import flat_numbers, log_powers
from jaxcftp.models.spins import weighted
from jaxcftp.models.spins.odds import odds


@pytree
class HardCore(Tuned):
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

    graph: Any = dataclasses.field(metadata=STATIC)
    fugacity: Any = 1.0
    _advice = "The bounds stay apart when the fugacity is high for the degrees; try a lower one."

    def log_weight(self, x: ArrayLike) -> Any:
        """Σ x_i log λ_i, of one state or of a batch; -inf if two particles touch."""
        xp, x = flat_numbers(x, self.graph.shape, self.fugacity)
        a, b = self.graph.edges[self.graph.edges[:, 0] != self.graph.edges[:, 1]].T
        total = log_powers(xp, x, xp.ravel(self.fugacity))
        return xp.where((x[..., a] * x[..., b]).any(-1), -np.inf, total)[()]

    def _bases(self) -> list[Any]:
        return [self.fugacity]

    def _tempered(self, t: Any) -> Self:
        # The square keeps the variance of the slope finite where particles are rare.
        return dataclasses.replace(self, fugacity=t**2 * self.fugacity)

    def _log_partition_at_0(self) -> float:
        return 0.0

    def _prepare(self) -> None:
        graph = as_graph(self.graph)
        fugacity = parameters.per_vertex("fugacity", self.fugacity, graph, None)
        if not is_traced(fugacity) and fugacity.min() < 0:
            raise ValueError(f"fugacity is {fugacity.min():g}; it must not be negative")
        xp, free = parameters.namespace(fugacity), weighted.free_part(graph)
        with np.errstate(divide="ignore"):
            field = xp.log(xp.broadcast_to(fugacity, graph.shape).ravel())
        tables = odds(free.around, np.full(len(free.edges), -np.inf), field, (0, 1))
        kernel = weighted.heat_bath(
            free, tables, np.zeros(graph.shape, bool), np.array([False, True])
        )
        valid = (fugacity >= 0) & (fugacity < np.inf)
        assign(self, graph=graph, fugacity=fugacity, _built=kernel.requiring(valid))
