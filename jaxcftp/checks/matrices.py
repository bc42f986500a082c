"""Facts about a transition matrix: dense, sparse, pandas, or a `FiniteChain`'s."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxcftp.core.arguments import require_choice
from jaxcftp.models.chains import matrix as structure
from jaxcftp.models.chains.maps import Maps
from jaxcftp.models.chains.model import UPDATES, FiniteChain

_DENSE = 600  # states


def stationary_law(matrix: Any) -> np.ndarray:
    """The π with π = πP. It is an error if there are several.

    Example:
        >>> from jaxcftp import checks
        >>> checks.stationary_law([[0.5, 0.5], [1, 0]]).round(3)
        array([0.667, 0.333])
    """
    count, states, inner = _closed(matrix)
    law = np.zeros(count)
    law[states] = _eliminate(inner.toarray()) if len(states) <= _DENSE else _solve(inner)
    return law / law.sum()


def is_irreducible(matrix: Any) -> bool:
    """Whether every state can reach every other."""
    return bool(csgraph.connected_components(_checked(matrix)[0], connection="strong")[0] == 1)


def period(matrix: Any) -> int:
    """The period of the chain's closed class; 1 if it is aperiodic."""
    return structure.period(_closed(matrix)[2])


def is_reversible(matrix: Any, law: Any = None) -> bool:
    """Whether detailed balance holds: π_x P_xy = π_y P_yx, to six digits.

    `law` is π up to a constant, or a `Law`; by default the stationary law.
    """
    checked, law = _checked(matrix)[0], getattr(law, "probabilities", law)
    weights = stationary_law(checked) if law is None else np.ravel(law).astype(float)
    if weights.shape != checked.shape[:1] or not (weights >= 0).all() or not weights.any():
        raise ValueError(f"law must be {checked.shape[0]} probabilities, one for each state")
    flow = sparse.diags_array(weights / weights.sum()) @ checked
    return bool((abs(flow - flow.T) - 1e-6 * (flow + flow.T)).max() <= 1e-14)


def can_coalesce(matrix: Any = None, *, update: str | None = None, maps: Any = None) -> bool:
    """Whether coupling from the past ends. It does so with probability 0 or 1.

    Args:
        matrix: A transition matrix, with `update` as in `FiniteChain`: "inverse_cdf" by default.
        maps: Instead, the update as a table: `maps[k][i]` is where the k-th map sends state i.

    Raises:
        ValueError: The answer needs a search of over 4,000,000 pairs of states.

    Example:
        >>> from jaxcftp import checks
        >>> checks.can_coalesce(maps=[[0, 0], [1, 1]]), checks.can_coalesce(maps=[[0, 1], [1, 0]])
        (True, False)
    """
    if (matrix is None) == (maps is None) or (maps is not None and update is not None):
        raise TypeError("pass a matrix and its update, or else maps=")
    if maps is not None:
        table = np.asarray(maps)
        if table.ndim != 2 or table.dtype.kind not in "iu" or not table.size:
            raise ValueError("maps must be a table of ints, with a row for each map")
        if not 0 <= table.min() <= table.max() < table.shape[1]:
            raise ValueError(f"maps must send states to the numbers 0 to {table.shape[1] - 1}")
        return Maps.of_table(table).can_coalesce()
    update = update or (matrix.update if isinstance(matrix, FiniteChain) else "inverse_cdf")
    require_choice("update", update, UPDATES)
    checked, names = _checked(matrix)
    try:
        states = structure.closed_class(checked, names)
    except ValueError:
        return False
    inner = checked[states][:, states]
    if update == "lazy" or structure.period(inner) > 1:
        return update == "lazy"
    if update == "independent":
        return True
    rounded = Maps.of_matrix(inner)
    return rounded.is_monotone() or rounded.can_coalesce()


def _checked(matrix: Any) -> tuple[sparse.csr_array, Any]:
    if isinstance(matrix, FiniteChain):
        return matrix.matrix, matrix.labels
    return structure.transitions(matrix)


def _closed(matrix: Any) -> tuple[int, np.ndarray, sparse.csr_array]:
    checked, names = _checked(matrix)
    states = structure.closed_class(checked, names)
    return len(names), states, checked[states][:, states]


def _eliminate(matrix: np.ndarray) -> np.ndarray:
    """Grassmann, Taksar and Heyman's method: it never subtracts, so tiny entries stay precise."""
    for k in range(len(matrix) - 1, 0, -1):
        matrix[:k, k] /= matrix[k, :k].sum()
        matrix[:k, :k] += np.outer(matrix[:k, k], matrix[k, :k])
    law = np.ones(len(matrix))
    for k in range(1, len(matrix)):
        law[k] = law[:k] @ matrix[:k, k]
        law[: k + 1] /= law[: k + 1].sum()
    return law


def _solve(matrix: sparse.csr_array) -> np.ndarray:
    moves = matrix - sparse.diags_array(matrix.diagonal())
    balance = sparse.csr_array((moves - sparse.diags_array(moves.sum(1))).T)
    system = sparse.vstack([balance[:-1], np.ones((1, matrix.shape[0]))], "csc")
    return np.maximum(linalg.spsolve(system, np.eye(1, matrix.shape[0], matrix.shape[0] - 1)[0]), 0)
