"""How often `checks.compare` and `checks.check_invariance` reject a correct sampler.

python -m experiments.false_alarms [TRIALS]
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcftp
from jaxcftp import checks, mcmc

MODEL = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), 0.4, method="random_cluster")
LEVELS = (0.05, 0.01)


def neighbours(x: Array) -> Array:
    return sum(jnp.roll(x, shift, axis) for shift in (1, -1) for axis in (0, 1))


def gibbs_sweep(x: Array, key: Array) -> Array:
    """Update the black squares of the chessboard, and then the white."""
    colour = np.indices(x.shape).sum(0) % 2
    for turn, own_key in enumerate(jax.random.split(key)):
        chance = jax.nn.sigmoid(2 * MODEL.beta * neighbours(x))
        spins = jnp.where(jax.random.uniform(own_key, x.shape) < chance, 1, -1)
        x = jnp.where(colour == turn, spins, x).astype(jnp.int8)
    return x


def independent(seed: int) -> checks.Comparison:
    return checks.compare(jaxcftp.sample(MODEL, seed, 500), MODEL, seed)


def of_chains(chains: int, sweeps: int) -> Callable[[int], checks.Comparison]:
    def trial(seed: int) -> checks.Comparison:
        paths = mcmc.run(gibbs_sweep, jaxcftp.sample(MODEL, seed, chains).samples, seed, sweeps)
        return checks.compare(paths, MODEL, seed, chains=True)

    return trial


def invariance(seed: int) -> checks.Comparison:
    return checks.check_invariance(gibbs_sweep, MODEL, seed, 1024, steps=2)


CASES = {
    "500 independent samples": independent,
    "4 Gibbs chains of 4,000 sweeps": of_chains(4, 4000),
    "32 Gibbs chains of 200 sweeps": of_chains(32, 200),
    "Invariance of 2 Gibbs sweeps, from 1,024 samples": invariance,
}


def p_values(case: str, trials: int) -> np.ndarray:
    """A NaN stands for chains that were too short to judge."""
    return np.array([CASES[case](seed).p_value for seed in range(trials)])


def main(trials: int = 1000) -> None:
    print("| Correct sampler | Judged | p ≤ 0.05 | p ≤ 0.01 |\n|---|--:|--:|--:|")
    for case in CASES:
        found = p_values(case, trials)
        judged = found[~np.isnan(found)]
        rates = " | ".join(f"{np.mean(judged <= level):.3f}" for level in LEVELS)
        print(f"| {case} | {len(judged):,} | {rates} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
