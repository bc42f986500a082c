"""A short run of spin flips on the host, with a fixed seed, to see how soon a model forgets."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from jaxcftp.graphs.colouring import colouring
from jaxcftp.models.spins.terms import Terms

SITES = 4096  # in all the runs together, if the model is smaller than that
_MOST_RUNS = 16
MOST_MET = 0.75  # the share of runs whose copies must have met
_LEAST_SWEEPS, _QUICK_SWEEPS, _QUICK_UPDATES = 32, 500, 2**25


def gaps(
    count: int, edges: np.ndarray, coupling: np.ndarray, bounding: bool = False
) -> Iterator[np.ndarray]:
    """After each sweep, at how many sites each run's two copies differ.

    They start all down and all up, and share their noise. Vertex `count` is held up. If they
    are `bounding`, each takes its negative couplings from the other, as the kernels do.
    """
    matrix = sparse.coo_array((2 * coupling, edges.T), shape=(count + 1,) * 2)
    matrix, rng = sparse.csr_array(matrix + matrix.T), np.random.default_rng(0)
    colours = colouring(count, edges[edges[:, 1] < count])
    members_of = (np.flatnonzero(colours == c) for c in np.unique(colours))
    classes = [(x, matrix[x], matrix[x].minimum(0)) for x in members_of]
    runs = int(np.clip(SITES // count, 1, _MOST_RUNS))
    spins = np.ones((count + 1, 2, runs))
    spins[:-1, 0] = -1
    while True:
        for members, rows, negative in classes:
            local = (rows @ spins.reshape(count + 1, -1)).reshape(-1, 2, runs)
            if bounding:  # exchange what the negative couplings gave
                against = (negative @ spins.reshape(count + 1, -1)).reshape(-1, 2, runs)
                local += against[:, ::-1] - against
            spins[members] = np.where(local > rng.logistic(size=(len(members), 1, runs)), 1, -1)
        yield (spins[:, 0] != spins[:, 1]).sum(0)


def gaps_of_sets(terms: Terms) -> Iterator[np.ndarray]:
    """After each sweep, how many vertices of each run may still have several colours."""

    def update(may: np.ndarray, plus: Any, minus: Any, scores: np.ndarray) -> np.ndarray:
        sure = may * (may.sum(-1, keepdims=True) == 1)
        least, most = (
            scores + _times(plus, a) + _times(minus, b) for a, b in ((sure, may), (may, sure))
        )
        return most >= least.max(-1, keepdims=True)

    return (np.sum(x.sum(-1) > 1, 0) for x in _sweeps(terms, np.ones(len(terms.values)), update))


def gaps_of_ranges(terms: Terms) -> Iterator[np.ndarray]:
    """The same, for ordered values that are bounded by a least and a greatest."""

    def update(ends: np.ndarray, plus: Any, minus: Any, scores: np.ndarray) -> np.ndarray:
        local = _times(plus, ends) + _times(minus, ends[..., ::-1])
        return terms.values[(local[..., None] * terms.values + scores[..., None, :]).argmax(-1)]

    return (np.sum(x[..., 0] < x[..., 1], 0) for x in _sweeps(terms, terms.values[[0, -1]], update))


def _sweeps(terms: Terms, start: np.ndarray, update: Callable[..., Any]) -> Iterator[np.ndarray]:
    """Of the free vertices' bounds, [vertices, runs, ...], under Gumbel noise."""
    free, graph, rng = np.isnan(terms.fixed()), terms.graph, np.random.default_rng(0)
    weights, own = np.broadcast_to(terms.weights, len(graph.edges)), terms.own_given_clamps()[free]
    matrix = sparse.csr_array((weights, graph.edges.T), shape=(len(free),) * 2)
    matrix, count = sparse.csr_array(matrix + matrix.T)[free][:, free], len(own)
    colours: Any = colouring(count, np.transpose(sparse.triu(matrix, 1).coords)) if count else []
    classes = [np.flatnonzero(colours == c) for c in np.unique(colours)]
    signed = [(x, matrix[x].maximum(0), matrix[x].minimum(0)) for x in classes]
    runs = int(np.clip(SITES // max(count, 1), 1, _MOST_RUNS))
    state = np.tile(start.astype(float), (count, runs, 1))
    while True:
        for members, plus, minus in signed:
            scores = own[members, None] + rng.gumbel(size=(len(members), runs, own.shape[1]))
            state[members] = update(state, plus, minus, scores)
        yield state


def _times(matrix: Any, state: np.ndarray) -> np.ndarray:
    return (matrix @ state.reshape(len(state), -1)).reshape(-1, *state.shape[1:])


def meet_within(trial: Iterator[np.ndarray], sweeps: float) -> bool:
    return any(np.mean(apart == 0) >= MOST_MET for apart in itertools.islice(trial, int(sweeps)))


def affordable(edges: int) -> int:
    """The sweeps of a trial that takes a moment."""
    return min(_QUICK_SWEEPS, max(_LEAST_SWEEPS, _QUICK_UPDATES // max(edges, 1)))
