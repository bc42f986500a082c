"""Which devices to use, how wide a tile suits each, and what it costs there."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.xla import config
from jaxcftp.driver.planner import Costs

_CPU_TILE_BYTES = 2**26  # of working memory
_CPU_CACHE_BYTES = 2**16  # of bounds, unless the kernel gives its own width
_MOST_CPU_LANES = 4096
_NARROWER = 4  # the ratio of one width of tile to the next
_COMPILE_SECONDS = 1.5
_BYTE_SECONDS = 1e-9  # a step's time for each byte of bounds, until one has been timed
_CPU_LAUNCH_SECONDS, _ACCELERATOR_LAUNCH_SECONDS = 3e-4, 1e-3
# These are judged from how accelerators work, and have not been measured on one.
_IDLE_BYTES = 2**20  # of bounds, whose step takes as long as launching its kernels
_MOST_LANES = 2**20
_MOST_BYTES = 2**29  # of bounds, so that an int32 can number a tile's random draws
_ASSUMED_MEMORY = 2**32
_BOUNDS_ROOM, _WORKING_ROOM = 64, 8  # memory for each byte of bounds, and of known temporaries
_ACCELERATOR_GRAIN = 16  # steps between two of a loop's reports to the host
LONG_GRAIN = 128  # the same, for as long as so many steps are still to come


def local_devices(devices: Any) -> list[Any]:
    """The devices to use: by default JAX's default device if one is set, or else all local ones."""
    if devices is None:
        default = config.jax_default_device
        if default is None or isinstance(default, str):
            return list(jax.local_devices(backend=default))
        return [default]
    chosen = list(dict.fromkeys(devices)) if isinstance(devices, Sequence) else [devices]
    if not chosen or not all(isinstance(x, jax.Device) for x in chosen):
        raise TypeError(f"devices must be some of jax.local_devices(), not {devices!r}")
    if len({x.platform for x in chosen}) > 1:
        raise ValueError("devices are of several platforms, whose samples may differ; pick one")
    if any(x not in jax.local_devices(backend=x.platform) for x in chosen):
        raise ValueError("some devices belong to another process; use jax.local_devices()")
    return chosen


def worker_count(devices: Sequence[Any]) -> int:
    """How many tiles run at once: one on each accelerator, or on each core."""
    if devices[0].platform != "cpu":
        return len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(len(devices), cores or 1)


def grain(device: Any) -> int:
    return 1 if device.platform == "cpu" else _ACCELERATOR_GRAIN


def widest(kernel: Kernel, lane_bytes: int, device: Any) -> int:
    """The best number of lanes in a tile, given samples enough. It is a power of two."""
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


def in_tiles(kernel: Kernel, lanes: int, device: Any, has_spare_workers: bool) -> Kernel:
    """The form of the kernel that suits this device."""
    return kernel.in_tiles_of(
        lanes, device.platform, device.platform == "cpu" and has_spare_workers
    )


def first_costs(
    kernel: Kernel, lane_bytes: int, lanes: int, compiled: set[int], devices: Sequence[Any]
) -> Costs:
    """For tiles of at most `lanes`, before any has been timed."""
    on_cpu = devices[0].platform == "cpu"
    narrower = (lanes // _NARROWER**k for k in range(lanes.bit_length()))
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
