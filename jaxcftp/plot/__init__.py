"""Pictures. Each function draws on `ax`, or on new axes, and returns the axes."""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("pictures need Matplotlib; install it with: pip install matplotlib")

from jaxcftp.plot.states import lattice

__all__ = ["lattice"]
