"""`Monotone`, which samples a user's order-preserving chain by following two copies of it."""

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
    r"""The stationary law of your own chain, if its step preserves a partial order.

    The step is monotone if, for all states :math:`x` and :math:`y` and every key :math:`k`,

    .. math::

        x \preceq y \quad \Longrightarrow \quad \mathrm{step}(x, k) \preceq \mathrm{step}(y, k).

    Every copy of the chain then stays sandwiched between the two that start from `bottom` and
    `top`. Only those two are run, and when they agree, all copies have coalesced and the sample is
    exact (Propp and Wilson, 1996). A step that is not monotone would give biased samples, so use
    `Bounded` if you are unsure.

    Args:
        step: A pure, monotone function `step(state, key)` that JAX can trace, and that returns the
            next state. Bind any parameters with `jax.tree_util.Partial`, so that new values can
            reuse the compiled code.
        bottom: The least state. A state may be any pytree of arrays.
        top: The greatest state.
        leq: A function `leq(x, y)` that returns whether :math:`x \preceq y`. By default, `x` is
            below `y` if `x <= y` in every entry.
        check: Whether `sample`, `stream` and `sample_each` first try a few thousand steps in search
            of one that breaks the order, or that goes beyond `bottom` or `top`. Passing is
            evidence, but not proof. `checks.check_monotone` searches for longer.
        tolerance: For real-valued states, whose two copies may converge without becoming equal.
            Copies that are this close in every entry count as having met, so each sample is within
            `tolerance` of an exact one. Entries that are not floats must still be equal.

    Raises:
        ValueError: If `bottom` and `top` differ in shape or are out of order, or if `tolerance` is
            negative. On sampling, if the check finds a counterexample.
        TypeError: If `step` or `leq` is not callable. On sampling, if the step changes the state's
            shape or dtype.

    Example:
        This random walk on 0, 1, 2, 3 has a uniform stationary law.

        >>> import jax, jaxcftp
        >>> def step(n, key):
        ...     return jax.numpy.clip(n + jax.random.rademacher(key, ()), 0, 3)
        >>> model = jaxcftp.Monotone(step, bottom=0, top=3)
        >>> print(f"{jaxcftp.sample(model, key=0, n=20_000).samples.mean():.1f}")
        1.5

    References:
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
        """Make the bounds from which every run starts.

        Returns:
            `bottom` and `top`, stacked along a first axis.
        """
        ends, _ = traced_between(self.step, self.bottom, self.top, Tracing())
        return jax.tree.map(jnp.asarray, ends)

    def usual_forms(self) -> Fields:
        """Validate the step, the order, the extreme states and the tolerance."""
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
        """Trace the step and the order, and return the kernel that runs the two copies."""
        ends, move = traced_between(self.step, self.bottom, self.top, trace)
        state = move.returns
        leq = None if self.leq is None else trace(self.leq, state, state)
        tolerance = tolerance_for(self.tolerance, ends)
        # With a tolerance the sample depends on the horizon, so the horizons must be fixed.
        doubling = tolerance is not None
        kernel = Copies(move, ends, tolerance, leq, _near_limit(ends), doubling)
        if not is_traced(ends, leq):
            return kernel
        bottom = jax.tree.map(lambda x: x[0], ends)
        top = jax.tree.map(lambda x: x[1], ends)
        return kernel.requiring(kernel.ordered(bottom, top))

    def spot_check(self, kernel: Copies, key_dtype: KeyDtype, job: JobSteps | None = None) -> None:
        """Raise ValueError if a short run finds a counterexample to monotonicity."""
        spot_checks.run_once(
            spot_checks.breach_of_order, self, kernel, key_dtype, screening.keeps_order, job
        )

    def find_witness(self, key: Array, steps: int) -> Witness | None:
        """Search for a counterexample to monotonicity, on behalf of `checks.check_monotone`."""
        usual = checked(self)
        return spot_checks.find_witness(usual, usual.copies_kernel(Tracing(key)), key, steps)

    def saved_constants(self) -> PyTree:
        """Return the functions and states whose arrays a saved run compares."""
        if type(self) is not Monotone:
            return super().saved_constants()
        # The saved format fixes this list, and it does not include the tolerance.
        return [self.step, self.bottom, self.top, self.leq]


def _near_limit(ends: PyTree) -> Numbers | None:
    """Return whether an integer end is in the outer half of its type's range, or None if not."""
    near: Any = False
    for x in jax.tree.leaves(ends):
        if x.dtype.kind in "iu":
            limits = np.iinfo(x.dtype)
            near |= (x > x.dtype.type(limits.max // 2)).any()
            near |= (x < x.dtype.type(limits.min // 2)).any()
    return near if is_traced(near) or near else None
