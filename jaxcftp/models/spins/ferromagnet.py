"""Rewrite an Ising model as a ferromagnet, so that the random-cluster method can sample it.

The Edwards–Sokal coupling needs ±1 spins, no field and no negative coupling. Three changes of
variables, none of which alters the law, bring many Ising models to that form:

1. The two values become ±1. This rescales the couplings and adds to the field, as do the clamped
   vertices.
2. The field becomes a coupling to the *ghost*, an extra vertex whose spin is always up.
3. Some vertices are flipped, which changes the signs of their couplings. This can remove all the
   negative couplings unless some cycle has an odd number of them. Such a model is *frustrated*.

Edwards and Sokal (1988), Physical Review D 38, 2009–2012.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.colouring import two_sides
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.clusters.bonds import Bonds, Colouring, bonds, chances
from jaxcftp.models.clusters.order import with_ghost
from jaxcftp.models.common import parameters
from jaxcftp.models.spins import trial

_ROUNDING_32, _ROUNDING_64 = 1e-6, 1e-13  # Relative errors of a sum in float32 and float64.


class Frustrated(ValueError):
    """No flip of the vertices makes the model ferromagnetic."""


class Ferromagnet(NamedTuple):
    """An Ising model as ±1 spins s with π ∝ exp(Σ coupling s_i s_j), and no negative coupling."""

    graph: Graph
    edges: np.ndarray  # [edges, 2]. The ghost is vertex number `graph.num_vertices`.
    coupling: Numbers  # [edges]
    values: Numbers  # int8[2, *shape]: what down and up mean at each vertex of a sample.
    # The sign, before flipping, of each edge of the graph and then of each vertex's edge to the
    # ghost.
    signs: np.ndarray
    kept: np.ndarray  # Which of those edges are in `edges`.
    # Whether the couplings that were left out are really 0. It may be traced.
    valid: Numbers | bool

    def kernel(self) -> Bonds:
        graph = self.graph
        ghost = bool((self.edges == graph.num_vertices).any())
        colouring = Colouring(self.edges, np.uint32(2), self.values, graph.shape, ghost)
        kernel = bonds(
            graph, *chances(2 * parameters.collapsed(self.coupling)), 2, colouring, self.kept
        )
        return kernel.requiring(self.valid)

    def as_row(self) -> "Row":
        """Return this model in a form that `sample_each` can stack with others."""
        ghost = bool(self.kept[len(self.graph.edges) :].any())
        coupling = np.zeros(len(self.kept) if ghost else len(self.graph.edges), np.float32)
        coupling[self.kept[: len(coupling)]] = self.coupling
        return Row(self.graph, coupling, self.values)


@pytree
class Row:
    """A ferromagnet with a coupling for every edge, even if it is 0, so that rows can be stacked.

    It has either all the edges to the ghost or none of them.
    """

    graph: Graph = dataclasses.field(metadata=STATIC)
    coupling: Numbers  # float32[edges], or [edges + vertices] with the ghost.
    values: Numbers  # int8[2, *shape]: what down and up mean at each vertex of a sample.

    def kernel(self) -> Bonds:
        edges = with_ghost(self.graph)
        kept = np.arange(len(edges)) < len(self.coupling)
        return Ferromagnet(
            self.graph, edges[kept], self.coupling, self.values, kept, kept, True
        ).kernel()


class Couplings(NamedTuple):
    """Any Ising model as ±1 spins with a ghost, before any vertex is flipped."""

    edges: np.ndarray  # [edges, 2]: the graph's edges, and then each vertex's edge to the ghost.
    coupling: Numbers  # [edges]
    signs: np.ndarray  # The sign of each coupling. A traced factor is assumed to be positive.
    matters: np.ndarray  # bool[edges]: false for self-loops and for edges at clamped vertices.
    held: np.ndarray  # [vertices]: the value at which each is clamped, or NaN.

    def gaps(self, bounding: bool = True) -> Iterator[np.ndarray]:
        """Start a trial of heat bath on this model. See `trial.gaps`."""
        edges, coupling = self.edges[self.matters], self.coupling[self.matters]
        return trial.gaps(len(self.held), edges, coupling, bounding)

    def mixes_quickly(self) -> bool:
        """Return whether two copies of the chain meet in a short trial, even if bounds do not."""
        return trial.meet_within(self.gaps(bounding=False), trial.affordable(len(self.edges)))


def couplings(
    graph: Graph,
    beta: Numbers,
    weights: Numbers,
    field: Numbers,
    values: tuple[int, int],
    clamp: Numbers | None,
) -> Couplings:
    """Rewrite an Ising model as ±1 spins with a ghost. The clamp must be concrete."""
    count, (low, high) = graph.num_vertices, values
    held = np.full(count, np.nan) if clamp is None else np.asarray(clamp).ravel()
    free, half = np.isnan(held), (high - low) / 2
    weights = namespace(weights).broadcast_to(weights, len(graph.edges))
    field = namespace(field).broadcast_to(field, graph.shape).ravel()
    if (centre := np.where(free, (low + high) / 2, held)).any():
        total = field + parameters.from_neighbours(graph, weights, centre)
        # If the terms cancel, a rounding error must not be mistaken for a field with a sign.
        rounding = _ROUNDING_32 if is_traced(total) else _ROUNDING_64
        field = namespace(total).where(abs(total) > rounding * abs(field), total, 0)

    def sign_of(x: Numbers) -> np.ndarray:
        return np.ones(x.shape, np.int8) if is_traced(x) else np.sign(x).astype(np.int8)

    edges, xp = with_ghost(graph), namespace(beta, weights, field)
    return Couplings(
        edges,
        parameters.product(beta, xp.concatenate([half**2 * weights, half * field])),
        sign_of(beta) * np.append(sign_of(weights), sign_of(field)),
        np.append(free, True)[edges].all(1) & (edges[:, 0] != edges[:, 1]),
        held,
    )


def ferromagnet(graph: Graph, spins: Couplings, values: tuple[int, int]) -> Ferromagnet:
    """Flip vertices so that no coupling is negative, or raise `Frustrated`.

    Traced couplings are assumed to have their `signs`, and the kernel checks that when it runs.
    """
    _, coupling, signs, matters, held = spins
    count, (low, high), kept = graph.num_vertices, values, matters & (signs != 0)
    edges, sign = spins.edges[kept], signs[kept]
    flip = two_sides(count + 1, edges, sign < 0) if (sign < 0).any() else np.zeros(count + 1, bool)
    if flip is None:
        inner = edges[:, 1] < count
        cause = "the field and clamps pull different ways"
        if two_sides(count, edges[inner], sign[inner] < 0) is None:
            cause = "some cycle has an odd number of negative weights"
        raise Frustrated(
            f"the random-cluster method needs a ferromagnet, up to flipping some vertices, but "
            f"{cause}; use method='heat_bath'"
        )
    valid = (coupling[matters & ~kept] == 0).all()
    up = (flip[:-1] != flip[-1]) ^ np.array([[False], [True]])
    meaning: Numbers = np.where(np.isnan(held), np.where(up, high, low), held).astype(np.int8)
    meaning = meaning.reshape(2, *graph.shape)
    strength, to_ghost = sign * coupling[kept], edges[:, 1] == count
    if is_traced(strength) and to_ghost.any():
        # A field that is negative everywhere becomes positive if all the spins are flipped.
        pulls_down = (strength[to_ghost] < 0).any()
        strength = jnp.where(pulls_down & to_ghost, -strength, strength)
        meaning = jnp.where(pulls_down, meaning[::-1], meaning)
    return Ferromagnet(graph, edges, strength, meaning, signs, kept, valid)
