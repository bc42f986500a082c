"""The methods that can sample a Potts model.

Here *flips* are the heat-bath method, and *bonds* are the random-cluster method. Bonds cannot
express a general field. But a field or a clamp that favours only one colour is the same as an edge
to the *ghost*, an extra vertex that always has that colour. We call such an edge a *pull*.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.clusters.bonds import Colouring, bonds, chances
from jaxcftp.models.clusters.order import with_ghost
from jaxcftp.models.common.parameters import scaled
from jaxcftp.models.spins import prices, several, trial
from jaxcftp.models.spins.exact import ELIMINATION
from jaxcftp.models.spins.methods import Method, Rivals
from jaxcftp.models.spins.terms import Terms

_FEW_VERTICES = 1024  # Up to this many, bonds are preferred even for a hot model.


@dataclasses.dataclass(frozen=True, eq=False)
class PottsTerms(Terms):
    """The terms of a Potts model, which also keep β, w and h as separate factors.

    The random-cluster method needs their signs, and one may be known while another is traced.
    """

    beta: Numbers
    unscaled_weights: Numbers
    unscaled_field: Numbers
    assumed_pulled: np.ndarray | None  # Which vertices had a pull before the model was traced.


def colours(q: int) -> np.ndarray:
    """Return 0 … q - 1 in the dtype of a sample."""
    return np.arange(q, dtype=np.int8 if q <= 128 else np.int16)


def against_flips(terms: Terms) -> str:
    """Return why heat bath cannot serve these terms, or "" if it can."""
    if len(terms.values) <= several.MOST_COLOURS:
        return ""
    return f"heat bath takes at most {several.MOST_COLOURS} colours"


def _flips(terms: Terms) -> Kernel:
    if obstacle := against_flips(terms):
        raise ValueError(f"{obstacle}, not {len(terms.values)}")
    return several.sets(terms)


def _flips_win_trial(terms: Terms, rivals: Rivals) -> bool:
    sweep_price = len(terms.values) * prices.spin_price(terms.graph, on_lattice=False)
    return prices.flips_win_trial(trial.gaps_of_sets(terms), terms.graph, sweep_price, rivals)


def _flips_surely_coalesce(terms: Terms, strongest: np.ndarray, sweeps: int) -> np.ndarray:
    return prices.is_hot(terms.graph, strongest, sweeps, uniform=False)


class _Pull(NamedTuple):
    """The field and the clamps, as an edge from each vertex to a ghost vertex of one colour."""

    colour: Numbers  # The ghost's colour.
    strength: Numbers  # [vertices]. It is infinite at a clamped vertex.
    fits: Numbers  # Whether the field and the clamps really favour no other colour.


def _pull(terms: PottsTerms) -> _Pull:
    own, clamp = terms.own, terms.clamp
    xp = namespace(own, clamp)
    if clamp is None:
        clamp = np.full(terms.graph.num_vertices, np.nan)
    is_held = ~xp.isnan(clamp)
    excess = xp.where(is_held[:, None], 0, own - own.min(1, keepdims=True))
    votes = (excess > 0) | (clamp[:, None] == terms.values[None])
    colour = xp.argmax(votes.any(0))
    strength = xp.where(is_held, np.inf, excess.max(1))
    return _Pull(colour.astype(terms.values.dtype), strength, votes.any(0).sum() <= 1)


def _is_plain(terms: PottsTerms) -> bool:
    """Return whether the model is known to have no clamp, and no field that favours a colour."""
    clamp, field = terms.clamp, terms.unscaled_field
    if clamp is not None and (is_traced(clamp) or not np.isnan(clamp).all()):
        return False
    return not field.ndim or not (is_traced(field) or np.ptp(field, axis=-1).any())


def _against_bonds(terms: PottsTerms) -> str:
    """Return why bonds cannot serve, or "" if they can. Traced values are assumed to allow them."""
    if not _is_plain(terms) and not is_traced(terms.own, terms.clamp) and not _pull(terms).fits:
        return "its field and clamps favour more than one colour"
    weights = terms.unscaled_weights
    if is_traced(weights):
        return ""
    # A traced beta may have either sign, but weights of both signs fail with any.
    signs = (1, -1) if is_traced(terms.beta) else (np.sign(terms.beta),)
    is_negative = all((sign * weights < 0).any() for sign in signs)
    return "beta times a weight is negative" if is_negative else ""


def _pulled_vertices(terms: PottsTerms) -> np.ndarray:
    """Return which vertices need an edge to the ghost. Raise ValueError if bonds cannot serve."""
    if obstacle := _against_bonds(terms):
        raise ValueError(
            "random-cluster bonds need a ferromagnet whose field and clamps, if it has any, all "
            f"favour one colour, but {obstacle}; use method='auto'"
        )
    count = terms.graph.num_vertices
    if _is_plain(terms):
        return np.zeros(count, bool)
    if not is_traced(terms.own, terms.clamp):
        return np.asarray(_pull(terms).strength > 0)
    return np.ones(count, bool) if terms.assumed_pulled is None else terms.assumed_pulled


def _prefers_bonds(terms: PottsTerms) -> bool:
    """Return whether "auto" takes bonds without comparing prices.

    It does whenever they can serve, with two exceptions if heat bath can serve too. One is a large,
    hot model with a pull. The other is a traced model that has a pull or a negative factor.
    """
    if _against_bonds(terms):
        return False
    if against_flips(terms):
        return True
    factors = terms.beta, terms.unscaled_weights
    if is_traced(terms.weights, terms.own, terms.clamp):
        return _is_plain(terms) and not any(not is_traced(x) and (x < 0).any() for x in factors)
    strongest = np.max(terms.weights, initial=0)
    is_large = terms.graph.num_vertices > _FEW_VERTICES
    return _is_plain(terms) or not (is_large and _flips_surely_coalesce(terms, strongest, 0))


@pytree
class _Ferromagnet:
    """Everything that the random-cluster kernel of a Potts model depends on."""

    graph: Graph = dataclasses.field(metadata=STATIC)
    q: int = dataclasses.field(metadata=STATIC)
    beta: Numbers
    weights: Numbers
    pull: _Pull | None

    @classmethod
    def of(cls, terms: PottsTerms) -> Self:
        pull = _pull(terms) if _pulled_vertices(terms).any() else None
        return cls(terms.graph, len(terms.values), terms.beta, terms.unscaled_weights, pull)

    def kernel(self, pulled: np.ndarray | None = None) -> Kernel:
        """Make the kernel. If there is a pull, it acts on the `pulled` vertices, by default all."""
        graph, strength = self.graph, scaled(self.beta, self.weights)
        colouring = Colouring(
            graph.edges, np.uint32(self.q), shape=graph.shape, dtype=colours(self.q).dtype
        )
        if self.pull is None:
            return bonds(graph, *chances(strength), self.q, colouring)
        pulled = np.ones(graph.num_vertices, bool) if pulled is None else pulled
        kept = np.append(np.ones(len(graph.edges), bool), pulled)
        xp = namespace(strength, self.pull)
        strength = xp.append(
            xp.broadcast_to(strength, len(graph.edges)), self.pull.strength[pulled]
        )
        colouring = dataclasses.replace(
            colouring, edges=with_ghost(graph)[kept], ghost=True, ghost_colour=self.pull.colour
        )
        return bonds(graph, *chances(strength), self.q, colouring, kept)


def _bonds(terms: PottsTerms) -> Kernel:
    pulled = _pulled_vertices(terms)
    kernel = _Ferromagnet.of(terms).kernel(pulled)
    if _is_plain(terms):
        return kernel
    pull = _pull(terms)
    return kernel.requiring(pull.fits & (pull.strength[~pulled] == 0).all())


METHODS: tuple[Method[PottsTerms], ...] = (
    Method(
        "heat_bath",
        _flips,
        obstacle=against_flips,
        wins_trial=_flips_win_trial,
        row_price=prices.row_sweep_price,
        surely_coalesces=_flips_surely_coalesce,
    ),
    Method(
        "random_cluster",
        _bonds,
        obstacle=_against_bonds,
        is_preferred=_prefers_bonds,
        row_price=prices.row_bond_price,
        for_row=_Ferromagnet.of,
        assumptions=_pulled_vertices,
    ),
    ELIMINATION,
)
