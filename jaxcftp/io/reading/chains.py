"""Read a Markov chain, and convert the file's entries to transition probabilities.

The entries may be probabilities, percentages, counts of transitions or rates, and either the rows
or the columns may hold the transitions out of a state. Unless the format or the user says which,
the convention is inferred from the row and column sums.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import sparse

from jaxcftp.core.arguments import require_choice
from jaxcftp.io.common import PathLike, note
from jaxcftp.io.reading.detect import Options, Purpose, read_entries
from jaxcftp.io.reading.entries import PROBABILITIES, RATES, Entries
from jaxcftp.io.reading.text import naming
from jaxcftp.models.chains.matrix import (
    ROUNDING,
    by_row,
    require_probabilities,
    zero_tiny_negatives,
)
from jaxcftp.models.chains.model import FiniteChain

# The relative error in a row's sum that is put down to rounded digits lies between these limits.
_LEAST_ROUNDING, _MOST_ROUNDING = 1e-3, 0.03
_MOST_DIGITS = 7  # Decimal places, beyond which entries are not examined.
# The uniformization rate over the largest exit rate. It exceeds 1 so that the chain is aperiodic.
_RATE_FACTOR = 1.25


def read_chain(
    path: PathLike,
    *,
    update: str = "auto",
    normalize: str | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
) -> FiniteChain:
    r"""Read a `FiniteChain` from a matrix, a list of transitions, or panel data.

    A list has the columns from, to and, optionally, a value. Panel data has a row for each subject
    at each time, with columns such as id, time and state, and its transitions are counted.

    Counts, percentages, rounded probabilities and matrices whose columns sum to 1 are converted to
    a transition matrix, with a warning that says what was done. The rates of a continuous-time
    chain with generator :math:`Q` are uniformized: the transition matrix is :math:`I + Q / c`,
    where :math:`c` is 1.25 times the largest exit rate. It has the same stationary law.

    Args:
        path: The file, which may be gzipped. NumPy's `.npy` and `.npz` files and SciPy's sparse
            `.npz` files are read too.
        update: How one step couples the states. "inverse_cdf" gives all states the same random
            number, "independent" gives each its own, and "lazy" does the latter for the chain
            :math:`(I + P) / 2`. "auto" takes the first of these that coalesces.
        normalize: "rows" or "columns", to say which of them hold the transitions out of a state.
            Each is then divided by its sum. By default this is inferred from the sums.
        format: One of "matrix", "list", "counted" (a list under a line that counts the states and
            transitions), "mtx", "graphml", "gml", "qubo", "dimacs", "pajek", "coo", "prism", "gal",
            "gwt", "metis", "matlab" and "r". By default it is detected.
        delimiter: The character between cells, or "tab" or "space". By default it is detected.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: The text encoding, such as "cp1251". By default it is detected.
        header: Whether the first row of a table is a header. By default it is detected.

    Returns:
        A `FiniteChain` with the file's state labels.

    Raises:
        ValueError: If the file is malformed or ambiguous, if an entry is negative, if a state has
            no transitions, or if the sums fit no convention and `normalize` is not given.
        OSError: If the file cannot be read.

    Example:
        >>> import pathlib, tempfile
        >>> import jaxcftp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "weather.csv")
        ...     _ = path.write_text(",dry,wet\ndry,0.75,0.25\nwet,0.5,0.5\n")
        ...     chain = jaxcftp.io.read_chain(path)
        >>> list(chain.labels), chain.matrix.toarray().tolist()
        (['dry', 'wet'], [[0.75, 0.25], [0.5, 0.5]])
    """
    options = Options(format, delimiter, decimal, encoding, header)
    return described_chain(path, options, update, normalize)[0]


def described_chain(
    path: PathLike, options: Options, update: str, normalize: str | None
) -> tuple[FiniteChain, str]:
    """Return the chain, and a description of the file's format and size."""
    if normalize is not None:
        require_choice("normalize", normalize, ("rows", "columns"))
    with naming(path):
        entries = read_entries(path, Purpose(is_chain=True, plausible=_plausible), options)
        entries.report()
        if repeats := entries.repeats():
            note(f"{repeats} moves repeat earlier ones, and were added to them")
        matrix, names = entries.matrix(), entries.names
        if tiny := zero_tiny_negatives(matrix):
            note(f"{tiny} entries are below 0 only by rounding, so they were read as 0")
        require_probabilities(matrix, names)
        sizes = f"{entries.size:,} states, {matrix.nnz:,} {entries.meaning or 'nonzero entries'}"
        if normalize is None and entries.meaning == RATES:
            matrix = _uniformized(matrix)
        elif normalize is None:
            normalize, done = _convention(matrix, names, entries.meaning == PROBABILITIES)
            if done:
                note(done)
        matrix = sparse.csr_array(matrix.T) if normalize == "columns" else matrix
        _require_moves(matrix, names)
        chain = FiniteChain(by_row(matrix), labels=entries.labels, update=update)
    return chain, f"{entries.title}: {sizes}"


