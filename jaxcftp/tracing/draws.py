"""The rewriter's rules for JAX's random numbers, written out so that they fuse and vectorise.

JAX's default generator, Threefry, is a hash function. It maps a key of two 32-bit words and a
counter of two words to two new words. The functions of `jax.random` get their randomness from three
primitives, each of which hashes the key with counters `(0, i)`:

- `random_fold_in` takes its argument as `i`, and the two words are the new key.
- `random_split` makes its i-th key from the two words.
- `random_bits` makes its i-th number, of up to 32 bits, from the XOR of the two words.

This module computes the same hashes with `core.keys.threefry`, so the bits are identical. The last
two descriptions hold only under `jax_threefry_partitionable`, which is JAX's default. Other
settings, other generators and 64-bit draws are left to JAX.

A key is held as its two `Words`, each an array with trailing axes for copies and lanes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.keys import WORD, threefry, threefry_together
from jaxcftp.core.xla import settle, settle_words
from jaxcftp.tracing.code import Op
from jaxcftp.tracing.lanes import AXES, lanes_of, shape_of, spread

# The parameters that these rules understand, each with its required value, or None if any will do.
# A newer JAX may add parameters that change the bits, so an op with any other is left to JAX.
_KNOWN_PARAMS = {"shape": None, "bit_width": None, "out_sharding": None, "num_streams": 1}
_MIN_PAIRED = 64  # A draw of at least this many numbers is made two at a time.


class Words(NamedTuple):
    """An array of Threefry keys, as two arrays of uint32[*shape, copies, lanes]."""

    first: Array
    second: Array


def unpacked(x: Array) -> Array | Words:
    """Split Threefry keys into their `Words`. Any other array is returned unchanged."""
    if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key) or jax.random.key_impl(x) != "threefry2x32":
        return x
    data = jax.random.key_data(x)
    return Words(data[..., 0], data[..., 1])


def packed(x: Array | Words) -> Array:
    """Join `Words` into an array of keys. An array is returned unchanged."""
    if not isinstance(x, Words):
        return x
    return jax.random.wrap_key_data(jnp.stack(x, -1), impl="threefry2x32")


def draw(op: Op, *inputs: Any) -> Array | Words | None:
    """The result of a random primitive, or None if this op or case is not covered here."""
    if not inputs or not isinstance(key := inputs[0], Words):
        return None
    if op.name == "random_fold_in" and inputs[1].dtype == np.uint32 and not op.params:
        shape = np.broadcast_shapes(shape_of(key.first), shape_of(inputs[1]))
        lanes = lanes_of(key.first, inputs[1])
        return Words(*_pair(*(spread(x, lanes, shape) for x in (*key, inputs[1]))))
    if op.name not in ("random_bits", "random_split") or not op.partitionable:
        return None
    for name, value in op.params.items():
        if name not in _KNOWN_PARAMS or _KNOWN_PARAMS[name] not in (None, value):
            return None
    keys, drawn, lanes = shape_of(key.first), op.params["shape"], lanes_of(key.first)
    if (count := math.prod(drawn)) >= WORD or op.params.get("bit_width", 32) > 32:
        return None
    flat, shape = (*keys, count, *lanes), (*keys, *drawn, *lanes)
    axes = *range(len(keys)), *range(len(flat) - AXES, len(flat))
    operands = [lax.broadcast_in_dim(x, flat, axes) for x in key]
    operands.append(lax.broadcasted_iota(np.uint32, flat, len(keys)))
    if op.name == "random_split":
        return Words(*(x.reshape(shape) for x in _pair(*operands)))
    is_long = not keys and count >= _MIN_PAIRED and count % 2 == 0
    bits = _bits_in_pairs(*operands) if is_long else _bits(*operands)
    return bits.astype(f"uint{op.params['bit_width']}").reshape(shape)


@jax.jit
def _pair(first: Array, second: Array, counter: Array) -> tuple[Array, Array]:
    return settle_words(*threefry(first, second, np.uint32(0), counter))


@jax.jit
def _bits(first: Array, second: Array, counter: Array) -> Array:
    return settle(lax.bitwise_xor(*threefry(first, second, np.uint32(0), counter)))


@jax.jit
def _bits_in_pairs(first: Array, second: Array, counter: Array) -> Array:
    """`_bits` for counters that count up along the first axis, computed in two halves.

    Each round of a hash waits for the one before, so a CPU runs two interleaved hashes faster.
    """
    half, zero = len(counter) // 2, np.uint32(0)
    counters = [(zero, counter[:half]), (zero, counter[:half] + np.uint32(half))]
    pairs = threefry_together(first[:half], second[:half], counters)
    earlier, later = settle_words(*(lax.bitwise_xor(*pair) for pair in pairs))
    is_earlier = lax.broadcasted_iota(np.int32, (2, *earlier.shape), 0) == 0
    return settle(jnp.where(is_earlier, earlier[None], later[None])).reshape(counter.shape)
