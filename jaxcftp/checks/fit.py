"""Tests of independent samples: against an exact law, and against other samples."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxcftp.checks import chi_square, rare
from jaxcftp.checks.autocorrelation import warn_if_autocorrelated
from jaxcftp.checks.laws import Law, exact_law
from jaxcftp.core.kernel import Coupling
from jaxcftp.core.result import samples_of

_LEAST_EXPECTED = 10  # in a cell, for the chi-square law to hold
_RARE_SHARE = 0.04  # of the false alarms, which go to the tests of rare states
_CLEAR = 1e-3  # a p-value that is given even when the samples are too few for chi-square


class Fit(NamedTuple):
    """How well samples agree.

    Attributes:
        p_value: The chance of so poor a fit if they come from the same law.
        total_variation: The distance seen, from 0 to 1.
        noise: The mean total variation that a perfect sampler would show.
        cells: How many cells the test had, after rare states were pooled.
        impossible: How many samples have probability 0. Any at all makes the p-value 0.
    """

    p_value: float
    total_variation: float
    noise: float
    cells: int
    impossible: int = 0


def goodness_of_fit(samples: Any, law: Any) -> Fit:
    """Test independent samples against an exact law. Autocorrelated samples draw a warning.

    A chi-square test, with rare states pooled, is joined by exact tests for an excess in those.

    Args:
        samples: One per row, or a `Result`.
        law: A small built-in model, a `Law`, a mapping from states to probabilities, or those of
            the states 0, 1, 2, ….

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((2, 2)), beta=0.4)
        >>> jaxcftp.checks.goodness_of_fit(jaxcftp.sample(model, 0, 10_000), model).p_value > 1e-6
        True
    """
    (_, chance), counts, n = tally(samples, law)
    warn_if_autocorrelated("samples", _series(_rows(samples)))
    impossible = int(n - counts[chance > 0].sum())
    distance = float(abs(counts / n - chance).sum() + (n - counts.sum()) / n) / 2
    # De Moivre's mean absolute deviation of a binomial count.
    above = np.floor(n * chance) + 1
    noise = float((above * (1 - chance) * stats.binom.pmf(above, n, chance)).sum() / n)
    order = np.argsort(chance, kind="stable")
    cell = _pooled(n * chance[order])
    observed, expected = (np.bincount(cell, x[order]) for x in (counts, n * chance))
    if impossible or np.count_nonzero(chance) == 1:
        return Fit(float(not impossible), distance, noise, len(observed), impossible)
    possible = order[chance[order] > 0]
    pooled = chi_square.against_law(observed, expected) if len(observed) > 1 else 1.0
    p_value = _joined(pooled, rare.against_law(counts[possible], chance[possible]))
    if len(observed) < 2 and p_value > _CLEAR:
        raise ValueError(f"{n:,} samples are too few to test this law; draw more")
    return Fit(p_value, distance, noise, len(observed))


def two_sample(samples: Any, reference: Any) -> Fit:
    """Test whether two sets of independent samples share a law, such as yours and exact ones.

    Rows are states, which must recur often, or else single numbers such as energies. Numbers are
    pooled with their neighbours in size, both finely and coarsely. Rare states are also tested
    unpooled, and the p-value allows for all these looks. The total variation is over the fine
    cells, or the coarse ones for floats.
    """
    a, b = _rows(samples), _rows(reference)
    fit = between_rows(a, b)
    if not warn_if_autocorrelated("samples", _series(a)):
        warn_if_autocorrelated("reference", _series(b))
    return fit


def _series(rows: np.ndarray) -> list[np.ndarray]:
    """A few numbers for each row, in which autocorrelation would show."""
    if rows.shape[1] <= 1:
        return list(rows.T.astype(float))
    changes = (rows[:, 1:] != rows[:, :-1]).sum(1)
    return [rows.sum(1, dtype=float), changes, rows[:, 0].astype(float), rows[:, -1].astype(float)]


def between_rows(a: np.ndarray, b: np.ndarray, may_refuse: bool = True) -> Fit:
    """`two_sample` of two tables. Too few rows to test are an error, if it `may_refuse`."""
    if a.shape[1] != b.shape[1]:
        raise ValueError(f"samples have {a.shape[1]} entries each, but reference {b.shape[1]}")
    both, numbers = _together(a, b), a.shape[1] == 1
    state = _levels(both.ravel()) if numbers else _numbered(both)
    totals, share = np.bincount(state), min(len(a), len(b)) / len(both)
    if len(totals) == 1:
        return Fit(1.0, 0.0, 0.0, 1)
    if not numbers and totals[totals > 1].sum() < len(both) / 2:
        raise ValueError(
            "most of these states occur only once, so no test of them could fail; compare a "
            "number such as the energy of each, or use checks.compare"
        )
    order = np.arange(len(totals)) if numbers else np.argsort(totals, kind="stable")
    cell = _pooled(share * totals[order])[np.argsort(order)]
    table = np.array(
        [np.bincount(x, minlength=cell.max() + 1) for x in np.split(cell[state], [len(a)])]
    )
    # Fine cells alone would drown a smooth difference in noise, and coarse ones hide a rough one.
    group = _pooled(share * table.sum(0), (share * len(both)) ** 0.8 / 2 if numbers else np.inf)
    coarse = np.array([np.bincount(group, x) for x in table])
    first = np.bincount(state[: len(a)], minlength=len(totals))
    pooled = chi_square.between_sets(coarse, table) if cell.any() else 1.0
    p_value = _joined(pooled, rare.between_sets(first[order], totals[order]))
    if may_refuse and not cell.any() and p_value > _CLEAR:
        raise ValueError("there are too few samples to compare; draw more")
    if not cell.any():  # one cell would show no distance
        table = np.array([first, totals - first])
    if both.dtype.kind == "f" and coarse.shape[1] > 1:
        table = coarse
    distance = abs(table[0] / len(a) - table[1] / len(b)).sum() / 2
    chance = table.sum(0) / len(both)
    noise = np.sqrt(chance * (1 - chance) * (1 / len(a) + 1 / len(b)) / (2 * np.pi)).sum()
    return Fit(p_value, float(distance), float(noise), table.shape[1])


def _joined(pooled: float, unpooled: float) -> float:
    """Bonferroni's bound, with unequal shares."""
    return min(pooled / (1 - _RARE_SHARE), unpooled / _RARE_SHARE, 1.0)


