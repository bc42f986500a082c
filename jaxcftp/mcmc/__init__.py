"""Metropolis and Gibbs steps, their matrices, a forward runner and Monte Carlo integration."""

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
