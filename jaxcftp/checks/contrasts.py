"""The test of one statistic, between samples and exact samples.

A statistic is tested through several *features*: its value, its distance from the median, and
whether it is below each of some quantiles. Each feature's mean is compared between the two sets.
A feature's p-value is 2 exp(-surprise), a bound in the manner of Chernoff's, which stays
conservative for rare and skewed features where a t-test would not. Bonferroni's inequality then
joins them. So the p-values are too large rather than too small.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxcftp.checks.autocorrelation import effective_size

_QUANTILES = np.array([1 / 256, 1 / 32, *np.arange(1, 8) / 8, 31 / 32, 255 / 256])
_SUSPECTS = 4  # Of many features, only those whose means differ most are tested in full.
_NUMBERS_AT_ONCE = 2**22
_ROUNDING = 1e-5  # Values this close, as a share of their spread or size, are one value.
# An estimated autocorrelation time is raised by this many of its standard errors, each of which is
# about the square root of 8 over the effective size.
_TIME_ERRORS = 1.5
Surprise = Callable[[np.ndarray, np.ndarray], float]  # Of one feature, in ours and in theirs.


class Statistic(NamedTuple):
    """How one statistic compares. If it is an array, the figures are those of its worst entry.

    Attributes:
        p_value: For this statistic alone. It allows for all its entries and features.
        mean: Over the samples.
        reference_mean: Over the exact samples.
        shift: The difference of those two, in standard deviations of the statistic.
        differs_in: Which feature differs most: "mean", "spread" or "distribution".
        entry: The index of the worst entry, or () if the statistic is a number.
        effective_size: How many independent samples would have told as much.
    """

    p_value: float
    mean: float
    reference_mean: float
    shift: float
    differs_in: str
    entry: tuple[int, ...]
    effective_size: float


def of_independent(ours: np.ndarray, theirs: np.ndarray, time: float = 1) -> float:
    """The log likelihood ratio for telling the sets apart by a logistic regression on the feature.

    Each of our samples counts as 1 / `time` of one.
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
    """`least_time` is a floor for each feature's own autocorrelation time."""

    def surprise(ours: np.ndarray, theirs: np.ndarray) -> float:
        size = np.fmin(effective_size(ours.reshape(chains, -1)), len(ours) / least_time)
        time = len(ours) / size * (1 + _TIME_ERRORS * math.sqrt(8 / size))
        return of_independent(ours, theirs, max(time, 1))

    return surprise


def of_pairs(ours: np.ndarray, theirs: np.ndarray) -> float:
    """For differences with mean 0, allowing that one large, unseen move balances the rest."""
    change = ours - theirs
    unseen = np.ptp(np.append(ours, theirs))
    return float(change.sum() ** 2 / (change @ change + unseen**2) / 2) if unseen else 0.0


def compared(ours: np.ndarray, theirs: np.ndarray, surprise: Surprise, size: float) -> Statistic:
    shape = ours.shape[1:]
    ours, theirs = ours.reshape(len(ours), -1), theirs.reshape(len(theirs), -1)
    groups = _of_entries(ours, theirs) if shape else _of_a_number(ours[:, 0], theirs[:, 0])
    found = []
    for group in groups:
        p_value = 2 * math.exp(-surprise(group.ours, group.theirs)) / group.share
        found.append((p_value, group.kind, group.entry))
    p_value, kind, entry = min(found, key=lambda x: x[0], default=(1.0, "mean", 0))
    a, b = ours[:, entry].astype(float), theirs[:, entry].astype(float)
    spread = b.std() or a.std()
    shift = (a.mean() - b.mean()) / spread if spread else 0.0
    index = tuple(int(x) for x in np.unravel_index(entry, shape))
    return Statistic(
        min(p_value, 1.0), float(a.mean()), float(b.mean()), float(shift), kind, index, size
    )


class _Feature(NamedTuple):
    ours: np.ndarray
    theirs: np.ndarray
    share: float  # Of the significance level.
    kind: str
    entry: int = 0


def _levelled(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As floats, in which two roundings of one value are equal."""
    both = np.append(ours, theirs).astype(float)
    values, which = np.unique(both, return_inverse=True)
    tolerance = min(_ROUNDING * max(both.std(), abs(np.median(both)) / 16), both.std() / 100)
    starts = np.append(True, np.diff(values) > (tolerance or _ROUNDING))
    if len(values) <= 2 and np.ptp(values) <= 2**-22 * abs(values[0]):
        starts[1:] = False
    both = values[starts][np.cumsum(starts) - 1][which]
    return both[: len(ours)], both[len(ours) :]


def _of_a_number(ours: np.ndarray, theirs: np.ndarray) -> Iterator[_Feature]:
    ours, theirs = _levelled(ours, theirs)
    both = np.append(ours, theirs)
    median, cuts = np.median(both), np.unique(np.quantile(both, _QUANTILES, method="lower"))
    yield _Feature(ours, theirs, 1 / 2, "mean")
    yield _Feature(abs(ours - median), abs(theirs - median), 1 / 4, "spread")
    for cut in cuts:
        yield _Feature(
            1.0 * (ours <= cut), 1.0 * (theirs <= cut), 1 / 4 / len(cuts), "distribution"
        )


def _of_entries(ours: np.ndarray, theirs: np.ndarray) -> Iterator[_Feature]:
    """Each entry's mean and spread. To leave most of them untested only raises the p-value."""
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
        for entry in np.argsort(-np.concatenate(gaps), kind="stable")[:_SUSPECTS].tolist():
            a, b = feature(kind, slice(entry, entry + 1))
            yield _Feature(*_levelled(a[:, 0], b[:, 0]), 1 / (entries * len(kinds)), kind, entry)
