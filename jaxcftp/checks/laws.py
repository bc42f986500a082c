"""Compute the exact law of a small model by listing its states."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcftp.checks.matrices import stationary_law
from jaxcftp.core.model import checked
from jaxcftp.core.protocols import HasLogWeight, HasTransitionMatrix, ListsStates

_ENTRIES_AT_ONCE = 2**20


class Law(NamedTuple):
    """A discrete probability law, as a list of states and their probabilities.

    Attributes:
        states: An array with one state in each row. Each state has the shape of a sample.
        probabilities: The probability of each state. They sum to 1.

    Example:
        >>> import numpy as np
        >>> from jaxcftp import checks
        >>> coin = checks.Law(np.array([-1, 1]), np.array([0.5, 0.5]))
        >>> checks.goodness_of_fit([-1, 1] * 50, coin).total_variation
        0.0
    """

    states: np.ndarray  # [states, *sample shape]
    probabilities: np.ndarray  # float[states]


def exact_law(model: object) -> Law:
    """Compute the probability of every state of a small discrete model.

    Args:
        model: A built-in discrete model with at most 2²⁰ states, or a `FiniteChain`, whose law is
            its stationary law.

    Returns:
        A `Law`, with probabilities in float64.

    Raises:
        TypeError: If the model cannot list its states.
        ValueError: If it has too many states to list.

    Example:
        >>> import jaxcftp
        >>> law = jaxcftp.checks.exact_law(jaxcftp.Ising(jaxcftp.grid(2), beta=0.5))
        >>> law.states.tolist()
        [[-1, -1], [-1, 1], [1, -1], [1, 1]]
        >>> law.probabilities.round(3).tolist()
        [0.366, 0.134, 0.134, 0.366]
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
