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
    """π(x) ∝ exp(β (Σ_{i<j} w_ij x_i x_j + Σ_i h_i x_i - Σ_i δ_i x_i²)), each x_i in `values`.

    Samples are int8, shaped as for `Ising`, whose other arguments these are.

    Args:
        delta: δ, as one number, one per vertex, or a mapping from vertices.
        values: From 2 to 16 increasing ints, such as the answers to a survey's item.
        method: "heat_bath" is a sandwich if no βw is negative, and else a bounding chain.
            "elimination" is for a small or thin graph. "auto" takes the quicker.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.BlumeCapel(jaxcftp.grid((8, 8)), beta=0.4, delta=1.0)
        >>> sorted(set(jaxcftp.sample(model, 0, 10).samples.ravel().tolist()))
        [-1, 0, 1]

    Blume (1966), Physical Review 141, 517; Capel (1966), Physica 32, 966.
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
        """H(x) = -(Σ w_ij x_i x_j + Σ h_i x_i - Σ δ_i x_i²) as float32, of a state or a batch."""
        warn_of_stray_values(x, self.values)
        spins = flat_states(x, self.graph)
        pairs = over_edges(jnp.multiply, spins, self.graph)
        return dot(spins**2, self.delta) - dot(pairs, self.weights) - dot(spins, self.field)

    def usual_forms(self) -> Fields:
        graph = as_graph(self.graph)
        values = _increasing(self.values)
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
        values = np.array(self.values, np.int8)
        x = values[None].astype(np.float32)
        field = parameters.scaled(self.beta, self.field).reshape(-1, 1)
        delta = parameters.scaled(self.beta, self.delta).reshape(-1, 1)
        weights = parameters.scaled(self.beta, self.weights)
        own = field * x - delta * x**2
        return Terms(self.graph, values, operator.mul, weights, own, parameters.flat(self.clamp))


def _increasing(given: object) -> tuple[int, ...]:
    values = real("values", given)
    fits = values.ndim == 1 and 2 <= len(values) <= several.MOST_VALUES
    if not fits or (np.diff(values) <= 0).any() or not parameters.are_small_ints(values):
        raise ValueError(
            f"values must be from 2 to {several.MOST_VALUES} increasing ints between -127 and "
            f"127, like (-1, 0, 1), not {given!r}"
        )
    return tuple(map(int, values))
