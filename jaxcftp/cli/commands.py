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
    model = jaxcftp.Ising(_graph(args), args.beta, args.field, method=args.method)

    def measure(x: np.ndarray) -> dict[str, Any]:
        found = _per_site(model, x)
        return found | {"|magnetization| per site": abs(found["magnetization per site"])}

    return _on_graph(model, measure)


def potts(args: Namespace) -> Task:
    model = jaxcftp.Potts(_graph(args), args.q, args.beta)
    return _on_graph(model, lambda x: _per_site(model, x))


def _graph(args: Namespace) -> Graph:
    return jaxcftp.grid(args.grid, args.periodic)


def _per_site(model: Any, x: np.ndarray) -> dict[str, Any]:
    totals = {"energy per site": model.energy(x), "magnetization per site": model.magnetization(x)}
    return {name: np.asarray(x, float) / model.graph.num_vertices for name, x in totals.items()}


def _on_graph(model: Any, measure: Callable[[np.ndarray], dict[str, Any]]) -> Task:
    def draw(x: np.ndarray, ax: Any) -> Any:
        if model.graph._periodic is None:
            return jaxcftp.plot.vertices(x[0], model.graph, ax=ax)
        return jaxcftp.plot.lattice(x[0], ax=ax)

    return Task(model, measure, draw, model.graph._labels)


TASKS: dict[str, Callable[[Namespace], Task]] = {"ising": ising, "potts": potts}
