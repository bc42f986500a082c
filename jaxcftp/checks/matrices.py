"""The stationary law and other properties of a finite Markov chain, from its transition matrix."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from jaxcftp.checks import balance
from jaxcftp.checks.wide import Wide
from jaxcftp.core.arguments import require_choice
from jaxcftp.core.protocols import HasTransitionMatrix
from jaxcftp.models.chains import matrix as structure
from jaxcftp.models.chains.maps import Maps
from jaxcftp.models.chains.model import UPDATES

if TYPE_CHECKING:
    from jaxcftp.checks.laws import Law  # That module imports this one.

# A pandas DataFrame counts as an ArrayLike, and a FiniteChain has a transition matrix.
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix | HasTransitionMatrix


def stationary_law(matrix: MatrixLike) -> np.ndarray:
    r"""Solve for the stationary law of a transition matrix.

    .. math::

        \pi = \pi P, \qquad \sum_x \pi_x = 1

    The solver never subtracts, so each entry has a small *relative* error, however metastable the
    chain is, unless it underflows float64. A reversible chain is solved along a spanning tree, at
    any size. Any other chain is solved by Grassmann–Taksar–Heyman elimination.

    Args:
        matrix: The transition matrix P, with rows that sum to 1. It may be dense, sparse, a pandas
            DataFrame or a `FiniteChain`.

    Returns:
        The probability of each state, as float64[states]. Transient states have probability 0.

    Raises:
        ValueError: If `matrix` is not a transition matrix, or has more than one stationary law.
            Also if the chain is not reversible and elimination would need more than about 4 GB or a
            few minutes.

    Example:
        >>> from jaxcftp import checks
        >>> checks.stationary_law([[0.5, 0.5], [1, 0]]).round(3)
        array([0.667, 0.333])

    References:
        Grassmann, Taksar and Heyman (1985), Operations Research 33, 1107–1116.
    """
    count, states, restricted = _closed_class(matrix)
    law = np.zeros(count)
    weights = balance.stationary_weights(balance.moves_of(restricted))
    law[states] = (weights / weights.sum()).floats()
    return law


def is_irreducible(matrix: MatrixLike) -> bool:
    """Test whether every state of a chain can reach every other.

    Args:
        matrix: The transition matrix, with rows that sum to 1. It may be dense, sparse, a pandas
            DataFrame or a `FiniteChain`.

    Returns:
        Whether the chain is irreducible.

    Raises:
        ValueError: If `matrix` is not a transition matrix.

    Example:
        >>> from jaxcftp import checks
        >>> checks.is_irreducible([[0.5, 0.5], [0, 1]])  # State 1 is absorbing.
        False
    """
    return bool(csgraph.connected_components(_checked(matrix)[0], connection="strong")[0] == 1)


def period(matrix: MatrixLike) -> int:
    """Find the period of a chain's closed class, which is the set of states that it ends up in.

    Args:
        matrix: The transition matrix, with rows that sum to 1. It may be dense, sparse, a pandas
            DataFrame or a `FiniteChain`.

    Returns:
        The greatest common divisor of the lengths of the cycles in that class. It is 1 if the chain
        is aperiodic.

    Raises:
        ValueError: If `matrix` is not a transition matrix, or has more than one closed class.

    Example:
        >>> from jaxcftp import checks
        >>> checks.period([[0, 1], [1, 0]])
        2
    """
    return structure.period(_closed_class(matrix)[2])


def is_reversible(matrix: MatrixLike, law: "ArrayLike | Law | None" = None) -> bool:
    r"""Test whether a chain satisfies detailed balance.

    .. math::

        \pi_x P_{xy} = \pi_y P_{yx} \quad \text{for all } x, y

    The two sides must agree to six significant digits for every pair of states, however rare those
    states are.

    Args:
        matrix: The transition matrix P, with rows that sum to 1. It may be dense, sparse, a pandas
            DataFrame or a `FiniteChain`.
        law: The π to test, as a `Law` or as one weight for each state. The weights need not sum to
            1. The default is the chain's stationary law.

    Returns:
        Whether detailed balance holds.

    Raises:
        ValueError: If `matrix` is not a transition matrix, or `law` is not one non-negative weight
            for each state. Without `law`, also if there is more than one stationary law, or a
            borderline chain is too large to solve.

    Example:
        >>> from jaxcftp import checks
        >>> checks.is_reversible([[0.5, 0.5], [1, 0]], law=[2, 1])
        True
        >>> checks.is_reversible([[0, 1, 0], [0, 0, 1], [1, 0, 0]])  # It circles one way.
        False
    """
    if law is None:
        return balance.is_balanced(balance.moves_of(_closed_class(matrix)[2]))
    checked, given = _checked(matrix)[0], np.ravel(getattr(law, "probabilities", law))
    weights = given.astype(float)
    valid = np.isfinite(weights) & (weights >= 0)
    if weights.shape != checked.shape[:1] or not valid.all() or not weights.any():
        raise ValueError(f"law must be {checked.shape[0]} probabilities, one for each state")
    tiny = float(np.finfo(np.float32).tiny) if given.dtype == np.float32 else balance.TINY
    weights /= weights.max()
    worst = balance.imbalance(balance.moves_of(checked), Wide.of(weights), tiny * len(weights))
    return worst <= balance.TOLERANCE


def can_coalesce(
    matrix: MatrixLike | None = None, *, update: str | None = None, maps: ArrayLike | None = None
) -> bool:
    """Test whether coupling from the past terminates for a finite chain and its update rule.

    It terminates with probability either 0 or 1. The answer depends on how the copies of the chain
    are coupled, and not only on the matrix. Give either `matrix` or `maps`.

    Args:
        matrix: The transition matrix P, with rows that sum to 1. It may be dense, sparse, a pandas
            DataFrame or a `FiniteChain`.
        update: How one step moves all the states. With `"inverse_cdf"` they share one uniform
            number. With `"independent"` each has its own. With `"lazy"` each has its own, and the
            matrix is (I + P) / 2. The default is a `FiniteChain`'s own update, and otherwise
            `"inverse_cdf"`.
        maps: The update rule as a table of ints, in place of a matrix. Each step applies a random
            one of the maps, and `maps[k][i]` is the state to which map k sends state i.

    Returns:
        Whether the copies that start from all the states eventually coalesce.

    Raises:
        TypeError: If both or neither of `matrix` and `maps` are given, or `update` comes with
            `maps`.
        ValueError: If an argument is not valid, or the answer needs a search of more than 4,000,000
            pairs of states.

    Example:
        >>> from jaxcftp import checks
        >>> checks.can_coalesce(maps=[[0, 0], [1, 1]])  # Each map sends both states to one.
        True
        >>> checks.can_coalesce(maps=[[0, 1], [1, 0]])  # Permutations never merge states.
        False
    """
    if (matrix is None) == (maps is None) or (maps is not None and update is not None):
        raise TypeError("pass either a matrix, with an optional update=, or maps= alone")
    if maps is not None:
        table = np.asarray(maps)
        if table.ndim != 2 or table.dtype.kind not in "iu" or not table.size:
            raise ValueError("maps must be a table of ints, with a row for each map")
        if not 0 <= table.min() <= table.max() < table.shape[1]:
            raise ValueError(f"maps must send states to the numbers 0 to {table.shape[1] - 1}")
        return Maps.of_table(table).can_coalesce()
    if update is None and isinstance(matrix, HasTransitionMatrix):
        update = matrix.transition_matrix()[2]
    elif update is None:
        update = "inverse_cdf"
    require_choice("update", update, UPDATES)
    checked, names = _checked(matrix)
    try:
        states = structure.closed_class(checked, names)
    except ValueError:  # Copies of the chain in different closed classes never meet.
        return False
    restricted = checked[states][:, states]
    if update == "lazy":  # (I + P) / 2 is aperiodic, whatever P is.
        return True
    if structure.period(restricted) > 1:
        return False
    if update == "independent":
        return True
    rounded = Maps.of_matrix(restricted)
    return rounded.is_monotone() or rounded.can_coalesce()


def _checked(matrix: MatrixLike) -> tuple[sparse.csr_array, Sequence[Hashable]]:
    """The validated matrix in sparse form, and a name for each state."""
    if isinstance(matrix, HasTransitionMatrix):
        return matrix.transition_matrix()[:2]
    return structure.transitions(matrix)


def _closed_class(matrix: MatrixLike) -> tuple[int, np.ndarray, sparse.csr_array]:
    """The number of states, the states of the one closed class, and the matrix on that class."""
    checked, names = _checked(matrix)
    states = structure.closed_class(checked, names)
    return len(names), states, checked[states][:, states]
