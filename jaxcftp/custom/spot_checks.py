"""Search for proof that a user's step is not what its model claims it to be."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.kernel import Coupling
from jaxcftp.core.keys import fold
from jaxcftp.core.protocols import Witness
from jaxcftp.core.pytree import KEPT, bounded_jit
from jaxcftp.core.types import KeyDtype, Numbers, PyTree
from jaxcftp.custom.copies import Copies, agree
from jaxcftp.tracing.code import digest_of

# Each lane moves six states with one key: the extremes, a sandwich, and a walker's last two.
_BOTTOM, _TOP, _LOW, _HIGH, _PREVIOUS, _WALKER = _STATES = range(6)
_PAIRS = (
    (_LOW, _HIGH),
    (_BOTTOM, _WALKER),
    (_WALKER, _TOP),
    (_PREVIOUS, _WALKER),
    (_WALKER, _PREVIOUS),
)
_ENDS = (_BOTTOM, _WALKER), (_WALKER, _TOP), (_BOTTOM, _LOW), (_HIGH, _TOP)
_SPOT_STEPS = 48
_SPOT_ENTRIES = 2**16
_SPOT_BYTES = 2**26  # of working memory
_LAST_PLACES = 16  # units in the last place, that a float of any size may be off by
_passed: collections.deque[Any] = collections.deque(maxlen=KEPT)


def show(state: PyTree) -> str:
    text = str(jax.tree.map(lambda x: np.asarray(x).tolist(), state))
    return text if len(text) <= 80 else f"{text[:77]}..."


def run_once(
    search: Callable[[Coupling, Copies, Array], str],
    model: Coupling,
    kernel: Copies,
    key_dtype: KeyDtype,
) -> None:
    """Raise ValueError with the problem that `search` finds. A kernel that passed is not retried.

    The key is fixed, so that whether a model is refused cannot depend on its samples.
    """
    leaves, structure = jax.tree.flatten(kernel)
    identity = type(model), structure, [(np.shape(x), digest_of(x)) for x in leaves]
    if identity in _passed:
        return
    if problem := search(model, kernel, jax.random.key(0, dtype=key_dtype)):
        raise ValueError(f"{problem}, or the samples would be biased. check=False skips this test.")
    _passed.append(identity)


def breach_of_order(model: Coupling, kernel: Copies, key: Array) -> str:
    """A description of a breach of monotonicity, or "" if a short search finds none."""
    found = find_witness(model, kernel, key, _SPOT_STEPS)
    return "" if found is None else _breach(kernel, found)


def _breach(kernel: Copies, found: Witness) -> str:
    x, y = show(found.x), show(found.y)
    if found.key is not None and (dtype := _wrapped_type(kernel, found)):
        return (
            f"step wraps round at the limit of {dtype}: {x} is below {y}, but one key moves them "
            "out of order. Keep every value inside that limit (an unsigned type has nothing below "
            "0), by clipping the state or by a wider type"
        )
    if found.key is None:
        return (
            f"bottom or top is not extreme: {x} is not below {y}, yet one is an end and the chain "
            "reaches the other. Give the least and greatest states"
        )
    results = [kernel.move(state, found.key) for state in (found.x, found.y)]
    return (
        f"step is not monotone: {x} is below {y}, but one key moves them to {show(results[0])} and "
        f"{show(results[1])}, which are out of order (checks.check_monotone finds such a key). Use "
        "Bounded(step, bottom, top), which needs no order, or use another order"
    )


def _wrapped_type(kernel: Copies, found: Witness) -> np.dtype | None:
    """The type of an integer that leapt by half of its limit, if one did."""
    for state in found[:2]:
        pairs = zip(*map(jax.tree.leaves, (state, kernel.move(state, found.key))), strict=True)
        for before, after in pairs:
            if before.dtype.kind in "iu":
                leap = abs(np.asarray(after, float) - before).max(initial=0)
                if leap > np.iinfo(before.dtype).max / 2:
                    return before.dtype
    return None


def find_witness(model: Coupling, kernel: Copies, key: Array, steps: int) -> Witness | None:
    count = _affordable(kernel, len(_STATES), _SPOT_ENTRIES, 4, 64)
    lanes = np.arange(count, dtype=np.uint32)
    found = _search(kernel.in_tiles_of(count), key, lanes, np.uint32(steps))
    states, broken = jax.tree.map(np.asarray, (found.states, found.broken))
    if not broken.any():
        if all(np.array_equal(x[2:], x[:-2]) for x in jax.tree.leaves(states)):
            _require_purity(model, key)
        return None
    lane, test = np.argwhere(broken)[0]
    x, y = (jax.tree.map(lambda x, i=i: x[lane, i], states) for i in (*_ENDS, *_PAIRS)[test])
    return Witness(x, y, found.keys[lane] if test >= len(_ENDS) else None)


def _affordable(kernel: Copies, copies: int, entries: int, least: int, most: int) -> int:
    """How many lanes of this many copies to try."""
    state = sum(x[0].size for x in jax.tree.leaves(kernel.initial))
    working = copies * sum(x.analysis.lane_bytes for x in (kernel.move, kernel.leq) if x)
    return int(np.clip(min(entries // max(state, 1), _SPOT_BYTES // max(working, 1)), least, most))


class _Search(NamedTuple):
    time: Array
    following: PyTree
    states: PyTree  # [lanes, six, ...], before the last step
    keys: Array  # of that step
    broken: Array  # [lanes, each of `_ENDS` and `_PAIRS`]


@bounded_jit
def _search(kernel: Copies, key: Array, lanes: Array, steps: Array) -> _Search:
    def ordered(states: PyTree, pairs: Any, strictly: bool = False) -> Array:
        x, y = (_pick(states, rows) for rows in np.transpose(pairs))
        if not strictly:
            x = jax.tree.map(_forgiving, x, y, kernel.initial)
        return jax.vmap(kernel.ordered)(x, y)

    def judge(states: PyTree, after: PyTree) -> tuple[PyTree, Array]:
        crossed = ordered(states, _PAIRS, strictly=True) & ~ordered(after, _PAIRS)
        met = [agree(x[_LOW], x[_HIGH], kernel.tolerance).all() for x in jax.tree.leaves(after)]

        def following(old: Array, new: Array) -> Array:
            ends = old[_BOTTOM : _TOP + 1]
            sandwich = jnp.where(jnp.stack(met).all(), ends, new[_LOW : _HIGH + 1])
            return jnp.concatenate([ends, sandwich, old[_WALKER:], new[_WALKER:]])

        broken = jnp.concatenate([~ordered(states, _ENDS), crossed])
        return jax.tree.map(following, states, after), broken

    def step(last: _Search) -> _Search:
        states, keys = last.following, fold(lane_keys, last.time)
        after = kernel.by_lane(kernel.moved(kernel.laid_out(states), keys))
        following, broken = jax.vmap(judge)(states, after)
        return _Search(last.time + 1, following, states, keys, broken)

    lane_keys, ends = fold(key, lanes), np.arange(2 * len(lanes)).reshape(-1, 2) // 2 % 2
    start = _pick(kernel.initial, np.hstack([np.tile([0, 1, 0, 1], (len(lanes), 1)), ends]))
    sound = jnp.zeros((len(lanes), len(_ENDS) + len(_PAIRS)), bool)
    first = _Search(jnp.uint32(0), start, start, lane_keys, sound)
    return lax.while_loop(lambda x: (x.time < steps) & ~x.broken.any(), step, first)


def _forgiving(x: Array, y: Array, ends: Array) -> Array:
    """`x`, but equal to `y` wherever they differ by no more than rounding could explain.

    That is a few last places, and, since functions such as `ndtri` magnify their input's error,
    half the digits of the state's own scale. Whole numbers are not rounded.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    eps, size = float(jnp.finfo(x.dtype).eps), jnp.minimum(abs(x), abs(y))
    scale = jnp.minimum(abs(ends[1:] - ends[:1]), jnp.maximum(size, 1))
    close = abs(x - y) <= _LAST_PLACES * eps * size + eps**0.5 * scale
    whole = (x == jnp.floor(x)) & (y == jnp.floor(y)) & (size < 1 / eps)
    return jnp.where(close & ~whole, y, x)


