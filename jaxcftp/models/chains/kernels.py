r"""Coupling from the past for a finite chain, by following copies of it or by composing its maps.

Each step draws a random map :math:`f_t` of the states, under which every state moves according to
its row of the matrix. If the composition

.. math::

    F_T = f_{-1} \circ f_{-2} \circ \dots \circ f_{-T}

sends all states to one state, then so does every longer composition, and to the same one. A chain
that started in equilibrium would be there too, so that state is an exact sample.

If the maps preserve the order of the states, `Copies` follows just the first and the last state
forwards from time -T. Otherwise `Composed` keeps the whole table of :math:`F_T`. It can then extend
the table one step further into the past, and never needs to repeat a step.

The bounds are states, int32[copies, lanes]. State i moves by the first random word of counter 0, or
of counter i if the moves are independent. It finds its destination by the inverse CDF, with a
binary search of its row. If all rows are short, `Composed` instead adds up one comparison for each
entry of a row, which needs no lookups.

References:
    Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.

    Propp and Wilson (1998), Journal of Algorithms 27, 170–217.
"""

import dataclasses
from typing import ClassVar, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.fields import Converted
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.keys import random_words
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle
from jaxcftp.models.chains.maps import Maps

_SHORT = 32  # A row with at most this many entries is quicker to scan than to search.
# A table is built in NumPy, and has become a JAX array by the time that a step reads it.
_Table: TypeAlias = Converted[Numbers, Array]


@pytree
class Copies(Kernel):
    """Copies of the chain that run forwards in time, from the `initial` states."""

    initial: _Table  # int32[copies]: every state, or the first and last of a monotone chain
    states: _Table  # int32[states]: the user's number for each state of the closed class
    first: _Table  # int32[states + 1]: where each row's entries begin
    cuts: _Table  # uint32[entries]: the least random word that selects each entry
    column: _Table  # int32[entries]: the state to which each entry leads
    strides: _Table  # int32[rounds]: the decreasing powers of two of the binary search
    independent: bool = dataclasses.field(metadata=STATIC)

    def start(self, lanes: int) -> Array:
        return jnp.tile(self.initial[:, None], (1, lanes))

    def step(self, bounds: Array, keys: Array) -> Array:
        words = self._words(keys)
        if self.independent and not self.backward:
            words = jnp.take_along_axis(words, bounds, 0)
        last = rows(self.first, bounds + 1) - 1

        def narrow(entry: Array, stride: Array) -> tuple[Array, None]:
            further = jnp.minimum(entry + stride, last)
            return jnp.where(rows(self.cuts, further) <= words, further, entry), None

        return rows(self.column, control.scan(narrow, rows(self.first, bounds), self.strides)[0])

    def met(self, bounds: Array) -> Array:
        return (bounds == bounds[:1]).all(axis=0)

    def finish(self, bounds: Array, keys: Array) -> Array:
        return rows(self.states, bounds[0])

    def copies(self, bounds: Array, keys: Array) -> Array:
        return rows(self.states, bounds)

    def _words(self, keys: Array) -> Array:
        counters = lax.iota(np.uint32, len(self.states) if self.independent else 1)
        return settle(random_words(keys, counters, lanes_last=True)[0])


@pytree
class Composed(Copies):
    """The maps composed backwards in time.

    Row i of the bounds is the state at time 0 of a chain that was in state i at the earliest time
    that has been reached.
    """

    # For short rows: the cuts, and the change of column at each, both as [entries, states].
    table: tuple[Numbers, ...] | None
    backward: ClassVar[bool] = True

    def step(self, bounds: Array, keys: Array) -> Array:
        if self.table is None:
            moved = super().step(self.start(len(keys)), keys)
        else:
            words, moved = self._words(keys), jnp.zeros_like(bounds)
            for cut, jump in zip(*self.table, strict=True):
                moved += jnp.where(cut[:, None] <= words, jump[:, None], np.int32(0))
        place = settle(moved * len(keys) + lax.broadcasted_iota(np.int32, bounds.shape, 1))
        return rows(bounds.ravel(), place)

    def forwards(self) -> Copies:
        return Copies(**{name: x for name, x in vars(self).items() if name != "table"})


def chain_kernel(maps: Maps, states: np.ndarray, independent: bool) -> Copies:
    """The kernel for these maps. `states` gives the user's number for each of their states."""
    longest, cuts = int(np.diff(maps.first).max()), maps.start.astype(np.uint32)
    shared = (
        states.astype(np.int32),
        maps.first.astype(np.int32),
        cuts,
        maps.column.astype(np.int32),
        2 ** np.arange((longest - 1).bit_length(), dtype=np.int32)[::-1],
    )
    if not independent and maps.is_monotone():
        return Copies(np.array([0, maps.count - 1], np.int32), *shared, independent)
    table = None
    if longest <= _SHORT:
        row_cuts = np.zeros((longest, maps.count), np.uint32)
        jumps = np.zeros((longest, maps.count), np.int32)
        rank = np.arange(len(cuts)) - maps.first[maps.row]  # Each entry's position in its row.
        row_cuts[rank, maps.row] = cuts
        jumps[rank, maps.row] = np.where(rank > 0, np.diff(maps.column, prepend=0), maps.column)
        table = row_cuts, jumps
    return Composed(np.arange(maps.count, dtype=np.int32), *shared, independent, table)
