"""Domino tilings of any region of the square lattice.

A *flip* rotates two parallel dominoes that fill a 2 × 2 square. To sample by flips, this module
finds one tiling, the *first tiling*, as a perfect matching of the black and white cells. Any other
tiling is described by a height at each corner of a cell: the signed number of flips at that corner
that lead to it from the first tiling. That is a quarter of the difference between the two tilings'
Thurston heights. The lowest and highest tilings are found as shortest paths from the boundary.

In a region with no holes, flips connect all the tilings. Shuffling needs no heights, and is set up
by `boards`.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from jaxcftp.core import elementary
from jaxcftp.core.arguments import whole
from jaxcftp.core.declare import model
from jaxcftp.core.fields import Converted, parameter, static
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import AUTO, Fields, choice
from jaxcftp.core.numbers import namespace, real
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers, NumbersLike
from jaxcftp.graphs.graph import grid
from jaxcftp.models.common import listing
from jaxcftp.models.common.observables import log_powers, shaped
from jaxcftp.models.common.on_graph import lost_argument
from jaxcftp.models.tilings import boards
from jaxcftp.models.tilings.boards import Board, Placement, Wide
from jaxcftp.models.tilings.model import Tiling
from jaxcftp.models.tilings.surface import MOST_SIDE, TINY, Surface

_MOST_LOG = 80  # The log-odds of a flip are clipped to this size, so that the odds fit a float32.


@model
class Dominoes(Tiling):
    r"""Random domino tilings of a region of the square lattice, uniform or weighted.

    The probability of a tiling :math:`T` is proportional to the product of its dominoes' weights:

    .. math::

        \pi(T) \propto \prod_{d \in T} w_d.

    A sample is int8, in the shape of `region`, with row 0 at the top. Each entry gives the
    direction of the other cell of the same domino: `Dominoes.UP`, `RIGHT`, `DOWN` or `LEFT`, which
    are 1 to 4. Cells outside the region are 0.

    Args:
        region: A 2-D boolean mask of the cells to cover, such as `aztec_diamond(order)`. Its sides
            may be up to 4,096.
        weights: A pair `(across, down)`, with the shapes [rows, columns - 1] and [rows - 1,
            columns]. Each entry is the weight of the domino that covers that cell and the next one
            to the right, or the next one down. Either table may be a single number, and may be
            traced. A weight of 0 forbids a domino. By default all weights are 1.
        method: `"shuffling"` grows an exact sample by domino shuffling, with no Markov chain.
            `"flips"` is monotone coupling from the past, which is far slower unless the region is
            thin. Only shuffling allows holes, or weights of 0. `"auto"` chooses the quicker method,
            and the attribute `method` then names it.

    Raises:
        ValueError: If the region is not a mask or has no tiling, a weight is negative or not
            finite, a table has the wrong shape, or the method cannot sample this region.
        TypeError: If `weights` is not a pair.

    Example:
        This region has one tiling, in which the first cell points right and the second left.

        >>> import jaxcftp
        >>> jaxcftp.sample(jaxcftp.Dominoes([[True, True, False]]), 0, 1).samples.tolist()
        [[[2, 4, 0]]]

    References:
        Thurston (1990), American Mathematical Monthly 97, 757–773.

        Elkies, Kuperberg, Larsen and Propp (1992), Journal of Algebraic Combinatorics 1, 219–234.

        Propp (2003), Theoretical Computer Science 303, 267–301.
    """

    region: Converted[NumbersLike, np.ndarray] = static()
    weights: Converted[Sequence[NumbersLike] | None, tuple[Numbers, Numbers] | None] = parameter(
        default=None, remembered=True
    )
    _: dataclasses.KW_ONLY
    method: str = choice(default=AUTO)
    UP: ClassVar[int] = 1
    RIGHT: ClassVar[int] = 2
    DOWN: ClassVar[int] = 3
    LEFT: ClassVar[int] = 4

    def heights(self, sample: ArrayLike) -> Numbers:
        """Compute Thurston's height function of a tiling.

        The height changes by 1 along the side of a domino and by 3 across its middle. So a flip,
        which rotates two parallel dominoes, changes one height by 4.

        Args:
            sample: One tiling, [rows, columns], or a batch of them.

        Returns:
            An int32[rows + 1, columns + 1] array for each tiling, with the height at each corner of
            a cell. It is 0 outside the region.
        """
        xp, partner = shaped(sample, self.region.shape)
        first, heights = _first_heights(self.region.tobytes(), self.region.shape)
        padding = [(0, 0)] * (partner.ndim - 2) + [(0, 1), (1, 0)]
        sign, crossed = (np.broadcast_to(x, partner.shape) for x in (_signs(first.shape), first))
        flips = xp.pad(sign * (crossed - (partner == self.UP)), padding).cumsum(-1)
        framed = np.pad(self.region, 1)
        touched = framed[1:, 1:] | framed[1:, :-1] | framed[:-1, 1:] | framed[:-1, :-1]
        found = 4 * flips + np.broadcast_to(heights, flips.shape)
        return (found * np.broadcast_to(touched, flips.shape)).astype(np.int32)

    def log_weight(self, sample: ArrayLike) -> Numbers:
        """Compute the unnormalised log probability of a tiling: the sum of its log weights.

        Args:
            sample: One tiling, [rows, columns], or a batch of them.

        Returns:
            One number for each sample. It is `-inf` if the sample is not a tiling of the region, or
            uses a domino of weight 0.
        """
        xp, x = shaped(sample, self.region.shape, self.weights)
        across = (x[..., :-1] == self.RIGHT) & (x[..., 1:] == self.LEFT)
        down = (x[..., :-1, :] == self.DOWN) & (x[..., 1:, :] == self.UP)
        laid = [y.reshape(*x.shape[:-2], y.shape[-2] * y.shape[-1]) for y in (across, down)]
        is_tiling = ((x > 0) == np.broadcast_to(self.region, x.shape)).all((-2, -1))
        is_tiling &= 2 * sum(y.sum(-1) for y in laid) == self.region.sum()
        pairs = zip(laid, self.weights or (1.0, 1.0), strict=True)
        total = sum(log_powers(xp, y, xp.ravel(w)) for y, w in pairs)
        return xp.where(is_tiling, total, -np.inf)[()]

    def usual_forms(self) -> Fields:
        """Check the arguments, and return them in the forms in which they are kept."""
        region = _checked(self.region)
        return {"region": region, "weights": _weights(self.weights, region)}

    def surface(self) -> Surface:
        return _surface(self.region.tobytes(), self.region.shape)

    def rise_odds(self) -> Numbers:
        if self.weights is None:
            return super().rise_odds()
        return _flip_odds(self.surface(), *self.weights)

    def board(self) -> Board:
        return Board.of(self.region)

    def placement(self) -> Placement:
        return _placement(self.region.tobytes(), self.region.shape)

    def board_weights(self) -> tuple[Wide, Wide] | None:
        if self.weights is None:
            return None
        if not is_traced(self.weights) and all((x == 1).all() for x in self.weights):
            return None
        xp = namespace(self.weights)
        return Wide(*xp.frexp(self.weights[0])), Wide(*xp.frexp(self.weights[1]))

    def shuffling_kernel(self) -> Kernel:
        kernel = boards.kernel_for(
            self.placement(), self.board_weights(), None, Partial(jnp.asarray)
        )
        for weights in self.weights or ():
            kernel = kernel.requiring((weights >= 0) & (weights < np.inf))
        return kernel

    def against_flips(self) -> str:
        if (hole := _first_hole(self.region)) is not None:
            return (
                f"region has a hole at row {hole[0]}, column {hole[1]}, and flips cannot reach all "
                "the tilings round a hole"
            )
        if any(not is_traced(x) and (x == 0).any() for x in self.weights or ()):
            return "a weight is 0, so flips may not reach every tiling"
        return ""

    def slowness_of_flips(self) -> float:
        odds = self.rise_odds()
        return 1.0 if is_traced(odds) else float(max(np.max(odds), 1 / np.min(odds))) ** 2

    def fugacities(self) -> list[Numbers]:
        """Return the tables of weights, since a weight of 0 forbids some tilings."""
        return list(self.weights or ())

    def list_states(self) -> np.ndarray:
        return super().list_states() if _first_hole(self.region) is None else _listed(self.region)

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        """Refuse to let `dataclasses.replace` extend edited or traced weights to new cells."""
        if lost and self.weights is not None:
            region = _checked(arguments["region"])
            if region.shape != self.region.shape or (region & ~self.region).any():
                raise lost_argument("weights", "they were 1 outside its region")
        return super().carried_over(lost, arguments)


@functools.lru_cache(maxsize=4)
def _surface(packed: bytes, shape: tuple[int, int]) -> Surface:
    """The heights of a region's tilings. The region comes as bytes, so that it can be cached."""
    region = np.frombuffer(packed, bool).reshape(shape)
    crossed, framed = _first_tiling(region), np.pad(region, 1)
    # A step between corners changes the height one way on black squares, the other on white.
    black = _signs(crossed[0].shape) > 0
    least = (
        np.where(black, -crossed[0], crossed[0] - 1),
        np.where(black, crossed[1] - 1, -crossed[1]),
    )
    inner = framed[1:, 1:] & framed[1:, :-1] & framed[:-1, 1:] & framed[:-1, :-1]
    bottom = -_distance(inner, [-x for x in least], [x + 1 for x in least])
    top = _distance(inner, [x + 1 for x in least], [-x for x in least])
    decode = Partial(_directions, *(x.astype(np.int8) for x in crossed))
    return Surface(bottom, top, least, 1, decode)


