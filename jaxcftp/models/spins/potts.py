"""The Potts model on any graph."""

from __future__ import annotations

import dataclasses
import operator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.arguments import whole
from jaxcftp.core.declare import model
from jaxcftp.core.fields import Converted, OptionalParameter, Parameter, parameter, static
from jaxcftp.core.model import AUTO, Fields, choice
from jaxcftp.core.numbers import real, scalar
from jaxcftp.core.types import Numbers, NumbersLike
from jaxcftp.graphs.convert import as_graph
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.clusters.bonds import ADVICE
from jaxcftp.models.common import parameters
from jaxcftp.models.common.observables import dot, flat_states, over_edges, warn_of_stray_values
from jaxcftp.models.common.on_graph import GraphField
from jaxcftp.models.spins.model import checked_clamp
from jaxcftp.models.spins.potts_methods import METHODS, PottsTerms, colours
from jaxcftp.models.spins.weights import WeightedSpins


@model
class Potts(WeightedSpins):
    """π(x) ∝ exp(β (Σ_{i<j} w_ij [x_i = x_j] + Σ_i h_i(x_i))), with each x_i in 0 … q - 1.

    Samples are int8, or int16 for q above 128, shaped as for `Ising`.

    Args:
        graph: As for `Ising`.
        q: The number of colours.
        beta: The inverse temperature β.
        field: h, as one number for each colour, or an array [*shape of a sample, q].
        weights: w in place of the graph's own, as one number or one per edge. Any signs.
        clamp: As for `Ising`.
        method: "random_cluster" colours clusters of bonds, for a ferromagnet whose field and
            clamps, if it has any, all favour one colour. "heat_bath" follows the set of colours
            that each vertex may have, for q up to 32 and a model that is not too cold.
            "elimination" is for a small or thin graph. "auto" chooses among them.

    Example:
        >>> import jaxcftp
        >>> jaxcftp.sample(jaxcftp.Potts(jaxcftp.grid((8, 8)), q=3, beta=1.0), 0, 100).samples.shape
        (100, 8, 8)

    Edwards and Sokal (1988), Physical Review D 38, 2009–2012.
    """

    graph: GraphField = static()
    q: int = static()
    beta: Parameter = parameter(default=1.0)
    field: Parameter = parameter(default=0.0, remembered=True)
    _: dataclasses.KW_ONLY
    weights: Converted[NumbersLike | None, Numbers] = parameter(default=None, remembered=True)
    clamp: OptionalParameter = static(default=None, remembered=True, leaf_if_traced=True)
    method: str = choice(default=AUTO)

    methods: ClassVar = METHODS
    shared_ranks: ClassVar = {"field": 1}

    def energy(self, x: ArrayLike) -> Array:
        """H(x) = -(Σ w_ij [x_i = x_j] + Σ h_i(x_i)) as float32, of one state or of a batch."""
        warn_of_stray_values(x, range(self.q))
        states, field = flat_states(x, self.graph), jnp.asarray(self.field, np.float32)
        pairs = dot(over_edges(jnp.equal, states, self.graph), self.weights)
        if not field.ndim:
            return -(pairs + field * self.graph.num_vertices)
        field = field.reshape(-1, self.q)
        vertex = np.broadcast_to(np.arange(states.shape[-1]) % len(field), states.shape)
        return jnp.where(
            self._are_colours(states), -(pairs + field[vertex, states].sum(-1)), np.nan
        )

    def magnetization(self, x: ArrayLike) -> Array:
        """(q m - N) / (q - 1), where m of the N vertices have the commonest colour."""
        states, count = flat_states(x, self.graph), self.graph.num_vertices
        most = jax.vmap(lambda x: jnp.bincount(x, length=self.q).max())(states.reshape(-1, count))
        most = most.reshape(states.shape[:-1]).astype(jnp.float32)
        return jnp.where(
            self._are_colours(states), most + (most - count) / max(self.q - 1, 1), np.nan
        )

    def _are_colours(self, x: Array) -> Array:
        return ((x >= 0) & (x < self.q)).all(-1)

    def usual_forms(self) -> Fields:
        graph = as_graph(self.graph)
        q = whole("q", self.q, 1, 2**15)
        return {
            "graph": graph,
            "q": q,
            "beta": scalar("beta", self.beta),
            "field": _field(self.field, graph, q),
            "weights": parameters.edge_weights(self.weights, graph),
            "clamp": checked_clamp(self.clamp, graph, range(q)),
        }

    def terms(self) -> PottsTerms:
        field = parameters.scaled(self.beta, self.field)
        own = field.reshape(-1, self.q) if field.ndim else field * np.ones((1, self.q), np.float32)
        return PottsTerms(
            self.graph,
            colours(self.q),
            operator.eq,
            parameters.scaled(self.beta, self.weights),
            own,
            parameters.flat(self.clamp),
            self.beta,
            self.weights,
            self.field,
            self.assumptions,
        )

    def advice(self, method: str) -> str:
        return ADVICE if method == "random_cluster" else super().advice(method)


def _field(given: object, graph: Graph, q: int) -> Numbers:
    field = real("field", parameters.rows_by_label("field", given, graph, q))
    if isinstance(given, int | float) and given:
        raise ValueError(
            f"a field of {given:g} on every colour does nothing; give {q} numbers, one for each"
        )
    if field.shape not in ((), (q,), (*graph.shape, q), (graph.num_vertices, q)):
        raise ValueError(
            f"field has shape {field.shape}; give one number for each of the {q} colours, or an "
            f"array of shape {(*graph.shape, q)}"
        )
    return field.reshape(*graph.shape, q) if field.ndim > 1 else field
