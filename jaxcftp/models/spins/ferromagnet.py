"""An Ising model as ±1 spins with no negative coupling, if flipping some vertices makes it one.

A field is an edge to the ghost: one more vertex, whose spin is up.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.graphs.colouring import two_sides
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.clusters.bonds import Bonds, Colouring, bonds, chances
from jaxcftp.models.clusters.order import with_ghost
from jaxcftp.models.common import parameters
from jaxcftp.models.spins import trial

_ROUNDING_32, _ROUNDING_64 = 1e-6, 1e-13  # relative errors of a sum


class Frustrated(ValueError):
    """No flip of the vertices makes the model ferromagnetic."""


class Ferromagnet(NamedTuple):
    graph: Graph
    edges: np.ndarray
    coupling: Any  # for each edge; π ∝ exp(Σ coupling s s)
    values: np.ndarray  # int8[2, *shape]: what down and up mean at each vertex
    signs: np.ndarray  # of each of the graph's edges, then of each vertex's edge to the ghost
    kept: np.ndarray  # which of those are among `edges`
    valid: Any  # whether the terms that were left out are 0

    def kernel(self) -> Bonds:
        graph = self.graph
        ghost = bool((self.edges == graph.num_vertices).any())
        colouring = Colouring(self.edges, np.uint32(2), self.values, graph.shape, ghost)
        kernel = bonds(
            graph, *chances(2 * parameters.collapsed(self.coupling)), 2, colouring, self.kept
        )
        return kernel.requiring(self.valid)

    def as_row(self) -> "Row":
        ghost = bool(self.kept[len(self.graph.edges) :].any())
        coupling = np.zeros(len(self.kept) if ghost else len(self.graph.edges), np.float32)
        coupling[self.kept[: len(coupling)]] = self.coupling
        return Row(self.graph, coupling, self.values)


@pytree
class Row:
    """A ferromagnet in a form that many share: all its edges, and all the ghost's or none."""

    graph: Graph = dataclasses.field(metadata=STATIC)
    coupling: Any
    values: Any

    def kernel(self) -> Bonds:
        edges = with_ghost(self.graph)
        kept = np.arange(len(edges)) < len(self.coupling)
        return Ferromagnet(
            self.graph, edges[kept], self.coupling, self.values, kept, kept, True
        ).kernel()


class Couplings(NamedTuple):
    """Any Ising model as ±1 spins. Its edges are the graph's, then each vertex's to the ghost."""

    edges: np.ndarray
    coupling: Any
    signs: np.ndarray  # of each coupling; whatever is traced is taken to be positive
    matters: np.ndarray  # false on self-loops and at clamped vertices
    held: np.ndarray  # each vertex's value, or NaN

    def gaps(self, bounding: bool = True) -> Iterator[np.ndarray]:
        edges, coupling = self.edges[self.matters], self.coupling[self.matters]
        return trial.gaps(len(self.held), edges, coupling, bounding)

    def mixes_quickly(self) -> bool:
        """The chain itself, whatever its bounds do."""
        return trial.meet_within(self.gaps(bounding=False), trial.affordable(len(self.edges)))


def couplings(
    graph: Graph, beta: Any, weights: Any, field: Any, values: tuple[int, int], clamp: Any
) -> Couplings:
    count, (low, high) = graph.num_vertices, values
    held = np.full(count, np.nan) if clamp is None else clamp.ravel()
    free, half = np.isnan(held), (high - low) / 2
    weights = namespace(weights).broadcast_to(weights, len(graph.edges))
    field = namespace(field).broadcast_to(field, graph.shape).ravel()
    if (centre := np.where(free, (low + high) / 2, held)).any():
        total = field + parameters.from_neighbours(graph, weights, centre)
        # Terms that cancel must not leave a rounding error with a sign.
        rounding = _ROUNDING_32 if is_traced(total) else _ROUNDING_64
        field = namespace(total).where(abs(total) > rounding * abs(field), total, 0)

    def sign_of(x: Any) -> np.ndarray:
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
    """Traced couplings are taken to have their `signs`, which the kernel checks."""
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
    meaning: Any = np.where(np.isnan(held), np.where(up, high, low), held).astype(np.int8)
    meaning = meaning.reshape(2, *graph.shape)
    strength, to_ghost = sign * coupling[kept], edges[:, 1] == count
    if is_traced(strength) and to_ghost.any():
        # A field that pulls down everywhere is one that pulls up, with all the spins flipped.
        pulls_down = (strength[to_ghost] < 0).any()
        strength = jnp.where(pulls_down & to_ghost, -strength, strength)
        meaning = jnp.where(pulls_down, meaning[::-1], meaning)
    return Ferromagnet(graph, edges, strength, meaning, signs, kept, valid)
