"""Draw lozenge tilings, domino tilings and alternating sign matrices."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from numpy.typing import ArrayLike

from jaxcftp.models.tilings.dominoes import Dominoes
from jaxcftp.plot.canvas import COLOURS, axes

_MOST_OUTLINED = 2**16  # Dominoes are outlined only in a region of up to this many cells.
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
# These are the basis of the triangular lattice, and the corners of each kind of lozenge in it.
_TRIANGULAR = np.array([(1, 0), (0.5, 3**0.5 / 2)])
_LOZENGES = np.array(
    [[(0, 0), (1, -1), (1, 0), (0, 1)], _SQUARE.tolist(), [(0, 0), (1, 0), (0, 1), (-1, 1)]]
)
# This projects the three axes of a stack of cubes onto the page.
_ISOMETRIC = np.array([(-(3**0.5) / 2, -0.5), (3**0.5 / 2, -0.5), (0, 1)])


def lozenges(sample: ArrayLike, c: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one lozenge tiling, with a colour for each of the three orientations.

    Args:
        sample: One sample of `Lozenges`, or of `PlanePartitions(a, b, c)`.
        c: For a plane partition, the height of its box. The partition is then drawn as a stack of
            cubes, which is a tiling of a hexagon. Leave it out for a sample of `Lozenges`.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `sample` does not have two axes, has a height above `c`, or is clearly a
            plane partition although `c` is missing.

    Example:
        >>> from jaxcftp import plot
        >>> from matplotlib.figure import Figure
        >>> ax = plot.lozenges([[2, 1], [1, 0]], c=2, ax=Figure().subplots())
        >>> [len(kind.get_paths()) for kind in ax.collections]  # Lozenges of each orientation.
        [4, 4, 4]
    """
    heights = _one(sample)
    if c is None:
        if heights.dtype != np.int8 and heights.max() > len(_LOZENGES):
            raise ValueError(
                "this is not a sample of Lozenges; to draw a plane partition, also pass the "
                "height c of its box"
            )
        corners = [np.argwhere(heights == k)[:, None] + x for k, x in enumerate(_LOZENGES, 1)]
        return _tiles([x @ _TRIANGULAR for x in corners], ax)
    if heights.max() > c:
        raise ValueError(f"the sample has a height of {heights.max()}, above c = {c}")
    cubes, faces = heights[..., None] > np.arange(c), []
    for axis in range(3):  # Each line of sight along an axis ends at one visible face.
        depth, others = cubes.sum(axis), np.delete(np.eye(3), axis, 0)
        corners = (np.argwhere(depth >= 0)[:, None] + _SQUARE) @ others
        corners[..., axis] = depth.reshape(-1, 1)
        faces.append(corners @ _ISOMETRIC)
    return _tiles(faces, ax)


def dominoes(sample: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw one domino tiling, in four colours that make its frozen regions visible.

    A domino's colour depends on its orientation and on whether its first cell is black or white on
    a chessboard. A sample of more than 65,536 cells is drawn as an image, without outlines.

    Args:
        sample: One sample of `Dominoes`.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `sample` does not have two axes.

    Example:
        >>> from jaxcftp import Dominoes, plot
        >>> from matplotlib.figure import Figure
        >>> ax = plot.dominoes([[Dominoes.RIGHT, Dominoes.LEFT]] * 2, ax=Figure().subplots())
        >>> sum(len(kind.get_paths()) for kind in ax.collections)
        2
    """
    partner, tiles = _one(sample), []
    black = np.indices(partner.shape).sum(0) % 2 == 0
    if partner.size > _MOST_OUTLINED:
        return _cells_of_dominoes(partner, black, axes(ax))
    for direction, size in ((Dominoes.RIGHT, (1, 2)), (Dominoes.DOWN, (2, 1))):
        for colour in (black, ~black):
            corners = np.argwhere((partner == direction) & colour)[:, None] + _SQUARE * size
            tiles.append(corners[..., ::-1] * (1, -1))
    return _tiles(tiles, ax)


def _cells_of_dominoes(partner: np.ndarray, black: np.ndarray, ax: Axes) -> Axes:
    """Draw each cell as a pixel in its domino's colour. Outlines would be too small to see."""
    is_vertical = (partner == Dominoes.DOWN) | (partner == Dominoes.UP)
    is_first_cell = (partner == Dominoes.RIGHT) | (partner == Dominoes.DOWN)
    kind = np.where(partner > 0, 2 * is_vertical + (black != is_first_cell), len(COLOURS))
    palette = (255 * to_rgba_array([*COLOURS, "none"])).round().astype(np.uint8)
    ax.imshow(palette[kind])
    ax.set_axis_off()
    return ax


def square_ice(sample: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw one alternating sign matrix, with a colour for each of the six vertices of square ice.

    An entry of 1 is black, and an entry of -1 is white. A 0 has one of four colours, according to
    the partial sums of its row and its column.

    Args:
        sample: One sample of `AlternatingSignMatrices`.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `sample` does not have two axes.

    Example:
        >>> from jaxcftp import plot
        >>> from matplotlib.figure import Figure
        >>> ax = plot.square_ice([[0, 1, 0], [1, -1, 1], [0, 1, 0]], ax=Figure().subplots())
        >>> len(ax.images)
        1
    """
    matrix, ax = _one(sample), axes(ax)
    kind = np.where(matrix == 0, 2 * matrix.cumsum(0) + matrix.cumsum(1), 4 + (matrix < 0))
    ax.imshow(to_rgba_array([*COLOURS, "black", "white"])[kind], interpolation="nearest")
    ax.set(xticks=[], yticks=[])
    return ax


def _one(sample: ArrayLike) -> np.ndarray:
    if np.ndim(sample) != 2:
        raise ValueError(f"draw one sample, such as samples[0], not shape {np.shape(sample)}")
    return np.asarray(sample)


def _tiles(kinds: list[np.ndarray], ax: Axes | None) -> Axes:
    """Draw polygons, with one colour for each array [tiles, corners, 2] in `kinds`."""
    ax, width = axes(ax), min(1.0, 20 / sum(map(len, kinds)) ** 0.5)
    for corners, colour in zip(kinds, COLOURS, strict=False):
        tiles = PolyCollection(
            list(corners), facecolors=colour, edgecolors="0.15", linewidths=width
        )
        ax.add_collection(tiles)
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax
