"""The method "elimination", and exact partition functions of spin models.

The method has two forms, and this module picks the cheaper. Plain `elimination` keeps a table for
each spin, and suits a graph of any size with a low treewidth. `conditioning` sums over a cutset in
bounded memory, and suits a small dense graph or a restricted Boltzmann machine. A *price* is an
estimated time in nanoseconds, as in `methods`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcftp.core.kernel import Kernel
from jaxcftp.models.spins import conditioning, elimination, kaufman
from jaxcftp.models.spins.methods import Method
from jaxcftp.models.spins.terms import Terms

_TABLE_ENTRY, _TABLE_SPIN = 15, 60_000  # The price of plain tables, per entry and per spin.
_DRAWN_SPIN = 6  # The price of drawing one spin of one sample.
_COMPILING = 1e9  # The price of compiling the sum for conditioning.
_BATCH = 1000  # The number of samples that are assumed to share the price of the tables.
_ROW_TABLE_ENTRY = 10  # The price per entry in `sample_each`, which makes tables on the device.
_ROW_SPINS = 1024  # With more spins, the tables of `sample_each` take too long to compile.


def log_partition(terms: Terms) -> float | None:
    """Return log Z by Kaufman's formula or by elimination, or None if neither applies."""
    if (by_formula := kaufman.log_partition(terms)) is not None:
        return by_formula
    if (plan := _conditioning_plan(terms)) is not None:
        return conditioning.log_partition(terms, plan)
    return elimination.log_partition(terms) if elimination.entries(terms) < math.inf else None


def price(terms: Terms) -> float:
    """Return the price of one sample in a batch, or infinity if elimination is out of reach."""
    plan = _conditioning_plan(terms)
    tables = _plain_tables_price(terms) if plan is None else _COMPILING + plan.price
    return tables / _BATCH + _DRAWN_SPIN * terms.graph.num_vertices


def least_price(terms: Terms) -> float:
    """Return a lower bound on `price`, without searching for an order or a cutset."""
    # A wide grid with no clamp can be served only by conditioning, if at all.
    is_too_wide = elimination.is_too_wide_a_grid(terms.graph) and np.isnan(terms.fixed()).all()
    tables = _COMPILING if is_too_wide else _TABLE_SPIN * terms.graph.num_vertices
    return min(tables, _COMPILING) / _BATCH + _DRAWN_SPIN * terms.graph.num_vertices


def _plain_tables_price(terms: Terms) -> float:
    return _TABLE_ENTRY * elimination.entries(terms) + _TABLE_SPIN * terms.graph.num_vertices


def _conditioning_plan(terms: Terms) -> conditioning.Plan | None:
    """Return a plan if conditioning is the cheaper form. It needs concrete parameters."""
    plain = _plain_tables_price(terms)
    if plain < _COMPILING or terms.is_traced():
        return None
    plan = conditioning.plan_for(terms)
    return plan if plan is not None and _COMPILING + plan.price < plain else None


def _kernel(terms: Terms) -> Kernel | Callable[[], Kernel]:
    plan = _conditioning_plan(terms)
    if plan is None:
        return elimination.elimination(terms)
    # The sum is slow, so it is put off until the first sample is wanted.
    return functools.cache(lambda: conditioning.conditioned(terms, plan))


def _row_price(terms: Terms) -> float:
    if terms.graph.num_vertices > _ROW_SPINS:
        return math.inf
    return _ROW_TABLE_ENTRY * elimination.entries(terms)


ELIMINATION: Method[Any] = Method(
    "elimination",
    _kernel,
    price=price,
    least_price=least_price,
    row_price=_row_price,
    serves_traced=lambda terms: elimination.entries(terms) < math.inf,
    is_last_resort=True,
    runs_a_chain=False,
)
