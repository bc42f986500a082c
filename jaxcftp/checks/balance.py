"""Test detailed balance, and use it to find a stationary law without solving a linear system.

Detailed balance says that π_x P_xy = π_y P_yx for all states x and y. It fixes the ratio of π
across each edge of a spanning tree, and so fixes π. The edges off the tree then show whether the
chain really is reversible.

Throughout, `moves` is a transition matrix without its diagonal.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxcftp.checks.elimination import eliminate
from jaxcftp.checks.wide import Wide

TINY = float(np.finfo(float).tiny)  # An entry below this has lost digits or been rounded to 0.
TOLERANCE = 1e-6  # This is the greatest relative imbalance of a chain that counts as reversible.
_ROUNDING = 1e-12  # Rounding in float64 can leave this much imbalance around a cycle.


def moves_of(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))


def stationary_weights(moves: sparse.csr_array) -> Wide:
    """Find π of an irreducible chain, up to a constant: along a tree, or else by elimination."""
    both_ways = _two_way_moves(moves)
    if both_ways.nnz == moves.nnz:
        weights, _ = _along_a_tree(both_ways)
        if imbalance(moves, weights) <= _ROUNDING:
            return weights
    return eliminate(moves)


def is_balanced(moves: sparse.csr_array) -> bool:
    """Whether an irreducible chain is reversible. Only a borderline case is solved for its law."""
    both_ways = _two_way_moves(moves)
    if _count_components(both_ways) == 1:
        weights, depth = _along_a_tree(both_ways)
        worst = imbalance(moves, weights)
        # An edge off the tree carries the imbalance of the whole cycle that it closes, which has
        # at most 2 * depth + 1 edges. Between these two limits, the tree cannot decide.
        if not TOLERANCE < worst <= TOLERANCE * (2 * depth + 1):
            return worst <= TOLERANCE
    elif _count_components(moves > moves.T / TINY) < moves.shape[0]:
        return False  # Some cycle can be traversed in one direction only.
    return imbalance(moves, eliminate(moves)) <= TOLERANCE


def imbalance(moves: sparse.csr_array, weights: Wide, floor: float = 0) -> float:
    """The greatest `|a - b| / (a + b)` over the two probability flows between a pair of states.

    A difference is ignored if underflow could explain it, either in an entry of the matrix or in a
    weight below `floor`.
    """
    entries = moves.tocoo()
    if not entries.nnz:
        return 0.0
    x, y = entries.coords
    unit = np.maximum(weights.exponent[x], weights.exponent[y])
    there, back = entries.data * weights[x].floats(unit), moves[y, x] * weights[y].floats(unit)
    gap = abs(there - back) - TINY
    if floor:
        gap -= np.ldexp(floor, np.minimum(-unit, 1 - np.frexp(floor)[1]))
    return float((gap[gap > 0] / (there + back)[gap > 0]).max(initial=0))


def _two_way_moves(moves: sparse.csr_array) -> sparse.csr_array:
    """The entries for which both P_xy and P_yx are far above the point of underflow."""
    clear = moves > TINY / _ROUNDING
    return sparse.csr_array(moves.multiply(clear.multiply(clear.T)))


def _count_components(graph: sparse.csr_array) -> int:
    return int(csgraph.connected_components(graph, connection="strong")[0])


def _along_a_tree(moves: sparse.csr_array) -> tuple[Wide, int]:
    """Weights that balance the edges of a spanning tree, and an upper bound on the tree's depth."""
    order, ancestor = csgraph.breadth_first_order(moves, 0)
    weights, states, depth = Wide.of(np.ones(len(order))), order[1:], 1
    if len(states):
        down, up = moves[ancestor[states], states], moves[states, ancestor[states]]
        weights[states] = Wide.of(down) / Wide.of(up)
    ancestor[0] = 0
    # Pointer jumping: each weight is relative to an ancestor, whose distance doubles in each pass.
    while ancestor.any():
        weights, ancestor, depth = weights * weights[ancestor], ancestor[ancestor], 2 * depth
    return weights, depth
