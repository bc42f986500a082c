"""Plan a heat-bath sweep over the bonds of a random-cluster model, with no search for clusters.

To update an edge, the heat bath must know whether the other open edges connect its two ends. This
module writes a fixed list of instructions that answer that question for every edge in turn, and
`models.clusters.sweep` runs them.

The edges are arranged in a binary tree by `separators`. A part of the tree affects the other edges
only through which of its boundary vertices it connects, that is, through a partition of its
boundary. Each node has two such partitions. Its *inside* is made by its own open edges, and its
*outside* by all the other open edges. A *join* combines two partitions into one:

- On the way down the tree, a child's outside is its parent's outside joined with its sibling's
  inside.
- At a leaf, the outside and the leaf's own few edges are enough to update those edges in turn.
- On the way up, the insides of two children are joined to give the inside of their parent.

A left child sees its sibling's inside from the last sweep, and a right child sees its sibling's new
one. So every edge sees the current state of all the others, exactly as in a sequential sweep.

All the partitions are kept in one array, the *store*. A partition has a row there for each boundary
vertex, and two vertices are connected if their rows hold the same label.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcftp.graphs import separators
from jaxcftp.graphs.graph import Graph

LEAF = 8  # The edges in a leaf. With 16, a sweep is a little faster but far slower to compile.
MERGES = 2  # The pairs of rows that are merged in one pass over a join's rows.

# Joins of similar sizes are padded to one width, so that they share compiled code. The first class
# holds sizes up to `_SMALLEST`, and the limit of each later class is `_GROWTH` times greater.
_SMALLEST, _GROWTH = 24, 1.7
_STOP = 2**30  # The kind of the last instruction, which ends the sweep.


class Instruction(NamedTuple):
    """One row of `Plan.code`: either the update of a leaf's edges, or a join."""

    kind: int  # 0 for a leaf. Otherwise it is a join that reads `widths[kind - 1]` rows.
    source: int  # The leaf's number, or the position in `reads` at which the join's rows begin.
    passes: int  # How many passes the join needs to merge all its pairs.
    target: int  # The first row of the store to which the result is written.
    kept: int  # The number of rows in the result.


class Plan(NamedTuple):
    """The instructions for one sweep, and the tables that they refer to.

    Attributes:
        code: [instructions + 1, fields]. Each row is an `Instruction`, and the last ends the sweep.
        reads: The rows of the store that the joins read, one join after another. A join lists the
            rows to keep, then padding, then the pairs to merge, which are taken from the end.
        edge: [leaves, LEAF]. The edges in the order of the sweep, padded with -1.
        vertex: [leaves, vertices]. Each leaf's vertices, with those on its boundary first.
        ends: [leaves, 2 × LEAF]. Both ends of each edge, as positions in the leaf's `vertex`.
        outside: [leaves]. The row of the store at which each leaf's outside begins.
        apart: [rows]. The contents of the store when no edge is open.
        widths: The number of rows that each kind of join reads.
        work: An estimate of the cost of a sweep, in rows read.
    """

    code: np.ndarray
    reads: np.ndarray
    edge: np.ndarray
    vertex: np.ndarray
    ends: np.ndarray
    outside: np.ndarray
    apart: np.ndarray
    widths: tuple[int, ...]
    work: int


def plan_for(graph: Graph, edges: np.ndarray | None = None) -> Plan:
    """Plan a sweep over the graph's edges, or over other `edges` between its vertices.

    The second end of an edge may be the *ghost*, an extra vertex numbered `graph.num_vertices`.
    Edges to the ghost represent an external field.
    """
    packed = (graph.edges if edges is None else edges).astype(np.int32).tobytes()
    return _plan(packed, graph.num_vertices, None if graph.periodic is None else graph.shape)


@functools.lru_cache(maxsize=4)
def _plan(packed: bytes, count: int, grid: tuple[int, ...] | None) -> Plan:
    edges = np.frombuffer(packed, np.int32).reshape(-1, 2)
    if grid is None:
        # The ghost is next to every vertex, so it cannot show which edges are near each other.
        tree = separators.by_merging(np.where(edges == count, edges[:, :1], edges), LEAF)
    else:
        tree = separators.by_position(edges[:, 0], grid, LEAF)
    return _write_plan(edges, *_flatten(tree))


def plan_in_order(edges: np.ndarray, leaves: np.ndarray, children: Sequence[int]) -> Plan:
    """Plan a sweep that takes the edges in a given order.

    Args:
        edges: [edges, 2]. The ends of each edge.
        leaves: [leaves, LEAF]. Edge numbers in the order of the sweep, padded with -1.
        children: The number of children of a node at each depth, from the root down.
    """
    trees: list[separators.Tree] = list(leaves)
    for count in reversed(children):
        trees = [_binary(trees[i : i + count]) for i in range(0, len(trees), count)]
    return _write_plan(edges, *_flatten(trees[0]))


def _binary(trees: list[separators.Tree]) -> separators.Tree:
    half = len(trees) // 2
    return (_binary(trees[:half]), _binary(trees[half:])) if half else trees[0]


