"""Heat bath for the Ising model on a grid with one weight, and any field or clamp at each site.

This is the monotone coupling of `lattice`, which is faster but needs the sites to share one or two
conditional laws. The bounds are a lower and an upper copy of the chain, and a step sweeps one
colour of a chessboard and then the other.

A site's noise is a *level* from `common.noise`: the least count of up neighbours at which its spin
turns up. Both copies use the same level, so any state between them stays between them. With a
negative weight, each copy counts the other copy's down neighbours instead. A clamped site is swept
like any other, but its level always gives the clamped value.

Bit layout: the bounds are two uint8[lanes, cells] arrays, one for each colour, laid out by
`graphs.stencil`. A byte holds one site of both copies, with the lower in its low four bits (a
*nibble*) and the upper in its high four. Adding the bytes of the neighbours therefore counts for
both copies at once. The code is vectorised along the sites, so one large lattice runs as
efficiently as many small ones.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.kernel import DISPATCH_BYTES, Hints, Kernel
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle
from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.stencil import least_length, stencil
from jaxcftp.models.common.noise import Levels, levels
from jaxcftp.models.common.parameters import logistic

u8 = np.uint8
_NIBBLE = 15
_UPPER_UP, _BOTH_UP = 0x10, 0x11  # The byte of a site that is up in the upper copy, or in both.
_TILE_BYTES = 2**17  # Bounds of this size fit in the cache.


@pytree
class _Phase:
    """An update of cells of one colour, no two of which are neighbours.

    A mask is uint8[cells], with 0xFF at the cells that it selects, or None if it selects all.
    """

    mask: Numbers | None  # The cells to update.
    masks: list[Numbers | None]  # For each shift, the cells that have that neighbour.
    target: int = dataclasses.field(metadata=STATIC)  # The colour to update.
    shifts: tuple[tuple[int, int], ...] = dataclasses.field(metadata=STATIC)  # (colour, offset)


@pytree
class _Layout:
    phases: list[_Phase]
    place: Numbers  # int32[*grid]: each site's cell, counting through both colours.
    start: list[Numbers]  # uint8[cells] for each colour: `_UPPER_UP` at sites, and 0 in padding.


@pytree
class FieldLattice(Kernel):
    """The kernel. Its bounds are a list with one array for each colour."""

    layout: _Layout
    noise: Levels
    values: Numbers  # int8[2]: what down and up mean in a sample.
    negative: Numbers | None  # Whether the weight is negative, or None if it is known not to be.

    def start(self, lanes: int) -> list[Array]:
        return [jnp.tile(x, (lanes, 1)) for x in self.layout.start]

    def step(self, bounds: list[Array], keys: Array) -> list[Array]:
        noise, bounds = self.noise.draw(keys), list(bounds)
        for phase in self.layout.phases:
            count = _count(bounds, phase)
            if self.negative is not None:
                down = u8(_BOTH_UP * (len(self.noise.cuts) - 1)) - count
                count = jnp.where(self.negative, down << 4 | down >> 4, count)
            least = noise[phase.target]
            lower = jnp.where(count & _NIBBLE >= least, u8(1), u8(0))
            new = lower | jnp.where(count >> 4 >= least, u8(_UPPER_UP), u8(0))
            if phase.mask is not None:
                new = new & phase.mask[None] | bounds[phase.target] & ~phase.mask[None]
            bounds[phase.target] = settle(new)
        return bounds

    def met(self, bounds: list[Array]) -> Array:
        # The copies may differ in the padding, which no site reads, so it is masked out.
        sites = [x[None] for x in self.layout.start]
        apart = [(x ^ x << 4) & site for x, site in zip(bounds, sites, strict=True)]
        return settle(apart[0] | apart[1]).max(axis=1) == 0

    def finish(self, bounds: list[Array], keys: Array) -> Array:
        cells = settle(jnp.concatenate(bounds, axis=1))
        spins = jnp.moveaxis(rows(cells.T, self.layout.place), -1, 0)
        return jnp.where(spins & _NIBBLE > 0, self.values[1], self.values[0])

    def copies(self, bounds: list[Array], keys: Array) -> Array:
        return jnp.stack([self.finish([x >> shift for x in bounds], keys) for shift in (0, 4)])

    def hints(self, lane_bytes: int = 1) -> Hints:
        return Hints(
            cpu_lanes=_TILE_BYTES // lane_bytes,
            idle_lanes=DISPATCH_BYTES / lane_bytes,
            gains_by_hoisting=False,
        )


def _count(bounds: list[Array], phase: _Phase) -> Array:
    """Return each cell's number of up neighbours, with one nibble for each copy of the chain."""
    length = bounds[0].shape[1]
    halo = max(1, *(abs(offset) for _, offset in phase.shifts))
    wrapped = {
        i: settle(jnp.concatenate([bounds[i][:, -halo:], bounds[i], bounds[i][:, :halo]], axis=1))
        for i in {source for source, _ in phase.shifts}
    }
    count = jnp.zeros_like(bounds[0])
    for (source, offset), mask in zip(phase.shifts, phase.masks, strict=True):
        shifted = wrapped[source][:, halo + offset : halo + offset + length]
        count += shifted if mask is None else shifted & mask[None]
    return count


