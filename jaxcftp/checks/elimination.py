"""Solve π = πP by Grassmann–Taksar–Heyman (GTH) elimination, in blocks.

Removing a block of states leaves the *censored* chain: the original chain, watched only while it is
in the remaining states. Its stationary law is proportional to π on those states. Once a single
state remains, the blocks are put back in reverse order, and each block's weights follow from the
expected number of visits to it. `ordering.plan` chooses the blocks.

The algorithm never reads the diagonal, so it never subtracts, and `Wide` numbers never underflow.
Each entry of π therefore has a small relative error, however small it is and however metastable the
chain is.

References:
    Grassmann, Taksar and Heyman (1985), Operations Research 33, 1107–1116.
"""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from scipy import sparse

from jaxcftp.checks.ordering import Front, plan
from jaxcftp.checks.wide import Wide

_PANEL = 768  # So many states are removed, or rows updated, at once. This bounds temporary arrays.
_ONE_BY_ONE = 64  # A block of up to this many states is inverted directly, and not by halves.
_FLOAT64_EXPONENT = 1000  # Binary exponents of up to this size fit a float64.

_Table = TypeVar("_Table", np.ndarray, Wide)


def eliminate(moves: sparse.csr_array) -> Wide:
    """Find π up to a constant, from an irreducible chain's matrix without its diagonal."""
    count, fronts = moves.shape[0], plan(moves)
    entries, place = _entries_by_front(moves, fronts), np.empty(count, int)
    on_border: dict[Front, Wide] = {}  # The matrix that each front leaves for its parent.
    removed = []
    for front, (source, target, chance) in zip(fronts, entries, strict=True):
        states = np.append(front.pivots, front.border)
        place[states] = np.arange(len(states))
        matrix = Wide.zeros(len(states), len(states))
        matrix[place[source], place[target]] = Wide.of(chance)
        for child in front.children:
            _add(matrix, place[child.border], on_border.pop(child))
        kept = max(len(front.border), 1)  # The very last state stays, with weight 1.
        while len(states) > kept:
            size = min(_PANEL, len(states) - kept)
            removed.append((states[:size], states[size:], _remove(matrix, size)))
            states, matrix = states[size:], matrix[size:, size:]
        on_border[front] = matrix.copy()
    weights = Wide.of(np.ones(count))
    for block, rest, visits in reversed(removed):
        weights[block] = (weights[rest, None] * visits).sum(0)[0]
    return weights


def _entries_by_front(
    moves: sparse.csr_array, fronts: list[Front]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the rows, columns and values of the matrix entries that belong to each front.

    An entry belongs to the first front that removes one of its two states.
    """
    turn = np.empty(moves.shape[0], np.int32)
    for now, front in enumerate(fronts):
        turn[front.pivots] = now
    entries = moves.tocoo()
    owner = np.minimum(turn[entries.row], turn[entries.col])
    ends = np.cumsum(np.bincount(owner, minlength=len(fronts)))
    for own in np.split(np.argsort(owner, kind="stable"), ends[:-1]):
        yield entries.row[own], entries.col[own], entries.data[own]


def _add(matrix: Wide, places: np.ndarray, part: Wide) -> None:
    """Add `part` to the rows and columns `places` of `matrix`, in place."""
    for first in range(0, len(places), _PANEL):
        rows = slice(first, first + _PANEL)
        matrix[places[rows, None], places] += part[rows]


def _remove(matrix: Wide, size: int) -> Wide:
    """Censor the first `size` states: add the detours through them to the other moves, in place.

    Entry (i, j) of the result is the expected number of visits to removed state j during one step
    of the censored chain from remaining state i.
    """
    leaving, rest = matrix[:size, size:], matrix[size:, size:]
    visits = matrix[size:, :size] @ _visits(matrix[:size, :size], leaving.sum())
    for first in range(0, len(rest), _PANEL):
        rows = slice(first, first + _PANEL)
        rest[rows] += visits[rows] @ leaving
    return visits


def _visits(within: Wide, leaving: Wide) -> Wide:
    """The fundamental matrix (I - within)⁻¹ of a block, by recursion on its two halves.

    Entry (i, j) is the expected number of visits to j, starting from i, before the chain leaves the
    block. `leaving` is a column of each state's probability of leaving in one step.
    """
    size = len(within)
    if size <= _ONE_BY_ONE:
        return _few_visits(within, leaving)
    a, b = slice(size // 2), slice(size // 2, size)
    in_a = _visits(within[a, a], leaving[a] + within[a, b].sum())
    b_to_a = within[b, a] @ in_a
    in_b = _visits(within[b, b] + b_to_a @ within[a, b], leaving[b] + b_to_a @ leaving[a])
    visits = Wide.zeros(size, size)
    visits[a, b], visits[b, b] = in_a @ within[a, b] @ in_b, in_b
    visits[a, a], visits[b, a] = in_a + visits[a, b] @ b_to_a, in_b @ b_to_a
    return visits


def _few_visits(within: Wide, leaving: Wide) -> Wide:
    """The fundamental matrix of a small block, by Gauss–Jordan elimination."""
    size = len(within)
    table = Wide.of(np.eye(size, 2 * size + 1, size + 1))
    table[:, :size], table[:, size : size + 1] = within, leaving
    if abs(table.exponent[table.fraction > 0]).max() < _FLOAT64_EXPONENT:
        try:  # Plain floats are several times faster, and nearly always have enough range.
            with np.errstate(all="raise"):
                return Wide.of(_gauss_jordan(table.floats()))
        except FloatingPointError:
            pass
    return _gauss_jordan(table)


def _gauss_jordan(table: _Table) -> _Table:
    """Reduce the table [within | leaving | I], and return what takes the place of I.

    Each pivot is the sum of the probabilities of moving elsewhere, which avoids computing 1 - P_kk.
    """
    size = len(table)
    for k in range(size):
        live = slice(k + 1, size + k + 2)
        row = table[k, live] / table[k, k + 1 : size + 1].sum()
        table[:, live] += table[:, k, None] * row
        table[k, live] = row
    return table[:, size + 1 :]
