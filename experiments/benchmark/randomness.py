"""Each kernel's cost beside that of its random numbers alone, which is the limit of its speed.

We count the Threefry calls that a step makes, and price them at the rate of a loop that does
nothing else. Both times are of one thread.
"""

import functools
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcftp
from experiments.benchmark import steps
from experiments.benchmark.clusters import P
from experiments.benchmark.ising import torus
from experiments.benchmark.timing import Bench, Timed, per_update, row, warm
from jaxcftp.core import keys
from jaxcftp.core.xla import lowered_for
from jaxcftp.tracing.kernels import kernel_of

_THREEFRY_ROUNDS = 20
_COUNTED_STEPS = 8  # A rare correction draws more in some steps than in others.
_TIMED_CALLS = 2**24
_GRID = jaxcftp.grid((32, 32), periodic=True)
_WEIGHTS = np.random.default_rng(0).normal(size=2048)
_FIELD = np.random.default_rng(1).normal(size=(32, 32, 4))
_MODELS: dict[str, Callable[[], object]] = {
    "Ising lattice": lambda: torus(32, 0.35),
    "Ising with weights": lambda: torus(32, 0.35, weights=_WEIGHTS, field=_FIELD[..., 0]),
    "Potts with a field, q = 4": lambda: jaxcftp.Potts(_GRID, 4, 0.3, _FIELD, method="heat_bath"),
    "critical bonds": lambda: jaxcftp.RandomCluster(_GRID, P, 2),
    "domino flips": lambda: jaxcftp.Dominoes(jaxcftp.aztec_diamond(30), method="flips"),
    "Strauss, 75 points": lambda: jaxcftp.Strauss(100, 0.5, 0.05),
    "your Ising step, by sweeps": lambda: jaxcftp.Monotone(steps.rolled, *steps.spins(np.int8)),
    "your Ising step, by one site": lambda: jaxcftp.Monotone(steps.one_site, *steps.spins(np.int8)),
}


def run(bench: Bench) -> None:
    alone = _threefry_alone()
    row("one Threefry call, for 64 bits", f"{bench.medians(alone)[0] * 1e9:.2f} ns")
    for name, build in _MODELS.items():
        calls = calls_in_a_step(build())
        # A model whose step draws little still has a state to move, so it needs fewer calls timed.
        timed_steps = int(_TIMED_CALLS / max(calls, 1000))
        step, call = bench.medians(per_update(build(), 1, timed_steps), alone)
        detail = f"{step * 1e6:.3g} us a step, with {calls:,.0f} calls"
        row(f"{name}, over its random numbers", f"{step / (calls * call):.1f}x", "", detail)


def calls_in_a_step(model: object) -> float:
    """The mean number of Threefry calls in a step of one sample, counted as the step runs."""
    rounds: list[int] = []
    one_round = keys._round  # noqa: SLF001

    def counted_round(x: Array, y: Array, shift: int) -> tuple[Array, Array]:
        jax.debug.callback(functools.partial(rounds.append, x.size))
        return one_round(x, y, shift)

    kernel = kernel_of(model).in_tiles_of(1)
    jax.clear_caches()  # Code that was traced before would not count.
    with mock.patch.object(keys, "_round", counted_round):
        bounds = jax.jit(lambda kernel: kernel.start(1))(kernel)
        step = jax.jit(lambda kernel, bounds, key: kernel.step(bounds, key[None]))
        for key in jax.random.split(jax.random.key(0), _COUNTED_STEPS):
            bounds = step(kernel, bounds, key)
        jax.block_until_ready(bounds)
        jax.effects_barrier()
    jax.clear_caches()
    return sum(rounds) / (_THREEFRY_ROUNDS * _COUNTED_STEPS)


def _threefry_alone(width: int = 1024, together: int = 4) -> Timed:
    """Seconds for each call, in the quickest form that we know, on arrays that fit the cache."""
    trips = _TIMED_CALLS // (width * together)

    def draw(trip: Array, mixed: Array) -> Array:
        counters = [(np.uint32(i), lax.iota(np.uint32, width)) for i in range(together)]
        pairs = keys.threefry_together(mixed, trip.astype(np.uint32), counters)
        return functools.reduce(lax.bitwise_xor, jax.tree.leaves(pairs))

    start = jnp.arange(width, dtype=np.uint32)
    loop = jax.jit(lambda mixed: lax.fori_loop(0, trips, draw, mixed))
    compiled = lowered_for(jax.default_backend(), loop, start).compile()
    seconds = warm(lambda _: compiled(start))
    return lambda seed: seconds(seed) / _TIMED_CALLS
