"""The two ways to couple a user's own `step(state, key)`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcftp.core.arguments import as_function
from jaxcftp.core.kernel import Kernel, require_same_type
from jaxcftp.core.keys import as_key
from jaxcftp.core.model import Own
from jaxcftp.core.own import Copies, Coupled, agree, is_below
from jaxcftp.core.pytree import STATIC, PyTree, assign, is_traced, pytree
from jaxcftp.tracing.fresh import Traced, Tracing, types_of

Step = Callable[[Any, Array], Any]
_METHODS = "initial", "advance", "met", "value"


class _Copies(Own):
    """Bounds that are copies of the chain, stacked along a first axis and moved by one key."""

    step: Step

    def advance(self, bounds: PyTree, key: Array) -> PyTree:
        return jax.vmap(lambda state: _checked_step(self.step, state, key))(bounds)

    def met(self, bounds: PyTree) -> Array:
        tolerance = getattr(self, "tolerance", None)
        return jnp.stack([agree(x, x[:1], tolerance).all() for x in jax.tree.leaves(bounds)]).all()

    def value(self, bounds: PyTree, key: Array) -> PyTree:
        return jax.tree.map(lambda x: x[0], bounds)

    def _copies(self, key: Any, trace: Tracing) -> Copies:
        raise NotImplementedError

    def _traces(self, key: Any) -> list[Traced]:
        kernel = self._copies(key, Tracing())
        return [x for x in (kernel.move, kernel.leq) if x is not None]

    def _kernel_for(self, key: Any, trace: Tracing) -> Kernel:
        ours = Monotone if isinstance(self, Monotone) else Exhaustive
        if any(getattr(type(self), name) is not getattr(ours, name) for name in _METHODS):
            return Coupled.of(self, trace, key)
        return self._prepared()._copies(key, trace)


def _step(step: Step, state: PyTree, key: Array) -> PyTree:
    try:
        return step(state, key)
    except TypeError as error:
        error.add_note("jaxcftp calls step(state, key), in that order, with traced arrays.")
        raise


def _checked_step(step: Step, state: PyTree, key: Array) -> PyTree:
    after = _step(step, state, key)
    require_same_type("step", "state", state, after)
    return after


@pytree
class Monotone(_Copies):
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
    leq: Callable[[Any, Any], Any] | None = None
    check: bool = dataclasses.field(default=True, metadata=STATIC)
    tolerance: Any = 0
    _stamp: Any = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)

    def initial(self) -> PyTree:
        return jax.tree.map(jnp.asarray, self._ends(types_of(as_key(0)), Tracing())[0])

    def _prepare(self) -> None:
        assign(self, step=as_function("step", self.step))
        if self.leq is not None:
            assign(self, leq=as_function("leq", self.leq))
        _require_tolerance(self.tolerance)
        shapes = [jax.tree.map(lambda x: str(np.shape(x)), x) for x in (self.bottom, self.top)]
        if shapes[0] != shapes[1] or not jax.tree.leaves(shapes):
            raise ValueError(
                f"bottom and top must be states of one shape, not {shapes[0]} and {shapes[1]}"
            )
        ordered = is_below(self.bottom, self.top, self.leq)
        if not is_traced(ordered) and not ordered:
            raise ValueError(
                f"bottom is not below top: they are {show(self.bottom)} and {show(self.top)}. "
                "Swap them, or give the order as leq"
            )

    def _copies(self, key: Any, trace: Tracing) -> Copies:
        ends, move = self._ends(key, trace)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), ends)
        move = move or trace(Partial(_step, self.step), state, key)
        require_same_type("step", "state", state, move.returns)
        leq = None if self.leq is None else trace(self.leq, state, state)
        known = not is_traced(self.tolerance)
        real = any(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(ends))
        loose = real and not (known and self.tolerance == 0)
        tolerance = self.tolerance if not known else float(self.tolerance)
        kernel = Copies(move, ends, tolerance if loose else None, leq, _near_limit(ends), loose)
        if not is_traced(ends, leq):
            return kernel
        return kernel.requiring(
            kernel.ordered(*(jax.tree.map(lambda x, i=i: x[i], ends) for i in (0, 1)))
        )

    def _ends(self, key: Any, trace: Tracing) -> tuple[PyTree, Traced | None]:
        """`bottom` and `top` stacked, and a trace of `step` if one was made that fits them.

        Python numbers take the dtype that `step` gives them, as in `lax.scan`.
        """
        given = jax.tree.map(_common_type, self.bottom, self.top)
        types, move = given, None
        if any(x.weak_type for x in jax.tree.leaves(given)):
            move = trace(Partial(_step, self.step), given, key)
            if move.results == jax.tree.structure(given):
                types = jax.tree.map(_as_returned, given, move.returns)
            if types_of(types) != types_of(given) or move.code.narrows_weak_types():
                move = None
        return jax.tree.map(_stacked, types, self.bottom, self.top), move


def _common_type(low: Any, high: Any) -> jax.ShapeDtypeStruct:
    dtype, weak = jax.dtypes.result_type(low, high, return_weak_type_flag=True)
    return jax.ShapeDtypeStruct(np.shape(low), dtype, weak_type=weak)


def _as_returned(given: Any, returned: Any) -> Any:
    same_kind = returned.dtype.kind in ("iu" if given.dtype.kind in "iu" else "f")
    return (
        jax.ShapeDtypeStruct(given.shape, returned.dtype)
        if given.weak_type and same_kind
        else given
    )


def _stacked(kind: Any, *ends: Any) -> Any:
    if is_traced(ends):
        return jnp.stack(ends).astype(kind.dtype)
    return _cast("bottom or top", np.stack(ends), kind.dtype)


def _cast(name: str, array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "iu" and array.size:
        limits, least, most = np.iinfo(dtype), int(array.min()), int(array.max())
        if least < limits.min or most > limits.max:
            raise ValueError(
                f"{name} holds {least if least < limits.min else most}, which would wrap round in "
                f"the state's type, {dtype}; use a narrower range of states, or a wider type"
            )
    return array.astype(dtype)


def _near_limit(ends: PyTree) -> Any:
    """Whether some integer end is in the outer half of its type's range; None if none is."""
    near: Any = False
    for x in jax.tree.leaves(ends):
        if x.dtype.kind in "iu":
            limits = np.iinfo(x.dtype)
            near |= (x > x.dtype.type(limits.max // 2)).any()
            near |= (x < x.dtype.type(limits.min // 2)).any()
    return near if is_traced(near) or near else None


def _require_tolerance(tolerance: Any) -> None:
    if not isinstance(tolerance, int | float | np.number | np.ndarray | jax.Array):
        raise TypeError(f"tolerance must be a number, not {tolerance!r:.60}")
    if np.ndim(tolerance):
        raise ValueError(f"tolerance must be one number, not of shape {np.shape(tolerance)}")
    if not is_traced(tolerance) and not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance is {tolerance}; it must be finite and not negative")


def show(state: PyTree) -> str:
    text = str(jax.tree.map(lambda x: np.asarray(x).tolist(), state))
    return text if len(text) <= 80 else f"{text[:77]}..."


@pytree
class Exhaustive(_Copies):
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
    check: bool = dataclasses.field(default=True, metadata=STATIC)
    _stamp: Any = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)
    # Of the states as given, by which a batch of models is told from a model of larger states.
    _ranks: tuple[int, ...] = dataclasses.field(default=(), init=False, repr=False, metadata=STATIC)

    def __post_init__(self) -> None:
        states = self.states
        if isinstance(states, range) or (
            isinstance(states, tuple) and all(np.isscalar(x) for x in states)
        ):
            states = list(states)
        if isinstance(states, list) and states:
            states = jax.tree.map(
                lambda *xs: jnp.stack(xs) if is_traced(xs) else np.array(xs),
                *states,
                is_leaf=lambda x: isinstance(x, list),
            )
        assign(self, states=states, _ranks=tuple(map(np.ndim, jax.tree.leaves(states))))
        super().__post_init__()

    def initial(self) -> PyTree:
        return jax.tree.map(jnp.asarray, self.states)

    def _prepare(self) -> None:
        leaves = jax.tree.leaves(self.states)
        counts = {np.shape(x)[:1] for x in leaves}
        if len(counts) != 1 or counts & {(), (0,)} or tuple(map(np.ndim, leaves)) != self._ranks:
            raise ValueError(
                "states must be a list of all the states, or arrays with one state in each row"
            )
        assign(self, step=as_function("step", self.step))

    def _copies(self, key: Any, trace: Tracing) -> Copies:
        def listed(x: Any) -> Any:
            return x if isinstance(x, jax.Array) else _cast("states", x, jax.dtypes.result_type(x))

        states = jax.tree.map(listed, self.states)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), states)
        return Copies(trace(Partial(_checked_step, self.step), state, key), states)
