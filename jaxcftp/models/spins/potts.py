"""The Potts model on any graph."""

import copy
import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.arguments import whole
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import Choice, Origin
from jaxcftp.core.pytree import STATIC, UNLESS_TRACED, assign, is_traced, pytree
from jaxcftp.graphs.convert import as_graph
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.clusters.bonds import ADVICE, Colouring, bonds, chances
from jaxcftp.models.common import parameters
from jaxcftp.models.common.observables import dot, flat_states, over_edges
from jaxcftp.models.spins import choice, elimination, several, trial
from jaxcftp.models.spins.model import SpinModel, checked_clamp
from jaxcftp.models.spins.terms import Terms


@pytree
class Potts(SpinModel):
    """π(x) ∝ exp(β (Σ_{i<j} w_ij [x_i = x_j] + Σ_i h_i(x_i))), with each x_i in 0 … q - 1.

    Samples are int8, or int16 for q above 128, shaped as for `Ising`.

    Args:
        graph: As for `Ising`.
        q: The number of colours.
        beta: The inverse temperature β.
        field: h, as one number for each colour, or an array [*shape of a sample, q].
        weights: w in place of the graph's own, as one number or one per edge. Any signs.
        clamp: As for `Ising`.
        method: "random_cluster" colours clusters of bonds, for a ferromagnet with no field or
            clamp. "heat_bath" follows the set of colours that each vertex may have, for q up to 32
            and a model that is not too cold. "elimination" is for a small or thin graph. "auto"
            takes the first if it can, and else the quicker of the others.

    Example:
        >>> import jaxcftp
        >>> jaxcftp.sample(jaxcftp.Potts(jaxcftp.grid((8, 8)), q=3, beta=1.0), 0, 100).samples.shape
        (100, 8, 8)

    Edwards and Sokal (1988), Physical Review D 38, 2009–2012.
    """

    graph: Any = dataclasses.field(metadata=STATIC)
    q: int = dataclasses.field(metadata=STATIC)
    beta: Any = 1.0
    field: Any = 0.0
    _: dataclasses.KW_ONLY
    weights: Any = None
    clamp: Any = dataclasses.field(default=None, metadata=UNLESS_TRACED)
    method: str = dataclasses.field(default=Choice(), metadata=STATIC)
    _origin: Origin = dataclasses.field(default=Origin(), repr=False, metadata=STATIC)
    _methods = "heat_bath", "random_cluster", "elimination"

    def energy(self, x: ArrayLike) -> Array:
        """H(x) = -(Σ w_ij [x_i = x_j] + Σ h_i(x_i)) as float32, of one state or of a batch."""
        colours, field = flat_states(x, self.graph), jnp.asarray(self.field, np.float32)
        pairs = dot(over_edges(jnp.equal, colours, self.graph), self.weights)
        if not field.ndim:
            return -(pairs + field * self.graph.num_vertices)
        field = field.reshape(-1, self.q)
        vertex = np.broadcast_to(np.arange(colours.shape[-1]) % len(field), colours.shape)
        return jnp.where(
            self._are_colours(colours), -(pairs + field[vertex, colours].sum(-1)), np.nan
        )

    def magnetization(self, x: ArrayLike) -> Array:
        """(q m - N) / (q - 1), where m of the N vertices have the commonest colour."""
        colours, count = flat_states(x, self.graph), self.graph.num_vertices
        most = jax.vmap(lambda x: jnp.bincount(x, length=self.q).max())(colours.reshape(-1, count))
        most = most.reshape(colours.shape[:-1]).astype(jnp.float32)
        return jnp.where(
            self._are_colours(colours), most + (most - count) / max(self.q - 1, 1), np.nan
        )

    def _are_colours(self, x: Array) -> Array:
        return ((x >= 0) & (x < self.q)).all(-1)

    @property
    def _advice(self) -> str:
        return ADVICE if self.method == "random_cluster" else self._advice_on_spins()

    def _check(self) -> None:
        graph, q = as_graph(self.graph), whole("q", self.q, 1, 2**15)
        assign(
            self,
            graph=graph,
            q=q,
            beta=parameters.scalar("beta", self.beta),
            field=_field(self.field, graph, q),
            weights=parameters.edge_weights(self.weights, graph, self._origin.graph),
            clamp=checked_clamp(self.clamp, graph, range(q)),
        )

    def _terms(self) -> Terms:
        values = np.arange(self.q, dtype=np.int8 if self.q <= 128 else np.int16)
        weights, field = (parameters.scaled(self.beta, x) for x in (self.weights, self.field))
        own = field.reshape(-1, self.q) if field.ndim else field * np.ones((1, self.q), np.float32)
        return Terms(self.graph, values, operator.eq, weights, own, parameters.flat(self.clamp))

    def _against_bonds(self) -> str:
        """Why it has no clusters to colour. Whatever is traced is taken to allow them."""
        if self.clamp is not None and (is_traced(self.clamp) or not np.isnan(self.clamp).all()):
            return "it has a clamp"
        if np.ndim(self.field) and not is_traced(self.field) and np.ptp(self.field, axis=-1).any():
            return "it has a field"
        if is_traced(self.weights):
            return ""
        # A traced beta may have either sign, but weights of both signs fail with any.
        signs = (1, -1) if is_traced(self.beta) else (np.sign(self.beta),)
        negative = all((sign * self.weights < 0).any() for sign in signs)
        return "beta times a weight is negative" if negative else ""

    def _when_traced(self) -> str:
        """Bonds, unless something suggests that they will not do."""
        negative = any(not is_traced(x) and (x < 0).any() for x in (self.beta, self.weights))
        doubtful = negative or (is_traced(self.field) and self.field.ndim)
        spins = self._against_bonds() or (doubtful and self._has_spins())
        return "heat_bath" if spins else "random_cluster"

    def _quickest(self, elimination_price: Callable[[], float]) -> str:
        if not self._against_bonds():
            return "random_cluster"
        if not self._has_spins():
            if elimination.entries(self._terms()) == np.inf:
                raise ValueError(
                    f"no method suits this model: {self._against_bonds()}, heat bath takes at most "
                    f"{several.MOST_COLOURS} colours, and its graph is too wide for elimination"
                )
            return "elimination"
        gaps = trial.gaps_of_sets(self._terms())
        return choice.for_frustrated(gaps, self.graph, False, elimination_price, slower=self.q)

    def _has_spins(self) -> bool:
        return self.q <= several.MOST_COLOURS

    def _is_hot(self, strongest: np.ndarray, sweeps: int, uniform: bool) -> np.ndarray:
        return choice.is_hot(self.graph, strongest, sweeps, uniform=False)

    def _bonds_for_row(self) -> Any:
        self._require_bonds()
        row = copy.copy(self)
        assign(row, method="random_cluster", field=np.float32(0), clamp=None, _moved=())
        return row

    def _require_bonds(self) -> None:
        if why := self._against_bonds():
            raise ValueError(
                f"only a ferromagnet with no field or clamp has clusters to colour, but {why}; "
                "use method='auto'"
            )

    def _chain(self, method: str) -> Kernel:
        terms = self._terms()
        if method == "heat_bath":
            if not self._has_spins():
                raise ValueError(
                    f"heat bath takes at most {several.MOST_COLOURS} colours, not {self.q}"
                )
            return several.sets(terms)
        self._require_bonds()
        shape, dtype = self.graph.shape, terms.values.dtype
        colouring = Colouring(self.graph.edges, np.uint32(self.q), shape=shape, dtype=dtype)
        kernel = bonds(self.graph, *chances(terms.weights), self.q, colouring)
        if is_traced(self.field) and self.field.ndim:
            return kernel.requiring(jnp.ptp(self.field, axis=-1) == 0)
        return kernel


def _field(given: Any, graph: Graph, q: int) -> Any:
    field = parameters.real("field", parameters.rows_by_label("field", given, graph, q))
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
