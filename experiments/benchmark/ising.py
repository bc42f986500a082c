"""Spin-flip CFTP for the Ising model."""

from functools import partial

import numpy as np

import jaxcftp
from experiments.benchmark import rivals, steps
from experiments.benchmark.timing import Bench, in_new_process, per_update, row, warm

_OBSERVED = """
import time, jaxcftp
model = jaxcftp.Ising(jaxcftp.grid((32, 32), periodic=True), 0.35)
for n in (4096, {n}):
    began = time.perf_counter()
    jaxcftp.sample(model, 0, n, observe=model.energy)
    print(time.perf_counter() - began)
"""


def torus(side: int, beta: float, **options: object) -> jaxcftp.Ising:
    graph = jaxcftp.grid((side, side), periodic=True)
    return jaxcftp.Ising(graph, beta, method="heat_bath", **options)


def run(bench: Bench) -> None:
    for side, beta, n in ((32, 0.35, 16384), (64, 0.4, 2048), (1024, 0.35, 2)):
        bench.against(
            f"{side}x{side} torus, beta {beta}, {n} samples",
            partial(jaxcftp.sample, torus(side, beta), n=n),
            bench.baseline("ising_cftp", side, beta, n),
            "at least 5x",
        )
    _weights(bench)
    _network(bench)
    (_, short, small), (_, long, large) = (
        np.median([in_new_process(_OBSERVED.format(n=n)) for _ in range(bench.repeats)], axis=0)
        for n in (16384, 163840)
    )
    memory = f"peak memory {small:.2f} GB, then {large:.2f} GB"
    row("10x the samples, with observe=", f"{long / short:.1f}x", "at most 11x", memory)
    _rivals(bench)


def _weights(bench: Bench) -> None:
    rng = np.random.default_rng(0)
    rough = torus(32, 0.35, weights=rng.normal(size=2048), field=rng.normal(size=(32, 32)))
    weighted, uniform = bench.medians(per_update(rough, 1024), per_update(torus(32, 0.35), 1024))
    detail = f"{weighted * 1e9:.2f} ns and {uniform * 1e9:.2f} ns"
    row(
        "site update, random over uniform weights",
        f"{weighted / uniform:.1f}x",
        "at most 5x",
        detail,
    )


def network(bench: Bench) -> tuple[str, np.ndarray, object]:
    """Its name, weights and field."""
    if bench.network:
        name, weights = "symptom network", np.loadtxt(bench.network[0], skiprows=1)
        field = np.loadtxt(bench.network[1], skiprows=1, delimiter=",", usecols=1)
    else:
        weights = np.random.default_rng(0).exponential(0.45, (14, 14))
        name, field = "random 14-vertex network", -3.5
    return name, weights, field


def _network(bench: Bench) -> None:
    name, weights, field = network(bench)
    model = jaxcftp.Ising(np.triu(weights, 1), field=field, values=(0, 1), method="heat_bath")
    (seconds,) = bench.medians(warm(partial(jaxcftp.sample, model, n=10**6)))
    row(f"{name}, 1,000,000 samples", f"{1e6 / seconds:,.0f}/s", "about 500,000/s")


def _rivals(bench: Bench) -> None:
    ours = warm(partial(jaxcftp.sample, torus(32, 0.35), n=256))
    tuned, plain = bench.medians(
        ours, warm(rivals.plain_cftp(steps.rolled, steps.spins(np.int8), 256))
    )
    row("32x32, 256 samples, over vmap(while_loop)", f"{plain / tuned:.0f}x")
    try:
        gibbs = warm(rivals.thrml_gibbs(32, 0.35, chains=256, sweeps=100))
    except ImportError:
        row("sweep rate beside THRML", "not run", "", "install the benchmark extra")
        return
    update, theirs = bench.medians(per_update(torus(32, 0.35), 1024), gibbs)
    rate, their_rate = 1 / (1024 * update), 256 * 100 / theirs
    detail = f"{rate:,.0f}/s (two chains, one thread) and {their_rate:,.0f}/s (one chain)"
    row("32x32 sweep rate over THRML's block Gibbs", f"{rate / their_rate:.0f}x", "", detail)
