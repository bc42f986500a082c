"""Compare one statistic between the samples under test and the exact samples.

Here `ours` holds the statistic's values over the samples under test, and `theirs` its values over
the exact samples.

A statistic is tested through several *features*: its value, its distance from the median, and the
indicators that it is at most each of several quantiles. The mean of each feature is compared
between the two sets. The evidence for a difference is a number that we call the *surprise*, and the
feature's p-value is 2 exp(-surprise). This is a Chernoff-type bound, which stays conservative for
rare and skewed features, where a t-test would not. A Bonferroni correction then combines the
features. So the p-values err on the large side.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxcftp.checks.autocorrelation import effective_size

_QUANTILES = np.array([1 / 256, 1 / 32, *np.arange(1, 8) / 8, 31 / 32, 255 / 256])
_ENTRIES_TESTED = 4  # Of an array, only the entries whose means differ most are tested in full.
_NUMBERS_AT_ONCE = 2**22  # This bounds the size of temporary arrays.
# Two values count as equal if they differ by this fraction of the statistic's spread or size.
_ROUNDING = 1e-5
_TWO_FLOAT32_ULP = 2**-22
# An estimated autocorrelation time is raised by this many standard errors. Its relative standard
# error is about sqrt(8 / effective size).
_TIME_MARGIN = 1.5
# These are the shares of a scalar statistic's significance level that its features use.
_MEAN_SHARE, _SPREAD_SHARE, _QUANTILES_SHARE = 1 / 2, 1 / 4, 1 / 4

# A function that gives the surprise of one feature, from its values in the two sets.
Surprise = Callable[[np.ndarray, np.ndarray], float]


class Statistic(NamedTuple):
    """The result for one statistic. For an array, it describes the entry that differs most.

    Attributes:
        p_value: The p-value of this statistic alone, corrected for all its entries and features.
        mean: The mean over the samples under test.
        reference_mean: The mean over the exact samples.
        shift: `mean - reference_mean`, in standard deviations of the statistic.
        differs_in: The feature that differs most: "mean", "spread" or "distribution".
        entry: The index of the entry that differs most, or `()` if the statistic is a scalar.
        effective_size: The number of independent samples that would be as informative.
    """

    p_value: float
    mean: float
    reference_mean: float
    shift: float
    differs_in: str
    entry: tuple[int, ...]
    effective_size: float


def of_independent(ours: np.ndarray, theirs: np.ndarray, time: float = 1) -> float:
    """The surprise for two independent sets of samples.

    It is the log likelihood ratio of a logistic regression that predicts from the feature which set
    a sample is in. Each of `ours` has weight `1 / time`, where `time` is their autocorrelation
    time.
    """
    values, which = np.unique(np.append(ours, theirs), return_inverse=True)
    if len(values) == 1:
        return 0.0
    first = np.bincount(which[: len(ours)], minlength=len(values)) / time
    total = first + np.bincount(which[len(ours) :], minlength=len(values))
    values = values - np.average(values, weights=total)
    design = np.stack([np.ones_like(values), values / np.average(values**2, weights=total) ** 0.5])

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logits = coefficients @ design
        slope = design @ (total * special.expit(logits) - first)
        return total @ np.logaddexp(0, logits) - first @ logits, slope

    null = np.array([special.logit(first.sum() / total.sum()), 0])
    return max(loss(null)[0] - optimize.minimize(loss, null, jac=True, method="L-BFGS-B").fun, 0)


def of_chains(chains: int, least_time: float) -> Surprise:
    """The surprise when `ours` is the paths of `chains` Markov chains, laid end to end.

    Each feature's autocorrelation time is estimated from the paths, and is at least `least_time`.
    """

    def surprise(ours: np.ndarray, theirs: np.ndarray) -> float:
        size = np.fmin(effective_size(ours.reshape(chains, -1)), len(ours) / least_time)
        time = len(ours) / size * (1 + _TIME_MARGIN * math.sqrt(8 / size))
        return of_independent(ours, theirs, max(time, 1))

    return surprise


def of_pairs(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The surprise for paired samples, whose differences should have mean 0.

    The variance includes one extra difference as large as the whole range of the values, because a
    rare large move that was not observed could balance many small ones.
    """
    change = ours - theirs
    unseen = np.ptp(np.append(ours, theirs))
    return float(change.sum() ** 2 / (change @ change + unseen**2) / 2) if unseen else 0.0


