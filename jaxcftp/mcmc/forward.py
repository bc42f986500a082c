"""Run many Markov chains forwards in time.

The run is divided into *legs*, which are compiled calls of about a tenth of a second. Python
regains control between legs, so Ctrl-C works. The key of a step depends only on its chain and its
time, so the paths do not depend on how the run is divided.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.arguments import as_function, whole
from jaxcftp.core.kernel import require_same_type
from jaxcftp.core.keys import as_key, fold
from jaxcftp.core.pytree import bounded_jit
from jaxcftp.core.result import Result, samples_of
from jaxcftp.core.types import KeyLike, PyTree
from jaxcftp.custom.step_model import Step
from jaxcftp.driver.program import size_in_bytes
from jaxcftp.tracing.fresh import Tracing, types_of

# `sample` may use fold_in(fold_in(key, i), t) for every i and t, so no index is free for the
# forward steps. They use the key XOR this mask instead.
_KEY_MASK = np.uint32(0x9E3779B9)
_LEG_BYTES = 2**22  # The buffer of kept states has about this size,
_MOST_SLOTS = 1024  # and holds at most this many states of each chain.
_LEG_SECONDS = 0.1
_MOST_GROWTH = 16  # A leg has at most this many times the steps planned for the one before.

_Observe = Callable[[PyTree], PyTree]


def run(
    step: Step,
    states: PyTree | Result,
    key: KeyLike,
    steps: int,
    *,
    thin: int = 1,
    observe: Callable[[PyTree], PyTree] | None = None,
) -> PyTree:
    """Run one Markov chain from each row of `states`, and return the paths.

    If the chains start from exact samples of the step's stationary law, every state on every path
    has that law, and no burn-in is needed.

    Args:
        step: A pure JAX function `step(state, key)` that returns the next state.
        states: The initial states, as an array with one in each row, a pytree of such arrays, or
            the `Result` of `sample`. They are not included in the paths.
        key: A JAX key or an int seed. It may be the key that made `states`, because the steps use a
            different key that is derived from it.
        steps: The number of steps that each chain takes.
        thin: Keep only every `thin`-th state. `thin=steps` keeps just the last.
        observe: A JAX function of one state, whose result is stored in place of the state. It is
            applied only to the states that are kept.

    Returns:
        A NumPy array of shape [chains, steps // thin, ...], or a pytree of such arrays.

    Raises:
        TypeError: If `step` or `observe` is not a function, or the step changes the state's
            structure, shape or dtype.
        ValueError: If `states` does not have a row for each chain, or `steps` is not a multiple of
            `thin`.

    Example:
        >>> from jaxcftp import mcmc
        >>> mcmc.run(lambda x, key: x + 1, [0, 10], 0, steps=6, thin=2).tolist()
        [[2, 4, 6], [12, 14, 16]]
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
        jax.random.key_data(key) ^ _KEY_MASK, impl=jax.random.key_impl(key)
    )
    kept = jax.eval_shape(lambda x: _observed(observe, x), states)
    paths = jax.tree.map(lambda x: np.empty((chains, steps // thin, *x.shape[1:]), x.dtype), kept)
    slots = int(np.clip(_LEG_BYTES // max(1, size_in_bytes(kept)), 1, _MOST_SLOTS))
    buffer = jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), kept)
    done, stride = 0, 1
    while done < steps:
        first, began = done // thin, time.perf_counter()
        stop = min(done + stride, (first + slots) * thin, steps)
        span = np.array([done, stop, thin], np.uint32)
        states, leg = _leg(step, observe, states, key, span, buffer)
        for path, part in zip(jax.tree.leaves(paths), jax.tree.leaves(leg), strict=True):
            path[:, first : stop // thin] = np.asarray(part)[: stop // thin - first].swapaxes(0, 1)
        pace = (time.perf_counter() - began) / (stop - done)
        done, stride = stop, int(np.clip(_LEG_SECONDS / pace, 1, _MOST_GROWTH * stride))
    return paths


def as_rows(states: PyTree | Result) -> PyTree:
    """Convert a `Result`, lists of numbers or a pytree of arrays to a pytree of JAX arrays."""
    return jax.tree.map(jnp.asarray, samples_of(states), is_leaf=_is_list_of_numbers)


def type_of_one(rows: PyTree, axes: int = 1) -> PyTree:
    """The shapes and dtypes of one state: those of `rows`, without the first `axes` axes."""
    types = jax.tree.map(jax.typeof, rows)
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[axes:], x.dtype, weak_type=x.weak_type), types
    )


@bounded_jit
def _leg(
    step: Step, observe: _Observe | None, states: PyTree, key: Array, span: Array, buffer: PyTree
) -> tuple[PyTree, PyTree]:
    """Run one leg, and return the new states and the buffer, with the kept states at its start.

    `span` is uint32[3]: the number of steps already done, the number at which to stop, and `thin`.
    The arrays of `buffer` have shape [slots, chains, ...].
    """
    (done, stop, thin), chains = span, len(jax.tree.leaves(states)[0])
    keys = fold(key, jnp.arange(chains, dtype=jnp.uint32))

    def blank(states: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), buffer)

    def move(t: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        before, kept = carry
        after = jax.vmap(step)(before, fold(keys, t))
        # The step that is kept is the last to write to its slot, so the others may write anything.
        slot, seen = t // thin - done // thin, after
        if observe is not None:
            seen = lax.cond((t + 1) % thin == 0, jax.vmap(observe), blank, after)
        return after, jax.tree.map(lambda x, y: x.at[slot].set(y), kept, seen)

    return lax.fori_loop(done, stop, move, (states, buffer))


def _observed(observe: _Observe | None, states: PyTree) -> PyTree:
    return states if observe is None else jax.vmap(observe)(states)


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))
