"""The colours, axes and tick labels that the plots share."""

from collections.abc import Sequence

from matplotlib.axes import Axes

# These colours stay distinct for readers with colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")
_LONGEST_LABEL = 48
_CHARACTERS_ACROSS = 50  # Tick labels that need more room than this are turned upright.


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # pyplot chooses a backend, so it is imported only when the caller has no figure.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def name_ticks(ax: Axes, labels: Sequence[object]) -> None:
    """Label the x axis with plain text, so that a dollar sign does not start a formula."""
    names = [str(x)[:_LONGEST_LABEL] for x in labels]
    rotation = 90 if len(names) * max(map(len, names)) > _CHARACTERS_ACROSS else 0
    ax.set_xticks(range(len(names)), names, rotation=rotation, parse_math=False, usetex=False)
