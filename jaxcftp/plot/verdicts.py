"""Plot a `Comparison` of samples with exact samples."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcftp.checks import Comparison
from jaxcftp.plot.canvas import COLOURS, axes

_BINS, _COLUMNS, _MARGIN = 30, 2, 0.07
# A statistic's name is plain text, even if it contains a dollar sign.
_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def comparison(result: Comparison, *, ax: Axes | None = None) -> Axes:
    """Plot histograms of each scalar statistic, for the samples and for the exact samples.

    Each statistic has its own panel, with its p-value. The title is the verdict.

    Args:
        result: The `Comparison` from `checks.compare` or `checks.check_invariance`.
        ax: The axes whose area the panels fill. By default, a new figure is made.

    Returns:
        The axes. The panels are their `child_axes`.

    Example:
        >>> import numpy as np
        >>> from jaxcftp import checks, plot
        >>> from matplotlib.figure import Figure
        >>> x, exact = np.random.default_rng(0).normal(size=(2, 1000))
        >>> ax = plot.comparison(checks.compare(x, exact), ax=Figure().subplots())
        >>> len(ax.child_axes)
        1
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
        exact_shares = np.histogram(exact.astype(float), edges)[0] / len(exact)
        our_shares = np.histogram(ours.astype(float), edges)[0] / len(ours)
        panel.stairs(exact_shares, edges, fill=True, color=COLOURS[0], label="exact", alpha=0.35)
        panel.stairs(our_shares, edges, color=COLOURS[1], label="samples", linewidth=1.5)
        title = f"{name[:40]}: p = {result.statistics[name].p_value:.2g}"
        panel.set_title(title, fontsize="small", **_TEXT)
        panel.tick_params(labelsize="x-small", left=False, labelleft=False)
        if number == 0:
            panel.legend(fontsize="x-small", frameon=False)
    return ax


def _edges(values: np.ndarray) -> np.ndarray:
    """Bin edges. On evenly spaced values, each bin spans equally many, so none looks empty."""
    distinct = np.unique(values)
    if len(distinct) == 1:
        return distinct + np.array([-0.5, 0.5])
    spacing, span = np.median(np.diff(distinct)), np.ptp(distinct)
    width = spacing * math.ceil(span / spacing / _BINS)
    return distinct[0] - spacing / 2 + width * np.arange(math.ceil((span + spacing) / width) + 1)
