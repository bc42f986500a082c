"""Test independent samples, state by state, against an exact law or against other samples.

Both tests pool rare states into cells and apply a chi-square test from `chi_square`. The tests in
`rare` then look for differences that the pooling hides.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxcftp.checks import chi_square, rare
from jaxcftp.checks.autocorrelation import warn_if_autocorrelated
from jaxcftp.checks.laws import Law, exact_law
from jaxcftp.core.kernel import Coupling
from jaxcftp.core.result import Result, samples_of

# A model, a `Law`, a mapping from states to probabilities, or the probabilities of 0, 1, 2, ...
LawLike: TypeAlias = Coupling | Law | Mapping[Any, float] | ArrayLike

_LEAST_EXPECTED = 10  # The chi-square approximation needs this expected count in each cell.
_RARE_SHARE = 0.04  # The tests of rare states use this share of the significance level.
_CLEAR_FAILURE = 1e-3  # A smaller p-value is reported even with too few samples for chi-square.
_SUM_TOLERANCE = 1e-4  # A law's probabilities must sum to 1 within this.
# Two floats are roundings of one value if their gap is small beside both their size and the range
# of all the values. A long run of such gaps is a continuous law, and is not merged.
_GAP_TO_SIZE, _GAP_TO_RANGE, _LONGEST_RUN = 1e-6, 1e-3, 16


class Fit(NamedTuple):
    """The result of `goodness_of_fit` or `two_sample`.

    Attributes:
        p_value: The probability of a fit at least this poor if the two laws are the same.
        total_variation: The observed total variation distance, from 0 to 1.
        noise: The mean total variation distance that a correct sampler would show with this many
            samples. Judge `total_variation` against this, and not against 0.
        cells: The number of cells in the test, after rare states were pooled.
        impossible: The number of samples that have probability 0. If there are any, the p-value is
            0.

    Example:
        >>> from jaxcftp import checks
        >>> fit = checks.goodness_of_fit([0, 1] * 50 + [2], [0.5, 0.5, 0])
        >>> fit.p_value, fit.impossible
        (0.0, 1)
    """

    p_value: float
    total_variation: float
    noise: float
    cells: int
    impossible: int = 0


def goodness_of_fit(samples: ArrayLike | Result, law: LawLike) -> Fit:
    """Test whether independent samples come from a given discrete law.

    States are pooled until each cell has an expected count of 10, and the cells get a chi-square
    test. Exact tests then look for an excess in the rare states, and one p-value covers all the
    tests. If the samples seem autocorrelated, you get a `RuntimeWarning`.

    Args:
        samples: An array with one sample in each row, or a `Result`.
        law: A built-in model that is small enough for `exact_law`, a `Law`, a mapping from states
            to probabilities, or an array of the probabilities of the states 0, 1, 2, ….

    Returns:
        A `Fit`, with the p-value and the total variation distance.

    Raises:
        TypeError: If the model comes before the samples, or its states cannot be listed.
        ValueError: If the probabilities do not sum to 1, the samples and the states differ in size,
            or there are too few samples to test.

    Example:
        >>> import numpy as np
        >>> from jaxcftp import checks
        >>> samples = np.random.default_rng(0).choice(3, 1000, p=[0.5, 0.3, 0.2])
        >>> checks.goodness_of_fit(samples, [0.5, 0.3, 0.2]).p_value > 1e-6
        True
        >>> checks.goodness_of_fit(samples, [0.3, 0.5, 0.2]).p_value > 1e-6
        False
    """
    (_, chance), counts, n = tally(samples, law)
    warn_if_autocorrelated("samples", _summaries(_rows(samples)))
    impossible = int(n - counts[chance > 0].sum())
    distance = float(abs(counts / n - chance).sum() + (n - counts.sum()) / n) / 2
    # De Moivre's mean absolute deviation of a binomial count.
    above = np.floor(n * chance) + 1
    noise = float((above * (1 - chance) * stats.binom.pmf(above, n, chance)).sum() / n)
    order = np.argsort(chance, kind="stable")
    cell = _pooled(n * chance[order])
    observed, expected = (np.bincount(cell, x[order]) for x in (counts, n * chance))
    if impossible or np.count_nonzero(chance) == 1:
        return Fit(0.0 if impossible else 1.0, distance, noise, len(observed), impossible)
    possible = order[chance[order] > 0]
    pooled = chi_square.against_law(observed, expected) if len(observed) > 1 else 1.0
    p_value = _combined(pooled, rare.against_law(counts[possible], chance[possible]))
    if len(observed) < 2 and p_value > _CLEAR_FAILURE:
        raise ValueError(f"{n:,} samples are too few to test this law; draw more")
    return Fit(p_value, distance, noise, len(observed))


def two_sample(samples: ArrayLike | Result, reference: ArrayLike | Result) -> Fit:
    """Test whether two sets of independent samples have the same law.

    A sample is either a whole state or a single number, such as an energy. Whole states must recur
    often, so use `compare` for a large model. Numbers are pooled with the nearest values, into both
    fine and coarse cells. Rare values are also tested without pooling, and one p-value covers all
    the tests. If a set seems autocorrelated, you get a `RuntimeWarning`.

    Args:
        samples: An array with one sample in each row, or a `Result`.
        reference: The other set, such as exact samples, in the same form. It may have a different
            number of rows.

    Returns:
        A `Fit`. Its total variation distance is over the fine cells, or over the coarse cells if
        the samples are floats.

    Raises:
        ValueError: If the rows of the two sets differ in size or contain NaN, most states occur
            only once, or there are too few samples to test.

    Example:
        >>> import numpy as np
        >>> from jaxcftp import checks
        >>> x, y = np.random.default_rng(0).normal(size=(2, 1000))
        >>> checks.two_sample(x, y).p_value > 1e-6, checks.two_sample(x + 1, y).p_value > 1e-6
        (True, False)
    """
    a, b = _rows(samples), _rows(reference)
    fit = between_rows(a, b)
    if not warn_if_autocorrelated("samples", _summaries(a)):
        warn_if_autocorrelated("reference", _summaries(b))
    return fit


def _summaries(rows: np.ndarray) -> list[np.ndarray]:
    """A few scalar summaries of each row, in which autocorrelation would show."""
    if rows.shape[1] <= 1:
        return list(rows.T.astype(float))
    changes = (rows[:, 1:] != rows[:, :-1]).sum(1)
    return [rows.sum(1, dtype=float), changes, rows[:, 0].astype(float), rows[:, -1].astype(float)]


def between_rows(a: np.ndarray, b: np.ndarray, may_refuse: bool = True) -> Fit:
    """The test of `two_sample`, on two arrays of shape [samples, entries].

    If `may_refuse` is true, too few rows for a chi-square test raise a ValueError.
    """
    if a.shape[1] != b.shape[1]:
        raise ValueError(
            f"samples have {a.shape[1]} entries each, but those of reference have {b.shape[1]}"
        )
    both, are_scalars = _concatenated(a, b), a.shape[1] == 1
    state = _ranks(both.ravel()) if are_scalars else _numbered(both)
    totals, share = np.bincount(state), min(len(a), len(b)) / len(both)
    if len(totals) == 1:
        return Fit(1.0, 0.0, 0.0, 1)
    if not are_scalars and totals[totals > 1].sum() < len(both) / 2:
        raise ValueError(
            "most of these states occur only once, so their counts cannot show a difference; "
            "compare a number such as the energy of each state, or use checks.compare"
        )
    # Scalars are pooled with the nearest values, and other states with those of similar frequency.
    order = np.arange(len(totals)) if are_scalars else np.argsort(totals, kind="stable")
    cell = _pooled(share * totals[order])[np.argsort(order)]
    table = np.array(
        [np.bincount(x, minlength=cell.max() + 1) for x in np.split(cell[state], [len(a)])]
    )
    # Fine cells alone would drown a smooth difference in noise, and coarse ones hide a rough one.
    coarse_size = (share * len(both)) ** 0.8 / 2 if are_scalars else np.inf
    group = _pooled(share * table.sum(0), coarse_size)
    coarse = np.array([np.bincount(group, x) for x in table])
    first = np.bincount(state[: len(a)], minlength=len(totals))
    pooled = chi_square.between_sets(coarse, table) if cell.any() else 1.0
    p_value = _combined(pooled, rare.between_sets(first[order], totals[order]))
    if may_refuse and not cell.any() and p_value > _CLEAR_FAILURE:
        raise ValueError("there are too few samples to compare; draw more")
    if not cell.any():  # A single cell would always give a distance of 0.
        table = np.array([first, totals - first])
    if both.dtype.kind == "f" and coarse.shape[1] > 1:
        table = coarse
    distance = abs(table[0] / len(a) - table[1] / len(b)).sum() / 2
    chance = table.sum(0) / len(both)
    noise = np.sqrt(chance * (1 - chance) * (1 / len(a) + 1 / len(b)) / (2 * np.pi)).sum()
    return Fit(p_value, float(distance), float(noise), table.shape[1])


def _combined(pooled: float, unpooled: float) -> float:
    """Combine the two p-values by a weighted Bonferroni correction."""
    return min(pooled / (1 - _RARE_SHARE), unpooled / _RARE_SHARE, 1.0)


def tally(samples: ArrayLike | Result, law: LawLike) -> tuple[Law, np.ndarray, int]:
    """The normalised law, the count of each of its states, and the number of samples."""
    if isinstance(samples, Coupling) and not isinstance(law, Coupling):
        raise TypeError("the samples come first, and then the model or its law")
    law = _as_law(law)
    chance, states, rows = np.asarray(law.probabilities, float), _rows(law.states), _rows(samples)
    if (
        chance.shape != (len(states),)
        or not (chance >= 0).all()
        or abs(chance.sum() - 1) > _SUM_TOLERANCE
    ):
        raise ValueError("a law needs one probability for each state, and they must sum to 1")
    if rows.shape[1] != states.shape[1]:
        raise ValueError(
            f"samples have {rows.shape[1]} entries each, "
            f"but the law's states have {states.shape[1]}"
        )
    number = _numbered(_concatenated(states, rows))
    listed, seen = np.split(number, [len(states)])
    if len(np.unique(listed)) < len(listed):
        raise ValueError("the law lists a state twice; add up its probabilities")
    counts = np.bincount(seen, minlength=number.max() + 1)[listed]
    return Law(np.asarray(law.states), chance / chance.sum()), counts, len(rows)


def _as_law(law: Any) -> Law:
    """Convert a `LawLike`. A pandas Series with a numeric index counts as a mapping."""
    if isinstance(law, Coupling):
        return exact_law(law)
    if isinstance(law, Mapping) or (hasattr(law, "to_dict") and law.index.dtype.kind in "biuf"):
        states, probabilities = zip(*law.items(), strict=True)
        return Law(np.array(states), np.array(probabilities))
    if isinstance(law, Law):
        return law
    return Law(np.arange(np.size(law)), np.ravel(law))


def _rows(samples: ArrayLike | Result) -> np.ndarray:
    array = np.asarray(samples_of(samples))
    if not array.ndim or not len(array) or array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise ValueError("samples must be an array of numbers with one sample per row, and no NaN")
    return array.reshape(len(array), -1)


def _concatenated(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Join two arrays. Floats take the lower precision, so that 0.1 is one state in both."""
    floats = a.dtype.kind == b.dtype.kind == "f"
    return np.concatenate([a, b], dtype=min(a.dtype, b.dtype) if floats else None)


