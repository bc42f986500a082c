"""Sets of vertices that can be updated at once."""

from typing import NamedTuple

import numpy as np
import scipy


class Adjacency(NamedTuple):
    """Each edge seen from both ends, sorted by the end that sees it."""

    first: np.ndarray  # where each vertex's entries begin, then their number
    owner: np.ndarray
    neighbour: np.ndarray
    edge: np.ndarray


def adjacency(count: int, edges: np.ndarray) -> Adjacency:
    order = np.argsort(edges.ravel(), kind="stable")
    owner = edges.ravel()[order]
    first = np.searchsorted(owner, np.arange(count + 1))
    return Adjacency(first, owner, edges[:, ::-1].ravel()[order], order // 2)


def components(count: int, edges: np.ndarray) -> np.ndarray:
    matrix = scipy.sparse.coo_array((np.ones(len(edges), bool), edges.T), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(matrix, directed=False)[1]


def two_sides(count: int, edges: np.ndarray, across: np.ndarray | bool) -> np.ndarray | None:
    """A bool per vertex that differs over just the edges marked `across`, if there is one."""
    a, b = edges.T.astype(np.int64)
    # In the double cover, a vertex reaches its own twin only by an inconsistent cycle.
    cover = np.concatenate([[2 * a, 2 * b + across], [2 * a + 1, 2 * b + 1 - across]], axis=1)
    this, twin = components(2 * count, cover.T).reshape(count, 2).T
    return None if (this == twin).any() else this > twin


def colouring(count: int, edges: np.ndarray) -> np.ndarray:
    """Two colours for a bipartite graph; otherwise greedy, from the highest degree down."""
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
    """A sweep as a few arrays [blocks, vertices], padded with -1. No block holds an edge.

    The vertices of one array have like degrees, so that a hub does not pad every row.
    """
    colours = colouring(count, edges)
    degree = np.bincount(edges.ravel(), minlength=count)
    bucket = np.searchsorted(4 ** np.arange(1, 16), degree)
    stages = []
    for b in np.unique(bucket):
        members = np.flatnonzero(bucket == b)
        members = members[np.argsort(colours[members], kind="stable")]
        sizes = np.unique(colours[members], return_counts=True)[1]
        choices = np.unique(-(-sizes[:, None] // np.array([1, 2, 3, 4, 8, 16, 64])))
        width = min(choices, key=lambda w: (-(-sizes // w)).sum() * (w + 1))
        classes = np.split(members, np.cumsum(sizes)[:-1])
        padded = [np.pad(x, (0, -len(x) % width), constant_values=-1) for x in classes]
        stages.append(np.concatenate(padded).reshape(-1, width))
    return stages
