"""The method for each row of `sample_each`, from that row's model alone.

A trial on the host for each of thousands of rows would cost far more than their samples. So a row
that is not plainly hot has its trial on the device, with the others: one run of spin flips with a
fixed key, for as many sweeps as another method would cost. Only rows that fail it take another.
"""

import collections
import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcftp.core.pytree import assign
from jaxcftp.core.rows import Stacked
from jaxcftp.models.spins import choice

Trial = Callable[[Stacked, np.ndarray, int], np.ndarray]  # whether rows meet from so far back
_LEAST_SWEEPS, _MOST_SWEEPS = 64, 2000


def groups(rows: Stacked, trial: Trial) -> list[tuple[np.ndarray, Stacked]]:
    """The numbers of some rows, and for each of them something that has a `_kernel`."""
    template, numbers = rows.as_one(), np.arange(rows.count)
    auto, method = template._origin.auto, vars(template)["method"]
    if not auto and method != "random_cluster":
        return [(numbers, rows)]
    spins = _having(rows, "heat_bath")
    prices = choice.row_prices(_structure(rows))
    if not template._has_bonds():
        prices = prices._replace(bonds=np.inf)
    quick = np.zeros(rows.count, bool)
    if auto and template._has_spins():
        rival = min(prices.bonds, prices.elimination)
        if rival == np.inf:
            return [(numbers, spins)]
        sweeps = int(np.clip(rival / prices.sweep, _LEAST_SWEEPS, _MOST_SWEEPS))
        quick = np.array(template._is_hot(_strongest(rows), sweeps, not rows.row(0).weights.ndim))
        if len(doubtful := numbers[~quick]):
            quick[doubtful] = trial(spins.take(doubtful), doubtful, sweeps)
    clusters, rest = collections.defaultdict(list), []
    for j in numbers[~quick]:
        bonds = _bonds(rows, j, auto) if not auto or prices.bonds < prices.elimination else None
        if bonds is not None:
            leaves, structure = jax.tree.flatten(bonds)
            clusters[structure, *map(np.shape, leaves)].append((j, bonds))
        elif prices.elimination < np.inf:
            rest.append(j)
        else:
            quick[j] = True  # nothing suits it better
    found = [(numbers[quick], spins.take(numbers[quick]))]
    found.append((numbers[rest], _having(rows, "elimination").take(numbers[rest])))
    for members in clusters.values():
        found.append((np.array([j for j, _ in members]), Stacked.of([x for _, x in members])))
    return [x for x in found if len(x[0])]


def _having(rows: Stacked, method: str) -> Stacked:
    def changed(model: Any) -> Any:
        model = copy.copy(model)
        assign(model, method=method)
        return model

    return rows.edited(changed)


def _structure(rows: Stacked) -> Any:
    """The first row's terms, without a clamp that differs from row to row."""
    template, first = rows.as_one(), rows.row(0)
    terms = first._terms()._replace(weights=first.weights)  # even if this row's are all equal
    return terms._replace(clamp=None) if rows.varies(template.clamp) else terms


def _strongest(rows: Stacked) -> np.ndarray:
    template = rows.as_one()
    largest = [
        abs(x).reshape(rows.count if rows.varies(x) else 1, -1).max(1, initial=0)
        for x in (template.beta, template.weights)
    ]
    return np.broadcast_to(largest[0] * largest[1], rows.count)


def _bonds(rows: Stacked, j: int, auto: bool) -> Any:
    checked = False
    try:
        rows.row(j)._check()  # a row has not been through the constructor
        checked = True
        return rows.row(j)._bonds_for_row()
    except ValueError as error:
        if auto and checked:  # it is valid, but has no bonds
            return None
        raise ValueError(f"in row {j}, {error}") from None
