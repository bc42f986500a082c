"""The marginal law of a cutset of spins, computed by brute force in bounded memory.

Here a *cutset* is a set of spins that touches every edge (a vertex cover), and a *setting* is an
assignment of values to some of its spins. Given a setting of the whole cutset, the other spins are
independent. The weight of that setting is therefore the cutset's own weight, times a short sum for
each other spin. We compute that weight for every setting, so nothing is approximated. For a
restricted Boltzmann machine the cutset is the smaller layer, and for a dense graph it is nearly
every spin.

There may be billions of settings, so they are processed in *chunks*, and only the marginal law of
the cutset's first few spins is kept. The work is in float64, on the host's cores.

A chunk is a two-dimensional array of settings. Its *outer* axis runs over some settings of the
first spins, and its *inner* axis over all settings of the last few. The log weight of another
spin's value is then an outer entry plus an inner entry. So the exponentials can be taken along each
axis separately, and each setting needs only products and an occasional logarithm.

Pearl (1986), Artificial Intelligence 29, 241–288.
"""

import dataclasses
import functools
import hashlib
import math
from concurrent import futures
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxcftp.core import control
from jaxcftp.core.xla import lowered_for, settle
from jaxcftp.driver.devices import worker_count
from jaxcftp.driver.progress import Bar
from jaxcftp.graphs.colouring import two_sides

MOST_SPINS = 32
MOST_SETTINGS = 2**32
_KEPT_SETTINGS = 2**22  # The largest marginal law that is kept.
_INNER_SETTINGS, _CHUNK_SETTINGS = 2**10, 2**17  # The target sizes of an inner axis and a chunk.
# The other spins are taken in blocks with about this many values in all. The sums of a block's
# spins are multiplied together, so that a block needs only one logarithm.
_BLOCK_TERMS = 64
_LEAST_LOG = -700  # The log of about the smallest product that float64 holds at full precision.
# Nanoseconds per setting for an exponential, a logarithm, and one value of one other spin.
_EXP_PRICE, _LOG_PRICE, _TERM_PRICE = 2.5, 7.0, 0.2


def price(values: int, spins: int, others: int) -> float:
    """Estimate the nanoseconds of the sum, with `spins` in the cutset and `others` outside it."""
    terms = values * others
    each = _EXP_PRICE + _LOG_PRICE * math.ceil(terms / _BLOCK_TERMS) + _TERM_PRICE * terms
    return float(values) ** spins * each


def find_cutset(count: int, ends: np.ndarray, values: int) -> np.ndarray | None:
    """Return the cheapest of a few vertex covers, or None if all have too many settings."""
    if len(ends) > MOST_SPINS * count:
        return None
    covers = [np.arange(count)]
    if (greedy := _greedy_cover(count, ends)) is not None:
        covers.append(greedy)
    side = two_sides(count, ends, np.ones(len(ends), bool))
    if side is not None:
        has_edge = np.bincount(ends.ravel(), minlength=count) > 0
        covers += [np.flatnonzero(has_edge & side), np.flatnonzero(has_edge & ~side)]
    small = [x for x in covers if 0 < len(x) <= MOST_SPINS and values ** len(x) <= MOST_SETTINGS]
    return min(small, key=lambda x: price(values, len(x), count - len(x)), default=None)


