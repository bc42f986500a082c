"""Monte Carlo integration, with honest errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import fft

from jaxcftp.core.arguments import log_value
from jaxcftp.mcmc.forward import as_rows


class Estimate(NamedTuple):
    """A mean, its standard error, and how many independent draws would give that error."""

    mean: float
    standard_error: float
    effective_size: float


def integrate(
    f: Callable[[Any], Any],
    draws: Any,
    log_proposal: Callable[[Any], Any] | None = None,
    *,
    chains: bool = False,
) -> Estimate:
    """∫ f by importance sampling: the mean of f(x) / p(x) over draws x from p.

    Args:
        f: A JAX function of one point, which returns one number. It is float32 unless x64 is on.
        draws: Independent points, one per row, or a `Result`.
        log_proposal: log p, which must be **normalised**. Without it, this is the mean of f.
        chains: Whether `draws` are paths [chains, steps, ...] from `run`. The error then allows
            for their autocorrelation, by Geyer's initial positive sequence.

    Example:
        >>> import numpy as np
        >>> from jaxcftp import mcmc
        >>> x = np.random.default_rng(0).uniform(0, 2, 100_000)
        >>> area = mcmc.integrate(lambda x: 3 * x**2, x, lambda x: -np.log(2))
        >>> print(f"{area.mean:.1f} +/- {area.standard_error:.2f}")
        8.0 +/- 0.02

    Geyer (1992), Statistical Science 7, 473–483.
    """

    def both(x: Any) -> tuple[Any, Any]:
        log_p = 0.0 if log_proposal is None else log_proposal(x)
        return log_value("f", f(x)), log_value("log_proposal", log_p)

    draws = as_rows(draws)
    if min(map(np.ndim, jax.tree.leaves(draws)), default=0) < 1 + chains:
        raise ValueError(f"draws must be an array of {'[chains, steps]' if chains else 'points'}")
    each = jax.vmap(jax.vmap(both)) if chains else jax.vmap(both)
    values, log_p = (np.asarray(x, float) for x in jax.jit(each)(draws))
    with np.errstate(over="ignore", invalid="ignore"):
        terms = values * np.exp(-log_p)
    if terms.size < 2 or not np.isfinite(terms).all():
        raise ValueError("f / p must be finite at every draw, and there must be at least two")
    variance = terms.var(ddof=1)
    size = terms.size / (_correlation_time(terms) if chains and variance else 1)
    return Estimate(float(terms.mean()), float(np.sqrt(variance / size)), float(size))


def _correlation_time(paths: np.ndarray) -> float:
    """About the mean of all chains, so that chains which disagree count as slow."""
    steps = paths.shape[1]
    length = fft.next_fast_len(2 * steps)
    power = (abs(fft.rfft(paths - paths.mean(), length)) ** 2).mean(0)
    covariance = np.pad(fft.irfft(power, length)[:steps], (0, steps % 2))
    pairs = covariance.reshape(-1, 2).sum(1) / covariance[0]
    positive = np.append(pairs > 0, False).argmin()
    return max(2 * pairs[:positive].sum() - 1, 1 / np.log10(10 + paths.size))
