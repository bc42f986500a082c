"""Finite chains."""

from functools import partial

import numpy as np
from scipy import sparse

import jaxcftp
from experiments.benchmark.timing import Bench, per_update, row, warm


def random_chain(states: int, entries: int) -> jaxcftp.FiniteChain:
    """Each state moves to the next, or to one of a few chosen at random."""
    rng, rows = np.random.default_rng(0), np.arange(states)
    columns = np.column_stack(
        [(rows + 1) % states, rng.integers(states, size=(states, entries - 1))]
    )
    chances = rng.dirichlet(np.ones(entries), states)
    return jaxcftp.FiniteChain(
        sparse.coo_array((chances.ravel(), (rows.repeat(entries), columns.ravel())))
    )


def run(bench: Bench) -> None:
    for states, entries, n in ((8, 8, 10**6), (10_000, 5, 16)):
        draw = partial(jaxcftp.sample, random_chain(states, entries), n=n)
        (seconds,) = bench.medians(warm(draw))
        detail = f"mean horizon {draw(0).horizon.mean():,.0f}"
        row(f"{states:,} states, {n:,} samples", f"{seconds:.2f} s", "", detail)
    small, large = bench.medians(*(per_update(random_chain(n, 5), n) for n in (1000, 10_000)))
    detail = f"{small * 1e9:.1f} ns and {large * 1e9:.1f} ns per state"
    row("step of 10,000 over 1,000 states", f"{10 * large / small:.1f}x", "10x, not 100x", detail)