def field_lattice(
    graph: Graph,
    weight: Numbers,
    field: Numbers,
    values: tuple[int, int],
    clamp: Numbers | None = None,
) -> FieldLattice:
    """Make the kernel for π ∝ exp(weight Σ x_i x_j + Σ field_i x_i), on a grid that `fits`."""
    axes = [(s, wraps) for s, wraps in zip(graph.shape, graph.periodic or (), strict=True) if s > 1]
    shape, periodic = zip(*axes, strict=True)
    (layout, missing), xp = _layout(shape, periodic, graph.shape), namespace(weight, field, clamp)
    (low, high), degree, sites = values, 2 * len(shape), 2 * len(layout.start[0])

    def by_cell(x: Numbers) -> Numbers:
        vertex = np.zeros(sites, np.int32)
        vertex[layout.place.ravel()] = np.arange(graph.num_vertices)
        return x.ravel()[vertex] if x.ndim else x

    present = np.array(degree)
    if not all(periodic) and low:
        present = degree - missing.ravel().astype(int)
    counts = np.arange(degree + 1)[:, None]
    ups = xp.where(weight < 0, counts[::-1], counts)
    neighbour_sum = present.reshape(1, -1) * low + ups * (high - low)
    odds = (high - low) * (weight * neighbour_sum + by_cell(field).reshape(1, -1))
    rises, falls = logistic(odds), logistic(-odds)
    if clamp is not None:
        held = by_cell(clamp)[None]
        rises = xp.where(xp.isnan(held), rises, held == high)
        falls = xp.where(xp.isnan(held), falls, held == low)
    negative = weight < 0 if is_traced(weight) or weight < 0 else None
    return FieldLattice(layout, levels(rises, falls, sites), np.array(values, np.int8), negative)


@functools.lru_cache(maxsize=4)
def _layout(
    shape: tuple[int, ...], periodic: tuple[bool, ...], full: tuple[int, ...]
) -> tuple[_Layout, np.ndarray]:
    """Return the layout, and how many neighbours each cell lacks because of an open boundary."""

    def bits(mask: np.ndarray | None) -> Numbers | None:
        return None if mask is None else mask * u8(0xFF)

    plan = stencil(shape, periodic, length := least_length(shape))
    phases = [
        _Phase(
            bits(phase.mask),
            [bits(term.mask) for term in phase.terms],
            phase.target,
            tuple((term.source, term.offset) for term in phase.terms),
        )
        for phase in plan.phases
    ]
    start = np.zeros((2, length), u8)
    start.flat[plan.place] = _UPPER_UP
    return _Layout(phases, plan.place.reshape(full), list(start)), plan.missing
