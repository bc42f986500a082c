"""The wait for a first answer, in a new process with no compiled code, beside the warm call."""

import statistics
from typing import NamedTuple

from experiments.benchmark.clusters import P
from experiments.benchmark.timing import Bench, in_new_process, row
from experiments.kaufman import CRITICAL_BETA

# The clock starts once JAX is imported, so it includes our own imports and building the model.
# The warm call is the third, since a second call may compile a width that suits the job better.
_CALLS = """
import time, jax
began = time.perf_counter()
import jaxcftp

def step(n, key):
    return jax.numpy.where(jax.random.bernoulli(key, 0.8), (n + 1) % 5, 0)

model = jaxcftp.{model}
for call in range(3):
    jaxcftp.sample(model, {seed}, {n})
    print(time.perf_counter() - began)
    began = time.perf_counter()
"""


class Job(NamedTuple):
    name: str
    model: str  # the source of a call of one of jaxcftp's constructors
    n: int
    baseline: tuple[object, ...] = ()  # the name of a C program, and its arguments before n


def _torus(side: int, beta: float) -> str:
    return f"Ising(jaxcftp.grid(({side}, {side}), periodic=True), {beta})"


def _critical(side: int, n: int) -> Job:
    baseline = "random_cluster_cftp", side, P, 2
    return Job(f"{side}x{side} critical torus, n = {n:,}", _torus(side, CRITICAL_BETA), n, baseline)


_JOBS = [
    Job("32x32 torus, beta 0.35, n = 16,384", _torus(32, 0.35), 16384, ("ising_cftp", 32, 0.35)),
    _critical(32, 1000),
    Job("Strauss patterns, n = 1,000", "Strauss(100, 0.5, 0.05)", 1000),
    Job("the README's chain, n = 10,000", "Bounded(step, bottom=0, top=4)", 10_000),
    *(_critical(side, 1) for side in (256, 512, 1024)),
]


def run(bench: Bench) -> None:
    for job in _JOBS:
        baseline = bench.baseline(*job.baseline, job.n) if job.baseline else None
        ours, theirs = [], []
        for seed in range(bench.repeats):
            ours.append(in_new_process(_CALLS.format(model=job.model, seed=seed, n=job.n)))
            if baseline:
                theirs.append(baseline(seed))
        first, _, warm, memory = map(statistics.median, zip(*ours, strict=True))
        detail = f"warm {warm:.2f} s, peak memory {memory:.1f} GB"
        if theirs:
            in_c = statistics.median(theirs)
            detail += f"; C {in_c:.1f} s, so {in_c / first:.1f}x first and {in_c / warm:.0f}x warm"
        row(job.name, f"{first:.1f} s", "", detail)
