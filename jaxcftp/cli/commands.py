"""Turn each command's flags into a `Task`: its model, its statistics and its picture.

There is one function for each command, with the command's name. It reads any input files, but it
draws no samples.
"""

import os
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

import jaxcftp
from jaxcftp.cli.summary import Facts, Measure, Measurements, Moments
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

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxcftp.models.spins.model import SpinModel

T = TypeVar("T")

_CLAMP_PAIR = r"\s*(.+?)\s*=\s*([-+]?\d+)\s*(?:,|$)"  # LABEL=VALUE, up to a comma or the end.


class Task(NamedTuple):
    """What a command samples, and how it presents the samples.

    Attributes:
        model: The model to sample, which may be any of the built-in ones.
        measure: Given a batch of samples, returns the statistics whose means are reported.
        draw: Given the first samples and Matplotlib axes, draws the picture for `--plot`.
        labels: The names of the vertices or states, if they have names.
        facts: What to report about the model, such as its size and method.
        write_csv: Writes a `.csv`, given a path, batches of samples and `force`. It is needed only
            if a sample is not written as one row of numbers.
    """

    model: Any
    measure: Measure
    draw: Callable[[np.ndarray, "Axes"], object]
    labels: Sequence[Hashable] | None = None
    facts: Facts = {}
    write_csv: Callable[[str, Iterable[np.ndarray], bool], None] | None = None


def ising(args: Namespace) -> Task:
    graph = _graph(args)
    field, clamp = _per_vertex(args.field, graph, args), _clamp(graph, args)
    if np.isinf(field).any() and len(set(np.sign(getattr(args, "betas", [])))) > 1:
        raise ValueError(
            "with an infinite field, all values of --beta must have one sign, because the sign "
            "decides the value of the spin; use --clamp to fix that spin instead"
        )
    model = jaxcftp.Ising(
        graph, args.beta, field, values=args.values, clamp=clamp, method=args.method
    )

    def measure(x: np.ndarray) -> Measurements:
        means = _per_site(model, x)
        return means | {"|magnetization| per site": abs(means["magnetization per site"])}

    return _on_graph(model, measure)


def potts(args: Namespace) -> Task:
    graph, field = _graph(args), args.field
    if isinstance(field, str):
        options = Options(decimal=args.decimal, encoding=args.encoding)
        field = _read_with_note(field, described_rows, graph, args.q, options)
    clamp = _clamp(graph, args)
    model = jaxcftp.Potts(graph, args.q, args.beta, field, clamp=clamp, method=args.method)
    return _on_graph(model, lambda x: _per_site(model, x))


def blumecapel(args: Namespace) -> Task:
    graph = _graph(args)
    field, delta = (_per_vertex(x, graph, args) for x in (args.field, args.delta))
    clamp = _clamp(graph, args)
    model = jaxcftp.BlumeCapel(
        graph, args.beta, field, delta, values=args.values, clamp=clamp, method=args.method
    )

    def measure(x: np.ndarray) -> Measurements:
        shares = {f"share of {v}": (x == v).reshape(len(x), -1).mean(1) for v in model.values}
        return _per_site(model, x) | shares

    return _on_graph(model, measure)


def markov(args: Namespace) -> Task:
    with naming(args.file):
        graph, unary, pairwise = uai_tables(args.file)
    clamp = _clamp(graph, args)
    model = jaxcftp.MarkovField(
        graph, unary, pairwise, beta=args.beta, clamp=clamp, method=args.method
    )

    def measure(x: np.ndarray) -> Measurements:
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
    a, b, c = args.sides if len(args.sides) == 3 else args.sides * 3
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
        region = _read_with_note(args.region, _described_region)
    elif len(args.grid) == 2 and max(args.grid) <= MOST_SIDE:
        region = np.ones(args.grid, bool)
    else:
        raise ValueError(f"--grid takes two sides of at most {MOST_SIDE}, like 8x8")
    weights = args.weights
    if weights is not None:
        weights = [x if isinstance(x, float) else _read_weights(x) for x in weights]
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
    window = args.window
    if args.polygon:
        window = _read_with_note(args.polygon, _described_polygons, args.hole)
    model = jaxcftp.Strauss(
        args.intensity,
        args.gamma,
        args.reach,
        window,
        periodic=args.periodic,
        capacity=args.capacity,
    )
    return Task(
        model,
        lambda x: {"points": model.count(x), "close pairs": model.close_pairs(x)},
        lambda x, ax: jaxcftp.plot.points(x[0], model, ax=ax),
        write_csv=results.write_points,
    )


