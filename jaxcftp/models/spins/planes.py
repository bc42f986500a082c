"""The noise of a lattice sweep, as *bit planes*: each word holds one bit of each of 32 sites.

A site's noise says, for each count k of aligned neighbours, whether the spin would turn up. Its law
is the mixture of `common.noise`, so it is exact to 2⁻³². In the main part, a site has a uniform
number of `BITS` bits, and turns up if that is below the threshold for k. One call of Threefry gives
two of those bits for 32 sites, and the comparisons are bitwise operations on whole words.

The remainder replaces the main part wherever a Poisson rain of *hits* falls, at a few sites in a
thousand. A hit has a whole call of Threefry: one word for its place in a group of words, and one
for its *rank*, which is 1 more than the number of counts at which the spin turns up. If two hits
fall on one site, the later one stands. Ranks are held as planes too, with 0 for no hit.

Word w is in group w % groups. Stream i and counter w give its planes 2i and 2i + 1. `_COUNTS` is
the stream for each group's number of hits, and the streams after that give the hits in turn.

Arrays have an *outer* axis of lanes first, and an *inner* one last. One of the two has length 1.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.kernel import per_lane
from jaxcftp.core.keys import threefry, threefry_together
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import on_cpu_or_else, settle
from jaxcftp.models.common.noise import mixture, poisson_tails
from jaxcftp.models.common.parameters import threshold

u32 = np.uint32
SITES = 32  # in a word
BITS = 10
ONES = u32(2**SITES - 1)
_COUNTS = 16
_MOST_GROUP = 16  # words
_HITS_AT_ONCE = 4
_PLACE_BITS, _RANK_BITS = 16, 8


@pytree
class Planes:
    """The tables of the noise. Sites whose neighbours and field are alike share a *law*.

    There is one law on a torus, and an open boundary brings a second.
    """

    # The planes of the main part's thresholds, as words of all ones or all zeros:
    # [counts × (bits + 1), laws]. For the second law, a 1 means that it differs from the first.
    thresholds: Numbers
    cuts: Numbers  # [counts, laws]: a hit turns the spin up if its word is below this,
    certain: Numbers  # [laws]: and at so many further counts, whatever its word
    hits: Numbers  # A group has a hit for each of these that its word is below.
    second: Numbers | None  # [words]: the sites that have the second law, if there is one
    words: int = dataclasses.field(metadata=STATIC)

    def draw(self, key: Sequence[Array]) -> list["Noise"]:
        """For each colour. `key` is the two words of the lanes' keys, each as [outer, inner]."""
        ranks, size, found = self._ranks(key), self.words // 2, []
        thresholds = per_lane(self.thresholds, 2)
        thresholds = thresholds.reshape(len(self.cuts), -1, *thresholds.shape[1:])
        for first in (0, size):
            own = slice(first, first + size)
            second = None if self.second is None else self.second[own]
            found.append(Noise(key, u32(first), thresholds, second, settle(ranks[:, :, own])))
        return found

    def _ranks(self, key: Sequence[Array]) -> Array:
        """Those of the hits, as [outer, planes, words, inner]."""
        groups, (outer, inner) = groups_of(self.words), key[0].shape
        size, planes = self.words // groups, (len(self.cuts) + 1).bit_length()
        # Hits are [hits, outer, groups, inner].
        group, tails = lax.broadcasted_iota(u32, (1, 1, groups, 1), 2), per_lane(self.hits)
        key = [x[None, :, None] for x in key]
        chance = settle(threefry(key[0], key[1], u32(_COUNTS), group)[0])

        def add_hits(count: int, batch: Array, ranks: Array) -> Array:
            number = lax.broadcasted_iota(u32, (count, 1, 1, 1), 0) + batch.astype(u32) * u32(count)
            where, word = threefry(key[0], key[1], number + u32(_COUNTS + 1), group)
            place = where % u32(SITES * size)
            tail = lax.dynamic_slice_in_dim(tails, batch * count, count)[:, None, None]
            hits = settle(jnp.where(chance < tail, self._hit(place, word), ONES))
            return self._painted(ranks, hits.reshape(count, outer, 1, 1, groups * inner))

        def in_batches(ranks: Array) -> Array:
            batches = (chance.min() < tails[::_HITS_AT_ONCE].max(1)).sum(dtype=np.int32)
            add = functools.partial(add_hits, _HITS_AT_ONCE)
            return control.fori_loop(np.int32(0), batches, add, ranks)

        def all_at_once(ranks: Array) -> Array:
            """An accelerator would stop to ask the host about a loop of unknown length."""
            return control.varied(add_hits(len(tails), jnp.int32(0), ranks))

        none = jnp.zeros((outer, planes, size, groups * inner), u32)
        return on_cpu_or_else(in_batches, all_at_once, none).reshape(outer, planes, -1, inner)

    def _hit(self, place: Array, word: Array) -> Array:
        """In one word: its place, then its rank, and with two laws, its rank in the second."""
        cuts, certain = per_lane(self.cuts, 2), per_lane(self.certain)
        for law in range(len(certain)):
            passed = [(word < cut).astype(u32) for cut in cuts[:, law, None, None, None]]
            rank = sum(passed, certain[law, None, None, None] + u32(1))
            place |= rank << u32(_PLACE_BITS + law * _RANK_BITS)
        return place

    def _painted(self, ranks: Array, hits: Array) -> Array:
        """`ranks`, [outer, planes, a group's words, groups × inner], with each hit in turn."""
        _, planes, size, width = ranks.shape
        plane, own = (lax.broadcasted_iota(u32, (1, planes, size, 1), axis) for axis in (1, 2))

        def filled(hit: Array, law: int) -> Array:
            """All ones if the hit's rank has this plane's bit, and otherwise 0."""
            on_top = hit << u32(SITES - 1 - _PLACE_BITS - law * _RANK_BITS) - plane
            return (on_top.astype(np.int32) >> SITES - 1).astype(u32)

        if self.second is not None:
            second = jnp.repeat(self.second, width * size // self.words)
            second = settle(second).reshape(1, 1, size, width)
        for hit in hits:
            # A shift by 32 or more gives 0, so this is 0 unless the hit is in this word.
            bit = u32(1) << (hit & u32(2**_PLACE_BITS - 1)) - own * u32(SITES)
            new = filled(hit, 0)
            if self.second is not None:
                new ^= (new ^ filled(hit, 1)) & second
            ranks ^= (ranks ^ new) & bit
        return ranks


class Noise(NamedTuple):
    """The noise of one colour in one sweep. Its main part is drawn where it is used."""

    key: Sequence[Array]
    first_word: Numbers | np.uint32
    thresholds: Numbers  # [counts, bits + 1, laws, inner or 1]
    second: Numbers | None  # [words]
    ranks: Array  # [outer, planes, words, inner]

    def turns_up(self) -> list[Array]:
        """For each count of aligned neighbours, the sites that turn up: [outer, words, inner]."""
        word = self.first_word + lax.broadcasted_iota(u32, (1, self.ranks.shape[2], 1), 1)
        counts, bits = self.thresholds.shape[:2]
        counters = [(u32(stream), word) for stream in range(bits // 2)]
        first, second = (x[:, None] for x in self.key)
        uniform = [x for pair in threefry_together(first, second, counters) for x in pair]
        ranks, limits = list(jnp.unstack(self.ranks, axis=1)), self._limits()
        missed = ~functools.reduce(lax.bitwise_or, ranks)
        return [
            _is_below(uniform, limits[k * bits : (k + 1) * bits]) & missed
            | _is_at_least(ranks, counts - k + 1)
            for k in range(counts)
        ]

    def _limits(self) -> list[Array]:
        """Each plane of each threshold."""
        table = lax.collapse(jnp.asarray(self.thresholds), 0, 2)
        first = list(lax.split(table[:, :1], [1] * len(table)))
        if self.second is None:
            return first
        second, changes = self.second[None, :, None], lax.split(table[:, 1:], [1] * len(table))
        pairs = zip(first, changes, strict=True)
        return [lax.bitwise_xor(x, lax.bitwise_and(change, second)) for x, change in pairs]


def _is_below(complement: list[Array], limit: list[Array]) -> Array:
    """Whether a number is below a limit that has one more bit. The lowest bits come first.

    We are given the number's complement, which is as uniform as the number. Adding the two then
    carries if the number is below the limit, and each carry is the majority of three bits.
    """
    carry = complement[0] & limit[0]
    for ours, theirs in zip(complement[1:], limit[1:], strict=False):
        both_differ = lax.bitwise_and(lax.bitwise_xor(carry, theirs), lax.bitwise_xor(ours, theirs))
        carry = lax.bitwise_xor(both_differ, theirs)
    return carry | limit[-1]


def _is_at_least(planes: list[Array], least: int) -> Array:
    lowest = (least & -least).bit_length() - 1
    found = planes[lowest]
    for bit in range(lowest + 1, len(planes)):
        found = found & planes[bit] if least >> bit & 1 else found | planes[bit]
    return found


def groups_of(words: int) -> int:
    return math.ceil(words / _MOST_GROUP)


def words_for(cells: int) -> int:
    """How many words hold so many cells of one colour, if two colours are to fill their groups."""
    least = math.ceil(cells / SITES)
    groups = groups_of(2 * least)
    return groups * math.ceil(least / groups)


def packed(bits: Numbers) -> Numbers:
    """From [..., 32] of 0 and 1, words with the first as their lowest bit."""
    weights = u32(1) << np.arange(SITES, dtype=u32).reshape(*[1] * (bits.ndim - 1), SITES)
    return (bits.astype(u32) * weights).sum(-1, dtype=u32)


def planes(
    rises: Numbers, falls: Numbers, words: int, second: Numbers | None = None, bits: int = BITS
) -> Planes:
    """`rises[k, i]` is the chance that a site of law i turns up at count k; `falls` is the rest."""
    xp = namespace(rises, falls)
    passed, low, high, shares, chosen = mixture(rises, falls, bits)
    share, passed = xp.asarray(shares)[chosen], passed.astype(u32)
    cuts, certain = threshold(low / share, high / share)
    passed = xp.concatenate([passed[:, :1], passed[:, :1] ^ passed[:, 1:]], axis=1)
    digits = passed[:, None] >> np.arange(bits + 1, dtype=u32)[None, :, None] & u32(1)
    tails = poisson_tails(tuple(shares), SITES * words // groups_of(words))
    tails = np.pad(tails, ((0, 0), (0, -tails.shape[1] % _HITS_AT_ONCE)))
    thresholds, hits = digits.reshape(-1, passed.shape[1]) * ONES, xp.asarray(tails)[chosen]
    return Planes(thresholds, cuts, certain.sum(0, dtype=u32), hits, second, words)
