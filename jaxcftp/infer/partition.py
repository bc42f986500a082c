"""Compute log Z exactly where a model can, and otherwise by thermodynamic integration.

A model supplies a path of models, from a trivial one at t = 0 to itself at t = 1. The derivative of
log Z along the path is the mean of the *slope*, which is the derivative of the log weight in t. So
log Z is its known value at t = 0 plus the integral of that mean, which exact samples estimate.

The integral uses stratified sampling. Each stratum of t has two uniformly random points, so there
is no discretisation bias, and the difference between the two estimates the variance. A pilot run
puts more strata where the slope changes fast, so that no change falls between the points.

A term of size h in the log weight takes effect near t = 1 / h. So some strata are always spaced
evenly in log t, which covers every scale even if the pilot happens to see nothing there.
"""

import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.kernel import Coupling
from jaxcftp.core.keys import WORD, as_key
from jaxcftp.core.model import checked, parameters_of
from jaxcftp.core.protocols import ChoosesPath, HasLogPartition, HasTemperedPath
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import KeyLike, PyTree
from jaxcftp.driver.calls import sample
from jaxcftp.driver.each import sample_rows
from jaxcftp.driver.options import Options
from jaxcftp.driver.progress import Bar
from jaxcftp.mcmc.estimates import Estimate

_PILOT_POINTS = 128  # A pilot run samples at this many values of t,
_PILOT_DRAWS = 4  # with this many samples at each.
_MOST_PILOTS = 24
_UNEVEN = 8  # The pilot is repeated while one stratum's change exceeds this times the mean change.
_LEAST_STRATA = 512
_MARGIN = 1.4  # The sample size is raised by this factor, because the variance is only estimated.
_PLACEMENT_SHARE = 0.2  # This share of the variance may come from where the random points fall.
_MOST_SAMPLES = 2**30
# Some strata are evenly spaced in log t, down to a scale that starts at the first of these values.
# The scale is lowered until log Z changes by at most `_NEGLIGIBLE` below it.
_FIRST_SCALE, _LEAST_SCALE = 2.0**-20, 2.0**-60
_NEGLIGIBLE = 0.01
# If the two points differ in fewer than `_FEW_EVENTS` strata, the standard error also allows for
# `_UNSEEN_EVENTS` rare events that were not observed.
_FEW_EVENTS, _UNSEEN_EVENTS = 32, 4
_FLOAT32_EPS = 2.0**-23
_ROUNDING_SHARE = 0.5  # Rounding may take up this share of the error that the user allows.


def log_partition(model: Coupling, key: KeyLike, *, error: float = 0.05) -> Estimate:
    r"""Compute or estimate the logarithm of a model's partition function.

    .. math::

        \log Z = \log \sum_x w(x),

    where :math:`\log w` is the model's `log_weight`. The result is exact where variable
    elimination, domino shuffling or a closed formula gives it. Otherwise it is estimated by
    thermodynamic integration, along a path of weights :math:`w_t` that starts from a trivial model:

    .. math::

        \log Z = \log Z_0 + \int_0^1 \mathbb{E}_t \bigl[\partial_t \log w_t(x)\bigr] \, dt.

    For spins, this integrates the mean energy over β. The values of t are random, so the estimate
    has no discretisation bias.

    Args:
        model: A built-in model on a graph, or a model of tilings.
        key: A JAX key or an int seed.
        error: The greatest standard error to allow, in log Z itself and not per site. The running
            time grows roughly as `1 / error**2`.

    Returns:
        An `Estimate`, whose `mean` is log Z. If the result is exact, its `standard_error` is 0 and
        its `effective_size` is infinite.

    Raises:
        TypeError: If the model has no partition function that can be found, or the call is under
            `jit`, `vmap` or `grad`.
        ValueError: If `error` is not positive, is too small for float32 rounding, or would need
            more than 2³⁰ samples. Also if a tiling model is beyond the reach of shuffling.

    Example:
        >>> import jaxcftp
        >>> estimate = jaxcftp.infer.log_partition(jaxcftp.Ising(jaxcftp.grid(2), 0.5), 0)
        >>> print(f"{estimate.mean:.4f} +/- {estimate.standard_error}")  # log(4 cosh 0.5)
        1.5064 +/- 0.0

    References:
        Gelman and Meng (1998), Statistical Science 13, 163–185.
    """
    if not isinstance(error, int | float | np.number) or not 0 < error < math.inf:
        raise ValueError(f"error must be a positive number, not {error!r}")
    if not isinstance(model, HasLogPartition | HasTemperedPath):
        raise TypeError(
            f"a {type(model).__name__} has no partition function that log_partition can find; "
            "pass a built-in model on a graph, or a model of tilings"
        )
    key, model = as_key(key), checked(model)
    if is_traced(parameters_of(model), key):
        raise TypeError(
            "log_partition cannot run under jit, vmap or grad; call it outside them. For the "
            "gradient of log Z, differentiate the mean of log_weight over fixed exact samples"
        )
    exact = model.exact_log_partition() if isinstance(model, HasLogPartition) else None
    if exact is not None:
        return Estimate(exact, 0.0, math.inf)
    path: object = model
    if isinstance(model, ChoosesPath):
        # The estimate folds in 0, 1, 2, ..., so the last index gives an independent key.
        anchor_key = jax.random.fold_in(key, WORD - 1)
        path = model.path_to_integrate(lambda: sample(model, anchor_key, 1).samples[0])
    assert isinstance(path, HasTemperedPath)
    with Bar(_PILOT_POINTS * _PILOT_DRAWS) as bar:
        return _estimate(path, key, error, bar)


