"""The exact laws of small models, by listing their states."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcftp.checks.matrices import stationary_law
from jaxcftp.core.model import checked
from jaxcftp.core.protocols import HasLogWeight, HasTransitionMatrix, ListsStates

_ENTRIES_AT_ONCE = 2**20


class Law(NamedTuple):
    """States, one per row and shaped like samples, and the probability of each."""

    states: np.ndarray
    probabilities: np.ndarray


def exact_law(model: object) -> Law:
    """The law of a built-in discrete model with at most 2²⁰ states, in float64.

    Example:
        >>> import jaxcftp
        >>> law = jaxcftp.checks.exact_law(jaxcftp.Ising(jaxcftp.grid(2), beta=0.5))
        >>> law.states.tolist(), law.probabilities.round(3).tolist()
        ([[-1, -1], [-1, 1], [1, -1], [1, 1]], [0.366, 0.134, 0.134, 0.366])
    """
    if isinstance(model, HasTransitionMatrix):
        probabilities = stationary_law(model)
        return Law(np.arange(len(probabilities), dtype=np.int32), probabilities)
    if not isinstance(model, ListsStates):
        raise TypeError(
            f"cannot list the law of a {type(model).__name__}; give it as "
            "Law(states, probabilities), or use stationary_law on a matrix"
        )
    model = checked(model)
    states = model.list_states()
    if not isinstance(model, HasLogWeight):
        return Law(states, np.full(len(states), 1 / len(states)))
    parts = np.array_split(states, 1 + states.size // _ENTRIES_AT_ONCE)
    return Law(states, special.softmax(np.concatenate([model.log_weight(x) for x in parts])))
