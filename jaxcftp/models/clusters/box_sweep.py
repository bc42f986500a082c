"""The heat-bath sweep of `sweep`, specialised to a large grid.

`graphs.boxes` divides a grid into a tree of boxes. All the boxes of one *level* have the same
shape, so they share their tables, and several can be swept at once. A box's *rim* is the vertices
that it shares with other boxes. Its *inside* says which of those are connected by its own open
edges, and its *outside* says which are connected by all the other open edges. Each is a partition,
[rim, lanes]. A child's outside is its parent's outside, joined with the new insides of its earlier
siblings and the old insides of its later ones.

With many lanes, the children of a box are swept *in turn*, and the lanes fill the vector registers.
With few lanes, or on an accelerator, the children at some levels are swept *side by side*, as extra
lanes. The new insides of a child's earlier siblings are not yet known then, so they are guessed.
The pass is repeated with the same random numbers, taking each result as the next guess, until it
reproduces its guess.

That iteration is exact. The first child has no earlier sibling, so it is right after one pass, and
each further pass makes at least one more child right. The only fixed point is therefore the result
of sweeping the children in turn, which is the sequential sweep of Propp and Wilson (1996).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.fields import Converted
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle
from jaxcftp.graphs.boxes import Boxes
from jaxcftp.models.clusters import partitions
from jaxcftp.models.clusters.partitions import IN_RANGE, Labels
from jaxcftp.models.clusters.sweep import BITS, Table, update_leaf

_IN_TURN_LANES = 16  # With this many lanes or more, a CPU is faster with every box in turn.
_SIDE_BY_SIDE = 1024  # The most lanes that boxes side by side may make. More would miss the cache.
_LAST_IN_TURN = 2  # On a CPU the last levels go in turn, since small boxes need more passes.
_LABEL_BITS = 4  # The bits of each label, when a leaf's inside is packed in one word.
_Tables: TypeAlias = Converted[Sequence[Numbers], list[Array]]


class _State(NamedTuple):
    insides: list[Array]  # for each level, [boxes, children, rim, lanes]
    bonds: Array  # [leaves, lanes]


class _Sizes(NamedTuple):
    """The static sizes of one level."""

    children: int
    rim: int  # The vertices in a child's rim.
    own_rim: int  # The vertices in the box's own rim.
    down_pairs: int  # The merges that make a child's outside.
    up_pairs: int  # The merges that make the box's inside.


class _Form(NamedTuple):
    """The levels from `first` up to, but not including, `end` are swept side by side."""

    first: int
    end: int


@pytree
class BoxSweep:
    """The tables of a tree of boxes. Its methods `start`, `run` and `in_order` match `Sweep`'s."""

    downs: _Tables  # For each level, [children, reads]: the rows that make each child's outside
    ups: _Tables  # For each level, [reads]: the rows that make a box's inside
    leaf_insides: Table  # uint32[2 ** edges]: a leaf's packed inside, for each set of open edges
    sizes: tuple[_Sizes, ...] = dataclasses.field(metadata=STATIC)
    ends: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    accelerated: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, boxes: Boxes, accelerated: bool) -> "BoxSweep":
        words, rim = np.arange(2 ** len(boxes.ends)), boxes.levels[-1].rim
        labels = np.tile(np.arange(boxes.ends.max() + 1, dtype=np.uint32), (len(words), 1))
        for bit, pair in enumerate(boxes.ends):
            low, high = np.sort(labels[:, pair]).T[..., None]
            labels = np.where((labels == high) & (words[:, None] >> bit & 1 > 0), low, labels)
        packed = (labels[:, :rim] << _LABEL_BITS * np.arange(rim)).sum(1).astype(np.uint32)
        downs, ups = [x.down.reads for x in boxes.levels], [x.up.reads for x in boxes.levels]
        sizes = [
            _Sizes(x.children, x.rim, x.up.kept, x.down.pairs, x.up.pairs) for x in boxes.levels
        ]
        return cls(
            downs, ups, packed, tuple(sizes), tuple(boxes.ends.ravel().tolist()), accelerated
        )

    def start(self, present: Array, lanes: int, lower: int) -> tuple[list[Array], Array]:
        """The initial insides and bonds. The first `lower` lanes are all closed, the rest open."""
        form, insides, boxes, width = self._form(lanes), [], 1, lanes
        lower = lax.optimization_barrier(lower)  # Chains that run apart then share this code.
        for level, (children, rim, *_) in enumerate(self.sizes):
            shape = boxes, children, rim, width
            upper = lax.broadcasted_iota(np.int32, shape, 3) % lanes >= lower
            apart = lax.broadcasted_iota(
                partitions.label_type(self.name_count(level + 1)), shape, 2
            )
            insides.append(jnp.where(upper, 0, apart))
            side_by_side = form.first <= level < form.end
            boxes, width = (boxes, width * children) if side_by_side else (boxes * children, width)
        both = jnp.where(jnp.arange(lanes)[None] < lower, 0, present[:, None])
        return insides, self._arranged(both)

    def run(self, insides: list[Array], bonds: Array, verdicts: Array) -> tuple[list[Array], Array]:
        """Update every edge once, by the `verdicts` of `bonds`. Return new insides and bonds."""
        lanes = verdicts.shape[1]
        walk = _Walk(self, self._form(lanes), self._arranged(verdicts))
        nothing = Labels(jnp.zeros((0, lanes), np.uint8), 0)
        _, state = walk.visit(0, jnp.int32(0), nothing, _State(insides, bonds))
        return state.insides, state.bonds

    def in_order(self, bonds: Array) -> Array:
        """The bonds as [leaves, lanes] in the order of the sweep. This undoes `_arranged`."""
        lanes = bonds.size // math.prod(self._children())
        return rows(bonds.reshape(-1, lanes), self._order(lanes, inverse=True))

    def _children(self) -> list[int]:
        return [x.children for x in self.sizes]

    def name_count(self, level: int) -> int:
        """How many labels the inside of a box at this level may use."""
        return self.sizes[-1].rim * math.prod(self._children()[level:])

    def _form(self, lanes: int) -> _Form:
        """Choose the levels to sweep side by side, for this many lanes."""
        children = self._children()
        if self.accelerated:
            return _Form(0, len(children))
        if lanes >= _IN_TURN_LANES:
            return _Form(0, 0)
        first = end = len(children) - _LAST_IN_TURN
        while first and lanes * math.prod(children[first - 1 : end]) <= _SIDE_BY_SIDE:
            first -= 1
        return _Form(first, end)

    def _order(self, lanes: int, inverse: bool = False) -> Array:
        """The permutation from the sweep's order of the leaves to the order that stores them.

        A leaf's number has a digit for each level. In storage, the digits of the levels that go
        side by side come last and in reverse order, next to the lanes.
        """
        children, (first, end) = self._children(), self._form(lanes)
        digits = [*range(first), *range(end, len(children)), *range(end - 1, first - 1, -1)]
        source, target = (range(len(digits)), digits) if inverse else (digits, range(len(digits)))
        place, number = lax.iota(np.uint32, math.prod(children)), jnp.uint32(0)
        for level in reversed(source):
            later = list(target)[list(target).index(level) + 1 :]
            stride, base = math.prod(children[x] for x in later), np.uint32(children[level])
            place, number = place // base, number + place % base * np.uint32(stride)
        return settle(number.astype(np.int32))

    def _arranged(self, words: Array) -> Array:
        """Rearrange words from [leaves, lanes], in the sweep's order, to their stored layout."""
        lanes, (first, end) = words.shape[1], self._form(words.shape[1])
        width = lanes * math.prod(self._children()[first:end])
        return settle(rows(words, self._order(lanes))).reshape(-1, width)


