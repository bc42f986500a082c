"""Heat bath for the Ising model on a grid with one weight and one field, 32 sites at a time.

This is Propp and Wilson's monotone coupling. The *bounds* are two copies of the chain, a lower one
that starts all down and an upper one that starts all up. A step is one sweep: it updates the sites
of one colour of a chessboard, and then those of the other. Sites of one colour are not neighbours,
so they can be updated together. (A periodic side of odd length breaks that along its seam, so the
seam is updated separately.)

An update counts each site's *aligned* neighbours, which are those that favour turning it up. The
noise, from `planes`, says at which counts the site turns up, and a site that turns up at one count
does so at every higher count. With a positive weight, the aligned neighbours are those that are up.
A state between the two copies then has a count between theirs, so it stays between them. With a
negative weight, the aligned neighbours are those that are down, and each copy reads them from the
other copy, so the same holds. When the two copies meet, every state has coalesced.

Each spin is one bit. A *plane* is an array of 32-bit words that holds one bit for each site, so one
bitwise operation acts on 32 sites. Even the counting is bitwise: `_at_least` makes a plane for each
count.

Bit layout: `graphs.stencil` lays out each colour as a flat array of *cells*, in which a neighbour
is at a fixed cyclic offset. With W words for a colour, cell c is bit c // W of word c % W. A shift
of the cells is then a shift of the words, in which a word that wraps round has its bits rotated by
one place. To avoid doing that for every neighbour, we store the words three times: rotated one way,
unchanged, and rotated the other way. A shift is then a slice. The bounds of one colour are
uint32[outer, 2 copies of the chain, 3 rotations, W, inner]. The lanes (the samples that run side by
side) lie along the inner axis, or along the outer axis on a large grid. The other of those two axes
has length 1.

Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.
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
_MOST_AXES = 7  # With more, a count of neighbours would not fit the four bits of `field_lattice`.
_TILE_WORDS = 2**13  # A tile with this many words of spins fits in the cache.
_IDLE_WORDS = 2**9  # Updating this many words takes as long as dispatching a step.
_MANY_WORDS = 256  # With this many words in a lane, we vectorise along the words and not the lanes.


class _Kind(NamedTuple):
    """Where a neighbour is, relative to the cell that is being updated."""

    crosses: bool  # Whether it has the other colour.
    # In cells. None marks an imaginary neighbour that is always aligned. See `_layout`.
    offset: int | None
    number: int = 0  # Tells the imaginary neighbours of one cell apart.


@pytree
class _Shift:
    """One kind of neighbour, and the cells that have it."""

    mask: Numbers | None  # uint32[W]: the cells that have this neighbour, or None if all do.
    kind: _Kind = dataclasses.field(metadata=STATIC)


@pytree
class _Phase:
    """An update of cells of one colour, no two of which are neighbours.

    A sweep has two phases, or four if a periodic side is odd. The phases differ only in their
    arrays, so XLA compiles the code for just one.
    """

    updated: Numbers | None  # uint32[W]: the cells to update, or None for all of this colour.
    # The shifts in one inner list apply to disjoint cells, so they can be merged into one plane.
    neighbours: list[list[_Shift]]


@pytree
class _Layout:
    """The part of the kernel that depends only on the shape of the grid."""

    phases: list[_Phase]
    place: Numbers  # int32[*grid]: 32 × a site's word, counting through both colours, + its bit.
    sites: Numbers  # uint32[2, W]: the bits that are real sites and not padding.
    colours: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # The colour of each phase.


@pytree
class Lattice(Kernel):
    """The kernel. Its bounds are a list with one array for each colour."""

    layout: _Layout
    noise: Planes
    values: Numbers  # int8[2]: what down and up mean in a sample.
    negative: Numbers | None  # Whether the weight is negative, or None if it is known not to be.

    def start(self, lanes: int) -> list[Array]:
        outer, inner = self._axes(lanes)
        shape = outer, 2, 3, self.layout.sites.shape[1], inner
        return [lax.broadcasted_iota(u32, shape, 1) * ONES] * 2

    def step(self, bounds: list[Array], keys: Array) -> list[Array]:
        noise = self.noise.draw([x.reshape(self._axes(len(keys))) for x in words_of(keys)])
        bounds = list(bounds)
        for colour, phase in zip(self.layout.colours, self.layout.phases, strict=True):
            inputs = phase, bounds[colour], bounds[1 - colour], noise[colour], self.negative
            # With all its inputs behind one barrier, every phase compiles to identical code.
            bounds[colour] = _updated(*lax.optimization_barrier(inputs))
        return bounds

    def met(self, bounds: list[Array]) -> Array:
        # The copies may differ in the padding, which no site reads, so it is masked out.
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
        """Unpack the lower (0) or upper (1) copy of the chain into samples."""
        words = settle(jnp.concatenate([x[:, chain, 1] for x in bounds], axis=1))
        place = self.layout.place.ravel()
        found = words.at[:, place >> 5].get(mode="promise_in_bounds", wrap_negative_indices=False)
        is_up = found >> (place & SITES - 1).astype(u32)[None, :, None] & u32(1)
        spins = jnp.where(is_up > 0, self.values[1], self.values[0])
        return spins.mT.reshape(-1, *self.layout.place.shape)

    def _axes(self, lanes: int) -> tuple[int, int]:
        """Return the lengths of the outer and the inner axis of lanes."""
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


@jax.jit  # This makes JAX trace it once for all the phases.
def _updated(
    phase: _Phase, own: Array, other: Array, noise: Noise, negative: Array | None
) -> Array:
    """Return the new bounds of one colour, given its `own` bounds and the `other` colour's."""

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
        # A site is up if, for some k, it turns up at count k and has at least k aligned neighbours.
        new = turns_up[0]
        for sites, enough in zip(turns_up[1:], _at_least(neighbours), strict=False):
            new |= sites & enough
        if phase.updated is not None:
            old = own[:, chain, 1]
            new = old ^ (old ^ new) & phase.updated[None, :, None]
        chains.append(new)
    return settle(_three_times(*settle_words(*chains)))


