"""The cases of `jaxcftp selftest`: for each kernel, a small model and a test of its law.

Each true law comes from enumeration or a closed form, so it does not depend on any sampling kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import jaxcftp
from jaxcftp import checks, grid, infer
from jaxcftp.core.kernel import Coupling

_COMPLETE_SPINS = 25  # On a complete graph of this size, elimination has to use conditioning.
_WALK_UP, _WALK_TOP = 0.4, 3  # The probability of a step up, and the highest state.
_ROD_INTENSITY, _ROD_LENGTH = 8, 0.1
_PATH_SPINS = 64
_TORUS_SIDE, _TORUS_BETA = 32, 0.3


class Trial(NamedTuple):
    """The test of one kernel.

    Attributes:
        build: Makes a model that uses the kernel.
        horizon: A number of steps within which nearly every sample coalesces.
        p_value: Tests the samples, given the model that `build` made. By default they are compared
            with `checks.exact_law`.
        n: The number of samples.
        lanes: The most samples to run together in one tile.
    """

    build: Callable[[], Coupling]
    horizon: int
    p_value: Callable[[Any, np.ndarray], float] | None = None
    n: int = 2**16
    lanes: int = 1024

    def p_value_of(self, model: Coupling, samples: np.ndarray) -> float:
        if self.p_value is None:
            return checks.goodness_of_fit(samples, model).p_value
        return self.p_value(model, samples)


def _walk(n: Array, key: Array) -> Array:
    return jnp.clip(n + jnp.where(jax.random.uniform(key) < _WALK_UP, 1, -1), 0, _WALK_TOP)


def _walk_p_value(_: Coupling, samples: np.ndarray) -> float:
    """By detailed balance, the stationary law of the walk is a truncated geometric one."""
    weights = (_WALK_UP / (1 - _WALK_UP)) ** np.arange(_WALK_TOP + 1)
    return checks.goodness_of_fit(samples, weights / weights.sum()).p_value


def _mean_field_p_value(model: jaxcftp.Ising, samples: np.ndarray) -> float:
    """On a complete graph, the energy depends only on the number of spins that are up."""
    up = np.arange(_COMPLETE_SPINS + 1)
    logs = (
        np.log(special.comb(_COMPLETE_SPINS, up)) + model.beta * (2 * up - _COMPLETE_SPINS) ** 2 / 2
    )
    return checks.goodness_of_fit((samples > 0).sum(1), special.softmax(logs)).p_value


def _hard_rods_p_value(_: Coupling, samples: np.ndarray) -> float:
    """The number of hard rods on an interval has a closed form, that of the Tonks gas."""
    counts = np.arange(round(1 / _ROD_LENGTH) + 1)
    room = _ROD_INTENSITY * (1 - (counts - 1) * _ROD_LENGTH)
    logs = special.xlogy(counts, room) - special.gammaln(counts + 1)
    seen = np.isfinite(samples[..., 0]).sum(1)
    return checks.goodness_of_fit(seen, special.softmax(logs)).p_value


def _torus_p_value(model: jaxcftp.Ising, samples: np.ndarray) -> float:
    """Compare the mean energy with the derivative in β of Kaufman's formula for log Z."""
    step = 1e-5
    below, above = (
        infer.log_partition(jaxcftp.Ising(model.graph, _TORUS_BETA + x), 0).mean
        for x in (-step, step)
    )
    agreement = sum((samples * np.roll(samples, 1, axis)).sum((1, 2)) for axis in (1, 2))
    return float(stats.ttest_1samp(agreement, (above - below) / (2 * step)).pvalue)


def _path_p_value(model: jaxcftp.Ising, samples: np.ndarray) -> float:
    """On a path with a field only at its first spin, that spin and all bonds are independent."""
    agrees = np.column_stack([samples[:, 0] > 0, samples[:, 1:] == samples[:, :-1]])
    law = stats.binom.pmf(np.arange(_PATH_SPINS + 1), _PATH_SPINS, special.expit(2 * model.beta))
    return checks.goodness_of_fit(agrees.sum(1), law).p_value


