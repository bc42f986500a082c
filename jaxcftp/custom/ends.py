"""Validate and convert the arguments that `Monotone` and `Bounded` share.

These are `tolerance` and the two *ends*, `bottom` and `top`. The ends also fix the shapes and
dtypes with which the user's step is traced.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcftp.core.kernel import require_same_type
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.custom.step_model import Step, call_step, cast_states
from jaxcftp.tracing.fresh import Traced, Tracing, types_of


def require_one_shape(bottom: PyTree, top: PyTree) -> None:
    shapes = [jax.tree.map(lambda x: str(np.shape(x)), x) for x in (bottom, top)]
    if shapes[0] != shapes[1] or not jax.tree.leaves(shapes):
        raise ValueError(
            f"bottom and top must be states of one shape, not {shapes[0]} and {shapes[1]}"
        )


def traced_between(
    step: Step, bottom: PyTree, top: PyTree, trace: Tracing
) -> tuple[PyTree, Traced]:
    """Return `bottom` and `top` stacked on a first axis, and a trace of `step` on such states.

    A list of numbers is first treated as a pytree. If the step fails on that, the list is converted
    to an array and the step is traced again.
    """
    try:
        return _traced(step, bottom, top, trace)
    except (TypeError, AttributeError):
        arrays = jax.tree.map(
            _as_array, {"bottom": bottom, "top": top}, is_leaf=_is_list_of_numbers
        )
        if not any(map(_is_list_of_numbers, jax.tree.leaves(bottom, _is_list_of_numbers))):
            raise
    return _traced(step, arrays["bottom"], arrays["top"], trace)


def _is_list_of_numbers(x: object) -> bool:
    if type(x) not in (list, tuple):
        return False
    assert isinstance(x, list | tuple)
    return all(_is_list_of_numbers(y) or np.isscalar(y) or getattr(y, "ndim", 1) == 0 for y in x)


def _as_array(x: PyTree) -> PyTree:
    if not _is_list_of_numbers(x):
        return x
    return jnp.array(x) if is_traced(x) else np.array(x)


def _traced(step: Step, bottom: PyTree, top: PyTree, trace: Tracing) -> tuple[PyTree, Traced]:
    """Trace the step. As in `lax.scan`, Python numbers take the dtype that it returns for them."""
    given = jax.tree.map(_common_type, bottom, top)
    types, move = given, None
    if any(x.weak_type for x in jax.tree.leaves(given)):
        move = trace(Partial(call_step, step), given, trace.key_type)
        if move.results == jax.tree.structure(given):
            types = jax.tree.map(_as_returned, given, move.returns)
        if types_of(types) != types_of(given) or move.code.narrows_weak_types():
            move = None
    ends, state = jax.tree.map(_stacked, types, bottom, top), types_of(types)
    if move is None:
        move = trace(Partial(call_step, step), state, trace.key_type)
    require_same_type("step", "state", state, move.returns)
    return ends, move


def _common_type(low: ArrayLike, high: ArrayLike) -> jax.ShapeDtypeStruct:
    dtype, weak = jax.dtypes.result_type(low, high, return_weak_type_flag=True)
    return jax.ShapeDtypeStruct(np.shape(low), dtype, weak_type=weak)


def _as_returned(
    given: jax.ShapeDtypeStruct, returned: jax.ShapeDtypeStruct
) -> jax.ShapeDtypeStruct:
    same_kind = returned.dtype.kind in ("iu" if given.dtype.kind in "iu" else "f")
    if given.weak_type and same_kind:
        return jax.ShapeDtypeStruct(given.shape, returned.dtype)
    return given


def _stacked(kind: jax.ShapeDtypeStruct, *ends: Numbers) -> Numbers:
    if is_traced(ends):
        return jnp.stack(ends).astype(kind.dtype)
    return cast_states("bottom or top", np.stack(ends), kind.dtype)


def require_tolerance(tolerance: object) -> None:
    if not isinstance(tolerance, int | float | np.number | np.ndarray | jax.Array):
        raise TypeError(f"tolerance must be a number, not {tolerance!r:.60}")
    if np.ndim(tolerance):
        raise ValueError(f"tolerance must be one number, not of shape {np.shape(tolerance)}")
    if not is_traced(tolerance) and not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance is {tolerance}; it must be finite and not negative")


def tolerance_for(tolerance: float | Numbers, ends: PyTree) -> float | Numbers | None:
    """Return the tolerance, or None if it is known to be 0 or the state has no real entries."""
    if not any(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(ends)):
        return None
    return tolerance if is_traced(tolerance) else float(tolerance) or None
