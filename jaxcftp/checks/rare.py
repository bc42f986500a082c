"""Test for an excess of samples in rare states, which a chi-square test hides by pooling them.

Each function runs many tests, by exact tail probabilities or upper bounds on them, and applies a
Bonferroni correction. So for a correct sampler, the p-value is below α with probability at most α,
whatever the number of samples.
"""

import numpy as np
from scipy import special

_REPEATS = (2, 3, 4, 6, 8, 12, 16, 24)  # These are the thresholds for a state to count as repeated.


def against_law(counts: np.ndarray, chance: np.ndarray) -> float:
    """The p-value of the counts of all the possible states, which are sorted with the rarest first.

    It tests each state alone, the rarest states together, and the number of states that repeat.
    """
    n, mass = int(counts.sum()), np.minimum(np.cumsum(chance), 1)
    seen = counts > 0
    singly = len(counts) * _binomial_tail(counts[seen], n, chance[seen]).min()
    # Test the k rarest states together, at the last k before each doubling of their probability.
    ends = np.flatnonzero(np.diff(np.floor(np.log2(mass)), append=np.inf))
    together = _bonferroni(_binomial_tail(np.cumsum(counts)[ends], n, mass[ends]))
    repeatedly = _bonferroni([_repeats(counts, chance, times) for times in _REPEATS])
    return _bonferroni([singly, together, repeatedly])


def between_sets(first: np.ndarray, totals: np.ndarray) -> float:
    """The p-value of each state's count in the first set, given its total in both sets.

    It tests windows of 1, 2, 4, … consecutive states. The order of the states must not depend on
    which set a sample is in.
    """
    share, count = first.sum() / totals.sum(), len(totals)
    ours, both = (np.append(0, np.cumsum(x)) for x in (first, totals))
    p_values = []
    for width in (2**i for i in range((count - 1).bit_length())):
        starts = np.append(np.arange(0, count - width, max(width // 2, 1)), count - width)
        k, n = (x[starts + width] - x[starts] for x in (ours, both))
        # Chernoff's bound on a binomial tail holds without replacement too (Hoeffding, 1963).
        surprise = special.rel_entr(k, n * share) + special.rel_entr(n - k, n * (1 - share))
        p_values.append(2 * len(starts) * np.exp(-surprise.max()))
    return _bonferroni([*p_values, *_in_one_set_alone(first, totals)])


def confined(first: np.ndarray, totals: np.ndarray) -> float:
    """The p-value for states that recur in only one set: many a few times, or one many times."""
    share, recurs = first.sum() / totals.sum(), totals > 1
    alone = np.where(first == totals, share**totals, np.where(first == 0, (1 - share) ** totals, 1))
    of_one_state = 2 * max(int(recurs.sum()), 1) * alone[recurs].min(initial=1)
    return _bonferroni([*_in_one_set_alone(first, totals), of_one_state])


def _in_one_set_alone(first: np.ndarray, totals: np.ndarray) -> list[float]:
    """For each of the two sets, the p-value of the number of states that recur only in that set."""
    share, p_values = first.sum() / totals.sum(), []
    for own, part in ((first, share), (totals - first, 1 - share)):
        alone = int(((own == totals) & (totals > 1)).sum())
        p_values.append(_count_tail(alone, (part ** totals[totals > 1]).sum()))
    return p_values


def _repeats(counts: np.ndarray, chance: np.ndarray, times: int) -> float:
    """Of the states expected under `times / 2` times, test how many were seen `times` or more."""
    n = int(counts.sum())
    rare = n * chance < times / 2
    found = int((counts[rare] >= times).sum())
    if not found:
        return 1.0
    chances, states = np.unique(chance[rare], return_counts=True)
    return _count_tail(found, states @ _binomial_tail(np.array(times), n, chances))


def _count_tail(found: int, mean: float) -> float:
    """Chernoff's bound on P(count ≥ found), for independent or negatively associated events."""
    return float(np.exp(-special.kl_div(found, mean))) if found > mean else 1.0


def _binomial_tail(k: np.ndarray, n: int, chance: np.ndarray) -> np.ndarray:
    """P(X ≥ k), where X is binomial with parameters `n` and `chance`."""
    return np.where(k > 0, special.betainc(np.maximum(k, 1), n - k + 1, chance), 1)


def _bonferroni(p_values: np.ndarray | list[float]) -> float:
    return float(min(1, len(p_values) * np.min(p_values)))
