"""Heat bath for two-valued spins on any graph, with weights of either sign.

`odds` describes the bounding chain and the update of one vertex. This module arranges those updates
into steps: `Weighted` sweeps the whole graph, and `RandomSite` visits random vertices.

A sweep is divided into *blocks* of vertices with no edge between them, which can be updated
together. Blocks whose vertices have similar degrees form a *stage*, which is one compiled loop, so
that a single hub does not lengthen every vertex's list of neighbours.

Layout: the bounds are uint8[cells, lanes], with a cell for each free vertex, coded as in `odds`.
The lanes (the samples that run side by side) come last, so reading a neighbour reads one contiguous
row. Cells are in sweep order, so a block is one slice. The last two cells are constant, down and
up, and stand for the clamped vertices.
"""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.kernel import Hints, Kernel, per_lane
from jaxcftp.core.keys import random_words
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import rows, settle, settle_words
from jaxcftp.graphs.colouring import Adjacency, adjacency, blocks
from jaxcftp.graphs.graph import Graph, edges_among
from jaxcftp.models.spins.odds import MAYBE, SURELY, Odds, decide, logistic_noise, pull

_UNROLLED = 16  # The most neighbours that are read in one pass of the loop over neighbours.
_TILE_BYTES = 2**17  # Bounds of this size fit in the cache.
_LEAST_LANES, _MOST_LANES = 64, 8192
_HUGE_LANE_BYTES = 2**20  # With bounds this large for one sample, a tile may have a single lane.


class Stage(NamedTuple):
    """The tables of `Odds`, arranged for blocks of equal size. Padding has a weight of 0."""

    neighbour: Numbers  # int32[blocks, passes, neighbours, vertices]: each neighbour's cell.
    weight: Numbers  # int32[blocks, passes, neighbours, vertices]
    bias: Numbers  # float32[blocks, vertices]
    unit: Numbers  # float32[blocks, vertices]
    base: Numbers  # int32[blocks, vertices]