def tally(samples: Any, law: Any) -> tuple[Law, np.ndarray, int]:
    """The law, how often each of its states was seen, and the number of samples."""
    if isinstance(law, Coupling):
        law = exact_law(law)
    elif isinstance(samples, Coupling):
        raise TypeError("the samples come first, and then the model or its law")
    elif isinstance(law, Mapping) or hasattr(law, "to_dict") and law.index.dtype.kind in "biuf":
        law = Law(*map(np.array, zip(*law.items(), strict=True)))
    elif not isinstance(law, Law):
        law = Law(np.arange(np.size(law)), np.ravel(law))
    chance, states, rows = np.asarray(law.probabilities, float), _rows(law.states), _rows(samples)
    if chance.shape != (len(states),) or not (chance >= 0).all() or abs(chance.sum() - 1) > 1e-4:
        raise ValueError("a law needs one probability for each state, and they must sum to 1")
    if rows.shape[1] != states.shape[1]:
        raise ValueError(f"samples have {rows.shape[1]} entries each, but states {states.shape[1]}")
    number = _numbered(_together(states, rows))
    listed, seen = np.split(number, [len(states)])
    if len(np.unique(listed)) < len(listed):
        raise ValueError("the law lists a state twice; add up its probabilities")
    counts = np.bincount(seen, minlength=number.max() + 1)[listed]
    return Law(np.asarray(law.states), chance / chance.sum()), counts, len(rows)


def _rows(samples: Any) -> np.ndarray:
    array = np.asarray(samples_of(samples))
    if not array.ndim or not len(array) or array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise ValueError("samples must be an array of numbers with one sample per row, and no NaN")
    return array.reshape(len(array), -1)


def _together(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """At the lesser precision, so that 0.1 is one state."""
    floats = a.dtype.kind == b.dtype.kind == "f"
    return np.concatenate([a, b], dtype=min(a.dtype, b.dtype) if floats else None)


def _levels(numbers: np.ndarray) -> np.ndarray:
    """Each number's rank. A few that differ only as float32 roundings of one value share theirs."""
    values, rank = np.unique(numbers, return_inverse=True)
    if values.dtype.kind != "f" or not np.isfinite(values).all():
        return rank
    size = np.maximum(abs(values[1:]), np.median(abs(values)))
    close = np.diff(values) <= np.minimum(1e-6 * size, 1e-3 * np.ptp(values))
    run = np.cumsum(np.append(0, ~close))
    close &= np.bincount(run)[run[1:]] <= 16  # a long run is a continuum
    return np.cumsum(np.append(0, ~close))[rank]


def _numbered(rows: np.ndarray) -> np.ndarray:
    """A number for each row, the same for equal rows."""
    if not rows.shape[1]:
        return np.zeros(len(rows), int)
    rows = np.ascontiguousarray(rows + np.zeros((), rows.dtype))  # -0 is 0
    return np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_inverse=True)[1]


def _pooled(expected: np.ndarray, least: float = _LEAST_EXPECTED) -> np.ndarray:
    """A cell for each entry: runs of neighbours, each expected at least `least` times."""
    cells, cell, filled = [], 0, 0.0
    for amount in expected.tolist():
        cells.append(cell)
        filled += amount
        if filled >= least:
            cell, filled = cell + 1, 0.0
    return np.minimum(cells, max(cell - 1, 0))
