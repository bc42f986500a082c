"""Kernels for a user's own code, made from one trace of each function."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcftp.core.kernel import DISPATCH_BYTES, VECTOR, Kernel, require_same_type
from jaxcftp.core.pytree import STATIC, PyTree, pytree
from jaxcftp.tracing import lanes as last
from jaxcftp.tracing import rewrite
from jaxcftp.tracing.fresh import Traced, Tracing, types_of

_LEAST_LANES, _MOST_LANES = 32, 4096
_CACHE_BYTES = 2**19  # of working memory, which a tile on a CPU should fit if it can
_WIDE_BYTES = 2**25  # the most that a tile takes in order to have lanes last


@dataclasses.dataclass(frozen=True, eq=False)
class _Own(Kernel):
    """States are [*shape, copies, lanes] if `lanes_last`, and otherwise [lanes, copies, *shape]."""

    move: Traced  # of one state and a key
    lanes_last: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)

    def in_tiles_of(self, lanes: int, platform: str = "cpu", spare_cores: bool = False) -> Self:
        entries = sum(math.prod(x.shape) for x in jax.tree.leaves(self.move.returns))
        wide = lanes >= VECTOR or entries <= last.UNROLLED
        return dataclasses.replace(self, lanes_last=wide and self.move.analysis.lanes_last)

    def cpu_lanes(self, lane_bytes: int) -> int:
        working = max(self.working_bytes(), lane_bytes)
        lanes = min(_CACHE_BYTES // working, _MOST_LANES)
        if self.move.analysis.lanes_last and VECTOR * working <= _WIDE_BYTES:
            return max(lanes, min(_LEAST_LANES, _WIDE_BYTES // working))
        return max(lanes, 2**16 // lane_bytes if working <= _CACHE_BYTES // VECTOR else 1)

    def idle_lanes(self, lane_bytes: int) -> float:
        return max(DISPATCH_BYTES / lane_bytes, VECTOR * self.lanes_last)

    def laid_out(self, states: PyTree) -> PyTree:
        """From [lanes, copies, *shape]."""
        return jax.tree.map(_lanes_to_back, states) if self.lanes_last else states

    def by_lane(self, states: PyTree) -> PyTree:
        """Undo `laid_out`."""
        return jax.tree.map(_lanes_to_front, states) if self.lanes_last else states

    def moved(self, states: PyTree, keys: Array) -> PyTree:
        if self.move.analysis.rewritable:
            try:
                return self._rewritten(states, keys)
            except Exception:  # something that the rewrite does not know: the plain step will do
                pass
        return self.laid_out(_each(self.move)(self.by_lane(states), keys))

    def _rewritten(self, states: PyTree, keys: Array) -> PyTree:
        move, analysis = self.move, self.move.analysis
        stored = analysis.stored if self.lanes_last else analysis.stored_lanes_first

        def run(states: PyTree, keys: Array) -> PyTree:
            inputs = [*map(last.shared, move.constants), *jax.tree.leaves(states), keys]
            return jax.tree.unflatten(move.results, rewrite.run(move.code, inputs, stored))

        def one(*args: PyTree) -> PyTree:
            return jax.tree.map(last.alone, run(*jax.tree.map(last.shared, args)))

        if not self.lanes_last:
            return _each(one)(states, keys)
        after = run(states, keys[None])
        return jax.tree.map(lambda x, y: last.spread(x, last.lanes_of(y)), after, states)

    def _started(self, copies: PyTree, lanes: int) -> PyTree:
        return self.laid_out(jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), copies))


def _each(move: Any) -> Any:
    return jax.vmap(jax.vmap(move, (0, None)))


def _lanes_to_back(x: Array) -> Array:
    return x.transpose((*range(2, x.ndim), 1, 0))


def _lanes_to_front(x: Array) -> Array:
    return x.transpose((x.ndim - 1, x.ndim - 2, *range(x.ndim - 2)))


class _Copied(NamedTuple):
    states: PyTree
    crossed: Any  # for each lane, if the order is watched


@pytree
class Copies(_Own):
    """Copies of a user's chain, all moved by one key."""

    initial: PyTree  # [copies, *shape]
    tolerance: Any = None  # None if it is known to be 0
    leq: Traced | None = None  # the order, of a sandwich
    near_limit: Any = None  # whether an end could wrap round; None if it is known not to
    doubling: bool = dataclasses.field(default=False, metadata=STATIC)
    fault: ClassVar[str] = (
        "the bounds crossed, and an end is near the limit of its integer type, so the step has "
        "probably wrapped round. Clip the state well inside that limit, or use a wider type"
    )

    def start(self, lanes: int) -> _Copied:
        crossed = None if self.near_limit is None else jnp.zeros(lanes, bool)
        return _Copied(self._started(self.initial, lanes), crossed)

    def step(self, bounds: _Copied, keys: Array) -> _Copied:
        states = self.moved(bounds.states, keys)
        if self.near_limit is None:
            return _Copied(states, None)
        low, high = (jax.tree.map(lambda x, i=i: x[:, i], self.by_lane(states)) for i in (0, 1))
        return _Copied(
            states, bounds.crossed | self.near_limit & ~jax.vmap(self.ordered)(low, high)
        )

    def met(self, bounds: _Copied) -> Array:
        def together(x: Array) -> Array:
            if self.lanes_last:
                return agree(x, x[..., :1, :], self.tolerance).all(range(x.ndim - 1))
            return agree(x, x[:, :1], self.tolerance).all(range(1, x.ndim))

        return functools.reduce(jnp.logical_and, map(together, jax.tree.leaves(bounds.states)))

    def finish(self, bounds: _Copied, keys: Array) -> PyTree:
        return jax.tree.map(lambda x: x[:, 0], self.by_lane(bounds.states))

    def faulty(self, bounds: _Copied) -> Array:
        invalid = super().faulty(bounds)
        return invalid if bounds.crossed is None else invalid | bounds.crossed

    def copies(self, bounds: _Copied, keys: Array) -> PyTree:
        return jax.tree.map(lambda x: x.swapaxes(0, 1), self.by_lane(bounds.states))

    def ordered(self, x: PyTree, y: PyTree) -> Array:
        return is_below(x, y, self.leq)

    def working_bytes(self) -> int:
        return len(jax.tree.leaves(self.initial)[0]) * self.move.analysis.lane_bytes

    def needs_doubling(self) -> bool:
        return self.doubling


