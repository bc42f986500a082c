"""Measure the autocorrelation of Markov chains, and detect it where it should be absent."""

import math
import warnings
from collections.abc import Iterable

import numpy as np
from scipy import fft, stats

_SIGNIFICANCE = 1e-7  # This is so small that independent samples almost never cause a warning.
_BLOCK_LENGTH = 16  # Means over blocks reveal a slow drift that single samples would hide.


def effective_size(paths: np.ndarray) -> float:
    """Estimate the effective sample size of the mean of `paths`, of shape [chains, steps].

    Each chain is split in two, so that chains which drift or disagree get a small effective size.
    The sum of the autocorrelations is truncated by Geyer's initial monotone sequence. The result is
    NaN if the paths are constant.

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16, 667–718.
    """
    steps = paths.shape[1] // 2
    if np.ptp(paths) == 0:
        return math.nan
    if steps < 2:
        return float(len(paths))
    halves = np.concatenate([paths[:, :steps], paths[:, -steps:]]).astype(float)
    means, length = halves.mean(1, keepdims=True), fft.next_fast_len(2 * steps)
    power = (abs(fft.rfft(halves - means, length)) ** 2).mean(0)
    covariance = fft.irfft(power, length)[:steps] / steps
    variance = covariance[0] + means.var(ddof=1)
    if not variance:  # Only the middle step, which is in neither half, differed.
        return math.nan
    correlation = 1 - (covariance[0] * steps / (steps - 1) - covariance) / variance
    correlation[0] = 1
    pairs = correlation[: steps - steps % 2].reshape(-1, 2).sum(1)
    positive = pairs[: np.append(pairs > 0, False).argmin()]
    autocorrelation_time = 2 * np.minimum.accumulate(positive).sum() - 1
    return float(halves.size / max(autocorrelation_time, 1 / math.log10(halves.size)))


def warn_if_autocorrelated(name: str, series: Iterable[np.ndarray]) -> bool:
    """Warn if the argument called `name` seems autocorrelated, and return whether it does.

    Each of the `series` has one number for each sample, in the order in which the user gave them.
    """
    for numbers in series:
        blocks = numbers[: len(numbers) - len(numbers) % _BLOCK_LENGTH].reshape(-1, _BLOCK_LENGTH)
        if min(_runs_p_value(numbers), _runs_p_value(blocks.mean(1))) < _SIGNIFICANCE:
            warnings.warn(
                f"successive rows of {name} are correlated, so they are not independent, and this "
                "p-value may be far too small. For the path of a Markov chain, use "
                "checks.compare(..., chains=True). If the rows were only sorted, shuffle them",
                RuntimeWarning,
                stacklevel=3,
            )
            return True
    return False


def _runs_p_value(numbers: np.ndarray) -> float:
    """The exact p-value of too few runs above the median (Wald and Wolfowitz, 1940)."""
    if len(numbers) < 2:
        return 1.0
    median = np.median(numbers)
    # Values equal to the median go to whichever side makes the split more even.
    is_high = min(numbers > median, numbers >= median, key=lambda x: abs(x.mean() - 0.5))
    count, highs = len(numbers), int(is_high.sum())
    if highs in (0, count):
        return 1.0
    runs = int(is_high[0]) + int((is_high[1:] & ~is_high[:-1]).sum())
    return float(stats.hypergeom.cdf(runs, count, count - highs + 1, highs))
