"""Run the tiles of a wave on every core or device, using a pool of host threads.

Compiled code cannot be interrupted, so a tile advances in *legs* of about a tenth of a second.
Between legs, its thread records its progress and notices whether Ctrl-C has ended the job.
"""

import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcftp.core.loop import Tile, watched_stretch
from jaxcftp.core.protocols import JobSteps
from jaxcftp.core.types import PyTree
from jaxcftp.driver.devices import LONG_GRAIN, grain, worker_count
from jaxcftp.driver.planner import Wave
from jaxcftp.driver.program import Arguments, Program, Settings, programs_for

_LEG_SECONDS = 0.1
_LEG_GROWTH = 16  # The largest ratio between the lengths of successive legs.
_THREADS = 2  # Threads for each worker, so that one computes while the other is in Python.


class Outcome(NamedTuple):
    """The result of running one tile. Its arrays omit the lanes that were only padding."""

    tile: int  # The tile's position in its wave.
    steps: int
    seconds: float  # The time that the steps took.
    met_after: np.ndarray  # uint32[lanes], as in `Tile`.
    faulty: np.ndarray  # uint8[lanes], as in `Tile`.
    # These two are None if the tile stopped without giving samples.
    values: PyTree = None
    met: np.ndarray | None = None  # bool[lanes]


class Running(NamedTuple):
    """A tile that is under way."""

    lanes: int  # The number of lanes that are not padding.
    steps: int
    share_met: float


