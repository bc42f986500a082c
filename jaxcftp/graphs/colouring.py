"""Colour a graph, to find sets of vertices that can be updated at the same time.

Spins that are not neighbours are conditionally independent given the rest. So updating all the
spins of one colour together is the same as updating them one after another.

Each function takes a graph as `count`, its number of vertices, and `edges`, of shape [edges, 2].
"""

from typing import NamedTuple

import numpy as np
import scipy

# Vertices share an array of blocks if their degrees lie between the same two of these limits.
_DEGREE_LIMITS = 4 ** np.arange(1, 16)
# The widths that are tried for a block are the sizes of the colour classes divided by these.
_CLASS_DIVISORS = np.array([1, 2, 3, 4, 8, 16, 64])


class Adjacency(NamedTuple):
    """Adjacency lists in flat arrays. Each edge has two entries, one owned by each of its ends."""

    first: np.ndarray  # [vertices + 1]: vertex v owns the entries from first[v] to first[v + 1] - 1
    owner: np.ndarray  # [2 × edges]: in increasing order
    neighbour: np.ndarray  # [2 × edges]: the other end
    edge: np.ndarray  # [2 × edges]: the edge's number


def adjacency(count: int, edges: np.ndarray) -> Adjacency:
    """List the neighbours of each vertex."""
    order = np.argsort(edges.ravel(), kind="stable")
    owner = edges.ravel()[order]
    first = np.searchsorted(owner, np.arange(count + 1))
    return Adjacency(first, owner, edges[:, ::-1].ravel()[order], order // 2)


def components(count: int, edges: np.ndarray) -> np.ndarray:
    """The number of each vertex's connected component."""
    matrix = scipy.sparse.coo_array((np.ones(len(edges), bool), edges.T), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(matrix, directed=False)[1]


def two_sides(count: int, edges: np.ndarray, across: np.ndarray | bool) -> np.ndarray | None:
    """Split the vertices into two sides, so that the edges between the sides are those `across`.

    With `across=True` this tests whether the graph is bipartite. With the negative couplings
    marked, it tests whether flipping some spins makes an Ising model ferromagnetic.

    Returns:
        A bool for each vertex that gives its side, or None if there is no such split.
    """
    a, b = edges.T.astype(np.int64)
    # The double cover has a copy of each vertex for each side. The two copies are connected only if
    # some cycle has an odd number of edges across, which makes the split impossible.
    cover = np.concatenate([[2 * a, 2 * b + across], [2 * a + 1, 2 * b + 1 - across]], axis=1)
    this, twin = components(2 * count, cover.T).reshape(count, 2).T
    return None if (this == twin).any() else this > twin


def colouring(count: int, edges: np.ndarray) -> np.ndarray:
    """Give each vertex a colour, numbered from 0, that differs from those of its neighbours.

    A bipartite graph gets two colours. Any other is coloured greedily, from the highest degree
    down.
    """
    sides = two_sides(count, edges, True)
    if sides is not None:
        return sides.astype(int)
    around = adjacency(count, edges)
    first, neighbour, colours = around.first.tolist(), around.neighbour.tolist(), [-1] * count
    for v in np.argsort(-np.diff(around.first), kind="stable").tolist():
        taken = {colours[u] for u in neighbour[first[v] : first[v + 1]]}
        colours[v] = next(c for c in range(len(taken) + 1) if c not in taken)
    return np.array(colours)


def blocks(count: int, edges: np.ndarray) -> list[np.ndarray]:
    """Divide a sweep into *blocks*, which are sets of vertices of which no two are neighbours.

    A kernel pads every list of neighbours in an array to the same length. Vertices are therefore
    grouped by degree, so that one vertex of high degree does not lengthen the lists of all others.

    Returns:
        For each range of degrees, an array of vertex numbers with one row for each block. Short
        rows are padded with -1.
    """
    colours = colouring(count, edges)
    degree = np.bincount(edges.ravel(), minlength=count)
    bucket = np.searchsorted(_DEGREE_LIMITS, degree)
    stages = []
    for b in np.unique(bucket):
        members = np.flatnonzero(bucket == b)
        members = members[np.argsort(colours[members], kind="stable")]
        sizes = np.unique(colours[members], return_counts=True)[1]
        choices = np.unique(-(-sizes[:, None] // _CLASS_DIVISORS))
        # A block costs its width, padding included, plus one for the overhead of starting it.
        width = min(choices, key=lambda w: (-(-sizes // w)).sum() * (w + 1))
        classes = np.split(members, np.cumsum(sizes)[:-1])
        padded = [np.pad(x, (0, -len(x) % width), constant_values=-1) for x in classes]
        stages.append(np.concatenate(padded).reshape(-1, width))
    return stages
