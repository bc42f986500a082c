"""Carry out a `graphs.sweep_plan`: a heat-bath update of every edge in turn, with no search.

Bonds are a word per leaf and lane, a bit per edge. The store is [rows, lanes] of labels, each the
number of some vertex in the same cluster. Lanes come last and no index depends on them, so every
operation is dense.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.xla import rows, settle
from jaxcftp.graphs.sweep_plan import LEAF, MERGES, Instruction, Plan
from jaxcftp.models.clusters.partitions import Pair, merged, renamed

BITS = np.dtype(f"uint{LEAF}").type


class _State(NamedTuple):
    at: Array  # the next instruction
    store: Array
    bonds: Array


@pytree
class Sweep:
    code: Any
    reads: Any
    vertex: Any
    ends: Any
    outside: Any
    apart: Any
    widths: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, plan: Plan) -> "Sweep":
        label = np.min_scalar_type(plan.vertex.max())
        vertex, apart = plan.vertex.astype(label), plan.apart.astype(label)
        return cls(plan.code, plan.reads, vertex, plan.ends, plan.outside, apart, plan.widths)

    def start(self, present: Array, lanes: int, lower: int) -> Pair:
        """The first `lower` lanes have no edge open, and the rest have all."""

        def both(none: Array, every: Array) -> Array:
            return jnp.where(jnp.arange(lanes)[None] < lower, none[:, None], every[:, None])

        return both(self.apart, jnp.zeros_like(self.apart)), both(jnp.zeros_like(present), present)

    def in_order(self, bonds: Array) -> Array:
        return bonds

    def run(self, store: Array, bonds: Array, verdicts: Array) -> Pair:
        """A verdict's low bit opens its edge; the high one does if the edge's ends are joined."""

        def kind(state: _State) -> Array:
            return rows(self.code, state.at)[0]

        def up_to(most: int, state: _State) -> _State:
            # Nested loops, not a switch: they work in place, and rare kinds are rarely asked after.
            if most == 0:
                return control.while_loop(lambda s: kind(s) == 0, leaf, state)

            def body(state: _State) -> _State:
                join = functools.partial(self._join, self.widths[most - 1])
                return up_to(most - 1, control.while_loop(lambda s: kind(s) == most, join, state))

            return control.while_loop(lambda s: kind(s) <= most, body, state)

        leaf = functools.partial(self._leaf, verdicts)
        return up_to(len(self.widths), _State(jnp.int32(0), store, bonds))[1:]

    def _join(self, width: int, state: _State) -> _State:
        # Most of a sweep's time goes on starting kernels. A counter that is read only after it has
        # been increased, behind a barrier, needs no kernel to copy it.
        at = lax.optimization_barrier(state.at + 1)
        do = Instruction(*rows(self.code, at - 1))

        def two_passes(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            """A pass cannot write where it reads, so two go there and back with no copy."""
            done, labels = lax.optimization_barrier(carry[0] + 2), carry[1]
            # If the number of passes is odd, then the last is made twice, which changes nothing.
            for number in (done - 1, jnp.minimum(done, do.passes)):
                first = width - 2 * MERGES * number
                ends = [_slice(labels, first + k, 1) for k in range(2 * MERGES)]
                labels = settle(merged(labels, list(zip(ends[::2], ends[1::2], strict=True))))
            return done, labels

        start = jnp.int32(0), rows(state.store, _slice(self.reads, do.source, width))
        _, labels = control.while_loop(lambda carry: carry[0] < do.passes, two_passes, start)
        return _State(at, _write(state.store, labels, do), state.bonds)

    def _leaf(self, verdicts: Array, state: _State) -> _State:
        at = lax.optimization_barrier(state.at + 1)
        do = Instruction(*rows(self.code, at - 1))
        vertex = rows(self.vertex, do.source)
        ends = lax.optimization_barrier(rows(self.ends, do.source))
        around = rows(state.store, rows(self.outside, do.source) + ends)
        labels = settle(jnp.where((ends < do.kept)[:, None], around, rows(vertex, ends)[:, None]))
        old, verdict = (_slice(x, do.source, 1)[0] for x in (state.bonds, verdicts))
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
            state.bonds, new[None], do.source, 0, allow_negative_indices=False
        )
        return _State(at, _write(state.store, inside, do), bonds)


def update_leaf(labels: Any, old: Array, verdict: Array) -> Array:
    """A leaf's new bonds, given the outside's label at each end of each edge.

    Halve the edges as the tree does, but unrolled, so that it all stays in registers.
    """
    surely, if_joined = verdict.astype(BITS), (verdict >> LEAF).astype(BITS)

    def joined_by(edges: list[Pair], first: int, word: Array, others: list[Pair]) -> list[Pair]:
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


def _write(store: Array, labels: Array, do: Any) -> Array:
    kept = lax.broadcasted_iota(np.int32, labels.shape, 0) < do.kept
    block = settle(jnp.where(kept, labels, _slice(store, do.target, len(labels))))
    return lax.dynamic_update_slice_in_dim(store, block, do.target, 0, allow_negative_indices=False)


def _slice(array: Array, first: Any, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)
