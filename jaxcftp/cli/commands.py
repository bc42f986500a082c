"""For each command: its model, what to report of a sample, and how to draw it."""

import os
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

import jaxcftp
from jaxcftp.cli.summary import Moments
from jaxcftp.graphs.graph import Graph
from jaxcftp.io.common import note
from jaxcftp.io.reading.boundaries import read_polygons
from jaxcftp.io.reading.chains import described_chain
from jaxcftp.io.reading.colours import described_rows
from jaxcftp.io.reading.detect import Options
from jaxcftp.io.reading.fields import described_field, read_diagonal
from jaxcftp.io.reading.graphs import described_graph
from jaxcftp.io.reading.grids import read_region
from jaxcftp.io.reading.matching import by_vertex
from jaxcftp.io.reading.text import naming
from jaxcftp.io.reading.uai import uai_tables
from jaxcftp.io.storing import results
from jaxcftp.models.points.polygons import Polygon
from jaxcftp.models.tilings.dominoes import two_periodic
from jaxcftp.models.tilings.surface import MOST_SIDE

T = TypeVar("T")


class Task(NamedTuple):
    model: Any
    measure: Callable[[np.ndarray], dict[str, Any]]  # numbers to average, one per sample
    draw: Callable[[np.ndarray, Any], Any]  # (the first samples, axes)
    labels: Sequence[Hashable] | None = None
    facts: dict[str, Any] = {}
    # (path, arrays of samples, force), for samples that are not written as one row of numbers each.
    write_csv: Callable[[str, Iterable[np.ndarray], bool], None] | None = None


def ising(args: Namespace) -> Task:
    graph = _graph(args)
    field, clamp = _per_vertex(args.field, graph, args), _clamp(graph, args)
    if np.isinf(field).any() and len(set(np.sign(getattr(args, "betas", [])))) > 1:
        raise ValueError("an infinite field needs every --beta to have one sign; use --clamp")
    model = jaxcftp.Ising(
        graph, args.beta, field, values=args.values, clamp=clamp, method=args.method
    )

    def measure(x: np.ndarray) -> dict[str, Any]:
        found = _per_site(model, x)
        return found | {"|magnetization| per site": abs(found["magnetization per site"])}

    return _on_graph(model, measure)


def potts(args: Namespace) -> Task:
    graph, field = _graph(args), args.field
    if isinstance(field, str):
        options = Options(decimal=args.decimal, encoding=args.encoding)
        field = _told(field, described_rows, graph, args.q, options)
    held: Any = {"clamp": _clamp(graph, args), "method": args.method}
    model = jaxcftp.Potts(graph, args.q, args.beta, field, **held)
    return _on_graph(model, lambda x: _per_site(model, x))


def blumecapel(args: Namespace) -> Task:
    graph = _graph(args)
    field, delta = (_per_vertex(x, graph, args) for x in (args.field, args.delta))
    options: Any = {"values": args.values, "clamp": _clamp(graph, args), "method": args.method}
    model = jaxcftp.BlumeCapel(graph, args.beta, field, delta, **options)

    def measure(x: np.ndarray) -> dict[str, Any]:
        shares = {f"share of {v}": (x == v).reshape(len(x), -1).mean(1) for v in model.values}
        return _per_site(model, x) | shares

    return _on_graph(model, measure)


def markov(args: Namespace) -> Task:
    with naming(args.file):
        graph, unary, pairwise = uai_tables(args.file)
    options: Any = {"beta": args.beta, "clamp": _clamp(graph, args), "method": args.method}
    model = jaxcftp.MarkovField(graph, unary, pairwise, **options)

    def measure(x: np.ndarray) -> dict[str, Any]:
        shares = {f"share of {value}": (x == value).mean(1) for value in range(model.q)}
        return {"energy per site": np.asarray(model.energy(x), float) / x.shape[1]} | shares

    return _on_graph(model, measure)


