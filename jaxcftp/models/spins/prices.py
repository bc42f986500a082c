"""Estimate the running times of heat bath and the random-cluster method, for `method="auto"`.

A *price* is an estimated time in nanoseconds on a CPU, and a chain's price is its number of sweeps
times the price of a sweep. For heat bath (*spin flips*), the number of sweeps comes from a scaling
law on a large uniform grid, and otherwise from a `trial` run on the host. A *gap* is the number of
vertices that have not yet coalesced. These estimates affect only speed, because every method is
exact.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcftp.core.types import Numbers
from jaxcftp.graphs.boxes import boxes_for
from jaxcftp.graphs.graph import Graph, grid
from jaxcftp.graphs.sweep_plan import plan_for
from jaxcftp.models.clusters.bonds import chances, likely_sweeps
from jaxcftp.models.spins import elimination, trial
from jaxcftp.models.spins.ferromagnet import Ferromagnet
from jaxcftp.models.spins.lattice import fits
from jaxcftp.models.spins.methods import SMALL_GRAPH, Rivals
from jaxcftp.models.spins.terms import Terms

# The prices of a sweep of spins.
_LATTICE_SITE = 0.5  # Per site, with a lattice kernel.
_WEIGHTED_SITE, _WEIGHTED_EDGE = 2.0, 0.9  # Per site and per edge, on any other graph.

# The prices of a sweep of bonds, per edge.
_BOND_ROW = 0.08  # For each row of work in the plan of `clusters.sweep`.
_LEAST_ROWS = 50  # Any such plan has at least this many rows per edge.
_BOND_DISPATCH = 1100  # The overhead, which the lanes of a tile share.
_BATCH_EDGES, _MOST_LANES = 2**21, 128  # These limit the lanes, as a huge model gets few samples.
_BOX_EDGE = 110  # With `clusters.box_sweep`, on a two-dimensional grid.
_BOX_SIDE = 16  # In higher dimensions, that price grows with the side beyond this length.
_ROW_BOND_EDGE = 30  # In `sample_each`, with a different model in each lane.

# The number of sweeps of spins.
_DOBRUSHIN = 0.9  # Spins mix in a few sweeps if Σ tanh(coupling) is below this at every vertex.
_MARGIN = 2  # The factor by which the scaling law may be wrong on a small grid.
_CROSSINGS = 2  # A critical torus of side L takes more than this many times L² sweeps.
_LEAST_SIDE = 6  # A grid with a shorter side does not follow the scaling law of its dimension.
_AT_CRITICAL = 1e-12  # The distance from the critical coupling is taken to be at least this.
_FIRST_SWEEPS = 12  # A trial runs this many sweeps before the rivals are priced.
_MOST_SWEEPS = 5000  # The limit on the length of a trial.
_SHRINK = 8  # `stand_in` repeatedly shortens the longest side by about 2 / _SHRINK of its length.
_STAND_IN_SIDE = 5  # It stops once no side is longer than this.
# `_sweeps_needed` extrapolates after this many sweeps, on a graph with more sites than this, if
# more than this fraction of them has not coalesced.
_EARLY_SWEEPS, _EARLY_SITES, _EARLY_GAP = 32, 2**14, 0.1


class _Critical(NamedTuple):
    """The scaling law of heat bath on a uniform grid, above the critical temperature.

    At a coupling K below the critical `coupling`, the gap shrinks by a factor of e in
    `time × (1 - K / coupling)^-power` sweeps.
    """

    coupling: float
    time: float
    power: float


_CRITICAL = {  # By the dimension of the grid.
    2: _Critical(0.440687, 0.45, 1.9),
    3: _Critical(0.221655, 0.6, 1.3),
    4: _Critical(0.149695, 0.6, 1.1),
}


def stand_in(graph: Graph) -> Graph:
    """Return a smaller grid that mixes much like this one, except near the critical point.

    A graph that is not a grid is returned as it is.
    """
    shape = list(graph.shape)
    while (
        graph.periodic is not None
        and math.prod(shape) > trial.SITES
        and max(shape) > _STAND_IN_SIDE
    ):
        longest = shape.index(max(shape))
        shape[longest] -= 2 * max(1, shape[longest] // _SHRINK)  # An even side stays even.
    return graph if graph.periodic is None else grid(shape, graph.periodic)


def spin_price(whole: Graph, on_lattice: bool) -> float:
    """Return the price of one sweep of heat bath for two-valued spins."""
    if on_lattice:
        return _LATTICE_SITE * whole.num_vertices
    return _WEIGHTED_SITE * whole.num_vertices + _WEIGHTED_EDGE * len(whole.edges)


def flips_win_trial(
    gaps: Iterator[np.ndarray], graph: Graph, sweep_price: float, rivals: Rivals
) -> bool:
    """Return whether a bounding chain coalesces before the rivals would have finished.

    `gaps` is a trial of that chain. Pricing the rivals can be slow, so it is put off until the
    first few sweeps have failed to coalesce.
    """
    if elimination.is_too_wide_a_grid(graph) and rivals.least_price() == math.inf:
        return True
    tried = _FIRST_SWEEPS
    if graph.num_vertices > SMALL_GRAPH:
        tried = trial.affordable(len(graph.edges))
    if trial.meet_within(gaps, tried) or rivals.least_price() == math.inf:
        return True
    left = min(rivals.least_price() / sweep_price, _MOST_SWEEPS) - tried
    return trial.meet_within(gaps, max(left, 0))


def flips_win_on_ferromagnet(
    magnet: Ferromagnet, whole: Graph, sweep_price: float, rivals: Rivals
) -> bool:
    """Return whether the monotone chain coalesces before the rivals would have finished.

    `magnet` is the model on the graph `whole`, or on its `stand_in`. We try Dobrushin's condition,
    then the scaling law, and only then a trial.
    """
    sites = magnet.graph.num_vertices
    influence = np.bincount(magnet.edges.ravel(), np.tanh(magnet.coupling).repeat(2))[:sites]
    if influence.max(initial=0) < _DOBRUSHIN:
        return True
    # The gap shrinks exponentially, so the number of sweeps grows as the log of the sites.
    growth = math.log(whole.num_vertices + 1) / math.log(sites + 1)
    trusted = math.inf
    shrunk = [a for a, b in zip(magnet.graph.shape, whole.shape, strict=True) if a < b]
    is_plain = not (magnet.edges == sites).any() and np.ptp(magnet.coupling) == 0
    is_plain = is_plain and len(magnet.edges) == len(magnet.graph.edges)
    if is_plain and (by_scaling := _lattice_sweeps(whole, magnet.coupling.max())) is not None:
        if shrunk:
            return bool(by_scaling < rivals.least_price() / sweep_price)
        if _MARGIN * by_scaling < rivals.lower_bound() / sweep_price:
            return True
        # Near the critical point, the size of a small grid limits its number of sweeps.
        at_least = min(by_scaling / _MARGIN, _CROSSINGS * min(_sides(whole)) ** 2)
        if all(whole.periodic or ()) and at_least > rivals.least_price() / sweep_price:
            return False
    if shrunk:
        trusted = min(shrunk) ** 2  # In this many sweeps a disagreement could cross the stand-in.
    for needed in _sweeps_needed(magnet):
        if needed > trusted:
            return False
        # Planning a bond sweep is slow, and for a hot model the lower bound alone decides.
        sweeps = needed * growth
        if (
            sweeps > rivals.lower_bound() / sweep_price
            and sweeps > rivals.least_price() / sweep_price
        ):
            return False
    return True


def row_sweep_price(terms: Terms) -> float:
    """Return the price of one sweep of heat bath, for one row of `sample_each`."""
    return spin_price(terms.graph, fits(terms.graph, terms.weights))


def row_bond_price(terms: Terms) -> float:
    """Return the price of one row of `sample_each` by the random-cluster method."""
    graph = terms.graph
    return _ROW_BOND_EDGE * max(len(graph.edges), 1) * likely_sweeps(graph, np.zeros(0), 2)


def is_hot(graph: Graph, couplings: np.ndarray, sweeps: int, uniform: bool) -> np.ndarray:
    """Return, for each largest coupling, whether heat bath is fast enough to need no trial.

    It is if Dobrushin's condition holds, or if the model is `uniform` and the scaling law predicts
    fewer than this many sweeps.
    """
    hot = np.bincount(graph.edges.ravel()).max(initial=0) * np.tanh(couplings) < _DOBRUSHIN
    needed = _lattice_sweeps(graph, couplings) if uniform else None
    return hot if needed is None else hot | (needed < sweeps)


def bond_price(magnet: Ferromagnet, whole: Graph, planned: bool) -> float:
    """Return the price of one sample by the random-cluster method.

    Unless `planned` is true, this skips planning the sweep, and is only a lower bound.
    """
    growth, dims = whole.num_vertices / magnet.graph.num_vertices, len(_sides(whole))
    edges, rows = growth * len(magnet.edges), float(_LEAST_ROWS)
    if planned:  # Scale up from the stand-in, whose separators are smaller.
        work = plan_for(magnet.graph, magnet.edges).work
        rows = work / len(magnet.edges) * growth ** max(0, 1 - 2 / max(dims, 1))
    each = _BOND_ROW * rows + _BOND_DISPATCH / np.clip(_BATCH_EDGES / edges, 1, _MOST_LANES)
    if boxes_for(whole, ghost=False) is not None:
        each = min(each, _BOX_EDGE * max(1, min(_sides(whole)) / _BOX_SIDE) ** (dims - 2))
    return each * edges * likely_sweeps(whole, chances(2 * magnet.coupling)[0], 2)


def _sides(graph: Graph) -> list[int]:
    return [side for side in graph.shape if side > 1]


def _lattice_sweeps(graph: Graph, coupling: Numbers) -> Numbers | None:
    """Estimate the sweeps for a uniform grid with no field, or return None if no law is known."""
    sides = _sides(graph)
    if graph.periodic is None or len(sides) not in _CRITICAL or min(sides) < _LEAST_SIDE:
        return None
    critical = _CRITICAL[len(sides)]
    distance = np.maximum(1 - coupling / critical.coupling, _AT_CRITICAL)
    return critical.time * distance**-critical.power * math.log(graph.num_vertices)


def _sweeps_needed(magnet: Ferromagnet) -> Iterator[float]:
    """Run a trial, and yield low estimates of the sweeps that it needs, until it coalesces.

    The number of sweeps so far is one such estimate. For a large graph whose gap is still wide, we
    also extrapolate from the present rate, so that the caller can give up early. That estimate is
    low too, because the gap shrinks ever more slowly.
    """
    count, earlier = magnet.graph.num_vertices, None
    for t, apart in enumerate(trial.gaps(count, magnet.edges, magnet.coupling), 1):
        if np.mean(apart == 0) >= trial.MOST_MET:
            return
        yield t
        if t & (t - 1) == 0:  # t is a power of two.
            gap = apart.sum()
            rate, earlier = math.log((earlier or count * len(apart)) / gap) / (t / 2), gap
            if t >= _EARLY_SWEEPS and count > _EARLY_SITES and gap > _EARLY_GAP * count:
                yield math.log(gap) / rate if rate > 0 else math.inf
