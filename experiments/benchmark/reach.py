"""Spin models that heat bath cannot sample, each with no option set."""

from functools import partial

import numpy as np

import jaxcftp
from experiments.benchmark.timing import Bench, in_new_process, row, warm

_JOB = """
import time
began = time.perf_counter()
import numpy as np, jaxcftp
rng = np.random.default_rng(0)
{}
jaxcftp.sample(model, 0, 1000)
assert jaxcftp.infer.log_partition(model, 0).standard_error == 0
print(time.perf_counter() - began)
"""
_MODELS = {
    "100 x 25 Boltzmann machine": """
edges = [(i, 100 + j) for i in range(100) for j in range(25)]
graph = jaxcftp.Graph(edges, weights=0.22 * rng.normal(size=len(edges)))
model = jaxcftp.Ising(graph, field=rng.normal(size=125), values=(0, 1))
""",
    "30 fully connected spins": """
model = jaxcftp.Ising(np.triu(rng.normal(size=(30, 30)), 1) / np.sqrt(30))
""",
}


def run(bench: Bench) -> None:
    for name, model in _MODELS.items():
        seconds, memory = in_new_process(_JOB.format(model))
        row(f"{name}, samples and log Z", f"{seconds:.0f} s", "under 60 s", f"{memory:.1f} GB")
    for side, n in ((32, 1024), (150, 8)):
        models = (
            jaxcftp.Potts(jaxcftp.grid((side, side)), 3, 1.0, clamp=clamp)
            for clamp in (np.where(np.eye(side), 0, np.nan), None)
        )
        held, free = bench.medians(*(warm(partial(jaxcftp.sample, x, n=n)) for x in models))
        name = f"Potts {side}x{side}, clamped diagonal over no clamp"
        row(name, f"{held / free:.1f}x", "at most 2x", f"{held:.2f} s and {free:.2f} s, n = {n}")
