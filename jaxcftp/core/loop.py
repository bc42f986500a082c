"""The traceable loop: run a tile from the past to time 0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.arguments import whole
from jaxcftp.core.gradients import guarded, without_gradient
from jaxcftp.core.kernel import Coupling, Kernel
from jaxcftp.core.keys import as_key, fold
from jaxcftp.core.model import kernel_of
from jaxcftp.core.pytree import PyTree, bounded_jit, is_traced
from jaxcftp.core.result import Result
from jaxcftp.tracing.fresh import Traced

MAX_STEPS = 2**20
_LOOKS = 16  # a watched tile is looked at often enough to time a meeting to one part in this many
_OBSERVE_BYTES = 2**26  # of working memory, for as many lanes as `observe` takes at once


class Tile(NamedTuple):
    keys: Array  # one per lane
    bounds: Any
    steps: Array  # taken so far
    met_after: Array  # steps taken when each lane was first seen to have met, or 0
    faulty: Array  # for each lane, as `Kernel.faulty` gives it


class Leg(NamedTuple):
    """How far to take a tile in one call."""

    horizon: Array
    until: Array  # stop after this many steps in all,
    quorum: Array  # or once this many lanes have met
    watch: Array  # whether to look for meetings on the way, and not only at the end


def begin(kernel: Kernel, key: Array, indices: Array) -> Tile:
    unmet = jnp.zeros_like(indices)
    return Tile(*kernel.begin(key, indices), jnp.uint32(0), unmet, unmet.astype(np.uint8))


def advance(kernel: Kernel, tile: Tile, orders: Array, grain: int = 1) -> Tile:
    """`orders` is a `Leg` in one array, which is quicker to send to a device.

    An accelerator asks the host whether to go on at each trip of a loop of unknown length. So
    with a `grain` above 1, a trip is that many steps, of which any past the leg's end do nothing.
    """
    leg = Leg(*orders)

    def unfinished(tile: Tile) -> Array:
        return (tile.steps < leg.until) & (jnp.sum(tile.met_after > 0, dtype="uint32") < leg.quorum)

    def stretch(tile: Tile) -> Tile:
        left = leg.until - tile.steps

        def masked_step(i: Array, bounds: Any) -> Any:
            after = _step(kernel, bounds, tile.keys, leg.horizon, tile.steps + i)
            return jax.tree.map(lambda x, y: jnp.where(i < left, x, y), after, bounds)

        if grain > 1:
            stop = tile.steps + jnp.minimum(left, grain)
            bounds = lax.fori_loop(np.uint32(0), np.uint32(grain), masked_step, tile.bounds)
        else:
            watched = jnp.minimum(left, watched_stretch(tile.steps))
            stop = tile.steps + jnp.where(leg.watch > 0, watched, left)
            bounds = _run(kernel, tile.bounds, tile.keys, leg.horizon, tile.steps, stop)
        return looked_at(kernel, tile._replace(bounds=bounds, steps=stop))

    return lax.while_loop(unfinished, stretch, tile)


def watched_stretch(steps: Any) -> Any:
    """How many steps to take before the next look for meetings."""
    return 1 + steps // _LOOKS


def advance_part(kernel: Kernel, tile: Tile, orders: Array) -> Tile:
    """For a tile with just one of its kernel's `parts` as its bounds. It takes the whole leg."""
    leg = Leg(*orders)
    bounds = _run(kernel, tile.bounds, tile.keys, leg.horizon, tile.steps, leg.until)
    return tile._replace(bounds=bounds, steps=leg.until)


def looked_at(kernel: Kernel, tile: Tile) -> Tile:
    faulty = kernel.faulty(tile.bounds).astype(np.uint8)
    newly = (tile.met_after == 0) & (kernel.met(tile.bounds) | (faulty > 0))
    return tile._replace(met_after=jnp.where(newly, tile.steps, tile.met_after), faulty=faulty)


def finish(kernel: Kernel, observe: Traced | None, tile: Tile) -> tuple[PyTree, Array]:
    """Each lane's value, and whether its bounds have met."""
    values = kernel.finish(tile.bounds, fold(tile.keys, 0))
    if observe is not None:
        room = max(1, _OBSERVE_BYTES // max(1, observe.analysis.lane_bytes))
        values = (
            lax.map(observe, values, batch_size=room)
            if room < len(tile.keys)
            else jax.vmap(observe, axis_size=len(tile.keys))(values)
        )
    return values, kernel.met(tile.bounds)


def _step(kernel: Kernel, bounds: Any, keys: Array, horizon: Array, taken: Array) -> Any:
    return kernel.step(bounds, fold(keys, taken + 1 if kernel.backward else horizon - taken))


def _run(
    kernel: Kernel, bounds: Any, keys: Array, horizon: Array, taken: Array, stop: Array
) -> Any:
    return control.fori_loop(taken, stop, lambda i, x: _step(kernel, x, keys, horizon, i), bounds)


def sample_one(model: Coupling, key: Any, *, max_steps: int = MAX_STEPS) -> Result:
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
    kernel = kernel_of(model, key)
    result = one_sample(kernel, key, max_steps)
    return result._replace(samples=guarded(result.samples, kernel))


def one_sample(kernel: Kernel, key: Array, max_steps: int) -> Result:
    """To a derivative, the sample is a constant."""
    run = control.on_each_shard(_sample_one) if is_traced(kernel, key) else _sample_one
    return run(without_gradient(kernel), key, np.uint32(furthest(kernel, max_steps)))


def furthest(kernel: Kernel, max_steps: int) -> int:
    """The furthest horizon that may be tried."""
    return 2 ** (max_steps.bit_length() - 1) if kernel.needs_doubling() else max_steps


@bounded_jit
def _sample_one(kernel: Kernel, key: Array, limit: Array) -> Result:
    with control.varying_like(kernel, key):
        return _by_doubling(control.varied(kernel), control.varied(key), limit)


def _by_doubling(kernel: Kernel, key: Array, limit: Array) -> Result:
    keys, start = key[None], kernel.start(1)
    guess = kernel.likely_horizon()
    first = jnp.minimum(np.uint32(1) if guess is None else 2 * guess, limit)

    def unfinished(carry: tuple[Array, Any, Array]) -> Array:
        horizon, _, enough = carry
        return _in_any_lane(enough == 0) & (horizon < limit)

    def attempt(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        last, bounds, enough = carry
        horizon = jnp.maximum(last + jnp.minimum(last, limit - last), first)
        bounds, taken = (bounds, last) if kernel.backward else (start, jnp.uint32(0))
        bounds = _run(kernel, bounds, keys, horizon, taken, horizon)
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
