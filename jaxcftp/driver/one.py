"""`sample_one`: a whole run of coupling from the past as one traceable function."""

import functools
from typing import Any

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
from jaxcftp.driver.program import Stage, signature
from jaxcftp.tracing.fresh import Tracing
from jaxcftp.tracing.kernels import kernel_of


def sample_one(model: Coupling, key: KeyLike, *, max_steps: int = MAX_STEPS) -> Result:
    """One exact sample. It works under `jit`, `vmap` and `scan`, with traced parameters.

    `sample_one(model, fold_in(key, i))` is sample i of `sample(model, key, n)`. Traced code
    cannot raise, so **check `.coalesced`**: it is false if `max_steps` was not far enough back.

    Example:
        >>> import jax, jaxcftp
        >>> def draw(beta, key):
        ...     return jaxcftp.sample_one(jaxcftp.Ising(jaxcftp.grid((4, 4)), beta), key)
        >>> result = jax.jit(draw)(0.3, jax.random.key(0))
        >>> result.samples.shape, bool(result.coalesced)
        ((4, 4), True)
    """
    key, max_steps = as_key(key), whole("max_steps", max_steps, 1)
    kernel = kernel_of(model, Tracing(key))
    result = one_sample(kernel, key, max_steps)
    return result._replace(samples=guarded(result.samples, kernel))


def one_sample(kernel: Kernel, key: Array, max_steps: int) -> Result:
    """To a derivative, the sample is a constant."""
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
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, Array)]
    is_plain = all(isinstance(x.sharding, jax.sharding.SingleDeviceSharding) for x in arrays)
    return is_plain and len({device for x in arrays for device in x.devices()}) == 1


@functools.lru_cache(maxsize=KEPT)
def _own_program(kind: tuple[Any, ...], device: jax.Device) -> Stage:
    """Outside a user's `jit` we can choose the compiler's options, as `sample` does."""
    kernel, key, limit = jax.tree.unflatten(*kind[:2])
    return Stage(_by_doubling, device, kernel, key, limit, hoists=kernel.hints().gains_by_hoisting)


def furthest(kernel: Kernel, max_steps: int) -> int:
    """The furthest horizon that may be tried."""
    return 2 ** (max_steps.bit_length() - 1) if kernel.needs_doubling() else max_steps


@bounded_jit
def _sample_one(kernel: Kernel, key: Array, limit: Array) -> Result:
    with control.varying_like(kernel, key):
        return _by_doubling(control.varied(kernel), control.varied(key), limit)


def _by_doubling(kernel: Kernel, key: Array, limit: Array) -> Result:
    keys, start = key[None], kernel.start(1)
    guess = kernel.hints().likely_horizon
    first = jnp.minimum(np.uint32(1) if guess is None else 2 * guess, limit)

    def unfinished(carry: tuple[Array, PyTree, Array]) -> Array:
        horizon, _, enough = carry
        return _in_any_lane(enough == 0) & (horizon < limit)

    def attempt(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        last, earlier, enough = carry
        horizon = jnp.maximum(last + jnp.minimum(last, limit - last), first)
        bounds, taken = (earlier, last) if kernel.backward else (start, jnp.uint32(0))
        bounds = run_steps(kernel, bounds, keys, horizon, taken, horizon)
        if kernel.needs_doubling():  # Under `vmap`, a lane that was done must keep that sample.
            bounds = jax.tree.map(functools.partial(jnp.where, enough > 0), earlier, bounds)
        done = (kernel.met(bounds) | (kernel.faulty(bounds) > 0))[0]
        return horizon, bounds, jnp.where((enough == 0) & done, horizon, enough)

    _, bounds, enough = control.while_loop(
        unfinished, attempt, (jnp.uint32(0), start, jnp.uint32(0))
    )
    value = jax.tree.map(lambda x: x[0], kernel.finish(bounds, fold(keys, 0)))
    coalesced = (kernel.met(bounds) & (kernel.faulty(bounds) == 0))[0]
    return Result(value, coalesced, jnp.where(enough > 0, enough, limit))


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """The identity, but an `any` across `vmap`, which keeps time unbatched and the loop plain.

    Lanes that have met are run again from further back, and come to the same state.
    """
    return flag


@_in_any_lane.def_vmap
def _across_lanes(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(flag.any()), False
