"""What the pictures share."""

from collections.abc import Sequence

from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")  # distinct with any colour vision


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # picks a backend, so only when the caller has no figure

    return pyplot.subplots(layout="constrained")[1]


def name_ticks(ax: Axes, labels: Sequence[object]) -> None:
    """Users' labels are text: a dollar sign in one does not start a formula."""
    names = [str(x)[:48] for x in labels]
    turn = 90 if len(names) * max(map(len, names)) > 50 else 0
    ax.set_xticks(range(len(names)), names, rotation=turn, parse_math=False, usetex=False)
