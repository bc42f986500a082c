"""What we ask of the compiler, without touching its global settings."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")
config: Any = jax.config  # read, never set; its options are not in its type

# One host thread per tile beats XLA's own splitting of each small kernel.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def settle(tree: T) -> T:
    """The identity, but computed once and stored.

    XLA recomputes a producer inside each consumer, and on a CPU drops `optimization_barrier`
    before it fuses. Nothing fuses across a loop, though, even one that never runs.
    """

    def through_a_loop(tree: T) -> T:
        def never(carry: tuple[Any, T]) -> tuple[Any, T]:
            return jnp.bool_(False), jax.tree.map(lambda x: x + x, carry[1])

        runs = lax.optimization_barrier(jnp.bool_(False))
        return lax.while_loop(lambda carry: carry[0], never, (runs, tree))[1]

    return lax.platform_dependent(tree, cpu=through_a_loop, default=lax.optimization_barrier)


def compile_for(lowered: jax.stages.Lowered, platform: str) -> jax.stages.Compiled:
    """Compile with our options, or without them if this XLA does not know them."""
    if platform == "cpu":
        try:
            return lowered.compile(CPU_OPTIONS)
        except jax.errors.JaxRuntimeError:
            pass
    return lowered.compile()


def rows(table: jax.Array, index: Any) -> jax.Array:
    """`table[index]` for indices known to be in range, without the checks that stop vector code."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