def hardcore(args: Namespace) -> Task:
    graph = _graph(args)
    model = jaxcftp.HardCore(graph, _per_vertex(args.fugacity, graph, args))
    task = _on_graph(model, lambda x: {"density": x.reshape(len(x), -1).mean(1)})
    return task._replace(draw=lambda x, ax: jaxcftp.plot.hard_core(x[0], model.graph, ax=ax))


def lozenge(args: Namespace) -> Task:
    if args.boundary:
        model = jaxcftp.Lozenges(args.boundary, args.q, method=args.method)
        return Task(
            model,
            lambda x: {"cubes": model.volume(x)},
            lambda x, ax: jaxcftp.plot.lozenges(x[0], ax=ax),
            facts={"method": model.method},
        )
    if len(args.sides) not in (1, 3):
        raise ValueError("--sides takes one number, or three like 10x20x30")
    a, b, c = (args.sides * 3)[:3]
    box = jaxcftp.PlanePartitions(a, b, c, args.q, method=args.method)
    return Task(
        box,
        lambda x: {"share of the box filled": x.mean((1, 2)) / c},
        lambda x, ax: jaxcftp.plot.lozenges(x[0], c, ax=ax),
        facts={"method": box.method},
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
    elif args.region:
        region = _told(args.region, _described_region)
    elif len(args.grid) == 2 and max(args.grid) <= MOST_SIDE:
        region = np.ones(args.grid, bool)
    else:
        raise ValueError(f"--grid takes two sides of at most {MOST_SIDE}, like 8x8")
    weights: Any = args.weights and [x if isinstance(x, float) else _table(x) for x in args.weights]
    if args.two_periodic is not None:
        weights = two_periodic(region, args.two_periodic)
    model = jaxcftp.Dominoes(region, weights, method=args.method)
    return Task(
        model,
        lambda x: {"share horizontal": 2 * (x == model.RIGHT).sum((1, 2)) / region.sum()},
        lambda x, ax: jaxcftp.plot.dominoes(x[0], ax=ax),
        facts={"method": model.method},
    )


def strauss(args: Namespace) -> Task:
    shape: Any = {"periodic": args.periodic, "capacity": args.capacity}
    window = _told(args.polygon, _described_polygons, args.hole) if args.polygon else args.window
    model = jaxcftp.Strauss(args.intensity, args.gamma, args.reach, window, **shape)
    return Task(
        model,
        lambda x: {"points": model.count(x), "close pairs": model.close_pairs(x)},
        lambda x, ax: jaxcftp.plot.points(x[0], model, ax=ax),
        write_csv=results.write_points,
    )


def chain(args: Namespace) -> Task:
    model = _told(args.file, described_chain, _reading(args), args.update, args.normalize)
    names = [f"P({x})" for x in model.labels]

    def measure(x: np.ndarray) -> dict[str, Any]:
        shares = np.bincount(x, minlength=len(names)) / len(x)
        return {
            k: Moments(len(x), p, len(x) * p * (1 - p))
            for k, p in zip(names, shares.tolist(), strict=True)
        }

    def write_csv(path: str, parts: Iterable[np.ndarray], force: bool) -> None:
        labels = np.array([str(x) for x in model.labels])
        results.write_csv(path, (labels[x] for x in parts), ["state"], force)

    facts = {"update": model.update, "states": len(names)}
    return Task(
        model,
        measure,
        lambda x, ax: jaxcftp.plot.law(x, model, ax=ax),
        model.labels,
        facts,
        write_csv,
    )


def _told(path: str, read: Callable[..., tuple[T, str]], *more: Any) -> T:
    """Read a file, and say in one line what it was, and all that was assumed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found, description = read(path, *more)
    assumed = dict.fromkeys(str(x.message) for x in caught)
    note("; ".join([f"read {path} as {description}", *assumed]))
    return found


def _reading(args: Namespace) -> Options:
    return Options(*(getattr(args, x) for x in Options._fields))


def _table(path: str) -> np.ndarray:
    table = read_region(path)
    note(f"read {path}: a table of {' x '.join(map(str, table.shape))} weights")
    return table


def _described_region(path: str) -> tuple[np.ndarray, str]:
    region = read_region(path)
    sides = " x ".join(map(str, region.shape))
    return region, f"a region: {np.count_nonzero(region):,} cells of {sides}"


def _described_polygons(path: str, holes: list[str] | None) -> tuple[list[Polygon], str]:
    parts = read_polygons(path, holes or ())
    vertices, area = sum(len(x.vertices) for x in parts), sum(x.area for x in parts)
    hole_count = sum(len(x.holes) for x in parts)
    return parts, f"a window: {vertices:,} vertices, {hole_count:,} holes, area {area:g}"


def _graph(args: Namespace) -> Graph:
    if args.grid:
        return jaxcftp.grid(args.grid, args.periodic)
    diagonal_is_used = any(_is_graph(getattr(args, x, None), args) for x in ("field", "fugacity"))
    return _told(args.graph, described_graph, _reading(args), diagonal_is_used)


def _is_graph(given: Any, args: Namespace) -> bool:
    both = isinstance(given, str) and args.graph is not None
    return both and os.path.realpath(given) == os.path.realpath(args.graph)


def _per_vertex(
    given: float | str, graph: Graph, args: Namespace, default: float | None = None
) -> Any:
    if isinstance(given, float):
        return given
    if default is None and _is_graph(given, args):
        with warnings.catch_warnings(action="ignore"):  # they came with the graph
            values = read_diagonal(given, graph, _reading(args))
        note(f"read the diagonal of {given}: {np.count_nonzero(values):,} nonzero values")
        return values
    options = Options(decimal=args.decimal, encoding=args.encoding)
    return _told(given, described_field, graph, options, default)


def _clamp(graph: Graph, args: Namespace) -> np.ndarray | None:
    if not args.clamp:
        return None
    held = np.full(graph.shape, np.nan)
    for text in args.clamp:
        if os.path.exists(text) or "=" not in text:
            new = _per_vertex(text, graph, args, np.nan)
        else:
            pair = r"\s*(.+?)\s*=\s*([-+]?\d+)\s*(?:,|$)"
            if re.sub(pair, "", text):
                raise ValueError(f"--clamp {text!r} is neither a file nor pairs like a=1,b=0")
            labels, values = zip(*re.findall(pair, text), strict=True)
            new = by_vertex(labels, np.array(values, float), graph, strict=True).reshape(
                graph.shape
            )
        if len(clash := np.flatnonzero(abs(new - held) > 0)):
            raise ValueError(f"--clamp holds vertex {graph.labels[clash[0]]!r} at two values")
        held = np.where(np.isnan(new), held, new)
    return held


def _per_site(model: Any, x: np.ndarray) -> dict[str, Any]:
    totals = {"energy per site": model.energy(x), "magnetization per site": model.magnetization(x)}
    return {name: np.asarray(x, float) / model.graph.num_vertices for name, x in totals.items()}


def _on_graph(model: Any, measure: Callable[[np.ndarray], dict[str, Any]]) -> Task:
    def draw(x: np.ndarray, ax: Any) -> Any:
        if model.graph.periodic is None:
            return jaxcftp.plot.vertices(x[0], model.graph, ax=ax)
        return jaxcftp.plot.lattice(x[0], ax=ax)

    facts = {"vertices": model.graph.num_vertices, "edges": len(model.graph.edges)}
    facts |= {"method": model.method} if hasattr(model, "method") else {}
    return Task(model, measure, draw, model.graph.given_labels, facts)


TASKS = {
    x.__name__: x
    for x in (ising, potts, blumecapel, markov, hardcore, lozenge, asm, domino, strauss, chain)
}
