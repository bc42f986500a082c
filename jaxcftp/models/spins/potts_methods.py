"""The methods that can sample a Potts model."""

from __future__ import annotations

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.clusters.bonds import Colouring, bonds, chances
from jaxcftp.models.common.parameters import scaled
from jaxcftp.models.spins import prices, several, trial
from jaxcftp.models.spins.methods import Method, Rivals
from jaxcftp.models.spins.terms import Terms


@dataclasses.dataclass(frozen=True, eq=False)
class PottsTerms(Terms):
    """Bonds need β, w and h apart, because one may have a known sign while another is traced."""

    beta: Numbers
    unscaled_weights: Numbers
    unscaled_field: Numbers


def colours(q: int) -> np.ndarray:
    """0 … q - 1, in the type of a sample."""
    return np.arange(q, dtype=np.int8 if q <= 128 else np.int16)


def _against_flips(terms: Terms) -> str:
    if len(terms.values) <= several.MOST_COLOURS:
        return ""
    return f"heat bath takes at most {several.MOST_COLOURS} colours"


def _flips(terms: Terms) -> Kernel:
    if obstacle := _against_flips(terms):
        raise ValueError(f"{obstacle}, not {len(terms.values)}")
    return several.sets(terms)


def _flips_win_trial(terms: Terms, rivals: Rivals) -> bool:
    sweep_price = len(terms.values) * prices.spin_price(terms.graph, on_lattice=False)
    return prices.flips_win_trial(trial.gaps_of_sets(terms), terms.graph, sweep_price, rivals)


def _flips_surely_coalesce(terms: Terms, strongest: np.ndarray, sweeps: int) -> np.ndarray:
    return prices.is_hot(terms.graph, strongest, sweeps, uniform=False)


def _against_bonds(terms: PottsTerms) -> str:
    """Why it has no clusters to colour. Whatever is traced is taken to allow them."""
    clamp, field, weights = terms.clamp, terms.unscaled_field, terms.unscaled_weights
    if clamp is not None and (is_traced(clamp) or not np.isnan(clamp).all()):
        return "it has a clamp"
    if field.ndim and not is_traced(field) and np.ptp(field, axis=-1).any():
        return "it has a field"
    if is_traced(weights):
        return ""
    # A traced beta may have either sign, but weights of both signs fail with any.
    signs = (1, -1) if is_traced(terms.beta) else (np.sign(terms.beta),)
    is_negative = all((sign * weights < 0).any() for sign in signs)
    return "beta times a weight is negative" if is_negative else ""


def _require_bonds(terms: PottsTerms) -> None:
    if obstacle := _against_bonds(terms):
        raise ValueError(
            f"only a ferromagnet with no field or clamp has clusters to colour, but {obstacle}; "
            "use method='auto'"
        )


def _prefers_bonds(terms: PottsTerms) -> bool:
    """Yes if they can serve, unless traced parameters may well turn out not to allow them."""
    if _against_bonds(terms):
        return False
    factors, field = (terms.beta, terms.unscaled_weights), terms.unscaled_field
    if not is_traced(factors, field) or _against_flips(terms):
        return True
    has_negative_factor = any(not is_traced(x) and (x < 0).any() for x in factors)
    return not has_negative_factor and not (is_traced(field) and field.ndim)


@pytree
class _Ferromagnet:
    """All that the bonds of a Potts model depend on."""

    graph: Graph = dataclasses.field(metadata=STATIC)
    q: int = dataclasses.field(metadata=STATIC)
    beta: Numbers
    weights: Numbers

    @classmethod
    def of(cls, terms: PottsTerms) -> Self:
        _require_bonds(terms)
        return cls(terms.graph, len(terms.values), terms.beta, terms.unscaled_weights)

    def kernel(self) -> Kernel:
        graph, dtype = self.graph, colours(self.q).dtype
        colouring = Colouring(graph.edges, np.uint32(self.q), shape=graph.shape, dtype=dtype)
        return bonds(graph, *chances(scaled(self.beta, self.weights)), self.q, colouring)


def _bonds(terms: PottsTerms) -> Kernel:
    kernel, field = _Ferromagnet.of(terms).kernel(), terms.unscaled_field
    if is_traced(field) and field.ndim:
        return kernel.requiring(jnp.ptp(field, axis=-1) == 0)
    return kernel


METHODS: tuple[Method[PottsTerms], ...] = (
    Method(
        "heat_bath",
        _flips,
        obstacle=_against_flips,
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
        assumptions=_require_bonds,
    ),
    prices.ELIMINATION,
)
