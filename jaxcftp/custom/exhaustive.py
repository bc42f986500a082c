"""`Exhaustive`: any chain of a user's that has few states, with a copy started from each."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcftp.core.arguments import as_function
from jaxcftp.core.declare import model
from jaxcftp.core.fields import derived, static
from jaxcftp.core.model import Fields
from jaxcftp.core.protocols import JobSteps
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import KeyDtype, Numbers, PyTree
from jaxcftp.custom import screening, spot_checks
from jaxcftp.custom.copies import Copies
from jaxcftp.custom.step_model import Step, StepModel, cast_states, checked_step
from jaxcftp.tracing.fresh import Tracing


@model
class Exhaustive(StepModel):
    """The stationary law of any chain with few states, by running a copy from each.

    Args:
        step: A pure `step(state, key)`.
        states: Every state: a list or range of them, or a pytree of arrays with one per row.
        check: Whether `sample` and `stream` first try a few steps for a state that is not listed.

    Example:
        >>> import jax, jaxcftp
        >>> def step(n, key):  # go round a triangle, or back to its first corner
        ...     return jax.numpy.where(jax.random.bernoulli(key), (n + 1) % 3, 0)
        >>> jaxcftp.sample(jaxcftp.Exhaustive(step, range(3)), 0, 1000).samples.shape
        (1000,)
    """

    step: Step
    states: PyTree
    _: dataclasses.KW_ONLY
    check: bool = static(default=True)
    # The ranks of the arrays of states, by which a batch of models is told from larger states.
    ranks: tuple[int, ...] | None = derived()

    def initial(self) -> PyTree:
        return jax.tree.map(jnp.asarray, self.states)

    def usual_forms(self) -> Fields:
        is_new = self.ranks is None
        states = _one_in_each_row(self.states) if is_new else self.states
        leaves = jax.tree.leaves(states)
        ranks = tuple(np.ndim(leaf) for leaf in leaves)
        counts = {np.shape(leaf)[:1] for leaf in leaves}
        if len(counts) != 1 or counts & {(), (0,)} or not (is_new or ranks == self.ranks):
            raise ValueError(
                "states must be a list of all the states, or arrays with one state in each row"
            )
        return {"step": as_function("step", self.step), "states": states, "ranks": ranks}

    def copies_kernel(self, trace: Tracing) -> Copies:
        def in_jax_type(x: Numbers) -> Numbers:
            if isinstance(x, jax.Array):
                return x
            return cast_states("states", x, jax.dtypes.result_type(x))

        states = jax.tree.map(in_jax_type, self.states)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), states)
        return Copies(trace(Partial(checked_step, self.step), state, trace.key_type), states)

    def spot_check(self, kernel: Copies, key_dtype: KeyDtype, job: JobSteps | None = None) -> None:
        spot_checks.run_once(
            spot_checks.unlisted_state, self, kernel, key_dtype, screening.stays_listed, job
        )


def _one_in_each_row(states: PyTree) -> PyTree:
    """Stack a list or a range of states. Arrays that already have a state in each row are kept."""
    is_tuple_of_numbers = isinstance(states, tuple) and all(np.isscalar(x) for x in states)
    if isinstance(states, range) or is_tuple_of_numbers:
        states = list(states)
    if not isinstance(states, list) or not states:
        return states

    def stacked(*entries: ArrayLike) -> Numbers:
        return jnp.stack(entries) if is_traced(entries) else np.array(entries)

    return jax.tree.map(stacked, *states, is_leaf=lambda x: isinstance(x, list))
