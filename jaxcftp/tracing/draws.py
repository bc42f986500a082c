"""JAX's Threefry primitives written out, so that they fuse and vectorise. The bits are the same.

A key is held as its two `Words`, each an array with the further axes of `lanes`.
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

# A parameter that is not here, or that has another value, may select other bits.
_KNOWN = {"shape": None, "bit_width": None, "out_sharding": None, "num_streams": 1}
_PAIRED = 64  # From so many numbers on, they are drawn two at a time.


class Words(NamedTuple):
    first: Array
    second: Array


def unpacked(x: Array) -> Array | Words:
    if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key) or jax.random.key_impl(x) != "threefry2x32":
        return x
    data = jax.random.key_data(x)
    return Words(data[..., 0], data[..., 1])


def packed(x: Array | Words) -> Array:
    if not isinstance(x, Words):
        return x
    return jax.random.wrap_key_data(jnp.stack(x, -1), impl="threefry2x32")


def draw(op: Op, *inputs: Any) -> Array | Words | None:
    """The result of a primitive on keys, or None if it is not one that is known here."""
    if not inputs or not isinstance(key := inputs[0], Words):
        return None
    if op.name == "random_fold_in" and inputs[1].dtype == np.uint32 and not op.params:
        shape = np.broadcast_shapes(shape_of(key.first), shape_of(inputs[1]))
        lanes = lanes_of(key.first, inputs[1])
        return Words(*_pair(*(spread(x, lanes, shape) for x in (*key, inputs[1]))))
    if op.name not in ("random_bits", "random_split") or not op.partitionable:
        return None
    if any(name not in _KNOWN or _KNOWN[name] not in (None, x) for name, x in op.params.items()):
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
    is_long = not keys and count >= _PAIRED and count % 2 == 0
    return (
        (_bits_in_pairs if is_long else _bits)(*operands)
        .astype(f"uint{op.params['bit_width']}")
        .reshape(shape)
    )


@jax.jit
def _pair(first: Array, second: Array, counter: Array) -> tuple[Array, Array]:
    return settle_words(*threefry(first, second, np.uint32(0), counter))


@jax.jit
def _bits(first: Array, second: Array, counter: Array) -> Array:
    return settle(lax.bitwise_xor(*threefry(first, second, np.uint32(0), counter)))


@jax.jit
def _bits_in_pairs(first: Array, second: Array, counter: Array) -> Array:
    """The same, for counters that count up along the first axis. Two calls overlap on a CPU."""
    half, zero = len(counter) // 2, np.uint32(0)
    counters = [(zero, counter[:half]), (zero, counter[:half] + np.uint32(half))]
    pairs = threefry_together(first[:half], second[:half], counters)
    earlier, later = settle_words(*(lax.bitwise_xor(*pair) for pair in pairs))
    is_earlier = lax.broadcasted_iota(np.int32, (2, *earlier.shape), 0) == 0
    return settle(jnp.where(is_earlier, earlier[None], later[None])).reshape(counter.shape)
