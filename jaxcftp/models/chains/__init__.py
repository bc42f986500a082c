"""A Markov chain on finitely many states, given by its transition matrix.

`model` holds the public class, and `matrix` checks its matrix. `maps` turns the matrix into random
maps of the states and tests whether they can coalesce. `kernels` runs those maps, and explains why
the samples are exact.
"""
