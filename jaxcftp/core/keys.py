"""Validation of random keys, and the Threefry generator in a form that XLA can vectorise.

Coupling from the past replays the same random numbers from ever earlier starting times. A key is
therefore accepted only if its generator gives the same bits however the samples are batched. A
*word* here is an unsigned 32-bit integer.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcftp.core import elementary
from jaxcftp.core.xla import settle_words

WORD = 2**32  # The number of values that a word can take.
_SAFE_GENERATORS = ("threefry2x32", "threefry4x32", "philox4x32")
# The constants that define Threefry-2x32-20.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_ROUNDS = 20


def as_key(key: Any) -> Array:
    """Convert a typed key, a legacy key or an integer seed to one typed key that is safe to use."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not 0 <= key < WORD**2:
            raise ValueError(f"the seed is {key}; use a whole number from 0 to 2**64 - 1")
        # `jax.random.key` drops the high word unless x64 is on.
        words = np.array(divmod(int(key), WORD), np.uint32)
        return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key is a {type(key).__name__}; pass jax.random.key(seed) or an int")
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key, impl="threefry2x32")
        if key.dtype != np.uint32 or key.shape != jax.random.key_data(jax.random.key(0)).shape:
            raise TypeError(
                f"key is a {key.dtype} array of shape {key.shape}; "
                "pass one jax.random.key(seed) or an int"
            )
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if key.shape:
        raise ValueError(f"key has shape {key.shape}; pass one key, or vmap sample_one over many")
    kind = str(jax.random.key_impl(key))
    if kind not in _SAFE_GENERATORS:
        reason = "may give different random numbers in different batches"
        if kind == "philox2x32":
            reason = "have too few bits"
        raise ValueError(
            f"{kind} keys {reason}, which would bias the samples; "
            "use jax.random.key(seed, impl='threefry2x32')"
        )
    return key


def threefry(k0: Array, k1: Array, c0: ArrayLike, c1: ArrayLike) -> tuple[Array, Array]:
    """Return both words of Threefry-2x32-20, for the key (k0, k1) and the counter (c0, c1).

    The rounds are written out because on a CPU JAX's own version is a loop, which XLA cannot fuse.
    """
    return threefry_together(k0, k1, [(c0, c1)])[0]


def threefry_together(
    k0: Array, k1: Array, counters: Sequence[tuple[ArrayLike, ArrayLike]]
) -> list[tuple[Array, Array]]:
    """Compute `threefry` for several counters, with their instructions interleaved.

    Each round depends on the one before, so a CPU is kept busy only if it can overlap several
    calls, and it can do that only if their instructions are close together. XLA emits the whole of
    one call before the next, unless they appear to depend on each other. `_tied` adds such a
    dependence, without changing any value.
    """
    u32 = np.uint32
    schedule = (k0, k1, k0 ^ k1 ^ u32(_PARITY))
    states = [(x, y) for x, y in (jnp.broadcast_arrays(k0 + c0, k1 + c1) for c0, c1 in counters)]
    for i in range(_ROUNDS):
        states = [_round(x, y, _ROTATIONS[i % 8]) for x, y in states]
        if i % 4 == 3:  # Threefry injects the key after every fourth round.
            n = i // 4 + 1
            first, second = schedule[n % 3], schedule[(n + 1) % 3] + u32(n)
            states = [(x + first, y + second) for x, y in states]
            states = _tied(states) if len(states) > 1 else states
    return states


def _tied(states: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    """Make every state depend on all the others, through a zero that LLVM removes but XLA keeps."""
    anything = functools.reduce(lax.bitwise_or, [y for _, y in states])
    zero = lax.shift_right_logical(lax.bitwise_and(anything, np.uint32(1)), np.uint32(1))
    return [(lax.bitwise_or(x, zero), y) for x, y in states]


def _round(x: Array, y: Array, shift: int) -> tuple[Array, Array]:
    # JAX traces `lax` functions several times faster than the equivalent operators.
    x = lax.add(x, y)
    halves = lax.shift_left(y, np.uint32(shift)), lax.shift_right_logical(y, np.uint32(32 - shift))
    return x, lax.bitwise_xor(lax.bitwise_or(*halves), x)


def fold(keys: Array, data: ArrayLike) -> Array:
    """Compute `jax.random.fold_in` for a vector of keys, a vector of data, or both."""
    data = jnp.asarray(data, jnp.uint32)
    if str(jax.random.key_impl(keys)) != "threefry2x32":
        shape = jnp.broadcast_shapes(keys.shape, data.shape)
        keys, data = jnp.broadcast_to(keys, shape), jnp.broadcast_to(data, shape)
        return jax.vmap(jax.random.fold_in)(keys, data)
    with jax.numpy_rank_promotion("allow"):
        folded = settle_words(*threefry(*words_of(keys), np.uint32(0), data))
    return jax.random.wrap_key_data(jnp.stack(folded, -1), impl="threefry2x32")


def random_words(
    keys: Array, counters: Array, *, lanes_last: bool = False, stream: int = 0
) -> tuple[Array, Array]:
    """Return two random words for each key and counter.

    Each array is [lanes, counters], or [counters, lanes] if `lanes_last`. Different values of
    `stream` give independent words for the same keys and counters.
    """
    counters, (first, second) = counters.astype(jnp.uint32), words_of(keys)
    if lanes_last:
        return threefry(first[None], second[None], np.uint32(stream), counters[:, None])
    return threefry(first[:, None], second[:, None], np.uint32(stream), counters[None])


def words_of(keys: Array) -> tuple[Array, Array]:
    """Return the first two words of each key."""
    words = jax.random.key_data(keys)
    return words[..., 0], words[..., 1]


def words_at(keys: Array, stream: ArrayLike, counters: Array) -> tuple[Array, Array]:
    """Return two arrays of random words, for keys, streams and counters that broadcast together."""
    return threefry(*words_of(keys), stream, counters)


def share_of(word: Array) -> Array:
    """Convert a random word to a uniform float32 in (0, 1].

    Only the top 31 bits are used, because only a signed integer converts in one instruction.
    """
    top = (word >> 1).astype(np.int32).astype(np.float32)
    return (top + np.float32(0.5)) / np.float32(WORD / 2)


def log_uniform(key: Array) -> Array:
    """Draw log u for the uniform u = (word + ½) / 2³², which, unlike JAX's uniform, is never 0.

    It is computed from the smaller of u and 1 - u, so it is accurate in both tails.
    """
    word = jax.random.bits(key, (), jnp.uint32)
    tail = (jnp.minimum(word, ~word).astype(jnp.float32) + np.float32(0.5)) / np.float32(WORD)
    return jnp.where(word < ~word, elementary.log(tail), elementary.log1p(-tail))
