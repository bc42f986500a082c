"""Draw a sample of a model on a grid or on any other graph."""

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

_SMALL_GRAPH = 50  # A graph of up to this many vertices is laid out on a circle, with its labels.
_LONGEST_LABEL = 24
_PIVOTS = 32  # A larger graph is laid out by its distances to this many vertices.


def lattice(sample: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw one sample on a grid as an image, with higher values darker.

    Args:
        sample: One sample, in the shape of the grid. If it has more than two dimensions, the first
            slice across its last two axes is drawn.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Example:
        >>> from jaxcftp import plot
        >>> from matplotlib.figure import Figure
        >>> ax = plot.lattice([[1, 1, -1], [1, -1, -1]], ax=Figure().subplots())
        >>> ax.images[0].get_array().shape
        (2, 3)
    """
    ax, x = axes(ax), np.atleast_2d(sample).astype(float)
    ax.imshow(x[(0,) * (x.ndim - 2)], interpolation="nearest", **_shades(x))
    ax.set(xticks=[], yticks=[])
    return ax


def vertices(
    sample: ArrayLike, graph: object, *, positions: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one sample on any graph, with higher values darker.

    If the graph has labels and at most 50 vertices, the labels are shown.

    Args:
        sample: One sample, with a value for each vertex.
        graph: A `Graph`, a NetworkX graph or an adjacency matrix.
        positions: The (x, y) of each vertex, of shape [vertices, 2]. By default, up to 50 vertices
            lie on a circle, and more are placed according to their distances in the graph.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If there is not one value and one position for each vertex.

    Example:
        >>> import jaxcftp
        >>> from jaxcftp import plot
        >>> from matplotlib.figure import Figure
        >>> triangle = jaxcftp.Graph([(0, 1), (1, 2), (2, 0)], labels=["a", "b", "c"])
        >>> ax = plot.vertices([1, -1, 1], triangle, ax=Figure().subplots())
        >>> [label.get_text() for label in ax.texts]
        ['a', 'b', 'c']
    """
    graph, x = as_graph(graph), np.ravel(sample).astype(float)
    at = _layout(graph) if positions is None else np.asarray(positions, float)
    if len(x) != graph.num_vertices or at.shape != (len(x), 2):
        raise ValueError(f"give one value, and one position, for each vertex of {graph}")
    ax, size = axes(ax), float(np.clip(6000 / len(x), 3, 300))
    ax.add_collection(LineCollection(list(at[graph.edges]), colors="0.7", linewidths=0.5, zorder=1))
    ax.scatter(
        at[:, 0], at[:, 1], s=size, c=x, edgecolors="0.3", linewidths=0.4, zorder=2, **_shades(x)
    )
    if graph.given_labels is not None and len(x) <= _SMALL_GRAPH:
        text: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "parse_math": False}
        for label, place in zip(graph.labels, at, strict=True):
            ax.annotate(
                str(label)[:_LONGEST_LABEL], place, (0, size**0.5 / 2 + 2), usetex=False, **text
            )
    ax.margins(0.05 if graph.given_labels is None else 0.1)
    ax.set(aspect="equal", xticks=[], yticks=[])
    return ax


def hard_core(sample: ArrayLike, graph: object, *, ax: Axes | None = None) -> Axes:
    """Draw one sample of the hard-core model.

    On a grid, each particle takes the colour of its sublattice, even or odd, so that ordered
    regions stand out. On any other graph, occupied vertices are dark.

    Args:
        sample: One sample of `HardCore(graph)`.
        graph: The model's graph: a `Graph`, a NetworkX graph or an adjacency matrix.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the graph is not a grid, and there is not one value for each vertex.

    Example:
        >>> import jaxcftp
        >>> from jaxcftp import plot
        >>> from matplotlib.figure import Figure
        >>> sample = [[1, 0, 0], [0, 0, 1]]
        >>> ax = plot.hard_core(sample, jaxcftp.grid((2, 3)), ax=Figure().subplots())
        >>> len(ax.images)
        1
    """
    if as_graph(graph).periodic is None:
        return vertices(sample, graph, ax=ax)
    ax, x = axes(ax), np.atleast_2d(sample).astype(int)
    kind = (x * (1 + np.indices(x.shape).sum(0) % 2))[(0,) * (x.ndim - 2)]
    ax.imshow(to_rgba_array(["white", *COLOURS])[kind], interpolation="nearest")
    ax.set(xticks=[], yticks=[])
    return ax


def _shades(x: np.ndarray) -> dict[str, Any]:
    """Matplotlib's colour arguments: blues for values up to 1, and otherwise a range of hues."""
    low, high = min(x.min(), 0), max(x.max(), 1)
    return {"cmap": "Blues" if high == 1 else "viridis_r", "vmin": low, "vmax": high}


def _layout(graph: Graph) -> np.ndarray:
    """Positions of the vertices: a circle, or multidimensional scaling of distances to pivots."""
    count = graph.num_vertices
    if count <= _SMALL_GRAPH:
        angle = 2 * np.pi * np.arange(count) / count
        return np.column_stack([np.sin(angle), np.cos(angle)])
    links = sparse.csr_array((np.ones(len(graph.edges)), graph.edges.T), shape=(count, count))
    rng = np.random.default_rng(0)
    hops = csgraph.dijkstra(
        links, False, rng.choice(count, _PIVOTS, replace=False), unweighted=True
    )
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1).T ** 2
    squares -= squares.mean(0)
    at = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)[0][:, :2]
    return at + rng.normal(0, 0.3 / count, at.shape)  # Jitter separates vertices that coincide.
