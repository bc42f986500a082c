"""The random-cluster model of Fortuin and Kasteleyn."""

from __future__ import annotations

import dataclasses
import operator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.declare import model
from jaxcftp.core.fields import Parameter, parameter, static
from jaxcftp.core.model import Built, Fields
from jaxcftp.core.numbers import scalar
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.convert import as_graph
from jaxcftp.models.clusters.bonds import ADVICE, bonds
from jaxcftp.models.clusters.labels import cluster_labels
from jaxcftp.models.common import listing, parameters
from jaxcftp.models.common.observables import flat_numbers, log_powers
from jaxcftp.models.common.on_graph import GraphField, OnGraph
from jaxcftp.models.common.parameters import collapsed
from jaxcftp.models.spins import exact
from jaxcftp.models.spins.terms import FORBIDDEN, Terms

_MOST_COLOURS = 64  # Above this q, `exact_log_partition` does not try to sum over colourings.


@model
class RandomCluster(OnGraph):
    r"""The random-cluster model of Fortuin and Kasteleyn, on any graph.

    Each edge is open or closed, and a *cluster* is a connected component of the graph of open
    edges. A configuration :math:`\omega` with :math:`k(\omega)` clusters, counting isolated
    vertices, has the probability

    .. math::

        \pi(\omega) \propto q^{k(\omega)}
        \prod_{e \text{ open}} p_e \prod_{e \text{ closed}} (1 - p_e).

    The case :math:`q = 1` is bond percolation, and :math:`q = 2` gives the clusters of the Ising
    model. A sample is bool[edges], in the order of `graph.edges`, and is true where an edge is
    open.

    The method is monotone coupling from the past. Two copies of a heat-bath chain start with all
    edges closed and with all edges open, and share their random numbers. For :math:`q \ge 1` every
    other copy stays between them, so if they agree at time 0, their common value is an exact
    sample. The chain is slow near a first-order transition, and on dense graphs.

    Args:
        graph: A `grid`, a `Graph`, a NetworkX graph, or a dense, sparse or pandas adjacency matrix.
            Its weights are not used.
        p: The bond probability, from 0 to 1, as one number or one for each edge. It may be traced.
        q: The weight of a cluster, which is any real number of at least 1. It may be traced.

    Raises:
        ValueError: If `p` is not from 0 to 1 or has the wrong shape, or if `q` is below 1.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.RandomCluster(jaxcftp.grid((8, 8)), p=0.6, q=2)
        >>> bonds = jaxcftp.sample(model, 0, 100).samples
        >>> bonds.shape, model.cluster_labels(bonds).shape
        ((100, 112), (100, 8, 8))

    References:
        Fortuin and Kasteleyn (1972), Physica 57, 536–564.

        Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.
    """

    graph: GraphField = static()
    p: Parameter = parameter()
    q: Parameter = parameter()

    def usual_forms(self) -> Fields:
        """Check the arguments, and return them in the forms in which they are kept."""
        graph = as_graph(self.graph)
        p, q = parameters.per_edge("p", self.p, graph), scalar("q", self.q)
        if not is_traced(p) and (bad := p[(p < 0) | (p > 1)]).size:
            raise ValueError(f"p is {bad[0]:g}, but a probability must be from 0 to 1")
        if not is_traced(q) and q < 1:
            raise ValueError(
                f"q is {q:g}, but below 1 the bond chain is not monotone, so its samples would "
                "not be exact; use q of at least 1"
            )
        return {"graph": graph, "p": p, "q": q}

    def build(self) -> Built:
        """Build the kernel that sweeps the bonds."""
        return Built(bonds(self.graph, self.p, 1 - self.p, self.q), advice=ADVICE)

    def list_states(self) -> np.ndarray:
        """List every configuration of a small graph, as bool[states, edges]."""
        return listing.all_states(2, len(self.graph.edges)).astype(bool)

    def log_weight(self, bonds: ArrayLike) -> Numbers:
        """Compute the unnormalised log probability of bond configurations.

        Args:
            bonds: One sample, bool[edges], or a batch of them.

        Returns:
            One number for each sample. It is `-inf` if the sample has probability 0.
        """
        xp, is_open = flat_numbers(bonds, self.graph.edges.shape[:1], self.p, self.q)
        labels = xp.asarray(self.cluster_labels(is_open)).reshape(*is_open.shape[:-1], -1)
        clusters = (labels == np.broadcast_to(np.arange(labels.shape[-1]), labels.shape)).sum(-1)
        edges = log_powers(xp, is_open, self.p) + log_powers(xp, 1 - is_open, 1 - self.p)
        return edges + clusters * xp.log(self.q)

    def allowed_values(self) -> np.ndarray:
        """Return the values that a bond can have: 0 for closed and 1 for open."""
        return np.array([0, 1])

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Compute the statistics by which `checks.compare` judges a sampler.

        Args:
            states: A batch of samples, [samples, edges].

        Returns:
            By name: the numbers of open bonds and of clusters, the size of the largest cluster, and
            the bonds themselves.
        """
        sizes = np.asarray(self.cluster_sizes(states))
        found = {"open bonds": (states > 0).sum(1), "clusters": (sizes > 0).sum(1)}
        return found | {"largest cluster": sizes.max(1), "bonds": states > 0}

    def fugacities(self) -> list[Numbers]:
        """Return `p` and `1 - p`, each of which forbids some states when it is 0."""
        return [self.p, 1 - self.p]

    def exact_log_partition(self) -> float | None:
        """Compute the logarithm of the partition function exactly, if that is practical.

        For an integer `q`, the partition function equals a sum over all colourings of the vertices
        with `q` colours, in which each edge whose ends differ has the weight `1 - p`.

        Returns:
            log Z, or None if `q` is not an integer or the sum is too costly.
        """
        if self.q == 1:
            return 0.0
        if self.q % 1 or self.q > _MOST_COLOURS:
            return None
        closed = np.asarray(1 - collapsed(self.p))
        logs = np.log(closed, out=np.full(closed.shape, FORBIDDEN), where=closed > 0)
        colours = np.arange(int(self.q), dtype=np.int8)
        own = np.zeros((1, len(colours)))
        return exact.log_partition(Terms(self.graph, colours, operator.ne, logs, own, None))

    def tempered(self, t: ArrayLike) -> Self:
        """Return the model with `q ** t` in place of `q`. At `t = 0` it is bond percolation."""
        return dataclasses.replace(self, q=self.q**t)

    def log_partition_at_zero(self) -> float:
        """Return log Z for `tempered(0)`, which is 0 because percolation is already normalised."""
        return 0.0

    def cluster_labels(self, bonds: ArrayLike) -> Array:
        """Label each vertex by the lowest-numbered vertex of its cluster.

        Args:
            bonds: One sample, bool[edges], or a batch of them.

        Returns:
            The labels as int32, in the graph's shape, after any batch axes.

        Raises:
            ValueError: If the last axis of `bonds` does not have an entry for each edge.
        """
        bonds, graph = jnp.asarray(bonds, bool), self.graph
        if bonds.shape[-1:] != graph.edges.shape[:1]:
            raise ValueError(
                f"bonds has shape {bonds.shape}, but its last axis must have one entry for each "
                f"of the graph's {len(graph.edges)} edges"
            )
        flat = bonds.reshape(int(np.prod(bonds.shape[:-1])), len(graph.edges))
        labels = cluster_labels(graph.edges, graph.num_vertices, flat)
        return labels.reshape(*bonds.shape[:-1], *graph.shape)

    def cluster_sizes(self, bonds: ArrayLike) -> Array:
        """Count the vertices in each cluster.

        Args:
            bonds: One sample, bool[edges], or a batch of them.

        Returns:
            An int32 vector for each sample. Entry v is the size of the cluster whose
            lowest-numbered vertex is v, or 0 if there is no such cluster.
        """
        count = self.graph.num_vertices
        labels = self.cluster_labels(bonds).reshape(-1, count)
        sizes = jax.vmap(lambda x: jnp.bincount(x, length=count))(labels)
        return sizes.astype(jnp.int32).reshape(*np.shape(bonds)[:-1], count)