def _greedy_cover(count: int, ends: np.ndarray) -> np.ndarray | None:
    """Keep taking the vertex with the most uncovered edges. Give up after `MOST_SPINS`."""
    matrix = scipy.sparse.csr_array((np.ones(len(ends), bool), ends.T), shape=(count, count))
    matrix = scipy.sparse.csr_array(matrix + matrix.T)
    degree = np.diff(matrix.indptr)
    cover: list[int] = []
    while degree.max() > 0:
        if len(cover) == MOST_SPINS:
            return None
        vertex = int(degree.argmax())
        cover.append(vertex)
        degree[matrix.indices[matrix.indptr[vertex] : matrix.indptr[vertex + 1]]] -= 1
        degree[vertex] = 0
    return np.sort(cover).astype(int)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The terms of a law, with the spins of the cutset numbered first.

    Problems with equal terms compare equal, so that `log_marginal` can cache its results.
    """

    own: np.ndarray  # [spins, values]: the terms of single spins.
    pairs: np.ndarray  # [cutset, values, spins, values]: the terms of each spin with later spins.

    @property
    def size(self) -> int:
        """The number of spins in the cutset."""
        return len(self.pairs)

    @property
    def kept(self) -> int:
        """The number of spins, at the start of the cutset, whose marginal law is kept."""
        return min(self.size, _spins_within(_KEPT_SETTINGS, self.own.shape[1]))

    @functools.cached_property
    def _digest(self) -> bytes:
        shape = repr(self.pairs.shape).encode()
        return hashlib.sha256(shape + self.own.tobytes() + self.pairs.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._digest == other._digest


def _spins_within(settings: int, values: int) -> int:
    """Return the largest number of spins that have at most this many settings."""
    return max(n for n in range(MOST_SPINS + 1) if values**n <= settings)


def settings_of(spins: int, values: int, first: int = 0, count: int | None = None) -> np.ndarray:
    """Return [settings, spins] in lexicographic order: all of them, or `count` from `first` on."""
    numbers = first + np.arange(values**spins if count is None else count)
    return numbers[:, None] // values ** np.arange(spins)[::-1] % values


def given_setting(
    own: np.ndarray, pairs: np.ndarray, settings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Condition on each of some settings of the first spins.

    Return the log weight of those spins alone, as [settings], and what they add to the log weights
    of the later spins, as [settings, later spins, values].
    """
    spins, values = settings.shape[1], own.shape[1]
    indicators = (settings[..., None] == np.arange(values)).reshape(len(settings), -1).astype(float)
    added = indicators @ pairs[:spins].reshape(spins * values, own.size)
    among = added[:, : spins * values] + own[:spins].ravel()
    later = added[:, spins * values :].reshape(len(settings), -1, values)
    return (indicators * among).sum(1), later


class _Axis(NamedTuple):
    """What one axis of a chunk contributes. The settings are the last axis of each array."""

    log_weight: np.ndarray
    others: np.ndarray  # [blocks, spins of a block, values, settings]


