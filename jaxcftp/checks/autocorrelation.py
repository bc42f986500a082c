"""How far from independent the steps of a chain are."""

import math
import warnings
from collections.abc import Iterable

import numpy as np
from scipy import fft, stats

_SIGNIFICANCE = 1e-7  # So that independent samples almost never draw the warning.
_BLOCK = 16  # Means of so many samples show a slow drift that single samples would hide.


def effective_size(paths: np.ndarray) -> float:
    """How many independent draws would give as precise a mean as these [chains, steps].

    Each chain is split in two, so that chains which drift or disagree count as slow. The sum of
    the autocorrelations ends by Geyer's initial monotone sequence. If nothing varies, it is NaN.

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
    time = 2 * np.minimum.accumulate(positive).sum() - 1
    return float(halves.size / max(time, 1 / math.log10(halves.size)))


def warn_if_autocorrelated(name: str, series: Iterable[np.ndarray]) -> bool:
    """Each of the `series` has a number for each sample, in the order in which they were given."""
    for numbers in series:
        whole_blocks = numbers[: len(numbers) - len(numbers) % _BLOCK].reshape(-1, _BLOCK)
        if min(_runs_p_value(numbers), _runs_p_value(whole_blocks.mean(1))) < _SIGNIFICANCE:
            warnings.warn(
                f"successive rows of {name} are alike, so they are not independent, and this "
                "p-value may be far too small. For the path of a Markov chain, use "
                "checks.compare(..., chains=True). If the rows were only sorted, shuffle them",
                RuntimeWarning,
                stacklevel=3,
            )
            return True
    return False


def _runs_p_value(numbers: np.ndarray) -> float:
    """The exact chance of so few runs of numbers above the median (Wald and Wolfowitz, 1940)."""
    if len(numbers) < 2:
        return 1.0
    median = np.median(numbers)
    is_high = min(numbers > median, numbers >= median, key=lambda x: abs(x.mean() - 0.5))
    count, highs = len(numbers), int(is_high.sum())
    if highs in (0, count):
        return 1.0
    runs = int(is_high[0]) + int((is_high[1:] & ~is_high[:-1]).sum())
    return float(stats.hypergeom.cdf(runs, count, count - highs + 1, highs))
