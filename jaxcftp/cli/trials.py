"""For each kernel, a small model and a test of its law against a truth that uses no kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import jaxcftp
from jaxcftp import checks, grid, infer

_SPINS = 25  # So many, all coupled, are summed out by conditioning.
_ROD_INTENSITY, _ROD_LENGTH = 8, 0.1
_PATH_SPINS = 64
_BOX_SIDE, _BOX_BETA = 32, 0.3


class Trial(NamedTuple):
    build: Callable[[], Any]
    horizon: int  # From which nearly every sample has coalesced.
    p_value: Callable[[Any, np.ndarray], float] | None = None  # By default, against `exact_law`.
    n: int = 2**16
    lanes: int = 1024

    def tested(self, model: Any, samples: np.ndarray) -> float:
        if self.p_value is None:
            return checks.goodness_of_fit(samples, model).p_value
        return self.p_value(model, samples)


def _walk(n: Array, key: Array) -> Array:
    return jnp.clip(n + jnp.where(jax.random.uniform(key) < 0.4, 1, -1), 0, 3)


def _of_walk(_: Any, samples: np.ndarray) -> float:
    weights = (0.4 / 0.6) ** np.arange(4)
    return checks.goodness_of_fit(samples, weights / weights.sum()).p_value


def _of_mean_field(model: Any, samples: np.ndarray) -> float:
    up = np.arange(_SPINS + 1)
    logs = np.log(special.comb(_SPINS, up)) + model.beta * (2 * up - _SPINS) ** 2 / 2
    return checks.goodness_of_fit((samples > 0).sum(1), special.softmax(logs)).p_value


def _of_hard_rods(_: Any, samples: np.ndarray) -> float:
    """Tonks's law for the number of rods."""
    counts = np.arange(round(1 / _ROD_LENGTH) + 1)
    room = _ROD_INTENSITY * (1 - (counts - 1) * _ROD_LENGTH)
    logs = special.xlogy(counts, room) - special.gammaln(counts + 1)
    seen = np.isfinite(samples[..., 0]).sum(1)
    return checks.goodness_of_fit(seen, special.softmax(logs)).p_value


def _of_torus(model: Any, samples: np.ndarray) -> float:
    """The mean energy is a derivative of Kaufman's formula for log Z."""
    step = 1e-5
    below, above = (
        infer.log_partition(jaxcftp.Ising(model.graph, _BOX_BETA + x), 0).mean
        for x in (-step, step)
    )
    agreement = sum((samples * np.roll(samples, 1, axis)).sum((1, 2)) for axis in (1, 2))
    return float(stats.ttest_1samp(agreement, (above - below) / (2 * step)).pvalue)


def _of_path(model: Any, samples: np.ndarray) -> float:
    """With a field at its first spin alone, that spin and the bonds of a path are independent."""
    agrees = np.column_stack([samples[:, 0] > 0, samples[:, 1:] == samples[:, :-1]])
    law = stats.binom.pmf(np.arange(_PATH_SPINS + 1), _PATH_SPINS, special.expit(2 * model.beta))
    return checks.goodness_of_fit(agrees.sum(1), law).p_value


def _signed(method: str) -> Any:
    weights = np.triu(np.cos(np.arange(25.0)).reshape(5, 5), 1)
    return jaxcftp.Ising(weights, 0.5, np.linspace(-1, 1, 5), method=method)


_SQUARE, _TABLE = (2, 2), [[0.4, 0, -np.inf], [0, 0.2, 0], [0.1, 0, 0.5]]
TRIALS = {
    "lattice": Trial(
        lambda: jaxcftp.Ising(grid((8, 8), True), _BOX_BETA, method="heat_bath"), 64, _of_torus
    ),
    "field_lattice": Trial(
        lambda: jaxcftp.Ising(grid(_PATH_SPINS), 0.3, np.eye(_PATH_SPINS)[0], method="heat_bath"),
        32,
        _of_path,
    ),
    "weighted": Trial(lambda: _signed("heat_bath"), 32),
    "random_site": Trial(lambda: _signed("random_site"), 64),
    "bonds": Trial(lambda: jaxcftp.Ising(grid((2, 3)), 0.5, 0.1, method="random_cluster"), 16),
    "bonds_in_boxes": Trial(
        lambda: jaxcftp.Ising(grid((_BOX_SIDE,) * 2, True), _BOX_BETA, method="random_cluster"),
        12,
        _of_torus,
        n=1024,
        lanes=1,
    ),
    "sets": Trial(lambda: jaxcftp.Potts(grid(_SQUARE), 3, -0.5, [0, 1, 2], method="heat_bath"), 32),
    "ranges": Trial(lambda: jaxcftp.BlumeCapel(grid(_SQUARE), 0.4, 0.1, 1, method="heat_bath"), 32),
    "tables": Trial(lambda: jaxcftp.MarkovField(grid(_SQUARE), 0, _TABLE, method="heat_bath"), 32),
    "elimination": Trial(lambda: _signed("elimination"), 1),
    "conditioning": Trial(
        lambda: jaxcftp.Ising(1 - np.eye(_SPINS), 0.05, method="elimination"), 1, _of_mean_field
    ),
    "flips": Trial(lambda: jaxcftp.PlanePartitions(2, 2, 3, 0.8, method="flips"), 64),
    "shuffling": Trial(lambda: jaxcftp.Dominoes(jaxcftp.aztec_diamond(3)), 1),
    "weighted_shuffling": Trial(lambda: jaxcftp.Dominoes(np.ones((4, 4)), (1.5, 1.0)), 1),
    "points": Trial(
        lambda: jaxcftp.Strauss(_ROD_INTENSITY, 0, _ROD_LENGTH, 1), 16, _of_hard_rods, 2**13, 64
    ),
    "monotone_chain": Trial(lambda: jaxcftp.FiniteChain([[0.6, 0.4], [0.3, 0.7]]), 32),
    "composed_chain": Trial(
        lambda: jaxcftp.FiniteChain([[0, 0.1, 0.9], [1, 0, 0], [0.2, 0.7, 0.1]]), 64
    ),
    "copies": Trial(lambda: jaxcftp.Monotone(_walk, 0, 3, check=False), 64, _of_walk),
    "intervals": Trial(lambda: jaxcftp.Bounded(_walk, 0, 3, check=False), 64, _of_walk),
    "independence": Trial(
        lambda: jaxcftp.IndependenceSampler(jnp.log, jax.random.uniform, jnp.zeros_like, 0.0),
        16,
        lambda _, samples: float(stats.kstest(samples.astype(float) ** 2, "uniform").pvalue),
    ),
}
