"""Random small integers with a given law, exact to about 2⁻³², from few random bits each.

A lattice sweep needs a random number at every site, and generating those would take most of its
time. But an update only needs to know which of a few intervals a uniform number falls in. We call
the number of that interval, from 0 to 15, the site's *level*. A *cut* is the boundary between one
level and the next, and a *word* is 32 random bits. One call of the Threefry generator gives two
words. Comparing a whole word with the cuts would be simple, but this module serves up to six sites
with each call.

The idea is to write the law p of a level as a mixture,

    p = (1 - s) × main + s × remainder.

The probabilities of the *main part* are multiples of 2⁻⁹, so 9 random bits sample it with no error.
They are chosen so that (1 - s) × main never exceeds p, which makes the *remainder* a probability
law too. Its *share* s is small, at most about 2⁻⁹ for each level. Every site draws from the main
part. Then each site, independently with probability s, has its level replaced by a draw from the
remainder. So the levels are independent and have the law p. The only error is the rounding of the
remainder's probabilities to 32 bits.

To select those few sites without a random number for each, we scatter *hits* over the sites as a
Poisson process of rate -log(1 - s) per site. Sites are then hit independently, each with
probability s. Each group of sites draws its Poisson number of hits, and each hit has a call of
Threefry to itself: one word for its place in the group, and one for its level. A site that is hit
more than once takes the highest level, so the order of the hits does not matter. The law of one hit
is adjusted so that this maximum has exactly the law of the remainder.

The main part has 13 bits in place of 9 in two cases. The first is a small number of sites: samples
that run side by side (*lanes*) all wait for the one with the most hits, which in a small group is
far above the mean. The second is a law with all 16 levels, because each level adds to s.

Bit layout: a word is divided into f *fields*, three of 10 bits or two of 16. A field holds a site's
random bits, and one more bit for a carry. The sites are split into two halves, and site i of half h
takes field i % f of word h of Threefry counter i // f, in stream 0. Stream 1 gives each group's
number of hits, and stream 2 + g gives the hits of group g.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control, elementary
from jaxcftp.core.kernel import VECTOR
from jaxcftp.core.keys import WORD, random_words, share_of, words_at
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import on_cpu_or_else, rows, settle
from jaxcftp.models.common.parameters import threshold

u8, u32 = np.uint8, np.uint32
MOST_LEVEL = 15  # A level must fit in four bits.
_BELOW_ONE = np.nextafter(np.float32(1), np.float32(0))
_FEW_SITES = 512  # Up to this many sites, the main part has the larger number of bits.
_BITS = {2: 13, 3: 9}  # The random bits in a field, by the number of fields in a word.
_CARRIES_AT_ONCE = 7  # The three bits above a word's last field can count this many carries.
_CALLS = 32  # Threefry calls come in runs of up to this many, as short loops do not vectorise.
_LEAST_GROUP, _MOST_GROUP = 2**10, 2**14  # The range in which a group's size is chosen, in sites.
_MOST_SPARE = 1 / 8  # The last group should overhang by at most this fraction of all the sites.
_BATCH = 4  # A batch has this many hits for every 2^bits sites in a group, and never fewer.
_SHARES = 16  # The number of candidates for the remainder's share.
_FEW_LAWS = 2  # For up to this many laws, we search for the smallest share that serves them all.
_HIT = MOST_LEVEL + 1  # Added to a hit's level, so that 0 can mean no hit.


@pytree
class Levels:
    """The tables from which a level is drawn for each site. `levels` makes them.

    If all sites have the same law, each table's axis of sites or calls has length 1.
    """

    # uint32[cuts, 2, calls]. When an entry is added to a random word, each field carries if its
    # number is at or above that cut of the main part.
    carries: Numbers
    # uint32[cuts, sites]. A hit's level is the number of these that its word reaches.
    cuts: Numbers
    # uint8[sites]: how many cuts lie at 2³². They are stored as 0, so a word always reaches them,
    # and this number is subtracted again.
    certain: Numbers
    # uint32[most hits]: entry j is 2³² times the probability that a group has more than j hits.
    hits: Numbers
    sites: int = dataclasses.field(metadata=STATIC)
    bits: int = dataclasses.field(metadata=STATIC)  # The number of random bits in a field.
    starts: range = dataclasses.field(metadata=STATIC)  # The first bit of each field in a word.

    def draw(self, keys: Array) -> list[Array]:
        """Return the levels of each half of the sites, as two arrays uint8[lanes, sites / 2]."""
        half, both, hits = self.sites // 2, self.main_part(keys), self.remainder(keys)
        halves = (hits[:, :half], both & u8(MOST_LEVEL)), (hits[:, half:], both >> u8(4))
        return [jnp.where(hit > 0, hit - u8(_HIT), main) for hit, main in halves]

    def main_part(self, keys: Array) -> Array:
        """Draw from the main part, as uint8[lanes, sites / 2].

        The low four bits of a byte hold a site of the first half, and the high four bits a site of
        the second. One addition compares all the fields of a word with a cut, and a site's level is
        the number of additions in which its field carries.
        """
        starts, packed = self.starts, jnp.uint32(0)
        ones = u32(sum(1 << x for x in starts))
        for i, word in enumerate(random_words(keys, lax.iota(u32, _calls(self.sites, starts)))):
            fields = word & ones * u32(2**self.bits - 1)
            carried = [(fields + x[i][None]) & ones << u32(self.bits) for x in self.carries]
            for j in range(0, len(carried), _CARRIES_AT_ONCE):
                packed += sum(carried[j : j + _CARRIES_AT_ONCE]) >> u32(self.bits) << u32(4 * i)
        # If this loop stores only bytes, LLVM makes it process four vectors of calls at once.
        shifts = lax.iota(u32, len(starts))[None, None] * u32(starts.step)
        pairs = settle((packed[..., None] >> shifts).astype(u8))
        return pairs.reshape(len(keys), -1)[:, : self.sites // 2]

    def remainder(self, keys: Array) -> Array:
        """Draw the hits, as uint8[lanes, sites]: 0 for no hit, and otherwise `_HIT` + level."""
        size, lanes = _group(self.sites), len(keys)
        groups, batch = -(-self.sites // size), max(_BATCH, _BATCH * size >> self.bits)
        # One word for each group gives its number of hits, by the inverse CDF.
        chance = settle(random_words(keys, lax.iota(u32, groups), stream=1)[0].ravel())
        # Hits are [groups, batch, lanes] or [lanes, groups, batch], whichever has the longer rows.
        if lanes >= max(batch, VECTOR):
            shape, axes, each = (groups, batch, lanes), (2, 0, 1), keys[None, None]
            chances = chance.reshape(lanes, groups).T[:, None]
        else:
            shape, axes, each = (lanes, groups, batch), (0, 1, 2), keys[:, None, None]
            chances = chance.reshape(lanes, groups, 1)
        tails = jnp.pad(self.hits, (0, -len(self.hits) % batch)).reshape(-1, batch)

        def add_batch(i: Array, found: Array) -> Array:
            lane, group, slot = (lax.broadcasted_iota(u32, shape, axis) for axis in axes)
            where, word = words_at(each, group + u32(2), i.astype(u32) * u32(batch) + slot)
            place = where & u32(size - 1)
            site = group * u32(size) + place
            own = jnp.minimum(site, self.sites - 1).astype(np.int32)
            passed = sum((word >= _at(x, own)).astype(u32) for x in self.cuts)
            tail = lax.broadcast_in_dim(rows(tails, i), shape, axes[2:])
            level = passed + u32(_HIT) - _at(self.certain, own)
            # Store the place and the level in one word. A hit that does not occur has level 0.
            both = settle(
                place << u32(8) | jnp.where((chances < tail) & (site < self.sites), level, 0)
            )
            site = jnp.minimum(group * u32(size) + (both >> u32(8)), self.sites - 1)
            at = found.at[(lane * u32(self.sites) + site).astype(np.int32).ravel()]
            return at.max(
                both.astype(u8).ravel(), mode="promise_in_bounds", wrap_negative_indices=False
            )

        def batches_needed(chance: Array) -> Array:
            return (chance.min() < tails[:, 0]).sum(dtype=np.int32)

        # A CPU runs only the batches that hold a hit. An accelerator runs them all, because it
        # would have to wait for the host in a loop of unknown length.
        batches = on_cpu_or_else(
            lambda x: control.varied(batches_needed(x)),
            lambda _: control.varied(jnp.int32(len(tails))),
            chance,
        )
        found = control.fori_loop(
            np.int32(0), batches, add_batch, jnp.zeros(lanes * self.sites, u8)
        )
        return found.reshape(lanes, -1)


def _at(table: Numbers, site: Array) -> Numbers:
    """Look up sites in a table that has one entry for each site, or one entry for all."""
    return table[0] if len(table) == 1 else rows(jnp.asarray(table), site)


class Mixture(NamedTuple):
    """One or more laws of levels, each split into a main part and a remainder."""

    passed: Numbers  # [cuts, laws]: 2^bits × P(level ≤ k) in the main part, a whole number.
    at_most: Numbers  # [cuts, laws]: share × P(level ≤ k) in the remainder.
    above: Numbers  # [cuts, laws]: share × P(level > k) in the remainder.
    shares: np.ndarray  # [_SHARES]: the candidates for the remainder's share.
    chosen: Numbers | int  # The index of the share in use, which may be traced.


def mixture(at_most: Numbers, above: Numbers, bits: int) -> Mixture:
    """Split laws into a main part, in multiples of 2^-bits, and a small remainder.

    `at_most[k]` is P(level ≤ k) and `above[k]` is P(level > k), each with an entry for each law.
    Both are given so that a probability near 1 loses no precision.
    """
    xp, cuts, whole = namespace(at_most, above), len(at_most), 2**bits
    at_most, above = at_most.reshape(cuts, -1), above.reshape(cuts, -1)
    chances = xp.maximum(xp.concatenate([xp.diff(at_most, axis=0, prepend=0), above[-1:]]), 0)
    # The main part is law / (1 - share), rounded down, and must still add up to at least 1. Each of
    # the cuts + 1 levels loses less than 2^-bits in rounding, so the largest candidate always
    # works.
    shares = (cuts + 1) / (whole + cuts + 1) * np.arange(1, _SHARES + 1) / _SHARES
    chosen = _SHARES - 1
    if chances.shape[1] <= _FEW_LAWS:
        totals = xp.floor(chances[..., None] * whole / (1 - shares[None, None])).sum(0)
        chosen = xp.argmax((totals >= whole).all(0))
    share = xp.asarray(shares)[chosen]
    passed = xp.minimum(xp.cumsum(xp.floor(chances[:-1] * whole / (1 - share)), 0), whole)
    main = (1 - share) * passed / whole
    low, high = (xp.clip(x, 0, share) for x in (at_most - main, above - (1 - share - main)))
    low, high = xp.where(above == 0, share, low), xp.where(above == 0, 0, high)
    return Mixture(passed, low, high, shares, chosen)


def levels(at_most: Numbers, above: Numbers, sites: int, bits: int | None = None) -> Levels:
    """Make the tables for drawing a level at each of an even number of sites.

    `at_most[k]` is P(level ≤ k) and `above[k]` is P(level > k). Each is one number for all sites,
    or has a number for each site. Tests may set `bits` to make the remainder large.
    """
    fine = sites <= _FEW_SITES or len(at_most) == MOST_LEVEL
    starts = range(0, 32, 16) if fine else range(0, 30, 10)
    bits = bits or _BITS[len(starts)]
    xp, cuts, whole = namespace(at_most, above), len(at_most), 2**bits
    passed, low, high, shares, chosen = mixture(at_most, above, bits)
    share, rate = (xp.asarray(x)[chosen] for x in (shares, -np.log1p(-shares)))
    # If hits above a cut arrive at rate r, a site has none of them with probability exp(-r). That
    # must equal 1 - high, so r = -log(1 - high), and one hit is above the cut with probability r /
    # rate.
    thresholds, certain = threshold(
        elementary.log1p(low / (1 - share)) / rate, -elementary.log1p(-high) / rate
    )
    carries = (whole - passed).astype(u32)
    if carries.shape[1] > 1:
        spare = len(starts) * _calls(sites, starts) - sites // 2
        carries = xp.pad(carries.reshape(cuts, 2, -1), ((0, 0), (0, 0), (0, spare)))
    else:
        carries = xp.tile(carries, (1, 2 * len(starts)))
    fields = carries.reshape(cuts, 2, -1, len(starts))
    return Levels(
        xp.asarray(sum(fields[..., i] << u32(start) for i, start in enumerate(starts))),
        thresholds,
        certain.sum(0, dtype=u8),
        xp.asarray(poisson_tails(tuple(shares), _group(sites)))[chosen],
        sites,
        bits,
        starts,
    )


def _calls(sites: int, starts: range) -> int:
    """Return the number of Threefry calls for the main part, padded so that they vectorise."""
    calls = -(-sites // (2 * len(starts)))
    at_once = min(_CALLS, max(8, 1 << (calls - 1).bit_length()))
    return -(-calls // at_once) * at_once


def _group(sites: int) -> int:
    """Return the size of a group: a power of two, such that the last group is mostly filled."""
    size = min(_MOST_GROUP, 1 << (sites - 1).bit_length())
    while size > _LEAST_GROUP and -sites % size > sites * _MOST_SPARE:
        size //= 2
    return size


@functools.cache
def poisson_tails(shares: tuple[float, ...], sites: int) -> np.ndarray:
    """Return uint32[shares, j]: 2³² times the probability that a group has more than j hits.

    The group has this many sites, and a share is the probability that a site is hit. The table ends
    where all its entries would round to 0.
    """
    means = -np.log1p(-np.array(shares)[:, None]) * sites
    # The Poisson tail beyond the last of these counts is far below 2⁻³².
    counts = np.arange(1, int(2 * means.max()) + 60)[None]
    chances = np.exp(np.cumsum(np.log(means / counts), axis=1) - means)  # P(hits = count)
    tails = np.round(WORD * np.cumsum(chances[:, ::-1], axis=1)[:, ::-1])
    return np.minimum(tails[:, tails.any(0)], WORD - 1).astype(u32)


def gumbel(keys: Array, counters: Array, stream: int) -> Array:
    """Return standard Gumbel noise, as float32[counters, lanes].

    It is computed as -log(-log(1 - u)). Large values, which decide the rare outcomes, then come
    from small u, where float32 is most precise.
    """
    share = share_of(settle(random_words(keys, counters, lanes_last=True, stream=stream)[0]))
    return settle(-jnp.asarray(elementary.log(-elementary.log1p(-jnp.minimum(share, _BELOW_ONE)))))
