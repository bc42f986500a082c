"""`Monotone`: a user's chain that preserves an order, sampled by a sandwich of two copies."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.arguments import as_function
from jaxcftp.core.declare import model
from jaxcftp.core.fields import static
from jaxcftp.core.model import Fields, checked
from jaxcftp.core.protocols import JobSteps, Witness
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import KeyDtype, Numbers, PyTree
from jaxcftp.custom import screening, spot_checks
from jaxcftp.custom.copies import Copies, is_below
from jaxcftp.custom.ends import require_one_shape, require_tolerance, tolerance_for, traced_between
from jaxcftp.custom.spot_checks import show
from jaxcftp.custom.step_model import Step, StepModel
from jaxcftp.tracing.fresh import Tracing


@model
class Monotone(StepModel):
    """The stationary law of a chain that preserves an order, by Propp and Wilson's sandwich.

    Args:
        step: A pure `step(state, key)` such that x ≤ y implies step(x, key) ≤ step(y, key).
            Bind parameters with `jax.tree_util.Partial` and new values will not recompile.
        bottom: The least state, any pytree of arrays.
        top: The greatest state.
        leq: `leq(x, y)` is the order. By default it is ≤ in every element.
        check: Whether `sample` and `stream` first try a few thousand steps for a breach of the
            order, or a state beyond `bottom` or `top`. Either would bias the samples.
        tolerance: For real states. Bounds this close in every entry have met, so a sample is that
            close to the exact one. Entries that are not floats must still be equal.

    Example:
        >>> import jax, jaxcftp
        >>> def step(n, key):
        ...     return jax.numpy.clip(n + jax.random.rademacher(key, ()), 0, 3)
        >>> jaxcftp.sample(jaxcftp.Monotone(step, bottom=0, top=3), 0, 1000).samples.shape
        (1000,)

    Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.
    """

    step: Step
    bottom: PyTree
    top: PyTree
    _: dataclasses.KW_ONLY
    leq: Callable[[PyTree, PyTree], ArrayLike] | None = None
    check: bool = static(default=True)
    tolerance: float | Numbers = 0

    def initial(self) -> PyTree:
        ends, _ = traced_between(self.step, self.bottom, self.top, Tracing())
        return jax.tree.map(jnp.asarray, ends)

    def usual_forms(self) -> Fields:
        step = as_function("step", self.step)
        leq = None if self.leq is None else as_function("leq", self.leq)
        require_tolerance(self.tolerance)
        require_one_shape(self.bottom, self.top)
        ordered = is_below(self.bottom, self.top, leq)
        if not is_traced(ordered) and not ordered:
            raise ValueError(
                f"bottom is not below top: they are {show(self.bottom)} and {show(self.top)}. "
                "Swap them, or give the order as leq"
            )
        return {"step": step, "leq": leq}

    def copies_kernel(self, trace: Tracing) -> Copies:
        ends, move = traced_between(self.step, self.bottom, self.top, trace)
        state = move.returns
        leq = None if self.leq is None else trace(self.leq, state, state)
        tolerance = tolerance_for(self.tolerance, ends)
        # Bounds that are only close depend on the horizon, so the horizons must be fixed ones.
        doubling = tolerance is not None
        kernel = Copies(move, ends, tolerance, leq, _near_limit(ends), doubling)
        if not is_traced(ends, leq):
            return kernel
        bottom = jax.tree.map(lambda x: x[0], ends)
        top = jax.tree.map(lambda x: x[1], ends)
        return kernel.requiring(kernel.ordered(bottom, top))

    def spot_check(self, kernel: Copies, key_dtype: KeyDtype, job: JobSteps | None = None) -> None:
        spot_checks.run_once(
            spot_checks.breach_of_order, self, kernel, key_dtype, screening.keeps_order, job
        )

    def find_witness(self, key: Array, steps: int) -> Witness | None:
        usual = checked(self)
        return spot_checks.find_witness(usual, usual.copies_kernel(Tracing(key)), key, steps)

    def saved_constants(self) -> PyTree:
        if type(self) is not Monotone:
            return super().saved_constants()
        # The tolerance is left out, because the first saved runs had none.
        return [self.step, self.bottom, self.top, self.leq]


def _near_limit(ends: PyTree) -> Numbers | None:
    """Whether some integer end is in the outer half of its type's range; None if none is."""
    near: Any = False
    for x in jax.tree.leaves(ends):
        if x.dtype.kind in "iu":
            limits = np.iinfo(x.dtype)
            near |= (x > x.dtype.type(limits.max // 2)).any()
            near |= (x < x.dtype.type(limits.min // 2)).any()
    return near if is_traced(near) or near else None
