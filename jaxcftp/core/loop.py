"""The traceable loop that runs a tile of samples from its horizon to time 0.

The step from time -t to time -t + 1 uses the key `fold_in(sample_key, t)`, whatever the horizon. A
run that starts further back therefore replays the same final steps, which is what makes coupling
from the past exact (Propp and Wilson, 1996). The key for t = 0 is kept for `Kernel.finish`.

The driver compiles `begin`, `advance` and `finish` separately. It calls `advance` repeatedly, for
one short *leg* of the run at a time, so that it can show progress and be interrupted.
"""

from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.keys import fold
from jaxcftp.core.types import PyTree

Count = TypeVar("Count", int, Array)

MAX_STEPS = 2**20  # The default limit on the horizon.
_TIME_RESOLUTION = 16  # A watched tile's coalescence times are measured to one part in this many.
_OBSERVE_BYTES = 2**26  # The most working memory that `observe` may use at once.


class Tile(NamedTuple):
    """The state of a group of samples that step together, one in each lane."""

    keys: Array  # key[lanes]
    bounds: PyTree
    steps: Array  # uint32[]: the number of steps taken so far.
    met_after: Array  # uint32[lanes]: `steps` when the lane was first seen to have met, or 0.
    faulty: Array  # uint8[lanes]: the codes from `Kernel.faulty`.


class Observer(Protocol):
    """A function of one state, as a pytree, that is applied to each sample on the device."""

    def __call__(self, *args: PyTree) -> PyTree: ...

    @property
    def working_bytes(self) -> int: ...


class Leg(NamedTuple):
    """How far to take a tile in one call of `advance`. Every field is a uint32 scalar."""

    horizon: Array
    until: Array  # Stop when the tile has taken this many steps in all.
    quorum: Array  # Stop early once this many lanes have met.
    watch: Array  # Whether to test for coalescence along the way, as well as at the end.


def begin(kernel: Kernel, key: Array, indices: Array) -> Tile:
    """Start a tile for the samples that have these indices."""
    unmet = jnp.zeros_like(indices)
    return Tile(*kernel.begin(key, indices), jnp.uint32(0), unmet, unmet.astype(np.uint8))


def advance(
    kernel: Kernel, tile: Tile, orders: Array, grain: int = 1, is_whole: bool = False
) -> Tile:
    """Run one leg of a tile.

    Args:
        kernel: The chain to run.
        tile: The tile before the leg.
        orders: The fields of a `Leg` in one array, which is quicker to send to a device.
        grain: The number of steps in each iteration of the outer loop. An accelerator synchronises
            with the host at every iteration of a loop of unknown length, so it uses a grain above
            1. Any steps that overrun the end of the leg are then masked out.
        is_whole: A promise that the leg is a multiple of `grain`, so that no mask is needed.
    """

    def unfinished(tile: Tile) -> Array:
        leg = Leg(*orders)
        return (tile.steps < leg.until) & (jnp.sum(tile.met_after > 0, dtype="uint32") < leg.quorum)

    def stretch(tile: Tile) -> Tile:
        leg = Leg(*orders)  # Unpacked outside the loop, each field would be an XLA kernel.
        left = leg.until - tile.steps

        def masked_step(i: Array, bounds: PyTree) -> PyTree:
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


def watched_stretch(steps: Count) -> Count:
    """Return how many more steps a watched tile takes before it is next tested for coalescence."""
    return 1 + steps // _TIME_RESOLUTION


def advance_part(kernel: Kernel, tile: Tile, orders: Array) -> Tile:
    """Run a whole leg, with no early stop, on a tile that holds one of its kernel's `parts`."""
    leg = Leg(*orders)
    bounds = run_steps(kernel, tile.bounds, tile.keys, leg.horizon, tile.steps, leg.until)
    return tile._replace(bounds=bounds, steps=leg.until)


def looked_at(kernel: Kernel, tile: Tile) -> Tile:
    """Record which lanes have newly met. A faulty lane counts as met, since it need not go on."""
    faulty = kernel.faulty(tile.bounds).astype(np.uint8)
    newly = (tile.met_after == 0) & (kernel.met(tile.bounds) | (faulty > 0))
    return tile._replace(met_after=jnp.where(newly, tile.steps, tile.met_after), faulty=faulty)


def finish(kernel: Kernel, observe: Observer | None, tile: Tile) -> tuple[PyTree, Array]:
    """Return each lane's sample, or what `observe` makes of it, and whether its bounds have met."""
    values = kernel.finish(tile.bounds, fold(tile.keys, 0))
    if observe is not None:
        room = max(1, _OBSERVE_BYTES // max(1, observe.working_bytes))
        values = (
            lax.map(observe, values, batch_size=room)
            if room < len(tile.keys)
            else jax.vmap(observe, axis_size=len(tile.keys))(values)
        )
    return values, kernel.met(tile.bounds)


def _step(kernel: Kernel, bounds: PyTree, keys: Array, horizon: Array, taken: Array) -> PyTree:
    time = taken + 1 if kernel.backward else horizon - taken
    # Without a barrier, XLA hoists part of Threefry out of the loop, as six more XLA kernels.
    keys, _ = lax.optimization_barrier((keys, taken))
    return kernel.step(bounds, fold(keys, time))


def run_steps(
    kernel: Kernel, bounds: PyTree, keys: Array, horizon: Array, taken: Array, stop: Array
) -> PyTree:
    """Advance the bounds from `taken` steps after the horizon to `stop` steps after it."""
    return control.fori_loop(taken, stop, lambda i, x: _step(kernel, x, keys, horizon, i), bounds)
