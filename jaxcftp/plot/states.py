"""One sample of a model on a graph."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxcftp.plot.canvas import axes


def lattice(sample: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """One sample on a grid, high values dark. Of more than two dimensions, the first slice."""
    ax, x = axes(ax), np.atleast_2d(sample).astype(float)
    low, high = min(x.min(), 0), max(x.max(), 1)
    colours = "Blues" if high == 1 else "viridis_r"
    ax.imshow(x[(0,) * (x.ndim - 2)], cmap=colours, vmin=low, vmax=high, interpolation="nearest")
    ax.set(xticks=[], yticks=[])
    return ax
