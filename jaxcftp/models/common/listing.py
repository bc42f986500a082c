"""List all the states of a small model, so that `checks.exact_law` can compute its law."""

from collections.abc import Mapping

import numpy as np

MOST_STATES = 2**20
_MOST_ENTRIES = 256 * MOST_STATES  # Limits memory: the number of states times their length.


def all_states(values: int, sites: int) -> np.ndarray:
    """Return every assignment of 0 … values - 1 to the sites, as [states, sites].

    The states are in lexicographic order, with the last site changing fastest.
    """
    if sites * np.log2(values) > np.log2(MOST_STATES):
        raise _too_many()
    digits = np.empty((values**sites, sites), np.min_scalar_type(-values))
    for site in range(sites):
        digits[:, site] = np.arange(len(digits)) // values ** (sites - 1 - site) % values
    return digits


def extended(states: np.ndarray, allowed: Mapping[int, np.ndarray]) -> np.ndarray:
    """Extend partial states by one more entry, in every way that is allowed.

    `allowed[value]` is a bool for each of the `states`, true if it may be extended by `value`.
    """
    count = sum(mask.sum() for mask in allowed.values())
    if count > MOST_STATES or count * states.shape[1] > _MOST_ENTRIES:
        raise _too_many()
    parts = []
    for value, mask in allowed.items():
        parts.append(np.pad(states[mask], ((0, 0), (0, 1)), constant_values=value))
    return np.concatenate(parts)


def _too_many() -> ValueError:
    return ValueError(
        f"the model has more than {MOST_STATES:,} states, too many to list; shrink it, or compare "
        "a statistic of two sets of samples with two_sample"
    )
