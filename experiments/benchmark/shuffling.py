"""Domino shuffling, beside a plain shuffler in JAX and beside flips."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcftp
from experiments.benchmark.timing import Bench, Timed, in_new_process, row, timed, warm
from jaxcftp.core.keys import fold, random_words
from jaxcftp.core.xla import lowered_for, settle, settle_words

u8 = np.uint8
_LEAST_CPU_SECONDS = 0.3  # The CPU time of other threads is counted only every few milliseconds.
# The order, the best tile of the plain shuffler, whether there are weights, and our samples.
_DIAMONDS = [
    (50, 32, False, 4096),
    (100, 8, False, 1024),
    (500, 1, False, 16),
    (30, 32, True, 4096),
    (200, 1, True, 64),
]
_COMMAND = """
import contextlib, os, sys, tempfile, time
began = time.perf_counter()
from jaxcftp.cli import main
with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(None):
    assert main([*{!r}.split(), "--plot", os.path.join(folder, "tiling.png")]) == 0
print(time.perf_counter() - began)
"""


def run(bench: Bench) -> None:
    rng = np.random.default_rng(0)
    for order, lanes, weighted, n in _DIAMONDS:
        side = 2 * order
        weights = [rng.uniform(0.5, 2, x) for x in ((side, side - 1), (side - 1, side))]
        model = jaxcftp.Dominoes(jaxcftp.aztec_diamond(order), weights if weighted else None)
        ours, plain = bench.medians(
            _cpu_time(partial(jaxcftp.sample, model, n=n), n),
            _cpu_time(_plain(order, lanes, weighted), lanes),
        )
        name = f"{'weighted' if weighted else 'uniform'}, order {order}, over a plain shuffler"
        detail = f"{ours * 1e3:.3g} ms and {plain * 1e3:.3g} ms of CPU a sample"
        row(name, f"{plain / ours:.1f}x", f"at least {1 if weighted else 2}x", detail)

    shuffled, flipped = (
        partial(jaxcftp.sample, jaxcftp.PlanePartitions(100, 100, 100, method=method), n=1)
        for method in ("shuffling", "flips")
    )
    ours, flips = bench.medians(warm(shuffled), warm(flipped))
    detail = f"{ours:.3f} s and {flips:.1f} s"
    row("one hexagon of side 100, over flips", f"{flips / ours:.0f}x", "at least 10x", detail)
    for command in ("domino --aztec 300 --two-periodic 0.5", "domino --aztec 1000"):
        seconds, memory = in_new_process(_COMMAND.format(command))
        row(f"{command} --plot", f"{seconds:.0f} s", "under 60 s", f"{memory:.1f} GB")


def _cpu_time(call: Callable[[int], Any], samples: int) -> Timed:
    timed(call)(0)

    def run(seed: int) -> float:
        began, calls = time.process_time(), 0
        while (spent := time.process_time() - began) < _LEAST_CPU_SECONDS:
            jax.block_until_ready(call(seed))
            calls += 1
        return spent / (calls * samples)

    return run


def _plain(order: int, lanes: int, weighted: bool) -> Callable[[int], Array]:
    """A byte for each block, and one size of array for all orders. Its time ignores the weights."""
    width = order + 1
    cells = -(-order * width // 64) * 64
    born = np.maximum(*np.divmod(np.arange(cells), width)).astype(np.int16)

    def step(keys: Array, table: Array | None, k: Array, old: Array) -> Array:
        counters = jnp.arange(cells // (64 if table is None else 2))
        words = jnp.concatenate(settle_words(*random_words(fold(keys, k), counters)), 1)
        if table is None:
            octets = settle(lax.bitcast_convert_type(words, u8)).reshape(lanes, 1, -1)
            bits = octets >> jnp.arange(8, dtype=u8)[None, :, None] & 1
            heads = settle(bits).reshape(lanes, -1) > 0
        else:
            heads = settle(words >> 1 < table[k][None])
        padded = settle(jnp.pad(old, ((0, 0), (width + 1, 0))))
        back = [padded[:, width + 1 - by :][:, :cells] for by in (0, 1, width, width + 1)]
        moved = back[0] & 1 | back[1] & 2 | back[2] & 4 | back[3] & 8
        made = jnp.where(born[None] <= k.astype(np.int16), jnp.where(heads, u8(9), u8(6)), u8(0))
        return jnp.where(moved == 0, made, jnp.where((moved == 9) | (moved == 6), u8(0), moved))

    def shuffle(keys: Array, table: Array | None) -> Array:
        return lax.fori_loop(0, order, partial(step, keys, table), jnp.zeros((lanes, cells), u8))

    table = jnp.full((order, cells), 2**30, np.uint32) if weighted else None
    keys = jax.random.split(jax.random.key(0), lanes)
    compiled = lowered_for(jax.default_backend(), jax.jit(shuffle), keys, table).compile()
    return lambda _: compiled(keys, table)
