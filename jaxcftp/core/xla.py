"""What we ask of the compiler, without touching its global settings."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
config: Any = jax.config  # read, never set; its options are not in its type

_ALIGNMENT = 64  # bytes
CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# One host thread for each tile beats XLA's own splitting of each small kernel.
_SPLITTING_PASSES = "cpu-parallel-task-assigner", "small-while-loop-hoisting"
_BARRIER_REMOVAL = "cse_barrier_expander"
# These two passes make several small kernels out of one. Each takes 15 ms or more to compile.
_PAIRWISE_SUMS, _HOISTING = "tree_reduction_rewriter", "while-loop-invariant-code-motion"
_SUMS = {"reduce", "reduce_sum", "reduce_prod", "dot_general", "conv_general_dilated", "cumsum"}
_platform = jax.make_user_context(None)  # Of the program that `lowered_for` is tracing.


def settle(tree: T) -> T:
    """The identity, but computed once and stored.

    XLA recomputes a producer inside each consumer. A barrier stops that, but on a CPU XLA drops
    barriers before it fuses, unless `Lowered.compile` tells it not to. Under a user's own `jit` we
    cannot tell it, so the values pass through a loop that never runs, across which nothing fuses.
    """
    if _platform.value is not None and _can_keep_barriers(_platform.value):
        return lax.optimization_barrier(tree)

    def through_a_loop(tree: T) -> T:
        def never(carry: tuple[Any, T]) -> tuple[Any, T]:
            return jnp.bool_(False), jax.tree.map(_changed, carry[1])

        runs = lax.optimization_barrier(jnp.bool_(False))
        return lax.while_loop(lambda carry: carry[0], never, (runs, tree))[1]

    return on_cpu_or_else(through_a_loop, lax.optimization_barrier, tree)


def on_cpu_or_else(cpu: Callable[..., T], other: Callable[..., T], *args: Any) -> T:
    """`lax.platform_dependent`, which traces only one branch if the platform is already known."""
    if _platform.value is None:
        return lax.platform_dependent(*args, cpu=cpu, default=other)
    return (cpu if _platform.value == "cpu" else other)(*args)


def _changed(x: jax.Array) -> jax.Array:
    """XLA takes out of a loop whatever it leaves as it is."""
    return ~x if x.dtype == bool else x + x


def settle_words(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`settle` for two uint32 arrays that come of one computation.

    A fused loop on a CPU has one output, so each word would repeat that work. A complex number is
    one output, and is only ever moved, so its bits are safe.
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
    platform: str, function: jax.stages.Wrapped, *args: Any, hoists: bool = True
) -> Lowered:
    """Trace and lower a jitted function.

    `hoists` is whether XLA should move work that does not change out of loops.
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
    """Found by a trial, because a later XLA may give its passes other names."""
    if platform != "cpu":
        return True
    here = jax.sharding.make_single_device_sharding(jax.local_devices(backend="cpu")[0])
    code = jax.jit(lax.optimization_barrier, in_shardings=here).lower(np.int32(0))
    return "opt-barrier" in (Lowered(code, "cpu", (_BARRIER_REMOVAL,)).compile().as_text() or "")


def _sums_reals(jaxpr: Any) -> bool:
    for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if eqn.primitive.name in _SUMS and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.inexact):
            return True
        inner = (x for x in jax.tree.leaves(eqn.params) if hasattr(x, "eqns"))
        if any(map(_sums_reals, inner)):
            return True
    return False


def shareable_array(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An empty NumPy array that is so aligned that a CPU device can use it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def rows(table: jax.Array, index: Any) -> jax.Array:
    """`table[index]` for indices known to be in range, without the checks that stop vector code."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
