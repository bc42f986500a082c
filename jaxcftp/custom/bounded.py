"""`Bounded`: any chain of a user's, sampled by a bounding chain that is derived from its step."""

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
    "The chain may mix slowly, or its step may be written in a form that keeps the bounds apart. "
    'See "Writing a step whose bounds close", in the manual\'s page on your own chain.'
)
_NO_TOLERANCE = "Real entries may come close and never be equal, so give a tolerance. "


@model
class Bounded(UserCode, BuiltIn):
    """The stationary law of any chain whose state stays between two bounds, entry by entry.

    The step need not keep an order. jaxcftp runs it on intervals, which hold every state that the
    chain could be in, until each interval is one value. The keys are those of `Monotone` and
    `Exhaustive`, so the three give the same samples of the same step.

    Args:
        step: A pure `step(state, key)`. From every state between `bottom` and `top`, it must go to
            another such state. Bind parameters with `jax.tree_util.Partial`.
        bottom: The least value of each entry, as a state: any pytree of bools, ints and floats.
        top: The greatest value of each entry. Real ends may be infinite.
        tolerance: For real states. Bounds this close in every entry have met, so a sample is that
            close to the exact one. Entries that are not floats must still be equal.
        check: Whether `sample` and `stream` first try a few thousand steps for one that leaves the
            box. The run itself looks for that too.

    Raises:
        TypeError: On sampling, if the step applies an operation with no rule for intervals to a
            value that depends on the state. The message names the operation and its line.
        ValueError: On sampling, if the step is seen to leave the box.

    Example:
        >>> import jax, jaxcftp
        >>> def step(n, key):  # Go round a triangle, or back to its first corner.
        ...     return jax.numpy.where(jax.random.bernoulli(key), (n + 1) % 3, 0)
        >>> jaxcftp.sample(jaxcftp.Bounded(step, bottom=0, top=2), 0, 1000).samples.shape
        (1000,)

    Huber (2004), Annals of Applied Probability 14, 734–753.
    """

    step: Step
    bottom: PyTree
    top: PyTree
    _: dataclasses.KW_ONLY
    tolerance: float | Numbers = 0
    check: bool = static(default=True)

    def usual_forms(self) -> Fields:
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
        return Built(self._kernel, advice=self._advice)

    def traced_functions(self, trace: Tracing) -> list[Traced]:
        return [traced_between(self.step, self.bottom, self.top, trace)[1]]

    def kernel_to_check(self, kernel: Kernel, trace: Tracing) -> Copies | None:
        assert isinstance(kernel, Boxes)
        if not self.check:
            return None
        ends, move = traced_between(self.step, self.bottom, self.top, trace)
        return None if kernel.stays_inside and _draws(move) else Copies(move, ends)

    def spot_check(self, kernel: Copies, key_dtype: KeyDtype, job: JobSteps | None = None) -> None:
        if not _draws(kernel.move):
            state = jax.tree.map(lambda x: jnp.asarray(x[0]), kernel.initial)
            key = jax.random.key(0, dtype=key_dtype)
            spot_checks.require_replay(lambda: release(self.step)(state, key))
        spot_checks.run_once(
            spot_checks.exit_from_box, self, kernel, key_dtype, screening.stays_inside, job
        )

    def saved_fields(self) -> Fields:
        fields = super().saved_fields()
        del fields["check"]  # It does not change the samples.
        return fields

    def _kernel(self, trace: Tracing) -> Boxes:
        with bounding():
            ends, step = traced_between(self.step, self.bottom, self.top, trace)
        leaves, structure = jax.tree.flatten(ends)
        move, box, stays_inside = derive(step, leaves)
        tolerance = tolerance_for(self.tolerance, ends)
        # Bounds that are only close depend on the horizon, so the horizons must be fixed ones.
        kernel = Boxes(move, box, tolerance, structure, stays_inside, tolerance is not None)
        return kernel.requiring(is_below([x[0] for x in leaves], [x[1] for x in leaves], None))

    def _advice(self) -> str:
        kernel = self._kernel(Tracing())
        needs_tolerance = kernel.tolerance is None and any(is_real(x.dtype) for x in kernel.box)
        return wide_parts(kernel, as_key(0)) + (_NO_TOLERANCE if needs_tolerance else "") + _ADVICE


def _draws(step: Traced) -> bool:
    """Whether the step reads its key."""
    return step.code.main.inputs[-1] in step.code.main.reads()
