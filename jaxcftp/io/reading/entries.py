"""The common form that every reader of graphs and chains returns: a sparse list of entries."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcftp.io.common import note
from jaxcftp.io.reading.tables import as_labels

MOST_VERTICES = 2**25
RATES, PROBABILITIES = "rates", "probabilities"


class Entries(NamedTuple):
    """The entries of a square matrix as a file gives them, not yet a graph or a chain."""

    pairs: np.ndarray  # int[entries, 2]: each row and column, counted from 0. Pairs may repeat.
    values: np.ndarray  # float[entries]
    size: int  # The number of vertices or states.
    labels: Sequence[Hashable] | None = None
    listed: bool = False  # Whether the file is a list of pairs, and not a matrix.
    lines: Sequence[int] | None = None  # The line of each entry, for error messages.
    notes: tuple[str, ...] = ()  # What was assumed or left out. `report` issues them as warnings.
    title: str = ""  # What the file was read as, such as "a matrix".
    directed: bool = False  # Whether the format lets a pair exist without its reverse.
    meaning: str = ""  # RATES or PROBABILITIES, if the file says which its values are.

    @classmethod
    def of_matrix(cls, matrix: object, labels: Sequence[Hashable] | None = None) -> "Entries":
        """Make entries from a dense or sparse square matrix."""
        entries = sparse.coo_array(matrix)
        require_size(max(entries.shape))
        if entries.ndim != 2 or entries.shape[0] != entries.shape[1] or entries.dtype.kind == "c":
            raise ValueError(
                f"a square real matrix is needed, not {entries.dtype}{list(entries.shape)}"
            )
        if labels is not None and len(labels) != entries.shape[0]:
            raise ValueError(f"there are {len(labels)} labels for {entries.shape[0]} rows")
        pairs = np.stack(entries.coords, 1).astype(np.int64)
        return cls(pairs, entries.data.astype(float), entries.shape[0], labels)

    @classmethod
    def of_names(cls, ends: list[str], values: list[float], lines: list[int]) -> "Entries":
        """Make entries from a list of pairs, where `ends` holds two names for each value.

        Vertices are sorted if all their names are whole numbers. Otherwise they are kept in order
        of first appearance.
        """
        unique = list(dict.fromkeys(ends))
        names = dict(zip(unique, as_labels(unique), strict=True))
        labels = list(dict.fromkeys(names.values()))
        if labels and isinstance(labels[0], int):
            labels.sort()  # type: ignore[call-arg]
        number = {label: i for i, label in enumerate(labels)}
        pairs = np.array([number[names[x]] for x in ends], np.int64).reshape(-1, 2)
        return cls(pairs, np.array(values, float), len(labels), labels, True, lines)

    @property
    def names(self) -> Sequence[Hashable]:
        """The labels, or the numbers from 0 if the file has no labels."""
        return range(self.size) if self.labels is None else self.labels

    def matrix(self) -> sparse.csr_array:
        """Return the sparse matrix, in which the values of repeated pairs are added."""
        matrix = sparse.csr_array((self.values, self.pairs.T), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def keys(self) -> np.ndarray:
        """Return an integer for each entry that identifies its ordered pair."""
        return self.pairs @ [self.size, 1]

    def repeats(self) -> int:
        """Count the entries that repeat an earlier ordered pair."""
        return len(self.pairs) - len(np.unique(self.keys()))

    def one_way(self) -> np.ndarray:
        """Return a mask of the pairs whose reverse is not among the entries."""
        return ~np.isin(self.pairs @ [1, self.size], self.keys())

    def both_ways(self, mutual: np.ndarray | bool = True) -> "Entries":
        """Add the reverse of each pair that lacks one, or only of those in the mask `mutual`."""
        lone = np.flatnonzero(self.one_way() & mutual)
        return self._replace(
            pairs=np.concatenate([self.pairs, self.pairs[lone, ::-1]]),
            values=np.append(self.values, self.values[lone]),
            lines=self.lines and [*self.lines, *(self.lines[i] for i in lone.tolist())],
        )

    def noting(self, *notes: str) -> "Entries":
        """Return a copy with more notes."""
        return self._replace(notes=self.notes + notes)

    def report(self) -> None:
        """Issue the notes as warnings."""
        for message in self.notes:
            note(message)


def require_size(count: int) -> None:
    if not 0 < count <= MOST_VERTICES:
        raise ValueError(
            f"it has {count:,} vertices or states; the limit is 1 to {MOST_VERTICES:,}"
        )