@functools.lru_cache(maxsize=4)
def _placement(packed: bytes, shape: tuple[int, int]) -> Placement:
    region = np.frombuffer(packed, bool).reshape(shape)
    return boards.place(Board.of(region), require_tiling=lambda: _first_tiling(region))


def _listed(region: np.ndarray) -> np.ndarray:
    """List every tiling of a region that may have holes, by extending them cell by cell.

    Each cell either completes a domino from above or from the left, or starts a new one.
    """
    columns, framed = region.shape[1], np.pad(region, (0, 1))
    states = np.zeros((1, columns), np.int8)  # A row above the region.
    for i, j in np.ndindex(region.shape):
        from_above = states[:, -columns] == Dominoes.DOWN
        from_left = states[:, -1] == Dominoes.RIGHT
        is_free = ~from_above & ~from_left
        allowed = {0: is_free}
        if region[i, j]:
            allowed = {
                Dominoes.UP: from_above & ~from_left,
                Dominoes.LEFT: from_left & ~from_above,
                Dominoes.RIGHT: is_free & framed[i, j + 1],
                Dominoes.DOWN: is_free & framed[i + 1, j],
            }
        states = listing.extended(states, allowed)
    return states[:, columns:].reshape(-1, *region.shape)


def _signs(shape: tuple[int, ...]) -> np.ndarray:
    """A chessboard of 1 on black squares, such as [0, 0], and -1 on white ones."""
    return 1 - 2 * (np.indices(shape).sum(0) % 2)


