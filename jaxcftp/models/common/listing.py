"""Help for models that list their states, so that `checks.exact_law` can weigh them."""

from collections.abc import Mapping

import numpy as np

MOST_STATES = 2**20
_MOST_ENTRIES = 256 * MOST_STATES  # In all the states together.


def all_states(values: int, sites: int) -> np.ndarray:
    """[states, sites]: every way to give each site a number below `values`, in counting order."""
    if sites * np.log2(values) > np.log2(MOST_STATES):
        raise _too_many()
    digits = np.empty((values**sites, sites), np.min_scalar_type(-values))
    for site in range(sites):
        digits[:, site] = np.arange(len(digits)) // values ** (sites - 1 - site) % values
    return digits


def extended(states: np.ndarray, allowed: Mapping[int, np.ndarray]) -> np.ndarray:
    """Give the states one more entry. `allowed[value]` marks the states that may take `value`."""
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
