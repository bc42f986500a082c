"""The base class of the Ising, Potts, Blume–Capel and Markov field models.

A subclass supplies its fields, `usual_forms` to check them, `terms` to state its law, `energy`, and
a tuple of sampling `methods`. From those, `SpinModel` derives the kernel, the log weight, the list
of states and the partition function.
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

_MOST_PAIRS = 2**15  # `checks.compare` tests at most about this many edges individually.


class SpinModel(OnGraph):
    """A model with one spin on each vertex of a graph, and a choice of sampling methods."""

    methods: ClassVar[tuple[Method, ...]]  # The first must be heat bath.
    # For each per-vertex argument, how many axes it has when all vertices share it, if not 0.
    shared_ranks: ClassVar[Mapping[str, int]] = {}

    beta: Parameter
    clamp: OptionalParameter
    method: str

    def terms(self) -> Terms:
        """Return the law in the form that the sampling methods read."""
        raise NotImplementedError

    def log_weight(self, x: ArrayLike) -> Numbers:
        r"""Return the unnormalised log probability of a state, or of each state in a batch.

        For a state that can occur, this is :math:`-\beta H(x)`, where :math:`H` is the `energy`.
        JAX can differentiate it with respect to the model's parameters.

        Args:
            x: States, as an array whose last axes have the shape of a sample.

        Returns:
            One number per state. It is `-inf` if the state is forbidden, disagrees with the clamp,
            or has a value that a spin cannot take. The result is float64 NumPy for NumPy states and
            concrete parameters, and otherwise a JAX array.

        Raises:
            ValueError: If the last axes of `x` do not have the shape of a sample.
        """
        return self.terms().log_weight(x)

    def build(self) -> Built:
        """Choose the sampling method and make its kernel."""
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

        # Tracing the computation of the tables is slow, so it is put off until we sample.
        def traced_kernel(trace: object) -> Kernel:
            made = method.kernel(terms)
            kernel = made if isinstance(made, Kernel) else made()
            return kernel.requiring(self.are_traced_fields_valid())

        # `sample_each` gives each row a concrete clamp before it asks for a kernel.
        assumptions = None if is_traced(self.clamp) else method.assumptions(terms)
        return Built(traced_kernel, method.name, advice, assumptions)

    def are_traced_fields_valid(self) -> jax.Array:
        """Return a flag for each check that `usual_forms` had to skip because of tracing."""
        numbers = [x for x in jax.tree.leaves(parameters_of(self)) if x is not self.clamp]
        valid = [jnp.isfinite(x).all() for x in numbers]
        if self.clamp is not None and is_traced(self.clamp):
            valid.append((jnp.isin(self.clamp, self.terms().values) | jnp.isnan(self.clamp)).all())
        return jnp.stack(valid)

    def advice(self, method: str) -> str:
        """Say what to try when the chains of this method do not coalesce."""
        if exact.price(self.terms()) < np.inf:
            return "Heat bath is very slow at low temperature; use method='elimination'."
        return (
            "The heat-bath bounds are not coalescing, and the graph's treewidth is too high for "
            "elimination, so no method here suits this model. Try a smaller beta, a stronger field "
            "or a smaller graph."
        )

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        """Keep edited per-vertex arrays in `dataclasses.replace`, if they are unambiguous."""
        found = super().carried_over(lost, arguments)
        graph = as_graph(arguments["graph"]) if lost else self.graph
        for name in lost:
            rank = self.shared_ranks.get(name, 0)
            found[name] = per_vertex_carried(name, found[name], self.graph, graph, rank)
        return found

    def strongest_couplings(self, rows: Stacked) -> np.ndarray | None:
        """Return the largest `|βw|` in each row of a batch, or None if there are no weights."""
        return None

    def terms_for_rows(self) -> Terms:
        """Return the terms, without simplifications that other rows of a batch may not allow."""
        return self.terms()

    def list_states(self) -> np.ndarray:
        """List every state that agrees with the clamp, for `checks.exact_law`.

        Returns:
            An array with the states along its first axis, each shaped like a sample. It includes
            any states of probability 0.

        Raises:
            ValueError: If there are more than :math:`2^{20}` states.
        """
        terms = checked(self).terms()
        held = terms.fixed()
        free = np.isnan(held)
        choices = listing.all_states(len(terms.values), int(free.sum()))
        states = np.tile(np.nan_to_num(held).astype(terms.values.dtype), (len(choices), 1))
        states[:, free] = terms.values[choices]
        return states.reshape(-1, *self.graph.shape)

    def with_chain(self) -> Self:
        """Return this model with a method that runs a Markov chain, if it has one."""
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
        """Return this model with heat bath as its method, unless the user named a method."""
        changes: Fields = {"method": self.methods[0].name}
        return self if choice_left_to(self) is None else dataclasses.replace(self, **changes)

    def allowed_values(self) -> np.ndarray:
        """Return the values that a spin can take, in increasing order."""
        return self.terms().values

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Return the named statistics of these states that `checks.compare` tests."""
        values, spins = self.allowed_values(), states.reshape(len(states), -1)
        # The caller reports forbidden states separately, so here their energy need only be finite.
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
        """Return the total energy of a state, or of each state in a batch."""
        raise NotImplementedError

    def magnetization(self, x: ArrayLike) -> jax.Array:
        r"""Return the total magnetization, :math:`M(x) = \sum_i x_i`.

        Args:
            x: One state or a batch, as an array whose last axes have the shape of a sample.

        Returns:
            A float32 array with one number per state. Divide it by the number of vertices for the
            magnetization per site.

        Raises:
            ValueError: If the last axes of `x` do not have the shape of a sample.
        """
        return dot(flat_states(x, self.graph), 1.0)

    def group_rows(self, rows: Stacked, trial: RowTrial) -> list[RowGroup]:
        """Divide the rows of `sample_each` into groups that use the same method."""
        return by_rows.groups(rows, self.methods, trial)

    def exact_log_partition(self) -> float | None:
        """Return log Z by a closed form or by elimination, or None if neither applies."""
        return exact.log_partition(self.terms())

    def tempered(self, t: ArrayLike) -> Self:
        """Return the model with β multiplied by t, for thermodynamic integration."""
        # Pass the converted arguments, because an infinite field must stay a clamp at β = 0.
        usual = {name: vars(self)[name] for name, role in self.roles.items() if role.remembered}
        changes: Fields = usual | {"beta": t * self.beta}
        return dataclasses.replace(self, **changes)

    def log_partition_at_zero(self) -> float:
        """Return log Z at β = 0, where the free spins are independent and uniform."""
        terms = self.terms()
        return float(np.isnan(terms.fixed()).sum() * np.log(len(terms.values)))


def checked_clamp(clamp: object, graph: Graph, values: Sequence[int]) -> Numbers | None:
    """Return the clamp shaped like a sample with NaN at free vertices, or None if all are free."""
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