def _uniformized(rates: sparse.csr_array) -> sparse.csr_array:
    """Return I + Q / c, which has the stationary law of the continuous-time chain."""
    if abs(rates.sum(1) - 1).max() <= ROUNDING:  # The matrix of rates is already I + Q.
        return rates
    rates = rates - sparse.diags_array(rates.diagonal())
    exit_rates = rates.sum(1)
    c = _RATE_FACTOR * exit_rates.max() or 1.0
    note(f"the entries are rates Q, so the chain is I + Q / {c:g}, which has the same law")
    return sparse.csr_array(rates / c + sparse.diags_array(1 - exit_rates / c))


def _convention(
    matrix: sparse.csr_array, names: Sequence[Hashable], rows_are_probabilities: bool
) -> tuple[str, str]:
    """Infer whether "rows" or "columns" hold the transitions out of a state.

    Also returns a note for the user, which is empty if nothing needs converting.
    `rows_are_probabilities` is true if the file's format leaves no other possibility.
    """
    if abs(matrix.sum(1) - 1).max() <= ROUNDING:
        return "rows", ""
    conventions = [("rows", 1)]
    if not rows_are_probabilities:
        conventions += [("columns", 1), ("rows", 100), ("columns", 100)]
    fits = []
    for side, total in conventions:
        axis = 1 if side == "rows" else 0
        error = abs(matrix.sum(axis) / total - 1)
        if (error <= _rounding(matrix, axis, total)).all():
            fits.append((max(float(error.max()), ROUNDING), side != "rows", side, total))
    if fits:
        error, _, side, total = min(fits)  # The closest fit wins, and rows win a tie.
        found, actions = f"the {side} sum to {total}", []
        if side == "columns":
            actions.append("the matrix was transposed")
        if total == 100:
            actions.append("the entries were read as percentages")
        if error > ROUNDING:
            found += f" to within {error * total:.1g}"
            actions.append("each row was divided by its sum")
        return side, f"{found}, so {' and '.join(actions)}"
    if not rows_are_probabilities and not (matrix.data % 1).any():
        return "rows", (
            "the entries are whole numbers, so they were read as counts of moves from each row"
        )
    _require_moves(matrix, names)
    sums = matrix.sum(1)
    likely_total = 100 if np.median(sums) > 10 else 1
    worst = int(np.argmax(abs(sums / likely_total - 1)))
    raise ValueError(
        f"row {names[worst]!r} sums to {sums[worst]:.6g}, further from 1 or 100 than rounding "
        "explains; if no state is missing, rescale with --normalize rows or --normalize columns"
    )


def _rounding(matrix: sparse.csr_array, axis: int, total: int) -> np.ndarray:
    """Return the relative error in each sum that rounding the printed entries could explain."""

    def has_decimal_places(digits: int) -> bool:
        scaled = matrix.data * 10.0**digits
        return np.allclose(scaled, scaled.round(), rtol=0, atol=1e-6)

    digits = next(filter(has_decimal_places, range(_MOST_DIGITS)), _MOST_DIGITS)
    entries = (matrix != 0).sum(axis) + 2  # Allow for two entries that were rounded to 0.
    error = entries * 10.0**-digits / 2 / total
    return np.clip(error, _LEAST_ROUNDING, _MOST_ROUNDING) + ROUNDING


def _require_moves(matrix: sparse.csr_array, names: Sequence[Hashable]) -> None:
    if len(stuck := np.flatnonzero(matrix.sum(1) == 0)):
        raise ValueError(
            f"state {names[stuck[0]]!r} has no moves; if the chain stays there, give it a move "
            "to itself"
        )


def _plausible(entries: Entries) -> bool:
    """Whether this reading of a small table looks like a chain.

    Every state should have a transition. A list should not repeat a pair, and should have zeros
    only if it lists every pair.
    """
    every_state_moves = bool(entries.matrix().sum(1).all())
    if not entries.listed:
        return every_state_moves
    distinct = len(np.unique(entries.pairs, axis=0)) == len(entries.pairs) > 2
    complete = len(entries.pairs) == entries.size**2
    return every_state_moves and distinct and (complete or bool(entries.values.all()))