def exit_from_box(model: Coupling, kernel: Copies, key: Array) -> str:
    """A description of a step from inside the box to outside it, or "" if a search finds none."""
    count = _affordable(kernel, 1, _SPOT_ENTRIES, 16, 256)
    rng = np.random.default_rng(0)

    def starts(ends: Numbers) -> np.ndarray:
        """Each end, and corners at random. In place of an infinite end, a walk starts near 0."""
        bottom, top = np.asarray(ends)
        at_top = rng.random((count, *top.shape)) < rng.choice([0, 0.5, 1], (count, *[1] * top.ndim))
        corners = np.where(at_top, top, bottom)
        return np.where(np.isinf(corners), np.clip(0, bottom, top), corners).astype(top.dtype)

    first = jax.tree.map(starts, kernel.initial)
    before, after, is_outside = _walks(kernel.in_tiles_of(count), first, key)
    if not np.any(is_outside):
        return ""
    lane = int(np.argmax(is_outside))
    x, y = (show(jax.tree.map(lambda x: np.asarray(x)[lane], z)) for z in (before, after))
    return (
        f"step leaves the box between bottom and top: one key moves {x} to {y}. Widen the box, or "
        "use jnp.clip so that the step stays inside it from every state in it"
    )


@bounded_jit
def _walks(kernel: Copies, first: PyTree, key: Array) -> tuple[PyTree, PyTree, Array]:
    """Each lane's last two states, and whether the later is outside. Any that is ends them all."""
    lanes = len(jax.tree.leaves(first)[0])
    lane_keys = fold(key, lax.iota(np.uint32, lanes))
    bottom, top = _pick(kernel.initial, 0), _pick(kernel.initial, 1)

    def step(carry: tuple[Array, PyTree, PyTree, Array]) -> tuple[Array, PyTree, PyTree, Array]:
        time, _, states, _ = carry
        copies = kernel.laid_out(jax.tree.map(lambda x: x[:, None], states))
        copies = kernel.by_lane(kernel.moved(copies, fold(lane_keys, time)))
        after = jax.tree.map(lambda x: x[:, 0], copies)
        is_inside = jax.vmap(lambda x: kernel.ordered(bottom, x) & kernel.ordered(x, top))(after)
        return time + 1, states, after, ~is_inside

    start = jnp.uint32(0), first, first, jnp.zeros(lanes, bool)
    return lax.while_loop(lambda x: (x[0] < _SPOT_STEPS) & ~x[3].any(), step, start)[1:]


