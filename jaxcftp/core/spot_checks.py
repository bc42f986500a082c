"""Search for proof that a user's `Monotone` or `Exhaustive` is not what it claims to be."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.couplings import Exhaustive, Monotone
from jaxcftp.core.keys import as_key, fold
from jaxcftp.core.pytree import PyTree

# Each lane moves six states with one key: the extremes, a sandwich, and a walker's last two.
_BOTTOM, _TOP, _LOW, _HIGH, _PREVIOUS, _WALKER = range(6)
_PAIRS = np.array(
    [
        (_LOW, _HIGH),
        (_BOTTOM, _WALKER),
        (_WALKER, _TOP),
        (_PREVIOUS, _WALKER),
        (_WALKER, _PREVIOUS),
    ]
)
_ENDS = np.array([(_BOTTOM, _WALKER), (_WALKER, _TOP), (_BOTTOM, _LOW), (_HIGH, _TOP)])
_SPOT_STEPS = 48
_SPOT_ENTRIES = 2**16


class Witness(NamedTuple):
    """x ≤ y, but not step(x, key) ≤ step(y, key).

    If `key` is None, then x is `bottom` or y is `top`, the chain reached the other, and
    x ≤ y fails.
    """

    x: Any
    y: Any
    key: Any


def spot_check(model: Monotone | Exhaustive) -> None:
    """The key is fixed, so that whether a model is refused cannot depend on its samples."""
    if isinstance(model, Exhaustive):
        problem = _unlisted(model)
    elif (found := find_witness(model, as_key(0), _SPOT_STEPS)) is None:
        return
    elif found.key is None:
        problem = (
            f"bottom or top is not extreme: {_show(found.x)} is not below {_show(found.y)}, yet "
            "one is an end and the chain reaches the other. Give the least and greatest states"
        )
    else:
        problem = (
            f"step is not monotone: {_show(found.x)} is below {_show(found.y)}, but one key moves "
            "them out of order (checks.check_monotone finds such a key). Use Exhaustive, "
            "FiniteChain or another order"
        )
    if problem:
        raise ValueError(f"{problem}, or the samples would be biased. check=False skips this test.")


def find_witness(model: Monotone, key: Array, steps: int) -> Witness | None:
    entries = sum(np.size(x) for x in jax.tree.leaves(model.bottom))
    lanes = np.arange(np.clip(_SPOT_ENTRIES // max(entries, 1), 4, 64), dtype=np.uint32)
    states, keys, broken = _search(model, key, lanes, np.uint32(steps))
    if not np.any(broken):
        if all(np.array_equal(x[2:], x[:-2]) for x in map(np.asarray, jax.tree.leaves(states))):
            _require_purity(model)
        return None
    lane, test = np.argwhere(broken)[0]
    pair = np.concatenate([_ENDS, _PAIRS])[test]
    x, y = (jax.tree.map(lambda x, i=i: np.asarray(x)[lane, i], states) for i in pair)
    return Witness(x, y, keys[lane] if test >= len(_ENDS) else None)


@jax.jit
def _search(model: Monotone, key: Array, lanes: Array, steps: Array) -> tuple[PyTree, Array, Array]:
    def ordered(states: PyTree, pairs: np.ndarray) -> Array:
        return jax.vmap(model._ordered)(_pick(states, pairs[:, 0]), _pick(states, pairs[:, 1]))

    def move(states: PyTree, key: Array) -> tuple[PyTree, Array]:
        after = model.advance(states, key)
        crossed = ordered(states, _PAIRS) & ~ordered(after, _PAIRS)
        met = model.met(_pick(after, np.array([_LOW, _HIGH])))
        both = jax.tree.map(lambda *xs: jnp.concatenate(xs), states, after)
        sandwich = jnp.where(met, np.array([_BOTTOM, _TOP]), 6 + np.array([_LOW, _HIGH]))
        rows = jnp.concatenate([np.arange(2), sandwich, np.array([_WALKER, 6 + _WALKER])])
        return _pick(both, rows), jnp.concatenate([~ordered(states, _ENDS), crossed])

    def step(carry: Any) -> Any:
        t, states = carry[:2]
        keys = fold(lane_keys, t)
        following, broken = jax.vmap(move)(states, keys)
        return t + 1, following, states, keys, broken

    lane_keys, ends = fold(key, lanes), np.arange(2 * len(lanes)).reshape(-1, 2) // 2 % 2
    start = _pick(model.initial(), np.hstack([np.tile([0, 1, 0, 1], (len(lanes), 1)), ends]))
    sound = jnp.zeros((len(lanes), len(_ENDS) + len(_PAIRS)), bool)
    carry = jnp.uint32(0), start, start, lane_keys, sound
    return lax.while_loop(lambda c: (c[0] < steps) & ~c[4].any(), step, carry)[2:]


def _unlisted(model: Exhaustive) -> str:
    def rows(tree: PyTree) -> list[bytes]:
        leaves = [np.asarray(x) + np.zeros((), x.dtype) for x in jax.tree.leaves(tree)]  # -0 is 0
        return [b"".join(x.tobytes() for x in row) for row in zip(*leaves, strict=True)]

    entries = sum(np.size(x) for x in jax.tree.leaves(model.states))
    tries = np.arange(np.clip(_SPOT_ENTRIES // 4 // entries, 2, 256), dtype=np.uint32)
    listed, reached = _one_step(model, as_key(0), tries)
    before, after = rows(listed), rows(reached)
    if after == after[: len(before)] * len(tries):
        _require_purity(model)
    known = set(before)
    for i, row in enumerate(after):
        if row not in known:
            return f"step reaches {_show(_pick(reached, i))}, which is not in states. List them all"
    return ""


@jax.jit
def _one_step(model: Exhaustive, key: Array, tries: Array) -> tuple[PyTree, PyTree]:
    reached = jax.vmap(model.advance, (None, 0))(model.initial(), fold(key, tries))
    return model.initial(), jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), reached)


def _require_purity(model: Monotone | Exhaustive) -> None:
    """Worth asking when no key made any difference: tracing freezes NumPy's random numbers."""
    moves = [jax.tree.leaves(model.advance(model.initial(), as_key(0))) for _ in range(24)]
    if not all(np.array_equal(x, y) for move in moves for x, y in zip(move, moves[0], strict=True)):
        raise ValueError(
            "step moves differently each time with the same key, so its past cannot be replayed; "
            "draw its random numbers from the key, with jax.random"
        )


def _pick(states: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda x: x[rows], states)


def _show(state: PyTree) -> str:
    text = str(jax.tree.map(lambda x: np.asarray(x).tolist(), state))
    return text if len(text) <= 80 else f"{text[:77]}..."
