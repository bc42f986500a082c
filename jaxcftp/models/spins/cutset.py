"""A *cutset* of spins, given which the others are independent, and its marginal law.

For a restricted Boltzmann machine the cutset is the smaller layer, and for a dense graph it is
nearly every spin. The other spins are summed out for each setting of the cutset, a chunk of
settings at a time, so memory stays bounded however many settings there are. All of this is float64,
on the host's cores.

A chunk is a grid. Along one axis are settings of the first spins, and along the other all the
settings of the last few. Every term is then an entry for one axis plus an entry for the other.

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
_KEPT_SETTINGS = 2**22  # Of the cutset's first spins, whose marginal law is kept.
_INNER_SETTINGS, _CHUNK_SETTINGS = 2**10, 2**17
_BLOCK_TERMS = 64  # Of the other spins' values, whose sums are multiplied before one logarithm.
_LEAST_LOG = -700  # Of a product that float64 holds at full precision.
# In nanoseconds for each setting: an exponential, a logarithm, and a value of another spin.
_EXP_PRICE, _LOG_PRICE, _TERM_PRICE = 2.5, 7.0, 0.2


def price(values: int, spins: int, others: int) -> float:
    """Of the sum, in nanoseconds, for so many spins inside and outside the cutset."""
    terms = values * others
    each = _EXP_PRICE + _LOG_PRICE * math.ceil(terms / _BLOCK_TERMS) + _TERM_PRICE * terms
    return float(values) ** spins * each


def find_cutset(count: int, ends: np.ndarray, values: int) -> np.ndarray | None:
    """The cheapest of a few small vertex covers, or None if none has few enough settings."""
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
    """A law's terms, with the cutset's spins numbered first. Two with equal terms are equal."""

    own: np.ndarray  # [spins, values]
    pairs: np.ndarray  # [cutset, values, spins, values]: from each spin to the later ones only.

    @property
    def size(self) -> int:
        """The number of spins in the cutset."""
        return len(self.pairs)

    @property
    def kept(self) -> int:
        """How many of the first spins have their marginal law kept."""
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
    return max(n for n in range(MOST_SPINS + 1) if values**n <= settings)


def settings_of(spins: int, values: int, first: int = 0, count: int | None = None) -> np.ndarray:
    """[settings, spins], in counting order from setting number `first`."""
    numbers = first + np.arange(values**spins if count is None else count)
    return numbers[:, None] // values ** np.arange(spins)[::-1] % values


def given_setting(
    own: np.ndarray, pairs: np.ndarray, settings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For settings of the first spins: their log weights, and what they add to each later spin."""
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
    """The log weight of each setting of the `kept` spins, summed over all other spins.

    The last two results are kept, because a user often asks for both samples and log Z.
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

    # Other threads are outside any trace or setting of JAX's that the caller may be in.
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
    """From [rows, spins, values], the sum for each setting of those spins: [settings, rows]."""
    total = np.zeros((1, len(terms)))
    for spin in np.moveaxis(terms, 0, -1):
        total = (total[:, None] + spin[None]).reshape(-1, len(terms))
    return total


def _blocking(inner_terms: np.ndarray) -> tuple[int, bool]:
    """How many other spins make a block, and whether a block's product cannot underflow.

    Each axis is scaled so that its likeliest value has weight 1. So a spin's sum is at least the
    least weight that the inner axis gives to any of its values.
    """
    _, others, values = inner_terms.shape
    blocks = max(1, math.ceil(others * values / _BLOCK_TERMS))
    block = max(1, math.ceil(others / blocks))
    ranges = np.sort(np.ptp(inner_terms, axis=2).max(0))
    return block, bool(-ranges[-block:].sum() > _LEAST_LOG)


def _axis(
    log_weight: np.ndarray, others: np.ndarray, block: int, as_products: bool, padding: float
) -> _Axis:
    """The spins that fill the last block have a total weight of 1, by the `padding` of one axis."""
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
    """[kept inner settings, outer settings]: log weights, each a sum over `summed` settings."""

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
