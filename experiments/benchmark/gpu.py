"""Compile for an A100, with no GPU, and count the kernels and host syncs of one step of a long run.

    pip install jax-cuda13-pjrt    # of JAX's own version; CUDA 13's ptxas must be on the PATH
    python -m experiments.benchmark.gpu

Nothing is run on a GPU, so these are counts and not times. They come from XLA's dump, whose format
may change with JAX. A loop of unknown length makes a sync each time that it tests its condition.
"""

import argparse
import collections
import dataclasses
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import networkx as nx
import numpy as np
from jax.experimental import topologies

import jaxcftp
from experiments.benchmark import steps
from experiments.benchmark.chains import random_chain
from experiments.benchmark.ising import torus
from experiments.benchmark.timing import row
from jaxcftp.core import control
from jaxcftp.driver import devices, program
from jaxcftp.tracing.kernels import kernel_of

_MEMORY = 85_100_068_864
_A100 = f"""platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }} driver_version: "13.0.0" runtime_version: "13.0.0"
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 threads_per_warp: 32
  threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 shared_memory_per_core: 167936
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: {_MEMORY} }}"""
# A described device has no memory_stats. JAX takes three quarters of a real one's memory.
_CARD = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": _MEMORY * 3 // 4})
_SWEEPS = 12  # over which passes are counted; a critical 64 × 64 sample needs about so many
MODELS: dict[str, Callable[[], Any]] = {
    "bonds": lambda: jaxcftp.RandomCluster(jaxcftp.grid((64, 64), periodic=True), 2 - 2**0.5, 2),
    "lattice": lambda: torus(32, 0.35),
    "weighted": lambda: jaxcftp.Ising(
        nx.gnm_random_graph(1000, 3000, seed=0),
        0.15,
        weights=np.random.default_rng(0).normal(size=3000),
        method="heat_bath",
    ),
    "dominoes": lambda: jaxcftp.Dominoes(jaxcftp.aztec_diamond(50), method="flips"),
    "chain": lambda: random_chain(10_000, 5),
    "walk": lambda: jaxcftp.Monotone(steps.walk, 0, steps.LONGEST),
}


@dataclasses.dataclass
class Thunk:
    depth: int
    number: int = 0
    kind: str = ""
    inside: list["Thunk"] = dataclasses.field(default_factory=list)
    tests: int = 0  # how many of those inside a loop are its condition


def thunks(listing: str) -> Thunk:
    stack, in_body = [Thunk(-1)], False
    for line in listing.splitlines():
        if found := re.match(r"( *)(\d+): (\w+) *\[", line):
            thunk = Thunk(len(found[1]), int(found[2]), found[3])
            while stack[-1].depth >= thunk.depth:
                stack.pop()
            if in_body:
                stack[-1].tests = len(stack[-1].inside)
            stack[-1].inside.append(thunk)
            stack.append(thunk)
        in_body = line.strip() == "body:"
    return stack[0]


def loops(thunk: Thunk) -> Iterator[Thunk]:
    for x in thunk.inside:
        yield from [x] if x.kind == "kWhile" else loops(x)


def count_trip(folder: Path, passes: float) -> collections.Counter[str]:
    """Of the outermost loop. Any other of unknown length is a bond sweep's, of so many `passes`."""

    def read(ending: str) -> str:
        return next(folder.glob(f"*{ending}")).read_text()

    named = re.findall(r'annotation: "(.*)"\s+thunk_id: (\d+)', read("thunk_metadata.txt"))
    pattern = r'%(\S+) = .* while\(.*"known_trip_count":\{"n":"(\d+)"'
    lengths = dict(re.findall(pattern, read("gpu_after_optimizations.txt")))
    known = {int(number): int(lengths[name]) for name, number in named if name in lengths}
    count: Any = collections.Counter()

    def visit(thunk: Thunk, times: float) -> None:
        if thunk.kind != "kWhile":
            count["kernels"] += times * (not thunk.inside)
            trips, tests = times, 0.0
        elif thunk.number in known:
            trips, tests = times * known[thunk.number], 0
        elif thunk is outermost:
            trips, tests = times, times
        else:
            trips, tests = times * passes, times * (passes + 1)
        count["syncs"] += tests
        for i, x in enumerate(thunk.inside):
            visit(x, tests if i < thunk.tests else trips)

    visit(outermost := next(loops(thunks(read("thunk_sequence.txt")))), 1)
    return count


def passes_in_a_sweep(kernel: Any, lanes: int) -> float:
    """Counted by running the accelerator's form of the sweep on the CPU."""
    trips, plain = [], control.while_loop

    def counted(test: Any, body: Any, carry: Any) -> Any:
        return plain(test, lambda x: jax.debug.callback(lambda: trips.append(1)) or body(x), carry)

    control.while_loop = counted  # type: ignore[assignment]
    try:
        step, bounds = jax.jit(type(kernel).step), jax.jit(lambda k: k.start(lanes))(kernel)
        for key in jax.random.split(jax.random.key(0), _SWEEPS):
            bounds = step(kernel, bounds, jax.random.split(key, lanes))
        jax.block_until_ready(bounds), jax.effects_barrier()
    finally:
        control.while_loop = plain
    return len(trips) / _SWEEPS


def report(name: str, n: int) -> None:
    card = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    kernel, key = kernel_of(MODELS[name]()), jax.random.key(0)
    lanes = min(n, devices.widest(kernel, program.lane_types(kernel, key)[0], _CARD))
    kernel = kernel.in_tiles_of(lanes, _CARD.platform)
    arguments = jax.eval_shape(lambda x: x, (kernel, None, key))
    passes = passes_in_a_sweep(kernel, lanes) if name == "bonds" else float("nan")
    with tempfile.TemporaryDirectory() as folder:
        stage = program.Program(arguments, lanes, card.devices[0]).long_steps
        stage.lowered.code.compile({"xla_dump_to": folder})
        count = count_trip(Path(folder), passes)
    kernels, syncs = (count[x] / devices.LONG_GRAIN for x in ("kernels", "syncs"))
    detail = f"{lanes} lanes" + f", {passes:.1f} passes a sweep" * (name == "bonds")
    row(f"{name}: kernels and copies in a step", f"{kernels:,.0f}", "", detail)
    row(f"{name}: host syncs in a step", f"{syncs:.4g}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("-n", type=int, default=1024, help="samples")
    args = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")  # look for no real device
    for name in args.models:
        report(name, args.n)


if __name__ == "__main__":
    main()
