"""Draw samples and diagnostics with Matplotlib.

Each function draws on the axes `ax`, or on a new figure if none are given, and returns the axes.
"""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("pictures need Matplotlib; install it with: pip install matplotlib")

from jaxcftp.plot.diagnostics import coalescence_times, law, sandwich
from jaxcftp.plot.patterns import points
from jaxcftp.plot.states import hard_core, lattice, vertices
from jaxcftp.plot.tilings import dominoes, lozenges, square_ice
from jaxcftp.plot.verdicts import comparison

__all__ = [
    "coalescence_times",
    "comparison",
    "dominoes",
    "hard_core",
    "lattice",
    "law",
    "lozenges",
    "points",
    "sandwich",
    "square_ice",
    "vertices",
]
