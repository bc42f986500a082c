"""Facts about a transition matrix: dense, sparse, pandas, or a `FiniteChain`'s."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxcftp.checks import balance
from jaxcftp.checks.wide import Wide
from jaxcftp.core.arguments import require_choice
from jaxcftp.core.protocols import HasTransitionMatrix
from jaxcftp.models.chains import matrix as structure
from jaxcftp.models.chains.maps import Maps
from jaxcftp.models.chains.model import UPDATES


def stationary_law(matrix: Any) -> np.ndarray:
    """The π with π = πP. It is an error if there are several.

    Each entry is right in relative terms, however metastable the chain, until it underflows.

    Raises:
        ValueError: The chain is not reversible, and too large and widely linked to solve.

    Example:
        >>> from jaxcftp import checks
        >>> checks.stationary_law([[0.5, 0.5], [1, 0]]).round(3)
        array([0.667, 0.333])
    """
    count, states, inner = _closed(matrix)
    law = np.zeros(count)
    weights = balance.stationary_weights(balance.moves_of(inner))
    law[states] = (weights / weights.sum()).floats()
    return law


def is_irreducible(matrix: Any) -> bool:
    """Whether every state can reach every other."""
    return bool(csgraph.connected_components(_checked(matrix)[0], connection="strong")[0] == 1)


def period(matrix: Any) -> int:
    """The period of the chain's closed class; 1 if it is aperiodic."""
    return structure.period(_closed(matrix)[2])


def is_reversible(matrix: Any, law: Any = None) -> bool:
    """Whether detailed balance holds: π_x P_xy = π_y P_yx, to six digits, in rare states too.

    `law` is π up to a constant, or a `Law`; by default the stationary law.
    """
    if law is None:
        return balance.is_balanced(balance.moves_of(_closed(matrix)[2]))
    checked, given = _checked(matrix)[0], np.ravel(getattr(law, "probabilities", law))
    weights = given.astype(float)
    valid = np.isfinite(weights) & (weights >= 0)
    if weights.shape != checked.shape[:1] or not valid.all() or not weights.any():
        raise ValueError(f"law must be {checked.shape[0]} probabilities, one for each state")
    tiny = float(np.finfo(np.float32).tiny) if given.dtype == np.float32 else balance.TINY
    weights /= weights.max()
    worst = balance.imbalance(balance.moves_of(checked), Wide.of(weights), tiny * len(weights))
    return worst <= balance.SIX_DIGITS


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
    if update is None:
        is_model = isinstance(matrix, HasTransitionMatrix)
        update = matrix.transition_matrix()[2] if is_model else "inverse_cdf"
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
    if isinstance(matrix, HasTransitionMatrix):
        return matrix.transition_matrix()[:2]
    return structure.transitions(matrix)


def _closed(matrix: Any) -> tuple[int, np.ndarray, sparse.csr_array]:
    checked, names = _checked(matrix)
    states = structure.closed_class(checked, names)
    return len(names), states, checked[states][:, states]
