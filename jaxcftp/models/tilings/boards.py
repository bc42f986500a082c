"""Fit any region of cells into an Aztec diamond, so that shuffling can sample its tilings.

Every domino that would cross the region's border gets the weight 0. A tiling of the diamond is then
a tiling of the region together with an independent tiling of the rest, so the part inside the
region has exactly the right law. This needs a diamond in which the rest can be tiled too, and
`place` searches for a small one.

`renewal` defines the *blocks* by which the dominoes of a diamond are indexed.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import ndimage

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.numbers import namespace
from jaxcftp.core.types import Numbers
from jaxcftp.models.tilings import renewal, shuffling
from jaxcftp.models.tilings.renewal import Weights

MOST_TABLE_BYTES = 2.5e9
_GROWTH = 1.12  # The ratio between successive orders that `place` tries.
# The search ends at `_MOST_GROWTH` times the least possible order, plus `_SPARE_ORDERS`.
_MOST_GROWTH, _SPARE_ORDERS = 3, 8


class CannotShuffle(ValueError):
    """Shuffling cannot sample this region. The message is a clause that says why."""


class Wide(NamedTuple):
    """Weights as mantissa × 2^exponent, so that none overflows."""

    mantissa: Numbers
    exponent: Numbers


class Board(NamedTuple):
    """The cells to cover, and which of the dominoes inside them exist."""

    region: np.ndarray  # bool[rows, columns]
    across: np.ndarray  # bool[rows, columns - 1]: a domino on each cell and the one to its right
    down: np.ndarray  # bool[rows - 1, columns]: and on each cell and the one below it

    @classmethod
    def of(cls, region: np.ndarray) -> "Board":
        return cls(region, region[:, :-1] & region[:, 1:], region[:-1] & region[1:])


class Placement(NamedTuple):
    """A board inside an Aztec diamond of some order.

    The board's cell [0, 0] is at row `top` and column `left` of the diamond's bounding square.
    """

    board: Board
    order: int
    top: int
    left: int

    @property
    def fills_the_diamond(self) -> bool:
        board, order = self.board, self.order
        return board.across.sum() + board.down.sum() == 4 * order**2

    def by_block(self, across: Numbers, down: Numbers, outside: object) -> Numbers:
        """Arrange values for the board's dominoes as [4, order, order]. Others get `outside`."""
        xp = namespace(across, down)
        sizes = np.cumsum([0, across.size, down.size])
        numbers = self._domino_numbers()
        values = xp.concatenate([across.ravel(), down.ravel(), np.array([outside], across.dtype)])
        return values[np.where(numbers >= 0, numbers, sizes[-1])]

    def forbidden(self) -> np.ndarray:
        """bool[4, order, order]: the dominoes that touch the region but are not the board's."""
        region = np.pad(self.board.region, 1)
        row, column = self._corners()
        corners = {
            (i, j): _at(region, row + i + 1, column + j + 1, False)
            for i, j in itertools.product((0, 1), repeat=2)
        }
        ends = [((0, 0), (0, 1)), ((0, 1), (1, 1)), ((0, 0), (1, 0)), ((1, 0), (1, 1))]
        touches = np.stack([corners[first] | corners[second] for first, second in ends])
        return touches & ~self.own()

    def own(self) -> np.ndarray:
        """bool[4, order, order]: the board's dominoes."""
        return self._domino_numbers() >= 0

    def weights(self, given: tuple[Wide, Wide] | None) -> Weights:
        """The diamond's weights: as `given` on the board, 0 across its border, and 1 outside."""
        if given is None:
            given = _ones(self.board.across.shape), _ones(self.board.down.shape)
        (across, down), xp = given, namespace(given)
        mantissa = self.by_block(across.mantissa, down.mantissa, 1)
        exponent = self.by_block(across.exponent, down.exponent, 0)
        is_zero = self.forbidden() | (mantissa == 0)
        if xp is np and not is_zero.any():
            return Weights(mantissa, exponent.astype(np.int64), None)
        exponent = xp.where(is_zero, 0, exponent).astype(np.int64 if xp is np else np.int32)
        return Weights(
            xp.where(is_zero, 1, mantissa), xp.asarray(exponent), is_zero.astype(np.int32)
        )

    def sources(self) -> np.ndarray:
        """For each cell of the board, the row of the kernel's output that holds its direction."""
        numbers = shuffling.cell_numbers(self.order)
        nothing = 2 * self.order * (self.order + 1)
        row, column = np.nonzero(self.board.region)
        found = np.full(self.board.region.shape, nothing, np.int32)
        found[row, column] = numbers[row + self.top, column + self.left]
        return found

    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The board's row and column of the top left cell of each block."""
        i, j = np.indices((self.order, self.order), np.int32)
        return i + j - self.top, j - i + self.order - 1 - self.left

    def _domino_numbers(self) -> np.ndarray:
        """[4, order, order]: each domino's place among those across and then down, or -1."""
        across, down = self.board.across, self.board.down
        across_numbers = np.where(across, np.arange(across.size).reshape(across.shape), -1)
        down_numbers = np.where(down, across.size + np.arange(down.size).reshape(down.shape), -1)
        row, column = self._corners()
        top, bottom = (_at(across_numbers, row + i, column, -1) for i in (0, 1))
        left, right = (_at(down_numbers, row, column + j, -1) for j in (0, 1))
        return np.stack([top, right, left, bottom])


