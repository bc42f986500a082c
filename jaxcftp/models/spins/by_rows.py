"""Choose a method for each row of `sample_each`, where a *row* is one model of a batch.

The choice for a row depends only on that row's model, so its sample does not depend on the others.

A trial on the host for each of thousands of rows would cost far more than their samples. So the
rows that are not obviously hot have their trials together, on the device. A trial is one run of
heat bath with a fixed key, for as many sweeps as the cheapest other method would cost. Only the
rows that do not coalesce in it take another method.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxcftp.core.model import AUTO
from jaxcftp.core.protocols import MakesKernel, RowGroup, RowTrial
from jaxcftp.core.rows import Stacked
from jaxcftp.models.spins.methods import Method, named
from jaxcftp.models.spins.terms import Terms

_LEAST_SWEEPS, _MOST_SWEEPS = 64, 2000  # The limits on the length of a trial.


def groups(rows: Stacked, methods: Sequence[Method], trial: RowTrial) -> list[RowGroup]:
    """Divide rows of spin models among `methods`, the first of which is heat bath."""
    numbers = np.arange(rows.count)
    requested = rows.as_one().requested("method")
    if requested != AUTO:
        method = named(methods, requested)
        if method.for_row is None:
            return [RowGroup(numbers, rows)]
        return _by_structure(
            {j: _for_row(rows, j, method, required=True) for j in range(rows.count)}
        )

    terms, flips = _shared_terms(rows), methods[0]
    prices = {x: x.row_price(terms) for x in reversed(methods) if x.row_price is not None}
    sweep_price = prices.pop(flips)
    rivals = sorted((x for x in prices if prices[x] < math.inf), key=prices.__getitem__)
    left = numbers
    if rivals and not flips.obstacle(terms):
        sweeps = int(np.clip(prices[rivals[0]] / sweep_price, _LEAST_SWEEPS, _MOST_SWEEPS))
        strongest = rows.as_one().strongest_couplings(rows)
        if flips.surely_coalesces is not None and strongest is not None:
            left = numbers[~flips.surely_coalesces(terms, strongest, sweeps)]
        if len(left):
            left = left[~trial(_with_method(rows, flips).take(left), left, sweeps)]

    found = []
    for method in rivals:
        if method.for_row is None:
            found.append(RowGroup(left, _with_method(rows, method).take(left)))
            break
        forms = {j: _for_row(rows, j, method, required=False) for j in left.tolist()}
        found += _by_structure(forms)
        left = left[[form is None for form in forms.values()]]
    # Heat bath takes the rows that passed the trial, and those that no other method can serve.
    rest = np.setdiff1d(numbers, [j for group in found for j in group.numbers])
    found.insert(0, RowGroup(rest, _with_method(rows, flips).take(rest)))
    return [group for group in found if len(group.numbers)]


def _with_method(rows: Stacked, method: Method) -> Stacked:
    return rows.edited(lambda model: model.with_unchecked(method=method.name))


def _shared_terms(rows: Stacked) -> Terms:
    """Return the first row's terms, without what may be true of that row alone."""
    terms = rows.row(0).terms_for_rows()
    if rows.varies(rows.as_one().clamp):
        return dataclasses.replace(terms, clamp=None)
    return terms


def _for_row(rows: Stacked, j: int, method: Method, required: bool) -> MakesKernel | None:
    """Return row j in the method's own form, or None if the method cannot serve it.

    An invalid row raises ValueError, and so does a row that cannot be served if it is `required`.
    """
    assert method.for_row is not None
    model, is_valid = rows.row(j), False
    try:
        model.usual_forms()  # A row has not been through the constructor.
        is_valid = True
        return method.for_row(model.terms())
    except ValueError as error:
        if is_valid and not required:
            return None
        raise ValueError(f"in row {j}, {error}") from None


def _by_structure(forms: dict[int, MakesKernel | None]) -> list[RowGroup]:
    """Group the rows whose forms can be stacked, having the same pytree structure and shapes."""
    members = collections.defaultdict(list)
    for j, form in forms.items():
        if form is not None:
            leaves, structure = jax.tree.flatten(form)
            members[structure, *map(np.shape, leaves)].append(j)
    return [RowGroup(np.array(js), Stacked.of([forms[j] for j in js])) for js in members.values()]
