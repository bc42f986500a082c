"""Choose an order for variable elimination that keeps its tables small.

Eliminating a vertex joins all its remaining neighbours, its *separator*, to each other, and needs a
table with an entry for each setting of the vertex and its separator. The *width* of an order is the
size of its largest separator, and the least possible width is the graph's treewidth. Finding that
is NP-hard, so this module uses heuristics. The order affects the cost, but not the law.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

MOST_WIDTH = 30  # An order is abandoned as soon as it is wider than this.
_MIN_FILL_MOST_VERTICES = 1000  # On a larger graph, the minimum-fill rule is too slow.
_MOST_FLOAT_BITS = 1000  # Counts of entries are capped at 2 to this power, which a float can hold.

# A rule yields the vertices in the order in which to eliminate them. It is given each vertex's set
# of neighbours, and the caller updates those sets after each vertex.
_Rule: TypeAlias = Callable[[list[set[int]]], Iterator[int]]


class Ordering(NamedTuple):
    """An elimination order.

    Attributes:
        order: The vertices, in the order in which they are eliminated.
        separators: For each vertex of `order`, its neighbours at the time when it is eliminated.
            They are listed in reverse order of elimination.
        width: The size of the largest separator. If every order that was tried is wider than
            `MOST_WIDTH`, this is an upper bound on the treewidth, and the two lists are empty.
    """

    order: list[int]
    separators: list[list[int]]
    width: int

    def entries(self, values: int) -> float:
        """The total size of the elimination tables, if each vertex has this many values."""
        if self.width > MOST_WIDTH:
            return float(values) ** min(
                self.width + 1, int(_MOST_FLOAT_BITS / math.log2(max(values, 2)))
            )
        return float(sum(values ** (len(x) + 1) for x in self.separators))


def best_ordering(count: int, edges: np.ndarray, greedy: bool = True) -> Ordering:
    """Try a few heuristic orders, and return the one with the smallest tables.

    Two of them sweep across the graph, which suits a lattice: the vertices' own order, and the
    reverse Cuthill–McKee order. If `greedy`, the minimum-degree and minimum-fill rules are tried
    too. They are slower, but suit irregular graphs.
    """
    matrix = scipy.sparse.csr_array((np.ones(len(edges), bool), edges.T), shape=(count, count))
    matrix = scipy.sparse.csr_array(matrix + matrix.T)
    sweeps = [
        np.arange(count),
        scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True),
    ]
    widths = [_widest_front(x, edges) for x in sweeps]
    rules = [_in_order(x) for x, width in zip(sweeps, widths, strict=True) if width <= MOST_WIDTH]
    if greedy:
        rules.append(_min_degree)
        if count <= _MIN_FILL_MOST_VERTICES:
            rules.append(_min_fill)
    found = filter(None, (_eliminate(matrix, rule) for rule in rules))
    return min(found, key=lambda x: x.entries(2), default=Ordering([], [], min(widths)))


def _widest_front(order: np.ndarray, edges: np.ndarray) -> int:
    """A quick upper bound on the width of an order.

    The *front* is the set of remaining vertices that have a neighbour which has been eliminated.
    It contains the separator of the vertex that was eliminated last.
    """
    time = np.argsort(order)
    first, (early, late) = time.copy(), np.sort(time[edges], axis=1).T
    np.minimum.at(first, order[late], early)
    return int(np.cumsum(np.bincount(first, minlength=len(order)) - 1).max(initial=0))


def _eliminate(matrix: "scipy.sparse.csr_array", rule: _Rule) -> Ordering | None:
    """Eliminate the vertices that `rule` picks. Return None if the order becomes too wide."""
    neighbours = [set(x.tolist()) for x in np.split(matrix.indices, matrix.indptr[1:-1])]
    order = []
    for v in rule(neighbours):
        if len(neighbours[v]) > MOST_WIDTH:
            return None
        order.append(v)
        for u in neighbours[v]:
            neighbours[u] |= neighbours[v]
            neighbours[u] -= {u, v}
    time = np.argsort(order).tolist()
    separators = [sorted(neighbours[v], key=time.__getitem__, reverse=True) for v in order]
    return Ordering(order, separators, max(map(len, separators), default=0))


def _in_order(order: np.ndarray) -> _Rule:
    return lambda _: iter(order.tolist())


def _min_degree(neighbours: list[set[int]]) -> Iterator[int]:
    return _greedy(neighbours, lambda v: len(neighbours[v]))


def _min_fill(neighbours: list[set[int]]) -> Iterator[int]:
    """Prefer the vertex whose elimination adds the fewest edges between its neighbours."""

    def fill(v: int) -> float:
        near = neighbours[v]
        return (
            math.inf if len(near) > MOST_WIDTH else sum(len(near - neighbours[u]) - 1 for u in near)
        )

    return _greedy(neighbours, fill)


def _greedy(neighbours: list[set[int]], cost: Callable[[int], float]) -> Iterator[int]:
    """Yield the cheapest vertex each time. Only its neighbours' costs are then recomputed."""
    costs: list[float | None] = [cost(v) for v in range(len(neighbours))]
    heap = [(x, v) for v, x in enumerate(costs)]
    heapq.heapify(heap)
    while heap:
        x, v = heapq.heappop(heap)
        if x == costs[v]:  # Otherwise this entry of the heap is out of date.
            costs[v] = None
            yield v
            for u in neighbours[v]:
                costs[u] = cost(u)
                heapq.heappush(heap, (costs[u], u))