def _mixed_signs(method: str) -> jaxcftp.Ising:
    """Five spins whose couplings and fields have both signs."""
    weights = np.triu(np.cos(np.arange(25.0)).reshape(5, 5), 1)
    return jaxcftp.Ising(weights, 0.5, np.linspace(-1, 1, 5), method=method)


_SQUARE, _TABLE = (2, 2), [[0.4, 0, -np.inf], [0, 0.2, 0], [0.1, 0, 0.5]]
TRIALS = {
    "lattice": Trial(
        lambda: jaxcftp.Ising(grid((8, 8), True), _TORUS_BETA, method="heat_bath"),
        64,
        _torus_p_value,
    ),
    "field_lattice": Trial(
        lambda: jaxcftp.Ising(grid(_PATH_SPINS), 0.3, np.eye(_PATH_SPINS)[0], method="heat_bath"),
        32,
        _path_p_value,
    ),
    "weighted": Trial(lambda: _mixed_signs("heat_bath"), 32),
    "random_site": Trial(lambda: _mixed_signs("random_site"), 64),
    "bonds": Trial(lambda: jaxcftp.Ising(grid((2, 3)), 0.5, 0.1, method="random_cluster"), 16),
    "bonds_in_boxes": Trial(
        lambda: jaxcftp.Ising(grid((_TORUS_SIDE,) * 2, True), _TORUS_BETA, method="random_cluster"),
        12,
        _torus_p_value,
        n=1024,
        lanes=1,
    ),
    "sets": Trial(lambda: jaxcftp.Potts(grid(_SQUARE), 3, -0.5, [0, 1, 2], method="heat_bath"), 32),
    "ranges": Trial(lambda: jaxcftp.BlumeCapel(grid(_SQUARE), 0.4, 0.1, 1, method="heat_bath"), 32),
    "tables": Trial(lambda: jaxcftp.MarkovField(grid(_SQUARE), 0, _TABLE, method="heat_bath"), 32),
    "elimination": Trial(lambda: _mixed_signs("elimination"), 1),
    "conditioning": Trial(
        lambda: jaxcftp.Ising(1 - np.eye(_COMPLETE_SPINS), 0.05, method="elimination"),
        1,
        _mean_field_p_value,
    ),
    "flips": Trial(lambda: jaxcftp.PlanePartitions(2, 2, 3, 0.8, method="flips"), 64),
    "shuffling": Trial(lambda: jaxcftp.Dominoes(jaxcftp.aztec_diamond(3)), 1),
    "weighted_shuffling": Trial(lambda: jaxcftp.Dominoes(np.ones((4, 4)), (1.5, 1.0)), 1),
    "points": Trial(
        lambda: jaxcftp.Strauss(_ROD_INTENSITY, 0, _ROD_LENGTH, 1),
        16,
        _hard_rods_p_value,
        n=2**13,
        lanes=64,
    ),
    "monotone_chain": Trial(lambda: jaxcftp.FiniteChain([[0.6, 0.4], [0.3, 0.7]]), 32),
    "composed_chain": Trial(
        lambda: jaxcftp.FiniteChain([[0, 0.1, 0.9], [1, 0, 0], [0.2, 0.7, 0.1]]), 64
    ),
    "copies": Trial(lambda: jaxcftp.Monotone(_walk, 0, _WALK_TOP, check=False), 64, _walk_p_value),
    "intervals": Trial(
        lambda: jaxcftp.Bounded(_walk, 0, _WALK_TOP, check=False), 64, _walk_p_value
    ),
    "independence": Trial(
        lambda: jaxcftp.IndependenceSampler(jnp.log, jax.random.uniform, jnp.zeros_like, 0.0),
        16,
        lambda _, samples: float(stats.kstest(samples.astype(float) ** 2, "uniform").pvalue),
    ),
}
