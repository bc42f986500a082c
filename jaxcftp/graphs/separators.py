"""Arrange a graph's edges in a binary tree whose parts have small boundaries.

Each node of the tree is a *part*: the set of the edges in the leaves below it. A part's *boundary*
is the set of vertices that have edges both inside and outside it, and so separate it from the rest.
The cost of the sweep that `sweep_plan` makes from the tree grows with the sizes of the boundaries.
"""

import math
from typing import TypeAlias

import numpy as np

# A leaf is an array of edge numbers. Any other node is the pair of its children.
Tree: TypeAlias = "np.ndarray | tuple[Tree, Tree]"
# While a tree is being built, its leaves are lists.
_GrowingTree: TypeAlias = "list[int] | tuple[_GrowingTree, _GrowingTree]"

# Scores are whole numbers, plus a random amount up to this to break ties.
_TIE_BREAK = 0.5


def by_position(owner: np.ndarray, shape: tuple[int, ...], leaf: int) -> Tree:
    """Build the tree for a grid, by cutting each part in half across its longest side.

    Args:
        owner: One end of each edge, which gives the edge its position.
        shape: The grid's shape.
        leaf: The number of edges in a leaf. The last leaf may have fewer.
    """
    at, order = np.array(np.unravel_index(owner, shape), np.int32), np.arange(len(owner))
    leaves, size = max(1, -(-len(owner) // leaf)), math.prod(shape)
    cuts = np.array([0, leaves])
    while len(cuts) <= leaves:  # Each pass cuts all the parts at one depth.
        here, starts = at[:, order], leaf * cuts[:-1]
        extent = np.maximum.reduceat(here, starts, 1) - np.minimum.reduceat(here, starts, 1)
        part = np.arange(len(starts)).repeat(leaf * np.diff(cuts))[: len(order)]
        along = np.take_along_axis(here, extent.argmax(0)[part][None], 0)[0]
        order = order[np.lexsort([along.astype(np.int64) * size + owner[order], part])]
        cuts = np.union1d(cuts, (cuts[:-1] + cuts[1:]) // 2)

    def tree(low: int, high: int) -> Tree:
        if high - low == 1:
            return order[leaf * low : leaf * high]
        return tree(low, (low + high) // 2), tree((low + high) // 2, high)

    return tree(0, leaves)


def by_merging(edges: np.ndarray, leaf: int) -> Tree:
    """Build the tree for any graph from the bottom up, with at most `leaf` edges in a leaf.

    Each edge starts as a part of its own. Each round merges a fraction of the parts in pairs,
    preferring pairs whose union has a small boundary, so the total work is nearly linear.
    """
    trees: list[_GrowingTree] = [[e] for e in range(len(edges))]
    part, vertex = np.arange(len(edges)).repeat(2), edges.ravel().astype(np.int64)
    # Ties are broken at random, because taking them in order would leave few pairs in each round.
    # The seed is fixed, because the tree sets the order of a sweep and so affects the samples.
    rng = np.random.default_rng(0)
    while len(trees) > 1:
        part, vertex, sharers = _boundaries(part, vertex, len(trees))
        partner = _pair_up(*_candidates(part, vertex, sharers, len(trees), rng), len(trees))
        first = np.arange(len(trees)) <= partner
        number = (np.cumsum(first) - 1)[np.minimum(np.arange(len(trees)), partner)]
        pairs = zip(np.flatnonzero(first).tolist(), partner[first].tolist(), strict=True)
        trees = [trees[a] if a == b else _merged(trees[a], trees[b], leaf) for a, b in pairs]
        part = number[part]
    return _finished(trees[0] if trees else [])


def distinct(codes: np.ndarray) -> np.ndarray:
    """The distinct values of non-negative integers, sorted. It is faster than `np.unique`."""
    codes = np.sort(codes)
    return codes[np.diff(codes, prepend=-1) > 0]


def _boundaries(part: np.ndarray, vertex: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """List each (part, boundary vertex), sorted by vertex, and how many parts share that vertex."""
    vertex, part = np.divmod(distinct(vertex * count + part), count)
    sharers = np.bincount(vertex)[vertex]
    return part[sharers > 1], vertex[sharers > 1], sharers[sharers > 1]


def _candidates(
    part: np.ndarray, vertex: np.ndarray, sharers: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List pairs of parts that share a vertex, with a score for merging each. Lower is better."""
    width = np.bincount(part, minlength=count)
    whole = np.flatnonzero(width == 0)  # Whole components, which can be merged in any order.
    codes, gains = [whole[:-1] * count + whole[1:]], [np.zeros(max(len(whole) - 1, 0))]
    # Each part is paired with only the next three at a vertex. Trying every pair at a vertex of
    # high degree would take quadratic time.
    for gap in (1, 2, 3):
        i = np.flatnonzero(vertex[gap:] == vertex[:-gap])
        codes.append(part[i] * count + part[i + gap])
        # A shared vertex is counted once less, or twice less if no third part has it.
        gains.append(1 + (sharers[i] == 2))
    unique, which = np.unique(np.concatenate(codes), return_inverse=True)
    a, b = np.divmod(unique, count)
    gain = np.bincount(which, np.concatenate(gains))
    # The size of the merged boundary is the sum of the two widths, less the gain. Counting the gain
    # twice favours compact parts over long ones.
    return a, b, width[a] + width[b] - 2 * gain + _TIE_BREAK * rng.random(len(a))


def _pair_up(a: np.ndarray, b: np.ndarray, score: np.ndarray, count: int) -> np.ndarray:
    """Return each part's partner, or the part itself if it has none.

    Pairs are taken greedily by score, up to the median of the parts' best scores.
    """
    best = np.full(count, np.inf)
    for end in (a, b):
        np.minimum.at(best, end, score)
    good = np.flatnonzero(score <= np.median(best[np.isfinite(best)]) + _TIE_BREAK)
    good, partner = good[np.argsort(score[good])], list(range(count))
    for x, y in zip(a[good].tolist(), b[good].tolist(), strict=True):
        if partner[x] == x and partner[y] == y:
            partner[x], partner[y] = y, x
    return np.array(partner)


def _merged(a: _GrowingTree, b: _GrowingTree, leaf: int) -> _GrowingTree:
    if isinstance(a, list) and isinstance(b, list) and len(a) + len(b) <= leaf:
        return a + b
    return a, b


def _finished(tree: _GrowingTree) -> Tree:
    if isinstance(tree, list):
        return np.array(tree, int)
    return _finished(tree[0]), _finished(tree[1])
