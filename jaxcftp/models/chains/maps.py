"""A finite chain's update as a family of maps, and tests of whether those maps can coalesce.

Each 32-bit random word selects one map of the states to themselves. Coupling from the past ends
only if some sequence of maps sends all the states to one. That can fail even for an ergodic chain,
because it depends on how the moves of different states are coupled. Everything here is in NumPy.
"""

import itertools

import numpy as np
from scipy import sparse

from jaxcftp.core.keys import WORD

_MOST_PAIRS = 4_000_000  # The search visits at most this many pairs: all those of 2,800 states.
_MOST_MOVES = 8 * _MOST_PAIRS  # One round of the search tries at most this many moves.
# A trial run stops after so many steps, or so many moves of single states. Each limit is a constant
# plus a multiple of the number of states.
_TRIAL_STEPS, _TRIAL_STEPS_PER_STATE = 1000, 6
_TRIAL_MOVES, _TRIAL_MOVES_PER_STATE = 2**20, 100
_SUM_BITS = 52  # Probabilities are added up in fixed point, with this many binary digits.
_EXTRA_BITS = _SUM_BITS - 32  # The sums are then rounded to whole words, which drops these digits.


class Undecided(ValueError):
    """There are too many pairs of states to search."""


class Maps:
    """A map of the states for each random word.

    The entries of a state's row divide the words into intervals. A word sends the state to the
    column of the entry whose interval contains it.

    Attributes:
        row: For each entry, the state that it moves. Entries are sorted by row, and then by start.
        start: For each entry, the first word of its interval.
        column: For each entry, the state to which it leads.
        count: The number of states.
        first: The index of each row's first entry, followed by the number of entries.
    """

    def __init__(self, row: np.ndarray, start: np.ndarray, column: np.ndarray) -> None:
        self.row, self.start, self.column = (x.astype(np.int64) for x in (row, start, column))
        self.count = int(row[-1]) + 1
        self.first = np.searchsorted(row, np.arange(self.count + 1))
        self._place = self.row * WORD + self.start

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array) -> "Maps":
        """The maps that move each state by the inverse CDF of its row, rounded to 2⁻³²."""
        entries = sparse.csr_array(matrix).sorted_indices().tocoo()
        row, column = entries.coords
        # Integer sums wrap without loss, so a row's cuts do not depend on the rows before it.
        width = np.round(entries.data * 2.0**_SUM_BITS).astype(np.uint64)
        before = np.cumsum(width) - width
        before -= before[np.searchsorted(row, row)]
        half = 2 ** (_EXTRA_BITS - 1)
        start, end = (np.minimum((x + half) >> _EXTRA_BITS, WORD) for x in (before, before + width))
        return cls(*(x[start < end] for x in (row, start, column)))

    @classmethod
    def of_table(cls, table: np.ndarray) -> "Maps":
        """The maps that are the rows of `table`. Each gets an equal interval of the words.

        Whether maps can coalesce does not depend on their probabilities, so those are not needed.
        """
        row, k = np.indices(table.T.shape).reshape(2, -1)
        return cls(row, k * WORD // len(table), table.T.ravel())

    def move(self, states: np.ndarray, words: np.ndarray | int) -> np.ndarray:
        """Where these words send these states."""
        return self.column[np.searchsorted(self._place, states * WORD + words, "right") - 1]

    def support(self) -> sparse.csr_array:
        """A matrix that is positive wherever some map moves one state to another."""
        entries = np.ones(len(self.row)), (self.row, self.column)
        return sparse.csr_array(entries, shape=(self.count, self.count))

    def is_monotone(self) -> bool:
        """Whether every map preserves the order of the states. It is valid only after `of_matrix`.

        There the columns increase along each row, so it is enough to compare each state with the
        next one at the first word of each interval.
        """
        inner = self.row < self.count - 1
        return bool((self.column[inner] <= self.move(self.row[inner] + 1, self.start[inner])).all())

    def survivors(self, independent: bool = False) -> np.ndarray:
        """The states that remain after a long trial run from every state, with a fixed seed."""
        states, rng = np.arange(self.count), np.random.default_rng(0)
        work = 0
        for _ in range(_TRIAL_STEPS + _TRIAL_STEPS_PER_STATE * self.count):
            words = rng.integers(WORD, size=len(states) if independent else None)
            states = np.unique(self.move(states, words))
            work += len(states)
            if len(states) == 1 or work > _TRIAL_MOVES + _TRIAL_MOVES_PER_STATE * self.count:
                break
        return states

    def can_coalesce(self) -> bool:
        """Whether some sequence of maps sends all the states to one.

        That is so if, and only if, every pair of states can be brought together. A trial run merges
        most states cheaply, and a search then merges the survivors two at a time.

        Raises:
            Undecided: If the search would visit too many pairs.
        """
        if self.count > 1 and not self._ever_merges():
            return False
        states = self.survivors()
        while len(states) > 1:
            if (words := self._merging_words(states[0], states[1])) is None:
                return False
            for word in words:
                states = np.unique(self.move(states, word))
        return True

    def _ever_merges(self) -> bool:
        """Whether any single map sends two states to the same state."""
        end = np.append(np.where(np.diff(self.row), WORD, self.start[1:]), WORD)
        order = np.lexsort([self.start, self.column])
        overlaps = self.start[order][1:] < end[order][:-1]
        return bool((overlaps & (np.diff(self.column[order]) == 0)).any())

    def _merging_words(self, a: int, b: int) -> list[int] | None:
        """A sequence of words that brings states `a` and `b` together, or None if there is none.

        This is a breadth-first search of the graph of pairs of states.
        """
        frontier, seen = np.array([[a, b]]), {a * self.count + b}
        # For each round: the parent of each pair, and the word that led from the parent to it.
        trail: list[tuple[np.ndarray, np.ndarray]] = []
        while len(frontier):
            ends = frontier.ravel()
            sizes = self.first[ends + 1] - self.first[ends]
            if len(seen) > _MOST_PAIRS or sizes.sum() > _MOST_MOVES:
                raise Undecided(
                    "this chain has too many pairs of states to search, as the limit is "
                    f"{_MOST_PAIRS:,}; try a smaller version of the chain"
                )
            entries = np.arange(sizes.sum()) + np.repeat(
                self.first[ends + 1] - sizes.cumsum(), sizes
            )
            parent, word = np.repeat(np.arange(len(ends)) // 2, sizes), self.start[entries]
            pairs = np.sort(self.move(frontier[parent], word[:, None]), axis=1)
            if len(merged := np.flatnonzero(pairs[:, 0] == pairs[:, 1])):
                words, at = [], merged[0]
                for parents, choices in itertools.chain([(parent, word)], reversed(trail)):
                    words.append(int(choices[at]))
                    at = parents[at]
                return words[::-1]
            codes, kept = np.unique(pairs[:, 0] * self.count + pairs[:, 1], return_index=True)
            kept = kept[[code not in seen for code in codes.tolist()]]
            seen.update(codes.tolist())
            frontier = pairs[kept]
            trail.append((parent[kept], word[kept]))
        return None