@functools.lru_cache(maxsize=2)
def log_marginal(problem: Problem) -> np.ndarray:
    """Return the log weight of each setting of the `kept` spins, summed over all other spins.

    The last two results are cached, because a user often asks for both samples and log Z.
    """
    own, pairs, values = problem.own, problem.pairs, problem.own.shape[1]
    summed = problem.size - problem.kept
    inner = min(problem.size, max(_spins_within(_INNER_SETTINGS, values), summed, 1))
    outer = problem.size - inner
    log_weight, others = given_setting(
        np.zeros_like(own[outer:]), pairs[outer:, :, outer:], settings_of(inner, values)
    )
    block, as_products = _blocking(others)
    inner_axis = _axis(log_weight, others, block, as_products, padding=0)
    rows = values ** min(outer, _spins_within(max(_CHUNK_SETTINGS // values**inner, 1), values))

    def arguments(first: int) -> tuple[_Axis, _Axis, list[np.ndarray]]:
        log_weight, later = given_setting(own, pairs, settings_of(outer, values, first, rows))
        later = later + own[outer:]
        halves = np.array_split(later[:, :inner], 2, axis=1)
        # The terms between outer and inner spins, in two halves so that both arrays are small.
        crossing = [_over_settings(half) for half in halves]
        outer_axis = _axis(log_weight, later[:, inner:], block, as_products, -math.log(values))
        return outer_axis, inner_axis, crossing

    def compiled() -> jax.stages.Compiled:
        with jax.enable_x64(True), jax.default_device(host):
            chunk = functools.partial(_chunk, as_products, values**summed)
            return lowered_for("cpu", jax.jit(chunk), *arguments(0)).compile()

    def run(first: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(program(*arguments(first))).T.ravel()

    # Even compiling runs on another thread, to escape any JAX trace or setting of the caller's.
    host, starts = jax.local_devices(backend="cpu")[0], range(0, values**outer, rows)
    pool = futures.ThreadPoolExecutor(worker_count([host]) + 1, "jaxcftp")
    try:
        with Bar(len(starts), "chunks of the sum") as bar:
            program, parts = pool.submit(compiled).result(), []
            for part in pool.map(run, starts):
                parts.append(part)
                bar.advance(1)
    finally:
        pool.shutdown(cancel_futures=True)
    return np.concatenate(parts)


def _over_settings(terms: np.ndarray) -> np.ndarray:
    """Turn terms [rows, spins, values] into their sum for each setting, as [settings, rows]."""
    total = np.zeros((1, len(terms)))
    for spin in np.moveaxis(terms, 0, -1):
        total = (total[:, None] + spin[None]).reshape(-1, len(terms))
    return total


def _blocking(inner_terms: np.ndarray) -> tuple[int, bool]:
    """Return the number of other spins in a block, and whether their product is safe.

    Each axis is scaled so that a spin's likeliest value has weight 1. A spin's sum is then at least
    the smallest weight that the inner axis gives to any of its values. If the product of those
    could underflow, the chunk has to work with logarithms, which is slower.
    """
    _, others, values = inner_terms.shape
    blocks = max(1, math.ceil(others * values / _BLOCK_TERMS))
    block = max(1, math.ceil(others / blocks))
    ranges = np.sort(np.ptp(inner_terms, axis=2).max(0))
    return block, bool(-ranges[-block:].sum() > _LEAST_LOG)


def _axis(
    log_weight: np.ndarray, others: np.ndarray, block: int, as_products: bool, padding: float
) -> _Axis:
    """Arrange one axis's terms in blocks, as weights if `as_products` and otherwise as logs.

    The last block is filled up with dummy spins, whose values have the log weight `padding`. The
    paddings of the two axes together give a dummy spin a total weight of 1.
    """
    settings, count, values = others.shape
    others = np.pad(others, ((0, 0), (0, -count % block), (0, 0)), constant_values=padding)
    others = np.ascontiguousarray(np.moveaxis(others, 0, -1))
    if as_products:
        most = others.max(1, keepdims=True)
        log_weight, others = log_weight + most.sum((0, 1)), np.exp(others - most)
    return _Axis(log_weight, others.reshape(-1, block, values, settings))


def _chunk(
    as_products: bool, summed: int, outer: _Axis, inner: _Axis, crossing: list[Array]
) -> Array:
    """Return one chunk's log weights, as [kept inner settings, outer settings].

    Each entry is a sum over `summed` consecutive inner settings.
    """

    def add_block(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        product = jnp.ones_like(total)
        for across, down in zip(*block, strict=True):
            pairs = [(a[None], b[:, None]) for a, b in zip(across, down, strict=True)]
            if as_products:
                product *= sum(a * b for a, b in pairs)
            else:
                logs = [a + b for a, b in pairs]
                most = functools.reduce(jnp.maximum, logs)
                product *= sum(jnp.exp(x - most) for x in logs)
                total += most
        return total + jnp.log(settle(product)), None

    first, second = crossing
    total = (first[:, None] + second[None]).reshape(len(inner.log_weight), -1)
    total += inner.log_weight[:, None] + outer.log_weight[None]
    if len(outer.others):
        total = control.scan(add_block, total, (outer.others, inner.others))[0]
    if summed == 1:
        return total
    total = settle(total).reshape(-1, summed, total.shape[1])
    most = settle(total.max(1, keepdims=True))
    return most[:, 0] + jnp.log(settle(jnp.exp(total - most)).sum(1))
