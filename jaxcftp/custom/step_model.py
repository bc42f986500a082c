"""The base class of `Monotone` and `Exhaustive`, whose bounds are copies of the user's chain."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.kernel import Kernel, require_same_type
from jaxcftp.core.model import Built, Fields
from jaxcftp.core.types import PyTree
from jaxcftp.custom.copies import Copies, agree
from jaxcftp.custom.model import UserCode
from jaxcftp.tracing.coupled import Coupled
from jaxcftp.tracing.fresh import Traced, Tracing

Step = Callable[[PyTree, Array], PyTree]
_COUPLING_METHODS = "initial", "advance", "met", "value"


class StepModel(UserCode):
    """A model whose bounds are copies of a chain, stacked on a first axis and moved by one key."""

    step: Step
    check: bool

    def copies_kernel(self, trace: Tracing) -> Copies:
        """Trace the step, and return the kernel that runs the copies."""
        raise NotImplementedError

    def initial(self) -> PyTree:
        """Return the starting states of the copies, stacked along a first axis."""
        raise NotImplementedError

    def advance(self, bounds: PyTree, key: Array) -> PyTree:
        """Apply one step to every copy of the chain.

        Args:
            bounds: The copies, stacked along a first axis.
            key: The random key, which all the copies share.

        Returns:
            The copies after the step.
        """
        return jax.vmap(lambda state: checked_step(self.step, state, key))(bounds)

    def met(self, bounds: PyTree) -> Array:
        """Test whether the copies of the chain have coalesced.

        Args:
            bounds: The copies, stacked along a first axis.

        Returns:
            A scalar bool that is true if they all agree, to within the model's tolerance if it has
            one.
        """
        tolerance = getattr(self, "tolerance", None)
        together = [agree(x, x[:1], tolerance).all() for x in jax.tree.leaves(bounds)]
        return jnp.stack(together).all()

    def value(self, bounds: PyTree, key: Array) -> PyTree:
        """Extract the sample from copies that have coalesced.

        Args:
            bounds: The copies at time 0, stacked along a first axis.
            key: A random key, which this model does not use.

        Returns:
            The state of the first copy.
        """
        return jax.tree.map(lambda x: x[0], bounds)

    def build(self) -> Built:
        """Choose the kernel for copies, or the general one if a subclass changes the coupling."""
        if self._overrides_the_coupling():
            return Built(lambda trace: Coupled.of(self, trace))
        return Built(self.copies_kernel)

    def traced_functions(self, trace: Tracing) -> list[Traced]:
        """Trace the user's step, and the user's order if there is one."""
        kernel = self.copies_kernel(trace)
        return [x for x in (kernel.move, kernel.leq) if x is not None]

    def kernel_to_check(self, kernel: Kernel, trace: Tracing) -> Copies | None:
        """Return the kernel for the spot check, or None if the user turned the check off."""
        if not self.check:
            return None
        return kernel if isinstance(kernel, Copies) else self.copies_kernel(trace)

    def saved_fields(self) -> Fields:
        """Return the values by which a saved run recognises this model."""
        fields = super().saved_fields()
        del fields["check"]  # It does not change the samples.
        return fields

    def _overrides_the_coupling(self) -> bool:
        """Whether this is a user's subclass whose own methods must be run."""
        ours = next(cls for cls in type(self).__mro__ if StepModel in cls.__bases__)
        return any(
            getattr(type(self), name) is not getattr(ours, name) for name in _COUPLING_METHODS
        )


def call_step(step: Step, state: PyTree, key: Array) -> PyTree:
    """Call the user's step, and add a reminder of its signature to any TypeError."""
    try:
        return step(state, key)
    except TypeError as error:
        error.add_note(
            "jaxcftp calls step(state, key), in that order, with traced arrays. Use jax.numpy in "
            "place of NumPy, and jnp.where in place of a Python `if` on the state or on a draw."
        )
        raise


def checked_step(step: Step, state: PyTree, key: Array) -> PyTree:
    after = call_step(step, state, key)
    require_same_type("step", "state", state, after)
    return after


def cast_states(name: str, array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Convert states to the type that the chain uses, unless they would overflow it."""
    if dtype.kind in "iu" and array.size:
        limits, least, most = np.iinfo(dtype), int(array.min()), int(array.max())
        if least < limits.min or most > limits.max:
            raise ValueError(
                f"{name} holds {least if least < limits.min else most}, which would wrap round in "
                f"the state's type, {dtype}; use a narrower range of states, or a wider type"
            )
    return array.astype(dtype)
