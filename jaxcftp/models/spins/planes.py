"""The random noise for one sweep of `lattice`, generated 32 sites at a time.

A heat-bath update turns a spin up with a probability p_k that increases with its count k of aligned
neighbours. Both copies of the chain must use the same uniform number u for a site, so its noise is
the answer to "is u < p_k?" for every k. We hold the answers as *bit planes*: arrays of 32-bit words
with one bit for each site.

A 32-bit u for every site would be slow. As in `common.noise`, we write the law of the answers as a
mixture of a coarse *main part* and a rare *remainder*, which together are exact to about 2⁻³².

- In the main part, u has only `BITS` bits, one in each of `BITS` planes of random words. One call
  of the Threefry generator gives two of those bits for 32 sites. Comparing u with a threshold takes
  a few bitwise operations for each plane.
- The remainder replaces the main part at a few sites in a thousand. They are selected by a Poisson
  process of *hits*, so each site is selected independently, with exactly the remainder's share as
  its probability. A hit has a call of Threefry to itself. One word gives its place in a group of
  words. The other gives its *rank*, which is 1 plus the number of counts at which the spin turns
  up. If two hits fall on one site, the later one is used, and that is still one draw from the
  remainder. The binary digits of the ranks are held as planes too, with a rank of 0 for no hit.

Random streams: word w belongs to group w % groups. Stream i with counter w gives planes 2i and 2i +
1 of that word's u. Stream `_COUNT_STREAM` gives each group's number of hits, and the streams after
it give the first hit of each group, the second, and so on.

Arrays have an *outer* axis of lanes first and an *inner* one last. One of the two has length 1.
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
SITES = 32  # The number of sites in a word.
BITS = 10  # The number of random bits for each site in the main part.
ONES = u32(2**SITES - 1)
_COUNT_STREAM = 16
_MOST_GROUP = 16  # The largest number of words in a group.
_HITS_AT_ONCE = 4  # For each group, in one iteration of the loop over hits.
_PLACE_BITS, _RANK_BITS = 16, 8  # The widths of the parts of a hit, when it is packed in a word.


@pytree
class Planes:
    """The tables from which the noise is drawn. `planes` makes them.

    Sites with the same number of neighbours share a conditional *law*. There is one law on a torus,
    and an open boundary adds a second.
    """

    # uint32[counts × (bits + 1), laws]: each binary digit of each threshold of the main part, as a
    # word of all ones or all zeros. For the second law, ones mean that the digit differs from the
    # first law's.
    thresholds: Numbers
    cuts: Numbers  # uint32[counts, laws]: a hit turns the spin up if its word is below the cut.
    certain: Numbers  # uint32[laws]: at how many further counts a hit always turns the spin up.
    hits: Numbers  # uint32[most hits]: 2³² × P(a group has more than j hits), for each j.
    second: Numbers | None  # uint32[words]: the sites that have the second law, if there is one.
    words: int = dataclasses.field(metadata=STATIC)  # Of both colours together.

    def draw(self, key: Sequence[Array]) -> list["Noise"]:
        """Return each colour's noise. `key` is the two words of the keys, each [outer, inner]."""
        ranks, size, found = self._ranks(key), self.words // 2, []
        thresholds = per_lane(self.thresholds, 2)
        thresholds = thresholds.reshape(len(self.cuts), -1, *thresholds.shape[1:])
        for first in (0, size):
            own = slice(first, first + size)
            second = None if self.second is None else self.second[own]
            found.append(Noise(key, u32(first), thresholds, second, settle(ranks[:, :, own])))
        return found

    def _ranks(self, key: Sequence[Array]) -> Array:
        """Draw the hits, and return the planes of their ranks as [outer, planes, words, inner]."""
        groups, (outer, inner) = groups_of(self.words), key[0].shape
        size, planes = self.words // groups, (len(self.cuts) + 1).bit_length()
        # Arrays of hits are [hits, outer, groups, inner].
        group, tails = lax.broadcasted_iota(u32, (1, 1, groups, 1), 2), per_lane(self.hits)
        key = [x[None, :, None] for x in key]
        chance = settle(threefry(key[0], key[1], u32(_COUNT_STREAM), group)[0])

        def add_hits(count: int, batch: Array, ranks: Array) -> Array:
            number = lax.broadcasted_iota(u32, (count, 1, 1, 1), 0) + batch.astype(u32) * u32(count)
            where, word = threefry(key[0], key[1], number + u32(_COUNT_STREAM + 1), group)
            place = where % u32(SITES * size)
            tail = lax.dynamic_slice_in_dim(tails, batch * count, count)[:, None, None]
            # A hit that does not occur is all ones, which puts its place outside the group.
            hits = settle(jnp.where(chance < tail, self._hit(place, word), ONES))
            return self._painted(ranks, hits.reshape(count, outer, 1, 1, groups * inner))

        def in_batches(ranks: Array) -> Array:
            """On a CPU, run only as many batches as the group with the most hits needs."""
            batches = (chance.min() < tails[::_HITS_AT_ONCE].max(1)).sum(dtype=np.int32)
            add = functools.partial(add_hits, _HITS_AT_ONCE)
            return control.fori_loop(np.int32(0), batches, add, ranks)

        def all_at_once(ranks: Array) -> Array:
            """An accelerator would have to wait for the host in a loop of unknown length."""
            return control.varied(add_hits(len(tails), jnp.int32(0), ranks))

        none = jnp.zeros((outer, planes, size, groups * inner), u32)
        return on_cpu_or_else(in_batches, all_at_once, none).reshape(outer, planes, -1, inner)

    def _hit(self, place: Array, word: Array) -> Array:
        """Pack a hit into one word: its place in the low bits, then its rank under each law."""
        cuts, certain = per_lane(self.cuts, 2), per_lane(self.certain)
        for law in range(len(certain)):
            passed = [(word < cut).astype(u32) for cut in cuts[:, law, None, None, None]]
            rank = sum(passed, certain[law, None, None, None] + u32(1))
            place |= rank << u32(_PLACE_BITS + law * _RANK_BITS)
        return place

    def _painted(self, ranks: Array, hits: Array) -> Array:
        """Write each hit in turn into `ranks`: [outer, planes, a group's words, groups × inner]."""
        _, planes, size, width = ranks.shape
        plane, own = (lax.broadcasted_iota(u32, (1, planes, size, 1), axis) for axis in (1, 2))

        def filled(hit: Array, law: int) -> Array:
            """Return all ones if the hit's rank has this plane's binary digit, and otherwise 0."""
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
    """The noise of one colour in one sweep.

    The hits are drawn already. The main part is generated where it is used, so it is never stored.
    """

    key: Sequence[Array]  # The two words of the keys, each uint32[outer, inner].
    first_word: Numbers | np.uint32  # The Threefry counter of this colour's first word.
    thresholds: Numbers  # [counts, bits + 1, laws, inner or 1]
    second: Numbers | None  # [words]
    ranks: Array  # [outer, planes, words, inner]

    def turns_up(self) -> list[Array]:
        """Return, for each count of aligned neighbours, the plane of the sites that turn up.

        Each plane is uint32[outer, words, inner].
        """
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
        """Return each binary digit of each threshold as a plane, with each site's own law."""
        table = lax.collapse(jnp.asarray(self.thresholds), 0, 2)
        first = list(lax.split(table[:, :1], [1] * len(table)))
        if self.second is None:
            return first
        second, changes = self.second[None, :, None], lax.split(table[:, 1:], [1] * len(table))
        pairs = zip(first, changes, strict=True)
        return [lax.bitwise_xor(x, lax.bitwise_and(change, second)) for x, change in pairs]


