"""Check a transition matrix, and find its closed class and its period."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxcftp.graphs.convert import square_matrix

ROUNDING = 1e-6  # A row's sum may differ from 1 by this much, which allows for float32 rounding.
# In float32 an entry such as 1 - p - q may come out below 0, by this fraction of its row's sum.
_NEGLIGIBLE = 2**-23


def transitions(
    given: object, labels: Sequence[Hashable] | None = None
) -> tuple[sparse.csr_array, Sequence[Hashable]]:
    """Check a transition matrix. Return it with its rows normalised, and a name for each state."""
    matrix, found = square_matrix(given, "matrix")
    names = state_names(matrix.shape[0], found if labels is None else labels)
    zero_tiny_negatives(matrix)
    require_probabilities(matrix, names)
    sums = matrix.sum(1)
    if len(bad := np.flatnonzero(abs(sums - 1) > ROUNDING)):
        raise ValueError(
            f"each row must sum to 1, but row {names[bad[0]]!r} sums to {sums[bad[0]]:.7g}; "
            + _remedy(matrix, sums)
        )
    return by_row(matrix), names


def state_names(count: int, labels: Sequence[Hashable] | None) -> Sequence[Hashable]:
    """The labels as a tuple, or else the states' numbers."""
    if labels is None:
        return range(count)
    names = tuple(labels)
    if not len(names) == len(set(names)) == count:
        raise ValueError(f"labels must be {count} different names, one for each state")
    return names


def zero_tiny_negatives(matrix: sparse.csr_array) -> int:
    """Set to 0, in place, the entries that only rounding made negative, and return their number."""
    with np.errstate(invalid="ignore"):  # infinite entries are refused later
        sums = np.repeat(matrix.sum(1), np.diff(matrix.indptr))
    tiny = (matrix.data < 0) & (matrix.data >= -_NEGLIGIBLE * sums)
    matrix.data[tiny] = 0
    matrix.eliminate_zeros()
    return int(tiny.sum())


def require_probabilities(matrix: sparse.csr_array, names: Sequence[Hashable]) -> None:
    if len(bad := np.flatnonzero(~((matrix.data >= 0) & np.isfinite(matrix.data)))):
        i, j = (names[x[bad[0]]] for x in matrix.tocoo().coords)
        remedy = "entries must be finite and not negative"
        if np.allclose(matrix.sum(1), 0):
            remedy = "these look like rates Q, so pass I + Q / c, with c above every |Q[i, i]|"
        raise ValueError(
            f"entry ({i!r}, {j!r}) is {matrix.data[bad[0]]:g}, which is not a probability; {remedy}"
        )


def by_row(matrix: sparse.csr_array) -> sparse.csr_array:
    """Each row divided by its sum."""
    data = matrix.data / np.repeat(matrix.sum(1), np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _remedy(matrix: sparse.csr_array, sums: np.ndarray) -> str:
    """Guess why the rows do not sum to 1, and say what to do about it."""
    if np.allclose(matrix.sum(0), 1, rtol=0, atol=1e-3):
        return "the columns do sum to 1, so pass the transpose"
    if not sums.all():
        return "a state that the chain never leaves needs a 1 on the diagonal"
    divide = "divide each row by its sum"
    if np.allclose(sums, 100, rtol=0.02):
        return f"these look like percentages, so {divide}"
    if not (matrix.data % 1).any():
        return f"these look like counts, so {divide}"
    return f"if that is only rounding, {divide}"


def closed_class(matrix: sparse.csr_array, names: Sequence[Hashable]) -> np.ndarray:
    """The states of the chain's one closed communicating class, which carries its stationary law.

    Raises:
        ValueError: If there are several closed classes, so that the stationary law is not unique.
    """
    count, member = csgraph.connected_components(matrix, connection="strong")
    source, target = (member[x] for x in matrix.tocoo().coords)
    closed = np.setdiff1d(np.arange(count), source[source != target])
    if len(closed) > 1:
        classes = sorted(np.flatnonzero(member == c).tolist() for c in closed[:5])
        listed = [
            _abridged([repr(names[i]) for i in states[:6]], len(states)) for states in classes
        ]
        raise ValueError(
            f"the stationary law is not unique, as the chain has {len(closed)} closed classes: "
            f"{_abridged([f'{{{x}}}' for x in listed], len(closed))}; pass the matrix of just one"
        )
    return np.flatnonzero(member == closed[0])


def _abridged(shown: list[str], total: int) -> str:
    return ", ".join([*shown, "..."] if total > len(shown) else shown)


def period(irreducible: sparse.csr_array) -> int:
    """The period: the gcd, over all moves i → j, of depth(i) + 1 - depth(j) from state 0."""
    depth = csgraph.dijkstra(irreducible, indices=0, unweighted=True).astype(int)
    source, target = irreducible.tocoo().coords
    return int(np.gcd.reduce(depth[source] + 1 - depth[target]))