def _rotated(words: Array, by: Array | np.uint32) -> Array:
    """Rotate each word, so that bit b of the result is bit (b + by) % 32 of the word."""
    return words >> by | words << (u32(SITES) - by & u32(SITES - 1))


def _three_times(lower: Array, upper: Array) -> Array:
    """Stack the two copies of the chain, each with its words rotated by -1, 0 and 1 places."""
    chain, copy = (lax.broadcasted_iota(u32, (1, 2, 3, 1, 1), axis) for axis in (1, 2))
    words = jnp.where(chain == 0, lower[:, None, None], upper[:, None, None])
    return _rotated(words, copy - u32(1) & u32(SITES - 1))


def _shifted(three_times: Array, offset: int) -> Array:
    """Return [outer, W, inner], in which each cell has the spin that is `offset` cells ahead."""
    size, three_times = three_times.shape[2], lax.collapse(three_times, 1, 3)
    turns = int(offset / size)
    first = size + offset - turns * size
    words = lax.slice_in_dim(three_times, first, first + size, axis=1)
    return _rotated(words, u32(turns % SITES)) if turns else words


def _at_least(planes: list[Array]) -> list[Array]:
    """Return planes of the sites that are set in at least 1, 2, 3, … of these planes."""
    found = planes[:1]
    for plane in planes[1:]:
        carried = [plane, *(x & plane for x in found)]
        found = [*map(lax.bitwise_or, found, carried), carried[-1]]
    return found


def lattice(
    graph: Graph, weight: Numbers, field: Numbers, values: tuple[int, int]
) -> Lattice | None:
    """Make the kernel for π ∝ exp(weight Σ x_i x_j + field Σ x_i), on a grid that `fits`.

    The result is None if the field varies, or if the boundary gives the sites more than two
    different conditional laws. `field_lattice` serves those cases.
    """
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

    # The conditional log-odds of up, as [aligned neighbours, laws].
    aligned = np.arange(2 * len(shape) + 1)[:, None]
    up = xp.where(weight < 0, degrees - aligned, aligned)
    odds = (high - low) * (weight * (degrees * low + up * (high - low)) + field)
    noise = planes(logistic(odds), logistic(-odds), layout.sites.size, second)
    return Lattice(layout, noise, np.array(values, np.int8), negative)


def fits(graph: Graph, weight: Numbers) -> bool:
    """Return whether this is a grid, with one weight, that the two lattice kernels can serve."""
    if graph.periodic is None or graph.num_vertices < _LEAST_SITES or weight.ndim:
        return False
    return sum(side > 1 for side in graph.shape) <= _MOST_AXES


@functools.lru_cache(maxsize=4)
def _layout(
    shape: tuple[int, ...], periodic: tuple[bool, ...], full: tuple[int, ...], is_symmetric: bool
) -> tuple[_Layout, np.ndarray]:
    """Return the layout, and the number of neighbours of each site.

    `shape` is the grid's `full` shape without its sides of length 1. If the two values of a spin
    are symmetric about 0, two absent neighbours have the same effect as one that is up and one that
    is down. We count them as such a pair, of which exactly one is aligned. An open boundary then
    leaves only two different numbers of neighbours, and so only two conditional laws.
    """
    size = words_for(stencil.least_length(shape))
    plan = stencil.stencil(shape, periodic, size * SITES)

    colours, everywhere = tuple(x.target for x in plan.phases), np.ones(size * SITES, bool)
    updated = np.array([everywhere if x.mask is None else x.mask for x in plan.phases])
    masks: dict[_Kind, np.ndarray] = {}  # bool[phases, cells] for each kind of neighbour.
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
    """Group the kinds of neighbour into a few lists, so that no cell has two kinds in one list."""
    lists: list[list[_Kind]] = []
    for kind in sorted(masks, key=lambda kind: -masks[kind].sum()):
        free = (x for x in lists if not any((masks[kind] & masks[other]).any() for other in x))
        if (members := next(free, None)) is None:
            lists.append([kind])
        else:
            members.append(kind)
    return lists
