"""The kernel that moves several copies of a user's chain with the same keys.

`Monotone` runs two copies, from the least and the greatest state. `Exhaustive` runs one from every
state. In both, the bounds have met when all the copies agree.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.tracing.fresh import Traced
from jaxcftp.tracing.stepping import Stepping


class Copied(NamedTuple):
    """The bounds of `Copies`."""

    states: PyTree
    crossed: Numbers | None  # bool[lanes]: whether the copies were ever out of order, if tracked.


@pytree
class Copies(Stepping):
    """Copies of a user's chain that all move with the same key.

    Attributes:
        initial: The starting states, as `[copies, *shape]` for each leaf.
        tolerance: How close real entries must be to agree, or None if they must be equal.
        leq: The user's partial order, or None to compare entry by entry.
        near_limit: Whether an initial state is so near the limit of its integer type that a step
            could overflow, in which case every step checks the order. None means it is known not to
            be.
        doubling: Whether the horizons must be powers of two. See `Kernel.needs_doubling`.
    """

    initial: PyTree
    tolerance: float | Numbers | None = None
    leq: Traced | None = None
    near_limit: Numbers | None = None
    doubling: bool = dataclasses.field(default=False, metadata=STATIC)
    fault: ClassVar[str] = (
        "the lower and upper chains crossed. Since bottom or top is near the limit of its integer "
        "type, the step has probably overflowed and wrapped round. Clip the state well inside that "
        "limit, or use a wider type"
    )

    def start(self, lanes: int) -> Copied:
        crossed = None if self.near_limit is None else jnp.zeros(lanes, bool)
        return Copied(self.started(self.initial, lanes), crossed)

    def step(self, bounds: Copied, keys: Array) -> Copied:
        states = self.moved(bounds.states, keys)
        if self.near_limit is None or bounds.crossed is None:
            return Copied(states, None)
        low, high = (jax.tree.map(lambda x, i=i: x[:, i], self.by_lane(states)) for i in (0, 1))
        has_crossed = self.near_limit & ~jax.vmap(self.ordered)(low, high)
        return Copied(states, bounds.crossed | has_crossed)

    def met(self, bounds: Copied) -> Array:
        def together(x: Array) -> Array:
            if self.lanes_last:
                return jnp.all(agree(x, x[..., :1, :], self.tolerance), tuple(range(x.ndim - 1)))
            return jnp.all(agree(x, x[:, :1], self.tolerance), tuple(range(1, x.ndim)))

        return functools.reduce(jnp.logical_and, map(together, jax.tree.leaves(bounds.states)))

    def finish(self, bounds: Copied, keys: Array) -> PyTree:
        return jax.tree.map(lambda x: x[:, 0], self.by_lane(bounds.states))

    def faulty(self, bounds: Copied) -> Array:
        invalid = super().faulty(bounds)
        return invalid if bounds.crossed is None else invalid | bounds.crossed

    def copies(self, bounds: Copied, keys: Array) -> PyTree:
        return jax.tree.map(lambda x: x.swapaxes(0, 1), self.by_lane(bounds.states))

    def ordered(self, x: PyTree, y: PyTree) -> Array:
        return is_below(x, y, self.leq)

    def working_bytes(self) -> int:
        return len(jax.tree.leaves(self.initial)[0]) * self.move.analysis.lane_bytes

    def needs_doubling(self) -> bool:
        return self.doubling


def agree(x: Numbers, y: Numbers, tolerance: float | Numbers | None) -> Numbers:
    """Compare entry by entry, allowing floats to differ by `tolerance`."""
    if tolerance is None or not jnp.issubdtype(x.dtype, jnp.floating):
        return x == y
    return (x == y) | (namespace(x, y).abs(x - y) <= tolerance)


def is_below(x: PyTree, y: PyTree, leq: Callable[[PyTree, PyTree], ArrayLike] | None) -> Any:
    """Return whether x ≤ y, by the order `leq`, or in every entry if `leq` is None."""
    if leq is not None:
        return jnp.all(leq(x, y))
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    return functools.reduce(lambda a, b: a & b, [np.all(a <= b) for a, b in pairs])