def _ranks(numbers: np.ndarray) -> np.ndarray:
    """Each number's rank. Values that differ only by float32 rounding share a rank."""
    values, rank = np.unique(numbers, return_inverse=True)
    if values.dtype.kind != "f" or not np.isfinite(values).all():
        return rank
    size = np.maximum(abs(values[1:]), np.median(abs(values)))
    close = np.diff(values) <= np.minimum(_GAP_TO_SIZE * size, _GAP_TO_RANGE * np.ptp(values))
    run = np.cumsum(np.append(0, ~close))
    close &= np.bincount(run)[run[1:]] <= _LONGEST_RUN
    return np.cumsum(np.append(0, ~close))[rank]


def _numbered(rows: np.ndarray) -> np.ndarray:
    """An int label for each row. Equal rows get the same label."""
    if not rows.shape[1]:
        return np.zeros(len(rows), int)
    rows = np.ascontiguousarray(rows + np.zeros((), rows.dtype))  # Adding 0 turns -0.0 into 0.0.
    return np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_inverse=True)[1]


def _pooled(expected: np.ndarray, least: float = _LEAST_EXPECTED) -> np.ndarray:
    """Pool consecutive entries into cells that expect at least `least`. Return each one's cell."""
    cells, cell, filled = [], 0, 0.0
    for amount in expected.tolist():
        cells.append(cell)
        filled += amount
        if filled >= least:
            cell, filled = cell + 1, 0.0
    return np.minimum(cells, max(cell - 1, 0))
