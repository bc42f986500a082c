"""An order in which to eliminate a graph's vertices, so that few are ever joined at once."""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

MOST_WIDTH = 30  # no order is followed past this
_LEAST_FILL_VERTICES = 1000  # on more, that rule is too slow to be worth it


class Ordering(NamedTuple):
    order: list[int]
    separators: list[list[int]]  # for each in turn, the later ones joined to it; the last first
    width: int  # the largest of them; or, if the order was too wide to follow, a bound on that

    def entries(self, values: int) -> float:
        """In all the tables, for vertices with so many values."""
        if self.width > MOST_WIDTH:
            return float(values) ** min(self.width + 1, int(1000 / math.log2(max(values, 2))))
        return float(sum(values ** (len(x) + 1) for x in self.separators))


def best_ordering(count: int, edges: np.ndarray, greedy: bool = True) -> Ordering:
    """Of a few: sweeps across the graph suit a lattice, and greedy rules suit the rest."""
    matrix = scipy.sparse.csr_array((np.ones(len(edges), bool), edges.T), shape=(count, count))
    matrix = scipy.sparse.csr_array(matrix + matrix.T)
    sweeps = [
        np.arange(count),
        scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True),
    ]
    widths = [_front(x, edges) for x in sweeps]
    rules: list[Callable[[list[set[int]]], Iterator[int]]] = [
        lambda _, x=x: iter(x.tolist())  # type: ignore[misc]
        for x, width in zip(sweeps, widths, strict=True)
        if width <= MOST_WIDTH
    ]
    rules += [_least_degree] * greedy + [_least_fill] * (greedy and count <= _LEAST_FILL_VERTICES)
    found = filter(None, (_follow(matrix, rule) for rule in rules))
    return min(found, key=lambda x: x.entries(2), default=Ordering([], [], min(widths)))


def _front(order: np.ndarray, edges: np.ndarray) -> int:
    """The most vertices that are yet to go, and have a neighbour that has gone."""
    time = np.argsort(order)
    first, (early, late) = time.copy(), np.sort(time[edges], axis=1).T
    np.minimum.at(first, order[late], early)
    return int(np.cumsum(np.bincount(first, minlength=len(order)) - 1).max(initial=0))


def _follow(
    matrix: "scipy.sparse.csr_array", rule: Callable[..., Iterator[int]]
) -> Ordering | None:
    around = [set(x.tolist()) for x in np.split(matrix.indices, matrix.indptr[1:-1])]
    order = []
    for v in rule(around):
        if len(around[v]) > MOST_WIDTH:
            return None
        order.append(v)
        for u in around[v]:
            around[u] |= around[v]
            around[u] -= {u, v}
    time = np.argsort(order).tolist()
    separators = [sorted(around[v], key=time.__getitem__, reverse=True) for v in order]
    return Ordering(order, separators, max(map(len, separators), default=0))


def _least_degree(around: list[set[int]]) -> Iterator[int]:
    return _greedy(around, lambda v: len(around[v]))


def _least_fill(around: list[set[int]]) -> Iterator[int]:
    def fill(v: int) -> float:
        near = around[v]
        return math.inf if len(near) > MOST_WIDTH else sum(len(near - around[u]) - 1 for u in near)

    return _greedy(around, fill)


def _greedy(around: list[set[int]], cost: Callable[[int], float]) -> Iterator[int]:
    """The caller eliminates each vertex from `around` before it asks for the next."""
    costs: list[float | None] = [cost(v) for v in range(len(around))]
    heap = [(x, v) for v, x in enumerate(costs)]
    heapq.heapify(heap)
    while heap:
        x, v = heapq.heappop(heap)
        if x == costs[v]:
            costs[v] = None
            yield v
            for u in around[v]:
                costs[u] = cost(u)
                heapq.heappush(heap, (costs[u], u))
