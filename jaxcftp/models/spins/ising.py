"""The Ising model on any graph."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Collection
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.declare import model
from jaxcftp.core.fields import Converted, OptionalParameter, Parameter, derived, parameter, static
from jaxcftp.core.model import AUTO, Fields, choice
from jaxcftp.core.numbers import real, scalar
from jaxcftp.core.types import Numbers, NumbersLike
from jaxcftp.graphs.convert import as_graph
from jaxcftp.models.common import parameters
from jaxcftp.models.common.observables import dot, flat_states, over_edges, warn_of_stray_values
from jaxcftp.models.common.on_graph import GraphField
from jaxcftp.models.spins.infinite_field import InfiniteField, as_clamp
from jaxcftp.models.spins.ising_methods import METHODS, IsingTerms, advice_on
from jaxcftp.models.spins.model import checked_clamp
from jaxcftp.models.spins.weights import WeightedSpins


@model
class Ising(WeightedSpins):
    r"""The Ising model on any graph, with weights of either sign, a field and fixed vertices.

    Each vertex :math:`i` has a spin :math:`x_i`, which takes one of the two `values`. The law is

    .. math::

        \pi(x) \propto \exp\Bigl(\beta \Bigl(\sum_{\{i,j\} \in E} w_{ij} x_i x_j
        + \sum_i h_i x_i\Bigr)\Bigr),

    where each edge counts once. A sample is an int8 array. It has the shape of the grid, or on any
    other graph it is a vector in the graph's vertex order.

    There are four methods. They have the same law, but give different samples for the same key.

    - `"heat_bath"` is coupling from the past with sweeps of heat-bath (Gibbs) updates. It suits any
      model that is not too cold. With negative weights it uses a bounding chain.
    - `"random_site"` makes the same updates at uniformly random vertices, with as many updates in a
      step as there are free vertices. It is much slower, and is meant for teaching.
    - `"random_cluster"` draws random-cluster bonds by coupling from the past, and gives each
      cluster a spin. It is fast at any temperature. The model must be a ferromagnet, or become one
      when some vertices are flipped, with its field and clamps all favouring the same direction.
    - `"elimination"` sums out the spins one by one, and runs no Markov chain. It works at any
      temperature and with any signs, but only if the graph is small or has a low treewidth.

    JAX may trace `beta`, `field`, `weights` and `clamp`. If a model is constructed from traced
    values, `"auto"` means `"heat_bath"`.

    Args:
        graph: A `grid`, a `Graph`, a NetworkX graph, or a dense, sparse or pandas matrix of
            weights.
        beta: The inverse temperature :math:`\beta`.
        field: The external field :math:`h`, as one number, an array with one number per vertex, or
            a mapping from vertices to numbers, in which a missing vertex has 0. An infinite field
            clamps its vertex, with a warning.
        weights: The couplings :math:`w`, as one number or one per edge in the order of
            `model.graph.edges`. They may have any signs. By default they are the graph's own
            weights.
        values: The two values of a spin, such as `(-1, 1)` or `(0, 1)`. They are integers from -127
            to 127.
        clamp: Vertices to hold fixed, so that the others are drawn from their conditional law. Give
            a mapping from vertices to values, or an array shaped like a sample with NaN at the free
            vertices.
        method: One of the four methods above, or `"auto"` for the one that is estimated to be the
            fastest.

    Attributes:
        graph: The graph as a `Graph`, with its `edges`, `weights` and `labels`.
        method: The method in use. If you asked for `"auto"`, this is the one that was chosen.

    Raises:
        ValueError: If a parameter has the wrong shape or an invalid value, or if the method that
            you named cannot sample this model.
        TypeError: If a parameter is not made of real numbers, or if `"random_cluster"` is given a
            traced clamp.

    Example:
        The mean energy per site of a 16 × 16 torus:

        >>> import jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((16, 16), periodic=True), beta=0.3)
        >>> energy = jaxcftp.sample(model, 0, 1000, observe=model.energy).samples
        >>> print(f"{energy.mean() / 256:.1f}")
        -0.7

    References:
        Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.
    """

    graph: GraphField = static()
    beta: Parameter = parameter(default=1.0)
    field: Parameter = parameter(default=0.0, remembered=True)
    _: dataclasses.KW_ONLY
    weights: Converted[NumbersLike | None, Numbers] = parameter(default=None, remembered=True)
    values: tuple[int, int] = static(default=(-1, 1))
    clamp: OptionalParameter = static(default=None, remembered=True, leaf_if_traced=True)
    method: str = choice(default=AUTO)
    infinite: InfiniteField | None = derived()

    methods: ClassVar = METHODS

    def energy(self, x: ArrayLike) -> Array:
        r"""Return the total energy of a state, or of each state in a batch.

        .. math::

            H(x) = -\sum_{\{i,j\} \in E} w_{ij} x_i x_j - \sum_i h_i x_i

        The energy has no factor of :math:`\beta`, and leaves out any infinite field. You get a
        warning if a spin is not one of the model's `values`.

        Args:
            x: States, as an array whose last axes have the shape of a sample.

        Returns:
            A float32 array with one energy per state.

        Raises:
            ValueError: If the last axes of `x` do not have the shape of a sample.
        """
        warn_of_stray_values(x, self.values)
        spins = flat_states(x, self.graph)
        pairs = over_edges(jnp.multiply, spins, self.graph)
        return -(dot(pairs, self.weights) + dot(spins, self.field))

    def usual_forms(self) -> Fields:
        """Check the arguments and convert them to arrays. An infinite field becomes a clamp."""
        graph = as_graph(self.graph)
        values = _two_values(self.values)
        beta = scalar("beta", self.beta)
        clamp = checked_clamp(self.clamp, graph, values)
        field = parameters.per_vertex("field", self.field, graph, 0.0, allow_inf=True)
        field, clamp, infinite = as_clamp(field, clamp, beta, graph, values, self.infinite)
        return {
            "graph": graph,
            "beta": beta,
            "field": field,
            "weights": parameters.edge_weights(self.weights, graph),
            "values": values,
            "clamp": clamp,
            "infinite": infinite,
        }

    def terms(self) -> IsingTerms:
        """Return the law in the form that the sampling methods read."""
        values = np.array(self.values, np.int8)
        return IsingTerms(
            self.graph,
            values,
            operator.mul,
            parameters.scaled(self.beta, self.weights),
            parameters.scaled(self.beta, self.field).reshape(-1, 1) * values[None],
            parameters.flat(self.clamp),
            self.beta,
            self.weights,
            self.field,
            self.assumptions,
        )

    def advice(self, method: str) -> str:
        """Say what to try when the chains of this method do not coalesce."""
        return advice_on(self.terms(), method)

    def are_traced_fields_valid(self) -> Array:
        """Check traced parameters. With an infinite field, beta must also have kept its sign."""
        valid = super().are_traced_fields_valid()
        if self.infinite is None:
            return valid
        return jnp.append(valid, self.beta * self.infinite.beta_sign > 0)

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        """Find arguments for `dataclasses.replace`, keeping an infinite field apart from clamps."""
        if self.infinite is None:
            return super().carried_over(lost, arguments)
        own_clamp = self.with_unchecked(clamp=self.infinite.given_clamp)
        found = WeightedSpins.carried_over(own_clamp, lost, arguments)
        if "field" not in arguments:
            found["infinite"] = self.infinite
        return found


def _two_values(values: object) -> tuple[int, int]:
    pair = real("values", values)
    if pair.shape != (2,) or pair[0] == pair[1] or not parameters.are_small_ints(pair):
        raise ValueError(
            "values must be two different integers between -127 and 127, such as (-1, 1) or "
            f"(0, 1), not {values!r}"
        )
    return int(pair.min()), int(pair.max())
