"""`sample_one`, which is a whole run of coupling from the past as one traceable function.

It has no planner. As in Propp and Wilson (1996), it doubles the horizon until the bounds have met
at time 0. The steps use the same keys as in `sample`, so the two give the same samples.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core import control
from jaxcftp.core.arguments import whole
from jaxcftp.core.gradients import guarded, without_gradient
from jaxcftp.core.kernel import Coupling, Kernel
from jaxcftp.core.keys import as_key, fold
from jaxcftp.core.loop import MAX_STEPS, run_steps
from jaxcftp.core.pytree import KEPT, bounded_jit, is_traced
from jaxcftp.core.result import Result
from jaxcftp.core.types import KeyLike, PyTree
from jaxcftp.driver.program import Signature, Stage, signature
from jaxcftp.tracing.fresh import Tracing
from jaxcftp.tracing.kernels import kernel_of


def sample_one(model: Coupling, key: KeyLike, *, max_steps: int = MAX_STEPS) -> Result:
    """Draw one exact sample, in a form that works inside JAX's `jit`, `vmap` and `scan`.

    The key and the model's real parameters may be traced, so this can be one update inside a larger
    sampler. For many samples of a single model, `sample` is much faster. The two agree, in that
    `sample_one(model, jax.random.fold_in(key, i))` is sample `i` of `sample(model, key, n)`.

    Traced code cannot raise an error, so you must always check the result's `coalesced` field. It
    is false if the chains did not coalesce within `max_steps`, or if the run found the model to be
    invalid, as when a traced parameter is out of range. The state is then meaningless. This
    function also skips the preliminary test that `sample` makes of your own step.

    A sample is not differentiable with respect to the model's parameters. For the gradient of a
    mean, use `infer.expectation`.

    Args:
        model: A built-in model, a `Bounded`, `Monotone` or `Exhaustive` chain, or any `Coupling`.
        key: A JAX random key (typed or legacy), or an integer seed.
        max_steps: The longest horizon to try, which must not be traced. A horizon is the number of
            steps before time 0 at which a run starts.

    Returns:
        A `Result` of JAX arrays with no batch axis. Its `samples` is one state, and its `coalesced`
        and `horizon` are scalars.

    Raises:
        TypeError: If an argument has the wrong type, or if you use the derivative of a real-valued
            sample with respect to the model's parameters.
        ValueError: If `max_steps` or the seed is out of range, if `key` is an array of several
            keys, or if its generator is not safe to replay.

    Example:
        >>> import jax, jaxcftp
        >>> @jax.jit
        ... def draw(beta, key):
        ...     return jaxcftp.sample_one(jaxcftp.Ising(jaxcftp.grid((4, 4)), beta), key)
        >>> result = draw(0.3, jax.random.key(0))
        >>> result.samples.shape, bool(result.coalesced)
        ((4, 4), True)
    """
    key, max_steps = as_key(key), whole("max_steps", max_steps, 1)
    kernel = kernel_of(model, Tracing(key))
    result = one_sample(kernel, key, max_steps)
    return result._replace(samples=guarded(result.samples, kernel))


def one_sample(kernel: Kernel, key: Array, max_steps: int) -> Result:
    """Draw one sample from a kernel. Automatic differentiation treats the result as a constant."""
    # Under a user's `jit`, even this number is traced.
    limit = jax.device_put(np.uint32(furthest(kernel, max_steps)))
    arguments = without_gradient(kernel.alone()), key, limit
    if is_traced(kernel, key):
        return control.on_each_shard(_sample_one)(*arguments)
    if is_traced(limit) or not _are_on_one_device(arguments):
        return _sample_one(*arguments)
    (device,) = limit.devices()
    return _own_program(signature(arguments), device)(*arguments)


def _are_on_one_device(tree: PyTree) -> bool:
    """Return whether all the arrays are on the same device, and are not part of a mesh."""
    shardings = {x.sharding for x in jax.tree.leaves(tree) if isinstance(x, Array)}
    device, *others = {device for sharding in shardings for device in sharding.device_set}
    return not others and shardings == {jax.sharding.make_single_device_sharding(device)}


@functools.lru_cache(maxsize=KEPT)
def _own_program(kind: Signature, device: jax.Device) -> Stage:
    """Compile with our own XLA options, as `sample` does. A user's `jit` would not allow that."""
    kernel, key, limit = kind.abstract_arguments()
    return Stage(_by_doubling, device, kernel, key, limit, hoists=kernel.hints().gains_by_hoisting)


def furthest(kernel: Kernel, max_steps: int) -> int:
    """Return the longest horizon allowed, which is a power of two if the kernel needs doubling."""
    return 2 ** (max_steps.bit_length() - 1) if kernel.needs_doubling() else max_steps


@bounded_jit
def _sample_one(kernel: Kernel, key: Array, limit: Array) -> Result:
    with control.varying_like(kernel, key):
        return _by_doubling(control.varied(kernel), control.varied(key), limit)


def _by_doubling(kernel: Kernel, key: Array, limit: Array) -> Result:
    """Double the horizon, up to `limit`, until the bounds have met or the run is faulty.

    The loop carries the last horizon tried, the bounds that it gave at time 0, and the first
    horizon at which the run finished, which is 0 until then.
    """
    keys, start = key[None], kernel.start(1)
    guess = kernel.hints().likely_horizon
    first = jnp.minimum(np.uint32(1) if guess is None else 2 * guess, limit)

    def unfinished(carry: tuple[Array, PyTree, Array]) -> Array:
        horizon, _, finished_at = carry
        return _in_any_lane(finished_at == 0) & (horizon < limit)

    def attempt(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        last, earlier, finished_at = carry
        # This is min(2 * last, limit), written so that it cannot overflow.
        horizon = jnp.maximum(last + jnp.minimum(last, limit - last), first)
        bounds, taken = (earlier, last) if kernel.backward else (start, jnp.uint32(0))
        bounds = run_steps(kernel, bounds, keys, horizon, taken, horizon)
        if kernel.needs_doubling():  # Under `vmap`, a lane that was done must keep that sample.
            bounds = jax.tree.map(functools.partial(jnp.where, finished_at > 0), earlier, bounds)
        done = (kernel.met(bounds) | (kernel.faulty(bounds) > 0))[0]
        return horizon, bounds, jnp.where((finished_at == 0) & done, horizon, finished_at)

    _, bounds, finished_at = control.while_loop(
        unfinished, attempt, (jnp.uint32(0), start, jnp.uint32(0))
    )
    value = jax.tree.map(lambda x: x[0], kernel.finish(bounds, fold(keys, 0)))
    coalesced = (kernel.met(bounds) & (kernel.faulty(bounds) == 0))[0]
    return Result(value, coalesced, jnp.where(finished_at > 0, finished_at, limit))


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """Return `flag`, or under `vmap`, whether it is true anywhere in the batch.

    The whole batch then shares one horizon, so the loop's counter is not batched and its steps need
    no mask. A sample that has already coalesced runs again from further back, which gives the same
    state.
    """
    return flag


@_in_any_lane.def_vmap
def _across_lanes(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(flag.any()), False
