"""Lozenge tilings as domino tilings of a brick wall, so that shuffling can sample them.

Each row of triangles becomes a row of cells on a board. The upward triangle [a, b] goes to row b
and column 2a + b, and the downward triangle to its right goes to the next column. A lozenge within
a row becomes a horizontal domino, and a lozenge that joins two rows becomes a vertical one. A
triangle has only three neighbours, so only every second vertical domino is allowed.

Adding a cube to the pile moves one vertical domino two columns along its row. A weight that grows
geometrically with the column therefore gives each cube the same weight q.
"""

import functools
import math

import numpy as np

from jaxcftp.core import elementary
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.models.tilings import boards, polygon
from jaxcftp.models.tilings.boards import Board, Placement, Wide
from jaxcftp.models.tilings.polygon import MARGIN, Sides

# This value of log₂ q stands for q = 0. Probabilities are rounded to 32 bits, so no cube appears.
_LOG2_OF_NOTHING = -100.0


def upward_cells(sides: Sides) -> tuple[np.ndarray, np.ndarray]:
    """The board's row and column for each entry of a sample of `Lozenges`."""
    inner = slice(MARGIN, -MARGIN - 1)
    a, b = np.indices(polygon.polygon(sides).triangles.shape)[:, inner, inner]
    return b, 2 * a + b


@functools.lru_cache(maxsize=4)
def board(sides: Sides) -> Board:
    shape = polygon.polygon(sides)
    a, b = np.indices(shape.triangles.shape)
    region = np.zeros((b.max() + 1, (2 * a + b).max() + 2), bool)
    region[b, 2 * a + b] = shape.triangles
    region[b, 2 * a + b + 1] = shape.downward
    whole = Board.of(region)
    ends_on_upward = np.indices(whole.down.shape).sum(0) % 2 == 1
    return whole._replace(down=whole.down & ends_on_upward)


@functools.lru_cache(maxsize=4)
def placement(sides: Sides) -> Placement:
    return boards.place(board(sides), require_tiling=lambda: None)  # `polygon` has checked that.


def weights(sides: Sides, q: Numbers, direction: int) -> tuple[Wide, Wide] | None:
    """Weights for q^volume, if a cube moves a vertical domino two columns in this direction."""
    if not is_traced(q) and q == 1:
        return None
    xp, (_, across, down) = namespace(q), board(sides)
    log2_q = xp.where(q > 0, elementary.log(xp.where(q > 0, q, 1)) / math.log(2), _LOG2_OF_NOTHING)
    logs = log2_q * xp.broadcast_to(direction * positions(down.shape[1]), down.shape)
    exponent = xp.floor(logs)
    ones = Wide(np.ones(across.shape, logs.dtype), np.zeros(across.shape, np.int32))
    return ones, Wide(elementary.exp((logs - exponent) * math.log(2)), exponent.astype(np.int32))


def positions(columns: int) -> np.ndarray:
    """Each column's distance from the middle, in moves of a domino.

    Measuring from the middle keeps the powers of q small, which reduces rounding errors.
    """
    return (np.arange(columns, dtype=np.float32) - columns // 2) / 2