def _at(table: np.ndarray, row: np.ndarray, column: np.ndarray, beyond: int) -> np.ndarray:
    """`table[row, column]`, which is `beyond` outside the table."""
    framed = np.pad(table, 1, constant_values=beyond)
    return framed[np.clip(row + 1, 0, len(framed) - 1), np.clip(column + 1, 0, framed.shape[1] - 1)]


def _ones(shape: tuple[int, ...]) -> Wide:
    return Wide(np.ones(shape), np.zeros(shape, np.int32))


def tightest(board: Board) -> list[Placement]:
    """The smallest diamond round the region for each of four central points, smallest first."""
    row, column = np.nonzero(board.region)
    # A diamond is a square in these coordinates of the cells' centres.
    sums, differences = row + column + 1, row - column
    ranges = [(int(x.min()), int(x.max())) for x in (sums, differences)]
    mid_sum, mid_difference = (sum(x) / 2 for x in ranges)
    middle = (mid_sum + mid_difference) / 2, (mid_sum - mid_difference) / 2
    found = []
    for i, j in itertools.product(*((math.floor(x), math.floor(x) + 1) for x in middle)):
        centres = i + j, i - j
        order = max(abs(end - x) for ends, x in zip(ranges, centres, strict=True) for end in ends)
        found.append(Placement(board, order, order - i, order - j))
    return sorted(found, key=lambda x: x.order)


def place(board: Board, require_tiling: Callable[[], object]) -> Placement:
    """Find a small diamond in which both the board and the remaining cells can be tiled.

    `require_tiling` raises ValueError if the board itself has no tiling. It may be slow, so it is
    called only if the tightest diamonds fail.
    """
    starts = tightest(board)
    if starts[0].fills_the_diamond:
        return starts[0]
    least, extra, board_checked = starts[0].order, 0, False
    while extra <= (_MOST_GROWTH - 1) * least + _SPARE_ORDERS:
        # Only the colour of the centre matters once there is room to spare.
        by_colour = {(x.top + x.left) % 2: x for x in reversed(starts)}
        for start in sorted(by_colour.values(), key=lambda x: x.order) if extra else starts:
            placement = Placement(board, start.order + extra, start.top + extra, start.left + extra)
            require_room(placement.order)
            if not renewal.fewest_forbidden(placement.forbidden()):
                return placement
        if not board_checked:
            require_tiling()
            _require_tiled_holes(board.region)
            board_checked = True
        extra = max(extra + 1, round(_GROWTH * (least + extra)) - least)
    raise CannotShuffle(
        "shuffling must tile the cells around the region and in its holes too, and they cannot "
        "be tiled"
    )


def _require_tiled_holes(region: np.ndarray) -> None:
    """Test quickly for the commonest obstacle: a hole with more cells of one colour."""
    pieces, count = ndimage.label(~np.pad(region, 1))
    signs = 1 - 2 * (np.indices(pieces.shape).sum(0) % 2)
    surplus = np.bincount(pieces.ravel(), signs.ravel(), count + 1)
    surplus[[0, pieces[0, 0]]] = 0  # The region itself, and what surrounds it.
    if surplus.any():
        row, column = np.argwhere(pieces == np.flatnonzero(surplus)[0])[0] - 1
        raise CannotShuffle(
            f"shuffling must tile each hole too, and the one at row {row}, column {column} has "
            "unequal numbers of black and white cells"
        )


def require_room(order: int) -> None:
    """Raise `CannotShuffle` if the tables for a diamond of this order need too much memory."""
    needed = shuffling.table_bytes(order)
    if needed > MOST_TABLE_BYTES:
        raise CannotShuffle(
            f"shuffling needs a diamond of order {order:,} or more, whose table would take "
            f"{needed / 1e9:,.1f} GB of memory, and the limit is {MOST_TABLE_BYTES / 1e9:.1f} GB"
        )


def allows_a_tiling(placement: Placement, weights: tuple[Wide, Wide]) -> bool:
    """Whether concrete weights, some of which may be 0, leave any tiling."""
    if all(x.mantissa[used].all() for x, used in zip(weights, placement.board[1:], strict=True)):
        return True
    return not renewal.fewest_forbidden(np.asarray(placement.weights(weights).power))


def kernel_for(
    placement: Placement,
    weights: tuple[Wide, Wide] | None,
    cells: tuple[np.ndarray, np.ndarray] | None,
    decode: Callable[[Array], Array],
) -> Kernel:
    """Build the shuffling kernel of a board.

    The kernel finds the direction of the partner of each of the `cells`, given as rows and columns,
    or of every cell if that is None. `decode` then turns those directions into samples.
    """
    source = placement.sources() if cells is None else placement.sources()[cells]
    if weights is None and placement.fills_the_diamond:
        return shuffling.Shuffling(None, source, decode, placement.order)
    tables, valid = shuffling.tables_for(placement.weights(weights))
    return shuffling.Shuffling(tables, source, decode, placement.order).requiring(valid)


def log_partition(placement: Placement, weights: tuple[Wide, Wide] | None) -> float:
    """The log partition function of the board alone.

    The rest of the diamond is restricted to one of its tilings, which has the weight 1.
    """
    if weights is None and placement.fills_the_diamond:
        return math.comb(placement.order + 1, 2) * math.log(2)
    whole = placement.weights(weights)
    if not placement.fills_the_diamond:
        unused = ~placement.own() & ~renewal.some_tiling(whole)
        whole = whole._replace(power=np.where(unused, 1, np.asarray(whole.power)))
    return renewal.log_partition(whole)