def chain(args: Namespace) -> Task:
    model = _read_with_note(
        args.file, described_chain, _layout_options(args), args.update, args.normalize
    )
    names = [f"P({x})" for x in model.labels]

    def measure(x: np.ndarray) -> Measurements:
        # These are the moments of each state's indicator, without an array of samples × states.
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


def _read_with_note(path: str, read: Callable[..., tuple[T, str]], *more: object) -> T:
    """Read a file, and print one note that says what it held and what the reader assumed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found, description = read(path, *more)
    assumed = dict.fromkeys(str(x.message) for x in caught)
    note("; ".join([f"read {path} as {description}", *assumed]))
    return found


def _layout_options(args: Namespace) -> Options:
    return Options(*(getattr(args, x) for x in Options._fields))


def _read_weights(path: str) -> np.ndarray:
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
    diagonal_is_used = any(
        _is_graph_file(getattr(args, x, None), args) for x in ("field", "fugacity")
    )
    return _read_with_note(args.graph, described_graph, _layout_options(args), diagonal_is_used)


def _is_graph_file(given: object, args: Namespace) -> bool:
    """Whether a flag names the graph's own file, and so asks for the diagonal of its matrix."""
    if not isinstance(given, str) or args.graph is None:
        return False
    return os.path.realpath(given) == os.path.realpath(args.graph)


def _per_vertex(
    given: float | str, graph: Graph, args: Namespace, default: float | None = None
) -> float | np.ndarray:
    """A flag's number, or its file's values. With a `default`, the file may omit vertices."""
    if isinstance(given, float):
        return given
    if default is None and _is_graph_file(given, args):
        with warnings.catch_warnings(action="ignore"):  # They were shown with the graph.
            values = read_diagonal(given, graph, _layout_options(args))
        note(f"read the diagonal of {given}: {np.count_nonzero(values):,} nonzero values")
        return values
    options = Options(decimal=args.decimal, encoding=args.encoding)
    return _read_with_note(given, described_field, graph, options, default)


def _clamp(graph: Graph, args: Namespace) -> np.ndarray | None:
    """Merge all the `--clamp` flags into one array, which is NaN at the free vertices."""
    if not args.clamp:
        return None
    held = np.full(graph.shape, np.nan)
    for text in args.clamp:
        if os.path.exists(text) or "=" not in text:
            new = _per_vertex(text, graph, args, np.nan)
        else:
            new = _clamp_from_pairs(text, graph)
        if len(clash := np.flatnonzero(abs(new - held) > 0)):
            raise ValueError(f"--clamp holds vertex {graph.labels[clash[0]]!r} at two values")
        held = np.where(np.isnan(new), held, new)
    return held


def _clamp_from_pairs(text: str, graph: Graph) -> np.ndarray:
    if re.sub(_CLAMP_PAIR, "", text):
        raise ValueError(f"--clamp {text!r} is neither a file nor pairs like a=1,b=0")
    labels, values = zip(*re.findall(_CLAMP_PAIR, text), strict=True)
    return by_vertex(labels, np.array(values, float), graph, strict=True).reshape(graph.shape)


def _per_site(model: "SpinModel", x: np.ndarray) -> dict[str, np.ndarray]:
    totals = {"energy per site": model.energy(x), "magnetization per site": model.magnetization(x)}
    return {name: np.asarray(x, float) / model.graph.num_vertices for name, x in totals.items()}


def _on_graph(model: "SpinModel | jaxcftp.HardCore", measure: Measure) -> Task:
    """The task for a model whose samples have a value at each vertex."""

    def draw(x: np.ndarray, ax: "Axes") -> object:
        if model.graph.periodic is None:
            return jaxcftp.plot.vertices(x[0], model.graph, ax=ax)
        return jaxcftp.plot.lattice(x[0], ax=ax)

    facts: Facts = {"vertices": model.graph.num_vertices, "edges": len(model.graph.edges)}
    if hasattr(model, "method"):
        facts["method"] = model.method
    return Task(model, measure, draw, model.graph.given_labels, facts)


TASKS = {
    x.__name__: x
    for x in (ising, potts, blumecapel, markov, hardcore, lozenge, asm, domino, strauss, chain)
}
