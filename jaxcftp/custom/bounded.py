"""`Bounded`, which samples a user's chain by a bounding chain that is derived from its step.

`tracing.intervals` does the derivation, and `custom.boxes` holds the kernel that runs the result.
"""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp

from jaxcftp.core.arguments import as_function
from jaxcftp.core.declare import model
from jaxcftp.core.fields import static
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.keys import as_key
from jaxcftp.core.model import Built, Fields
from jaxcftp.core.protocols import JobSteps
from jaxcftp.core.pytree import is_traced, release
from jaxcftp.core.types import KeyDtype, Numbers, PyTree
from jaxcftp.custom import screening, spot_checks
from jaxcftp.custom.boxes import Boxes, wide_parts
from jaxcftp.custom.copies import Copies, is_below
from jaxcftp.custom.ends import require_one_shape, require_tolerance, tolerance_for, traced_between
from jaxcftp.custom.model import UserCode
from jaxcftp.custom.spot_checks import show
from jaxcftp.custom.step_model import Step
from jaxcftp.tracing.fresh import Traced, Tracing
from jaxcftp.tracing.intervals.derive import bounding, derive
from jaxcftp.tracing.intervals.facts import is_ordered, is_real
from jaxcftp.tracing.kernels import BuiltIn

_ADVICE = (
    "The chain may mix slowly, or its step may be written in a way that keeps the lower and upper "
    'bounds apart. See "Writing a step whose bounds close" in the manual (docs/own-chain.md).'
)
_NO_TOLERANCE = "Real-valued bounds may converge without ever being equal, so pass a tolerance. "


