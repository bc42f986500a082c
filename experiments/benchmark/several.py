"""Spins of several values, weighted dominoes and lozenges, each beside its simpler relative."""

from functools import partial

import numpy as np

import jaxcftp
from experiments.benchmark.ising import torus
from experiments.benchmark.timing import Bench, in_new_process, per_update, row, warm
from jaxcftp.models.tilings.dominoes import two_periodic

_COLD = """
import time; start = time.perf_counter()
import jaxcftp
from experiments.restoration import segmentation
from jaxcftp.models.tilings.dominoes import two_periodic
region = jaxcftp.aztec_diamond(30)
jaxcftp.sample({})
print(time.perf_counter() - start)
"""
_JOBS = {
    "segmenting 256 x 256, 64 samples": "segmentation(256)[2], 0, 64",
    "two-periodic diamond of order 30 by flips": (
        "jaxcftp.Dominoes(region, two_periodic(region, 0.5), method='flips'), 0, 1"
    ),
}


def run(bench: Bench) -> None:
    rng, graph = np.random.default_rng(0), jaxcftp.grid((32, 32), periodic=True)
    options = {"weights": rng.normal(size=2048), "method": "heat_bath"}
    field = rng.normal(size=(32, 32, 4))
    ising = torus(32, 0.35, weights=options["weights"], field=field[..., 0])
    for name, model in {
        "Potts, q = 4": jaxcftp.Potts(graph, 4, 0.3, field, **options),
        "Blume-Capel": jaxcftp.BlumeCapel(graph, 0.3, field[..., 0], 1, **options),
    }.items():
        ours, theirs = bench.medians(per_update(model, 1024, 2**25), per_update(ising, 1024, 2**25))
        row(f"{name}: update over weighted Ising's", f"{ours / theirs:.1f}x", "at most 4x")

    region = jaxcftp.aztec_diamond(30)
    diamonds = (
        jaxcftp.Dominoes(region, x, method="flips") for x in (two_periodic(region, 0.5), None)
    )
    ours, theirs = bench.medians(*(per_update(x, region.size, 2**25) for x in diamonds))
    row("domino flip, weighted over uniform", f"{ours / theirs:.1f}x", "at most 2x")

    hexagons = (
        jaxcftp.Lozenges([(k, 20) for k in range(6)], method="flips"),
        jaxcftp.PlanePartitions(20, 20, 20, method="flips"),
    )
    ours, theirs = bench.medians(*(warm(partial(jaxcftp.sample, x, n=256)) for x in hexagons))
    row("hexagon of side 20, Lozenges over partitions", f"{ours / theirs:.2f}x", "at most 1.5x")
    for name, job in _JOBS.items():
        row(
            f"{name}, with compiling", f"{in_new_process(_COLD.format(job))[0]:.0f} s", "under 60 s"
        )