@functools.lru_cache(maxsize=4)
def _first_heights(packed: bytes, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """For the first tiling: whether each cell's partner is above it, and Thurston's heights."""
    region = np.frombuffer(packed, bool).reshape(shape)
    crossed, framed = _first_tiling(region), np.pad(region, 1)
    sides = np.append(framed[1:-1, 1:] | framed[1:-1, :-1], framed[1:, 1:-1] | framed[:-1, 1:-1])
    corners, sign = grid(crossed[0].shape), _signs(crossed[0].shape)
    rises = np.append((sign * (4 * crossed[0] - 1))[:-1], (sign * (1 - 4 * crossed[1]))[:, :-1])
    steps = sparse.csr_array((rises[sides], corners.edges[sides].T), shape=(sign.size,) * 2)
    steps, heights = sparse.csr_array(steps - steps.T), np.zeros(sign.size, int)
    pieces = csgraph.connected_components(steps)[1]
    for piece in np.flatnonzero(np.bincount(pieces) > 1):
        order, before = csgraph.breadth_first_order(abs(steps), np.argmax(pieces == piece))
        later = order[1:]
        for corner, rise in zip(later.tolist(), steps[before[later], later], strict=True):
            heights[corner] = heights[before[corner]] + rise
    return crossed[1][:-1, :-1], heights.reshape(sign.shape)


def _weights(given: object, region: np.ndarray) -> tuple[Numbers, Numbers] | None:
    """Check the weights, and return them as full tables that are 1 outside the region."""
    if given is None:
        return None
    inside = region[:, :-1] & region[:, 1:], region[:-1] & region[1:]
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError("weights must be two arrays, (across, down)")
    found = []
    for name, each, used in zip(("across", "down"), given, inside, strict=True):
        array = real(f"the weights {name}", each, allow_nan=True, allow_inf=True)
        if array.shape not in ((), used.shape):
            raise ValueError(f"the weights {name} have shape {array.shape}, not {used.shape}")
        array = namespace(array).where(used, array, 1)
        found.append(array)
        if not is_traced(array) and len(bad := np.argwhere(~((array >= 0) & (array < np.inf)))):
            raise ValueError(
                f"the weight {name} at {bad[0].tolist()} is {array[tuple(bad[0])]:g}, but it must "
                "be finite and not negative"
            )
    return found[0], found[1]


def _flip_odds(surface: Surface, across: Numbers, down: Numbers) -> Numbers:
    """The factor by which raising each corner multiplies the weight of a tiling.

    At a black corner, a rise turns two horizontal dominoes into two vertical ones. At a white
    corner it does the opposite.
    """
    xp, log = namespace(across, down), elementary.log
    logs = log(down[:, :-1]) + log(down[:, 1:]) - log(across[:-1]) - log(across[1:])
    logs = xp.where(xp.isfinite(logs), xp.clip(logs, -_MOST_LOG, _MOST_LOG), np.nan)
    return elementary.exp(xp.pad(logs, 1) * _signs(surface.top.shape))


def aztec_diamond(order: int) -> np.ndarray:
    r"""Make the Aztec diamond of a given order, as a region for `Dominoes`.

    The diamond of order :math:`n` consists of the cells whose centres satisfy
    :math:`|x| + |y| \le n`. It has :math:`2^{n(n+1)/2}` domino tilings.

    Args:
        order: Half the number of rows, from 1 to 2,048.

    Returns:
        A mask, bool[2 × order, 2 × order], that is true on the cells of the diamond.

    Raises:
        ValueError: If `order` is out of range.
        TypeError: If `order` is not an integer.

    Example:
        >>> import jaxcftp
        >>> print(jaxcftp.aztec_diamond(2).astype(int))
        [[0 1 1 0]
         [1 1 1 1]
         [1 1 1 1]
         [0 1 1 0]]

    References:
        Elkies, Kuperberg, Larsen and Propp (1992), Journal of Algebraic Combinatorics 1, 219–234.
    """
    order = whole("order", order, 1, MOST_SIDE // 2)
    away = abs(np.arange(2 * order) - order + 0.5)
    return away[:, None] + away <= order


def two_periodic(region: np.ndarray, weight: float) -> tuple[np.ndarray, np.ndarray]:
    """Two-periodic weights for `Dominoes`, as the pair (across, down).

    The plane is divided into 2 × 2 squares. A domino that lies within one square has the given
    `weight`, and any other has the weight 1. On an Aztec diamond, these are the weights of Chhita
    and Johansson (2016).
    """
    row, column = np.indices(region.shape) - np.array([0, len(region) // 2 + 1])[:, None, None]
    across, down = (np.where(x % 2 == 0, weight, 1.0) for x in (column, row))
    return across[:, :-1], down[:-1]


def _checked(given: object) -> np.ndarray:
    region = np.array(given)
    if region.ndim != 2 or region.dtype.kind not in "biuf" or not np.isin(region, (0, 1)).all():
        raise ValueError("region must be a 2-D array of bools, true on the cells to cover")
    if not region.any() or max(region.shape) > MOST_SIDE:
        raise ValueError(f"region must have some cells, and sides of at most {MOST_SIDE}")
    return region.astype(bool)


def _first_hole(region: np.ndarray) -> np.ndarray | None:
    """The row and column of a cell in a hole, or None if there is no hole.

    A gap that touches the outside at a corner does not count as a hole.
    """
    pieces, count = ndimage.label(~np.pad(region, 1), np.ones((3, 3)))
    return None if count == 1 else np.argwhere(pieces > 1)[0] - 1


def _first_tiling(region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find one tiling by bipartite matching, or raise ValueError if there is none.

    The two results say, for each corner, whether a domino crosses the lattice edge below that
    corner, and whether one crosses the edge to its right.
    """
    is_black = (np.indices(region.shape).sum(0) % 2 == 0).ravel()
    black, white = (np.flatnonzero(region.ravel() & x) for x in (is_black, ~is_black))
    if len(black) != len(white):
        raise ValueError(
            f"region cannot be tiled: coloured as a chessboard it has {len(black)} black cells "
            f"and {len(white)} white, and a domino covers one of each"
        )
    edges = grid(region.shape).edges
    touch = sparse.csr_array((np.ones(len(edges)), edges.T), shape=(region.size,) * 2)
    match = csgraph.maximum_bipartite_matching((touch + touch.T)[black][:, white], "column")
    if (match < 0).any():
        row, column = np.unravel_index(black[np.argmin(match)], region.shape)
        raise ValueError(
            f"region cannot be tiled: at most {np.sum(match >= 0)} of {len(black)} dominoes fit, "
            f"as too many cells of one colour crowd round row {row}, column {column}"
        )
    first, second = np.sort([black, white[match]], axis=0)
    row, column = np.divmod(second, region.shape[1])
    crossed = np.zeros((2, *np.add(region.shape, 1)), int)
    crossed[(first // region.shape[1] != row).astype(int), row, column] = 1
    return crossed[0], crossed[1]


def _distance(inner: np.ndarray, forwards: list[np.ndarray], back: list[np.ndarray]) -> np.ndarray:
    """The shortest distance to each corner from the corners that are not `inner`.

    `forwards` and `back` give the length of every step in that sense, for each of the two axes.
    """
    a, b = grid(inner.shape).edges.T
    lengths = [x for down, right in (forwards, back) for x in (down[:-1], right[:, :-1])]
    entries = np.concatenate(lengths, axis=None) + TINY, (np.append(a, b), np.append(b, a))
    steps = sparse.csr_array(entries, shape=(inner.size,) * 2)
    found = csgraph.dijkstra(steps, indices=np.flatnonzero(~inner), min_only=True)
    return found.round().astype(int).reshape(inner.shape)


def _directions(below: Array, beside: Array, heights: Array) -> Array:
    """Turn heights into samples. `below` and `beside` are the results of `_first_tiling`."""
    shape = heights.shape[-2:]
    sign = 1 - 2 * (jnp.indices(shape, np.int8).sum(0, dtype=np.int8) & 1)

    def crossed(first: Array, sign: Array, axis: int) -> Array:
        rise = jnp.roll(heights, -1, axis) - heights
        return jnp.broadcast_to(first, rise.shape) + jnp.broadcast_to(sign, rise.shape) * rise

    flat, upright = crossed(below, sign, -2), crossed(beside, -sign, -1)
    return (
        Dominoes.UP * upright[..., :-1, :-1]
        + Dominoes.RIGHT * flat[..., :-1, 1:]
        + Dominoes.DOWN * upright[..., 1:, :-1]
        + Dominoes.LEFT * flat[..., :-1, :-1]
    ).astype(np.int8)