@dataclasses.dataclass(frozen=True)
class _Walk:
    """One sweep's depth-first walk of the tree of boxes."""

    sweep: BoxSweep
    form: _Form
    verdicts: Array
    old: list[Array] | None = None  # Within `_until_fixed`, the insides from before this sweep.

    def visit(
        self, level: int, box: Array, outside: Labels, state: _State
    ) -> tuple[Array | None, _State]:
        """Sweep a box. Return its new inside, which is None for the whole grid, and the state."""
        if level == len(self.sweep.sizes):
            return self._leaf(box, outside, state)
        outside = partitions.narrowed(outside, room=2 * self.sweep.name_count(level))
        if not self.form.first <= level < self.form.end:
            state = self._in_turn(level, box, outside, state)
        elif self.old is None:
            state = self._until_fixed(level, box, outside, state)
        else:
            state = self._together(level, outside, state)
        if level == 0:
            return None, state
        sizes, insides = self.sweep.sizes[level], state.insides[level]
        dtype = partitions.label_type(self.sweep.name_count(level))
        labels = self._inner(level, insides, box, self.sweep.ups[level], dtype)
        return partitions.joined(
            labels, sizes.own_rim, sizes.up_pairs, self.sweep.accelerated
        ), state

    def _in_turn(self, level: int, box: Array, outside: Labels, state: _State) -> _State:
        """Sweep the children of a box one after another."""
        children = self.sweep.sizes[level].children

        def child(i: Array, state: _State) -> _State:
            reads = _at(self.sweep.downs[level], i)
            own = self._outside(level, outside, state.insides[level], box, reads)
            inside, state = self.visit(level + 1, box * children + i, own, state)
            assert inside is not None
            return _with_inside(state, level, inside[None], box, i)

        return control.fori_loop(np.int32(0), np.int32(children), child, state)

    def _together(self, level: int, outside: Labels, state: _State) -> _State:
        """Sweep all the children side by side, taking the insides in `state` as the guess."""
        assert self.old is not None
        sizes, reads, zero = self.sweep.sizes[level], self.sweep.downs[level].T, jnp.int32(0)
        # Box 0 is the guess, and box 1 the old insides, which a child reads of its later siblings.
        later = reads >= sizes.own_rim + sizes.rim * (lax.iota(np.int32, sizes.children)[None] + 1)
        both = jnp.concatenate([state.insides[level], self.old[level]])
        own = self._outside(level, outside, settle(both), later.astype(np.int32), reads)
        inside, state = self.visit(level + 1, zero, own, state)
        assert inside is not None
        inside = inside.reshape(sizes.rim, sizes.children, -1).swapaxes(0, 1)
        return _with_inside(state, level, inside, zero, zero)

    def _until_fixed(self, level: int, box: Array, outside: Labels, state: _State) -> _State:
        """Repeat `_together` on one box, from its old bonds, until it reproduces its guess."""
        count, together = len(state.insides[level]), slice(self.form.first, self.form.end)

        def own(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, box * (len(x) // count), len(x) // count, **IN_RANGE)

        def put(x: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(x, part, box * len(part), 0, **IN_RANGE)

        unused: list[Any] = [None] * level
        old = _State(unused + [own(x) for x in state.insides[level:]], own(state.bonds))
        walk = _Walk(self.sweep, self.form, own(self.verdicts), old.insides)

        def one_pass(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            guess, insides = carry[1].insides[together], list(old.insides)
            insides[together] = guess
            new = walk._together(level, outside, old._replace(insides=insides))
            changes = zip(new.insides[together], guess, strict=True)
            return jnp.stack([(x != y).any() for x, y in changes]).any(), new

        _, new = control.while_loop(lambda carry: carry[0], one_pass, (jnp.bool_(True), old))
        insides = state.insides[:level] + [*map(put, state.insides[level:], new.insides[level:])]
        return _State(insides, put(state.bonds, new.bonds))

    def _outside(
        self, level: int, outside: Labels, insides: Array, box: Array, reads: Array
    ) -> Labels:
        """The outside of one child, or of several as extra lanes if `reads` has two axes."""
        sizes, names = self.sweep.sizes[level], outside.names + self.sweep.name_count(level)
        dtype = partitions.label_type(names)
        labels = self._inner(level, insides, box, jnp.maximum(reads - sizes.own_rim, 0), dtype)
        if sizes.own_rim:
            outer = rows(outside.rows, jnp.minimum(reads, sizes.own_rim - 1)).astype(dtype)
            outer += dtype.type(self.sweep.name_count(level))
            labels = jnp.where(reads[..., None] < sizes.own_rim, outer, labels)
        if reads.ndim > 1:
            labels = settle(labels).reshape(len(reads), -1)
        return Labels(
            partitions.joined(labels, sizes.rim, sizes.down_pairs, self.sweep.accelerated), names
        )

    def _inner(
        self, level: int, insides: Array, box: Array, reads: Array, dtype: np.dtype
    ) -> Array:
        """Read rows of the insides of a box's children, offset so that no two share a label."""
        _, children, rim, lanes = insides.shape
        # This is reads // rim, but XLA would make a kernel of its own for a division.
        child = sum((reads >= rim * k).astype(np.int32) for k in range(1, children))
        first = jnp.asarray(child * self.sweep.name_count(level + 1), dtype)
        found = rows(insides.reshape(-1, lanes), box * (children * rim) + reads)
        return found.astype(dtype) + first[..., None]

    def _leaf(self, leaf: Array, outside: Labels, state: _State) -> tuple[Array, _State]:
        """Update the edges of one leaf, and look its new inside up in `leaf_insides`."""
        rim, labels = len(outside.rows), partitions.narrowed(outside, room=len(self.sweep.ends))
        dtype = partitions.label_type(labels.names + len(self.sweep.ends))
        ends = [
            labels.rows[x].astype(dtype)
            if x < rim
            else jnp.full_like(labels.rows[0], labels.names + x, dtype)
            for x in self.sweep.ends
        ]
        new = settle(update_leaf(ends, _at(state.bonds, leaf), _at(self.verdicts, leaf)))
        bonds = lax.dynamic_update_slice_in_dim(state.bonds, new[None], leaf, 0, **IN_RANGE)
        packed = settle(rows(self.sweep.leaf_insides, new.astype(np.int32)))
        shifts = lax.iota(np.uint32, rim)[:, None] * np.uint32(_LABEL_BITS)
        inside = (packed[None] >> shifts).astype(BITS) & BITS(2**_LABEL_BITS - 1)
        return inside, state._replace(bonds=bonds)


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, **IN_RANGE)


def _with_inside(state: _State, level: int, children: Array, box: Array, first: Array) -> _State:
    insides, corner = list(state.insides), [box, jnp.int32(first), *[jnp.int32(0)] * 2]
    insides[level] = lax.dynamic_update_slice(insides[level], children[None], corner, **IN_RANGE)
    return state._replace(insides=insides)
