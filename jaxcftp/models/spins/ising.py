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
    """π(x) ∝ exp(β (Σ_{i<j} w_ij x_i x_j + Σ_i h_i x_i)), with each x_i in `values`.

    Samples are int8, in the shape of a grid or else as vectors in the graph's vertex order.

    Args:
        graph: A `grid`, a `Graph`, a NetworkX graph, or a dense, sparse or pandas matrix.
        beta: The inverse temperature β.
        field: h, as one number, one per vertex, or a mapping from vertices. ±inf is a clamp.
        weights: w in place of the graph's own, as one number or one per edge. Any signs.
        values: The two values of a spin, such as (-1, 1) or (0, 1).
        clamp: Vertices held fixed: an array shaped like a sample with NaN where free, or a
            mapping from vertices to values.
        method: "heat_bath" sweeps by colour classes. "random_site" updates uniformly random sites,
            as many per step as there are. "random_cluster" colours clusters of bonds: it is quick
            at any temperature, but only for a ferromagnet, up to flipping some vertices.
            "elimination" sums the spins out, at any temperature and with any signs, but only on a
            small or thin graph. "auto" takes the quickest; `.method` is then the one chosen.

    `beta`, `field`, `weights` and `clamp` may be traced, and then "auto" is "heat_bath".

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((16, 16), periodic=True), beta=0.3)
        >>> energy = jaxcftp.sample(model, 0, 1000, observe=model.energy).samples
        >>> print(f"{energy.mean() / 256:.1f}")
        -0.7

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
        """H(x) = -(Σ w_ij x_i x_j + Σ h_i x_i) as float32, of one state or of a batch."""
        warn_of_stray_values(x, self.values)
        spins = flat_states(x, self.graph)
        pairs = over_edges(jnp.multiply, spins, self.graph)
        return -(dot(pairs, self.weights) + dot(spins, self.field))

    def usual_forms(self) -> Fields:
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
        return advice_on(self.terms(), method)

    def are_traced_fields_valid(self) -> Array:
        valid = super().are_traced_fields_valid()
        if self.infinite is None:
            return valid
        return jnp.append(valid, self.beta * self.infinite.beta_sign > 0)

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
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
            f"values must be two different small ints, like (-1, 1) or (0, 1), not {values!r}"
        )
    return int(pair.min()), int(pair.max())
