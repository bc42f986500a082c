"""For each command: its model, what to report of a sample, and how to draw it."""

from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxcftp
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.heights.surface import MOST_SIDE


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


def hardcore(args: Namespace) -> Task:
    model = jaxcftp.HardCore(_graph(args), args.fugacity)
    task = _on_graph(model, lambda x: {"density": x.reshape(len(x), -1).mean(1)})
    return task._replace(draw=lambda x, ax: jaxcftp.plot.hard_core(x[0], model.graph, ax=ax))


def lozenge(args: Namespace) -> Task:
    if len(args.sides) not in (1, 3):
        raise ValueError("--sides takes one number, or three like 10x20x30")
    a, b, c = (args.sides * 3)[:3]
    return Task(
        jaxcftp.PlanePartitions(a, b, c, args.q),
        lambda x: {"share of the box filled": x.mean((1, 2)) / c},
        lambda x, ax: jaxcftp.plot.lozenges(x[0], c, ax=ax),
    )


def asm(args: Namespace) -> Task:
    return Task(
        jaxcftp.AlternatingSignMatrices(args.order),
        lambda x: {"number of -1s": (x < 0).sum((1, 2))},
        lambda x, ax: jaxcftp.plot.square_ice(x[0], ax=ax),
    )


def domino(args: Namespace) -> Task:
    if args.aztec:
        region = jaxcftp.aztec_diamond(args.aztec)
    elif len(args.grid) == 2 and max(args.grid) <= MOST_SIDE:
        region = np.ones(args.grid, bool)
    else:
        raise ValueError(f"--grid takes two sides of at most {MOST_SIDE}, like 8x8")
    model = jaxcftp.Dominoes(region)
    return Task(
        model,
        lambda x: {"share horizontal": 2 * (x == model.RIGHT).sum((1, 2)) / region.sum()},
        lambda x, ax: jaxcftp.plot.dominoes(x[0], ax=ax),
    )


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


TASKS = {x.__name__: x for x in (ising, potts, hardcore, lozenge, asm, domino)}
