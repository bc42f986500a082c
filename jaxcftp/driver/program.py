"""The loop compiled for one kind of model, one width of tile and one device."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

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


class Settings(NamedTuple):
    """Those of JAX's settings that a traced kernel still depends on."""

    x64: bool
    partitionable: bool

    @classmethod
    def now(cls) -> "Settings":
        return cls(config.jax_enable_x64, config.jax_threefry_partitionable)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """With no mesh, too, for each tile is on one device."""
        with (
            jax.enable_x64(self.x64),
            jax.threefry_partitionable(self.partitionable),
            jax.set_mesh(None),
        ):
            yield


class Stage:
    """A function, traced on the caller's thread, and compiled on the first that needs it."""

    def __init__(
        self, function: Callable[..., Any], device: Any, *args: Any, hoists: bool = True
    ) -> None:
        here = jax.sharding.make_single_device_sharding(device)
        # A new function, so that JAX's traces of it go when this does.
        own = functools.wraps(function)(lambda *args: function(*args))
        jitted = jax.jit(own, in_shardings=here, out_shardings=here)
        lowered = lowered_for(device.platform, jitted, *args, hoists=hoists)
        self.returns: PyTree = types_of(lowered.code.out_info)
        self.lowered: Lowered | None = lowered  # None once it has been compiled.
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        return self.compiled()(*args)

    def compiled(self) -> jax.stages.Compiled:
        with self._lock:
            if self.lowered is not None:
                self._compiled, self.lowered = self.lowered.compile(), None
        return self._compiled


class Program:
    """`soon` is given the slowest stage to compile, while the others are still to be traced."""

    def __init__(
        self,
        arguments: tuple[Any, ...],
        lanes: int,
        device: Any,
        soon: Callable[[Callable[[], object]], object] = lambda _: None,
    ) -> None:
        kernel, observe, key = arguments
        self.step_seconds: float | None = None  # What a step took when it last ran.
        self.seconds_lost = 0.0  # By jobs that used this in place of a width that suited them.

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
            in_long_trips = functools.partial(loop.advance, grain=LONG_GRAIN, is_whole=True)
            self.long_steps = Stage(in_long_trips, device, kernel, tile, leg, hoists=hoists)
        self.finish = Stage(loop.finish, device, kernel, observe, tile)

    def advance(self, kernel: Kernel, tile: loop.Tile, leg: np.ndarray) -> loop.Tile:
        if self._look is None:
            return self.steps(kernel, tile, leg)
        x64, orders = config.jax_enable_x64, loop.Leg(*leg)
        if orders.watch:
            until = min(orders.until, int(tile.steps) + loop.watched_stretch(int(tile.steps)))
            leg = np.array(orders._replace(until=until), np.uint32)

        def advance_part(bounds: Any) -> loop.Tile:
            with jax.enable_x64(x64):  # settings do not follow us across threads
                return jax.block_until_ready(self.steps(kernel, tile._replace(bounds=bounds), leg))

        with futures.ThreadPoolExecutor(len(tile.bounds), "jaxcftp") as pool:
            parts = list(pool.map(advance_part, tile.bounds))
        return self._look(kernel, parts[0]._replace(bounds=[x.bounds for x in parts]))

    def uncompiled(self) -> list[Stage]:
        stages = self.steps, self.finish, self.begin, self._look  # the slowest to compile first
        return [x for x in stages if x and x.lowered is not None]


def programs_for(arguments: tuple[Any, ...]) -> dict[tuple[int, Any], Program]:
    """By width and device, those kept for a (kernel, observe, key) of this structure and type."""
    return _programs(signature(arguments))


@functools.lru_cache(maxsize=KEPT)
def _programs(kind: tuple[Any, ...]) -> dict[tuple[int, Any], Program]:
    return {}


def lane_types(kernel: Kernel, key: Array) -> tuple[int, PyTree]:
    """The bytes in the bounds of one lane, and the type of a sample."""
    return _lane_types(signature((kernel, key)))


@functools.lru_cache(maxsize=KEPT)
def _lane_types(kind: tuple[Any, ...]) -> tuple[int, PyTree]:
    def both(kernel: Kernel, key: Array) -> tuple[PyTree, PyTree]:
        bounds = kernel.start(1)
        return bounds, jax.tree.map(lambda x: x[0], kernel.finish(bounds, key[None]))

    bounds, sample = jax.eval_shape(both, *jax.tree.unflatten(*kind[:2]))
    return max(1, size_in_bytes(bounds)), types_of(sample)


def signature(arguments: PyTree) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(arguments)
    avals = map(jax.typeof, leaves)
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)
    return structure, types, Settings.now()


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))
