"""Experiment 6: the Ising model on a graph."""

import numpy as np
from scipy.spatial import KDTree

import jaxcftp
from experiments.report import Report
from jaxcftp import checks, plot

SETTINGS = (0.0, 0.0), (0.2, 0.0), (0.35, 0.0), (0.35, 0.5)  # beta and field


def nearest_neighbours(count: int) -> tuple[jaxcftp.Graph, np.ndarray]:
    """Random points in a square, each joined to the four nearest."""
    points = np.random.default_rng(0).random((count, 2))
    near = KDTree(points).query(points, 5)[1]
    pairs = np.column_stack([near[:, 0].repeat(4), near[:, 1:].ravel()])
    return jaxcftp.Graph(np.unique(np.sort(pairs), axis=0)), points


def clumping(report: Report) -> None:
    report.section("6. The Ising model on a graph of 16 vertices, against enumeration")
    (small, _), (large, points) = nearest_neighbours(16), nearest_neighbours(400)
    (a, b), pictures = small.edges.T, report.figure("clumping", len(SETTINGS), (2.8, 3))
    for ax, (beta, field) in zip(pictures, SETTINGS, strict=True):
        model = jaxcftp.Ising(small, beta, field, method="heat_bath")
        x, (states, chance) = jaxcftp.sample(model, 0, 50_000).samples, checks.exact_law(model)
        name = f"beta {beta}, field {field}"
        agree, truth = ((y[:, a] == y[:, b]).mean(1) for y in (x, states))
        report.mean(f"{name}: share of neighbours that agree", agree, chance @ truth)
        report.mean(f"{name}: mean spin", x.mean(1), chance @ states.mean(1))
        drawn = jaxcftp.sample(jaxcftp.Ising(large, beta, field, method="heat_bath"), 0, 1)
        plot.vertices(drawn.samples[0], large, positions=points, ax=ax)
        ax.set_title(f"β = {beta}, field {field}")
