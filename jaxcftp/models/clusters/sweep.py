"""A heat-bath sweep over the edges of any graph, with no search for connections.

To update an edge, the chain of `bonds` must know whether the other open edges connect its ends. A
search would take a different path in each sample, and so could not be vectorised. Instead, the
edges are divided recursively into a binary tree of parts, down to *leaves* of `LEAF` edges. A
part's *boundary* is the vertices that it shares with the rest of the graph. Its *inside* is the
partition of its boundary by its own open edges, and its *outside* is the partition by all the other
open edges.

The sweep walks the tree depth first. On the way down, a child's outside is the *join* of its
parent's outside and its sibling's inside: the partition that has the connections of both. A left
child uses the inside that its sibling had after the previous sweep, and a right child uses the one
just computed. At a leaf, `update_leaf` updates the edges. On the way up, the join of two insides
gives their parent's inside.

A path can enter or leave a part only at its boundary, so these partitions lose no information. Each
edge sees the new bonds of all earlier edges and the old bonds of all later ones. The result is
therefore exactly that of the plain sequential sweep of Propp and Wilson (1996), with a search at
every edge.

`graphs.sweep_plan` flattens the walk into a list of instructions, and `Sweep` executes that list.
The bonds are [leaves, lanes], with a bit for each edge. All the partitions are rows of one *store*,
[rows, lanes], in which a label is the number of some vertex in the same cluster. The lanes come
last and no index depends on them, so every operation vectorises.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.fields import Converted
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle
from jaxcftp.graphs.sweep_plan import LEAF, MERGES, Instruction, Plan
from jaxcftp.models.clusters.partitions import Pair, merged, renamed

BITS = np.dtype(f"uint{LEAF}").type  # The type of a leaf's bonds: one bit for each edge.
# A table is built in NumPy, and has become a JAX array by the time that a step reads it.
Table: TypeAlias = Converted[Numbers, Array]


class _State(NamedTuple):
    at: Array  # []: the number of the next instruction
    store: Array  # [rows, lanes]
    bonds: Array  # [leaves, lanes]


@pytree
class Sweep:
    """The tables of a `graphs.sweep_plan.Plan`, and the code that executes them."""

    code: Table  # [instructions + 1, fields]: an `Instruction` in each row, and then a stop
    reads: Table  # [entries]: the rows of the store that the joins read
    vertex: Table  # [leaves, vertices]: each leaf's vertices, with its boundary first
    ends: Table  # [leaves, 2 LEAF]: the ends of each edge, as indices into `vertex`
    outside: Table  # [leaves]: the row of the store where each leaf's outside begins
    apart: Table  # [rows]: the store when no edge is open
    widths: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # The rows of each kind of join.

    @classmethod
    def of(cls, plan: Plan) -> "Sweep":
        label = np.min_scalar_type(plan.vertex.max())
        vertex, apart = plan.vertex.astype(label), plan.apart.astype(label)
        return cls(plan.code, plan.reads, vertex, plan.ends, plan.outside, apart, plan.widths)

    def start(self, present: Array, lanes: int, lower: int) -> Pair:
        """The initial store and bonds. The first `lower` lanes have no edge open, the rest all."""

        def both(none: Array, every: Array) -> Array:
            return jnp.where(jnp.arange(lanes)[None] < lower, none[:, None], every[:, None])

        return both(self.apart, jnp.zeros_like(self.apart)), both(jnp.zeros_like(present), present)

    def in_order(self, bonds: Array) -> Array:
        """The bonds as [leaves, lanes] in the order of the sweep, which is how they are kept."""
        return bonds

    def run(self, store: Array, bonds: Array, verdicts: Array) -> Pair:
        """Update every edge once, by the `verdicts` of `bonds`. Return the new store and bonds."""

        def kind(state: _State) -> Array:
            return rows(self.code, state.at)[0]

        def up_to(highest_kind: int, state: _State) -> _State:
            """Execute instructions until one is of a higher kind. Kind 0 is a leaf."""
            # Unlike a switch, nested loops update the store in place. They also test for the wide
            # joins, which are rare, only rarely.
            if highest_kind == 0:
                return control.while_loop(lambda s: kind(s) == 0, leaf, state)

            def body(state: _State) -> _State:
                join = functools.partial(self._join, self.widths[highest_kind - 1])
                return up_to(
                    highest_kind - 1,
                    control.while_loop(lambda s: kind(s) == highest_kind, join, state),
                )

            return control.while_loop(lambda s: kind(s) <= highest_kind, body, state)

        leaf = functools.partial(self._leaf, verdicts)
        return up_to(len(self.widths), _State(jnp.int32(0), store, bonds))[1:]

    def _join(self, width: int, state: _State) -> _State:
        """Execute a join: read `width` rows of the store, merge pairs, and write the result."""
        # Most of a sweep's time goes on starting kernels. A counter that is read only after it has
        # been increased, behind a barrier, needs no kernel to copy it.
        at = lax.optimization_barrier(state.at + 1)
        instruction = Instruction(*rows(self.code, at - 1))

        def two_passes(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            """A pass cannot work in place, so two alternate between buffers and avoid a copy."""
            done, labels = lax.optimization_barrier(carry[0] + 2), carry[1]
            # If the number of passes is odd, then the last is made twice, which changes nothing.
            for number in (done - 1, jnp.minimum(done, instruction.passes)):
                first = width - 2 * MERGES * number
                ends = [_slice(labels, first + k, 1) for k in range(2 * MERGES)]
                labels = settle(merged(labels, list(zip(ends[::2], ends[1::2], strict=True))))
            return done, labels

        start = jnp.int32(0), rows(state.store, _slice(self.reads, instruction.source, width))
        _, labels = control.while_loop(
            lambda carry: carry[0] < instruction.passes, two_passes, start
        )
        return _State(at, _write(state.store, labels, instruction), state.bonds)

    def _leaf(self, verdicts: Array, state: _State) -> _State:
        """Update the edges of one leaf, and write its new inside to the store."""
        at = lax.optimization_barrier(state.at + 1)
        instruction = Instruction(*rows(self.code, at - 1))
        vertex = rows(self.vertex, instruction.source)
        ends = lax.optimization_barrier(rows(self.ends, instruction.source))
        around = rows(state.store, rows(self.outside, instruction.source) + ends)
        # A boundary vertex takes its label from the outside. Any other is in a block of its own.
        labels = settle(
            jnp.where((ends < instruction.kept)[:, None], around, rows(vertex, ends)[:, None])
        )
        old, verdict = (_slice(x, instruction.source, 1)[0] for x in (state.bonds, verdicts))
        new = settle(update_leaf(labels, old, verdict))

        inside = jnp.tile(vertex[:, None], (1, len(new)))
        for first in range(0, LEAF, MERGES):
            # Behind a barrier, the passes have the same code, which is compiled once.
            inside, number = lax.optimization_barrier((inside, np.int32(first)))
            pairs = []
            for edge in (number + k for k in range(MERGES)):
                a, b = (_slice(inside, _slice(ends, 2 * edge + k, 1)[0], 1) for k in (0, 1))
                is_open = new[None] >> edge.astype(BITS) & BITS(1) > 0
                pairs.append((a, jnp.where(is_open, b, a)))
            inside = settle(merged(inside, pairs))
        bonds = lax.dynamic_update_slice_in_dim(
            state.bonds, new[None], instruction.source, 0, allow_negative_indices=False
        )
        return _State(at, _write(state.store, inside, instruction), bonds)


def update_leaf(labels: Array | Sequence[Array], old: Array, verdict: Array) -> Array:
    """Update the edges of one leaf in order, and return its new bonds.

    `labels` has two rows for each edge: the labels that the leaf's outside gives to its two ends.
    The edges are halved recursively, as in the tree. The first half is solved with the old bonds of
    the second half joined in, and then the second half with the new bonds of the first. The
    recursion is unrolled, so that all its values stay in registers.
    """
    surely, if_joined = verdict.astype(BITS), (verdict >> LEAF).astype(BITS)

    def joined_by(edges: list[Pair], first: int, word: Array, others: list[Pair]) -> list[Pair]:
        """The labels of the `others`, once those `edges` that are open in `word` are merged."""
        for i in range(len(edges)):
            (a, b), *edges = edges
            b = jnp.where(word & BITS(1 << first + i) > 0, b, a)
            edges, others = renamed(edges, a, b), renamed(others, a, b)
        return others

    def solve(edges: list[Pair], first: int) -> Array:
        if len(edges) == 1:
            return (surely | jnp.where(edges[0][0] == edges[0][1], if_joined, 0)) & BITS(1 << first)
        half = len(edges) // 2
        left = solve(joined_by(edges[half:], first + half, old, edges[:half]), first)
        return left | solve(joined_by(edges[:half], first, left, edges[half:]), first + half)

    return solve([(labels[2 * i], labels[2 * i + 1]) for i in range(len(labels) // 2)], 0)


def _write(store: Array, labels: Array, instruction: Instruction) -> Array:
    """Write the rows that the instruction keeps to the store, and leave the later rows alone."""
    kept = lax.broadcasted_iota(np.int32, labels.shape, 0) < instruction.kept
    block = settle(jnp.where(kept, labels, _slice(store, instruction.target, len(labels))))
    return lax.dynamic_update_slice_in_dim(
        store, block, instruction.target, 0, allow_negative_indices=False
    )


def _slice(array: Array, first: Array | int, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)
