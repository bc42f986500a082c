"""A pairwise Markov random field: any table for each vertex and each edge."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.declare import model
from jaxcftp.core.fields import OptionalParameter, Parameter, parameter, static
from jaxcftp.core.model import AUTO, Fields, choice
from jaxcftp.core.numbers import scalar
from jaxcftp.core.protocols import HasTemperedPath
from jaxcftp.graphs.convert import as_graph
from jaxcftp.models.common import parameters
from jaxcftp.models.common.observables import warn_of_stray_values
from jaxcftp.models.common.on_graph import GraphField
from jaxcftp.models.spins import tables
from jaxcftp.models.spins.model import SpinModel, checked_clamp
from jaxcftp.models.spins.potts_methods import colours
from jaxcftp.models.spins.table_methods import METHODS
from jaxcftp.models.spins.tables import TableTerms, scaled_table


@model
class MarkovField(SpinModel):
    """π(x) ∝ exp(β (Σ_i unary[i, x_i] + Σ_e pairwise[e, x_a, x_b])), with each x_i in 0 … q - 1.

    Edge e is (a, b) in `model.graph.edges`. An entry of -inf forbids a value or a pair, whatever β
    and the weights are. Samples are int8, or int16 for q above 128, in the graph's shape.

    Args:
        graph: A `grid`, a `Graph`, a NetworkX graph, or a dense, sparse or pandas matrix. Its
            weights multiply `pairwise`.
        unary: An array [q] for all vertices, an array [*shape of a sample, q], or a mapping from
            vertices to rows.
        pairwise: An array [q, q] for all edges, or [edges, q, q]. It need not be symmetric.
        beta: The inverse temperature β.
        clamp: Vertices held fixed: an array shaped like a sample with NaN where free, or a
            mapping from vertices to values.
        method: "heat_bath" follows the set of values that each vertex may have, for q up to 32 and
            interactions that are not too strong. "elimination" is for a small or thin graph, and
            is exact but is not coupling from the past. "auto" chooses between them.

    Raises:
        ValueError: If a table has the wrong shape, or if no state is allowed.

    Example:
        >>> import numpy as np, jaxcftp
        >>> unequal = np.where(np.eye(3), -np.inf, 0)
        >>> colourings = jaxcftp.MarkovField(jaxcftp.grid((4, 4)), np.zeros(3), unequal)
        >>> round(np.exp(jaxcftp.infer.log_partition(colourings, 0).mean))
        7812

    Besag (1974), Journal of the Royal Statistical Society B 36, 192–236.
    """

    graph: GraphField = static()
    unary: Parameter = parameter(remembered=True)
    pairwise: Parameter = parameter()
    _: dataclasses.KW_ONLY
    beta: Parameter = parameter(default=1.0)
    clamp: OptionalParameter = static(default=None, remembered=True, leaf_if_traced=True)
    method: str = choice(default=AUTO)

    methods: ClassVar = METHODS
    shared_ranks: ClassVar = {"unary": 1}

    @property
    def q(self) -> int:
        """The number of values that a vertex can take."""
        return self.pairwise.shape[-1]

    def energy(self, x: ArrayLike) -> Array:
        """H(x) = -(Σ unary + Σ pairwise) as float32, of one state or of a batch."""
        warn_of_stray_values(x, range(self.q))
        plain = self.with_unchecked(beta=np.ones(()), clamp=None)
        return -jnp.asarray(plain.log_weight(x), np.float32)

    def usual_forms(self) -> Fields:
        graph = as_graph(self.graph)
        pairwise = tables.checked_pairwise(self.pairwise, graph)
        return {
            "graph": graph,
            "unary": tables.checked_unary(self.unary, graph, pairwise.shape[-1]),
            "pairwise": pairwise,
            "beta": scalar("beta", self.beta),
            "clamp": checked_clamp(self.clamp, graph, range(pairwise.shape[-1])),
        }

    def terms(self) -> TableTerms:
        weights = parameters.scaled(self.beta, parameters.edge_weights(None, self.graph))
        own = scaled_table(self.beta, self.unary).reshape(-1, self.q)
        table, clamp = self.pairwise.reshape(-1, self.q, self.q), parameters.flat(self.clamp)
        return TableTerms(self.graph, colours(self.q), None, weights, own, clamp, table)

    def are_traced_fields_valid(self) -> Array:
        unary, pairwise = (jnp.where(x == -np.inf, 0, x) for x in (self.unary, self.pairwise))
        finite = self.with_unchecked(unary=unary, pairwise=pairwise)
        return SpinModel.are_traced_fields_valid(finite)

    def path_to_integrate(self, draw: Callable[[], np.ndarray]) -> HasTemperedPath:
        forbids = self.terms().forbids_pairs() or (self.unary == -np.inf).any()
        return _FromOneState(self, draw()) if forbids else self


@dataclasses.dataclass(frozen=True)
class _FromOneState:
    """At β = 0 the allowed states are not trivial to count, so this path begins at one of them.

    Each vertex that differs from that state has a factor t².
    """

    field: MarkovField
    state: np.ndarray

    def tempered(self, t: ArrayLike) -> MarkovField:
        field, differs = self.field, self.state[..., None] != np.arange(self.field.q)
        unary, pairwise = (
            scaled_table(field.beta, x, -np.inf) for x in (field.unary, field.pairwise)
        )
        unary = np.broadcast_to(unary, differs.shape) + jnp.where(differs, 2 * jnp.log(t), 0)
        return dataclasses.replace(field, unary=unary, pairwise=pairwise, beta=1.0)

    def log_partition_at_zero(self) -> float:
        return float(self.field.log_weight(self.state))
