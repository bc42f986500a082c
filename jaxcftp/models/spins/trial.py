"""Short trial runs of heat bath in NumPy, which tell "auto" how soon a model coalesces.

A trial is an iterator. After each sweep it yields the *gap* of each of a few independent runs,
which is the number of vertices that have not yet coalesced. Trials have a fixed seed of their own,
so the choice of method depends only on the model, and cannot bias the samples.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy

from jaxcftp.core.types import Numbers
from jaxcftp.graphs.colouring import colouring
from jaxcftp.graphs.graph import edges_among
from jaxcftp.models.spins.terms import Terms

if TYPE_CHECKING:
    from scipy.sparse import csr_array  # It is slow to import, so it is loaded on first use.

SITES = 4096  # A smaller model gets several runs, with up to this many sites in all.
_MOST_RUNS = 16
MOST_MET = 0.75  # A trial succeeds when this fraction of its runs has coalesced.
# A trial has stalled unless its mean gap shrinks by this factor within this many sweeps.
_PROGRESS, _STALLED_SWEEPS = 0.9, 256
_LEAST_SWEEPS, _QUICK_SWEEPS, _QUICK_UPDATES = 32, 500, 2**25  # See `affordable`.


def gaps(
    count: int, edges: np.ndarray, coupling: Numbers, bounding: bool = False
) -> Iterator[np.ndarray]:
    """Run a trial of an Ising model with ±1 spins, and yield each run's gap after each sweep.

    Each run has two copies, which start all down and all up and share their noise. Vertex number
    `count` is the ghost, which stays up. If `bounding` is true, each copy reads its negatively
    coupled neighbours from the other copy, as the kernels' bounding chain does.
    """
    matrix = scipy.sparse.coo_array((2 * coupling, edges.T), shape=(count + 1,) * 2)
    matrix, rng = scipy.sparse.csr_array(matrix + matrix.T), np.random.default_rng(0)
    colours = colouring(count, edges[edges[:, 1] < count])
    members_of = (np.flatnonzero(colours == c) for c in np.unique(colours))
    classes = [(x, matrix[x], matrix[x].minimum(0)) for x in members_of]
    runs = int(np.clip(SITES // count, 1, _MOST_RUNS))
    spins = np.ones((count + 1, 2, runs))
    spins[:-1, 0] = -1
    while True:
        for members, rows, negative in classes:
            local = (rows @ spins.reshape(count + 1, -1)).reshape(-1, 2, runs)
            if bounding:  # Swap the two copies' contributions from negative couplings.
                against = (negative @ spins.reshape(count + 1, -1)).reshape(-1, 2, runs)
                local += against[:, ::-1] - against
            spins[members] = np.where(local > rng.logistic(size=(len(members), 1, runs)), 1, -1)
        yield (spins[:, 0] != spins[:, 1]).sum(0)


def gaps_of_sets(terms: Terms) -> Iterator[np.ndarray]:
    """Run a trial of the bounding chain `several.Sets`, and yield the gaps after each sweep."""

    def update(
        may: np.ndarray, plus: "csr_array", minus: "csr_array", scores: np.ndarray
    ) -> np.ndarray:
        sure = may * (may.sum(-1, keepdims=True) == 1)
        least, most = (
            scores + _times(plus, a) + _times(minus, b) for a, b in ((sure, may), (may, sure))
        )
        return most >= least.max(-1, keepdims=True)

    return (np.sum(x.sum(-1) > 1, 0) for x in _sweeps(terms, np.ones(len(terms.values)), update))


def gaps_of_ranges(terms: Terms) -> Iterator[np.ndarray]:
    """Run a trial of the bounding chain `several.Ranges`, and yield the gaps after each sweep."""

    def update(
        ends: np.ndarray, plus: "csr_array", minus: "csr_array", scores: np.ndarray
    ) -> np.ndarray:
        local = _times(plus, ends) + _times(minus, ends[..., ::-1])
        return terms.values[(local[..., None] * terms.values + scores[..., None, :]).argmax(-1)]

    return (np.sum(x[..., 0] < x[..., 1], 0) for x in _sweeps(terms, terms.values[[0, -1]], update))


def gaps_of_tables(terms: Terms) -> Iterator[np.ndarray]:
    """Run a trial for a `MarkovField`. Its bounds are simpler and looser than `TableSets`."""
    is_free, rng = np.isnan(terms.fixed()), np.random.default_rng(0)
    own, (edges, ends) = terms.own_given_clamps()[is_free], edges_among(terms.graph, is_free)
    tables = np.asarray(terms.edge_tables(edges))
    tables = np.concatenate([tables, tables.swapaxes(1, 2)])
    tables = (tables - tables.max(1, keepdims=True))[:, None]  # [entries, 1, own value, other's]
    near, far = np.concatenate([ends, ends[:, ::-1]]).T
    colours = colouring(len(own), ends) if len(own) else np.zeros(0, int)
    runs = int(np.clip(SITES // max(tables.size // own.shape[1], 1), 1, _MOST_RUNS))
    may = np.ones((len(own), runs, own.shape[1]), bool)
    while True:
        least = np.asarray(own[:, None] + rng.gumbel(size=may.shape))
        most = least.copy()
        for colour in np.unique(colours):
            seen = colours[near] == colour
            possible = may[far[seen], :, None]
            np.add.at(least, near[seen], np.where(possible, tables[seen], np.inf).min(-1))
            np.add.at(most, near[seen], np.where(possible, tables[seen], -np.inf).max(-1))
            members = colours == colour
            may[members] = most[members] >= least[members].max(-1, keepdims=True)
        yield np.sum(may.sum(-1) > 1, 0)


def _sweeps(
    terms: Terms, start: np.ndarray, update: Callable[..., np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield the bounds of the free vertices, [vertices, runs, ...], after each sweep.

    `update(bounds, plus, minus, scores)` gives the new bounds of one block of vertices, from its
    rows of the positive and the negative weights and from its scores with Gumbel noise.
    """
    free, graph, rng = np.isnan(terms.fixed()), terms.graph, np.random.default_rng(0)
    weights, own = np.broadcast_to(terms.weights, len(graph.edges)), terms.own_given_clamps()[free]
    matrix = scipy.sparse.csr_array((weights, graph.edges.T), shape=(len(free),) * 2)
    matrix, count = scipy.sparse.csr_array(matrix + matrix.T)[free][:, free], len(own)
    colours = np.zeros(0, int)
    if count:
        colours = colouring(count, np.transpose(scipy.sparse.triu(matrix, 1).coords))
    classes = [np.flatnonzero(colours == c) for c in np.unique(colours)]
    signed = [(x, matrix[x].maximum(0), matrix[x].minimum(0)) for x in classes]
    runs = int(np.clip(SITES // max(count, 1), 1, _MOST_RUNS))
    state = np.tile(start.astype(float), (count, runs, 1))
    while True:
        for members, plus, minus in signed:
            scores = own[members, None] + rng.gumbel(size=(len(members), runs, own.shape[1]))
            state[members] = update(state, plus, minus, scores)
        yield state


def _times(matrix: "csr_array", state: np.ndarray) -> np.ndarray:
    return (matrix @ state.reshape(len(state), -1)).reshape(-1, *state.shape[1:])


def meet_within(trial: Iterator[np.ndarray], sweeps: float) -> bool:
    """Return whether most runs coalesce within this many sweeps. A stalled trial ends early."""
    least_gap, sweeps_since_progress = np.inf, 0
    for apart in itertools.islice(trial, int(sweeps)):
        if np.mean(apart == 0) >= MOST_MET:
            return True
        sweeps_since_progress += 1
        if apart.mean() < _PROGRESS * least_gap:
            least_gap, sweeps_since_progress = apart.mean(), 0
        if sweeps_since_progress > _STALLED_SWEEPS and not (apart == 0).any():
            return False
    return False


def affordable(edges: int) -> int:
    """Return how many sweeps of a graph with this many edges a quick trial can afford."""
    return min(_QUICK_SWEEPS, max(_LEAST_SWEEPS, _QUICK_UPDATES // max(edges, 1)))
