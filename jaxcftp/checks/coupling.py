"""Check that a coupling is monotone, and measure how long it takes to coalesce."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from scipy import stats

from jaxcftp.core.arguments import whole
from jaxcftp.core.kernel import Coupling, Kernel
from jaxcftp.core.keys import as_key, fold
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.protocols import ClaimsOrder, HasChain, Witness
from jaxcftp.core.pytree import bounded_jit
from jaxcftp.core.types import KeyLike, PyTree
from jaxcftp.driver.calls import sample
from jaxcftp.driver.program import lane_types
from jaxcftp.tracing.fresh import Tracing
from jaxcftp.tracing.kernels import kernel_of

# The search for coalescence times runs as many samples at once as fit in about this many bytes.
_TILE_BYTES = 2**18


def check_monotone(model: ClaimsOrder, key: KeyLike = 0, *, steps: int = 1000) -> Witness | None:
    """Search for a counterexample to the monotonicity of a `Monotone` model.

    The search makes up to 64 runs of the chain. It looks for states x ≤ y that one step with a
    shared key puts out of order, and for states that are not between `bottom` and `top`.

    Args:
        model: A `Monotone` model.
        key: A JAX key or an int seed, for the runs.
        steps: The length of each run.

    Returns:
        A `Witness`, which unpacks as `(x, y, key)`, or None if the search found nothing. None is
        evidence of monotonicity, but not proof.

    Raises:
        TypeError: If the model has no order to check.
        ValueError: If `steps` is less than 1.

    Example:
        >>> import jaxcftp
        >>> reflection = jaxcftp.Monotone(lambda n, key: 3 - n, 0, 3)
        >>> x, y, key = jaxcftp.checks.check_monotone(reflection)
        >>> int(x), int(y)
        (0, 3)
    """
    if not isinstance(model, ClaimsOrder):
        raise TypeError(
            f"a {type(model).__name__} has no order to check; pass Monotone(step, bottom, top)"
        )
    return model.find_witness(as_key(key), whole("steps", steps, 1))


def coalescence_times(
    model: Coupling, key: KeyLike, n: int, *, start: int = 0, max_steps: int = MAX_STEPS
) -> np.ndarray:
    """Find the exact coalescence time of each sample of `sample(model, key, n)`.

    A sample's coalescence time is the least number of steps before time 0 from which its coupled
    chains have met by time 0. `Result.horizon` is only an upper bound on it, and this function
    bisects below that bound with the same random numbers. If the model chose by itself a method
    that runs no chain, such as elimination, the times are those of one of its chains.

    Args:
        model: A model, or any other `Coupling`.
        key: A JAX key or an int seed.
        n: The number of samples.
        start: The index of the first sample.
        max_steps: The greatest number of steps to go back.

    Returns:
        The times as int64[n], in steps of the model's own `method` or `update`.

    Raises:
        CoalescenceError: If some sample has not coalesced within `max_steps`.
        TypeError: If the model was built with a `method` that runs no chain.

    Example:
        >>> import jaxcftp
        >>> chain = jaxcftp.FiniteChain([[0.5, 0.5], [0.5, 0.5]])
        >>> jaxcftp.checks.coalescence_times(chain, 0, 4).tolist()
        [1, 1, 1, 1]
    """
    if isinstance(model, HasChain):
        model = model.with_chain()
    enough = sample(model, key, n, start=start, max_steps=max_steps, observe=_keep_nothing).horizon
    times, key = enough.astype(np.int64), as_key(key)
    kernel = kernel_of(model, Tracing(key)).forwards()
    lane_bytes = max(lane_types(kernel, key)[0], kernel.hints().working_bytes // 64, 64)
    lanes = max(1, min(n, _TILE_BYTES // lane_bytes))
    for low in range(0, n, lanes):
        rows = np.resize(np.arange(low, min(low + lanes, n)), lanes)
        # Bisect between a horizon that is too short and one from which the bounds meet.
        fails, meets = np.full(lanes, -1), times[rows]
        while (meets - fails > 1).any():
            middle = (fails + meets + 1) // 2
            met = np.asarray(_meets(kernel, key, np.array([start + rows, middle], "u4")))
            fails, meets = np.where(met, fails, middle), np.where(met, middle, meets)
        times[rows] = meets
    return times


def mixing_bound(times: ArrayLike, *, confidence: float = 0.95) -> np.ndarray:
    r"""Bound a chain's distance from its stationary law after t steps, from coalescence times.

    If T is the coalescence time, the coupling inequality gives

    .. math::

        \max_x \lVert P^t(x, \cdot) - \pi \rVert_{\mathrm{TV}} \le \Pr(T > t).

    This function returns the Clopper–Pearson upper confidence limit of the right-hand side.

    Args:
        times: Independent coalescence times, such as those from `coalescence_times`.
        confidence: The confidence level, which holds for each t separately.

    Returns:
        The bound for each t from 0 to the longest of the times, as a float64 array.

    Raises:
        ValueError: If `times` is empty or does not hold non-negative ints, or `confidence` is not
            strictly between 0 and 1.

    Example:
        >>> from jaxcftp import checks
        >>> checks.mixing_bound([1] * 90 + [2] * 10).round(2).tolist()
        [1.0, 0.16, 0.03]
    """
    times = np.ravel(times)
    if not len(times) or times.dtype.kind not in "iu" or times.min() < 0:
        raise ValueError("times must be whole numbers of steps, as from coalescence_times")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, not {confidence}")
    met = np.cumsum(np.bincount(times.astype(np.int64)))
    return np.where(
        met > 0, stats.beta.ppf(confidence, len(times) - met + 1, np.maximum(met, 1)), 1
    )


def _keep_nothing(state: PyTree) -> tuple[()]:
    return ()


@bounded_jit
def _meets(kernel: Kernel, key: Array, requests: Array) -> Array:
    """Whether each sample's bounds meet by time 0.

    `requests` is uint32[2, lanes]: the index of each sample, and the horizon from which it starts.
    """
    indices, horizons = requests
    initial, furthest = kernel.start(1), horizons.max()

    def one(key: Array, horizon: Array) -> Array:
        def step(i: Array, bounds: PyTree) -> PyTree:
            after = kernel.step(bounds, jax.random.fold_in(key, furthest - i)[None])
            begun = furthest - i <= horizon
            return jax.tree.map(lambda x, y: jnp.where(begun, x, y), after, bounds)

        return kernel.met(lax.fori_loop(jnp.uint32(0), furthest, step, initial))[0]

    return jax.vmap(one)(fold(key, indices), horizons)
