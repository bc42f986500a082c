"""What the models of spins on a graph share: a log weight, elimination, and a choice of method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core.arguments import require_choice
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import Tuned
from jaxcftp.core.pytree import assign, is_traced
from jaxcftp.core.rows import Stacked
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common import parameters
from jaxcftp.models.spins import by_rows, choice, elimination
from jaxcftp.models.spins.terms import Terms


class SpinModel(Tuned):
    graph: Any
    beta: Any
    weights: Any
    clamp: Any
    method: str
    _choice = "method"
    _methods: ClassVar[tuple[str, ...]]

    def log_weight(self, x: ArrayLike) -> Any:
        """The unnormalised log probability of one state or of a batch; -inf if it cannot occur.

        It is float64 NumPy for NumPy states and concrete parameters, and otherwise JAX.
        """
        return self._terms().log_weight(x)

    def _terms(self) -> Terms:
        raise NotImplementedError

    def _check(self) -> None:
        """Check the fields, and put them in their usual form."""
        raise NotImplementedError

    def _quickest(self, elimination_price: Callable[[], float]) -> str:
        raise NotImplementedError

    def _chain(self, method: str) -> Kernel:
        raise NotImplementedError

    def _bonds_for_row(self) -> Any:
        """This concrete model as a pytree with a `_kernel` of bonds, or None if it has none."""
        return None

    def _is_hot(self, strongest: np.ndarray, sweeps: int, uniform: bool) -> np.ndarray:
        """Whether spins surely meet within so many sweeps, for each of these greatest |βw|."""
        raise NotImplementedError

    def _prepare(self) -> None:
        require_choice("method", method := vars(self)["method"], ("auto", *self._methods))
        self._check()
        assign(self, _origin=self._origin._replace(graph=self.graph))
        traced = is_traced(self._leaves())
        if method == "auto":
            price = functools.cache(lambda: choice.elimination_price(self._terms()))
            method = self._when_traced() if traced else self._quickest(price)
        # Tracing tables is slow, and only bonds can refuse traced parameters.
        later = traced and (method != "random_cluster" or is_traced(self.clamp))
        assign(self, method=method, _built=None if later else self._build(method))

    def _has_bonds(self) -> bool:
        return "random_cluster" in self._methods

    def _has_spins(self) -> bool:
        return True

    def _advice_on_spins(self) -> str:
        if elimination.entries(self._current()._terms()) < np.inf:
            return "Spin flips are very slow when it is cold; use method='elimination'."
        return (
            "Its bounds do not close, and its graph is too wide for elimination, so no method here "
            "suits it. Try a smaller beta, a stronger field or a smaller graph."
        )

    def _when_traced(self) -> str:
        return "heat_bath"

    def _leaves(self) -> list[Any]:
        clamp_is_a_leaf = is_traced(self.clamp) or vars(self).get("_moved")
        return [*super()._leaves(), self.clamp] if clamp_is_a_leaf else super()._leaves()

    @property
    def _kernel(self) -> Kernel:
        model = self._current()
        return model._build(vars(model)["method"]) if model._built is None else model._built

    def _build(self, method: str) -> Kernel:
        tables = elimination.elimination(self._terms()) if method == "elimination" else None
        kernel = tables or self._chain(method)
        if not is_traced(leaves := self._leaves()):
            return kernel
        numbers = [x for x in jax.tree.leaves(leaves) if x is not self.clamp]
        valid = [jax.numpy.isfinite(x).all() for x in numbers]
        if is_traced(self.clamp):
            known = jax.numpy.isin(self.clamp, self._terms().values) | jax.numpy.isnan(self.clamp)
            valid.append(known.all())
        return kernel.requiring(jax.numpy.stack(valid))

    def _with_chain(self) -> Self:
        """For what asks about the chain itself, which "auto" must not take away."""
        if self.method != "elimination":
            return self
        if not self._origin.auto:
            raise TypeError("method='elimination' runs no chain; build the model with another")
        method = self._current()._quickest(lambda: np.inf)
        return dataclasses.replace(self, method=method)  # type: ignore[type-var]

    def _by_rows(self, rows: Stacked, trial: Any) -> list[tuple[np.ndarray, Stacked]]:
        return by_rows.groups(rows, trial)

    def _exact_log_partition(self) -> float | None:
        terms = self._terms()
        return elimination.log_partition(terms) if elimination.entries(terms) < np.inf else None

    def _tempered(self, t: Any) -> Self:
        method = "auto" if self._origin.auto else self.method
        return dataclasses.replace(self, beta=t * self.beta, method=method)  # type: ignore[type-var]

    def _log_partition_at_0(self) -> float:
        terms = self._terms()
        return float(np.isnan(terms.fixed()).sum() * np.log(len(terms.values)))


def checked_clamp(clamp: Any, graph: Graph, values: Any) -> Any:
    """Shaped like a sample, with NaN where a vertex is free; None if all are."""
    if clamp is None:
        return None
    given = parameters.per_vertex("clamp", clamp, graph, np.nan)
    held = parameters.namespace(given).broadcast_to(given, graph.shape)
    if is_traced(held):
        return held
    if len(bad := np.flatnonzero(~np.isnan(held) & ~np.isin(held, values))):
        raise ValueError(
            f"clamp holds vertex {graph.labels[bad[0]]!r} at {held.flat[bad[0]]:g}, which is not "
            f"in values={values}; use NaN for a free vertex"
        )
    return None if np.isnan(held).all() else held
