"""Monte Carlo integration by importance sampling, with standard errors.

Densities in many dimensions easily underflow float32, which would silently give an integral of 0.
So f is watched for underflow, doubtful draws are evaluated again in float64, and the ratios f / p
are summed in units of a common power of 2. If that is still not enough, an error says so.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import fft

from jaxcftp.core.arguments import as_function, log_value
from jaxcftp.core.pytree import bounded_jit
from jaxcftp.core.result import Result
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.mcmc.forward import as_rows, type_of_one
from jaxcftp.mcmc.ranges import watched
from jaxcftp.tracing.fresh import Traced, Tracing

_Function = Callable[[PyTree], ArrayLike]
_Functions = tuple[_Function, _Function]  # These are f and log p.

_LOG_2 = np.log(2)
_LOG_TINY = np.log(np.finfo(float).tiny)
# Underflow may remove this fraction of the greatest term from the sum, and no more.
_LOG_NEGLIGIBLE = np.log(1e-9)
_USE_LOGS = "pass log f with log=True, and compute it and log p as sums of logs"


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error.

    Attributes:
        mean: The estimate.
        standard_error: The estimated standard deviation of `mean`.
        effective_size: The number of independent draws that would give this standard error. From
            `log_partition`, it is the number of samples in the estimate, or infinity for an exact
            result.

    Example:
        >>> from jaxcftp import mcmc
        >>> mcmc.integrate(lambda x: x, [1.0, 3.0])
        Estimate(mean=2.0, standard_error=1.0, effective_size=2.0)
    """

    mean: float
    standard_error: float
    effective_size: float


def integrate(
    f: Callable[[PyTree], ArrayLike],
    draws: PyTree | Result,
    log_proposal: Callable[[PyTree], ArrayLike] | None = None,
    *,
    chains: bool = False,
    log: bool = False,
) -> Estimate:
    r"""Estimate an integral by importance sampling, or a mean from draws or Markov chains.

    For draws :math:`x_i` from a density :math:`p`, the estimate is

    .. math::

        \int f(x) \, dx \approx \frac{1}{n} \sum_{i=1}^n \frac{f(x_i)}{p(x_i)}.

    The standard error comes from the observed terms. If a few draws make up most of the sum, both
    the estimate and its error tend to be too low.

    Args:
        f: A JAX function of one point, which returns one number. It runs in float32 unless x64 is
            enabled. Where that underflows or overflows, it is evaluated again in float64.
        draws: Independent points, as an array with one in each row, a pytree of such arrays, or a
            `Result`.
        log_proposal: The function log p, where p must be **normalised**. Without it, the result is
            the plain mean of f.
        chains: Whether `draws` has shape [chains, steps, ...] and holds paths, such as those from
            `run`. The standard error then allows for autocorrelation, by Geyer's initial positive
            sequence.
        log: Whether `f` returns log f, which may be `-inf`. Use this in hundreds of dimensions,
            where a density underflows even float64.

    Returns:
        An `Estimate`, with the mean, its standard error and the effective sample size.

    Raises:
        ValueError: If there are fewer than two draws, a function does not return one number, f / p
            is not finite at some draw, or f or the integral is beyond float64's range.

    Example:
        >>> import numpy as np
        >>> from jaxcftp import mcmc
        >>> x = np.random.default_rng(0).uniform(0, 2, 100_000)
        >>> area = mcmc.integrate(lambda x: 3 * x**2, x, lambda x: -np.log(2))
        >>> print(f"{area.mean:.1f} +/- {area.standard_error:.2f}")
        8.0 +/- 0.02

    References:
        Geyer (1992), Statistical Science 7, 473–483.
    """
    axes = 2 if chains else 1  # So many leading axes index the draws.
    if min(map(np.ndim, jax.tree.leaves(as_rows(draws))), default=0) < axes:
        form = "[chains, steps, ...]" if chains else "[draws, ...]"
        raise ValueError(f"draws must be an array of shape {form}")
    functions = (
        as_function("f", f),
        as_function("log_proposal", _no_weight if log_proposal is None else log_proposal),
    )
    values, log_p, lost = _evaluate_in_range(functions, draws, axes, log)
    # f is signed * exp(logs), whichever way it was given.
    signed, logs = (np.ones_like(values), values) if log else (values, np.zeros_like(values))
    if values.size < 2 or not (np.isfinite(signed) & (logs < np.inf) & (log_p > -np.inf)).all():
        raise ValueError(
            "f / p must be finite at every draw, and there must be at least two draws; if f or p "
            f"is too large or small for float64, {_USE_LOGS}"
        )
    with np.errstate(divide="ignore"):
        _require_no_loss(logs + np.log(abs(signed)), log_p, lost)
    if not signed.any() and log_p.max() < _LOG_TINY:  # Python may have rounded a factor to 0.
        raise ValueError(f"f is 0 at every draw, and p is too small for float64; {_USE_LOGS}")
    terms, exponent = _scaled(signed, logs - log_p)
    variance = terms.var(ddof=1)
    size = terms.size / (_correlation_time(terms) if chains and variance else 1)
    mean, error = _unscaled(terms.mean(), np.sqrt(variance / size), exponent)
    return Estimate(mean, error, float(size))


