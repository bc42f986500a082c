"""One sample of a model on a graph."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from jaxcftp.graphs.convert import as_graph
from jaxcftp.graphs.graph import Graph
from jaxcftp.plot.canvas import COLOURS, axes


def lattice(sample: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """One sample on a grid, high values dark. Of more than two dimensions, the first slice."""
    ax, x = axes(ax), np.atleast_2d(sample).astype(float)
    ax.imshow(x[(0,) * (x.ndim - 2)], interpolation="nearest", **_shades(x))
    ax.set(xticks=[], yticks=[])
    return ax


def vertices(
    sample: ArrayLike, graph: Any, *, positions: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """One sample on any graph, high values dark. `positions` has an (x, y) for each vertex."""
    graph, x = as_graph(graph), np.ravel(sample).astype(float)
    at = _layout(graph) if positions is None else np.asarray(positions, float)
    if len(x) != graph.num_vertices or at.shape != (len(x), 2):
        raise ValueError(f"give one value, and one position, for each vertex of {graph}")
    ax, size = axes(ax), float(np.clip(6000 / len(x), 3, 300))
    ax.add_collection(LineCollection(list(at[graph.edges]), colors="0.7", linewidths=0.5, zorder=1))
    ax.scatter(
        at[:, 0], at[:, 1], s=size, c=x, edgecolors="0.3", linewidths=0.4, zorder=2, **_shades(x)
    )
    if graph.given_labels is not None and len(x) <= 50:
        text: Any = {"textcoords": "offset points", "ha": "center", "parse_math": False}
        for label, place in zip(graph.labels, at, strict=True):
            ax.annotate(str(label)[:24], place, (0, size**0.5 / 2 + 2), usetex=False, **text)
    ax.margins(0.05 if graph.given_labels is None else 0.1)
    ax.set(aspect="equal", xticks=[], yticks=[])
    return ax


def hard_core(sample: ArrayLike, graph: Any, *, ax: Axes | None = None) -> Axes:
    """One of `HardCore(graph)`. On a grid, particles take the colour of their sublattice."""
    if as_graph(graph).periodic is None:
        return vertices(sample, graph, ax=ax)
    ax, x = axes(ax), np.atleast_2d(sample).astype(int)
    kind = (x * (1 + np.indices(x.shape).sum(0) % 2))[(0,) * (x.ndim - 2)]
    ax.imshow(to_rgba_array(["white", *COLOURS])[kind], interpolation="nearest")
    ax.set(xticks=[], yticks=[])
    return ax


def _shades(x: np.ndarray) -> dict[str, Any]:
    low, high = min(x.min(), 0), max(x.max(), 1)
    return {"cmap": "Blues" if high == 1 else "viridis_r", "vmin": low, "vmax": high}


def _layout(graph: Graph) -> np.ndarray:
    """A circle for a small graph; otherwise scaling of the distances to a few pivots."""
    count = graph.num_vertices
    if count <= 50:
        angle = 2 * np.pi * np.arange(count) / count
        return np.column_stack([np.sin(angle), np.cos(angle)])
    links = sparse.csr_array((np.ones(len(graph.edges)), graph.edges.T), shape=(count, count))
    rng = np.random.default_rng(0)
    hops = csgraph.dijkstra(links, False, rng.choice(count, 32, replace=False), unweighted=True)
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1).T ** 2
    squares -= squares.mean(0)
    at = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)[0][:, :2]
    return at + rng.normal(0, 0.3 / count, at.shape)  # or else twins coincide
