"""Models of spins on a graph, and the methods that sample them.

The public models are in `ising`, `potts`, `blume_capel`, `markov_field` and `hard_core`. The other
modules fall into four groups.

- The common form of a model: `model`, `terms`, `tables`, `weights` and `infinite_field`.
- Kernels for coupling from the past. For two values, `kernels` chooses among `lattice` (with
  `planes`), `field_lattice` and `weighted` (with `odds`). For more values there are `several` and
  `table_sets`. `ferromagnet` hands an Ising model to the random-cluster sampler.
- Exact methods that run no chain: `exact`, `elimination`, `conditioning`, `cutset` and `kaufman`.
- The choice of a method: `methods`, `prices`, `trial`, `by_rows`, and the lists of methods in
  `ising_methods`, `potts_methods` and `table_methods`.
"""
