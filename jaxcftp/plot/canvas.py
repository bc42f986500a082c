"""What the pictures share."""

from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")  # distinct with any colour vision


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # picks a backend, so only when the caller has no figure

    return pyplot.subplots(layout="constrained")[1]
