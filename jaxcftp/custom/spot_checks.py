"""Short searches for proof that a user's step is not what its model claims.

`breach_of_order` tests a `Monotone` step, `exit_from_box` a `Bounded` one, and `unlisted_state` an
`Exhaustive` one. Any of these faults would silently bias the samples. A search that finds nothing
is evidence, but not proof.

Each lane of the search for monotonicity moves six states with the same key:

- `bottom` and `top`, which are reset before every step;
- a lower and an upper chain, which restart from `bottom` and `top` whenever they meet;
- the previous and the current state of a *walker*, which is an ordinary run of the chain.

The walker's two states are a typical pair of neighbours, which the other four would seldom visit.
"""

import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.kernel import Coupling
from jaxcftp.core.keys import as_key, fold
from jaxcftp.core.numbers import namespace
from jaxcftp.core.protocols import JobSteps, Witness
from jaxcftp.core.pytree import KEPT, bounded_jit
from jaxcftp.core.types import KeyDtype, Numbers, PyTree
from jaxcftp.custom.copies import Copies, agree, is_below
from jaxcftp.tracing.code import digest_of
from jaxcftp.tracing.fresh import Traced

_STATES = range(6)
_BOTTOM, _TOP, _LOW, _HIGH, _PREVIOUS, _WALKER = _STATES
# If one of these pairs is in order before a step, it must be in order after it.
_PAIRS = (
    (_LOW, _HIGH),
    (_BOTTOM, _WALKER),
    (_WALKER, _TOP),
    (_PREVIOUS, _WALKER),
    (_WALKER, _PREVIOUS),
)
# These pairs must always be in order, if `bottom` and `top` are the extreme states.
_ENDS = (_BOTTOM, _WALKER), (_WALKER, _TOP), (_BOTTOM, _LOW), (_HIGH, _TOP)
SPOT_STEPS = 48  # The length of each run in a search.
_SPOT_ENTRIES = 2**16  # A search has about this many entries in one state of all its lanes.
_SPOT_BYTES = 2**26  # The working memory that a search aims to stay within.
_ROUNDING_ULP = 16  # A float may be out of order by this many ULP because of rounding.
_REPLAYS = 24  # How many times a step is repeated to see whether its key determines it.
_SHOWN_CHARACTERS = 80
_passed: collections.deque[object] = collections.deque(maxlen=KEPT)  # Kernels that need no retest.


def show(state: PyTree) -> str:
    """Format a state for an error message."""
    text = str(jax.tree.map(lambda x: np.asarray(x).tolist(), state))
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[: _SHOWN_CHARACTERS - 3]}..."


def run_once(
    search: Callable[[Coupling, Copies, Array], str],
    model: Coupling,
    kernel: Copies,
    key_dtype: KeyDtype,
    screen: Callable[[Copies, Array, JobSteps], bool],
    job: JobSteps | None,
) -> None:
    """Raise ValueError if `search` finds a problem. A kernel that has passed is not retested.

    `screen` is the same search, run with the job's own compiled steps. If it finds no problem,
    `search` is never compiled. The key is fixed, because rejecting a model on the evidence of its
    samples' own random numbers would bias them.
    """
    leaves, structure = jax.tree.flatten(kernel)
    identity = type(model), structure, [(np.shape(x), digest_of(x)) for x in leaves]
    if identity in _passed:
        return
    key = as_key(0) if key_dtype == as_key(0).dtype else jax.random.key(0, dtype=key_dtype)
    is_cleared = job is not None and screen(kernel, key, job)
    if not is_cleared and (problem := search(model, kernel, key)):
        raise ValueError(
            f"{problem}. Otherwise the samples would be biased. "
            "To skip this test, pass check=False."
        )
    _passed.append(identity)


def breach_of_order(model: Coupling, kernel: Copies, key: Array) -> str:
    """Describe a counterexample to monotonicity, or return "" if a short search finds none."""
    found = find_witness(model, kernel, key, SPOT_STEPS)
    return "" if found is None else _breach(kernel, found)