def unlisted_state(model: Coupling, kernel: Copies, key: Array) -> str:
    """A description of a state that the step reaches but is not listed, or "" if none is found."""

    def rows(tree: PyTree) -> list[bytes]:
        leaves = [np.asarray(x) + np.zeros((), x.dtype) for x in jax.tree.leaves(tree)]  # -0 is 0
        return [b"".join(x.tobytes() for x in row) for row in zip(*leaves, strict=True)]

    before = rows(kernel.initial)
    count = _affordable(kernel, len(before), _SPOT_ENTRIES // 4 // len(before), 2, 256)
    reached = _one_step(kernel.in_tiles_of(count), key, np.arange(count, dtype=np.uint32))
    after = rows(reached)
    if after == after[: len(before)] * count:
        _require_purity(model, key)
    known = set(before)
    for i, row in enumerate(after):
        if row not in known:
            return f"step reaches {show(_pick(reached, i))}, which is not in states. List them all"
    return ""


@bounded_jit
def _one_step(kernel: Copies, key: Array, tries: Array) -> PyTree:
    reached = kernel.step(kernel.start(len(tries)), fold(key, tries)).states
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), kernel.by_lane(reached))


def _require_purity(model: Coupling, key: Array) -> None:
    """Worth asking when no key made any difference: tracing freezes NumPy's random numbers."""
    initial = model.initial()
    require_replay(lambda: model.advance(initial, key))


def require_replay(step: Callable[[], PyTree]) -> None:
    moves = [jax.tree.leaves(step()) for _ in range(24)]
    if not all(np.array_equal(x, y) for move in moves for x, y in zip(move, moves[0], strict=True)):
        raise ValueError(
            "step moves differently each time with the same key, so its past cannot be replayed; "
            "draw its random numbers from the key, with jax.random"
        )


def _pick(states: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda x: x[rows], states)
