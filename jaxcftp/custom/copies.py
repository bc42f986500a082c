"""The kernel that moves several copies of a user's chain with the same keys."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.tracing.fresh import Traced
from jaxcftp.tracing.stepping import Stepping


class Copied(NamedTuple):
    states: PyTree
    crossed: Numbers | None  # for each lane, if the order is watched


@pytree
class Copies(Stepping):
    """Copies of a user's chain, all moved by one key."""

    initial: PyTree  # [copies, *shape]
    tolerance: float | Numbers | None = None  # None if it is known to be 0
    leq: Traced | None = None  # the order, of a sandwich
    near_limit: Numbers | None = None  # whether an end could wrap round; None if it is known not to
    doubling: bool = dataclasses.field(default=False, metadata=STATIC)
    fault: ClassVar[str] = (
        "the bounds crossed, and an end is near the limit of its integer type, so the step has "
        "probably wrapped round. Clip the state well inside that limit, or use a wider type"
    )

    def start(self, lanes: int) -> Copied:
        crossed = None if self.near_limit is None else jnp.zeros(lanes, bool)
        return Copied(self.started(self.initial, lanes), crossed)

    def step(self, bounds: Copied, keys: Array) -> Copied:
        states = self.moved(bounds.states, keys)
        if self.near_limit is None or bounds.crossed is None:
            return Copied(states, None)
        low, high = (jax.tree.map(lambda x, i=i: x[:, i], self.by_lane(states)) for i in (0, 1))
        return Copied(states, bounds.crossed | self.near_limit & ~jax.vmap(self.ordered)(low, high))

    def met(self, bounds: Copied) -> Array:
        def together(x: Array) -> Array:
            if self.lanes_last:
                return agree(x, x[..., :1, :], self.tolerance).all(range(x.ndim - 1))
            return agree(x, x[:, :1], self.tolerance).all(range(1, x.ndim))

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


def agree(x: Numbers, y: Numbers, tolerance: float | Numbers | None) -> Any:
    if tolerance is None or not jnp.issubdtype(x.dtype, jnp.floating):
        return x == y
    return (x == y) | (namespace(x, y).abs(x - y) <= tolerance)


def is_below(x: PyTree, y: PyTree, leq: Any) -> Any:
    """Whether x ≤ y: by `leq`, or else in every entry."""
    if leq is not None:
        return jnp.all(leq(x, y))
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    return functools.reduce(lambda a, b: a & b, [np.all(a <= b) for a, b in pairs])