def _no_weight(x: PyTree) -> float:
    return 0.0


def _evaluate_in_range(
    functions: _Functions, draws: PyTree | Result, axes: int, log: bool
) -> np.ndarray:
    """Evaluate at each draw, and again in float64 wherever float32's range was not enough.

    The result has three rows: f, log p, and the `lost` of `ranges.watched`, which is -inf unless f
    underflowed.
    """
    with warnings.catch_warnings():  # A constant too large for float32 is dealt with below.
        warnings.filterwarnings("ignore", "overflow encountered in cast")
        found = _evaluate(functions, as_rows(draws), axes)
    values, log_p, lost = found
    finite = (values < np.inf if log else np.isfinite(values)) & np.isfinite(log_p)
    doubtful = ~finite | (lost > -np.inf)
    if doubtful.any() and not jax.enable_x64.value:
        # Code that insists on float32 may fail here. Its first values then stand, or are refused.
        with jax.enable_x64(True), contextlib.suppress(TypeError, jax.errors.JaxRuntimeError):
            again = _evaluate(functions, jax.tree.map(_widened, as_rows(draws)), axes)
            found = np.where(doubtful, again, found)
    return found


def _widened(x: Array) -> Array:
    return x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x


def _evaluate(functions: _Functions, draws: PyTree, axes: int) -> np.ndarray:
    trace, point = Tracing(), type_of_one(draws, axes)
    f, log_proposal = (trace(x, point) for x in functions)
    for name, traced in (("f", f), ("log_proposal", log_proposal)):
        if not isinstance(traced.returns, jax.ShapeDtypeStruct):
            raise ValueError(f"{name} must return one number, not {traced.returns}")
    shape = jax.tree.leaves(draws)[0].shape[:axes]
    rows = jax.tree.map(lambda x: x.reshape(np.prod(x.shape[:axes]), *x.shape[axes:]), draws)
    return np.array(_at_each(f, log_proposal, rows), float).reshape(3, *shape)


@bounded_jit
def _at_each(f: Traced, log_proposal: Traced, rows: PyTree) -> tuple[Array, Array, Numbers]:
    def one(x: PyTree) -> tuple[Array, Array, Numbers]:
        value, lost = watched(f, x)
        return log_value("f", value), log_value("log_proposal", log_proposal(x)), lost

    return jax.vmap(one)(rows)


def _scaled(signed: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """`signed * exp(logs)` in units of a power of 2 near its greatest value, and that exponent."""
    fractions, exponents = np.frexp(signed)
    powers = np.where(signed == 0, -np.inf, exponents + logs / _LOG_2)
    unit = np.floor(powers.max()) if powers.max() > -np.inf else 0.0
    return fractions * np.exp2(powers - unit), unit


def _unscaled(mean: float, error: float, exponent: float) -> list[float]:
    """The mean and its error, each multiplied by `2**exponent`, if float64 can hold them."""
    log_size = np.log(max(abs(mean), error) or 1) + exponent * _LOG_2
    if (mean or error) and abs(log_size) > -_LOG_TINY:
        raise ValueError(
            f"the integral is about exp({log_size:.0f}), beyond float64's range; pass "
            f"log f {'-' if log_size > 0 else '+'} {abs(log_size):.0f} with log=True, which gives "
            "the integral in that unit"
        )
    return np.ldexp([mean, error], int(exponent)).tolist()


def _require_no_loss(log_f: np.ndarray, log_p: np.ndarray, lost: np.ndarray) -> None:
    """Raise ValueError if the draws at which f underflowed to 0 could have changed the sum."""
    zero = log_f == -np.inf
    # A later factor may have enlarged a value that underflowed. We assume that it stayed below
    # the square root of the underflow threshold, and below every value that did not underflow.
    most = np.minimum(lost[zero] / 2, log_f[~zero].min(initial=np.inf)) - log_p[zero]
    allowed = (log_f - log_p).max() + _LOG_NEGLIGIBLE - np.log(log_f.size)
    if (most > allowed).any():
        raise ValueError(f"f underflows to 0 at {zero.sum():,} of {zero.size:,} draws; {_USE_LOGS}")


def _correlation_time(paths: np.ndarray) -> float:
    """The integrated autocorrelation time of paths [chains, steps].

    Deviations are taken from the mean of all the chains, so chains that disagree get a long time.
    """
    steps = paths.shape[1]
    length = fft.next_fast_len(2 * steps)
    power = (abs(fft.rfft(paths - paths.mean(), length)) ** 2).mean(0)
    covariance = np.pad(fft.irfft(power, length)[:steps], (0, steps % 2))
    pairs = covariance.reshape(-1, 2).sum(1) / covariance[0]
    positive = np.append(pairs > 0, False).argmin()
    return max(2 * pairs[:positive].sum() - 1, 1 / np.log10(10 + paths.size))
