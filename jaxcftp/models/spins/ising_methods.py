"""The methods that can sample an Ising model, and the advice when one does not coalesce.

Here *flips* are the heat-bath methods, and *bonds* are the random-cluster method.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.clusters import bonds
from jaxcftp.models.common.parameters import collapsed, scaled
from jaxcftp.models.spins import prices
from jaxcftp.models.spins.exact import ELIMINATION
from jaxcftp.models.spins.ferromagnet import (
    Couplings,
    Ferromagnet,
    Frustrated,
    couplings,
    ferromagnet,
)
from jaxcftp.models.spins.kernels import spin_kernel
from jaxcftp.models.spins.lattice import fits
from jaxcftp.models.spins.methods import Method, Rivals, quickest
from jaxcftp.models.spins.terms import Terms

_LOOSE = (
    "The chain itself mixes quickly, but with weights of both signs the bounding chain must allow "
    "for the worst case at every neighbour at once, and here it does not coalesce. It would with "
    "weaker weights. For these weights an ordinary Gibbs sampler should do well, though it is not "
    "exact."
)
_FRUSTRATED = (
    "This model is frustrated: no state satisfies all its weights, its field and its clamps. Its "
    "bounding chain does not coalesce, and two copies of its chain did not meet in a short trial, "
    "so no method here suits it. Try a smaller beta or a smaller graph."
)


@dataclasses.dataclass(frozen=True, eq=False)
class IsingTerms(Terms):
    """The terms of an Ising model, which also keep β, w and h as separate factors.

    The random-cluster method needs their signs, and one may be known while another is traced.
    """

    beta: Numbers
    unscaled_weights: Numbers
    unscaled_field: Numbers
    assumed_signs: np.ndarray | None  # The signs that the couplings had before they were traced.

    @property
    def two_values(self) -> tuple[int, int]:
        return int(self.values[0]), int(self.values[1])

    @functools.cached_property
    def magnet(self) -> Ferromagnet:
        """The model as a ferromagnet. This raises `Frustrated` if it cannot be made one."""
        spins = self.couplings_on(self.graph)
        if self.assumed_signs is not None and is_traced(spins.coupling):
            spins = spins._replace(signs=self.assumed_signs)
        return ferromagnet(self.graph, spins, self.two_values)

    @functools.cached_property
    def trial_graph(self) -> Graph:
        """The graph for the trial of "auto". For a uniform model, a smaller grid is enough."""
        varies = collapsed(self.unscaled_weights).ndim or collapsed(self.unscaled_field).ndim
        return self.graph if varies or self.clamp is not None else prices.stand_in(self.graph)

    @functools.cached_property
    def trial_magnet(self) -> Ferromagnet | None:
        """The model on `trial_graph` as a ferromagnet, or None if it is frustrated."""
        try:
            if self.trial_graph.shape == self.graph.shape:
                return self.magnet
            return ferromagnet(
                self.trial_graph, self.couplings_on(self.trial_graph), self.two_values
            )
        except Frustrated:
            return None

    def couplings_on(self, graph: Graph) -> Couplings:
        weights, field = collapsed(self.unscaled_weights), collapsed(self.unscaled_field)
        return couplings(graph, self.beta, weights, field, self.two_values, self.clamp)


def _flips(order: str, terms: IsingTerms) -> Kernel:
    field = scaled(terms.beta, terms.unscaled_field)
    clamp = None if terms.clamp is None else terms.clamp.reshape(terms.graph.shape)
    return spin_kernel(terms.graph, terms.weights, field, terms.two_values, clamp, order)


def _flips_win_trial(terms: IsingTerms, rivals: Rivals) -> bool:
    graph = terms.graph
    sweep_price = prices.spin_price(graph, fits(graph, collapsed(terms.unscaled_weights)))
    if terms.trial_magnet is not None:
        return prices.flips_win_on_ferromagnet(terms.trial_magnet, graph, sweep_price, rivals)
    gaps = terms.couplings_on(terms.trial_graph).gaps()
    return prices.flips_win_trial(gaps, graph, sweep_price, rivals)


def _flips_surely_coalesce(terms: IsingTerms, strongest: np.ndarray, sweeps: int) -> np.ndarray:
    low, high = terms.two_values
    as_unit_spins = ((high - low) / 2) ** 2 * strongest
    return prices.is_hot(terms.graph, as_unit_spins, sweeps, uniform=not terms.weights.ndim)


def _bonds(terms: IsingTerms) -> Kernel:
    if is_traced(terms.clamp):
        raise TypeError("method='random_cluster' cannot take a traced clamp; use method='auto'")
    return terms.magnet.kernel()


def _bond_price(terms: IsingTerms, planned: bool) -> float:
    assert terms.trial_magnet is not None
    return prices.bond_price(terms.trial_magnet, terms.graph, planned)


METHODS: tuple[Method[IsingTerms], ...] = (
    Method(
        "heat_bath",
        functools.partial(_flips, "heat_bath"),
        wins_trial=_flips_win_trial,
        row_price=prices.row_sweep_price,
        surely_coalesces=_flips_surely_coalesce,
    ),
    Method("random_site", functools.partial(_flips, "random_site")),
    Method(
        "random_cluster",
        _bonds,
        obstacle=lambda terms: "it is frustrated" if terms.trial_magnet is None else "",
        price=functools.partial(_bond_price, planned=True),
        least_price=functools.partial(_bond_price, planned=False),
        row_price=prices.row_bond_price,
        for_row=lambda terms: terms.magnet.as_row(),
        assumptions=lambda terms: terms.magnet.signs,
    ),
    ELIMINATION,
)


def advice_on(terms: IsingTerms, method: str) -> str:
    """Say what to try when the chains of this method do not coalesce."""
    if method == "random_cluster":
        return bonds.ADVICE
    better = quickest(terms, METHODS).name
    if better != "heat_bath":
        return f"Heat bath is very slow at low temperature; use method={better!r}."
    if terms.trial_magnet is not None:
        return "This model is not cold, so it should coalesce with a larger max_steps."
    return _LOOSE if terms.couplings_on(terms.graph).mixes_quickly() else _FRUSTRATED
