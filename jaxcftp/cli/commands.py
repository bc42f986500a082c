"""For each command: its model, what to report of a sample, and how to draw it."""

from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxcftp
from jaxcftp.graphs.graph import Graph


class Task(NamedTuple):
    model: Any
    measure: Callable[[np.ndarray], dict[str, Any]]  # numbers to average, one per sample
    draw: Callable[[np.ndarray, Any], Any]  # (the first samples, axes)
    labels: Sequence[Hashable] | None = None


def ising(args: Namespace) -> Task:
    graph = _graph(args)
    model = jaxcftp.Ising(graph, args.beta, args.field)

    def measure(x: np.ndarray) -> dict[str, Any]:
        magnetization = np.asarray(model.magnetization(x)) / graph.num_vertices
        return {
            "energy per site": model.energy(x) / graph.num_vertices,
            "magnetization per site": magnetization,
            "|magnetization| per site": abs(magnetization),
        }

    return Task(model, measure, _on(graph), graph._labels)


def _graph(args: Namespace) -> Graph:
    return jaxcftp.grid(args.grid, args.periodic)


def _on(graph: Graph) -> Callable[[np.ndarray, Any], Any]:
    return lambda x, ax: jaxcftp.plot.lattice(x[0], ax=ax)


TASKS: dict[str, Callable[[Namespace], Task]] = {"ising": ising}