def compared(ours: np.ndarray, theirs: np.ndarray, surprise: Surprise, size: float) -> Statistic:
    """Test the features of one statistic, and report the one with the smallest corrected p-value.

    `ours` and `theirs` have shape [samples, ...], and `size` is the effective size to report.
    """
    shape = ours.shape[1:]
    ours, theirs = ours.reshape(len(ours), -1), theirs.reshape(len(theirs), -1)
    features = _of_entries(ours, theirs) if shape else _of_a_number(ours[:, 0], theirs[:, 0])
    found = []
    for feature in features:
        p_value = 2 * math.exp(-surprise(feature.ours, feature.theirs)) / feature.share
        found.append((p_value, feature.kind, feature.entry))
    p_value, kind, entry = min(found, key=lambda x: x[0], default=(1.0, "mean", 0))
    a, b = ours[:, entry].astype(float), theirs[:, entry].astype(float)
    spread = b.std() or a.std()
    shift = (a.mean() - b.mean()) / spread if spread else 0.0
    index = tuple(int(x) for x in np.unravel_index(entry, shape))
    return Statistic(
        min(p_value, 1.0), float(a.mean()), float(b.mean()), float(shift), kind, index, size
    )


class _Feature(NamedTuple):
    ours: np.ndarray  # float[samples]
    theirs: np.ndarray  # float[exact samples]
    share: float  # The share of the significance level that this feature uses.
    kind: str
    entry: int = 0


def _without_rounding(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both sets as floats, with values that differ only by rounding error made equal."""
    both = np.append(ours, theirs).astype(float)
    values, which = np.unique(both, return_inverse=True)
    tolerance = min(_ROUNDING * max(both.std(), abs(np.median(both)) / 16), both.std() / 100)
    # `starts` marks the first value of each run of nearly equal ones.
    starts = np.append(True, np.diff(values) > (tolerance or _ROUNDING))
    if len(values) <= 2 and np.ptp(values) <= _TWO_FLOAT32_ULP * abs(values[0]):
        starts[1:] = False
    both = values[starts][np.cumsum(starts) - 1][which]
    return both[: len(ours)], both[len(ours) :]


def _of_a_number(ours: np.ndarray, theirs: np.ndarray) -> Iterator[_Feature]:
    """The features of a scalar statistic."""
    ours, theirs = _without_rounding(ours, theirs)
    both = np.append(ours, theirs)
    median, cuts = np.median(both), np.unique(np.quantile(both, _QUANTILES, method="lower"))
    yield _Feature(ours, theirs, _MEAN_SHARE, "mean")
    yield _Feature(abs(ours - median), abs(theirs - median), _SPREAD_SHARE, "spread")
    for cut in cuts:
        yield _Feature(
            1.0 * (ours <= cut), 1.0 * (theirs <= cut), _QUANTILES_SHARE / len(cuts), "distribution"
        )


def _of_entries(ours: np.ndarray, theirs: np.ndarray) -> Iterator[_Feature]:
    """The features of an array: the mean and spread of the entries that differ most.

    The correction counts every entry, so leaving most of them untested can only raise the p-value.
    """
    entries = ours.shape[1]
    width = max(1, _NUMBERS_AT_ONCE // (len(ours) + len(theirs)))
    kinds = ["mean"] if ours.dtype == bool else ["mean", "spread"]

    def feature(kind: str, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        both = np.concatenate([ours[:, columns], theirs[:, columns]], dtype=float)
        both = both if kind == "mean" else abs(both - np.median(both, axis=0))
        return both[: len(ours)], both[len(ours) :]

    for kind in kinds:
        gaps = []
        for first in range(0, entries, width):
            a, b = feature(kind, slice(first, first + width))
            gaps.append(
                (a.mean(0) - b.mean(0)) ** 2 / (a.var(0) + b.var(0) + np.finfo(np.float32).tiny)
            )
        for entry in np.argsort(-np.concatenate(gaps), kind="stable")[:_ENTRIES_TESTED].tolist():
            a, b = feature(kind, slice(entry, entry + 1))
            yield _Feature(
                *_without_rounding(a[:, 0], b[:, 0]), 1 / (entries * len(kinds)), kind, entry
            )
