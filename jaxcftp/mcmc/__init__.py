"""Ordinary forward MCMC, to use alongside exact samples.

- `metropolis_hastings`, `random_walk`, `gibbs` and `conditional` build steps, which are pure
  functions `step(state, key)`.
- `metropolis_hastings_matrix`, `random_walk_matrix` and `gibbs_matrix` give the transition matrices
  of those steps on a finite space.
- `run` runs many chains forwards, and `integrate` turns draws or paths into an `Estimate`.
"""

from jaxcftp.mcmc.estimates import Estimate, integrate
from jaxcftp.mcmc.forward import run
from jaxcftp.mcmc.matrices import gibbs_matrix, metropolis_hastings_matrix, random_walk_matrix
from jaxcftp.mcmc.steps import conditional, gibbs, metropolis_hastings, random_walk

__all__ = [
    "Estimate",
    "conditional",
    "gibbs",
    "gibbs_matrix",
    "integrate",
    "metropolis_hastings",
    "metropolis_hastings_matrix",
    "random_walk",
    "random_walk_matrix",
    "run",
]
