"""Small random integers, or *levels*, from few random bits each, with a law exact to 2⁻³².

The law is written as a mixture. Its main part has probabilities that are multiples of 2⁻⁹, which a
field of 10 bits decides, so one call of Threefry serves six sites. The small remainder replaces
that wherever a Poisson rain of *hits* falls. Hits are so rare that each can have a whole call: one
word for its place in a group of sites, and one for its level. A site takes the highest of its hits,
so their order does not matter, and their law allows for that.

Every lane waits for the one with the most hits, which in a small group is far more than the mean.
So few sites have a finer main part, of 2⁻¹³, with two fields in a word. So does a law of many
levels, since each of them adds to the remainder.

Sites come in two halves. With f fields in a word, site i of half h takes field i % f of word h of
counter i // f. Stream 1 gives each group's number of hits, and stream 2 + g the hits of group g.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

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
MOST_LEVEL = 15  # a nibble
_BELOW_ONE = np.nextafter(np.float32(1), np.float32(0))
_FEW_SITES = 512
_BITS = {2: 13, 3: 9}  # that are drawn, for so many fields in a word; the next takes the carry
_AT_ONCE = 7  # carries that can be added up above the last field
_CALLS = 32  # are made this many at a time, since a shorter loop is not vector code
_LEAST_GROUP, _GROUP, _MOST_SPARE = 2**10, 2**14, 1 / 8  # sites, and a share of them
_BATCH = 4  # hits are drawn for this many sites in 2^bits at a time
_SHARES = 16  # that the remainder may have, up to the most that it can need
_FEW_LAWS = 2  # for which it is worth finding the least share that serves them all
_HIT = MOST_LEVEL + 1  # added to a hit's level, to tell it from none


@pytree
class Levels:
    """Tables have a last axis for the sites, of length 1 if all sites have one law."""

    carries: Any  # [cuts, 2, calls]: added to a word, it carries out of the fields past the cut
    cuts: Any  # [cuts, sites]: a hit's level counts those that its word is not below,
    certain: Any  # [sites]: less this many, which no word can pass
    hits: Any  # [most]: a group has a hit for each of these that its word is below
    sites: int = dataclasses.field(metadata=STATIC)
    bits: int = dataclasses.field(metadata=STATIC)
    starts: range = dataclasses.field(metadata=STATIC)  # the first bit of each field in a word

    def draw(self, keys: Array) -> list[Array]:
        """Each half, as uint8[lanes, sites / 2]."""
        half, both, hits = self.sites // 2, self.main_part(keys), self.remainder(keys)
        halves = (hits[:, :half], both & u8(MOST_LEVEL)), (hits[:, half:], both >> u8(4))
        return [jnp.where(hit > 0, hit - u8(_HIT), main) for hit, main in halves]

    def main_part(self, keys: Array) -> Array:
        """A byte for each pair of sites."""
        starts, packed = self.starts, jnp.uint32(0)
        ones = u32(sum(1 << x for x in starts))
        for i, word in enumerate(random_words(keys, lax.iota(u32, _calls(self.sites, starts)))):
            fields = word & ones * u32(2**self.bits - 1)
            carried = [(fields + x[i][None]) & ones << u32(self.bits) for x in self.carries]
            for j in range(0, len(carried), _AT_ONCE):
                packed += sum(carried[j : j + _AT_ONCE]) >> u32(self.bits) << u32(4 * i)
        # With nothing but bytes stored, LLVM runs four vectors of calls at once.
        shifts = lax.iota(u32, len(starts))[None, None] * u32(starts.step)
        pairs = settle((packed[..., None] >> shifts).astype(u8))
        return pairs.reshape(len(keys), -1)[:, : self.sites // 2]

    def remainder(self, keys: Array) -> Array:
        """uint8[lanes, sites]: 0, or `_HIT` more than the level."""
        size, lanes = _group(self.sites), len(keys)
        groups, batch = -(-self.sites // size), max(_BATCH, _BATCH * size >> self.bits)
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
            both = settle(
                place << u32(8) | jnp.where((chances < tail) & (site < self.sites), level, 0)
            )
            site = jnp.minimum(group * u32(size) + (both >> u32(8)), self.sites - 1)
            at = found.at[(lane * u32(self.sites) + site).astype(np.int32).ravel()]
            return at.max(
                both.astype(u8).ravel(), mode="promise_in_bounds", wrap_negative_indices=False
            )

        def needed(chance: Array) -> Array:
            return (chance.min() < tails[:, 0]).sum(dtype=np.int32)

        # An accelerator would stop to ask the host about a loop of unknown length.
        batches = on_cpu_or_else(
            lambda x: control.varied(needed(x)),
            lambda _: control.varied(jnp.int32(len(tails))),
            chance,
        )
        found = control.fori_loop(
            np.int32(0), batches, add_batch, jnp.zeros(lanes * self.sites, u8)
        )
        return found.reshape(lanes, -1)


def _at(table: Array, site: Array) -> Array:
    return table[0] if len(table) == 1 else rows(table, site)


class Mixture(NamedTuple):
    """A law of levels, as a mixture of a main part and a remainder. Tables are [cuts, laws]."""

    passed: Numbers  # 2^bits × P(level ≤ k), in the main part
    at_most: Numbers  # share × P(level ≤ k), in the remainder
    above: Numbers  # share × P(level > k), in the remainder
    shares: np.ndarray  # that the remainder might have had,
    chosen: Any  # and which of them it has


def mixture(at_most: Numbers, above: Numbers, bits: int) -> Mixture:
    """`at_most[k]` is P(level ≤ k) and `above[k]` is the rest, for each of some laws."""
    xp, cuts, whole = namespace(at_most, above), len(at_most), 2**bits
    at_most, above = at_most.reshape(cuts, -1), above.reshape(cuts, -1)
    chances = xp.maximum(xp.concatenate([xp.diff(at_most, axis=0, prepend=0), above[-1:]]), 0)
    # The main part is at most the law over 1 - share, rounded down, and must still add up to 1.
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


def levels(at_most: Any, above: Any, sites: int, bits: int | None = None) -> Levels:
    """`at_most[k]` is P(level ≤ k) and `above[k]` the rest, as a number or one for each site."""
    fine = sites <= _FEW_SITES or len(at_most) == MOST_LEVEL
    starts = range(0, 32, 16) if fine else range(0, 30, 10)
    bits = bits or _BITS[len(starts)]
    xp, cuts, whole = namespace(at_most, above), len(at_most), 2**bits
    passed, low, high, shares, chosen = mixture(at_most, above, bits)
    share, rate = (xp.asarray(x)[chosen] for x in (shares, -np.log1p(-shares)))
    # With hits above a cut at rate r, a site has none of them with probability exp(-r).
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
        sum(fields[..., i] << u32(start) for i, start in enumerate(starts)),
        thresholds,
        certain.sum(0, dtype=u8),
        xp.asarray(poisson_tails(tuple(shares), _group(sites)))[chosen],
        sites,
        bits,
        starts,
    )


def _calls(sites: int, starts: range) -> int:
    calls = -(-sites // (2 * len(starts)))
    at_once = min(_CALLS, max(8, 1 << (calls - 1).bit_length()))
    return -(-calls // at_once) * at_once


def _group(sites: int) -> int:
    """The largest power of two that leaves few places past the last site."""
    size = min(_GROUP, 1 << (sites - 1).bit_length())
    while size > _LEAST_GROUP and -sites % size > sites * _MOST_SPARE:
        size //= 2
    return size


@functools.cache
def poisson_tails(shares: tuple[float, ...], sites: int) -> np.ndarray:
    """For each share of the sites hit, 2³² P(hits > j), for as long as one does not round to 0."""
    means = -np.log1p(-np.array(shares)[:, None]) * sites
    counts = np.arange(1, int(2 * means.max()) + 60)[None]
    chances = np.exp(np.cumsum(np.log(means / counts), axis=1) - means)  # Of each of those counts.
    tails = np.round(WORD * np.cumsum(chances[:, ::-1], axis=1)[:, ::-1])
    return np.minimum(tails[:, tails.any(0)], WORD - 1).astype(u32)


def gumbel(keys: Array, counters: Array, stream: int) -> Array:
    """Standard Gumbel noise, [counters, lanes], whose upper tail has the precision of its word."""
    share = share_of(settle(random_words(keys, counters, lanes_last=True, stream=stream)[0]))
    return settle(-jnp.asarray(elementary.log(-elementary.log1p(-jnp.minimum(share, _BELOW_ONE)))))
