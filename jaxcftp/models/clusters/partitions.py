"""Partitions of some vertices, one in each lane, as [rows, lanes] of labels.

Two blocks are made one by renaming every row, so nothing is looked up and every operation is dense.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.xla import settle
from jaxcftp.graphs.boxes import SPARE
from jaxcftp.graphs.sweep_plan import MERGES

_FEW_LANES = 128  # with fewer, vector code runs along the rows instead
_MERGES_ACROSS = 4  # pairs that one pass then deals with
_LOOPED_PASSES = 4  # fewer are written out
_COMPARED = 8  # rows that one pass of `narrowed` compares all the others with
IN_RANGE: dict[str, Any] = {"allow_negative_indices": False}
Pair = tuple[Array, Array]


class Labels(NamedTuple):
    rows: Array
    names: int  # every label is below this


def label_type(names: int) -> np.dtype:
    return np.min_scalar_type(max(names - 1, 0))


def narrowed(labels: Labels, room: int) -> Labels:
    """Named by their rows, if that leaves `room` for more names in a narrower type."""
    count = len(labels.rows)
    if label_type(count + room).itemsize >= label_type(labels.names + room).itemsize:
        return labels
    dtype = label_type(count)

    def rename(i: Array, named: Array) -> Array:
        for k in range(_COMPARED):
            row = jnp.minimum(i * _COMPARED + k, count - 1)
            same = labels.rows == lax.dynamic_index_in_dim(labels.rows, row, **IN_RANGE)
            named = jnp.where(same, row.astype(dtype), named)
        return named

    passes, unnamed = np.int32(-(-count // _COMPARED)), jnp.zeros(labels.rows.shape, dtype)
    return Labels(control.fori_loop(np.int32(0), passes, rename, unnamed), count)


def joined(labels: Array, kept: int, pairs: int, accelerated: bool) -> Array:
    """The first `kept` rows, once the labels of each pair of the next rows have been made one."""
    across = labels.shape[1] < min(_FEW_LANES, kept) and not accelerated
    merges = SPARE if accelerated else _MERGES_ACROSS if across else MERGES
    passes, axis = -(-pairs // merges), int(across)

    def one_pass(labels: Array, first: Array | np.int32) -> Array:
        # Behind a barrier, all the passes have the same code, which is compiled once.
        labels, first = lax.optimization_barrier((labels, first))
        ends = [
            lax.dynamic_slice_in_dim(labels, first + k, 1, axis, **IN_RANGE)
            for k in range(2 * merges)
        ]
        return settle(merged(labels, list(zip(ends[::2], ends[1::2], strict=True))))

    def two_passes(carry: Pair) -> Pair:
        """A pass cannot write where it reads, so two go there and back with no copy."""
        labels, first = carry
        middle = lax.optimization_barrier(first + 2 * merges)
        return one_pass(one_pass(labels, first), middle), middle + 2 * merges

    starts = [np.int32(kept + 2 * merges * i) for i in range(passes + 1)]
    labels = labels[: starts[-1]]
    labels = settle(labels.T if across else labels)
    looped = 0 if accelerated or passes < _LOOPED_PASSES else passes - passes % 2
    if looped:
        end = lax.optimization_barrier(starts[looped])
        labels, _ = control.while_loop(lambda x: x[1] < end, two_passes, (labels, jnp.int32(kept)))
    for first in starts[looped:-1]:
        labels = one_pass(labels, first)
    return labels[:, :kept].T if across else labels[:kept]


def merged(labels: Array, pairs: list[Pair]) -> Array:
    while pairs:
        (old, new), *pairs = pairs
        labels, pairs = jnp.where(labels == old, new, labels), renamed(pairs, old, new)
    return labels


def renamed(pairs: list[Pair], old: Array, new: Array) -> list[Pair]:
    return [(lax.select(a == old, new, a), lax.select(b == old, new, b)) for a, b in pairs]
