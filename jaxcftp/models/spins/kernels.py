"""Choose the fastest heat-bath kernel that can serve an Ising model."""

import jax.numpy as jnp
import numpy as np

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common import parameters
from jaxcftp.models.spins import weighted
from jaxcftp.models.spins.field_lattice import field_lattice
from jaxcftp.models.spins.lattice import fits, lattice
from jaxcftp.models.spins.odds import odds


def spin_kernel(
    graph: Graph,
    weights: Numbers,
    field: Numbers,
    values: tuple[int, int],
    clamp: Numbers | None,
    method: str,
) -> Kernel:
    """Make a kernel for π ∝ exp(Σ w_ij x_i x_j + Σ h_i x_i).

    `method` is "heat_bath" or "random_site". `clamp` is shaped like a sample, with NaN at the free
    vertices.
    """
    if method == "heat_bath" and fits(graph, weights):
        tuned = lattice(graph, weights, field, values) if clamp is None else None
        return tuned or field_lattice(graph, weights, field, values, clamp)
    xp = namespace(weights, field)
    weights = xp.broadcast_to(weights, len(graph.edges))
    field = xp.broadcast_to(field, graph.shape).ravel()
    is_clamp_known = clamp is not None and not is_traced(clamp)
    held = np.asarray(clamp) if is_clamp_known else np.full(graph.shape, np.nan)
    free = weighted.free_part(graph, (~np.isnan(held)).tobytes())
    if is_clamp_known:  # A clamped neighbour becomes part of the field.
        field = field + parameters.from_neighbours(graph, weights, np.nan_to_num(held.ravel()))
    tables = odds(free.around, weights[free.edges], field[free.vertices], values)
    if clamp is not None and not is_clamp_known:
        # A traced clamp cannot shape the sweep, so an infinite bias holds each clamped vertex.
        forced = jnp.where(clamp.ravel() == values[1], np.float32(np.inf), np.float32(-np.inf))
        tables = tables._replace(bias=jnp.where(jnp.isnan(clamp.ravel()), tables.bias, forced))
    build = weighted.heat_bath if method == "heat_bath" else weighted.random_site
    return build(free, tables, held == values[1], np.array(values, np.int8))
