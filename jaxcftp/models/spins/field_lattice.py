"""Heat bath with one weight on a grid, where each site may have its own field or clamp.

`lattice` is quicker if the sites share one or two conditional laws. Here a byte is spent on each.

Bounds are two uint8[lanes, cells] arrays laid out by `graphs.stencil`, so vector code runs along
the sites and one large lattice is as quick as many small ones. A byte holds a site of both chains:
the lower in its low nibble, the upper in its high one. Adding neighbours' bytes counts for both.
A site's noise is a level: the least count that would turn the spin up. With a negative weight, each
chain counts the other chain's down neighbours instead.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.kernel import DISPATCH_BYTES, Hints, Kernel
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.xla import rows, settle
from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.stencil import least_length, stencil
from jaxcftp.models.common.noise import Levels, levels
from jaxcftp.models.common.parameters import logistic

u8 = np.uint8
_NIBBLE = 15


@pytree
class _Phase:
    mask: Any
    masks: list[Any]  # 0xFF or 0 per cell, one for each shift
    target: int = dataclasses.field(metadata=STATIC)
    shifts: tuple[tuple[int, int], ...] = dataclasses.field(metadata=STATIC)


@pytree
class _Layout:
    phases: list[_Phase]
    place: Any
    start: Any  # 0x10 at each site, 0 in padding


@pytree
class FieldLattice(Kernel):
    layout: _Layout
    noise: Levels
    values: Any
    negative: Any  # whether the weight is; None if it is known not to be

    def start(self, lanes: int) -> list[Array]:
        return [jnp.tile(x, (lanes, 1)) for x in self.layout.start]

    def step(self, bounds: list[Array], keys: Array) -> list[Array]:
        noise, bounds = self.noise.draw(keys), list(bounds)
        for phase in self.layout.phases:
            count = _count(bounds, phase)
            if self.negative is not None:
                down = u8(0x11 * (len(self.noise.cuts) - 1)) - count
                count = jnp.where(self.negative, down << 4 | down >> 4, count)
            least = noise[phase.target]
            lower = jnp.where(count & _NIBBLE >= least, u8(1), u8(0))
            new = lower | jnp.where(count >> 4 >= least, u8(1 << 4), u8(0))
            if phase.mask is not None:
                new = new & phase.mask[None] | bounds[phase.target] & ~phase.mask[None]
            bounds[phase.target] = settle(new)
        return bounds

    def met(self, bounds: list[Array]) -> Array:
        # Padding may be apart too, but no site reads it.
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
            cpu_lanes=2**17 // lane_bytes,
            idle_lanes=DISPATCH_BYTES / lane_bytes,
            gains_by_hoisting=False,
        )


def _count(bounds: list[Array], phase: _Phase) -> Array:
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
    graph: Graph, weight: Any, field: Any, values: tuple[int, int], clamp: Any = None
) -> FieldLattice:
    """The kernel for π ∝ exp(weight Σ x x + Σ field x)."""
    axes = [(s, wraps) for s, wraps in zip(graph.shape, graph.periodic or (), strict=True) if s > 1]
    shape, periodic = zip(*axes, strict=True)
    (layout, missing), xp = _layout(shape, periodic, graph.shape), namespace(weight, field, clamp)
    (low, high), degree, sites = values, 2 * len(shape), 2 * len(layout.start[0])

    def by_cell(x: Any) -> Any:
        vertex = np.zeros(sites, np.int32)
        vertex[layout.place.ravel()] = np.arange(graph.num_vertices)
        return x.ravel()[vertex] if x.ndim else x

    present = np.array(degree)
    if not all(periodic) and low:
        present = degree - missing.ravel().astype(int)
    counts = np.arange(degree + 1)[:, None]
    around = present.reshape(1, -1) * low + xp.where(weight < 0, counts[::-1], counts) * (
        high - low
    )
    odds = (high - low) * (weight * around + by_cell(field).reshape(1, -1))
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
    """The layout, and how many neighbours an open boundary takes from each cell."""

    def bits(mask: np.ndarray | None) -> np.ndarray | None:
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
    start.flat[plan.place] = 0x10
    return _Layout(phases, plan.place.reshape(full), list(start)), plan.missing
