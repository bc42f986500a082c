"""The pairwise Markov random field, with an arbitrary table for each vertex and each edge."""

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
    r"""A pairwise Markov random field, given by tables of log weights.

    Use it for a discrete model that the other classes cannot express, such as ordinal survey items,
    graph colourings or other hard constraints. Each vertex :math:`i` has a value
    :math:`x_i \in \{0, \dots, q - 1\}`. The law is

    .. math::

        \pi(x) \propto \exp\Bigl(\beta \Bigl(\sum_i U_i(x_i)
        + \sum_{e = (a, b)} w_e P_e(x_a, x_b)\Bigr)\Bigr),

    where :math:`U` is `unary`, :math:`P` is `pairwise`, and :math:`w` is the graph's weights. Edge
    :math:`e` is the pair :math:`(a, b)` in row :math:`e` of `model.graph.edges`. An entry of `-inf`
    in a table forbids that value or pair, whatever :math:`\beta` and the weights are.

    A sample is an int8 array, or int16 if :math:`q` is above 128. It has the shape of the grid, or
    on any other graph it is a vector in the graph's vertex order.

    There are two methods. They have the same law, but give different samples for the same key.

    - `"heat_bath"` is coupling from the past with a bounding chain, which tracks the set of values
      that each vertex may have. It takes up to 32 values, and coalesces only if the interactions
      are not too strong.
    - `"elimination"` sums out the vertices one by one, and runs no Markov chain. It works for any
      tables, but only if the graph is small or has a low treewidth.

    JAX may trace `unary`, `pairwise`, `beta` and `clamp`.

    Args:
        graph: A `grid`, a `Graph`, a NetworkX graph, or a dense, sparse or pandas matrix of
            weights.
        unary: The log weight of each value at each vertex. Give `q` numbers for all vertices to
            share; or an array shaped like a sample with an extra last axis of length `q`; or a
            mapping or DataFrame with a row of `q` numbers per vertex. A single number, such as 0,
            makes all values alike.
        pairwise: The log weight of each pair of values on an edge, as one table of shape `[q, q]`
            for all edges, or an array of shape `[edges, q, q]`. A table need not be symmetric.
        beta: The inverse temperature :math:`\beta`.
        clamp: Vertices to hold fixed, so that the others are drawn from their conditional law. Give
            a mapping from vertices to values, or an array shaped like a sample with NaN at the free
            vertices.
        method: One of the two methods above, or `"auto"` for the one that is estimated to be
            faster.

    Attributes:
        graph: The graph as a `Graph`, with its `edges`, `weights` and `labels`.
        method: The method in use. If you asked for `"auto"`, this is the one that was chosen.

    Raises:
        ValueError: If a table has the wrong shape or contains NaN or `+inf`, if the method that you
            named cannot sample this model, or if no method can. Also if every state is forbidden,
            although that may be discovered only when you sample.
        TypeError: If a parameter is not made of real numbers.

    Example:
        The partition function counts the proper 3-colourings of a 4 × 4 grid:

        >>> import numpy as np, jaxcftp
        >>> unequal = np.where(np.eye(3), -np.inf, 0)
        >>> colourings = jaxcftp.MarkovField(jaxcftp.grid((4, 4)), np.zeros(3), unequal)
        >>> round(np.exp(jaxcftp.infer.log_partition(colourings, 0).mean))
        7812

    References:
        Besag (1974), Journal of the Royal Statistical Society B 36, 192–236.

        Huber (2004), Annals of Applied Probability 14, 734–753.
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
        r"""Return the total energy of a state, or of each state in a batch.

        .. math::

            H(x) = -\sum_i U_i(x_i) - \sum_{e = (a, b)} w_e P_e(x_a, x_b)

        The energy has no factor of :math:`\beta`, and ignores the clamp. You get a warning if an
        entry of `x` is not a value from 0 to `q - 1`.

        Args:
            x: States, as an array whose last axes have the shape of a sample.

        Returns:
            A float32 array with one energy per state. It is infinite for a forbidden state.

        Raises:
            ValueError: If the last axes of `x` do not have the shape of a sample.
        """
        warn_of_stray_values(x, range(self.q))
        plain = self.with_unchecked(beta=np.ones(()), clamp=None)
        return -jnp.asarray(plain.log_weight(x), np.float32)

    def usual_forms(self) -> Fields:
        """Check the arguments and convert them to arrays."""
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
        """Return the law in the form that the sampling methods read."""
        weights = parameters.scaled(self.beta, parameters.edge_weights(None, self.graph))
        own = scaled_table(self.beta, self.unary).reshape(-1, self.q)
        table, clamp = self.pairwise.reshape(-1, self.q, self.q), parameters.flat(self.clamp)
        return TableTerms(self.graph, colours(self.q), None, weights, own, clamp, table)

    def are_traced_fields_valid(self) -> Array:
        """Check traced parameters. They must be finite, except that a table may hold `-inf`."""
        unary, pairwise = (jnp.where(x == -np.inf, 0, x) for x in (self.unary, self.pairwise))
        finite = self.with_unchecked(unary=unary, pairwise=pairwise)
        return SpinModel.are_traced_fields_valid(finite)

    def path_to_integrate(self, draw: Callable[[], np.ndarray]) -> HasTemperedPath:
        """Choose the path of models along which `infer.log_partition` integrates."""
        forbids = self.terms().forbids_pairs() or (self.unary == -np.inf).any()
        return _FromOneState(self, draw()) if forbids else self


@dataclasses.dataclass(frozen=True)
class _FromOneState:
    """A path of models that begins, at t = 0, with all its mass on one allowed state.

    The usual path begins at β = 0. If some states are forbidden, log Z is not known there, because
    the allowed states are hard to count. On this path, each vertex that differs from `state`
    multiplies the weight by t².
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
