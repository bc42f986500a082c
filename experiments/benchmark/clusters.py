"""Random-cluster CFTP on the critical torus, with q = 2."""

import time
from functools import partial

import networkx as nx

import jaxcftp
from experiments.benchmark.timing import Bench, per_update, row, warm

P = 2 - 2**0.5


def run(bench: Bench) -> None:
    for side, n, floor in ((32, 4096, 4), (64, 1024, 4), (50, 1024, 4), (256, 64, 1)):
        model = jaxcftp.RandomCluster(jaxcftp.grid((side, side), periodic=True), P, 2)
        bench.against(
            f"{side}x{side} critical torus, {n} samples",
            partial(jaxcftp.sample, model, n=n),
            bench.baseline("random_cluster_cftp", side, P, 2, n),
            f"at least {floor}x",
        )
    model = jaxcftp.RandomCluster(jaxcftp.grid((32, 32), periodic=True), P, 2)
    one, batch = bench.medians(
        warm(lambda seed: [jaxcftp.sample_one(model, 100 * seed + i) for i in range(100)]),
        warm(partial(jaxcftp.sample, model, n=4096)),
    )
    one, batch = one / 100, batch / 4096
    detail = f"{one * 1e3:.1f} ms and {batch * 1e3:.2f} ms"
    row("32x32, sample_one over a sample in a batch", f"{one / batch:.0f}x", "", detail)


def separators(bench: Bench) -> None:
    graphs = {
        "128x128 grid": jaxcftp.grid((128, 128)),
        "the same, from NetworkX": nx.grid_2d_graph(128, 128),
        "512x512 grid": jaxcftp.grid((512, 512)),
        "random tree, 4,000 vertices": nx.random_labeled_tree(4000, seed=0),
        "complete graph, 60 vertices": nx.complete_graph(60),
        "16x16x16 grid": jaxcftp.grid((16, 16, 16)),
        "random 3-regular, 4,000 vertices": nx.random_regular_graph(3, 4000, seed=0),
        "random 3-regular, 16,000 vertices": nx.random_regular_graph(3, 16000, seed=0),
    }
    for name, graph in graphs.items():
        began = time.perf_counter()
        model = jaxcftp.RandomCluster(graph, P, 2)
        planning = f"planning {time.perf_counter() - began:.1f} s"
        (seconds,) = bench.medians(per_update(model, len(model.graph.edges), 2**23))
        row(name, f"{seconds * 1e9:.0f} ns/edge", "", planning)


def auto(bench: Bench) -> None:
    """Past these temperatures the gap between the two methods only widens."""
    graph, methods = jaxcftp.grid((64, 64), periodic=True), ("heat_bath", "random_cluster")
    for beta in (0.38, 0.39, 0.40, 0.41, 0.42, 0.43):
        models = [jaxcftp.Ising(graph, beta, method=x) for x in methods]
        times = bench.medians(*(warm(partial(jaxcftp.sample, x, n=512)) for x in models))
        chosen = jaxcftp.Ising(graph, beta).method
        ratio = times[methods.index(chosen)] / min(times)
        detail = f"chose {chosen}; spins {times[0]:.1f} s, bonds {times[1]:.1f} s"
        row(f"64x64, beta {beta}: auto over the quicker", f"{ratio:.1f}x", "at most 2x", detail)
