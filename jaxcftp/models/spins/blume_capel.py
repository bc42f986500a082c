"""The Blume–Capel model on any graph."""

from __future__ import annotations

import dataclasses
import operator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.declare import model
from jaxcftp.core.fields import Converted, OptionalParameter, Parameter, parameter, static
from jaxcftp.core.model import AUTO, Fields, choice
from jaxcftp.core.numbers import real, scalar
from jaxcftp.core.types import Numbers, NumbersLike
from jaxcftp.graphs.convert import as_graph
from jaxcftp.models.common import parameters
from jaxcftp.models.common.observables import dot, flat_states, over_edges, warn_of_stray_values
from jaxcftp.models.common.on_graph import GraphField
from jaxcftp.models.spins import prices, several, trial
from jaxcftp.models.spins.exact import ELIMINATION
from jaxcftp.models.spins.methods import Method, Rivals
from jaxcftp.models.spins.model import checked_clamp
from jaxcftp.models.spins.terms import Terms
from jaxcftp.models.spins.weights import WeightedSpins


def _flips_win_trial(terms: Terms, rivals: Rivals) -> bool:
    sweep_price = len(terms.values) * prices.spin_price(terms.graph, on_lattice=False)
    return prices.flips_win_trial(trial.gaps_of_ranges(terms), terms.graph, sweep_price, rivals)


def _flips_surely_coalesce(terms: Terms, strongest: np.ndarray, sweeps: int) -> np.ndarray:
    half_range = (int(terms.values[-1]) - int(terms.values[0])) / 2
    return prices.is_hot(terms.graph, half_range**2 * strongest, sweeps, uniform=False)


_HEAT_BATH = Method(
    "heat_bath",
    several.ranges,
    wins_trial=_flips_win_trial,
    row_price=prices.row_sweep_price,
    surely_coalesces=_flips_surely_coalesce,
)


@model
class BlumeCapel(WeightedSpins):
    r"""The Blume–Capel model on any graph: spins with several ordered values.

    Each vertex :math:`i` has a spin :math:`x_i`, which takes one of the `values`, by default -1, 0
    and 1. The law is

    .. math::

        \pi(x) \propto \exp\Bigl(\beta \Bigl(\sum_{\{i,j\} \in E} w_{ij} x_i x_j
        + \sum_i h_i x_i - \sum_i \delta_i x_i^2\Bigr)\Bigr).

    A sample is an int8 array. It has the shape of the grid, or on any other graph it is a vector in
    the graph's vertex order.

    There are two methods. They have the same law, but give different samples for the same key.

    - `"heat_bath"` is coupling from the past with sweeps of heat-bath (Gibbs) updates. It suits a
      model that is not too cold. If no :math:`\beta w_{ij}` is negative, the chain is monotone and
      is run from the lowest and the highest state. Otherwise it uses a bounding chain.
    - `"elimination"` sums out the spins one by one, and runs no Markov chain. It works at any
      temperature, but only if the graph is small or has a low treewidth.

    JAX may trace `beta`, `field`, `delta`, `weights` and `clamp`.

    Args:
        graph: A `grid`, a `Graph`, a NetworkX graph, or a dense, sparse or pandas matrix of
            weights.
        beta: The inverse temperature :math:`\beta`.
        field: The external field :math:`h`, as one number, an array with one number per vertex, or
            a mapping from vertices to numbers, in which a missing vertex has 0.
        delta: The crystal field :math:`\delta`, as one number, one per vertex, or a mapping from
            vertices to numbers. With a positive `beta`, a positive `delta` favours values near 0.
        weights: The couplings :math:`w`, as one number or one per edge in the order of
            `model.graph.edges`. They may have any signs. By default they are the graph's own
            weights.
        values: The values of a spin, such as the answers to a survey item. Give from 2 to 16
            increasing integers between -127 and 127.
        clamp: Vertices to hold fixed, so that the others are drawn from their conditional law. Give
            a mapping from vertices to values, or an array shaped like a sample with NaN at the free
            vertices.
        method: One of the two methods above, or `"auto"` for the one that is estimated to be
            faster.

    Attributes:
        graph: The graph as a `Graph`, with its `edges`, `weights` and `labels`.
        method: The method in use. If you asked for `"auto"`, this is the one that was chosen.

    Raises:
        ValueError: If a parameter has the wrong shape or an invalid value, or if you named
            `"elimination"` and the graph's treewidth is too high.
        TypeError: If a parameter is not made of real numbers.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.BlumeCapel(jaxcftp.grid((8, 8)), beta=0.4, delta=1.0)
        >>> sorted(set(jaxcftp.sample(model, 0, 10).samples.ravel().tolist()))
        [-1, 0, 1]

    References:
        Blume (1966), Physical Review 141, 517.

        Capel (1966), Physica 32, 966.
    """

    graph: GraphField = static()
    beta: Parameter = parameter(default=1.0)
    field: Parameter = parameter(default=0.0, remembered=True)
    delta: Parameter = parameter(default=0.0, remembered=True)
    _: dataclasses.KW_ONLY
    weights: Converted[NumbersLike | None, Numbers] = parameter(default=None, remembered=True)
    values: tuple[int, ...] = static(default=(-1, 0, 1))
    clamp: OptionalParameter = static(default=None, remembered=True, leaf_if_traced=True)
    method: str = choice(default=AUTO)

    methods: ClassVar = (_HEAT_BATH, ELIMINATION)

    def energy(self, x: ArrayLike) -> Array:
        r"""Return the total energy of a state, or of each state in a batch.

        .. math::

            H(x) = -\sum_{\{i,j\} \in E} w_{ij} x_i x_j - \sum_i h_i x_i + \sum_i \delta_i x_i^2

        The energy has no factor of :math:`\beta`. You get a warning if a spin is not one of the
        model's `values`.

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
        return dot(spins**2, self.delta) - dot(pairs, self.weights) - dot(spins, self.field)

    def usual_forms(self) -> Fields:
        """Check the arguments and convert them to arrays."""
        graph = as_graph(self.graph)
        values = _checked_values(self.values)
        return {
            "graph": graph,
            "beta": scalar("beta", self.beta),
            "field": parameters.per_vertex("field", self.field, graph, 0.0),
            "delta": parameters.per_vertex("delta", self.delta, graph, 0.0),
            "weights": parameters.edge_weights(self.weights, graph),
            "values": values,
            "clamp": checked_clamp(self.clamp, graph, values),
        }

    def terms(self) -> Terms:
        """Return the law in the form that the sampling methods read."""
        values = np.array(self.values, np.int8)
        x = values[None].astype(np.float32)
        field = parameters.scaled(self.beta, self.field).reshape(-1, 1)
        delta = parameters.scaled(self.beta, self.delta).reshape(-1, 1)
        weights = parameters.scaled(self.beta, self.weights)
        own = field * x - delta * x**2
        return Terms(self.graph, values, operator.mul, weights, own, parameters.flat(self.clamp))


def _checked_values(given: object) -> tuple[int, ...]:
    values = real("values", given)
    has_right_length = values.ndim == 1 and 2 <= len(values) <= several.MOST_VALUES
    if (
        not has_right_length
        or (np.diff(values) <= 0).any()
        or not parameters.are_small_ints(values)
    ):
        raise ValueError(
            f"values must be from 2 to {several.MOST_VALUES} increasing ints between -127 and "
            f"127, like (-1, 0, 1), not {given!r}"
        )
    return tuple(map(int, values))