@pytree
class Cells(Kernel):
    """The base of the two kernels, which differ only in the order of their updates."""

    place: Numbers  # int32, shaped like a sample: each vertex's cell.
    initial: Numbers  # uint8[cells]: the bounds in which every free vertex is undecided.
    values: Numbers  # [2]: what down and up mean in a sample.

    def start(self, lanes: int) -> Array:
        return jnp.tile(self.initial[:, None], (1, lanes))

    def met(self, bounds: Array) -> Array:
        return ~(bounds == MAYBE).any(axis=0)

    def finish(self, bounds: Array, keys: Array) -> Array:
        spins = jnp.moveaxis(rows(bounds, self.place), -1, 0)
        return jnp.where(spins & SURELY > 0, self.values[1], self.values[0])

    def copies(self, bounds: Array, keys: Array) -> Array:
        return jnp.stack([self.finish(bounds >> shift, keys) for shift in (0, 1)])

    def hints(self, lane_bytes: int = 1) -> Hints:
        least = _LEAST_LANES if lane_bytes < _HUGE_LANE_BYTES else 1
        lanes = int(np.clip(_TILE_BYTES // lane_bytes, least, _MOST_LANES))
        return Hints(cpu_lanes=lanes, gains_by_hoisting=False)


@pytree
class Weighted(Cells):
    """The kernel whose step is one sweep of all the free vertices, a block at a time."""

    stages: list[Stage]
    rows_as: ClassVar[str] = "lanes"

    def step(self, bounds: Array, keys: Array) -> Array:
        first, noise = 0, _noise(keys, len(bounds))
        for stage in self.stages:
            count, size = stage.bias.shape[:2]

            def update(i: Array, bounds: Array, s: Stage = stage, first: int = first) -> Array:
                block = jax.tree.map(lambda x: rows(x, i), s)
                at = first + i * len(block.bias)
                own = lax.dynamic_slice_in_dim(
                    noise, at, len(block.bias), allow_negative_indices=False
                )
                new = _updated_block(bounds, block, own)
                return lax.dynamic_update_slice_in_dim(
                    bounds, new, at, 0, allow_negative_indices=False
                )

            bounds = control.fori_loop(np.int32(0), np.int32(count), update, bounds)
            first += count * size
        return bounds


def _noise(keys: Array, cells: int) -> Array:
    """Return logistic noise for every cell, as float32[cells rounded up to even, lanes].

    Counter i gives two words. The first is for cell i of the first half of the cells, and the
    second is for cell i of the second half.
    """
    words = random_words(keys, lax.iota(np.uint32, (cells + 1) // 2), lanes_last=True)
    first, second = settle_words(*words)
    half = lax.broadcasted_iota(np.int32, (2, 1, 1), 0)
    both = jnp.where(half == 0, first[None], second[None])
    return settle(logistic_noise(both)).reshape(-1, len(keys))


def _updated_block(bounds: Array, block: Stage, noise: Array) -> Array:
    """Return the new cells of one block."""

    def add(
        sums: tuple[Array, Array], tables: tuple[Numbers, Numbers]
    ) -> tuple[tuple[Array, Array], None]:
        for neighbour, weight in zip(*tables, strict=True):
            least, most = pull(rows(bounds, neighbour), per_lane(weight))
            sums = sums[0] + least, sums[1] + most
        return sums, None

    base = jnp.broadcast_to(per_lane(block.base), noise.shape)
    if len(block.weight) == 1:
        (least, most), _ = add((base, base), (block.neighbour[0], block.weight[0]))
    else:
        (least, most), _ = control.scan(add, (base, base), (block.neighbour, block.weight))
    return settle(decide(least, most, per_lane(block.unit), per_lane(block.bias), noise))


@pytree
class RandomSite(Cells):
    """The kernel whose step is N updates at uniformly random vertices, if N vertices are free."""

    odds: Odds  # Its `weight` has an extra last entry of 0, for padding.
    first: Numbers  # int32[vertices + 1]: where each vertex's entries begin in `neighbour`.
    neighbour: Numbers  # int32[entries + 1]
    slots: Numbers  # int32: 0, 1, …, the greatest degree - 1.

    def step(self, bounds: Array, keys: Array) -> Array:
        count, lanes, odds = len(self.odds.bias), jnp.arange(len(keys)), self.odds

        def update(i: Array, bounds: Array) -> Array:
            choice, word = (x[0] for x in random_words(keys, i[None], lanes_last=True))
            v = settle((choice % np.uint32(count)).astype(jnp.int32))
            entry = self.first[v][None] + self.slots[:, None]
            entry = jnp.where(entry < self.first[v + 1][None], entry, len(self.neighbour) - 1)
            pulls = pull(bounds[self.neighbour[entry], lanes[None]], odds.weight[entry])
            least, most = (odds.base[v] + x.sum(0, dtype=jnp.int32) for x in pulls)
            noise = logistic_noise(word)
            return bounds.at[v, lanes].set(decide(least, most, odds.unit[v], odds.bias[v], noise))

        return control.fori_loop(np.int32(0), np.int32(count), update, bounds) if count else bounds


class Free(NamedTuple):
    """The part of a graph that is not clamped."""

    vertices: np.ndarray
    edges: np.ndarray  # The indices of the graph's edges that join two different free vertices.
    around: Adjacency  # Here and in `stages`, the free vertices are numbered from 0.
    stages: list[np.ndarray]  # Each is [blocks, vertices], padded with -1.


@functools.lru_cache(maxsize=4)
def free_part(graph: Graph, clamped: bytes = b"") -> Free:
    """Return the free part of a graph, divided into blocks for a sweep.

    `clamped` holds a bool for each vertex. It is passed as bytes so that the result can be cached.
    """
    free = ~np.frombuffer(clamped, bool) if clamped else np.ones(graph.num_vertices, bool)
    (inner, ends), count = edges_among(graph, free), int(free.sum())
    stages = blocks(count, ends) if count else []
    return Free(np.flatnonzero(free), inner, adjacency(count, ends), stages)


class Blocks(NamedTuple):
    """The part of a `Stage` that depends on the graph alone."""

    vertices: np.ndarray  # [blocks, vertices], padded with -1
    neighbour: np.ndarray  # [blocks, passes, neighbours, vertices]: each neighbour's cell.
    entry: np.ndarray  # In the same shape: each neighbour's index in the `Adjacency`, or -1.


def in_sweep_order(free: Free) -> tuple[np.ndarray, int, list[Blocks]]:
    """Return each free vertex's cell, the number of cells with padding, and the stages."""
    order = np.concatenate([np.zeros(0, int), *(x.ravel() for x in free.stages)])
    cell = np.zeros(len(free.vertices), np.int32)
    cell[order[order >= 0]] = np.flatnonzero(order >= 0)
    first, degree = free.around.first, np.append(np.diff(free.around.first), 0)
    neighbour, stages = np.append(cell[free.around.neighbour], np.int32(0)), []
    for vertices in free.stages:
        widest = max(1, degree[vertices].max())
        passes = -(-widest // _UNROLLED)
        slots = np.arange(passes * -(-widest // passes)).reshape(passes, -1, 1)
        each = vertices[:, None, None]
        entry = np.where(slots < degree[each], first[each] + slots, -1)
        stages.append(Blocks(vertices, neighbour[entry], entry))
    return cell, len(order), stages


def heat_bath(free: Free, odds: Odds, held_up: np.ndarray, values: np.ndarray) -> Weighted:
    """Make the kernel that sweeps the graph.

    `held_up` is shaped like a sample, and is true where a vertex is clamped to `values[1]`.
    """
    (cell, count, blocks), weight = in_sweep_order(free), padded(odds.weight)
    stages = [
        Stage(
            x.neighbour,
            weight[x.entry],
            odds.bias[x.vertices],
            odds.unit[x.vertices],
            odds.base[x.vertices],
        )
        for x in blocks
    ]
    return Weighted(*_cells(free, cell, count, held_up), values, stages)


def random_site(free: Free, odds: Odds, held_up: np.ndarray, values: np.ndarray) -> RandomSite:
    """Make the kernel that updates random vertices. The arguments are those of `heat_bath`."""
    count, first = len(free.vertices), free.around.first.astype(np.int32)
    return RandomSite(
        *_cells(free, np.arange(count), count, held_up),
        values,
        odds._replace(weight=padded(odds.weight)),
        first,
        np.append(free.around.neighbour, 0).astype(np.int32),
        np.arange(np.diff(first).max(initial=1), dtype=np.int32),
    )


def padded(weight: Numbers) -> Numbers:
    """Append a weight of 0, which the padding index -1 then selects."""
    return namespace(weight).append(weight, np.int32(0))


def _cells(
    free: Free, cell: np.ndarray, count: int, held_up: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `place` and `initial` of `Cells`."""
    place = (count + held_up).astype(np.int32)
    place.flat[free.vertices] = cell
    return place, np.append(np.full(count, MAYBE), [np.uint8(0), SURELY | MAYBE])
