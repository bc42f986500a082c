"""log Z, as the integral of a mean slope along a path of models from t = 0 to t = 1.

The path is cut into strata, with two random points in each, whose difference gives the variance.
A pilot puts more strata where the slope changes fast, so that no change hides between the points.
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
        if estimate.standard_error <= error:
            return estimate
        samples = _MARGIN * estimate.effective_size * estimate.standard_error**2 / allowed
        fine_enough = 2 * strata
    raise ValueError(f"an error of {error:g} needs {samples:.1g} samples; allow a larger one")


def _pilot(model: Any, keys: Iterator[Array], bar: Bar) -> tuple[np.ndarray, float, float]:
    """Edges of strata; the variance from placing their points; and that from one draw in each."""
    edges = np.linspace(0, 1, _PILOT_POINTS)
    for attempt in range(1, _MOST_PILOTS + 1):
        slopes, widths = _slopes(model, next(keys), edges, _PILOT_DRAWS, bar), np.diff(edges)
        hidden = widths * abs(np.diff(slopes.mean(1)))
        if hidden.max() <= _UNEVEN * hidden.mean() or attempt == _MOST_PILOTS:
            break
        shares = np.cumsum([0, *(widths + 1 / len(widths) + hidden / hidden.sum())])
        edges = np.interp(np.linspace(0, shares[-1], len(edges)), shares, edges)
    variances = slopes.var(1, ddof=1)
    noise = widths**2 @ (variances[:-1] + variances[1:]) / 2
    return edges, hidden @ hidden / 24, noise  # a uniform point has 1 / 12, and there are two


def _integral(model: Any, key: Array, edges: np.ndarray, draws: int, bar: Bar) -> Estimate:
    (for_points, for_samples), widths = jax.random.split(key), np.diff(edges)
    words = np.asarray(jax.random.bits(for_points, (2, len(widths)), jnp.uint32))
    points = edges[:-1] + widths * (words + 0.5) / WORD
    slopes = _slopes(model, for_samples, points.ravel(), draws, bar)
    first, second = widths * slopes.mean(1).reshape(2, -1)
    mean = model.log_partition_at_zero() + (first + second).sum() / 2
    return Estimate(float(mean), float(np.linalg.norm(first - second) / 2), float(slopes.size))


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