def _is_below(complement: list[Array], limit: list[Array]) -> Array:
    """Return the plane of the sites whose random number is below their limit.

    Both are lists of planes, lowest digit first, and the limit has one more digit so that it can
    stand for a probability of 1. We regard the random bits as the bitwise complement of the number,
    which is equally uniform. Adding that complement to the limit carries out of the top digit
    exactly when the number is below the limit. Each carry is the majority of three bits.
    """
    carry = complement[0] & limit[0]
    for ours, theirs in zip(complement[1:], limit[1:], strict=False):
        both_differ = lax.bitwise_and(lax.bitwise_xor(carry, theirs), lax.bitwise_xor(ours, theirs))
        carry = lax.bitwise_xor(both_differ, theirs)
    return carry | limit[-1]


def _is_at_least(planes: list[Array], least: int) -> Array:
    """Return the plane of the sites whose number, lowest digit first, is at least `least`."""
    lowest = (least & -least).bit_length() - 1
    found = planes[lowest]
    for bit in range(lowest + 1, len(planes)):
        found = found & planes[bit] if least >> bit & 1 else found | planes[bit]
    return found


def groups_of(words: int) -> int:
    """Return the number of groups into which this many words are divided."""
    return math.ceil(words / _MOST_GROUP)


def words_for(cells: int) -> int:
    """Return the words for this many cells of one colour, padded so that all groups are equal."""
    least = math.ceil(cells / SITES)
    groups = groups_of(2 * least)
    return groups * math.ceil(least / groups)


def packed(bits: Numbers) -> Numbers:
    """Pack an array [..., 32] of 0 and 1 into words, with the first entry as the lowest bit."""
    weights = u32(1) << np.arange(SITES, dtype=u32).reshape(*[1] * (bits.ndim - 1), SITES)
    return (bits.astype(u32) * weights).sum(-1, dtype=u32)


def planes(
    rises: Numbers, falls: Numbers, words: int, second: Numbers | None = None, bits: int = BITS
) -> Planes:
    """Make the tables of the noise for this many words of sites.

    `rises[k, i]` is the probability that a site with law i turns up at count k, and `falls` is 1 -
    rises. `second` marks the sites that have law 1.
    """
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
