"""The exact laws of small models, by listing their states."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxcftp.checks.matrices import stationary_law
from jaxcftp.core.model import Tuned
from jaxcftp.models.chains.model import FiniteChain
from jaxcftp.models.clusters.random_cluster import RandomCluster
from jaxcftp.models.spins.hard_core import HardCore
from jaxcftp.models.spins.model import SpinModel
from jaxcftp.models.tilings.surface import STEPS, HeightModel

MOST_STATES = 2**20
_ENTRIES_AT_ONCE = 2**20


class Law(NamedTuple):
    """States, one per row and shaped like samples, and the probability of each."""

    states: np.ndarray
    probabilities: np.ndarray


def exact_law(model: Any) -> Law:
    """The law of a built-in discrete model with at most 2²⁰ states, in float64.

    Example:
        >>> import jaxcftp
        >>> law = jaxcftp.checks.exact_law(jaxcftp.Ising(jaxcftp.grid(2), beta=0.5))
        >>> law.states.tolist(), law.probabilities.round(3).tolist()
        ([[-1, -1], [-1, 1], [1, -1], [1, 1]], [0.366, 0.134, 0.134, 0.366])
    """
    return _law(model._current() if isinstance(model, Tuned) else model)


@functools.singledispatch
def _law(model: Any) -> Law:
    raise TypeError(
        f"cannot list the law of a {type(model).__name__}; give it as Law(states, probabilities), "
        "or use stationary_law on a matrix"
    )


@_law.register
def _chain(model: FiniteChain) -> Law:
    return Law(np.arange(len(model.labels), dtype=np.int32), stationary_law(model))


@_law.register
def _spins(model: SpinModel) -> Law:
    terms = model._terms()
    free = np.isnan(held := terms.fixed())
    choices = _all_states(len(terms.values), int(free.sum()))
    states = np.tile(np.nan_to_num(held).astype(terms.values.dtype), (len(choices), 1))
    states[:, free] = terms.values[choices]
    return _weighed(model, states.reshape(-1, *model.graph.shape))


@_law.register
def _random_cluster(model: RandomCluster) -> Law:
    return _weighed(model, _all_states(2, len(model.graph.edges)).astype(bool))


@_law.register
def _hard_core(model: HardCore) -> Law:
    graph, states = model.graph, np.zeros((1, 0), bool)
    low, high = np.sort(graph.edges).T
    for v in range(graph.num_vertices):
        room = ~states[:, low[(high == v) & (low < v)]].any(1)
        states = _extended(states, {False: np.ones(len(states), bool), True: room})
    return _weighed(model, states.reshape(-1, *graph.shape))


@_law.register
def _heights(model: HeightModel) -> Law:
    bottom, top, least, span, decode = model._surface
    rises, columns = [np.broadcast_to(x, top.shape) for x in least], top.shape[1]
    states, free = np.zeros((1, 0), np.int16), bottom < top
    for i, j in np.ndindex(top.shape):
        low, high = np.full(len(states), bottom[i, j]), np.full(len(states), top[i, j])
        for (down, right), rise in zip(STEPS, rises, strict=False):
            before = i - down, j - right
            if before[0] >= 0 and 0 <= before[1] < columns and (free[i, j] or free[before]):
                start = states[:, -down * columns - right] + rise[before]
                low, high = np.maximum(low, start), np.minimum(high, start + span)
        values = range(bottom[i, j], top[i, j] + 1)
        states = _extended(states, {x: (low <= x) & (x <= high) for x in values})
    return _weighed(model, np.asarray(decode(states.reshape(-1, *top.shape))))


def _weighed(model: Any, states: np.ndarray) -> Law:
    """By the model's `log_weight`. One that has none is uniform."""
    if not hasattr(model, "log_weight"):
        return Law(states, np.full(len(states), 1 / len(states)))
    parts = np.array_split(states, 1 + states.size // _ENTRIES_AT_ONCE)
    return Law(states, special.softmax(np.concatenate([model.log_weight(x) for x in parts])))


def _extended(states: np.ndarray, allowed: dict[Any, Any]) -> np.ndarray:
    """Each state with each value that it allows as one more entry."""
    count = sum(x.sum() for x in allowed.values())
    if count > MOST_STATES or count * states.shape[1] > 256 * MOST_STATES:
        raise _too_many()
    parts = [np.pad(states[x], ((0, 0), (0, 1)), constant_values=v) for v, x in allowed.items()]
    return np.concatenate(parts)


def _all_states(values: int, sites: int) -> np.ndarray:
    if sites * np.log2(values) > np.log2(MOST_STATES):
        raise _too_many()
    digits = np.empty((values**sites, sites), np.min_scalar_type(-values))
    for site in range(sites):
        digits[:, site] = np.arange(len(digits)) // values ** (sites - 1 - site) % values
    return digits


def _too_many() -> ValueError:
    return ValueError(
        f"the model has more than {MOST_STATES:,} states, too many to list; shrink it, or compare "
        "a statistic of two sets of samples with two_sample"
    )
