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

_MOST_COLOURS = 2**15  # The colours must fit in int16.


@model
class Potts(WeightedSpins):
    r"""The Potts model on any graph, with weights of either sign, a field and fixed vertices.

    Each vertex :math:`i` has a colour :math:`x_i \in \{0, \dots, q - 1\}`. The law is

    .. math::

        \pi(x) \propto \exp\Bigl(\beta \Bigl(\sum_{\{i,j\} \in E} w_{ij} [x_i = x_j]
        + \sum_i h_i(x_i)\Bigr)\Bigr),

    where :math:`[x_i = x_j]` is 1 if the two colours are equal and 0 otherwise. A sample is an int8
    array, or int16 if `q` is above 128. It has the shape of the grid, or on any other graph it is a
    vector in the graph's vertex order.

    There are three methods. They have the same law, but give different samples for the same key.

    - `"random_cluster"` draws random-cluster bonds by coupling from the past, and gives each
      cluster a colour. It needs a ferromagnet whose field and clamps, if it has any, all favour the
      same colour.
    - `"heat_bath"` is coupling from the past with a bounding chain, which tracks the set of colours
      that each vertex may have. It takes `q` up to 32, and coalesces only if the model is fairly
      hot or its field is strong.
    - `"elimination"` sums out the spins one by one, and runs no Markov chain. It works at any
      temperature, but only if the graph is small or has a low treewidth.

    JAX may trace `beta`, `field`, `weights` and `clamp`.

    Args:
        graph: A `grid`, a `Graph`, a NetworkX graph, or a dense, sparse or pandas matrix of
            weights.
        q: The number of colours, from 1 to 32,768.
        beta: The inverse temperature :math:`\beta`.
        field: The external field :math:`h`. Give `q` numbers, one per colour, for all vertices to
            share; or an array shaped like a sample with an extra last axis of length `q`; or a
            mapping or DataFrame with a row of `q` numbers per vertex. By default there is no field.
        weights: The couplings :math:`w`, as one number or one per edge in the order of
            `model.graph.edges`. They may have any signs. By default they are the graph's own
            weights.
        clamp: Vertices to hold fixed, so that the others are drawn from their conditional law. Give
            a mapping from vertices to colours, or an array shaped like a sample with NaN at the
            free vertices.
        method: One of the three methods above, or `"auto"` to have one chosen.

    Attributes:
        graph: The graph as a `Graph`, with its `edges`, `weights` and `labels`.
        method: The method in use. If you asked for `"auto"`, this is the one that was chosen.

    Raises:
        ValueError: If a parameter has the wrong shape or an invalid value, if the method that you
            named cannot sample this model, or if no method can.
        TypeError: If a parameter is not made of real numbers.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Potts(jaxcftp.grid((4, 4)), q=3, beta=1.0)
        >>> model.method
        'random_cluster'
        >>> jaxcftp.sample(model, 0, 100).samples.shape
        (100, 4, 4)

    References:
        Edwards and Sokal (1988), Physical Review D 38, 2009–2012.

        Huber (2004), Annals of Applied Probability 14, 734–753.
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
        r"""Return the total energy of a state, or of each state in a batch.

        .. math::

            H(x) = -\sum_{\{i,j\} \in E} w_{ij} [x_i = x_j] - \sum_i h_i(x_i)

        The energy has no factor of :math:`\beta`. You get a warning if an entry of `x` is not a
        colour from 0 to `q - 1`.

        Args:
            x: States, as an array whose last axes have the shape of a sample.

        Returns:
            A float32 array with one energy per state.

        Raises:
            ValueError: If the last axes of `x` do not have the shape of a sample.
        """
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
        r"""Return the total Potts order parameter of a state, or of each state in a batch.

        .. math::

            M(x) = \frac{q m - N}{q - 1}

        Here :math:`m` of the :math:`N` vertices have the most common colour. So :math:`M` is 0 if
        all colours are equally common, and :math:`N` if all vertices have the same colour.

        Args:
            x: States, as an array whose last axes have the shape of a sample.

        Returns:
            A float32 array with one number per state. It is NaN for a state with an entry outside
            the range 0 to `q - 1`.

        Raises:
            ValueError: If the last axes of `x` do not have the shape of a sample.
        """
        states, count = flat_states(x, self.graph), self.graph.num_vertices
        most = jax.vmap(lambda x: jnp.bincount(x, length=self.q).max())(states.reshape(-1, count))
        most = most.reshape(states.shape[:-1]).astype(jnp.float32)
        return jnp.where(
            self._are_colours(states), most + (most - count) / max(self.q - 1, 1), np.nan
        )

    def _are_colours(self, x: Array) -> Array:
        return ((x >= 0) & (x < self.q)).all(-1)

    def usual_forms(self) -> Fields:
        """Check the arguments and convert them to arrays."""
        graph = as_graph(self.graph)
        q = whole("q", self.q, 1, _MOST_COLOURS)
        return {
            "graph": graph,
            "q": q,
            "beta": scalar("beta", self.beta),
            "field": _checked_field(self.field, graph, q),
            "weights": parameters.edge_weights(self.weights, graph),
            "clamp": checked_clamp(self.clamp, graph, range(q)),
        }

    def terms(self) -> PottsTerms:
        """Return the law in the form that the sampling methods read."""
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
        """Say what to try when the chains of this method do not coalesce."""
        return ADVICE if method == "random_cluster" else super().advice(method)


def _checked_field(given: object, graph: Graph, q: int) -> Numbers:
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
