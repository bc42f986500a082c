"""A sweep over the edges as a list of instructions, which tell each edge what the others join.

A part of the edges matters to the rest only through how it partitions its boundary vertices. A
partition is a row of labels for each such vertex, kept in one store. Walking down the tree, a
child's *outside* is its parent's outside joined with its sibling's *inside*. Walking up, two
insides make their parent's. A right child's inside stays in the store for the next sweep.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcftp.graphs import separators
from jaxcftp.graphs.graph import Graph

LEAF = 8  # edges that are updated together; 16 is a little quicker, and far slower to compile
MERGES = 2  # shared vertices that one pass over a join's rows deals with
_SMALLEST, _GROWTH = 24, 1.7  # joins of about the same size share their code


class Instruction(NamedTuple):
    kind: int  # 0 for a leaf; otherwise a join of `widths[kind - 1]` rows
    source: int  # the leaf's number, or where the join's rows begin in `reads`
    passes: int
    target: int  # where the result goes in the store,
    kept: int  # and how many rows it has


class Plan(NamedTuple):
    code: np.ndarray  # [instructions + 1, fields]; the last is of a kind that does not exist
    reads: np.ndarray  # for each join: the rows to keep, padding, and pairs to merge, last first
    edge: np.ndarray  # [leaves, LEAF], in the order of the sweep; -1 is padding
    vertex: np.ndarray  # [leaves, vertices], boundary vertices first
    ends: np.ndarray  # [leaves, 2 LEAF] places in `vertex`
    outside: np.ndarray  # [leaves]: the row of the store where each leaf's outside begins
    apart: np.ndarray  # the store when no edge is open
    widths: tuple[int, ...]
    work: int  # rows read by all passes


def plan_for(graph: Graph, edges: np.ndarray | None = None) -> Plan:
    """For the graph's edges, or others on its vertices. A second end may be one more, the ghost."""
    packed = (graph.edges if edges is None else edges).astype(np.int32).tobytes()
    return _plan(packed, graph.num_vertices, None if graph.periodic is None else graph.shape)


@functools.lru_cache(maxsize=4)
def _plan(packed: bytes, count: int, grid: tuple[int, ...] | None) -> Plan:
    edges = np.frombuffer(packed, np.int32).reshape(-1, 2)
    if grid is None:  # the ghost is on every boundary, so it says nothing of what is near what
        tree = separators.by_merging(np.where(edges == count, edges[:, :1], edges), LEAF)
    else:
        tree = separators.by_position(edges[:, 0], grid, LEAF)
    return _write(edges, *_flatten(tree))


def plan_in_order(edges: np.ndarray, leaves: np.ndarray, children: Sequence[int]) -> Plan:
    """For these leaves, padded with -1, in a tree with so many children at each depth."""
    trees: list[Any] = list(leaves)
    for count in reversed(children):
        trees = [_binary(trees[i : i + count]) for i in range(0, len(trees), count)]
    return _write(edges, *_flatten(trees[0]))


def _binary(trees: list[Any]) -> separators.Tree:
    half = len(trees) // 2
    return (_binary(trees[:half]), _binary(trees[half:])) if half else trees[0]


class _Nodes(NamedTuple):
    """The tree in preorder, so that a left child follows its parent."""

    parent: np.ndarray
    depth: np.ndarray
    end: np.ndarray  # the node after the last descendant


def _flatten(tree: separators.Tree) -> tuple[_Nodes, np.ndarray]:
    nodes: list[list[int]] = []
    leaves: list[np.ndarray] = []

    def visit(tree: separators.Tree, parent: int, depth: int) -> None:
        me = len(nodes)
        nodes.append([parent, depth, 0])
        if isinstance(tree, tuple):
            visit(tree[0], me, depth + 1)
            visit(tree[1], me, depth + 1)
        else:
            leaves.append(tree)
        nodes[me][2] = len(nodes)

    visit(tree, 0, 0)
    edge = np.full((len(leaves), LEAF), -1, np.int32)
    edge[np.arange(LEAF) < np.array([len(x) for x in leaves])[:, None]] = np.concatenate(leaves)
    return _Nodes(*np.array(nodes).T), edge


class _Boundaries:
    """An entry for each node and each vertex with edges both inside and outside it, in order."""

    def __init__(self, nodes: _Nodes, leaf: np.ndarray, vertex: np.ndarray) -> None:
        self._base = int(vertex.max(initial=0)) + 1
        first, last = np.full(self._base, len(nodes.end)), np.zeros(self._base, int)
        np.minimum.at(first, vertex, leaf)
        np.maximum.at(last, vertex, leaf)
        node, found = leaf, [np.zeros(0, int)]
        while len(node):  # climb from the leaves, until all of a vertex's edges are inside
            shared = (first[vertex] < node) | (last[vertex] >= nodes.end[node])
            found.append(separators.distinct((node * self._base + vertex)[shared]))
            node, vertex = np.divmod(found[-1], self._base)
            node = nodes.parent[node]
        self._codes = separators.distinct(np.concatenate(found))
        self.node, self.vertex = np.divmod(self._codes, self._base)
        self.size = np.bincount(self.node, minlength=len(nodes.end))
        self.rank = _ranks(self.node)

    def find(self, node: np.ndarray, vertex: np.ndarray) -> np.ndarray:
        """The entries, with -1 where there is none."""
        codes = node * self._base + vertex
        at = np.searchsorted(self._codes, codes)
        return np.where(np.append(self._codes, -1)[at] == codes, at, -1)


