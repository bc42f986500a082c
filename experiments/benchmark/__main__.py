"""Run the benchmark, or some of its groups. docs/performance.md has the results."""

import argparse
import os
from pathlib import Path

import jax

from experiments.benchmark import (
    bounded,
    chains,
    clusters,
    first_calls,
    heights,
    inference,
    ising,
    own,
    points,
    randomness,
    reach,
    several,
    shuffling,
)
from experiments.benchmark.timing import Bench

GROUPS = {
    "first": first_calls.run,
    "randomness": randomness.run,
    "ising": ising.run,
    "own": own.run,
    "bounded": bounded.run,
    "chains": chains.run,
    "clusters": clusters.run,
    "separators": clusters.separators,
    "auto": clusters.auto,
    "heights": heights.run,
    "shuffling": shuffling.run,
    "reach": reach.run,
    "several": several.run,
    "inference": inference.run,
    "points": points.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Time jaxcftp beside its baselines.")
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)}; all by default")
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median")
    parser.add_argument(
        "--network",
        nargs=2,
        type=Path,
        metavar=("WEIGHTS", "THRESHOLDS"),
        help="the symptom network of Cramer et al. (2016), in place of a random one of its size",
    )
    parser.add_argument("--avx2", action="store_true", help="hold XLA and C to AVX2, on x86")
    args = parser.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"no group {unknown.pop()!r}; choose from {', '.join(GROUPS)}")
    if args.avx2:  # before JAX starts its backend
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_max_isa=AVX2"
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores")
    with Bench(args.repeats, args.network, args.avx2) as bench:
        for name in args.groups or GROUPS:
            print(f"\n{name}")
            GROUPS[name](bench)


if __name__ == "__main__":
    main()
