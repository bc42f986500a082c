"""Graphs and the plans made from them: NumPy and SciPy only, once, on the host."""
