"""Tests for an excess in rare states, which chi-square pools out of sight.

Each takes many looks, by exact tails or upper bounds on them, and multiplies the least by their
number. So a p-value below α has chance at most α, at any number of samples.
"""

import numpy as np
from scipy import special

_REPEATS = (2, 3, 4, 6, 8, 12, 16, 24)  # sightings of one state that are counted as many


def against_law(counts: np.ndarray, chance: np.ndarray) -> float:
    """The p-value of the counts of all possible states, which are in order, rarest first."""
    n, mass = int(counts.sum()), np.minimum(np.cumsum(chance), 1)
    seen = counts > 0
    singly = len(counts) * _at_least(counts[seen], n, chance[seen]).min()
    # The k rarest states together, for the last k before each doubling of their chance.
    ends = np.flatnonzero(np.diff(np.floor(np.log2(mass)), append=np.inf))
    together = _least_of(_at_least(np.cumsum(counts)[ends], n, mass[ends]))
    repeatedly = _least_of([_repeats(counts, chance, times) for times in _REPEATS])
    return _least_of([singly, together, repeatedly])


def between_sets(first: np.ndarray, totals: np.ndarray) -> float:
    """The p-value of the first set's counts, given both sets' totals, in runs of 1, 2, 4, … states.

    The order of the states must not depend on which set a sample is in.
    """
    share, count = first.sum() / totals.sum(), len(totals)
    ours, both = (np.append(0, np.cumsum(x)) for x in (first, totals))
    looks = []
    for width in (2**i for i in range((count - 1).bit_length())):
        starts = np.append(np.arange(0, count - width, max(width // 2, 1)), count - width)
        k, n = (x[starts + width] - x[starts] for x in (ours, both))
        # Chernoff's bound on a binomial tail holds without replacement too (Hoeffding, 1963).
        surprise = special.rel_entr(k, n * share) + special.rel_entr(n - k, n * (1 - share))
        looks.append(2 * len(starts) * np.exp(-surprise.max()))
    return _least_of([*looks, *_in_one_set_alone(first, totals)])


def confined(first: np.ndarray, totals: np.ndarray) -> float:
    """The p-value for states that recur in one set alone: many a few times, or one many times."""
    share, recurs = first.sum() / totals.sum(), totals > 1
    alone = np.where(first == totals, share**totals, np.where(first == 0, (1 - share) ** totals, 1))
    return _least_of(
        [*_in_one_set_alone(first, totals), 2 * max(recurs.sum(), 1) * alone[recurs].min(initial=1)]
    )


def _in_one_set_alone(first: np.ndarray, totals: np.ndarray) -> list[float]:
    share, looks = first.sum() / totals.sum(), []
    for own, part in ((first, share), (totals - first, 1 - share)):
        alone = int(((own == totals) & (totals > 1)).sum())
        looks.append(_so_many(alone, (part ** totals[totals > 1]).sum()))
    return looks


def _repeats(counts: np.ndarray, chance: np.ndarray, times: int) -> float:
    """Whether too many states were seen `times` times, of those expected under half as often."""
    n = int(counts.sum())
    rare = n * chance < times / 2
    found = int((counts[rare] >= times).sum())
    if not found:
        return 1.0
    chances, states = np.unique(chance[rare], return_counts=True)
    return _so_many(found, states @ _at_least(np.array(times), n, chances))


def _so_many(found: int, mean: float) -> float:
    """Chernoff's bound on a count of events that are independent or negatively associated."""
    return float(np.exp(-special.kl_div(found, mean))) if found > mean else 1.0


def _at_least(k: np.ndarray, n: int, chance: np.ndarray) -> np.ndarray:
    """A binomial tail."""
    return np.where(k > 0, special.betainc(np.maximum(k, 1), n - k + 1, chance), 1)


def _least_of(p_values: np.ndarray | list[float]) -> float:
    return float(min(1, len(p_values) * np.min(p_values)))
