"""The built-in models, with one package for each family.

- `spins`: the Ising, Potts, Blume–Capel and hard-core models, and Markov random fields.
- `clusters`: the random-cluster model, whose kernel also samples Ising and Potts ferromagnets.
- `tilings`: dominoes, lozenges, plane partitions and alternating sign matrices.
- `points`: repulsive point processes.
- `chains`: a Markov chain given by its transition matrix.
- `common`: the parameter checks, random bits and observables that several families share.

A *model* is a frozen pytree of what its user gave. Its `build` method makes a *kernel*, which holds
the tables and the code that the driver runs. Users import the models from `jaxcftp` itself.
"""
