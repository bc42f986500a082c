"""Heat bath with one weight and one field on a grid, with 32 sites in a word.

`graphs.stencil` lays the grid out as two arrays of cells, one for each colour of a chessboard, in
which a neighbour is a cyclic shift. With W words for a colour, cell c is bit c // W of word c % W.
A shift of the cells is then a shift of the words, where a word that wraps round has its bits
rotated by one. So the bounds of a colour are [outer, 2 chains, 3, W, inner], with the
words three times: rotated one way, as they are, and rotated the other way. Any shift is a slice of
that. The lanes are along the inner axis, or on a large grid, along the outer.

An update counts each site's *aligned* neighbours by bitwise operations, and `planes` gives the
counts at which the site turns up. That is monotone in the count, so the two chains bound all
others. The aligned neighbours are those that are up, or, if the weight is negative, those that are
down in the other chain.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.kernel import Hints, Kernel, per_lane
from jaxcftp.core.keys import words_of
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import settle, settle_words
from jaxcftp.graphs import stencil
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common.parameters import logistic
from jaxcftp.models.spins.planes import ONES, SITES, Noise, Planes, packed, planes, words_for

u32 = np.uint32
_LEAST_SITES = 48  # Below this, most of each word would be padding.
_MOST_AXES = 7
_TILE_WORDS, _IDLE_WORDS = 2**13, 2**9  # That fit the cache; that cost as much as a dispatch.
_MANY_WORDS = 256  # With so many in a lane, vector code runs along the words and not the lanes.


class _Kind(NamedTuple):
    """Where a neighbour is."""

    crosses: bool  # Whether it has the other colour.
    offset: int | None  # In cells. It is None for a stand-in that is always aligned,
    number: int = 0  # and these are numbered.


@pytree
class _Shift:
    mask: Numbers | None  # [W]: the cells that have this neighbour; None if all do
    kind: _Kind = dataclasses.field(metadata=STATIC)


@pytree
class _Phase:
    """A sweep is two phases, or four if a periodic side is odd.

    They differ only in their arrays, so XLA compiles the code of just one.
    """

    updated: Numbers | None  # [W]: the cells to update; None if that is all of this colour
    neighbours: list[list[_Shift]]  # The shifts in one list are for different cells.


@pytree
class _Layout:
    phases: list[_Phase]
    place: Numbers  # For each site, 32 times its word among those of both colours, plus its bit.
    sites: Numbers  # [2, W]: the bits that are not padding
    colours: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # That the phases update.


@pytree
class Lattice(Kernel):
    layout: _Layout
    noise: Planes
    values: Numbers
    negative: Numbers | None  # Whether the weight is; None if it is known not to be.

    def start(self, lanes: int) -> list[Array]:
        outer, inner = self._axes(lanes)
        shape = outer, 2, 3, self.layout.sites.shape[1], inner
        return [lax.broadcasted_iota(u32, shape, 1) * ONES] * 2

    def step(self, bounds: list[Array], keys: Array) -> list[Array]:
        noise = self.noise.draw([x.reshape(self._axes(len(keys))) for x in words_of(keys)])
        bounds = list(bounds)
        for colour, phase in zip(self.layout.colours, self.layout.phases, strict=True):
            inputs = phase, bounds[colour], bounds[1 - colour], noise[colour], self.negative
            # With all its inputs behind one barrier, each phase has the very same code.
            bounds[colour] = _updated(*lax.optimization_barrier(inputs))
        return bounds

    def met(self, bounds: list[Array]) -> Array:
        # Padding may be apart too, but no site reads it.
        first, second = (
            (x[:, 0, 1] ^ x[:, 1, 1]) & sites[None, :, None]
            for x, sites in zip(bounds, self.layout.sites, strict=True)
        )
        return (first | second).max(axis=1).ravel() == 0

    def finish(self, bounds: list[Array], keys: Array) -> Array:
        return self._spins(bounds, 0)

    def copies(self, bounds: list[Array], keys: Array) -> Array:
        return jnp.stack([self._spins(bounds, chain) for chain in (0, 1)])

    def _spins(self, bounds: list[Array], chain: int) -> Array:
        words = settle(jnp.concatenate([x[:, chain, 1] for x in bounds], axis=1))
        place = self.layout.place.ravel()
        found = words.at[:, place >> 5].get(mode="promise_in_bounds", wrap_negative_indices=False)
        is_up = found >> (place & SITES - 1).astype(u32)[None, :, None] & u32(1)
        spins = jnp.where(is_up > 0, self.values[1], self.values[0])
        return spins.mT.reshape(-1, *self.layout.place.shape)

    def _axes(self, lanes: int) -> tuple[int, int]:
        """The lengths of the outer and the inner axis of lanes."""
        return (lanes, 1) if self._is_large else (1, lanes)

    def hints(self, lane_bytes: int = 1) -> Hints:
        return Hints(
            cpu_lanes=_TILE_WORDS // self.noise.words,
            idle_lanes=_IDLE_WORDS / self.noise.words,
            working_bytes=self.noise.words * SITES,
            gains_by_hoisting=False,
        )

    @property
    def rows_as(self) -> str:  # type: ignore[override]
        return "vmap" if self._is_large else "lanes"

    @property
    def _is_large(self) -> bool:
        return self.noise.words >= _MANY_WORDS


@jax.jit  # So that it is traced once for all the phases.
def _updated(
    phase: _Phase, own: Array, other: Array, noise: Noise, negative: Array | None
) -> Array:
    """The new bounds of one colour, from its `own` and those of the `other`."""

    def aligned(chain: int, shift: _Shift) -> Array:
        (crosses, offset, _), mask = shift.kind, shift.mask
        if offset is None:
            assert mask is not None
            return jnp.asarray(mask)[None, :, None]
        source = other if crosses else own
        found = _shifted(source[:, chain], offset)
        if negative is not None:
            down = ~_shifted(source[:, 1 - chain], offset)
            found = jnp.where(per_lane(negative, 0)[None, None], down, found)
        return found if mask is None else found & mask[None, :, None]

    turns_up, chains = noise.turns_up(), []
    for chain in (0, 1):
        neighbours = [
            functools.reduce(lax.bitwise_or, [aligned(chain, x) for x in shifts])
            for shifts in phase.neighbours
        ]
        new = turns_up[0]
        for sites, enough in zip(turns_up[1:], _at_least(neighbours), strict=False):
            new |= sites & enough
        if phase.updated is not None:
            old = own[:, chain, 1]
            new = old ^ (old ^ new) & phase.updated[None, :, None]
        chains.append(new)
    return settle(_three_times(*settle_words(*chains)))


def _rotated(words: Array, by: Array | np.uint32) -> Array:
    """Bit b of the result is bit b + `by` of the words, cyclically."""
    return words >> by | words << (u32(SITES) - by & u32(SITES - 1))


def _three_times(lower: Array, upper: Array) -> Array:
    chain, copy = (lax.broadcasted_iota(u32, (1, 2, 3, 1, 1), axis) for axis in (1, 2))
    words = jnp.where(chain == 0, lower[:, None, None], upper[:, None, None])
    return _rotated(words, copy - u32(1) & u32(SITES - 1))


def _shifted(three_times: Array, offset: int) -> Array:
    """[outer, W, inner] in which each cell has the spin of the cell that is `offset` further on."""
    size, three_times = three_times.shape[2], lax.collapse(three_times, 1, 3)
    turns = int(offset / size)
    first = size + offset - turns * size
    words = lax.slice_in_dim(three_times, first, first + size, axis=1)
    return _rotated(words, u32(turns % SITES)) if turns else words


def _at_least(planes: list[Array]) -> list[Array]:
    """The sites that are in at least one of these planes, in at least two, and so on."""
    found = planes[:1]
    for plane in planes[1:]:
        carried = [plane, *(x & plane for x in found)]
        found = [*map(lax.bitwise_or, found, carried), carried[-1]]
    return found


def lattice(
    graph: Graph, weight: Numbers, field: Numbers, values: tuple[int, int]
) -> Lattice | None:
    """The kernel for π ∝ exp(weight Σ x x + field Σ x), or None if sites have over two laws."""
    if field.ndim:
        return None
    axes = [(s, wraps) for s, wraps in zip(graph.shape, graph.periodic or (), strict=True) if s > 1]
    shape, periodic = zip(*axes, strict=True)
    (low, high), xp = values, namespace(weight, field)
    layout, degrees = _layout(shape, periodic, graph.shape, low == -high)
    negative = xp.asarray(weight < 0) if is_traced(weight) or weight < 0 else None
    if np.ptp(degrees) > 1:
        return None
    has_fewer = np.zeros(layout.sites.size * SITES, bool)
    has_fewer[layout.place.ravel()] = degrees < degrees.max()
    second = packed(has_fewer.reshape(-1, SITES)) if has_fewer.any() else None
    degrees = np.arange(degrees.max(), degrees.min() - 1, -1)[None]

    aligned = np.arange(2 * len(shape) + 1)[:, None]
    up = xp.where(weight < 0, degrees - aligned, aligned)
    odds = (high - low) * (weight * (degrees * low + up * (high - low)) + field)
    noise = planes(logistic(odds), logistic(-odds), layout.sites.size, second)
    return Lattice(layout, noise, np.array(values, np.int8), negative)


def fits(graph: Graph, weight: Numbers) -> bool:
    if graph.periodic is None or graph.num_vertices < _LEAST_SITES or weight.ndim:
        return False
    return sum(side > 1 for side in graph.shape) <= _MOST_AXES


@functools.lru_cache(maxsize=4)
def _layout(
    shape: tuple[int, ...], periodic: tuple[bool, ...], full: tuple[int, ...], is_symmetric: bool
) -> tuple[_Layout, np.ndarray]:
    """The layout, and how many neighbours each site has.

    If the two values are symmetric about 0, then two absent neighbours are the same as one up and
    one down. They are counted so, which leaves only two different numbers of neighbours.
    """
    size = words_for(stencil.least_length(shape))
    plan = stencil.stencil(shape, periodic, size * SITES)

    colours, everywhere = tuple(x.target for x in plan.phases), np.ones(size * SITES, bool)
    updated = np.array([everywhere if x.mask is None else x.mask for x in plan.phases])
    masks: dict[_Kind, np.ndarray] = {}  # For each kind of neighbour, [phases, cells].
    for i, phase in enumerate(plan.phases):
        for term in phase.terms:
            kind = _Kind(term.source != phase.target, term.offset)
            mask = masks.setdefault(kind, np.zeros_like(updated))
            mask[i] = updated[i] if term.mask is None else term.mask
    missing = plan.missing.astype(int)
    for pairs in range(missing.max() // 2 if is_symmetric else 0):
        has_pair = missing >= 2
        masks[_Kind(False, None, pairs)] = updated & has_pair[list(colours)]
        missing -= 2 * has_pair

    def in_words(cells: np.ndarray, among: np.ndarray | bool, i: int) -> Numbers | None:
        return None if (cells == among).all() else packed(cells[i].reshape(SITES, size).T)

    lists = _disjoint(masks)
    phases = [
        _Phase(
            in_words(updated, True, i),
            [[_Shift(in_words(masks[x], updated, i), x) for x in kinds] for kinds in lists],
        )
        for i in range(len(plan.phases))
    ]
    colour, cell = np.divmod(plan.place.ravel(), size * SITES)
    place = ((colour * size + cell % size) * SITES + cell // size).astype(np.int32)
    sites = packed(np.bincount(place, minlength=2 * size * SITES).reshape(2, size, SITES))
    degrees = 2 * len(shape) - missing.ravel()[plan.place.ravel()]
    return _Layout(phases, place.reshape(full), sites, colours), degrees


def _disjoint(masks: dict[_Kind, np.ndarray]) -> list[list[_Kind]]:
    """The kinds of neighbour in a few lists, such that no cell has two kinds of one list."""
    lists: list[list[_Kind]] = []
    for kind in sorted(masks, key=lambda kind: -masks[kind].sum()):
        free = (x for x in lists if not any((masks[kind] & masks[other]).any() for other in x))
        if (members := next(free, None)) is None:
            lists.append([kind])
        else:
            members.append(kind)
    return lists
