"""`Exhaustive`, which samples a user's small chain by running a copy from every state."""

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
    """The stationary law of your own chain, if it has few enough states to list.

    This is coupling from the past in its plainest form (Propp and Wilson, 1996). A copy of the
    chain starts in every state, and all the copies move with the same keys. If they agree at time
    0, their common state is an exact sample. The step need not be monotone, and may use any
    operation that JAX can trace, but its cost is multiplied by the number of states.

    Args:
        step: A pure function `step(state, key)` that JAX can trace, and that returns the next
            state. Bind any parameters with `jax.tree_util.Partial`, so that new values can reuse
            the compiled code.
        states: Every state of the chain, as a list or a range, or as a pytree of arrays with one
            state in each row. A missing state can bias the samples.
        check: Whether `sample`, `stream` and `sample_each` first try some steps from every listed
            state, in search of a state that is not listed.

    Raises:
        ValueError: If `states` is empty or has neither form. On sampling, if the check finds that
            the step reaches a state that is not listed.
        TypeError: If `step` is not callable. On sampling, if it changes the state's shape or dtype.

    Example:
        >>> import jax, jaxcftp
        >>> def step(n, key):  # Move round a triangle, or return to its first corner.
        ...     return jax.numpy.where(jax.random.bernoulli(key), (n + 1) % 3, 0)
        >>> model = jaxcftp.Exhaustive(step, states=range(3))
        >>> samples = jaxcftp.sample(model, key=0, n=10_000).samples
        >>> print(f"{(samples == 0).mean():.1f}")  # The exact probability is 4/7.
        0.6

    References:
        Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.
    """

    step: Step
    states: PyTree
    _: dataclasses.KW_ONLY
    check: bool = static(default=True)
    # The rank of each array in `states` at construction. A later change means a batch of models.
    ranks: tuple[int, ...] | None = derived()

    def initial(self) -> PyTree:
        """Make the bounds from which every run starts.

        Returns:
            All the states, stacked along a first axis.
        """
        return jax.tree.map(jnp.asarray, self.states)

    def usual_forms(self) -> Fields:
        """Validate the step, and stack the states with one in each row."""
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
        """Trace the step, and return the kernel that runs a copy from every state."""

        def in_jax_type(x: Numbers) -> Numbers:
            if isinstance(x, jax.Array):
                return x
            return cast_states("states", x, jax.dtypes.result_type(x))

        states = jax.tree.map(in_jax_type, self.states)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), states)
        return Copies(trace(Partial(checked_step, self.step), state, trace.key_type), states)

    def spot_check(self, kernel: Copies, key_dtype: KeyDtype, job: JobSteps | None = None) -> None:
        """Raise ValueError if a trial step reaches a state that is not listed."""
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
