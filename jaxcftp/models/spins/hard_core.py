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

_ADVICE = (
    "The bounding chain does not coalesce when the fugacity is high for the degrees of the graph; "
    "try a lower fugacity."
)


@model
class HardCore(OnGraph):
    r"""The hard-core lattice gas: a random independent set of a graph.

    Each vertex :math:`i` is occupied (:math:`x_i = 1`) or empty (:math:`x_i = 0`), and no two
    neighbours may both be occupied. The law is

    .. math::

        \pi(x) \propto \prod_i \lambda_i^{x_i} \prod_{\{i,j\} \in E} (1 - x_i x_j).

    A sample is a bool array. It has the shape of the grid, or on any other graph it is a vector in
    the graph's vertex order.

    This is an Ising model with values 0 and 1 and an infinitely repulsive coupling, and it is
    sampled by the same heat-bath bounding chain. On a bipartite graph, that amounts to running two
    copies of the chain, each starting with one side of the graph full. The chain stops coalescing
    in a practical time once the fugacity is high enough for the gas to order, which is above about
    3.8 on a large square lattice.

    Args:
        graph: A `grid`, a `Graph`, a NetworkX graph, or a dense, sparse or pandas matrix. Its
            weights are not used.
        fugacity: The fugacity :math:`\lambda \ge 0`, as one number, an array with one number per
            vertex, or a mapping that gives a number for every vertex. JAX may trace it.

    Attributes:
        graph: The graph as a `Graph`, with its `edges` and `labels`.

    Raises:
        ValueError: If `fugacity` is negative or not finite, has the wrong shape, or is a mapping
            that leaves out a vertex.
        TypeError: If `fugacity` is not made of real numbers.

    Example:
        The two ends of an edge are never both occupied:

        >>> import jaxcftp
        >>> pairs = jaxcftp.sample(jaxcftp.HardCore(jaxcftp.grid(2), 1.0), 0, 1000).samples
        >>> bool(pairs.all(axis=1).any())
        False

    References:
        Häggström and Nelander (1998), Statistica Neerlandica 52, 360–380.
    """

    graph: GraphField = static()
    fugacity: Parameter = parameter(default=1.0, remembered=True)

    def log_weight(self, x: ArrayLike) -> Numbers:
        r"""Return the unnormalised log probability, :math:`\sum_i x_i \log \lambda_i`.

        Args:
            x: One state or a batch, as an array whose last axes have the shape of a sample.

        Returns:
            One number per state, which is `-inf` if two neighbours are both occupied. The result is
            float64 NumPy for NumPy states and a concrete fugacity, and otherwise a JAX array.

        Raises:
            ValueError: If the last axes of `x` do not have the shape of a sample.
        """
        xp, x = flat_numbers(x, self.graph.shape, self.fugacity)
        a, b = self.graph.edges[self.graph.edges[:, 0] != self.graph.edges[:, 1]].T
        total = log_powers(xp, x, xp.ravel(self.fugacity))
        return xp.where((x[..., a] * x[..., b]).any(-1), -np.inf, total)[()]

    def usual_forms(self) -> Fields:
        """Check the arguments and convert them to arrays."""
        graph = as_graph(self.graph)
        fugacity = parameters.per_vertex("fugacity", self.fugacity, graph, None)
        if not is_traced(fugacity) and fugacity.min() < 0:
            raise ValueError(f"fugacity is {fugacity.min():g}; it must not be negative")
        return {"graph": graph, "fugacity": fugacity}

    def build(self) -> Built:
        """Make the heat-bath kernel for 0/1 spins with a field of log λ and couplings of -∞."""
        graph, fugacity = self.graph, self.fugacity
        xp, free = namespace(fugacity), weighted.free_part(graph)
        with np.errstate(divide="ignore"):
            field = elementary.log(xp.broadcast_to(fugacity, graph.shape).ravel())
        tables = odds(free.around, np.full(len(free.edges), -np.inf), field, (0, 1))
        none_held = np.zeros(graph.shape, bool)
        kernel = weighted.heat_bath(free, tables, none_held, np.array([False, True]))
        return Built(kernel.requiring((fugacity >= 0) & (fugacity < np.inf)), advice=_ADVICE)

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        """Keep an edited fugacity in `dataclasses.replace`, if the graph has the same vertices."""
        if not lost:
            return {}
        graph = as_graph(arguments["graph"])
        return {"fugacity": per_vertex_carried("fugacity", self.fugacity, self.graph, graph)}

    def list_states(self) -> np.ndarray:
        """List every independent set, for `checks.exact_law`.

        Returns:
            A bool array with the states along its first axis, each shaped like a sample.

        Raises:
            ValueError: If there are too many states to list. The limit is about a million.
        """
        states = np.zeros((1, 0), bool)
        low, high = np.sort(self.graph.edges).T
        for vertex in range(self.graph.num_vertices):
            earlier_neighbours = low[(high == vertex) & (low < vertex)]
            has_room = np.logical_not(states[:, earlier_neighbours].any(1))
            states = listing.extended(states, {False: np.ones(len(states), bool), True: has_room})
        return states.reshape(-1, *self.graph.shape)

    def allowed_values(self) -> np.ndarray:
        """Return the values that a vertex can have, which are 0 and 1."""
        return np.array([0, 1])

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Return the named statistics of these states that `checks.compare` tests."""
        occupied = states.reshape(len(states), -1) > 0
        found = {"particles": occupied.sum(1), "sites": states > 0}
        if (side := two_sides(self.graph.num_vertices, self.graph.edges, True)) is not None:
            found["excess on one side"] = occupied[:, side].sum(1) - occupied[:, ~side].sum(1)
        return found

    def fugacities(self) -> list[Numbers]:
        """Return the parameters that forbid some states when they are 0."""
        return [self.fugacity]

    def exact_log_partition(self) -> float | None:
        """Return log Z by variable elimination, or None if the graph's treewidth is too high."""
        fugacity = np.reshape(self.fugacity, (-1, 1))
        logs = np.log(fugacity, out=np.full(fugacity.shape, FORBIDDEN), where=fugacity > 0)
        own = np.hstack([np.zeros_like(logs), logs])
        values, repulsion = np.array([0, 1], np.int8), np.array(FORBIDDEN)
        return exact.log_partition(Terms(self.graph, values, operator.mul, repulsion, own, None))

    def tempered(self, t: ArrayLike) -> Self:
        """Return the model with fugacity t²λ, for thermodynamic integration from t = 0 to 1."""
        # With t², not t, the integrand's variance stays finite near 0, where particles are rare.
        return dataclasses.replace(self, fugacity=t**2 * self.fugacity)

    def log_partition_at_zero(self) -> float:
        """Return log Z at fugacity 0, where only the empty set has any weight."""
        return 0.0