def _estimate(model: HasTemperedPath, key: Array, error: float, bar: Bar) -> Estimate:
    """Integrate along the path, and start again with more samples until the error is met."""
    keys = (jax.random.fold_in(key, i) for i in itertools.count())
    # The pilot only sets the sizes. Its samples stay out of the estimate, which they could bias.
    edges, placement_variance, sampling_variance = _pilot(model, keys, bar)
    pilot_strata, allowed_variance = len(edges) - 1, float(error) ** 2
    # The variance from the placement of the points falls as the cube of the number of strata.
    refinement = (placement_variance / (_PLACEMENT_SHARE * allowed_variance)) ** (1 / 3)
    least_strata = max(pilot_strata * refinement, _LEAST_STRATA)
    samples = max(_MARGIN * pilot_strata * sampling_variance / allowed_variance, 2 * least_strata)
    while samples <= _MOST_SAMPLES:
        strata = 2 ** math.ceil(math.log2(least_strata))
        finer = np.interp(np.linspace(0, pilot_strata, strata + 1), np.arange(len(edges)), edges)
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
        samples = _MARGIN * estimate.effective_size * estimate.standard_error**2 / allowed_variance
        least_strata = 2 * strata
    raise ValueError(f"an error of {error:g} needs {samples:.1g} samples; allow a larger one")


def _pilot(
    model: HasTemperedPath, keys: Iterator[Array], bar: Bar
) -> tuple[np.ndarray, float, float]:
    """Choose the strata, and predict the variance of the integral over them.

    Returns:
        The edges of the strata, the variance from the random placement of their points, and the
        variance from taking one sample in each.
    """
    scale = _FIRST_SCALE
    edges = _spaced(np.array([0.0, 1.0]), np.zeros(1), scale)
    for attempt in range(1, _MOST_PILOTS + 1):
        slopes, widths = _slopes(model, next(keys), edges, _PILOT_DRAWS, bar), np.diff(edges)
        changes = widths * abs(np.diff(slopes.mean(1)))
        is_fine_enough = scale * np.ptp(slopes) <= _NEGLIGIBLE or scale == _LEAST_SCALE
        is_even = changes.max() <= _UNEVEN * changes.mean()
        if (is_fine_enough and is_even) or attempt == _MOST_PILOTS:
            break
        if not is_fine_enough:
            scale = max(_NEGLIGIBLE / (_UNEVEN * np.ptp(slopes)), _LEAST_SCALE)
        edges = _spaced(edges, 1 / len(widths) + changes / (changes.sum() or 1), scale)
    variances = slopes.var(1, ddof=1)
    sampling_variance = widths**2 @ (variances[:-1] + variances[1:]) / 2
    # A uniform point has variance 1 / 12, and each stratum averages two of them.
    return edges, changes @ changes / 24, sampling_variance


def _spaced(edges: np.ndarray, shares: np.ndarray, scale: float) -> np.ndarray:
    """New edges, which mix three spacings: even in t, even in log t above `scale`, and adaptive.

    The adaptive spacing divides the old strata in proportion to their `shares`.
    """
    grid = np.union1d(edges, np.geomspace(scale, 1, _PILOT_POINTS))
    by_shares = np.interp(grid, edges, np.append(0, np.cumsum(shares)))
    measure = grid + np.log1p(grid / scale) / np.log1p(1 / scale) + by_shares
    return np.interp(np.linspace(0, measure[-1], _PILOT_POINTS), measure, grid)


def _integral(
    model: HasTemperedPath, key: Array, edges: np.ndarray, draws: int, bar: Bar
) -> Estimate:
    """Estimate log Z from two random points in each stratum, with `draws` samples at each point."""
    (for_points, for_samples), widths = jax.random.split(key), np.diff(edges)
    words = np.asarray(jax.random.bits(for_points, (2, len(widths)), jnp.uint32))
    points = edges[:-1] + widths * (words + 0.5) / WORD
    slopes = _slopes(model, for_samples, points.ravel(), draws, bar)
    first, second = widths * slopes.mean(1).reshape(2, -1)
    mean = model.log_partition_at_zero() + (first + second).sum() / 2
    error = float(np.linalg.norm(first - second) / 2)
    if np.count_nonzero(first != second) < _FEW_EVENTS:
        # The slope changes only by rare events, and a few more of those could have occurred.
        error = math.hypot(error, _UNSEEN_EVENTS * widths.max() / draws)
    return Estimate(float(mean), error, float(slopes.size))


def _slopes(
    model: HasTemperedPath, key: Array, points: np.ndarray, draws: int, bar: Bar
) -> np.ndarray:
    """The derivative of the log weight in t at exact samples, as float64[points, draws]."""

    def slope(pair: tuple[Array, PyTree]) -> Array:
        t, state = pair
        return jax.jvp(lambda t: model.tempered(t).log_weight(state), (t,), (jnp.ones_like(t),))[1]

    bar.expect(len(points) * draws)
    found = sample_rows(
        lambda t: model.tempered(t), points, key, draws, Options(observe=slope, progress=bar)
    )
    return found.samples.astype(float)