class _Nodes(NamedTuple):
    """The tree's nodes, numbered in preorder, so that a left child comes just after its parent."""

    parent: np.ndarray  # [nodes]; the root is its own parent
    depth: np.ndarray  # [nodes]
    end: np.ndarray  # [nodes]: the number that follows that of the node's last descendant


def _flatten(tree: separators.Tree) -> tuple[_Nodes, np.ndarray]:
    """Return the tree's nodes, and its leaves as the array `Plan.edge`."""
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
    """The boundaries of all the nodes, as a table with one entry for each (node, boundary vertex).

    Attributes:
        node: [entries]. Each entry's node. The entries are sorted by node, and then by vertex.
        vertex: [entries]. Each entry's vertex.
        rank: [entries]. Each entry's position within its node's boundary.
        size: [nodes]. The number of vertices on each node's boundary.
    """

    def __init__(self, nodes: _Nodes, leaf: np.ndarray, vertex: np.ndarray) -> None:
        self._base = int(vertex.max(initial=0)) + 1
        first, last = np.full(self._base, len(nodes.end)), np.zeros(self._base, int)
        np.minimum.at(first, vertex, leaf)
        np.maximum.at(last, vertex, leaf)
        node, found = leaf, [np.zeros(0, int)]
        while len(node):  # Climb from the leaves until a node holds all of the vertex's edges.
            shared = (first[vertex] < node) | (last[vertex] >= nodes.end[node])
            found.append(separators.distinct((node * self._base + vertex)[shared]))
            node, vertex = np.divmod(found[-1], self._base)
            node = nodes.parent[node]
        self._codes = separators.distinct(np.concatenate(found))
        self.node, self.vertex = np.divmod(self._codes, self._base)
        self.size = np.bincount(self.node, minlength=len(nodes.end))
        self.rank = _ranks(self.node)

    def find(self, node: np.ndarray, vertex: np.ndarray) -> np.ndarray:
        """The entry of each (node, vertex), or -1 if the vertex is not on that node's boundary."""
        codes = node * self._base + vertex
        at = np.searchsorted(self._codes, codes)
        return np.where(np.append(self._codes, -1)[at] == codes, at, -1)


def _write_plan(edges: np.ndarray, nodes: _Nodes, edge: np.ndarray) -> Plan:
    """Write the instructions for a tree, for all its nodes at once."""
    me = np.arange(len(nodes.end))
    leaves, right = np.flatnonzero(nodes.end == me + 1), me != nodes.parent + 1
    ends = np.append(edges, [[0, 0]], axis=0)[edge].reshape(len(edge), -1)
    real = (edge >= 0).repeat(2, axis=1)
    rim = _Boundaries(nodes, leaves[np.nonzero(real)[0]], ends[real])

    # Lay out the store. A right child's inside must last until the next sweep, so it has rows of
    # its own. Each depth has one shared space for outsides, and one for left children's insides.
    # `inner` and `outer` are the rows of each boundary entry in its node's inside and outside.
    own, widest = np.where(right, rim.size, 0), np.zeros(nodes.depth.max() + 1, int)
    np.maximum.at(widest, nodes.depth, rim.size)
    outside = (own.sum() + 2 * (np.cumsum(widest) - widest))[nodes.depth]
    inside = np.where(right, np.cumsum(own) - own, outside + widest[nodes.depth])
    inner, outer = inside[rim.node] + rim.rank, outside[rim.node] + rim.rank

    # Each node has two instructions, placed in depth-first order. The one at `down` finds its
    # outside, and the one at `up` finds its inside.
    down, up = 2 * me - nodes.depth, 2 * nodes.end - nodes.depth - 1
    code = np.zeros((2 * len(me), len(Instruction._fields)), np.int64)
    kind, source, passes, target, kept = code.T
    target[down], target[up], kept[down], kept[up] = outside, inside, rim.size, rim.size

    # A boundary vertex of a node is also on the boundary of its parent (`above`), or of its
    # sibling (`beside`), or both. `keeps` lists the (instruction, position, row) of each row that
    # a join copies, and `merges` lists the (instruction, row, row) of each pair that it merges.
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

    # Sort the joins into kinds by size, and fill in `reads`. A join with no result is left out.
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
    # A leaf's `up` instruction updates its edges. From here on, `joins` marks leaves too.
    source[up[leaves]], joins[up[leaves]] = np.arange(len(leaves)), True

    vertex, places = _leaf_vertices(ends, rim.find(leaves[:, None], ends) >= 0, real)
    apart = np.zeros(own.sum() + 2 * widest.sum() + max(*widths, vertex.shape[1]), np.int32)
    apart[inner[right[rim.node]]] = rim.vertex[right[rim.node]]
    return Plan(
        np.vstack([code[joins], Instruction(_STOP, 0, 0, 0, 0)]).astype(np.int32),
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
    """Return `Plan.vertex` and `Plan.ends`. `shared` marks the ends that are on a boundary."""
    # These keys sort the boundary vertices first, then the other vertices, and then the padding.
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
    """Each entry's position within its run of consecutive equal entries."""
    at = np.arange(len(runs))
    return at - np.maximum.accumulate(np.where(np.diff(runs, prepend=-1) != 0, at, 0))
