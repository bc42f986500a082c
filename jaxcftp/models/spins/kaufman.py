"""The exact partition function of the two-dimensional Ising model on a torus, with no field.

For ±1 spins with coupling K on a torus of m rows and n columns,

    Z = ½ (2 sinh 2K)^(mn/2) (Z₁ + Z₂ + Z₃ + Z₄).

The four terms are the products of 2 cosh(m γ_k / 2) and of 2 sinh(m γ_k / 2), over the odd and over
the even k from 0 to 2n - 1. Here cosh γ_k = cosh 2K coth 2K - cos(πk / n), and γ_0 is negative
above the critical temperature. We evaluate all of this in log space.

Kaufman (1949), Physical Review 76, 1232–1243.
"""

import math

import numpy as np
import scipy

from jaxcftp.models.spins.terms import FORBIDDEN, Terms

# Below the first coupling or above the second, log Z equals its limiting form in float64.
_FREE, _FROZEN = 1e-9, 20.0
_ROUNDING = 1e-14  # A field this small, relative to the terms that it came from, counts as 0.


def log_partition(terms: Terms) -> float | None:
    """Return log Z if the terms are such a model, with any two values, and otherwise None."""
    graph = terms.graph
    sides = [side for side in graph.shape if side > 1]
    is_torus = graph.periodic is not None and len(sides) == sum(graph.periodic) == 2
    if not is_torus or len(terms.values) != 2 or terms.clamp is not None:
        return None
    if terms.pair is None or terms.weights.ndim or len(terms.own) > 1:
        return None
    table, own = np.asarray(terms.edge_tables(np.zeros(1, int))[0]), np.asarray(terms.own[0])
    # Each vertex is the first end of two edges, and the second end of two.
    field = (own[1] - own[0]) / 2 + (table[1, 1] - table[0, 0])
    if abs(field) > _ROUNDING * abs(table).max() or table.min() < FORBIDDEN / 2:
        return None
    coupling = (np.trace(table) - table[0, 1] - table[1, 0]) / 4
    if coupling < 0 and any(side % 2 for side in sides):  # Such an antiferromagnet is frustrated.
        return None
    constant = graph.num_vertices * (own.mean() + 2 * table.mean())
    return float(constant + _of_unit_spins(sides[0], sides[1], abs(coupling)))


def _of_unit_spins(rows: int, columns: int, coupling: float) -> float:
    """Return log Z for ±1 spins with a coupling that is not negative."""
    sites = rows * columns
    if coupling < _FREE:
        return sites * math.log(2)
    if coupling > _FROZEN:
        return 2 * sites * coupling + math.log(2)
    sinh = math.sinh(2 * coupling)
    # This is cosh γ - 1, in a form with no cancellation at the critical point, where sinh is 1.
    half_angles = np.pi * np.arange(2 * columns) / (2 * columns)
    excess = (sinh - 1) ** 2 / sinh + 2 * np.sin(half_angles) ** 2
    half = rows * np.arcsinh(np.sqrt(excess / 2))
    with np.errstate(divide="ignore"):  # One sinh is 0 at the critical point.
        log_cosh, log_sinh = half + np.log1p(np.exp(-2 * half)), half + np.log(-np.expm1(-2 * half))
    products = [logs[parity::2].sum() for parity in (1, 0) for logs in (log_cosh, log_sinh)]
    # The first γ is negative above the critical temperature, and so is the last product.
    total = scipy.special.logsumexp(products, b=[1, 1, 1, math.copysign(1, sinh - 1)])
    return sites / 2 * math.log(2 * sinh) + total - math.log(2)
