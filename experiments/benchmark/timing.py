"""Build the C baselines, time rivals in turn, and print the rows."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcftp.driver import devices, program
from jaxcftp.tracing.kernels import kernel_of

BASELINES = Path(__file__).parents[1] / "baselines"
_LONG_SECONDS = 10
Timed = Callable[[int], float]  # a seed to the seconds that one run took
# On Linux, getrusage would include the memory of the process that started this one.
_PEAK = """
import resource, sys
if sys.platform == "linux":
    print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9)
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9)
"""


class Bench(tempfile.TemporaryDirectory):
    def __init__(self, repeats: int, network: list[Path] | None, avx2: bool) -> None:
        super().__init__()
        self.repeats, self.network = repeats, network
        self._target = ["-march=native", *["-mno-avx512f"] * avx2]

    def __enter__(self) -> "Bench":
        return self

    def baseline(self, name: str, *arguments: object) -> Timed:
        binary = Path(self.name) / name
        if not binary.exists():
            flags = ["-O3", *self._target, "-fopenmp", BASELINES / f"{name}.c", "-lm"]
            try:
                subprocess.run([os.environ.get("CC", "cc"), *flags, "-o", binary], check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                sys.exit(f"cannot build {name}.c ({error}); set CC to a C compiler with OpenMP")
        command = [binary, *map(str, arguments)]
        taken: list[float] = []

        def run(_: int) -> float:  # its seed is fixed, so a long run is not worth repeating
            if not taken or taken[0] < _LONG_SECONDS:
                taken.append(json.loads(subprocess.check_output(command))["seconds"])
            return taken[-1]

        return run

    def medians(self, *rivals: Timed) -> list[float]:
        """Rivals take turns, so that a busy spell on the machine slows them all."""
        rounds = [[run(seed) for run in rivals] for seed in range(1, self.repeats + 1)]
        return [statistics.median(times) for times in zip(*rounds, strict=True)]

    def against(self, work: str, call: Callable[[int], Any], rival: Timed, floor: str) -> None:
        """Time the whole warm call beside a C baseline."""
        first = timed(call)(0)
        ours, theirs = self.medians(timed(call), rival)
        times = f"{ours:.2f} s, C {theirs:.2f} s, first call {first:.1f} s"
        row(work, f"{theirs / ours:.1f}x", floor, times)


def timed(call: Callable[[int], Any]) -> Timed:
    def run(seed: int) -> float:
        began = time.perf_counter()
        jax.block_until_ready(call(seed))
        return time.perf_counter() - began

    return run


def warm(call: Callable[[int], Any]) -> Timed:
    timed(call)(0)
    return timed(call)


def per_update(model: Any, sites: int, updates: int = 2**27) -> Timed:
    """Seconds per site update of both bounds, in the driver's own compiled loop on one tile."""
    device = jax.local_devices()[0]
    kernel, key = kernel_of(model), jax.random.key(0)
    lanes = devices.widest(kernel, program.lane_types(kernel, key)[0], device)
    arguments = kernel, _, key = jax.device_put((kernel.in_tiles_of(lanes), None, key), device)
    compiled, steps = program.Program(arguments, lanes, device), updates // (lanes * sites) + 1
    tile = compiled.begin(kernel, key, np.arange(lanes, dtype=np.uint32))
    leg = np.array([steps, steps, lanes + 1, False], np.uint32)
    run = warm(lambda _: compiled.advance(kernel, tile, leg))
    return lambda seed: run(seed) / (steps * lanes * sites)


def in_new_process(code: str) -> list[float]:
    """The numbers that `code` prints, then its peak memory in GB. No compiled code is cached."""
    with tempfile.TemporaryDirectory() as cache:
        env = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-c", code + _PEAK]
        output = subprocess.check_output(command, env=env | {"XDG_CACHE_HOME": cache})
    return list(map(float, output.split()))


def row(work: str, figure: str, target: str = "", detail: str = "") -> None:
    print(f"  {work:<46} {figure:>13}  {target:<17} {detail}", flush=True)
