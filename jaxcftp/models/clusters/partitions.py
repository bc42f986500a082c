"""Partitions of a set of vertices, which record how a bond configuration connects them.

A partition is an array of *labels*, [rows, lanes]. It has a row for each vertex and a lane for each
copy of the chain, and two vertices are connected if their labels are equal. To merge two blocks,
every row that has one label is given the other. That is more arithmetic than union-find, but it
follows no pointers, so it vectorises across the lanes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.xla import settle
from jaxcftp.graphs.boxes import SPARE
from jaxcftp.graphs.sweep_plan import MERGES

_FEW_LANES = 128  # With fewer lanes than this, vector code may run along the rows instead.
_MERGES_ACROSS = 4  # In that layout, one pass over the labels merges this many pairs.
_LOOPED_PASSES = 4  # Fewer passes than this are unrolled.
_COMPARED = 8  # One pass of `narrowed` compares this many rows with all the others.
# This option spares a dynamic slice the code that handles a negative index.
IN_RANGE: dict[str, Any] = {"allow_negative_indices": False}
Pair = tuple[Array, Array]


class Labels(NamedTuple):
    """A partition, and a bound on its labels, which determines the integer type that they need."""

    rows: Array  # [rows, lanes]
    names: int  # Every label is less than this.


def label_type(names: int) -> np.dtype:
    return np.min_scalar_type(max(names - 1, 0))


def narrowed(labels: Labels, room: int) -> Labels:
    """The same partition in a narrower integer type, if there is one with `room` for more labels.

    Each block is renamed by the number of its last row.
    """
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
    """Merge some pairs of blocks, and return the first `kept` rows.

    The rows after those come two by two. Each of the first `pairs` such pairs holds the labels of
    two blocks to merge. `accelerated` says whether the code is for a GPU or TPU.
    """
    across = labels.shape[1] < min(_FEW_LANES, kept) and not accelerated
    merges = MERGES
    if accelerated:
        merges = SPARE
    elif across:
        merges = _MERGES_ACROSS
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
        """A pass cannot work in place, so two alternate between buffers and avoid a copy."""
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
    """Merge the two blocks of each pair of labels, in order."""
    while pairs:
        (old, new), *pairs = pairs
        labels, pairs = jnp.where(labels == old, new, labels), renamed(pairs, old, new)
    return labels


def renamed(pairs: list[Pair], old: Array, new: Array) -> list[Pair]:
    """Replace the label `old` by `new` wherever it occurs in these pairs."""
    return [(lax.select(a == old, new, a), lax.select(b == old, new, b)) for a, b in pairs]
