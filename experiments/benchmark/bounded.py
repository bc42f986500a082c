"""`Bounded`, beside `Monotone` and beside bounding chains that were derived by hand."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

import jaxcftp
from experiments.benchmark import steps
from experiments.benchmark.timing import Bench, in_new_process, row, warm

SIDE, SPINS, QUEUES, ROOM = 32, 100, 10, 20
Pair = tuple[Array, Array]
_EVEN = np.indices((SIDE, SIDE)).sum(0) % 2 == 0
_UPPER = np.triu(np.random.default_rng(0).normal(size=(SPINS, SPINS)) * 4 / SPINS, 1)
_WEIGHTS = (_UPPER + _UPPER.T).astype(np.float32)
_FIRST_CALL = """
import time, jaxcftp, numpy as np
from experiments.benchmark import steps
from jaxcftp import Bounded, Monotone, sample
began = time.perf_counter()
jaxcftp.sample(jaxcftp.{}({}), 0, 1000)
print(time.perf_counter() - began)
"""


class ByHand:
    """A `Coupling` whose bounds are a low and a high."""

    def __init__(self, advance: Callable[[Pair, Array], Pair], top: np.ndarray) -> None:
        self.advance, self._top = advance, top

    def initial(self) -> Pair:
        return jnp.zeros_like(self._top), jnp.asarray(self._top)

    def met(self, bounds: Pair) -> Array:
        return (bounds[0] == bounds[1]).all()

    def value(self, bounds: Pair, key: Array) -> Array:
        return bounds[0]


def _is_free(x: Array) -> Array:
    framed = jnp.pad(x, 1)
    return framed[2:, 1:-1] + framed[:-2, 1:-1] + framed[1:-1, 2:] + framed[1:-1, :-2] == 0


def hard_cores(x: Array, key: Array) -> Array:
    wants = random.bernoulli(key, 0.5, x.shape)
    for colour in (_EVEN, ~_EVEN):
        x = jnp.where(colour, (wants & _is_free(x)).astype(x.dtype), x)
    return x


def hard_cores_by_hand(bounds: Pair, key: Array) -> Pair:
    (low, high), wants = bounds, random.bernoulli(key, 0.5, _EVEN.shape)
    for colour in (_EVEN, ~_EVEN):
        surely, maybe = ((wants & _is_free(x)).astype(x.dtype) for x in (high, low))
        low, high = jnp.where(colour, surely, low), jnp.where(colour, maybe, high)
    return low, high


def _site_and_uniform(key: Array, sites: int) -> Pair:
    for_site, for_uniform = random.split(key)
    return random.randint(for_site, (), 0, sites), random.uniform(for_uniform)


def signed(x: Array, key: Array) -> Array:
    i, u = _site_and_uniform(key, SPINS)
    is_up = u < jax.nn.sigmoid(jnp.asarray(_WEIGHTS)[i] @ x.astype(np.float32) - 0.3)
    return x.at[i].set(is_up.astype(x.dtype))


def signed_by_hand(bounds: Pair, key: Array) -> Pair:
    i, u = _site_and_uniform(key, SPINS)
    weights, (low, high) = jnp.asarray(_WEIGHTS)[i], bounds

    def updated(x: Array, other: Array) -> Array:
        field = (weights * jnp.where(weights < 0, other, x)).sum()
        return x.at[i].set((u < jax.nn.sigmoid(field - 0.3)).astype(x.dtype))

    return updated(low, high), updated(high, low)


def _moved(x: Array, i: Array, u: Array, mine: Array, theirs: Array, space: Array) -> Array:
    """An arrival, a service that a full queue blocks, a join of two queues, or a departure."""
    comes, moves = (u < 0.3) & space, (u >= 0.3) & (u < 0.6) & mine & space
    joins, leaves = (u >= 0.6) & (u < 0.7) & mine & theirs, (u >= 0.7) & mine
    x = x.at[i].add(-(moves | joins | leaves).astype(x.dtype))
    return x.at[(i + 1) % QUEUES].add((comes | moves).astype(x.dtype) - joins)


def queues(x: Array, key: Array) -> Array:
    i, u = _site_and_uniform(key, QUEUES)
    j = (i + 1) % QUEUES
    return _moved(x, i, u, x[i] > 0, x[j] > 0, x[j] < ROOM)


def queues_by_cases(bounds: Pair, key: Array) -> Pair:
    """The box is cut down for each of the eight outcomes of the step's three comparisons."""
    i, u = _site_and_uniform(key, QUEUES)
    j, joined = (i + 1) % QUEUES, (jnp.full_like(bounds[0], ROOM), jnp.zeros_like(bounds[0]))
    for above in itertools.product((False, True), repeat=3):
        low, high = bounds
        for is_above, (entry, cut) in zip(above, ((i, 1), (j, 1), (j, ROOM)), strict=True):
            here = jnp.arange(QUEUES) == entry
            if is_above:
                low = jnp.where(here, jnp.maximum(low, cut), low)
            else:
                high = jnp.where(here, jnp.minimum(high, cut - 1), high)
        ends = [_moved(x, i, u, x[i] > 0, x[j] > 0, x[j] < ROOM) for x in (low, high)]
        wider = jnp.minimum(joined[0], ends[0]), jnp.maximum(joined[1], ends[1])
        joined = jax.tree.map(partial(jnp.where, (low <= high).all()), wider, joined)
    return joined


def run(bench: Bench) -> None:
    def compare(name: str, ours: Any, theirs: Any, n: int, target: str) -> None:
        mine, other = bench.medians(
            *(warm(partial(jaxcftp.sample, x, n=n)) for x in (ours, theirs))
        )
        row(name, f"{mine / other:.2f}x", target, f"{mine:.2f} s and {other:.2f} s, n = {n}")

    ising = steps.rolled, *steps.spins(np.int8)
    models = jaxcftp.Bounded(*ising), jaxcftp.Monotone(*ising)
    compare("Ising 32x32, time over Monotone's", *models, 256, "at most 2x")
    for name, step, by_hand, top, n, target in (
        (
            "hard cores 32x32",
            hard_cores,
            hard_cores_by_hand,
            np.ones_like(_EVEN, np.int32),
            2048,
            2,
        ),
        ("100 signed spins", signed, signed_by_hand, np.ones(SPINS, np.int32), 1024, 2),
        ("10 queues of 20", queues, queues_by_cases, np.full(QUEUES, ROOM, np.int32), 512, 0.25),
    ):
        models = jaxcftp.Bounded(step, np.zeros_like(top), top), ByHand(by_hand, top)
        compare(f"{name}, time over a Coupling's", *models, n, f"at most {target}x")
    for name, arguments in {
        "Ising 32x32": "steps.rolled, *steps.spins(np.int8)",
        "a walk": "steps.walk, 0, steps.LONGEST",
    }.items():
        mine, other = (
            in_new_process(_FIRST_CALL.format(x, arguments))[0] for x in ("Bounded", "Monotone")
        )
        detail = f"{mine:.1f} s and {other:.1f} s"
        row(f"{name}, first call over Monotone's", f"{mine / other:.2f}x", "at most 2x", detail)
