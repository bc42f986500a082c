"""The traceable loop: run a tile from the past to time 0."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.keys import fold
from jaxcftp.core.types import PyTree

MAX_STEPS = 2**20
_LOOKS = 16  # a watched tile is looked at often enough to time a meeting to one part in this many
_OBSERVE_BYTES = 2**26  # of working memory, for as many lanes as `observe` takes at once


class Tile(NamedTuple):
    keys: Array  # one per lane
    bounds: Any
    steps: Array  # taken so far
    met_after: Array  # steps taken when each lane was first seen to have met, or 0
    faulty: Array  # for each lane, as `Kernel.faulty` gives it


class Observer(Protocol):
    """A function of one state, as a pytree, that is applied to each sample on the device."""

    def __call__(self, *args: PyTree) -> PyTree: ...

    @property
    def working_bytes(self) -> int: ...


class Leg(NamedTuple):
    """How far to take a tile in one call."""

    horizon: Array
    until: Array  # stop after this many steps in all,
    quorum: Array  # or once this many lanes have met
    watch: Array  # whether to look for meetings on the way, and not only at the end


def begin(kernel: Kernel, key: Array, indices: Array) -> Tile:
    unmet = jnp.zeros_like(indices)
    return Tile(*kernel.begin(key, indices), jnp.uint32(0), unmet, unmet.astype(np.uint8))


def advance(
    kernel: Kernel, tile: Tile, orders: Array, grain: int = 1, is_whole: bool = False
) -> Tile:
    """`orders` is a `Leg` in one array, which is quicker to send to a device.

    An accelerator asks the host whether to go on at each trip of a loop of unknown length. So
    with a `grain` above 1, a trip is that many steps, of which any past the leg's end do nothing.
    `is_whole` promises that the leg is a whole number of trips.
    """

    def unfinished(tile: Tile) -> Array:
        leg = Leg(*orders)
        return (tile.steps < leg.until) & (jnp.sum(tile.met_after > 0, dtype="uint32") < leg.quorum)

    def stretch(tile: Tile) -> Tile:
        leg = Leg(*orders)  # Outside the loop, each of these would be a kernel to compile.
        left = leg.until - tile.steps

        def masked_step(i: Array, bounds: Any) -> Any:
            after = _step(kernel, bounds, tile.keys, leg.horizon, tile.steps + i)
            if is_whole:
                return after
            return jax.tree.map(lambda x, y: jnp.where(i < left, x, y), after, bounds)

        if grain > 1:
            stop = tile.steps + jnp.minimum(left, grain)
            bounds = lax.fori_loop(np.uint32(0), np.uint32(grain), masked_step, tile.bounds)
        else:
            watched = jnp.minimum(left, watched_stretch(tile.steps))
            stop = tile.steps + jnp.where(leg.watch > 0, watched, left)
            bounds = run_steps(kernel, tile.bounds, tile.keys, leg.horizon, tile.steps, stop)
        return looked_at(kernel, tile._replace(bounds=bounds, steps=stop))

    return lax.while_loop(unfinished, stretch, tile)


def watched_stretch(steps: Any) -> Any:
    """How many steps to take before the next look for meetings."""
    return 1 + steps // _LOOKS


def advance_part(kernel: Kernel, tile: Tile, orders: Array) -> Tile:
    """For a tile with just one of its kernel's `parts` as its bounds. It takes the whole leg."""
    leg = Leg(*orders)
    bounds = run_steps(kernel, tile.bounds, tile.keys, leg.horizon, tile.steps, leg.until)
    return tile._replace(bounds=bounds, steps=leg.until)


def looked_at(kernel: Kernel, tile: Tile) -> Tile:
    faulty = kernel.faulty(tile.bounds).astype(np.uint8)
    newly = (tile.met_after == 0) & (kernel.met(tile.bounds) | (faulty > 0))
    return tile._replace(met_after=jnp.where(newly, tile.steps, tile.met_after), faulty=faulty)


def finish(kernel: Kernel, observe: Observer | None, tile: Tile) -> tuple[PyTree, Array]:
    """Each lane's value, and whether its bounds have met."""
    values = kernel.finish(tile.bounds, fold(tile.keys, 0))
    if observe is not None:
        room = max(1, _OBSERVE_BYTES // max(1, observe.working_bytes))
        values = (
            lax.map(observe, values, batch_size=room)
            if room < len(tile.keys)
            else jax.vmap(observe, axis_size=len(tile.keys))(values)
        )
    return values, kernel.met(tile.bounds)


def _step(kernel: Kernel, bounds: Any, keys: Array, horizon: Array, taken: Array) -> Any:
    time = taken + 1 if kernel.backward else horizon - taken
    # Without a barrier, XLA takes Threefry's work on the keys out of the loop, as six more kernels.
    keys, _ = lax.optimization_barrier((keys, taken))
    return kernel.step(bounds, fold(keys, time))


def run_steps(
    kernel: Kernel, bounds: Any, keys: Array, horizon: Array, taken: Array, stop: Array
) -> Any:
    return control.fori_loop(taken, stop, lambda i, x: _step(kernel, x, keys, horizon, i), bounds)
