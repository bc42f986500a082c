"""The Blume–Capel model on any graph."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import Choice, Origin
from jaxcftp.core.pytree import STATIC, UNLESS_TRACED, assign, pytree
from jaxcftp.graphs.convert import as_graph
from jaxcftp.models.common import parameters
from jaxcftp.models.common.observables import dot, flat_states, over_edges
from jaxcftp.models.spins import choice, several, trial
from jaxcftp.models.spins.model import SpinModel, checked_clamp
from jaxcftp.models.spins.terms import Terms


@pytree
class BlumeCapel(SpinModel):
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

    graph: Any = dataclasses.field(metadata=STATIC)
    beta: Any = 1.0
    field: Any = 0.0
    delta: Any = 0.0
    _: dataclasses.KW_ONLY
    weights: Any = None
    values: tuple[int, ...] = dataclasses.field(default=(-1, 0, 1), metadata=STATIC)
    clamp: Any = dataclasses.field(default=None, metadata=UNLESS_TRACED)
    method: str = dataclasses.field(default=Choice(), metadata=STATIC)
    _origin: Origin = dataclasses.field(default=Origin(), repr=False, metadata=STATIC)
    _methods = "heat_bath", "elimination"

    def energy(self, x: ArrayLike) -> Array:
        """H(x) = -(Σ w_ij x_i x_j + Σ h_i x_i - Σ δ_i x_i²) as float32, of a state or a batch."""
        spins = flat_states(x, self.graph)
        pairs = over_edges(jnp.multiply, spins, self.graph)
        return dot(spins**2, self.delta) - dot(pairs, self.weights) - dot(spins, self.field)

    def magnetization(self, x: ArrayLike) -> Array:
        """M(x) = Σ x_i as float32, of one state or of a batch."""
        return dot(flat_states(x, self.graph), 1.0)

    @property
    def _advice(self) -> str:
        return self._advice_on_spins()

    def _check(self) -> None:
        graph, values = as_graph(self.graph), _increasing(self.values)
        for name in ("field", "delta"):
            assign(self, **{name: parameters.per_vertex(name, getattr(self, name), graph, 0.0)})
        assign(
            self,
            graph=graph,
            beta=parameters.scalar("beta", self.beta),
            weights=parameters.edge_weights(self.weights, graph, self._origin.graph),
            values=values,
            clamp=checked_clamp(self.clamp, graph, values),
        )

    def _terms(self) -> Terms:
        values, numbers = np.array(self.values, np.int8), (self.weights, self.field, self.delta)
        weights, field, delta = (parameters.scaled(self.beta, x) for x in numbers)
        x = values[None].astype(np.float32)
        own = field.reshape(-1, 1) * x - delta.reshape(-1, 1) * x**2
        return Terms(self.graph, values, operator.mul, weights, own, parameters.flat(self.clamp))

    def _quickest(self, elimination_price: Callable[[], float]) -> str:
        gaps, slower = trial.gaps_of_ranges(self._terms()), len(self.values)
        return choice.for_frustrated(gaps, self.graph, False, elimination_price, slower)

    def _is_hot(self, strongest: np.ndarray, sweeps: int, uniform: bool) -> np.ndarray:
        half = (self.values[-1] - self.values[0]) / 2
        return choice.is_hot(self.graph, half**2 * strongest, sweeps, uniform=False)

    def _chain(self, method: str) -> Kernel:
        return several.ranges(self._terms())


def _increasing(given: Any) -> tuple[int, ...]:
    values = parameters.real("values", given)
    fits = values.ndim == 1 and 2 <= len(values) <= several.MOST_VALUES
    if not fits or (np.diff(values) <= 0).any() or not parameters.are_small_ints(values):
        raise ValueError(
            f"values must be from 2 to {several.MOST_VALUES} increasing ints between -127 and "
            f"127, like (-1, 0, 1), not {given!r}"
        )
    return tuple(map(int, values))
