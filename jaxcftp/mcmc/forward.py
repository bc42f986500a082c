"""Run many chains forwards."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.arguments import as_function, whole
from jaxcftp.core.kernel import require_same_type
from jaxcftp.core.keys import as_key, fold
from jaxcftp.core.pytree import bounded_jit
from jaxcftp.core.result import samples_of
from jaxcftp.core.types import PyTree
from jaxcftp.custom.step_model import Step
from jaxcftp.driver.program import size_in_bytes
from jaxcftp.tracing.fresh import Tracing, types_of

# `sample` may use fold_in(fold_in(key, i), t) for every i and t, so no index is free for us.
_OTHER_KEY = np.uint32(0x9E3779B9)
_LEG_BYTES = 2**22
_LEG_SECONDS = 0.1


def run(
    step: Step,
    states: Any,
    key: Any,
    steps: int,
    *,
    thin: int = 1,
    observe: Callable[[Any], Any] | None = None,
) -> Any:
    """Move a chain from each row of `states`, and return the paths as [chains, steps // thin, ...].

    From exact samples, every state on a path has the exact law and there is no burn-in. The key
    may be the one that made them: these steps take their randomness from a different one.

    Args:
        step: A pure `step(state, key)`.
        states: The starts, one per row, or the `Result` of `sample`. They are not in the paths.
        key: A typed key, a legacy key, or an int seed.
        steps: How many steps to take.
        thin: Keep every `thin`-th state. `thin=steps` keeps just the last.
        observe: A function of one state, kept in its place. It sees only the states that are kept.
    """
    states = as_rows(states)
    counts = {x.shape[:1] for x in jax.tree.leaves(states)}
    if len(counts) != 1 or () in counts:
        raise ValueError("states must have a row for each chain; for one chain, pass x[None]")
    thin = whole("thin", thin, 1)
    if whole("steps", steps, 1) % thin:
        raise ValueError(f"steps ({steps}) must be a multiple of thin ({thin})")
    key, (chains,), trace = as_key(key), counts.pop(), Tracing()
    state = type_of_one(states)
    step = trace(as_function("step", step), state, types_of(key))
    require_same_type("step", "state", state, step.returns)
    observe = None if observe is None else trace(as_function("observe", observe), state)
    key = jax.random.wrap_key_data(
        jax.random.key_data(key) ^ _OTHER_KEY, impl=jax.random.key_impl(key)
    )
    kept = jax.eval_shape(lambda x: _seen(observe, x), states)
    paths = jax.tree.map(lambda x: np.empty((chains, steps // thin, *x.shape[1:]), x.dtype), kept)
    room = int(np.clip(_LEG_BYTES // max(1, size_in_bytes(kept)), 1, 1024))
    buffer = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), kept)
    done, stride = 0, 1
    while done < steps:  # in short legs, for Ctrl-C
        first, began = done // thin, time.perf_counter()
        stop = min(done + stride, (first + room) * thin, steps)
        span = np.array([done, stop, thin], np.uint32)
        states, leg = _leg(step, observe, states, key, span, buffer)
        for path, part in zip(jax.tree.leaves(paths), jax.tree.leaves(leg), strict=True):
            path[:, first : stop // thin] = np.asarray(part)[: stop // thin - first].swapaxes(0, 1)
        pace = (time.perf_counter() - began) / (stop - done)
        done, stride = stop, int(np.clip(_LEG_SECONDS / pace, 1, 16 * stride))
    return paths


def as_rows(states: Any) -> PyTree:
    """Arrays, from a `Result`, lists of numbers or a pytree of arrays."""
    return jax.tree.map(jnp.asarray, samples_of(states), is_leaf=_is_list_of_numbers)


def type_of_one(rows: PyTree, axes: int = 1) -> PyTree:
    """The shapes and types without the first `axes` axes."""
    types = jax.tree.map(jax.typeof, rows)
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[axes:], x.dtype, weak_type=x.weak_type), types
    )


@bounded_jit
def _leg(step: Step, observe: Any, states: PyTree, key: Array, span: Array, buffer: PyTree) -> Any:
    (done, stop, thin), chains = span, len(jax.tree.leaves(states)[0])
    keys = fold(key, jnp.arange(chains, dtype=jnp.uint32))

    def blank(states: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), buffer)

    def move(t: Array, carry: Any) -> Any:
        after = jax.vmap(step)(carry[0], fold(keys, t))
        # A slot's last write is of the step that is kept, so the others may write anything.
        slot, seen = t // thin - done // thin, after
        if observe is not None:
            seen = lax.cond((t + 1) % thin == 0, jax.vmap(observe), blank, after)
        return after, jax.tree.map(lambda x, y: x.at[slot].set(y), carry[1], seen)

    return lax.fori_loop(done, stop, move, (states, buffer))


def _seen(observe: Any, states: PyTree) -> PyTree:
    return states if observe is None else jax.vmap(observe)(states)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))
