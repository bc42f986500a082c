"""What we ask of the compiler, without touching its global settings."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
config: Any = jax.config  # read, never set; its options are not in its type

_ALIGNMENT = 64  # bytes
# One host thread per tile beats XLA's own splitting of each small kernel.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,small-while-loop-hoisting",
}


def settle(tree: T) -> T:
    """The identity, but computed once and stored.

    XLA recomputes a producer inside each consumer, and on a CPU drops `optimization_barrier`
    before it fuses. Nothing fuses across a loop, though, even one that never runs.
    """

    def through_a_loop(tree: T) -> T:
        def never(carry: tuple[Any, T]) -> tuple[Any, T]:
            return jnp.bool_(False), jax.tree.map(_changed, carry[1])

        runs = lax.optimization_barrier(jnp.bool_(False))
        return lax.while_loop(lambda carry: carry[0], never, (runs, tree))[1]

    return lax.platform_dependent(tree, cpu=through_a_loop, default=lax.optimization_barrier)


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

    return lax.platform_dependent(first, second, cpu=as_one, default=lambda *words: words)


def compile_for(lowered: jax.stages.Lowered, platform: str) -> jax.stages.Compiled:
    """Compile with our options, or without them if this XLA does not know them."""
    if platform == "cpu":
        try:
            return lowered.compile(CPU_OPTIONS)
        except jax.errors.JaxRuntimeError:
            pass
    return lowered.compile()


def shareable_array(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An empty NumPy array that is so aligned that a CPU device can use it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def rows(table: jax.Array, index: Any) -> jax.Array:
    """`table[index]` for indices known to be in range, without the checks that stop vector code."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
