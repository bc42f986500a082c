"""The base of the kernels that run a user's traced step for many copies and lanes at once."""

import abc
import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcftp.core.kernel import DISPATCH_BYTES, VECTOR, Hints, Kernel
from jaxcftp.core.pytree import STATIC
from jaxcftp.core.types import PyTree
from jaxcftp.tracing import lanes as last
from jaxcftp.tracing import rewrite
from jaxcftp.tracing.fresh import Traced

_log = logging.getLogger(__name__)

_LEAST_LANES, _MOST_LANES = 32, 4096
_CACHE_BYTES = 2**19  # of working memory, which a tile on a CPU should fit if it can
_BOUNDS_BYTES = 2**16  # of bounds, which a tile of a cheap step should fill
_WIDE_BYTES = 2**25  # the most that a tile takes in order to have lanes last


@dataclasses.dataclass(frozen=True, eq=False)
class Stepping(Kernel):
    """States are [*shape, copies, lanes] if `lanes_last`, and otherwise [lanes, copies, *shape]."""

    move: Traced  # of one state and a key
    lanes_last: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)

    def in_tiles_of(self, lanes: int, platform: str = "cpu", spare_cores: bool = False) -> Self:
        entries = sum(math.prod(x.shape) for x in jax.tree.leaves(self.move.returns))
        wide = lanes >= VECTOR or entries <= last.UNROLLED
        return dataclasses.replace(self, lanes_last=wide and self.move.analysis.lanes_last)

    @abc.abstractmethod
    def working_bytes(self) -> int:
        """The most memory that the user's code needs for one lane."""

    def hints(self, lane_bytes: int = 1) -> Hints:
        working = max(self.working_bytes(), lane_bytes)
        lanes = min(_CACHE_BYTES // working, _MOST_LANES)
        if self.move.analysis.lanes_last and VECTOR * working <= _WIDE_BYTES:
            least = min(_LEAST_LANES, _WIDE_BYTES // working)
        elif working <= _CACHE_BYTES // VECTOR:
            least = _BOUNDS_BYTES // lane_bytes
        else:
            least = 1
        return Hints(
            cpu_lanes=max(lanes, least),
            idle_lanes=max(DISPATCH_BYTES / lane_bytes, VECTOR if self.lanes_last else 0),
            working_bytes=self.working_bytes(),
        )

    def laid_out(self, states: PyTree) -> PyTree:
        """From [lanes, copies, *shape]."""
        return jax.tree.map(_lanes_to_back, states) if self.lanes_last else states

    def by_lane(self, states: PyTree) -> PyTree:
        """Undo `laid_out`."""
        return jax.tree.map(_lanes_to_front, states) if self.lanes_last else states

    def moved(self, states: PyTree, keys: Array) -> PyTree:
        """Every copy after one step. The plain step has the bits of the rewritten one."""
        if not self.move.analysis.rewritable:
            _log.info(
                "The step runs as written, because it has side effects or draws from a gamma."
            )
        else:
            try:
                return self._rewritten(states, keys)
            except Exception as error:  # A new JAX may bring anything, and the job must still run.
                _log.warning(
                    "The step runs as written, which is exact but slower, because jaxcftp failed "
                    "to rewrite it. Please report this: %r",
                    error,
                    exc_info=_log.isEnabledFor(logging.DEBUG),
                )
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

    def started(self, copies: PyTree, lanes: int) -> PyTree:
        return self.laid_out(jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), copies))


def _each(move: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map a step over the lanes, and over the copies that share each lane's key."""
    return jax.vmap(jax.vmap(move, (0, None)))


def _lanes_to_back(x: Array) -> Array:
    return x.transpose((*range(2, x.ndim), 1, 0))


def _lanes_to_front(x: Array) -> Array:
    return x.transpose((x.ndim - 1, x.ndim - 2, *range(x.ndim - 2)))
