"""Control over how XLA fuses and compiles our programs, without changing any global setting.

In this module a "kernel" is XLA's word for one fused loop, and not a `core.kernel.Kernel`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcftp.core.types import PyTree

T = TypeVar("T")
config: Any = jax.config  # It is only read. Its options are missing from its declared type.

_ALIGNMENT_BYTES = 64
CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# Running each tile on its own host thread is faster than letting XLA split each small kernel.
_SPLITTING_PASSES = "cpu-parallel-task-assigner", "small-while-loop-hoisting"
_BARRIER_REMOVAL = "cse_barrier_expander"
# These two passes make several small kernels out of one. Each takes 15 ms or more to compile.
_PAIRWISE_SUMS, _HOISTING = "tree_reduction_rewriter", "while-loop-invariant-code-motion"
_SUMS = {"reduce", "reduce_sum", "reduce_prod", "dot_general", "conv_general_dilated", "cumsum"}
_platform = jax.make_user_context(None)  # The target platform, while `lowered_for` is tracing.


def settle(tree: T) -> T:
    """Return `tree` unchanged, but make XLA compute it once and store it.

    XLA recomputes a value inside each kernel that consumes it. An optimization barrier prevents
    that, but on a CPU XLA removes barriers before it fuses, unless `Lowered.compile` disables that
    pass. Under a user's own `jit` we cannot set compiler options. The values then pass through a
    loop that runs zero times, because XLA does not fuse across a loop.
    """
    if _platform.value is not None and _can_keep_barriers(_platform.value):
        return lax.optimization_barrier(tree)

    def through_a_loop(tree: T) -> T:
        def never(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            return jnp.bool_(False), jax.tree.map(_changed, carry[1])

        runs = lax.optimization_barrier(jnp.bool_(False))
        return lax.while_loop(lambda carry: carry[0], never, (runs, tree))[1]

    return on_cpu_or_else(through_a_loop, lax.optimization_barrier, tree)


def on_cpu_or_else(cpu: Callable[..., T], other: Callable[..., T], *args: PyTree) -> T:
    """Like `lax.platform_dependent`, but trace only one branch if the platform is already known."""
    if _platform.value is None:
        return lax.platform_dependent(*args, cpu=cpu, default=other)
    return (cpu if _platform.value == "cpu" else other)(*args)


def _changed(x: jax.Array) -> jax.Array:
    """Alter a value somehow, since XLA removes from a loop whatever its body leaves unchanged."""
    return ~x if x.dtype == bool else x + x


def settle_words(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Apply `settle` to two uint32 arrays that come from one computation.

    A fused loop on a CPU has a single output, so settling the arrays separately would do the shared
    work twice. They are packed into one complex array instead. No arithmetic is done on it, so its
    bits are preserved.
    """

    def as_one(*words: jax.Array) -> tuple[jax.Array, jax.Array]:
        pair = settle(lax.complex(*(lax.bitcast_convert_type(x, jnp.float32) for x in words)))
        low, high = (lax.bitcast_convert_type(x, jnp.uint32) for x in (pair.real, pair.imag))
        return low, high

    return on_cpu_or_else(as_one, lambda *words: words, first, second)


class Lowered(NamedTuple):
    """A program of our own, which is compiled with our options."""

    code: jax.stages.Lowered
    platform: str
    skipped_passes: tuple[str, ...]

    def compile(self) -> jax.stages.Compiled:
        if self.platform == "cpu":
            skipped = {"xla_disable_hlo_passes": ",".join(self.skipped_passes)}
            try:
                return self.code.compile(CPU_OPTIONS | skipped)
            except jax.errors.JaxRuntimeError:  # This XLA does not know one of the options.
                pass
        return self.code.compile()


def lowered_for(
    platform: str, function: jax.stages.Wrapped, *args: PyTree, hoists: bool = True
) -> Lowered:
    """Trace and lower a jitted function, and choose which of XLA's passes to skip for it.

    `hoists` says whether XLA should move loop-invariant work out of loops.
    """
    skipped = [*_SPLITTING_PASSES]
    if _can_keep_barriers(platform):
        skipped.append(_BARRIER_REMOVAL)
    with _platform(platform):
        traced = function.trace(*args)
        code = traced.lower()
    if not _sums_reals(traced.jaxpr):  # A real sum's accuracy and bits depend on its order.
        skipped.append(_PAIRWISE_SUMS)
    if not hoists:
        skipped.append(_HOISTING)
    return Lowered(code, platform, tuple(skipped))


@functools.cache
def _can_keep_barriers(platform: str) -> bool:
    """Test whether barriers survive compilation, since a later XLA may rename the pass we skip."""
    if platform != "cpu":
        return True
    here = jax.sharding.make_single_device_sharding(jax.local_devices(backend="cpu")[0])
    code = jax.jit(lax.optimization_barrier, in_shardings=here).lower(np.int32(0))
    return "opt-barrier" in (Lowered(code, "cpu", (_BARRIER_REMOVAL,)).compile().as_text() or "")


def _sums_reals(jaxpr: Any) -> bool:
    """Return whether a jaxpr, or any jaxpr inside it, has a floating-point reduction."""
    for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if eqn.primitive.name in _SUMS and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.inexact):
            return True
        inner = (x for x in jax.tree.leaves(eqn.params) if hasattr(x, "eqns"))
        if any(map(_sums_reals, inner)):
            return True
    return False


def shareable_array(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Allocate an empty NumPy array, aligned so that a CPU device can use it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT_BYTES, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT_BYTES :][:size].view(dtype).reshape(shape)


def rows(table: jax.Array, index: Any) -> jax.Array:
    """Return `table[index]` for indices known to be in range. Bounds checks stop vectorisation."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
