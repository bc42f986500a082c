"""The two ways to couple a user's own `step(state, key)`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.arguments import as_function
from jaxcftp.core.kernel import require_same_type
from jaxcftp.core.pytree import STATIC, PyTree, assign, is_traced, pytree

Step = Callable[[Any, Array], Any]


class _Copies:
    """Bounds that are copies of the chain, stacked along a first axis and moved by one key."""

    step: Step

    def advance(self, bounds: PyTree, key: Array) -> PyTree:
        def move(before: PyTree) -> PyTree:
            after = self._step(before, key)
            require_same_type("step", "state", before, after)
            return after

        return jax.vmap(move)(bounds)

    def met(self, bounds: PyTree) -> Array:
        return jnp.stack([(x == x[:1]).all() for x in jax.tree.leaves(bounds)]).all()

    def value(self, bounds: PyTree, key: Array) -> PyTree:
        return jax.tree.map(lambda x: x[0], bounds)

    def _step(self, state: PyTree, key: Array) -> PyTree:
        try:
            return self.step(state, key)
        except TypeError as error:
            error.add_note("jaxcftp calls step(state, key), in that order, with traced arrays.")
            raise

    def _as_step_returns(self, copies: PyTree) -> PyTree:
        """Give Python numbers the dtype that `step` gives them, as `lax.scan` does."""
        if not any(jax.typeof(x).weak_type for x in jax.tree.leaves(copies)):
            return copies
        move = jax.vmap(lambda state: self._step(state, jax.random.key(0)))
        after = jax.eval_shape(move, copies)
        if jax.tree.structure(after) != jax.tree.structure(copies):  # type: ignore[operator]
            return copies

        def cast(x: Array, like: Any) -> Array:
            same_kind = like.kind in ("iu" if x.dtype.kind in "iu" else "f")
            return x.astype(like) if jax.typeof(x).weak_type and same_kind else x

        return jax.tree.map(lambda x, y: cast(x, y.dtype), copies, after)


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

    def __post_init__(self) -> None:
        assign(self, step=as_function("step", self.step))
        if self.leq is not None:
            assign(self, leq=as_function("leq", self.leq))
        shapes = [jax.tree.map(lambda x: str(np.shape(x)), x) for x in (self.bottom, self.top)]
        if shapes[0] != shapes[1] or not jax.tree.leaves(shapes):
            raise ValueError(
                f"bottom and top must be states of one shape, not {shapes[0]} and {shapes[1]}"
            )
        ordered = self._ordered(self.bottom, self.top)
        if not is_traced(ordered) and not ordered:
            raise ValueError("bottom is not below top; swap them, or give the order as leq")

    def initial(self) -> PyTree:
        pair = jax.tree.map(lambda low, high: jnp.stack([low, high]), self.bottom, self.top)
        return self._as_step_returns(pair)

    def _ordered(self, x: PyTree, y: PyTree) -> Array:
        """Whether x ≤ y."""
        if self.leq is not None:
            return jnp.all(self.leq(x, y))
        pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
        return jnp.stack([jnp.all(jnp.less_equal(a, b)) for a, b in pairs]).all()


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
        counts = {np.shape(x)[:1] for x in jax.tree.leaves(states)}
        if len(counts) != 1 or counts & {(), (0,)}:
            raise ValueError(
                "states must be a list of all the states, or arrays with one state in each row"
            )
        assign(self, step=as_function("step", self.step), states=states)

    def initial(self) -> PyTree:
        return jax.tree.map(jnp.asarray, self.states)