class Workers:
    """The threads of one job, with its arguments and its compiled programs on each device."""

    def __init__(self, arguments: Arguments, devices: Sequence[jax.Device]) -> None:
        """Copy the arguments and JAX's settings, so that later changes cannot affect the job."""
        self.settings, self._count = Settings.now(), worker_count(devices)
        may_alias = arguments[0].hints().owns_tables, False, False
        with self.settings.applied():
            self._arguments = {
                device: jax.device_put(arguments, device, may_alias=may_alias) for device in devices
            }
        self._programs = programs_for(self._arguments[devices[0]])
        self._local, turns = threading.local(), itertools.cycle(devices)
        self._pool = futures.ThreadPoolExecutor(
            _THREADS * self._count, "jaxcftp", lambda: setattr(self._local, "device", next(turns))
        )
        self._closed = False
        self._strides: dict[int, int] = {}  # The number of steps in a leg, for each width.
        self._running: dict[int, Running] = {}

    def compiled_widths(self) -> set[int]:
        """Return the widths that have a program on every device."""
        widths = {lanes for lanes, _ in list(self._programs)}
        return {w for w in widths if all((w, d) in self._programs for d in self._arguments)}

    def first_width(self, wanted: int, compiled: set[int], compiling: float) -> int:
        """Choose the width with which a job starts.

        This is the compiled width nearest to `wanted`, until the time that jobs have lost by using
        it exceeds the time to compile another. A single long job need not wait for that, because
        the planner weighs the cost of compiling in every wave.
        """
        nearest = min(compiled, key=lambda lanes: abs(math.log(lanes / wanted)), default=wanted)
        program = self.programs(nearest)[0]
        if program.seconds_lost < compiling:
            return nearest
        program.seconds_lost = 0
        return wanted

    def programs(self, lanes: int) -> list[Program]:
        """Return this width's program for each device, traced but perhaps not yet compiled."""
        with self.settings.applied():
            for device, arguments in self._arguments.items():
                if (lanes, device) not in self._programs:
                    self._programs[lanes, device] = Program(
                        arguments, lanes, device, self._pool.submit
                    )
        return [self._programs[lanes, device] for device in self._arguments]

    def job_steps(self, lanes: int) -> JobSteps:
        """Make the job's own compiled steps available to a spot check."""
        program, (kernel, _, _) = self.programs(lanes)[0], next(iter(self._arguments.values()))

        def run(key: Array, indices: np.ndarray, bounds: PyTree, time: int, steps: int) -> PyTree:
            for stage in program.uncompiled():
                self._pool.submit(stage.compiled)
            tile = program.begin(kernel, key, indices)._replace(bounds=bounds)
            unreachable_quorum = lanes + 1
            leg = np.array([time, steps, unreachable_quorum, False], np.uint32)
            return jax.tree.map(np.asarray, program.advance(kernel, tile, leg).bounds)

        return JobSteps(kernel, lanes, run)

    def crowding(self, tiles: int) -> float:
        """Return the factor by which this many tiles slow each other by sharing the workers."""
        return min(max(tiles / self._count, 1), _THREADS)

    def running(self) -> list[Running]:
        return list(self._running.copy().values())

    def run(self, tiles: Sequence[np.ndarray], wave: Wave) -> Iterator[Outcome | None]:
        """Run tiles of sample indices, and yield each outcome as it arrives.

        None is yielded after each short wait, so that the caller can report progress.
        """
        done: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
        stages = [x for program in self.programs(wave.lanes) for x in program.uncompiled()]
        tasks: list[futures.Future[Any]] = [self._pool.submit(x.compiled) for x in stages]
        tasks += [self._pool.submit(self._run, i, x, wave) for i, x in enumerate(tiles)]
        for task in tasks:
            task.add_done_callback(done.put)
        left = len(tasks)
        del tasks  # The futures would otherwise keep every tile's samples in memory.
        while left:
            try:
                result, left = done.get(timeout=_LEG_SECONDS).result(), left - 1
            except queue.Empty:
                result = None
            yield result if isinstance(result, Outcome) else None

    def close(self, wait: bool) -> None:
        self._closed = True
        self._pool.shutdown(wait, cancel_futures=True)

    def _run(self, place: int, indices: np.ndarray, wave: Wave) -> Outcome:
        with jax.enable_x64(self.settings.x64):  # JAX's settings are local to each thread.
            try:
                return self._run_tile(place, indices, wave)
            finally:
                self._running.pop(place, None)

    def _run_tile(self, place: int, indices: np.ndarray, wave: Wave) -> Outcome:
        """Advance a tile leg by leg, adjusting the length of a leg towards `_LEG_SECONDS`."""
        device, lanes, used = self._local.device, wave.lanes, len(indices)
        program, (kernel, observe, key) = self._programs[lanes, device], self._arguments[device]
        quorum = lanes + 1 if wave.quorum is None else math.ceil(wave.quorum * lanes)
        last, least = int(min(wave.horizon, wave.most_steps)), grain(device)
        tile = program.begin(kernel, key, np.resize(indices.astype(np.uint32), lanes))
        program.steps.compiled()  # Compile before the timing starts.
        steps, met, seconds = 0, 0, 0.0
        while steps < last and met < quorum and seconds < wave.most_seconds:
            if self._closed:
                raise futures.CancelledError
            stride, began = self._strides.get(lanes, least), time.perf_counter()
            advance: Callable[..., Tile] = program.advance
            count = min(stride, last - steps)
            between_looks = watched_stretch(steps) if wave.watch else count
            if program.long_steps is not None and min(count, between_looks) >= LONG_GRAIN:
                advance, began = program.long_steps.compiled(), time.perf_counter()
                count, stride = count - count % LONG_GRAIN, stride - stride % LONG_GRAIN
            leg = np.array([wave.horizon, steps + count, quorum, wave.watch], np.uint32)
            tile = advance(kernel, tile, leg)
            met_after, taken = np.asarray(tile.met_after), int(tile.steps) - steps
            spent = time.perf_counter() - began
            if taken == stride:
                growth = min(_LEG_SECONDS / spent, _LEG_GROWTH)
                self._strides[lanes] = least * max(1, int(growth * stride / least))
            steps, met, seconds = steps + taken, int(np.count_nonzero(met_after)), seconds + spent
            self._running[place] = Running(used, steps, met / lanes)
        outcome = Outcome(place, steps, seconds, met_after[:used], np.asarray(tile.faulty)[:used])
        if steps < wave.horizon and not (kernel.backward and met == lanes):
            return outcome
        found = program.finish(kernel, observe, tile)
        values, has_met = jax.tree.map(lambda x: np.asarray(x)[:used], found)
        return outcome._replace(values=values, met=has_met)