def _write(edges: np.ndarray, nodes: _Nodes, edge: np.ndarray) -> Plan:
    me = np.arange(len(nodes.end))
    leaves, right = np.flatnonzero(nodes.end == me + 1), me != nodes.parent + 1
    ends = np.append(edges, [[0, 0]], axis=0)[edge].reshape(len(edge), -1)
    real = (edge >= 0).repeat(2, axis=1)
    rim = _Boundaries(nodes, leaves[np.nonzero(real)[0]], ends[real])

    # Right children have rows of their own. All else at one depth shares two spaces.
    own, widest = np.where(right, rim.size, 0), np.zeros(nodes.depth.max() + 1, int)
    np.maximum.at(widest, nodes.depth, rim.size)
    outside = (own.sum() + 2 * (np.cumsum(widest) - widest))[nodes.depth]
    inside = np.where(right, np.cumsum(own) - own, outside + widest[nodes.depth])
    inner, outer = inside[rim.node] + rim.rank, outside[rim.node] + rim.rank

    # Two instructions for each node: one finds its outside, and a later one its inside.
    down, up = 2 * me - nodes.depth, 2 * nodes.end - nodes.depth - 1
    code = np.zeros((2 * len(me), len(Instruction._fields)), np.int64)
    kind, source, passes, target, kept = code.T
    target[down], target[up], kept[down], kept[up] = outside, inside, rim.size, rim.size
    parent, sibling = nodes.parent, np.where(right, nodes.parent + 1, nodes.end)
    above, beside = (rim.find(x[rim.node], rim.vertex) for x in (parent, sibling))
    rises, meets = above >= 0, (beside >= 0) & right[rim.node]
    keeps = (
        (down[rim.node], rim.rank, np.where(beside >= 0, inner[beside], outer[above])),
        (up[parent[rim.node[rises]]], rim.rank[above[rises]], inner[rises]),
    )
    merges = (
        (down[sibling[rim.node[rises]]], inner[rises], outer[above[rises]]),
        (up[parent[rim.node[meets]]], inner[meets], inner[beside[meets]]),
    )
    pairs = sum(np.bincount(join, minlength=len(code)) for join, _, _ in merges)
    passes[:] = np.maximum(-(-pairs // MERGES), 1)

    joins = (kept > 0) & ~np.isin(np.arange(len(code)), up[leaves])
    sizes = (kept + 2 * MERGES * passes)[joins]
    buckets = np.ceil(np.log(np.maximum(sizes / _SMALLEST, 1)) / np.log(_GROWTH))
    kind[joins] = np.unique(buckets, return_inverse=True)[1] + 1
    widths = np.zeros(kind.max() + 1, int)
    np.maximum.at(widths, kind[joins], sizes)
    stop = np.cumsum(widths[kind])
    source[:], reads = stop - widths[kind], np.zeros(stop[-1], np.int32)
    for join, rank, row in keeps:
        reads[source[join] + rank] = row
    for join, a, b in merges:
        at = stop[join] - 2 * _ranks(join) - 2
        reads[at[joins[join]]], reads[at[joins[join]] + 1] = a[joins[join]], b[joins[join]]
    source[up[leaves]], joins[up[leaves]] = np.arange(len(leaves)), True

    vertex, places = _leaf_vertices(ends, rim.find(leaves[:, None], ends) >= 0, real)
    apart = np.zeros(own.sum() + 2 * widest.sum() + max(*widths, vertex.shape[1]), np.int32)
    apart[inner[right[rim.node]]] = rim.vertex[right[rim.node]]
    return Plan(
        np.vstack([code[joins], Instruction(2**30, 0, 0, 0, 0)]).astype(np.int32),
        reads,
        edge,
        vertex,
        places,
        outside[leaves].astype(np.int32),
        apart,
        tuple(widths[1:].tolist()),
        int(MERGES * widths[kind] @ (passes + 1)) + edge.size * (vertex.shape[1] + 3 * LEAF),
    )


def _leaf_vertices(
    ends: np.ndarray, shared: np.ndarray, real: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each leaf's vertices, the shared ones first and in order, and each end's place among them."""
    last = 2**30
    keys = np.where(real, ends + np.where(shared, 0, last // 2), last)
    order = np.argsort(keys, axis=1)
    fresh = np.diff(np.take_along_axis(keys, order, 1), prepend=-1) > 0
    places = np.zeros(ends.shape, np.int32)
    np.put_along_axis(places, order, np.cumsum(fresh, axis=1) - 1, 1)
    places[~real] = 0
    vertex = np.zeros((len(ends), places.max() + 1), np.int32)
    vertex[np.nonzero(real)[0], places[real]] = ends[real]
    return vertex, places


def _ranks(runs: np.ndarray) -> np.ndarray:
    """Each entry's place in its run of equal entries."""
    at = np.arange(len(runs))
    return at - np.maximum.accumulate(np.where(np.diff(runs, prepend=-1) != 0, at, 0))
