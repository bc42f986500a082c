"""Pictures. Each function draws on `ax`, or on new axes, and returns the axes."""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("pictures need Matplotlib; install it with: pip install matplotlib")

from jaxcftp.plot.diagnostics import coalescence_times, law, sandwich
from jaxcftp.plot.states import lattice, vertices

__all__ = ["coalescence_times", "lattice", "law", "sandwich", "vertices"]
