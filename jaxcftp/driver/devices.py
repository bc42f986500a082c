"""Choose the devices to use and the width of a tile on them, and estimate what a tile costs."""

import math
import os
from collections.abc import Sequence

import jax

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.xla import config
from jaxcftp.driver.planner import Costs

_CPU_TILE_BYTES = 2**26  # The most working memory for one tile.
_CPU_CACHE_BYTES = 2**16  # The size of a tile's bounds, unless the kernel gives its own width.
_MOST_CPU_LANES = 4096
_WIDTH_RATIO = 4  # The ratio between successive widths that the planner may choose.
_COMPILE_SECONDS = 1.5
_BYTE_SECONDS = 1e-9  # The assumed time of a step for each byte of bounds, until one is timed.
_CPU_LAUNCH_SECONDS, _ACCELERATOR_LAUNCH_SECONDS = 3e-4, 1e-3

# The rest are for accelerators. They are estimates, and have not been measured on one.
_IDLE_BYTES = 2**20  # A step on bounds of this size takes as long as launching it does.
_MOST_LANES = 2**20
_MOST_BYTES = 2**29  # A limit on a tile's bounds, so that an int32 can index its random draws.
_ASSUMED_MEMORY = 2**32
_BOUNDS_ROOM, _WORKING_ROOM = 64, 8  # Bytes reserved per byte of bounds, and of working memory.
_ACCELERATOR_GRAIN = 16  # The number of steps between synchronisations with the host.
LONG_GRAIN = 128  # The grain that is used instead while at least this many steps remain.


def local_devices(devices: Sequence[jax.Device] | jax.Device | None) -> list[jax.Device]:
    """Validate a user's `devices`. None means JAX's default device if set, or all local ones."""
    if devices is None:
        default = config.jax_default_device
        if default is None or isinstance(default, str):
            return list(jax.local_devices(backend=default))
        return [default]
    chosen = list(dict.fromkeys(devices)) if isinstance(devices, Sequence) else [devices]
    if not chosen or not all(isinstance(x, jax.Device) for x in chosen):
        raise TypeError(
            f"devices must be a list of devices from jax.local_devices(), not {devices!r}"
        )
    if len({x.platform for x in chosen}) > 1:
        raise ValueError(
            "devices mixes several platforms, which may give different samples for the same key; "
            "use the devices of one platform"
        )
    if any(x not in jax.local_devices(backend=x.platform) for x in chosen):
        raise ValueError("some devices belong to another process; use jax.local_devices()")
    return chosen


def worker_count(devices: Sequence[jax.Device]) -> int:
    """Return how many tiles run at once, which is one for each accelerator or CPU core."""
    if devices[0].platform != "cpu":
        return len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(len(devices), cores or 1)


def grain(device: jax.Device) -> int:
    """Return how many steps the device takes between tests of whether to stop."""
    return 1 if device.platform == "cpu" else _ACCELERATOR_GRAIN


def widest(kernel: Kernel, lane_bytes: int, device: jax.Device) -> int:
    """Return the best number of lanes in a tile, a power of two, if there are enough samples."""
    hints = kernel.hints(lane_bytes)
    working = hints.working_bytes
    if device.platform == "cpu":
        lanes = hints.cpu_lanes
        if lanes is None:
            lanes = min(_CPU_CACHE_BYTES // lane_bytes, _MOST_CPU_LANES)
        best = min(lanes, _CPU_TILE_BYTES // max(working, 1))
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
        room = memory // max(_BOUNDS_ROOM * lane_bytes, _WORKING_ROOM * working)
        best = min(room, _MOST_LANES, _MOST_BYTES // lane_bytes)
    return 2 ** int(math.log2(max(best, 1)))


def in_tiles(kernel: Kernel, lanes: int, device: jax.Device, has_spare_workers: bool) -> Kernel:
    """Return the form of the kernel that suits this device and this width of tile."""
    return kernel.in_tiles_of(
        lanes, device.platform, device.platform == "cpu" and has_spare_workers
    )


def first_costs(
    kernel: Kernel, lane_bytes: int, lanes: int, compiled: set[int], devices: Sequence[jax.Device]
) -> Costs:
    """Estimate the costs of tiles of at most `lanes` lanes, before any has been timed."""
    on_cpu = devices[0].platform == "cpu"
    narrower = (lanes // _WIDTH_RATIO**k for k in range(lanes.bit_length()))
    return Costs(
        tuple(x for x in narrower if x),
        frozenset(compiled),
        worker_count(devices),
        _BYTE_SECONDS * lane_bytes,
        kernel.hints(lane_bytes).idle_lanes if on_cpu else _IDLE_BYTES / lane_bytes,
        _CPU_LAUNCH_SECONDS if on_cpu else _ACCELERATOR_LAUNCH_SECONDS,
        _COMPILE_SECONDS,
        grain(devices[0]),
    )
