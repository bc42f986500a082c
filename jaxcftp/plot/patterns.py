"""Draw a sample of a point process."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from numpy.typing import ArrayLike

from jaxcftp.models.points import windows
from jaxcftp.models.points.process import Process
from jaxcftp.plot.canvas import COLOURS, axes


def points(sample: ArrayLike, model: Process | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one sample of a point process.

    A pattern in more than two dimensions is projected onto its first two coordinates.

    Args:
        sample: One pattern, of shape [points, dimensions]. Rows of NaN are padding, and are
            skipped.
        model: The `Strauss` or `PointProcess` model of the sample. With it, the plot shows the
            window. In one or two dimensions, each point also gets a disc of diameter `reach`, so
            that discs overlap where points interact.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `sample` does not have two axes.

    Example:
        >>> import jaxcftp
        >>> from jaxcftp import plot
        >>> from matplotlib.figure import Figure
        >>> model = jaxcftp.Strauss(3, gamma=0.5, reach=0.2)
        >>> ax = plot.points([[0.2, 0.3], [0.3, 0.4], [0.8, 0.6]], model, ax=Figure().subplots())
        >>> len(ax.collections[0].get_offsets())
        3
    """
    x = np.asarray(sample, float)
    if x.ndim != 2:
        raise ValueError(f"draw one pattern, such as samples[0], not shape {x.shape}")
    x, ax, dims = x[~np.isnan(x[:, 0])], axes(ax), x.shape[1]
    x = np.pad(x, ((0, 0), (0, 1)))[:, :2]  # Points on a line get a second coordinate of 0.
    size = float(np.clip(1500 / max(len(x), 1), 0.5, 12))
    ax.scatter(x[:, 0], x[:, 1], s=size, c="black", linewidths=0)
    if model is not None:
        reach, box = float(model.reach), windows.box_of(model.window)
        if dims <= 2:
            style: dict[str, Any] = {
                "offset_transform": ax.transData,
                "color": COLOURS[0],
                "alpha": 0.3,
            }
            ax.add_collection(EllipseCollection(reach, reach, 0, units="xy", offsets=x, **style))
        if (boundary := windows.boundary_of(model.window)) is not None:
            sides = list(boundary.T.reshape(-1, 2, 2))
            ax.add_collection(LineCollection(sides, colors="black", linewidths=1, clip_on=False))
        limits, half = list(zip(*box, strict=True)), max(reach, box.sides[0] / 20)
        ax.set(xlim=limits[0], ylim=limits[1] if dims > 1 else (-half, half))
    ax.set(aspect="equal")
    if dims == 1:
        ax.set(yticks=[])
    return ax
