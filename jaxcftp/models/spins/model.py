"""What the models of spins on a graph share.

A spin model is its fields, their `usual_forms`, its `terms` and a tuple of `methods`. This base
class makes a kernel, a log weight, a list of states and a partition function of those.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core.arguments import require_choice
from jaxcftp.core.fields import OptionalParameter, Parameter
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import AUTO, Built, Fields, checked, choice_left_to, parameters_of
from jaxcftp.core.numbers import namespace
from jaxcftp.core.protocols import RowGroup, RowTrial
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.rows import Stacked
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.convert import as_graph
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common import listing, parameters
from jaxcftp.models.common.observables import dot, flat_states
from jaxcftp.models.common.on_graph import OnGraph, per_vertex_carried
from jaxcftp.models.spins import by_rows, exact
from jaxcftp.models.spins.methods import Method, named, quickest, when_traced
from jaxcftp.models.spins.terms import Terms

_MOST_PAIRS = 2**15  # Of neighbours, that `checks.compare` looks at one by one.


class SpinModel(OnGraph):
    methods: ClassVar[tuple[Method, ...]]  # Spin flips come first.
    # The rank of a remembered field that is the same for all vertices, where that is not 0.
    shared_ranks: ClassVar[Mapping[str, int]] = {}

    beta: Parameter
    clamp: OptionalParameter
    method: str

    def terms(self) -> Terms:
        """The law, in the form that the methods read."""
        raise NotImplementedError

    def log_weight(self, x: ArrayLike) -> Numbers:
        """The unnormalised log probability of one state or of a batch; -inf if it cannot occur.

        It is float64 NumPy for NumPy states and concrete parameters, and otherwise JAX.
        """
        return self.terms().log_weight(x)

    def build(self) -> Built:
        requested = self.requested("method")
        require_choice("method", requested, [AUTO, *(x.name for x in self.methods)])
        terms, traced = self.terms(), is_traced(parameters_of(self))
        if requested != AUTO:
            method = named(self.methods, requested)
        elif not traced:
            method = quickest(terms, self.methods)
        else:
            method = when_traced(terms, self.methods, self.first_method)
        advice = functools.partial(self.advice, method.name)
        if not traced:
            made = method.kernel(terms)
            kernel = made if isinstance(made, Kernel) else lambda trace: made()
            return Built(kernel, method.name, advice, method.assumptions(terms))

        # Tracing tables is slow, so it waits for a job.
        def traced_kernel(trace: object) -> Kernel:
            made = method.kernel(terms)
            kernel = made if isinstance(made, Kernel) else made()
            return kernel.requiring(self.are_traced_fields_valid())

        # `sample_each` gives each row a concrete clamp before it asks for a kernel.
        assumptions = None if is_traced(self.clamp) else method.assumptions(terms)
        return Built(traced_kernel, method.name, advice, assumptions)

    def are_traced_fields_valid(self) -> jax.Array:
        """What `usual_forms` would have checked, had the fields been concrete."""
        numbers = [x for x in jax.tree.leaves(parameters_of(self)) if x is not self.clamp]
        valid = [jnp.isfinite(x).all() for x in numbers]
        if self.clamp is not None and is_traced(self.clamp):
            valid.append((jnp.isin(self.clamp, self.terms().values) | jnp.isnan(self.clamp)).all())
        return jnp.stack(valid)

    def advice(self, method: str) -> str:
        """What to try when the chains of this method do not coalesce."""
        if exact.price(self.terms()) < np.inf:
            return "Spin flips are very slow when it is cold; use method='elimination'."
        return (
            "Its bounds do not close, and its graph is too wide for elimination, so no method here "
            "suits it. Try a smaller beta, a stronger field or a smaller graph."
        )

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        found = super().carried_over(lost, arguments)
        graph = as_graph(arguments["graph"]) if lost else self.graph
        for name in lost:
            rank = self.shared_ranks.get(name, 0)
            found[name] = per_vertex_carried(name, found[name], self.graph, graph, rank)
        return found

    def strongest_couplings(self, rows: Stacked) -> np.ndarray | None:
        """For a model whose leaves are those of `rows`: each row's greatest |βw|, if it has any."""
        return None

    def terms_for_rows(self) -> Terms:
        """The terms of this row, without any shortcut that another row's values might not allow."""
        return self.terms()

    def list_states(self) -> np.ndarray:
        terms = checked(self).terms()
        held = terms.fixed()
        free = np.isnan(held)
        choices = listing.all_states(len(terms.values), int(free.sum()))
        states = np.tile(np.nan_to_num(held).astype(terms.values.dtype), (len(choices), 1))
        states[:, free] = terms.values[choices]
        return states.reshape(-1, *self.graph.shape)

    def with_chain(self) -> Self:
        if named(self.methods, self.method).runs_a_chain:
            return self
        if choice_left_to(self) is None:
            raise TypeError(f"method={self.method!r} runs no chain; build the model with another")
        terms = checked(self).terms()
        chains = [x for x in self.methods if x.runs_a_chain]
        if all(method.obstacle(terms) for method in chains):
            return self
        changes: Fields = {"method": quickest(terms, chains).name}
        return dataclasses.replace(self, **changes)

    def with_sandwich(self) -> Self:
        changes: Fields = {"method": self.methods[0].name}
        return self if choice_left_to(self) is None else dataclasses.replace(self, **changes)

    def allowed_values(self) -> np.ndarray:
        return self.terms().values

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        values, spins = self.allowed_values(), states.reshape(len(states), -1)
        # A forbidden state is reported as such, so its energy need only be finite.
        energy = np.nan_to_num(np.asarray(self.energy(states), float), posinf=0)
        order = np.asarray(self.magnetization(states), float)
        first, second = self.graph.edges[:: 1 + len(self.graph.edges) // _MOST_PAIRS].T
        is_equal = states[..., None] == values.reshape(*[1] * states.ndim, -1)
        found = {"energy": energy, "magnetization": order}
        if values[0] < 0:
            found["|magnetization|"] = abs(order)
        if len(values) > 2:
            found["count of each value"] = is_equal.reshape(*spins.shape, -1).sum(1)
        found["sites"] = is_equal[..., 1] if len(values) == 2 else is_equal
        if len(first):
            found["neighbouring pairs"] = spins[:, first] == spins[:, second]
        return found

    def energy(self, x: ArrayLike) -> jax.Array:
        raise NotImplementedError

    def magnetization(self, x: ArrayLike) -> jax.Array:
        """M(x) = Σ x_i as float32, of one state or of a batch."""
        return dot(flat_states(x, self.graph), 1.0)

    def group_rows(self, rows: Stacked, trial: RowTrial) -> list[RowGroup]:
        return by_rows.groups(rows, self.methods, trial)

    def exact_log_partition(self) -> float | None:
        return exact.log_partition(self.terms())

    def tempered(self, t: ArrayLike) -> Self:
        # The usual forms are passed, because an infinite field must stay a clamp at β = 0.
        usual = {name: vars(self)[name] for name, role in self.roles.items() if role.remembered}
        changes: Fields = usual | {"beta": t * self.beta}
        return dataclasses.replace(self, **changes)

    def log_partition_at_zero(self) -> float:
        terms = self.terms()
        return float(np.isnan(terms.fixed()).sum() * np.log(len(terms.values)))


def checked_clamp(clamp: object, graph: Graph, values: Sequence[int]) -> Numbers | None:
    """The clamp in the shape of a sample, with NaN where a vertex is free; None if all are."""
    if clamp is None:
        return None
    given = parameters.per_vertex("clamp", clamp, graph, np.nan)
    held = namespace(given).broadcast_to(given, graph.shape)
    if is_traced(held):
        return held
    if len(bad := np.flatnonzero(~np.isnan(held) & ~np.isin(held, values))):
        raise ValueError(
            f"clamp holds vertex {graph.labels[bad[0]]!r} at {held.flat[bad[0]]:g}, which is not "
            f"in values={values}; use NaN for a free vertex"
        )
    return None if np.isnan(held).all() else held
