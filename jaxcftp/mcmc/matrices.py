"""The transition matrices of the MCMC steps on finite spaces, in a form that `FiniteChain` takes.

Here `log_target` is an array of unnormalised log probabilities, with an axis for each coordinate. A
state's number is its index in the flattened array.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from jaxcftp.core.arguments import require_choice
from jaxcftp.graphs.convert import square_matrix
from jaxcftp.mcmc.steps import ACCEPTANCES, selection

_MOST_ENTRIES = 2**27
_ROW_SUM_TOLERANCE = 1e-6  # Rounding in float32 can take a row's sum this far past 1.
_LEAST_STAY = 1e-14  # A smaller probability of staying put is only rounding error.


def metropolis_hastings_matrix(
    log_target: ArrayLike,
    proposal: ArrayLike | sparse.sparray | sparse.spmatrix,
    *,
    acceptance: str = "metropolis",
) -> sparse.csr_array:
    r"""Build the transition matrix of a Metropolis–Hastings step on a finite space.

    .. math::

        P_{xy} = q(y \mid x) \, a\!\left(\frac{p(y) \, q(x \mid y)}{p(x) \, q(y \mid x)}\right)
        \quad \text{for } y \ne x

    The diagonal holds the rest of each row. From a state of probability 0, every proposal is
    accepted.

    Args:
        log_target: An array of log p, up to a constant, which may contain `-inf`. A state's number
            is its index in the flattened array.
        proposal: A dense or sparse matrix in which `proposal[x, y]` is :math:`q(y \mid x)`. If a
            row sums to less than 1, the remainder is the probability of proposing to stay.
        acceptance: `"metropolis"` for a(r) = min(1, r), or `"barker"` for a(r) = r / (1 + r).

    Returns:
        A SciPy sparse array of shape [states, states].

    Raises:
        ValueError: If `log_target` contains NaN or `+inf` or has no finite entry, `proposal` has
            the wrong shape or does not hold probabilities, or `acceptance` is unknown.

    Example:
        >>> import numpy as np
        >>> from jaxcftp import mcmc
        >>> mcmc.metropolis_hastings_matrix(np.log([2, 1]), [[0, 1], [1, 0]]).toarray()
        array([[0.5, 0.5],
               [1. , 0. ]])
    """
    require_choice("acceptance", acceptance, ACCEPTANCES)
    logs, (q, _) = _checked(log_target).ravel(), square_matrix(proposal, "proposal")
    if q.shape[0] != len(logs):
        raise ValueError(f"proposal has {q.shape[0]} rows, but there are {len(logs)} states")
    if not (q.data >= 0).all() or not (q.sum(1) <= 1 + _ROW_SUM_TOLERANCE).all():
        raise ValueError("proposal must hold probabilities, with rows that sum to at most 1")
    moves = sparse.coo_array(sparse.triu(q, 1) + sparse.tril(q, -1))
    x, y = moves.coords
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = logs[y] - logs[x] + np.log((q[y, x] if len(x) else 1) / moves.data)
    accept = special.expit(ratio) if acceptance == "barker" else np.exp(np.minimum(ratio, 0))
    moves.data = moves.data * np.where(logs[x] == -np.inf, 1, accept)
    stay = 1 - moves.sum(1)
    matrix = sparse.csr_array(moves + sparse.diags_array(np.where(stay > _LEAST_STAY, stay, 0)))
    matrix.eliminate_zeros()
    return matrix


def random_walk_matrix(
    log_target: ArrayLike, width: ArrayLike = 1, *, acceptance: str = "metropolis"
) -> sparse.csr_array:
    """Build the transition matrix of a random-walk Metropolis step on the indices of an array.

    The proposal moves every coordinate by an independent uniform integer from `-width` to `width`.
    A move that leaves the array is rejected.

    Args:
        log_target: An array of unnormalised log probabilities, with an axis for each coordinate. It
            may contain `-inf`. A state's number is its index in the flattened array.
        width: The longest move, as one whole number or one for each axis.
        acceptance: `"metropolis"` accepts with probability min(1, r), and `"barker"` with
            probability r / (1 + r), where r is the ratio of the new and old probabilities.

    Returns:
        A SciPy sparse array of shape [states, states].

    Raises:
        ValueError: If `log_target` contains NaN or `+inf` or has no finite entry, `width` or
            `acceptance` is not valid, or the matrix would have more than 2²⁷ entries.

    Example:
        >>> from jaxcftp import mcmc
        >>> mcmc.random_walk_matrix([0, 0, 0]).toarray().round(2)
        array([[0.67, 0.33, 0.  ],
               [0.33, 0.33, 0.33],
               [0.  , 0.33, 0.67]])
    """
    logs = _checked(log_target)
    width = np.asarray(width)
    if width.shape not in ((), (logs.ndim,)) or np.any(width % 1 != 0) or width.min() < 1:
        raise ValueError("width must be a whole number of at least 1, or one for each axis")
    widths = np.broadcast_to(width, logs.ndim).astype(int)
    _require_room(logs.size * np.prod(np.minimum(2.0 * widths + 1, logs.shape)))
    axes = []
    for side, reach in zip(logs.shape, widths, strict=True):
        offsets = range(-min(reach, side - 1), min(reach, side - 1) + 1)
        chances = [1 / (2 * reach + 1)] * len(offsets)
        axes.append(sparse.diags_array(chances, offsets=offsets, shape=(side, side)))
    proposal = functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), axes)
    return metropolis_hastings_matrix(logs, proposal, acceptance=acceptance)


def gibbs_matrix(
    log_target: ArrayLike,
    blocks: Sequence[int | Sequence[int]] | None = None,
    *,
    scan: str = "random",
    weights: ArrayLike | None = None,
) -> sparse.csr_array:
    """Build the transition matrix of a Gibbs sampler on the indices of an array.

    Args:
        log_target: An array of unnormalised log probabilities, with an axis for each coordinate. It
            may contain `-inf`. A state's number is its index in the flattened array.
        blocks: The groups of coordinates that are redrawn together. Each is an axis or a list of
            axes, and together they must cover every axis. By default, each axis is a block.
        scan: `"random"` redraws one random block in each step. `"systematic"` redraws all the
            blocks, in order.
        weights: The relative probability with which a random scan picks each block. By default they
            are equal.

    Returns:
        A SciPy sparse array of shape [states, states].

    Raises:
        ValueError: If `log_target` contains NaN or `+inf` or has no finite entry, `blocks`, `scan`
            or `weights` is not valid, or the matrix could have more than 2²⁷ entries.

    Example:
        >>> import numpy as np
        >>> from jaxcftp import checks, mcmc
        >>> matrix = mcmc.gibbs_matrix(np.log([[1, 2], [3, 4]]))
        >>> checks.stationary_law(matrix).round(3).tolist()
        [0.1, 0.2, 0.3, 0.4]
    """
    logs = _checked(log_target)
    axes = [np.atleast_1d(x).tolist() for x in (range(logs.ndim) if blocks is None else blocks)]
    chances = selection(len(axes), scan, weights)
    if set(itertools.chain(*axes)) != set(range(logs.ndim)):
        raise ValueError(f"blocks must cover the axes 0 to {logs.ndim - 1}, and name no others")
    if scan == "systematic":
        _require_room(logs.size**2)
    parts = [_redraw(logs, sorted(set(x))) for x in axes]
    if scan == "systematic":
        return functools.reduce(lambda a, b: a @ b, parts)
    return sum(part * chance for part, chance in zip(parts, chances, strict=True))


def _redraw(logs: np.ndarray, axes: list[int]) -> sparse.csr_array:
    """The matrix that redraws the coordinates `axes` from their law given the other coordinates."""
    size = int(np.prod([logs.shape[i] for i in axes]))
    _require_room(logs.size * size)
    numbers = np.arange(logs.size).reshape(logs.shape)
    groups = np.moveaxis(numbers, axes, range(-len(axes), 0)).reshape(-1, size)
    within = logs.ravel()[groups]
    law = special.softmax(np.where(np.isinf(within).all(1, keepdims=True), 0, within), axis=1)
    data, x, y = np.broadcast_arrays(law[:, None], groups[:, :, None], groups[:, None])
    kept = data > 0
    return sparse.csr_array((data[kept], (x[kept], y[kept])), shape=(logs.size, logs.size))


def _checked(log_target: ArrayLike) -> np.ndarray:
    logs = np.atleast_1d(np.asarray(log_target, float))
    if not (logs < np.inf).all() or not np.isfinite(logs).any():
        raise ValueError("log_target must be finite or -inf, and not all -inf")
    return logs


def _require_room(entries: float) -> None:
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"the matrix would have {entries:.2g} entries, which is too many to store; "
            "run the step with mcmc.run instead"
        )
