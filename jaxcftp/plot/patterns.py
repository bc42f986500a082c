"""One pattern of points."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from numpy.typing import ArrayLike

from jaxcftp.models.points import windows
from jaxcftp.plot.canvas import COLOURS, axes


def points(sample: ArrayLike, model: Any = None, *, ax: Axes | None = None) -> Axes:
    """One sample of a point process; of more than two dimensions, seen along the later ones.

    With its `model`, the window is shown, and discs that overlap where points interact.
    """
    x = np.asarray(sample, float)
    if x.ndim != 2:
        raise ValueError(f"draw one pattern, such as samples[0], not shape {x.shape}")
    x, ax, dims = x[~np.isnan(x[:, 0])], axes(ax), x.shape[1]
    x = np.pad(x, ((0, 0), (0, 1)))[:, :2]
    size = float(np.clip(1500 / max(len(x), 1), 0.5, 12))
    ax.scatter(x[:, 0], x[:, 1], s=size, c="black", linewidths=0)
    if model is not None:
        reach, box = float(model.reach), windows.box_of(model.window)
        if dims <= 2:
            style: Any = {"offset_transform": ax.transData, "color": COLOURS[0], "alpha": 0.3}
            ax.add_collection(EllipseCollection(reach, reach, 0, units="xy", offsets=x, **style))
        if (boundary := windows.boundary_of(model.window)) is not None:
            sides = list(boundary.T.reshape(-1, 2, 2))
            ax.add_collection(LineCollection(sides, colors="black", linewidths=1, clip_on=False))
        limits, half = list(zip(*box, strict=True)), max(reach, box.sides[0] / 20)
        ax.set(xlim=limits[0], ylim=limits[1] if dims > 1 else (-half, half))
    ax.set(aspect="equal", **({"yticks": []} if dims == 1 else {}))
    return ax
