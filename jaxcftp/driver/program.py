"""Compile the functions of `core.loop` for one kind of model, one width of tile and one device.

Compiled code is cached by the structure and the shapes of a kernel, and not by its values. A model
with new parameters therefore reuses it.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcftp.core import loop
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.pytree import KEPT
from jaxcftp.core.types import PyTree
from jaxcftp.core.xla import Lowered, config, lowered_for
from jaxcftp.driver.devices import LONG_GRAIN, grain
from jaxcftp.tracing.fresh import types_of

Arguments = tuple[Kernel, loop.Observer | None, Array]  # A job's kernel, `observe` and key.


class Settings(NamedTuple):
    """The JAX settings that still affect a kernel after it has been traced."""

    x64: bool
    partitionable: bool

    @classmethod
    def now(cls) -> "Settings":
        return cls(config.jax_enable_x64, config.jax_threefry_partitionable)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Apply these settings, and clear any mesh, because each tile runs on a single device."""
        with (
            jax.enable_x64(self.x64),
            jax.threefry_partitionable(self.partitionable),
            jax.set_mesh(None),
        ):
            yield


class Signature(NamedTuple):
    """Everything about some arguments that their compiled code depends on, as a key for caches."""

    structure: jax.tree_util.PyTreeDef
    types: tuple[jax.ShapeDtypeStruct, ...]
    settings: Settings

    def abstract_arguments(self) -> PyTree:
        """Return the arguments, with shapes and dtypes in place of their arrays."""
        return jax.tree.unflatten(self.structure, self.types)


class Stage:
    """A function that is traced at once, and compiled later by the first thread that needs it."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        device: jax.Device,
        *args: PyTree,
        hoists: bool = True,
    ) -> None:
        here = jax.sharding.make_single_device_sharding(device)
        # JAX caches traces by function, so a new wrapper lets them be freed with this stage.
        own = functools.wraps(function)(lambda *args: function(*args))
        jitted = jax.jit(own, in_shardings=here, out_shardings=here)
        lowered = lowered_for(device.platform, jitted, *args, hoists=hoists)
        self.returns: PyTree = types_of(lowered.code.out_info)
        self.lowered: Lowered | None = lowered  # None once it has been compiled.
        self._lock = threading.Lock()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.compiled()(*args)

    def compiled(self) -> jax.stages.Compiled:
        with self._lock:
            if self.lowered is not None:
                self._compiled, self.lowered = self.lowered.compile(), None
        return self._compiled


class Program:
    """The stages that begin, advance and finish a tile of one width on one device.

    The constructor passes `soon` a function that compiles the slowest stage, so that another thread
    can start on it while the other stages are being traced.
    """

    def __init__(
        self,
        arguments: Arguments,
        lanes: int,
        device: jax.Device,
        soon: Callable[[Callable[[], object]], object] = lambda _: None,
    ) -> None:
        kernel, observe, key = arguments
        self.step_seconds: float | None = None  # What a step took when it last ran.
        self.seconds_lost = 0.0  # The time lost by jobs that used this instead of a better width.

        def advance(kernel: Kernel, tile: loop.Tile, leg: Array) -> loop.Tile:
            return loop.advance(kernel, tile, leg, grain(device))

        self.begin = Stage(loop.begin, device, kernel, key, np.zeros(lanes, np.uint32))
        tile, leg = self.begin.returns, np.zeros(len(loop.Leg._fields), np.uint32)
        hoists, is_in_parts = kernel.hints().gains_by_hoisting, kernel.parts() > 1
        if is_in_parts:
            part = tile._replace(bounds=tile.bounds[0])
            self.steps = Stage(loop.advance_part, device, kernel, part, leg, hoists=hoists)
        else:
            self.steps = Stage(advance, device, kernel, tile, leg, hoists=hoists)
        soon(self.steps.compiled)
        self._look = Stage(loop.looked_at, device, kernel, tile) if is_in_parts else None
        # This is compiled only if a run is long enough to use it.
        self.long_steps = None
        if grain(device) > 1 and not is_in_parts:
            with_long_grain = functools.partial(loop.advance, grain=LONG_GRAIN, is_whole=True)
            self.long_steps = Stage(with_long_grain, device, kernel, tile, leg, hoists=hoists)
        self.finish = Stage(loop.finish, device, kernel, observe, tile)

    def advance(self, kernel: Kernel, tile: loop.Tile, leg: np.ndarray) -> loop.Tile:
        """Run one leg of a tile. If the kernel has several parts, each runs on its own thread."""
        if self._look is None:
            return self.steps(kernel, tile, leg)
        x64, orders = config.jax_enable_x64, loop.Leg(*leg)
        if orders.watch:
            steps = int(tile.steps)
            until = min(int(orders.until), steps + loop.watched_stretch(steps))
            leg = np.array([orders.horizon, until, orders.quorum, orders.watch], np.uint32)

        def advance_part(bounds: PyTree) -> loop.Tile:
            with jax.enable_x64(x64):  # JAX's settings are local to each thread.
                return jax.block_until_ready(self.steps(kernel, tile._replace(bounds=bounds), leg))

        with futures.ThreadPoolExecutor(len(tile.bounds), "jaxcftp") as pool:
            parts = list(pool.map(advance_part, tile.bounds))
        return self._look(kernel, parts[0]._replace(bounds=[x.bounds for x in parts]))

    def uncompiled(self) -> list[Stage]:
        stages = self.steps, self.finish, self.begin, self._look  # The slowest to compile is first.
        return [x for x in stages if x and x.lowered is not None]


def programs_for(arguments: Arguments) -> dict[tuple[int, jax.Device], Program]:
    """Return the cache of programs for arguments like these, keyed by width and device."""
    return _programs(signature(arguments))


@functools.lru_cache(maxsize=KEPT)
def _programs(kind: Signature) -> dict[tuple[int, jax.Device], Program]:
    return {}


def lane_types(kernel: Kernel, key: Array) -> tuple[int, PyTree]:
    """Return the size in bytes of one lane's bounds, and the shapes and dtypes of a sample."""
    return _lane_types(signature((kernel, key)))


@functools.lru_cache(maxsize=KEPT)
def _lane_types(kind: Signature) -> tuple[int, PyTree]:
    def both(kernel: Kernel, key: Array) -> tuple[PyTree, PyTree]:
        bounds = kernel.start(1)
        return bounds, jax.tree.map(lambda x: x[0], kernel.finish(bounds, key[None]))

    bounds, sample = jax.eval_shape(both, *kind.abstract_arguments())
    return max(1, size_in_bytes(bounds)), types_of(sample)


def signature(arguments: PyTree) -> Signature:
    leaves, structure = jax.tree.flatten(arguments)
    avals = map(jax.typeof, leaves)
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)
    return Signature(structure, types, Settings.now())


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))
