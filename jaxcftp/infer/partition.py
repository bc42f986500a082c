"""log Z, as the integral of a mean slope along a path of models from t = 0 to t = 1.

The path is cut into strata, with two random points in each, whose difference gives the variance.
A pilot puts more strata where the slope changes fast, so that no change hides between the points.
A term of size h in the log weight acts at t near 1 / h. So some strata are always spaced evenly in
log t, which gives each scale its share even if the pilot happens to see nothing there.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.keys import WORD, as_key
from jaxcftp.core.model import checked, parameters_of
from jaxcftp.core.protocols import ChoosesPath, HasLogPartition, HasTemperedPath
from jaxcftp.core.pytree import is_traced
from jaxcftp.driver.calls import sample
from jaxcftp.driver.each import sample_rows
from jaxcftp.driver.options import Options
from jaxcftp.driver.progress import Bar
from jaxcftp.mcmc.estimates import Estimate

_PILOT_POINTS, _PILOT_DRAWS, _MOST_PILOTS = 128, 4, 24
_UNEVEN = 8  # times the mean, beyond which one stratum hides too much
_LEAST_STRATA = 512
_MARGIN = 1.4  # more samples than the pilot's variance asks for, as that is an estimate too
_PLACING = 0.2  # the share of the variance that may come of where the points fall
_MOST_SAMPLES = 2**30
_FIRST_SCALE, _LEAST_SCALE = 2.0**-20, 2.0**-60  # the t down to which strata are even in log t
_NEGLIGIBLE = 0.01  # the most that log Z may change below that t
_FEW_EVENTS, _UNSEEN = 32, 4  # see `_integral`
_FLOAT32_EPS, _ROUNDING_SHARE = 2.0**-23, 0.5


def log_partition(model: Any, key: Any, *, error: float = 0.05) -> Estimate:
    """log Σ exp(`model.log_weight`), with a standard error of at most `error`.

    Where elimination, shuffling or a formula gives it exactly, the standard error is 0. Otherwise
    it is the integral of a mean along a path from a trivial model: for spins, of the energy over β.
    The points on the path are random, so the estimate has no bias from their spacing. Its time
    grows about as 1 / `error`².

    Example:
        >>> import jaxcftp
        >>> estimate = jaxcftp.infer.log_partition(jaxcftp.Ising(jaxcftp.grid(2), 0.5), 0)
        >>> print(f"{estimate.mean:.4f} +/- {estimate.standard_error}")  # log(4 cosh 0.5)
        1.5064 +/- 0.0

    Gelman and Meng (1998), Statistical Science 13, 163–185.
    """
    if not isinstance(error, int | float | np.number) or not 0 < error < math.inf:
        raise ValueError(f"error must be a positive number, not {error!r}")
    if not isinstance(model, HasLogPartition | HasTemperedPath):
        raise TypeError(
            f"a {type(model).__name__} has no partition function that can be found; this takes a "
            "built-in model on a graph, or one of tilings"
        )
    key, model = as_key(key), checked(model)
    if is_traced(parameters_of(model), key):
        raise TypeError(
            "log_partition runs on the host. Its gradient is that of the mean of log_weight over "
            "fixed exact samples"
        )
    exact = model.exact_log_partition() if isinstance(model, HasLogPartition) else None
    if exact is not None:
        return Estimate(exact, 0.0, math.inf)
    if isinstance(model, ChoosesPath):
        # The keys of the estimate count up from 0.
        anchor_key = jax.random.fold_in(key, WORD - 1)
        model = model.path_to_integrate(lambda: sample(model, anchor_key, 1).samples[0])
    assert isinstance(model, HasTemperedPath)
    with Bar(_PILOT_POINTS * _PILOT_DRAWS) as bar:
        return _estimate(model, key, error, bar)


def _estimate(model: HasTemperedPath, key: Array, error: float, bar: Bar) -> Estimate:
    keys = (jax.random.fold_in(key, i) for i in itertools.count())
    # The pilot only sets the sizes, so that its luck cannot choose when to stop.
    edges, placing, noise = _pilot(model, keys, bar)
    pilot, allowed = len(edges) - 1, float(error) ** 2
    fine_enough = max(pilot * (placing / (_PLACING * allowed)) ** (1 / 3), _LEAST_STRATA)
    samples = max(_MARGIN * pilot * noise / allowed, 2 * fine_enough)
    while samples <= _MOST_SAMPLES:
        strata = 2 ** math.ceil(math.log2(fine_enough))
        finer = np.interp(np.linspace(0, pilot, strata + 1), np.arange(len(edges)), edges)
        estimate = _integral(model, next(keys), finer, math.ceil(samples / (2 * strata)), bar)
        # Log weights are float32 on the device, and their rounding need not average out.
        rounding = _FLOAT32_EPS * abs(estimate.mean - model.log_partition_at_zero())
        if rounding > _ROUNDING_SHARE * error:
            raise ValueError(
                f"log Z is about {estimate.mean:.6g}, so float32 rounding could make an error "
                f"of {rounding:.2g}. Allow a larger error, or clamp the spins that a field pins"
            )
        estimate = estimate._replace(standard_error=math.hypot(estimate.standard_error, rounding))
        if estimate.standard_error <= error:
            return estimate
        samples = _MARGIN * estimate.effective_size * estimate.standard_error**2 / allowed
        fine_enough = 2 * strata
    raise ValueError(f"an error of {error:g} needs {samples:.1g} samples; allow a larger one")


def _pilot(model: Any, keys: Iterator[Array], bar: Bar) -> tuple[np.ndarray, float, float]:
    """Edges of strata; the variance from placing their points; and that from one draw in each."""
    scale = _FIRST_SCALE
    edges = _spaced(np.array([0.0, 1.0]), np.zeros(1), scale)
    for attempt in range(1, _MOST_PILOTS + 1):
        slopes, widths = _slopes(model, next(keys), edges, _PILOT_DRAWS, bar), np.diff(edges)
        hidden = widths * abs(np.diff(slopes.mean(1)))
        is_fine_enough = scale * np.ptp(slopes) <= _NEGLIGIBLE or scale == _LEAST_SCALE
        if (is_fine_enough and hidden.max() <= _UNEVEN * hidden.mean()) or attempt == _MOST_PILOTS:
            break
        if not is_fine_enough:
            scale = max(_NEGLIGIBLE / (_UNEVEN * np.ptp(slopes)), _LEAST_SCALE)
        edges = _spaced(edges, 1 / len(widths) + hidden / (hidden.sum() or 1), scale)
    variances = slopes.var(1, ddof=1)
    noise = widths**2 @ (variances[:-1] + variances[1:]) / 2
    return edges, hidden @ hidden / 24, noise  # a uniform point has 1 / 12, and there are two


def _spaced(edges: np.ndarray, shares: np.ndarray, scale: float) -> np.ndarray:
    """New edges: some even in t, some even in log t from `scale`, and the rest by `shares`."""
    grid = np.union1d(edges, np.geomspace(scale, 1, _PILOT_POINTS))
    by_shares = np.interp(grid, edges, np.append(0, np.cumsum(shares)))
    measure = grid + np.log1p(grid / scale) / np.log1p(1 / scale) + by_shares
    return np.interp(np.linspace(0, measure[-1], _PILOT_POINTS), measure, grid)


def _integral(model: Any, key: Array, edges: np.ndarray, draws: int, bar: Bar) -> Estimate:
    (for_points, for_samples), widths = jax.random.split(key), np.diff(edges)
    words = np.asarray(jax.random.bits(for_points, (2, len(widths)), jnp.uint32))
    points = edges[:-1] + widths * (words + 0.5) / WORD
    slopes = _slopes(model, for_samples, points.ravel(), draws, bar)
    first, second = widths * slopes.mean(1).reshape(2, -1)
    mean = model.log_partition_at_zero() + (first + second).sum() / 2
    error = float(np.linalg.norm(first - second) / 2)
    if np.count_nonzero(first != second) < _FEW_EVENTS:
        # The slope changes only by rare events, and a few more of those could have been seen.
        error = math.hypot(error, _UNSEEN * widths.max() / draws)
    return Estimate(float(mean), error, float(slopes.size))


def _slopes(model: Any, key: Array, points: np.ndarray, draws: int, bar: Bar) -> np.ndarray:
    """[points, draws]: the derivative of the log weight along the path, at exact samples."""

    def slope(pair: tuple[Array, Any]) -> Array:
        t, state = pair
        return jax.jvp(lambda t: model.tempered(t).log_weight(state), (t,), (jnp.ones_like(t),))[1]

    bar.expect(len(points) * draws)
    found = sample_rows(
        lambda t: model.tempered(t), points, key, draws, Options(observe=slope, progress=bar)
    )
    return found.samples.astype(float)
