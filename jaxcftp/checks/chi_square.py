"""Chi-square tests of counts, in cells whose expected counts are about 10 or more.

Far in its tail, Pearson's statistic overstates an excess in a small cell, and the likelihood-ratio
statistic G overstates a deficit. So a small p-value is reported only if both statistics give it.
"""

import numpy as np
from scipy import special, stats

_CONFIRM_BELOW = 0.02  # A smaller p-value from Pearson's statistic must be confirmed by G.


def against_law(observed: np.ndarray, expected: np.ndarray) -> float:
    """The p-value of observed counts, given the expected ones. Two cells get an exact test."""
    n, degrees_of_freedom = int(observed.sum()), len(observed) - 1
    if degrees_of_freedom == 1:
        return float(stats.binomtest(int(observed[0]), n, expected[0] / n).pvalue)
    pearson = ((observed - expected) ** 2 / expected).sum()
    williams_correction = 1 + ((1 / expected).sum() - 1 / n) / (6 * degrees_of_freedom)
    ratio = 2 * special.kl_div(observed, expected).sum() / williams_correction
    return _confirmed(*special.chdtrc(degrees_of_freedom, [pearson, max(ratio, 0)]))


def between_sets(coarse: np.ndarray, fine: np.ndarray) -> float:
    """The p-value that two sets of samples share a law.

    Each table has a row for each set and a column for each cell. The cells of `coarse` are unions
    of the cells of `fine`.
    """
    pearson = _nested(coarse, fine, "pearson")
    if pearson >= _CONFIRM_BELOW:
        return pearson
    return _confirmed(pearson, _nested(coarse, fine, "log-likelihood"))


def _nested(coarse: np.ndarray, fine: np.ndarray, statistic: str) -> float:
    """Test between the coarse cells and within them, and combine the two by Šidák's correction.

    That correction applies because the statistic splits into these two independent parts.
    """
    between, whole = (
        stats.chi2_contingency(x, correction=False, lambda_=statistic) for x in (coarse, fine)
    )
    between_cells = between.statistic, between.dof
    within_cells = whole.statistic - between.statistic, whole.dof - between.dof
    parts = [stats.chi2.sf(x, dof) for x, dof in (between_cells, within_cells) if dof]
    return float(stats.beta.cdf(min(parts), 1, len(parts)))


def _confirmed(pearson: float, ratio: float) -> float:
    """Pearson's p-value, raised to that of the likelihood ratio, but not past `_CONFIRM_BELOW`."""
    return float(max(pearson, min(ratio, _CONFIRM_BELOW)))