def agree(x: Array, y: Array, tolerance: Any) -> Array:
    if tolerance is None or not jnp.issubdtype(x.dtype, jnp.floating):
        return x == y
    return (x == y) | (abs(x - y) <= tolerance)


def is_below(x: PyTree, y: PyTree, leq: Any) -> Any:
    """Whether x ≤ y: by `leq`, or else in every entry."""
    if leq is not None:
        return jnp.all(leq(x, y))
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    return functools.reduce(lambda a, b: a & b, [np.all(a <= b) for a, b in pairs])


@pytree
class Coupled(_Own):
    """Any `Coupling`. Its bounds are held as one copy."""

    initial: Traced
    has_met: Traced
    value: Traced

    @classmethod
    def of(cls, model: Any, trace: Tracing, key: Any, **fields: Any) -> Self:
        initial = trace(Partial(_initial, model))
        bounds = initial.returns
        move = trace(Partial(_advance, model), bounds, key)
        require_same_type("advance", "bounds", bounds, move.returns)
        met = trace(Partial(_met, model), bounds)
        if types_of(met.returns) != jax.ShapeDtypeStruct((), bool):
            kind = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", met.returns)
            raise TypeError(f"met must return one bool, not {kind}")
        return cls(move, initial, met, trace(Partial(_value, model), bounds, key), **fields)

    def start(self, lanes: int) -> PyTree:
        return self._started(jax.tree.map(lambda x: x[None], self.initial()), lanes)

    def step(self, bounds: PyTree, keys: Array) -> PyTree:
        return self.moved(bounds, keys)

    def met(self, bounds: PyTree) -> Array:
        return jax.vmap(self.has_met)(self.own_bounds(bounds))

    def finish(self, bounds: PyTree, keys: Array) -> PyTree:
        return jax.vmap(self.value)(self.own_bounds(bounds), keys)

    def own_bounds(self, bounds: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[:, 0], self.by_lane(bounds))

    def working_bytes(self) -> int:
        return max(x.analysis.lane_bytes for x in (self.move, self.has_met, self.value))


def _initial(model: Any) -> PyTree:
    return jax.tree.map(jnp.asarray, model.initial())


def _advance(model: Any, bounds: PyTree, key: Array) -> PyTree:
    return model.advance(bounds, key)


def _met(model: Any, bounds: PyTree) -> Array:
    return model.met(bounds)


def _value(model: Any, bounds: PyTree, key: Array) -> PyTree:
    return model.value(bounds, key)
