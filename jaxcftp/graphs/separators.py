"""Split a graph's edges in two, again and again, so that each part meets the rest in few vertices.

A tree is an array of edge numbers (a leaf), or a pair of trees.
"""

import math
from typing import Any

import numpy as np

Tree = Any


def by_position(owner: np.ndarray, shape: tuple[int, ...], leaf: int) -> Tree:
    """On a grid, cut across the longest side. `owner` is a vertex of each edge."""
    at, order = np.array(np.unravel_index(owner, shape), np.int32), np.arange(len(owner))
    leaves, size = max(1, -(-len(owner) // leaf)), math.prod(shape)
    cuts = np.array([0, leaves])
    while len(cuts) <= leaves:  # all the parts of one depth at once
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
    """On any graph, start from single edges and merge parts, the smallest boundaries first.

    Each round merges a share of the parts in pairs, so the work is nearly linear.
    """
    trees: list[Any] = [[e] for e in range(len(edges))]
    part, vertex = np.arange(len(edges)).repeat(2), edges.ravel().astype(np.int64)
    rng = np.random.default_rng(0)  # breaks ties; in order, they would leave few pairs per round
    while len(trees) > 1:
        part, vertex, sharers = _boundaries(part, vertex, len(trees))
        partner = _pair_up(*_candidates(part, vertex, sharers, len(trees), rng), len(trees))
        first = np.arange(len(trees)) <= partner
        number = (np.cumsum(first) - 1)[np.minimum(np.arange(len(trees)), partner)]
        pairs = zip(np.flatnonzero(first).tolist(), partner[first].tolist(), strict=True)
        trees = [trees[a] if a == b else _merged(trees[a], trees[b], leaf) for a, b in pairs]
        part = number[part]
    return _frozen(trees[0] if trees else [])


def distinct(codes: np.ndarray) -> np.ndarray:
    codes = np.sort(codes)  # much quicker than `np.unique`
    return codes[np.diff(codes, prepend=-1) > 0]


def _boundaries(part: np.ndarray, vertex: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The (part, vertex) pairs of shared vertices, by vertex, and how many parts share each."""
    vertex, part = np.divmod(distinct(vertex * count + part), count)
    sharers = np.bincount(vertex)[vertex]
    return part[sharers > 1], vertex[sharers > 1], sharers[sharers > 1]


def _candidates(
    part: np.ndarray, vertex: np.ndarray, sharers: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of parts that touch, and a score for merging each: lower is better."""
    width = np.bincount(part, minlength=count)
    whole = np.flatnonzero(width == 0)  # components, which may be merged in any order
    codes, gains = [whole[:-1] * count + whole[1:]], [np.zeros(max(len(whole) - 1, 0))]
    for gap in (1, 2, 3):  # not every pair at a hub, or the work would be quadratic
        i = np.flatnonzero(vertex[gap:] == vertex[:-gap])
        codes.append(part[i] * count + part[i + gap])
        gains.append(1 + (sharers[i] == 2))
    unique, which = np.unique(np.concatenate(codes), return_inverse=True)
    a, b = np.divmod(unique, count)
    gain = np.bincount(which, np.concatenate(gains))
    # The merged boundary is the two widths less the gain. Counting it twice favours round parts.
    return a, b, width[a] + width[b] - 2 * gain + rng.random(len(a)) / 2


def _pair_up(a: np.ndarray, b: np.ndarray, score: np.ndarray, count: int) -> np.ndarray:
    """Each part's partner, or itself. Only the better half of the parts take one."""
    best = np.full(count, np.inf)
    for end in (a, b):
        np.minimum.at(best, end, score)
    good = np.flatnonzero(score <= np.median(best[np.isfinite(best)]) + 0.5)
    good, partner = good[np.argsort(score[good])], list(range(count))
    for x, y in zip(a[good].tolist(), b[good].tolist(), strict=True):
        if partner[x] == x and partner[y] == y:
            partner[x], partner[y] = y, x
    return np.array(partner)


def _merged(a: Any, b: Any, leaf: int) -> Any:
    small = isinstance(a, list) and isinstance(b, list) and len(a) + len(b) <= leaf
    return a + b if small else (a, b)


def _frozen(tree: Any) -> Tree:
    return np.array(tree, int) if isinstance(tree, list) else tuple(map(_frozen, tree))
