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

_MOST_COLOURS = 64


@model
class RandomCluster(OnGraph):
    """π(ω) ∝ q^clusters Π_open p_e Π_closed (1 - p_e). A sample is a bool for each edge, in order.

    Args:
        graph: As for `Ising`. Its weights are not used.
        p: The bond probability, as one number or one per edge.
        q: The weight of a cluster, any real number of at least 1.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.RandomCluster(jaxcftp.grid((8, 8)), p=0.6, q=2)
        >>> bonds = jaxcftp.sample(model, 0, 100).samples
        >>> bonds.shape, model.cluster_labels(bonds).shape
        ((100, 112), (100, 8, 8))

    Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.
    """

    graph: GraphField = static()
    p: Parameter = parameter()
    q: Parameter = parameter()

    def usual_forms(self) -> Fields:
        graph = as_graph(self.graph)
        p, q = parameters.per_edge("p", self.p, graph), scalar("q", self.q)
        if not is_traced(p) and (bad := p[(p < 0) | (p > 1)]).size:
            raise ValueError(f"p is {bad[0]:g}, but a probability must be from 0 to 1")
        if not is_traced(q) and q < 1:
            raise ValueError(
                f"q is {q:g}, but below 1 the bond chain is not monotone, so the sandwich would "
                "be wrong; use q of at least 1"
            )
        return {"graph": graph, "p": p, "q": q}

    def build(self) -> Built:
        return Built(bonds(self.graph, self.p, 1 - self.p, self.q), advice=ADVICE)

    def list_states(self) -> np.ndarray:
        return listing.all_states(2, len(self.graph.edges)).astype(bool)

    def log_weight(self, bonds: ArrayLike) -> Numbers:
        """The logarithm of the weight above, of one sample or of a batch."""
        xp, is_open = flat_numbers(bonds, self.graph.edges.shape[:1], self.p, self.q)
        labels = xp.asarray(self.cluster_labels(is_open)).reshape(*is_open.shape[:-1], -1)
        clusters = (labels == np.broadcast_to(np.arange(labels.shape[-1]), labels.shape)).sum(-1)
        edges = log_powers(xp, is_open, self.p) + log_powers(xp, 1 - is_open, 1 - self.p)
        return edges + clusters * xp.log(self.q)

    def allowed_values(self) -> np.ndarray:
        return np.array([0, 1])

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        sizes = np.asarray(self.cluster_sizes(states))
        found = {"open bonds": (states > 0).sum(1), "clusters": (sizes > 0).sum(1)}
        return found | {"largest cluster": sizes.max(1), "bonds": states > 0}

    def fugacities(self) -> list[Numbers]:
        return [self.p, 1 - self.p]

    def exact_log_partition(self) -> float | None:
        """For a whole q it is that of colourings, where an edge of two colours weighs 1 - p."""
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
        return dataclasses.replace(self, q=self.q**t)

    def log_partition_at_zero(self) -> float:
        return 0.0

    def cluster_labels(self, bonds: ArrayLike) -> Array:
        """The least vertex of each vertex's cluster, in the graph's shape. Takes batches too."""
        bonds, graph = jnp.asarray(bonds, bool), self.graph
        if bonds.shape[-1:] != graph.edges.shape[:1]:
            raise ValueError(f"bonds has shape {bonds.shape}, for {len(graph.edges)} edges")
        flat = bonds.reshape(int(np.prod(bonds.shape[:-1])), len(graph.edges))
        labels = cluster_labels(graph.edges, graph.num_vertices, flat)
        return labels.reshape(*bonds.shape[:-1], *graph.shape)

    def cluster_sizes(self, bonds: ArrayLike) -> Array:
        """A vector whose entry v is the size of the cluster labelled v, or 0. Takes batches too."""
        count = self.graph.num_vertices
        labels = self.cluster_labels(bonds).reshape(-1, count)
        sizes = jax.vmap(lambda x: jnp.bincount(x, length=count))(labels)
        return sizes.astype(jnp.int32).reshape(*np.shape(bonds)[:-1], count)
