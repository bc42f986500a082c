"""A chain's update as a map of the states for each 32-bit word, and whether such maps coalesce."""

import itertools

import numpy as np
from scipy import sparse

from jaxcftp.core.keys import WORD

_MOST_PAIRS = 4_000_000  # all the pairs of 2,800 states


class Undecided(ValueError):
    """There are too many pairs of states to search."""


class Maps:
    """Each state's entries cut the words into intervals; a word sends it to that entry's column."""

    def __init__(self, row: np.ndarray, start: np.ndarray, column: np.ndarray) -> None:
        self.row, self.start, self.column = (x.astype(np.int64) for x in (row, start, column))
        self.count = int(row[-1]) + 1
        self.first = np.searchsorted(row, np.arange(self.count + 1))
        self._place = self.row * WORD + self.start

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array) -> "Maps":
        """The inverse of each row's distribution function, rounded to 2⁻³²."""
        entries = sparse.csr_array(matrix).sorted_indices().tocoo()
        row, column = entries.coords
        # Integer sums wrap without loss, so a row's cuts do not depend on the rows before it.
        width = np.round(entries.data * 2.0**52).astype(np.uint64)
        before = np.cumsum(width) - width
        before -= before[np.searchsorted(row, row)]
        start, end = (np.minimum((x + 2**19) >> 20, WORD) for x in (before, before + width))
        return cls(*(x[start < end] for x in (row, start, column)))

    @classmethod
    def of_table(cls, table: np.ndarray) -> "Maps":
        """Row k of `table` is a map. Which words choose it does not matter here."""
        row, k = np.indices(table.T.shape).reshape(2, -1)
        return cls(row, k * WORD // len(table), table.T.ravel())

    def move(self, states: np.ndarray, words: np.ndarray | int) -> np.ndarray:
        return self.column[np.searchsorted(self._place, states * WORD + words, "right") - 1]

    def support(self) -> sparse.csr_array:
        entries = np.ones(len(self.row)), (self.row, self.column)
        return sparse.csr_array(entries, shape=(self.count, self.count))

    def is_monotone(self) -> bool:
        """For maps made from a matrix, whose columns increase along each row."""
        inner = self.row < self.count - 1
        return bool((self.column[inner] <= self.move(self.row[inner] + 1, self.start[inner])).all())

    def survivors(self, independent: bool = False) -> np.ndarray:
        """What is left of all the states after a fixed, fairly long run of random words."""
        states, rng = np.arange(self.count), np.random.default_rng(0)
        work = 0
        for _ in range(1000 + 6 * self.count):
            words = rng.integers(WORD, size=len(states) if independent else None)
            states = np.unique(self.move(states, words))
            work += len(states)
            if len(states) == 1 or work > 2**20 + 100 * self.count:
                break
        return states

    def can_coalesce(self) -> bool:
        """Whether some sequence of maps sends all states to one. It does if every pair can meet."""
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
        end = np.append(np.where(np.diff(self.row), WORD, self.start[1:]), WORD)
        order = np.lexsort([self.start, self.column])
        overlaps = self.start[order][1:] < end[order][:-1]
        return bool((overlaps & (np.diff(self.column[order]) == 0)).any())

    def _merging_words(self, a: int, b: int) -> list[int] | None:
        """Breadth-first search of the graph of pairs, from (a, b) to the diagonal."""
        frontier, seen = np.array([[a, b]]), {a * self.count + b}
        trail: list[tuple[np.ndarray, np.ndarray]] = []  # each pair's parent, and the word from it
        while len(frontier):
            ends = frontier.ravel()
            sizes = self.first[ends + 1] - self.first[ends]
            if len(seen) > _MOST_PAIRS or sizes.sum() > 8 * _MOST_PAIRS:
                raise Undecided(
                    f"the search of this chain's pairs of states passed {_MOST_PAIRS:,}; "
                    "try a smaller version of it"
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
