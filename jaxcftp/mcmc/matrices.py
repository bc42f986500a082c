"""The transition matrices of the steps, on finite spaces, ready for `FiniteChain`.

`log_target` is an array of unnormalised log probabilities with an axis for each coordinate. A
state's number is its place in the flattened array. Matrices are SciPy sparse arrays.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from jaxcftp.core.arguments import require_choice
from jaxcftp.graphs.convert import square_matrix
from jaxcftp.mcmc.steps import ACCEPTANCES, selection

_MOST_ENTRIES = 2**27


def metropolis_hastings_matrix(
    log_target: ArrayLike, proposal: Any, *, acceptance: str = "metropolis"
) -> sparse.csr_array:
    """The matrix of `metropolis_hastings`.

    `proposal[x, y]` is q(y | x), dense or sparse. What a row lacks of 1 is a proposal to stay.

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
    if not (q.data >= 0).all() or not (q.sum(1) <= 1 + 1e-6).all():
        raise ValueError("proposal must hold probabilities, with rows that sum to at most 1")
    moves = sparse.coo_array(sparse.triu(q, 1) + sparse.tril(q, -1))
    x, y = moves.coords
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = logs[y] - logs[x] + np.log((q[y, x] if len(x) else 1) / moves.data)
    accept = special.expit(ratio) if acceptance == "barker" else np.exp(np.minimum(ratio, 0))
    moves.data = moves.data * np.where(logs[x] == -np.inf, 1, accept)
    stay = 1 - moves.sum(1)
    matrix = sparse.csr_array(moves + sparse.diags_array(np.where(stay > 1e-14, stay, 0)))
    matrix.eliminate_zeros()
    return matrix


def random_walk_matrix(
    log_target: ArrayLike, width: Any = 1, *, acceptance: str = "metropolis"
) -> sparse.csr_array:
    """The matrix of `random_walk` on the indices of `log_target`; moves off it are rejected."""
    logs = _checked(log_target)
    if (
        np.shape(width) not in ((), (logs.ndim,))
        or np.any(np.mod(width, 1) != 0)
        or np.min(width) < 1
    ):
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
    """The matrix of `gibbs`. A block is an axis or a list of them; by default, each axis."""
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
        raise ValueError(f"the matrix would have {entries:.2g} entries; run the step with mcmc.run")
