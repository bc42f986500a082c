"""What spin flips and bonds cost, and whether spin flips will beat their rivals.

A chain costs its number of sweeps times the price of a sweep. For spin flips, the number of sweeps
comes from a scaling law on a large uniform grid, and otherwise from a trial run on the host.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcftp.graphs.boxes import boxes_for
from jaxcftp.graphs.graph import Graph, grid
from jaxcftp.graphs.sweep_plan import plan_for
from jaxcftp.models.clusters.bonds import chances, likely_sweeps
from jaxcftp.models.spins import elimination, trial
from jaxcftp.models.spins.ferromagnet import Ferromagnet
from jaxcftp.models.spins.lattice import fits
from jaxcftp.models.spins.methods import SMALL_GRAPH, Rivals
from jaxcftp.models.spins.terms import Terms

_LATTICE_SITE, _WEIGHTED_SITE, _WEIGHTED_EDGE = 0.5, 2.0, 0.9  # a spin sweep, for each
_BOND_ROW, _BOND_DISPATCH = 0.08, 1100  # a listed bond sweep: for each row, and each edge of a tile
_BOX_EDGE = 110  # a bond sweep of boxes side by side, on a plane
_BOX_SIDE = 16  # from which, in three dimensions, that grows with the side
_ROW_BOND_EDGE = 30  # on the device, with a model for each row
_LEAST_ROWS = 50  # for each edge, of any list
_BATCH_EDGES, _MOST_LANES = 2**21, 128  # people draw few samples of a huge model
_DOBRUSHIN = 0.9  # an influence on every vertex below which spins mix in a few sweeps
_MARGIN = 2  # by which the scaling law may be wrong for a small grid
_CROSSINGS = 2  # a critical torus of side L takes more than so many times L² sweeps
_LEAST_SIDE = 6  # for a grid to behave as one of its dimension
_AT_CRITICAL = 1e-12  # a distance from it that stands for none
_FIRST_SWEEPS, _MOST_SWEEPS = 12, 5000  # of a trial: before elimination is priced, and in all
_SHRINK = 8  # a stand-in loses two of this many parts of its longest side at a time
_EARLY_SWEEPS, _EARLY_SITES, _EARLY_GAP = 32, 2**14, 0.1  # see `_sweeps_needed`


class _Critical(NamedTuple):
    """At a weaker coupling K, a gap closes by e in `time × (1 - K / coupling)^-power` sweeps."""

    coupling: float
    time: float
    power: float


_CRITICAL = {
    2: _Critical(0.440687, 0.45, 1.9),
    3: _Critical(0.221655, 0.6, 1.3),
    4: _Critical(0.149695, 0.6, 1.1),
}


def stand_in(graph: Graph) -> Graph:
    """A small piece of a large grid, which mixes much as the whole does unless it is critical."""
    shape = list(graph.shape)
    while graph.periodic is not None and math.prod(shape) > trial.SITES and max(shape) > 5:
        longest = shape.index(max(shape))
        shape[longest] -= 2 * max(1, shape[longest] // _SHRINK)  # an even side stays bipartite
    return graph if graph.periodic is None else grid(shape, graph.periodic)


def spin_price(whole: Graph, on_lattice: bool) -> float:
    """Of one sweep."""
    if on_lattice:
        return _LATTICE_SITE * whole.num_vertices
    return _WEIGHTED_SITE * whole.num_vertices + _WEIGHTED_EDGE * len(whole.edges)


def flips_win_trial(
    gaps: Iterator[np.ndarray], graph: Graph, sweep_price: float, rivals: Rivals
) -> bool:
    """Whether a trial of a bounding chain coalesces before the rivals would have finished.

    `gaps` is that trial. The rivals are priced only if its first few sweeps do not settle it.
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
    """The same for a monotone chain. `magnet` is the model on `whole`, or on its `stand_in`."""
    sites = magnet.graph.num_vertices
    influence = np.bincount(magnet.edges.ravel(), np.tanh(magnet.coupling).repeat(2))[:sites]
    if influence.max(initial=0) < _DOBRUSHIN:
        return True
    # A gap closes exponentially, so the sweeps grow as the logarithm of the sites.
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
        # Planning a bond sweep is slow, and a hot model is settled by the lower bound alone.
        sweeps = needed * growth
        if (
            sweeps > rivals.lower_bound() / sweep_price
            and sweeps > rivals.least_price() / sweep_price
        ):
            return False
    return True


def row_sweep_price(terms: Terms) -> float:
    return spin_price(terms.graph, fits(terms.graph, terms.weights))


def row_bond_price(terms: Terms) -> float:
    graph = terms.graph
    return _ROW_BOND_EDGE * max(len(graph.edges), 1) * likely_sweeps(graph, np.zeros(0), 2)


def is_hot(graph: Graph, couplings: np.ndarray, sweeps: int, uniform: bool) -> np.ndarray:
    """For each of these greatest couplings, whether spins surely meet within so many sweeps."""
    hot = np.bincount(graph.edges.ravel()).max(initial=0) * np.tanh(couplings) < _DOBRUSHIN
    needed = _lattice_sweeps(graph, couplings) if uniform else None
    return hot if needed is None else hot | (needed < sweeps)


def bond_price(magnet: Ferromagnet, whole: Graph, planned: bool) -> float:
    """Of one sample. Unless it is `planned`, this is only a lower bound."""
    growth, dims = whole.num_vertices / magnet.graph.num_vertices, len(_sides(whole))
    edges, rows = growth * len(magnet.edges), float(_LEAST_ROWS)
    if planned:  # a cut through a grid grows as its face
        work = plan_for(magnet.graph, magnet.edges).work
        rows = work / len(magnet.edges) * growth ** max(0, 1 - 2 / max(dims, 1))
    each = _BOND_ROW * rows + _BOND_DISPATCH / np.clip(_BATCH_EDGES / edges, 1, _MOST_LANES)
    if boxes_for(whole, ghost=False) is not None:
        each = min(each, _BOX_EDGE * max(1, min(_sides(whole)) / _BOX_SIDE) ** (dims - 2))
    return each * edges * likely_sweeps(whole, chances(2 * magnet.coupling)[0], 2)


def _sides(graph: Graph) -> list[int]:
    return [side for side in graph.shape if side > 1]


def _lattice_sweeps(graph: Graph, coupling: Any) -> Any:
    """On a uniform grid with no field, where that is known; otherwise None."""
    sides = _sides(graph)
    if graph.periodic is None or len(sides) not in _CRITICAL or min(sides) < _LEAST_SIDE:
        return None
    critical = _CRITICAL[len(sides)]
    distance = np.maximum(1 - coupling / critical.coupling, _AT_CRITICAL)
    return critical.time * distance**-critical.power * math.log(graph.num_vertices)


def _sweeps_needed(magnet: Ferromagnet) -> Iterator[float]:
    """After each sweep until the sandwich closes, an estimate from below of how many it takes.

    A large graph whose gap is still wide is not followed to the end: the gap closes ever more
    slowly, so its present rate is too hopeful.
    """
    count, earlier = magnet.graph.num_vertices, None
    for t, apart in enumerate(trial.gaps(count, magnet.edges, magnet.coupling), 1):
        if np.mean(apart == 0) >= trial.MOST_MET:
            return
        yield t
        if t & (t - 1) == 0:
            gap = apart.sum()
            rate, earlier = math.log((earlier or count * len(apart)) / gap) / (t / 2), gap
            if t >= _EARLY_SWEEPS and count > _EARLY_SITES and gap > _EARLY_GAP * count:
                yield math.log(gap) / rate if rate > 0 else math.inf
