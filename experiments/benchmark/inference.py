"""A model for each row, elimination, and a partition function."""

import math
import time
from functools import partial

import numpy as np

import jaxcftp
from experiments.benchmark.ising import network
from experiments.benchmark.timing import Bench, in_new_process, row, warm

_PARTITION = """
import time
began = time.perf_counter()
import jaxcftp
model = jaxcftp.Ising(jaxcftp.grid((32, 32)), {beta})
estimate = jaxcftp.infer.log_partition(model, 0, error=0.5)
print(time.perf_counter() - began, estimate.mean, estimate.standard_error)
"""


def run(bench: Bench) -> None:
    build = partial(jaxcftp.Ising, jaxcftp.grid((32, 32), periodic=True))
    _rows(bench, "1,000 values of beta, 32x32", build, np.linspace(0.2, 0.35, 1000), build(0.35), 3)
    name, weights, field = network(bench)
    rng = np.random.default_rng(0)
    clamps = np.where(rng.random((10_000, 14)) < 0.3, rng.integers(2, size=(10_000, 14)), np.nan)
    model = jaxcftp.Ising(np.triu(weights, 1), field=field, values=(0, 1))

    def clamped(clamp: np.ndarray) -> jaxcftp.Ising:
        return jaxcftp.Ising(model.graph, field=field, values=(0, 1), clamp=clamp)

    _rows(bench, f"10,000 clamps, {name}", clamped, clamps, model, 5)
    _glass(bench)
    seconds, mean, error, _ = in_new_process(_PARTITION.format(beta=math.log(1 + 2**0.5) / 2))
    detail = f"{mean:.3f} +/- {error:.3f}"
    row("estimate of log Z, open critical 32x32", f"{seconds:.0f} s", "under 60 s", detail)


def _rows(bench: Bench, name: str, build: object, rows: np.ndarray, one: object, most: int) -> None:
    each, alike = bench.medians(
        warm(partial(jaxcftp.sample_each, build, rows)),
        warm(partial(jaxcftp.sample, one, n=len(rows))),
    )
    detail = f"{each * 1e3:.0f} ms and {alike * 1e3:.0f} ms by {one.method}"
    row(f"{name}, over sample", f"{each / alike:.1f}x", f"at most {most}x", detail)


def _glass(bench: Bench) -> None:
    graph, beta, n = jaxcftp.grid((16, 16)), 3.0, 10_000
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(graph.edges))
    ours = warm(lambda seed: jaxcftp.sample(jaxcftp.Ising(graph, beta, weights=signs), seed, n))
    try:
        from dwave.samplers import TreeDecompositionSampler
    except ImportError:
        row(
            "cold 16x16 glass", f"{bench.medians(ours)[0]:.2f} s", "", "install the benchmark extra"
        )
        return

    def theirs(seed: int) -> float:
        couplings = dict(zip(map(tuple, graph.edges.tolist()), -signs, strict=True))
        began = time.perf_counter()
        options = {"num_reads": n, "beta": beta, "seed": seed, "marginals": False}
        TreeDecompositionSampler().sample_ising({}, couplings, **options)
        return time.perf_counter() - began

    mine, other = bench.medians(ours, theirs)
    detail = f"{mine:.2f} s and {other:.1f} s, tables included"
    row("cold 16x16 glass, over dwave-samplers", f"{other / mine:.0f}x", "at least 5x", detail)
