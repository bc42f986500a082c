"""The Ising model on any graph."""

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
from jaxcftp.core.pytree import STATIC, UNLESS_TRACED, assign, is_traced, pytree
from jaxcftp.graphs.convert import as_graph
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.clusters.bonds import ADVICE
from jaxcftp.models.common import parameters
from jaxcftp.models.common.observables import dot, flat_states, over_edges
from jaxcftp.models.spins import choice
from jaxcftp.models.spins.ferromagnet import (
    Couplings,
    Ferromagnet,
    Frustrated,
    couplings,
    ferromagnet,
)
from jaxcftp.models.spins.kernels import spin_kernel
from jaxcftp.models.spins.lattice import fits
from jaxcftp.models.spins.model import SpinModel, checked_clamp
from jaxcftp.models.spins.terms import Terms

_LOOSE = (
    "The chain itself mixes quickly, but with weights of both signs its bounds must allow for the "
    "worst case at every neighbour at once, and here they do not close. Weaker weights would let "
    "them; for these, an ordinary Gibbs sampler should do well, though it is not exact."
)
_FRUSTRATED = (
    "This model is frustrated: its weights, field and clamps cannot all be satisfied. Its bounds "
    "do not close, nor did two copies of its chain meet in a short trial, so no method here suits "
    "it. Try a smaller beta or a smaller graph."
)


@pytree
class Ising(SpinModel):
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

    graph: Any = dataclasses.field(metadata=STATIC)
    beta: Any = 1.0
    field: Any = 0.0
    _: dataclasses.KW_ONLY
    weights: Any = None
    values: tuple[int, int] = dataclasses.field(default=(-1, 1), metadata=STATIC)
    clamp: Any = dataclasses.field(default=None, metadata=UNLESS_TRACED)
    method: str = dataclasses.field(default=Choice(), metadata=STATIC)
    _origin: Origin = dataclasses.field(default=Origin(), repr=False, kw_only=True, metadata=STATIC)
    # The signs that shaped its bonds, for when it is passed to `jit` and its leaves are traced.
    _signs: Any = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)
    _methods = "heat_bath", "random_site", "random_cluster", "elimination"

    def _check(self) -> None:
        graph, values = as_graph(self.graph), _two_values(self.values)
        beta, clamp = parameters.scalar("beta", self.beta), checked_clamp(self.clamp, graph, values)
        field = parameters.per_vertex("field", self.field, graph, 0.0, allow_inf=True)
        field, clamp = parameters.infinite_as_clamp(field, clamp, beta, graph, values)
        weights = parameters.edge_weights(self.weights, graph, self._origin.graph)
        assign(self, graph=graph, beta=beta, field=field, weights=weights)
        assign(self, values=values, clamp=clamp)

    def energy(self, x: ArrayLike) -> Array:
        """H(x) = -(Σ w_ij x_i x_j + Σ h_i x_i) as float32, of one state or of a batch."""
        spins = flat_states(x, self.graph)
        pairs = over_edges(jnp.multiply, spins, self.graph)
        return -(dot(pairs, self.weights) + dot(spins, self.field))

    def magnetization(self, x: ArrayLike) -> Array:
        """M(x) = Σ x_i as float32, of one state or of a batch."""
        return dot(flat_states(x, self.graph), 1.0)

    @property
    def _advice(self) -> str:
        if self.method == "random_cluster":
            return ADVICE
        model = self._current()
        better = model._quickest(lambda: choice.elimination_price(model._terms()))
        if better != "heat_bath":
            return f"Spin flips are very slow when it is cold; use method={better!r}."
        try:
            model._ferromagnet(model.graph)
        except Frustrated:
            return _LOOSE if model._couplings(model.graph).mixes_quickly() else _FRUSTRATED
        return "This model is not cold, so a run from further back should end."

    def _terms(self) -> Terms:
        values, (weights, field) = np.array(self.values, np.int8), self._scaled()
        own = field.reshape(-1, 1) * values[None]
        return Terms(self.graph, values, operator.mul, weights, own, parameters.flat(self.clamp))

    def _scaled(self) -> tuple[Any, Any]:
        return parameters.scaled(self.beta, self.weights), parameters.scaled(self.beta, self.field)

    def _couplings(self, graph: Graph) -> Couplings:
        weights, field = map(parameters.collapsed, (self.weights, self.field))
        return couplings(graph, self.beta, weights, field, self.values, self.clamp)

    def _ferromagnet(self, graph: Graph) -> Ferromagnet:
        spins = self._couplings(graph)
        if self._signs is not None and is_traced(spins.coupling):
            spins = spins._replace(signs=self._signs)
        return ferromagnet(graph, spins, self.values)

    def _quickest(self, elimination_price: Callable[[], float]) -> str:
        weights, field = map(parameters.collapsed, (self.weights, self.field))
        uniform = self.clamp is None and not (weights.ndim or field.ndim)
        graph = choice.stand_in(self.graph) if uniform else self.graph
        spins, on_lattice = self._couplings(graph), fits(self.graph, weights)
        try:
            magnet = ferromagnet(graph, spins, self.values)
        except Frustrated:
            return choice.for_frustrated(spins.gaps(), self.graph, on_lattice, elimination_price)
        return choice.for_ferromagnet(magnet, self.graph, on_lattice, elimination_price)

    def _is_hot(self, strongest: np.ndarray, sweeps: int, uniform: bool) -> np.ndarray:
        half = (self.values[1] - self.values[0]) / 2
        return choice.is_hot(self.graph, half**2 * strongest, sweeps, uniform)

    def _bonds_for_row(self) -> Any:
        return self._ferromagnet(self.graph).as_row()

    def _chain(self, method: str) -> Kernel:
        if method != "random_cluster":
            return spin_kernel(self.graph, *self._scaled(), self.values, self.clamp, method)
        if is_traced(self.clamp):
            raise TypeError("a traced clamp cannot shape the bonds; use method='auto'")
        magnet = self._ferromagnet(self.graph)
        assign(self, _signs=magnet.signs)
        return magnet.kernel()


def _two_values(values: Any) -> tuple[int, int]:
    pair = parameters.real("values", values)
    if pair.shape != (2,) or pair[0] == pair[1] or not parameters.are_small_ints(pair):
        raise ValueError(
            f"values must be two different small ints, like (-1, 1) or (0, 1), not {values!r}"
        )
    return int(pair.min()), int(pair.max())