def _breach(kernel: Copies, found: Witness) -> str:
    x, y = show(found.x), show(found.y)
    if found.key is not None and (dtype := _wrapped_type(kernel, found)):
        return (
            f"step overflows and wraps round at the limit of {dtype}: {x} is below {y}, but one "
            "key moves them out of order. Clip the state or use a wider type, so that every value "
            "stays in range (an unsigned type cannot go below 0)"
        )
    if found.key is None:
        return (
            f"bottom or top is not extreme: {x} is not below {y}, although one of them is bottom "
            "or top and the chain reaches the other. Pass the least and the greatest states"
        )
    results = [kernel.move(state, found.key) for state in (found.x, found.y)]
    return (
        f"step is not monotone: {x} is below {y}, but one key moves them to {show(results[0])} and "
        f"{show(results[1])}, which are out of order (checks.check_monotone finds such a key). Use "
        "Bounded(step, bottom, top), which needs no order, or pass as leq an order that the step "
        "preserves"
    )


def _wrapped_type(kernel: Copies, found: Witness) -> np.dtype | None:
    """Return the type of an integer that jumped so far that it probably overflowed, if any did."""
    for state in found[:2]:
        pairs = zip(*map(jax.tree.leaves, (state, kernel.move(state, found.key))), strict=True)
        for before, after in pairs:
            if before.dtype.kind in "iu":
                leap = abs(np.asarray(after, float) - before).max(initial=0)
                if leap > np.iinfo(before.dtype).max / 2:
                    return before.dtype
    return None


def find_witness(model: Coupling, kernel: Copies, key: Array, steps: int) -> Witness | None:
    """Search runs of `steps` steps for a counterexample to monotonicity."""
    count = order_lanes(kernel)
    lanes = np.arange(count, dtype=np.uint32)
    found = _search(kernel.in_tiles_of(count), key, lanes, np.uint32(steps))
    states, broken = jax.tree.map(np.asarray, (found.states, found.broken))
    if not broken.any():
        if keys_made_no_difference(states):
            _require_purity(model, key)
        return None
    lane, test = np.argwhere(broken)[0]
    x, y = (jax.tree.map(lambda x, i=i: x[lane, i], states) for i in (*_ENDS, *_PAIRS)[test])
    return Witness(x, y, found.keys[lane] if test >= len(_ENDS) else None)


def order_lanes(kernel: Copies) -> int:
    return _affordable(kernel, len(_STATES), _SPOT_ENTRIES, least=4, most=64)


def keys_made_no_difference(states: PyTree) -> bool:
    """Return whether alternate lanes of a search, which started alike, also ended alike."""
    return all(np.array_equal(x[2:], x[:-2]) for x in jax.tree.leaves(states))