@model
class Bounded(UserCode, BuiltIn):
    r"""The stationary law of your own chain, whose states lie in a box from `bottom` to `top`.

    The chain need not be monotone, so this is the first model to try for a chain of your own.
    jaxcftp traces the step and runs it in interval arithmetic, which gives a bounding chain (Huber,
    2004). Each entry of the state has a lower and an upper bound, which start at `bottom` and
    `top`. For every state :math:`x` and key :math:`k`, a step from the bounds :math:`(l, u)` to
    :math:`(l', u')` satisfies

    .. math::

        l \le x \le u \quad \Longrightarrow \quad l' \le \mathrm{step}(x, k) \le u'

    in every entry. When the two bounds are equal, all copies of the chain have coalesced, and the
    sample is exact. How soon that happens depends on how the step is written, as well as on how
    fast the chain mixes.

    `Bounded`, `Monotone` and `Exhaustive` use the same keys, so they give the same samples of the
    same step.

    Args:
        step: A pure function `step(state, key)` that JAX can trace, and that returns the next
            state. It must map every state in the box to a state in the box. Bind any parameters
            with `jax.tree_util.Partial`, so that new values can reuse the compiled code.
        bottom: The least value of each entry, in the form of a state. A state may be any pytree of
            bools, integers and floats.
        top: The greatest value of each entry. Real entries of `bottom` and `top` may be infinite.
        tolerance: For real-valued states, whose bounds may converge without becoming equal. Bounds
            that are this close in every entry count as having met, so each sample is within
            `tolerance` of an exact one. Entries that are not floats must still be equal.
        check: Whether `sample`, `stream` and `sample_each` first try a few thousand steps in search
            of one that leaves the box. The run itself also watches for that.

    Raises:
        ValueError: If `bottom` and `top` differ in shape or are out of order, or if `tolerance` is
            negative. On sampling, if the step is seen to leave the box.
        TypeError: If `step` is not callable, or if an entry is not a bool, an integer or a float.
            On sampling, if the step changes the state's shape or dtype, or applies an operation
            that has no interval rule to a value that depends on the state. The message then names
            the operation and its line.

    Example:
        >>> import jax, jaxcftp
        >>> def step(n, key):  # Move round a triangle, or return to its first corner.
        ...     return jax.numpy.where(jax.random.bernoulli(key), (n + 1) % 3, 0)
        >>> model = jaxcftp.Bounded(step, bottom=0, top=2)
        >>> samples = jaxcftp.sample(model, key=0, n=10_000).samples
        >>> print(f"{(samples == 0).mean():.1f}")  # The exact probability is 4/7.
        0.6

    References:
        Huber (2004), Annals of Applied Probability 14, 734–753.
    """

    step: Step
    bottom: PyTree
    top: PyTree
    _: dataclasses.KW_ONLY
    tolerance: float | Numbers = 0
    check: bool = static(default=True)

    def usual_forms(self) -> Fields:
        """Validate the step, the ends of the box and the tolerance."""
        step = as_function("step", self.step)
        require_tolerance(self.tolerance)
        require_one_shape(self.bottom, self.top)
        for leaf in jax.tree.leaves((self.bottom, self.top)):
            if not is_ordered(dtype := jnp.result_type(leaf)):
                raise TypeError(f"a state's entries must be bools, ints or floats, not {dtype}")
        ordered = is_below(self.bottom, self.top, None)
        if not is_traced(ordered) and not ordered:
            raise ValueError(
                f"bottom is not below top in every entry: they are {show(self.bottom)} and "
                f"{show(self.top)}. Give the least and the greatest value of each entry"
            )
        return {"step": step}

    def build(self) -> Built:
        """Arrange for the bounding chain to be derived afresh in each job."""
        return Built(self._kernel, advice=self._advice)

    def traced_functions(self, trace: Tracing) -> list[Traced]:
        """Trace the user's step."""
        return [traced_between(self.step, self.bottom, self.top, trace)[1]]

    def kernel_to_check(self, kernel: Kernel, trace: Tracing) -> Copies | None:
        """Return a kernel for the plain step, or None if the spot check is off or not needed."""
        assert isinstance(kernel, Boxes)
        if not self.check:
            return None
        ends, move = traced_between(self.step, self.bottom, self.top, trace)
        return None if kernel.stays_inside and _uses_its_key(move) else Copies(move, ends)

    def spot_check(self, kernel: Copies, key_dtype: KeyDtype, job: JobSteps | None = None) -> None:
        """Raise ValueError if a short run leaves the box, or if the step cannot be replayed."""
        if not _uses_its_key(kernel.move):
            state = jax.tree.map(lambda x: jnp.asarray(x[0]), kernel.initial)
            key = jax.random.key(0, dtype=key_dtype)
            spot_checks.require_replay(lambda: release(self.step)(state, key))
        spot_checks.run_once(
            spot_checks.exit_from_box, self, kernel, key_dtype, screening.stays_inside, job
        )

    def saved_fields(self) -> Fields:
        """Return the values by which a saved run recognises this model."""
        fields = super().saved_fields()
        del fields["check"]  # It does not change the samples.
        return fields

    def _kernel(self, trace: Tracing) -> Boxes:
        with bounding():
            ends, step = traced_between(self.step, self.bottom, self.top, trace)
        leaves, structure = jax.tree.flatten(ends)
        move, box, stays_inside = derive(step, leaves)
        tolerance = tolerance_for(self.tolerance, ends)
        # With a tolerance the sample depends on the horizon, so the horizons must be fixed.
        kernel = Boxes(move, box, tolerance, structure, stays_inside, tolerance is not None)
        return kernel.requiring(is_below([x[0] for x in leaves], [x[1] for x in leaves], None))

    def _advice(self) -> str:
        kernel = self._kernel(Tracing())
        needs_tolerance = kernel.tolerance is None and any(is_real(x.dtype) for x in kernel.box)
        return wide_parts(kernel, as_key(0)) + (_NO_TOLERANCE if needs_tolerance else "") + _ADVICE


def _uses_its_key(step: Traced) -> bool:
    return step.code.main.inputs[-1] in step.code.main.reads()
