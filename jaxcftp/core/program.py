"""The loop compiled for one kind of model, one width of tile and one device."""

import collections
import dataclasses
import math
import threading
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcftp.core import loop
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.pytree import PyTree
from jaxcftp.core.xla import compile_for, config

_KEPT = 32  # kinds of model whose compiled code is kept


class Program:
    """Traced on the caller's thread, under the caller's JAX settings; compiled where it is used."""

    def __init__(self, arguments: tuple[Any, ...], lanes: int, device: Any) -> None:
        kernel, observe, key = arguments
        self.lanes, self._platform = lanes, device.platform
        here = jax.sharding.SingleDeviceSharding(device)

        def lower(function: Any, *args: Any) -> jax.stages.Lowered:
            return jax.jit(function, in_shardings=here, out_shardings=here).lower(*args)

        begin = lower(loop.begin, kernel, key, np.zeros(lanes, np.uint32))
        tile = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), begin.out_info)
        advance = lower(loop.advance, kernel, tile, np.zeros(len(loop.Leg._fields), np.uint32))
        finish = lower(loop.finish, kernel, observe, tile)
        self.values: PyTree = finish.out_info[0]
        self._stages: list[Any] = [advance, finish, begin]
        self._locks = [threading.Lock() for _ in self._stages]

    def compile(self, stage: int) -> Any:
        with self._locks[stage]:
            if isinstance(self._stages[stage], jax.stages.Lowered):
                self._stages[stage] = compile_for(self._stages[stage], self._platform)
        return self._stages[stage]

    def uncompiled(self) -> list[int]:
        return [i for i, x in enumerate(self._stages) if isinstance(x, jax.stages.Lowered)]

    def begin(self, kernel: Kernel, key: Array, indices: np.ndarray) -> loop.Tile:
        return self.compile(2)(kernel, key, indices)

    def advance(self, kernel: Kernel, tile: loop.Tile, *leg: int) -> loop.Tile:
        return self.compile(0)(kernel, tile, np.array(leg, np.uint32))

    def finish(self, kernel: Kernel, observe: Any, tile: loop.Tile) -> tuple[PyTree, Any, Any]:
        return jax.tree.map(np.asarray, self.compile(1)(kernel, observe, tile))


@dataclasses.dataclass
class Family:
    """The programs for arguments of one structure, shape and dtype."""

    lane_bytes: int
    programs: dict[tuple[int, Any], Program] = dataclasses.field(default_factory=dict)

    def program(self, arguments: tuple[Any, ...], lanes: int, device: Any) -> Program:
        if (lanes, device) not in self.programs:
            self.programs[lanes, device] = Program(arguments, lanes, device)
        return self.programs[lanes, device]

    def width(self, kernel: Kernel, device: Any, share: int, most: int | None) -> int:
        """Lanes per tile, for `share` samples per worker and at most `most` lanes."""
        if device.platform == "cpu":
            best = kernel.cpu_lanes(self.lane_bytes)
        else:  # a step's temporaries may be many times the bounds
            memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
            best = min(memory // (64 * self.lane_bytes), 2**20)
        best = 2 ** int(math.log2(max(best, 1)))
        lanes = min(best, 2 ** math.ceil(math.log2(max(share, 1))), most or best)
        limit = min(2 * lanes, most or best)
        near = [w for w, d in self.programs if d == device and lanes <= 2 * w and w <= limit]
        return min(near, key=lambda w: abs(w - lanes), default=lanes)


_families: collections.OrderedDict[Hashable, Family] = collections.OrderedDict()
_lock = threading.Lock()


def family(arguments: tuple[Any, ...]) -> Family:
    """`arguments` is (kernel, observe, key)."""
    leaves, structure = jax.tree.flatten(arguments)
    settings = config.jax_enable_x64, config.jax_threefry_partitionable
    signature = structure, tuple(map(jax.typeof, leaves)), settings
    with _lock:
        found = _families.pop(signature, None)
    if found is None:
        found = Family(max(1, size_in_bytes(jax.eval_shape(lambda k: k.start(1), arguments[0]))))
    with _lock:
        _families[signature] = found
        while len(_families) > _KEPT:
            _families.popitem(last=False)
    return found


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))
