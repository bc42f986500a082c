"""A picture of a `Comparison`."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcftp.checks import Comparison
from jaxcftp.plot.canvas import COLOURS, axes

_BINS, _COLUMNS, _MARGIN = 30, 2, 0.07
# A statistic's name is not a formula.
_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def comparison(result: Comparison, *, ax: Axes | None = None) -> Axes:
    """A histogram of each statistic that is a number, for the samples and for the exact samples.

    Args:
        result: What `checks.compare` or `checks.check_invariance` returned.
        ax: The axes whose area the panels fill. The title is the verdict.

    Returns:
        Those axes. The panels are their `child_axes`.
    """
    ax = axes(ax)
    ax.set_axis_off()
    ax.set_title(textwrap.fill(result.verdict, 70), fontsize="medium", **_TEXT)
    columns = min(_COLUMNS, max(len(result.values), 1))
    rows = math.ceil(len(result.values) / columns)
    for number, (name, (ours, exact)) in enumerate(result.values.items()):
        row, column = divmod(number, columns)
        corner = column / columns, 1 - (row + 1) / rows
        panel = ax.inset_axes((*corner, 1 / columns - _MARGIN, (1 - 4 * _MARGIN) / rows))
        edges = _edges(np.append(ours, exact).astype(float))
        for values, filled, label in ((exact, True, "exact"), (ours, False, "samples")):
            shares = np.histogram(values.astype(float), edges)[0] / len(values)
            style: dict[str, Any] = {"alpha": 0.35} if filled else {"linewidth": 1.5}
            panel.stairs(
                shares, edges, fill=filled, color=COLOURS[not filled], label=label, **style
            )
        title = f"{name[:40]}: p = {result.statistics[name].p_value:.2g}"
        panel.set_title(title, fontsize="small", **_TEXT)
        panel.tick_params(labelsize="x-small", left=False, labelleft=False)
        if not number:
            panel.legend(fontsize="x-small", frameon=False)
    return ax


def _edges(values: np.ndarray) -> np.ndarray:
    """For values on a lattice, each bin holds as many of its points, so that none looks empty."""
    distinct = np.unique(values)
    if len(distinct) == 1:
        return distinct + np.array([-0.5, 0.5])
    spacing, span = np.median(np.diff(distinct)), np.ptp(distinct)
    width = spacing * math.ceil(span / spacing / _BINS)
    return distinct[0] - spacing / 2 + width * np.arange(math.ceil((span + spacing) / width) + 1)
