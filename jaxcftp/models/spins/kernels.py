"""The kernel of spin flips that suits an Ising model."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import is_traced
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common import parameters
from jaxcftp.models.spins import weighted
from jaxcftp.models.spins.field_lattice import field_lattice
from jaxcftp.models.spins.lattice import fits, lattice
from jaxcftp.models.spins.odds import odds


def spin_kernel(
    graph: Graph, weights: Any, field: Any, values: tuple[int, int], clamp: Any, method: str
) -> Kernel:
    """For π ∝ exp(Σ weights x x + Σ field x). `method` is "heat_bath" or "random_site"."""
    if method == "heat_bath" and fits(graph, weights):
        tuned = lattice(graph, weights, field, values) if clamp is None else None
        return tuned or field_lattice(graph, weights, field, values, clamp)
    xp, known = namespace(weights, field), not (clamp is None or is_traced(clamp))
    weights = xp.broadcast_to(weights, len(graph.edges))
    field = xp.broadcast_to(field, graph.shape).ravel()
    held = clamp if known else np.full(graph.shape, np.nan)
    free = weighted.free_part(graph, (~np.isnan(held)).tobytes())
    if known:  # a clamped neighbour is part of the field
        field = field + parameters.from_neighbours(graph, weights, np.nan_to_num(held.ravel()))
    tables = odds(free.around, weights[free.edges], field[free.vertices], values)
    if is_traced(clamp):  # the vertex is swept all the same, and can only go one way
        forced = jnp.where(clamp.ravel() == values[1], np.float32(np.inf), np.float32(-np.inf))
        tables = tables._replace(bias=jnp.where(jnp.isnan(clamp.ravel()), tables.bias, forced))
    build = weighted.heat_bath if method == "heat_bath" else weighted.random_site
    return build(free, tables, held == values[1], np.array(values, np.int8))
