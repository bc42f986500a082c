"""Checks of a coupling: that it keeps its order, and how long it takes to meet."""

from typing import Any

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
from jaxcftp.core.types import KeyLike
from jaxcftp.driver.calls import sample
from jaxcftp.driver.program import lane_types
from jaxcftp.tracing.fresh import Tracing
from jaxcftp.tracing.kernels import kernel_of


def check_monotone(model: ClaimsOrder, key: KeyLike = 0, *, steps: int = 1000) -> Witness | None:
    """Search up to 64 runs of `steps` steps for a `Witness` that the model breaks its order.

    None means that the search found nothing, which is evidence and not proof.

    Example:
        >>> import jaxcftp
        >>> x, y, key = jaxcftp.checks.check_monotone(jaxcftp.Monotone(lambda n, key: 3 - n, 0, 3))
        >>> int(x), int(y)
        (0, 3)
    """
    if not isinstance(model, ClaimsOrder):
        raise TypeError(f"model is a {type(model).__name__}; pass Monotone(step, bottom, top)")
    return model.find_witness(as_key(key), whole("steps", steps, 1))


def coalescence_times(
    model: Coupling, key: KeyLike, n: int, *, start: int = 0, max_steps: int = MAX_STEPS
) -> np.ndarray:
    """The least horizon from which the bounds meet, for each sample of `sample(model, key, n)`.

    Example:
        >>> import jaxcftp
        >>> chain = jaxcftp.FiniteChain([[0.5, 0.5], [0.5, 0.5]])
        >>> jaxcftp.checks.coalescence_times(chain, 0, 4).tolist()
        [1, 1, 1, 1]
    """
    if isinstance(model, HasChain):
        model = model.with_chain()
    enough = sample(model, key, n, start=start, max_steps=max_steps, observe=_nothing).horizon
    times, key = enough.astype(np.int64), as_key(key)
    kernel = kernel_of(model, Tracing(key)).forwards()
    lane_bytes = max(lane_types(kernel, key)[0], kernel.hints().working_bytes // 64, 64)
    lanes = max(1, min(n, 2**18 // lane_bytes))
    for low in range(0, n, lanes):
        rows = np.resize(np.arange(low, min(low + lanes, n)), lanes)
        fails, meets = np.full(lanes, -1), times[rows]
        while (meets - fails > 1).any():
            middle = (fails + meets + 1) // 2
            met = np.asarray(_meets(kernel, key, np.array([start + rows, middle], "u4")))
            fails, meets = np.where(met, fails, middle), np.where(met, middle, meets)
        times[rows] = meets
    return times


def mixing_bound(times: ArrayLike, *, confidence: float = 0.95) -> np.ndarray:
    """Entry t bounds the total variation from π of a run of t steps, whatever its start.

    That distance is at most P(T > t), for the coalescence time T. From a sample of `times` this is
    the Clopper–Pearson upper limit of that probability, for each t up to the longest.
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


def _nothing(state: Any) -> tuple[()]:
    return ()


@bounded_jit
def _meets(kernel: Kernel, key: Array, orders: Array) -> Array:
    """Whether each sample's bounds meet from its own horizon."""
    indices, horizons = orders
    initial, furthest = kernel.start(1), horizons.max()

    def one(key: Array, horizon: Array) -> Array:
        def step(i: Array, bounds: Any) -> Any:
            after = kernel.step(bounds, jax.random.fold_in(key, furthest - i)[None])
            begun = furthest - i <= horizon
            return jax.tree.map(lambda x, y: jnp.where(begun, x, y), after, bounds)

        return kernel.met(lax.fori_loop(jnp.uint32(0), furthest, step, initial))[0]

    return jax.vmap(one)(fold(key, indices), horizons)
