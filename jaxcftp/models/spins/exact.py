"""The method "elimination", which every spin model has, and the exact partition functions.

Elimination has two forms. The plain one keeps a table for each spin, and suits a thin graph of any
size. The one with conditioning keeps little, and suits a small dense graph or a Boltzmann machine.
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

# In nanoseconds: plain elimination's tables for each entry and each spin, and drawing a spin.
_TABLE_ENTRY, _TABLE_SPIN, _DRAWN_SPIN = 15, 60_000, 6
_COMPILING = 1e9  # What conditioning takes before it begins its sum.
_BATCH = 1000  # The number of samples among which the price of tables is shared.
_ROW_TABLE_ENTRY = 10  # On the device, with a model for each row.
_ROW_SPINS = 1024  # With more, tables for each row take too long to compile.


def log_partition(terms: Terms) -> float | None:
    """log Z by a formula or by elimination, or None if neither reaches it."""
    if (by_formula := kaufman.log_partition(terms)) is not None:
        return by_formula
    if (plan := _conditioning_plan(terms)) is not None:
        return conditioning.log_partition(terms, plan)
    return elimination.log_partition(terms) if elimination.entries(terms) < math.inf else None


def price(terms: Terms) -> float:
    """Of one sample in a batch, or infinity if elimination is out of reach."""
    plan = _conditioning_plan(terms)
    tables = _plain_tables_price(terms) if plan is None else _COMPILING + plan.price
    return tables / _BATCH + _DRAWN_SPIN * terms.graph.num_vertices


def least_price(terms: Terms) -> float:
    """A bound that needs no plan. A wide grid with no clamp is left to conditioning, if at all."""
    is_too_wide = elimination.is_too_wide_a_grid(terms.graph) and np.isnan(terms.fixed()).all()
    tables = _COMPILING if is_too_wide else _TABLE_SPIN * terms.graph.num_vertices
    return min(tables, _COMPILING) / _BATCH + _DRAWN_SPIN * terms.graph.num_vertices


def _plain_tables_price(terms: Terms) -> float:
    return _TABLE_ENTRY * elimination.entries(terms) + _TABLE_SPIN * terms.graph.num_vertices


def _conditioning_plan(terms: Terms) -> conditioning.Plan | None:
    """A plan, if conditioning is the cheaper form. Its sum needs concrete parameters."""
    plain = _plain_tables_price(terms)
    if plain < _COMPILING or terms.is_traced():
        return None
    plan = conditioning.plan_for(terms)
    return plan if plan is not None and _COMPILING + plan.price < plain else None


def _kernel(terms: Terms) -> Kernel | Callable[[], Kernel]:
    plan = _conditioning_plan(terms)
    if plan is None:
        return elimination.elimination(terms)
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