def _affordable(kernel: Copies, copies: int, entries: int, least: int, most: int) -> int:
    """Return how many lanes of this many copies fit the budgets for entries and for memory."""
    state = sum(x[0].size for x in jax.tree.leaves(kernel.initial))
    working = copies * sum(x.analysis.lane_bytes for x in (kernel.move, kernel.leq) if x)
    return int(np.clip(min(entries // max(state, 1), _SPOT_BYTES // max(working, 1)), least, most))


class _Search(NamedTuple):
    time: Array
    following: PyTree  # [lanes, 6, ...]: the states from which the next step starts.
    states: PyTree  # [lanes, 6, ...]: the states before the last step.
    keys: Array  # key[lanes]: the keys of the last step.
    broken: Array  # bool[lanes, tests]: which of `_ENDS` and `_PAIRS` failed.


def first_states(kernel: Copies, lanes: int) -> PyTree:
    """Return the initial [lanes, 6, ...] states. The walkers start at bottom and top in turn."""
    walkers = np.arange(2 * lanes).reshape(-1, 2) // 2 % 2
    return _pick(kernel.initial, np.hstack([np.tile([0, 1, 0, 1], (lanes, 1)), walkers]))


def judged(kernel: Copies, states: PyTree, after: PyTree) -> tuple[PyTree, Numbers]:
    """Test one step of the search for monotonicity.

    `states` and `after` are [lanes, 6, ...], before and after the step, as JAX or NumPy arrays.

    Returns:
        The states for the next step, and for each lane, which of `_ENDS` and `_PAIRS` failed.
    """
    xp = namespace(states, after)

    def in_every_entry(x: Numbers, kept: int) -> Numbers:
        return xp.all(x, tuple(range(kept, x.ndim)))

    def ordered(
        states: PyTree, pairs: Sequence[tuple[int, int]], strictly: bool = False
    ) -> Numbers:
        x, y = (jax.tree.map(lambda z, i=i: z[:, i], states) for i in np.transpose(pairs))
        if not strictly:
            x = jax.tree.map(_ignoring_rounding, x, y, kernel.initial)
        if kernel.leq is not None:
            return xp.asarray(_by_users_order(kernel.leq, x, y))
        below = jax.tree.map(lambda a, b: in_every_entry(a <= b, 2), x, y)
        return xp.stack(jax.tree.leaves(below)).all(0)

    close = [agree(x[:, _LOW], x[:, _HIGH], kernel.tolerance) for x in jax.tree.leaves(after)]
    has_met = xp.stack([in_every_entry(x, 1) for x in close]).all(0)

    def following(old: Numbers, new: Numbers) -> Numbers:
        ends, restarts = old[:, _BOTTOM : _TOP + 1], has_met.reshape(-1, *[1] * (old.ndim - 1))
        sandwich = xp.where(restarts, ends, new[:, _LOW : _HIGH + 1])
        return xp.concatenate([ends, sandwich, old[:, _WALKER:], new[:, _WALKER:]], axis=1)

    crossed = ordered(states, _PAIRS, strictly=True) & ~ordered(after, _PAIRS)
    broken = xp.concatenate([~ordered(states, _ENDS), crossed], axis=1)
    return jax.tree.map(following, states, after), broken


@bounded_jit
def _by_users_order(leq: Traced, x: PyTree, y: PyTree) -> Array:
    return jax.vmap(jax.vmap(lambda x, y: is_below(x, y, leq)))(x, y)


@bounded_jit
def _search(kernel: Copies, key: Array, lanes: Array, steps: Array) -> _Search:
    def step(last: _Search) -> _Search:
        states, keys = last.following, fold(lane_keys, last.time)
        after = kernel.by_lane(kernel.moved(kernel.laid_out(states), keys))
        following, broken = judged(kernel, states, after)
        return _Search(last.time + 1, following, states, keys, jnp.asarray(broken))

    lane_keys, start = fold(key, lanes), first_states(kernel, len(lanes))
    sound = jnp.zeros((len(lanes), len(_ENDS) + len(_PAIRS)), bool)
    first = _Search(jnp.uint32(0), start, start, lane_keys, sound)
    return lax.while_loop(lambda x: (x.time < steps) & ~x.broken.any(), step, first)


def _ignoring_rounding(x: Numbers, y: Numbers, ends: Numbers) -> Numbers:
    """Return `x`, with `y` in its place wherever rounding could explain their difference.

    The allowance is `_ROUNDING_ULP` ULP, plus the square root of machine epsilon times the scale of
    the state, because functions such as `ndtri` magnify the error in their input. Floats that are
    whole numbers get no allowance, since they are taken to be exact.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    xp = namespace(x, y, ends)
    eps, size = float(jnp.finfo(x.dtype).eps), xp.minimum(abs(x), abs(y))
    scale = xp.minimum(xp.abs(ends[1:] - ends[:1])[None], xp.maximum(size, 1))
    close = abs(x - y) <= _ROUNDING_ULP * eps * size + eps**0.5 * scale
    whole = (x == xp.floor(x)) & (y == xp.floor(y)) & (size < 1 / eps)
    return xp.where(close & ~whole, y, x)


def corners_of_box(kernel: Copies) -> PyTree:
    """Return the states from which the walks of `exit_from_box` start, one in each row."""
    count = _affordable(kernel, 1, _SPOT_ENTRIES, least=16, most=256)
    rng = np.random.default_rng(0)

    def starts(ends: Numbers) -> np.ndarray:
        """Mix bottom, top and random corners. An infinite end is replaced by a value near 0."""
        bottom, top = np.asarray(ends)
        at_top = rng.random((count, *top.shape)) < rng.choice([0, 0.5, 1], (count, *[1] * top.ndim))
        corners = np.where(at_top, top, bottom)
        return np.where(np.isinf(corners), np.clip(0, bottom, top), corners).astype(top.dtype)

    return jax.tree.map(starts, kernel.initial)


def exit_from_box(model: Coupling, kernel: Copies, key: Array) -> str:
    """Describe a step from inside the box to outside it, or return "" if a search finds none."""
    first = corners_of_box(kernel)
    before, after, is_outside = _walks(
        kernel.in_tiles_of(len(jax.tree.leaves(first)[0])), first, key
    )
    if not np.any(is_outside):
        return ""
    lane = int(np.argmax(is_outside))
    x, y = (show(jax.tree.map(lambda x: np.asarray(x)[lane], z)) for z in (before, after))
    return (
        f"step leaves the box between bottom and top: one key moves {x} to {y}. Widen the box, or "
        "use jnp.clip so that no state in the box can step outside it"
    )


@bounded_jit
def _walks(kernel: Copies, first: PyTree, key: Array) -> tuple[PyTree, PyTree, Array]:
    """Run walks until one leaves the box, or for `SPOT_STEPS` steps.

    Returns:
        Each lane's last two states, and whether the later one is outside the box.
    """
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
    return lax.while_loop(lambda x: (x[0] < SPOT_STEPS) & ~x[3].any(), step, start)[1:]


def as_bytes(states: PyTree) -> list[bytes]:
    """Return each row of `states` as bytes, so that states can be put in a set."""
    # Adding 0 turns -0.0 into 0.0, which is equal to it but has different bytes.
    leaves = [np.asarray(x) + np.zeros((), x.dtype) for x in jax.tree.leaves(states)]
    return [b"".join(x.tobytes() for x in row) for row in zip(*leaves, strict=True)]


def listing_lanes(kernel: Copies) -> int:
    copies = len(jax.tree.leaves(kernel.initial)[0])
    return _affordable(kernel, copies, _SPOT_ENTRIES // 4 // copies, least=2, most=256)


def unlisted_state(model: Coupling, kernel: Copies, key: Array) -> str:
    """Describe a state that the step reaches but is not listed, or return "" if none is found."""
    before, count = as_bytes(kernel.initial), listing_lanes(kernel)
    reached = _one_step(kernel.in_tiles_of(count), key, np.arange(count, dtype=np.uint32))
    after = as_bytes(reached)
    if after == after[: len(before)] * count:
        _require_purity(model, key)
    known = set(before)
    for i, row in enumerate(after):
        if row not in known:
            state = show(_pick(reached, i))
            return f"step reaches {state}, which is not in states. List every state of the chain"
    return ""


@bounded_jit
def _one_step(kernel: Copies, key: Array, tries: Array) -> PyTree:
    reached = kernel.step(kernel.start(len(tries)), fold(key, tries)).states
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), kernel.by_lane(reached))


def _require_purity(model: Coupling, key: Array) -> None:
    """Raise ValueError if the step draws random numbers from anything but its key.

    Tracing freezes NumPy's random numbers into constants, so this is worth testing whenever the
    keys seem to make no difference.
    """
    initial = model.initial()
    require_replay(lambda: model.advance(initial, key))


def require_replay(step: Callable[[], PyTree]) -> None:
    """Raise ValueError unless repeated calls of `step` all give the same result."""
    moves = [jax.tree.leaves(step()) for _ in range(_REPLAYS)]
    if not all(np.array_equal(x, y) for move in moves for x, y in zip(move, moves[0], strict=True)):
        raise ValueError(
            "step moves differently each time with the same key, so its past cannot be replayed; "
            "draw its random numbers from the key, with jax.random"
        )


def _pick(states: PyTree, rows: int | np.ndarray) -> PyTree:
    return jax.tree.map(lambda x: x[rows], states)
