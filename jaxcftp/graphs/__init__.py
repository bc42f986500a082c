"""Graphs, and the tables that the kernels derive from them.

`graph` defines `Graph` and `grid`. `convert` and `labels` accept other libraries' graphs and
matrices. The remaining modules plan the order of a kernel's work:

- `colouring` and `stencil` find the spins that can be updated at the same time.
- `ordering` finds an order for variable elimination.
- `separators`, `sweep_plan` and `boxes` plan a sweep over the bonds of a random-cluster model.

All of this runs on the host before sampling begins, and uses only NumPy and SciPy.
"""
