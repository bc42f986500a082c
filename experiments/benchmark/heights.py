"""Tilings and alternating sign matrices."""

from functools import partial

import jaxcftp
from experiments.benchmark.ising import torus
from experiments.benchmark.timing import Bench, per_update, row, warm
from jaxcftp.models.tilings.surface import SWEEPS


def run(bench: Bench) -> None:
    models = {
        "alternating signs, order 30": jaxcftp.AlternatingSignMatrices(30),
        "hexagon, side 40": jaxcftp.PlanePartitions(40, 40, 40, method="flips"),
        "Aztec diamond, order 50": jaxcftp.Dominoes(jaxcftp.aztec_diamond(50), method="flips"),
    }
    for name, model in models.items():
        free = int((model.surface().bottom < model.surface().top).sum())
        ours, ising = bench.medians(
            per_update(model, SWEEPS * free), per_update(torus(32, 0.35), 1024)
        )
        detail = f"{ours * 1e9:.2f} ns for each free site; Ising {ising * 1e9:.2f} ns"
        row(f"{name}: update over Ising's", f"{ours / ising:.2f}x", "at most 1x", detail)
    draw = partial(jaxcftp.sample, models["alternating signs, order 30"], n=1024)
    (seconds,) = bench.medians(warm(draw))
    row("alternating signs, order 30, 1,024 samples", f"{1024 / seconds:,.0f}/s", "about 400/s")
