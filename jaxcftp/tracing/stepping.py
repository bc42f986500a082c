"""The base class of the kernels that run a user's traced step for many copies and lanes at once.

It chooses the layout of the states, suggests a width for the tiles, and runs the step through the
rewriter. If the step cannot be rewritten, it is batched by `jax.vmap`, which is slower and samples
the same law with the same keys.
"""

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
from jaxcftp.tracing import rewrite
from jaxcftp.tracing.fresh import Traced
from jaxcftp.tracing.lanes import UNROLLED, alone, lanes_of, shared, spread

_log = logging.getLogger(__name__)

_MIN_LANES, _MAX_LANES = 32, 4096
_CACHE_BYTES = 2**19  # On a CPU, a tile's working memory should fit in this if it can.
_BOUNDS_BYTES = 2**16  # The bounds of a tile should be at least this large if the step is cheap.
_WIDE_BYTES = 2**25  # The most memory that a tile may take to be wide enough for lanes last.


@dataclasses.dataclass(frozen=True, eq=False)
class Stepping(Kernel):
    """A kernel whose bounds are copies of a state, all moved by one traced function.

    Each leaf of the states has the shape `[*shape, copies, lanes]` if `lanes_last` is true, and
    `[lanes, copies, *shape]` otherwise. The copies in a lane share that lane's key.
    """

    move: Traced  # The step, as a function of one state and one key.
    lanes_last: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)

    def in_tiles_of(self, lanes: int, platform: str = "cpu", spare_cores: bool = False) -> Self:
        """Put lanes last if that suits the step, and the tile is wide or the state is small."""
        entries = sum(math.prod(x.shape) for x in jax.tree.leaves(self.move.returns))
        wide = lanes >= VECTOR or entries <= UNROLLED
        return dataclasses.replace(self, lanes_last=wide and self.move.analysis.lanes_last)

    @abc.abstractmethod
    def working_bytes(self) -> int:
        """The peak memory that the user's code needs for one lane, in bytes."""

    def hints(self, lane_bytes: int = 1) -> Hints:
        """Suggest a tile that fits the cache, unless the step needs more lanes to be efficient."""
        working = max(self.working_bytes(), lane_bytes)
        lanes = min(_CACHE_BYTES // working, _MAX_LANES)
        if self.move.analysis.lanes_last and VECTOR * working <= _WIDE_BYTES:
            least = min(_MIN_LANES, _WIDE_BYTES // working)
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
        """Convert states from `[lanes, copies, *shape]` to this kernel's layout."""
        return jax.tree.map(_lanes_to_back, states) if self.lanes_last else states

    def by_lane(self, states: PyTree) -> PyTree:
        """Convert states from this kernel's layout to `[lanes, copies, *shape]`."""
        return jax.tree.map(_lanes_to_front, states) if self.lanes_last else states

    def moved(self, states: PyTree, keys: Array) -> PyTree:
        """Move every copy by one step. There is one key for each lane."""
        if not self.move.analysis.rewritable:
            _log.info(
                "The step is not rewritten for speed, because it has side effects or draws from a "
                "gamma distribution. It runs as written, and the samples are still exact."
            )
        else:
            try:
                return self._rewritten(states, keys)
            except Exception as error:  # A new JAX may break a rule, but the job must still run.
                _log.warning(
                    "The step runs as written, which is exact but slower, because jaxcftp failed "
                    "to rewrite it. Please report this: %r",
                    error,
                    exc_info=_log.isEnabledFor(logging.DEBUG),
                )
        return self.laid_out(_each(self.move)(self.by_lane(states), keys))

    def _rewritten(self, states: PyTree, keys: Array) -> PyTree:
        """With lanes first, the rewriter runs one copy in one lane, and `vmap` batches that."""
        move, analysis = self.move, self.move.analysis
        stored = analysis.stored if self.lanes_last else analysis.stored_lanes_first

        def run(states: PyTree, keys: Array) -> PyTree:
            inputs = [*map(shared, move.constants), *jax.tree.leaves(states), keys]
            return jax.tree.unflatten(move.results, rewrite.run(move.code, inputs, stored))

        def one(*args: PyTree) -> PyTree:
            return jax.tree.map(alone, run(*jax.tree.map(shared, args)))

        if not self.lanes_last:
            return _each(one)(states, keys)
        after = run(states, keys[None])
        return jax.tree.map(lambda x, y: spread(x, lanes_of(y)), after, states)

    def started(self, copies: PyTree, lanes: int) -> PyTree:
        """The same `[copies, *shape]` states in each of `lanes` lanes, in this kernel's layout."""
        return self.laid_out(jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), copies))


def _each(move: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map a step over the lanes, and over the copies that share each lane's key."""
    return jax.vmap(jax.vmap(move, (0, None)))


def _lanes_to_back(x: Array) -> Array:
    return x.transpose((*range(2, x.ndim), 1, 0))


def _lanes_to_front(x: Array) -> Array:
    return x.transpose((x.ndim - 1, x.ndim - 2, *range(x.ndim - 2)))
