"""Fit an Ising model to binary data, by exact maximum likelihood and by two usual shortcuts.

The likelihood is greatest where the model's means and correlations are the data's. Its gradient
is the difference of the two, and exact samples give the model's side with no bias.
"""

import argparse
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcftp
from experiments.report import Report
from jaxcftp import checks, infer

STEPS, SAMPLES, RATE = 1000, 2048, 0.3
MOST_SPINS = 20  # each fit is judged by listing all the states
MATCH = 0.01  # the most that a fitted mean or correlation may miss by
Gradient = Callable[[Array, Array], Array]  # of the parameters and a key


def read(path: Path) -> np.ndarray:
    """A row for each observation, of 0 and 1 or of -1 and 1. A header is optional."""
    lines = [x.strip() for x in path.read_text("utf-8-sig").splitlines() if x.strip()]
    rows = [list(x) if re.fullmatch("[01]+", x) else re.split(r"\s*[,;\s]\s*", x) for x in lines]
    if rows and re.search("[^-+.,;01\\s]", lines[0]):
        rows = rows[1:]
    try:
        data = np.array(rows, float)
    except ValueError:
        raise ValueError(f"{path} must have rows of equal length, of numbers only") from None
    if data.ndim != 2 or not (np.isin(data, (0, 1)).all() or np.isin(data, (-1, 1)).all()):
        raise ValueError(f"{path} must hold only 0 and 1, or only -1 and 1")
    if not 2 <= data.shape[1] <= MOST_SPINS:
        raise ValueError(f"{path} has {data.shape[1]} columns; give from 2 to {MOST_SPINS}")
    return np.where(data > 0, 1, -1)


def made_up(spins: int = 8, n: int = 1000) -> np.ndarray:
    """Votes of a court with two wings."""
    rng, wing = np.random.default_rng(0), np.arange(spins) < spins // 2
    weights = np.where(wing[:, None] == wing, 0.35, 0.05) + rng.normal(0, 0.15, (spins, spins))
    return jaxcftp.sample(
        jaxcftp.Ising(np.triu(weights, 1), 1, rng.normal(0, 0.2, spins)), 0, n
    ).samples


class Fits:
    """The parameters are one vector: the fields, then the weights of all pairs."""

    def __init__(self, data: np.ndarray) -> None:
        self.data, self.spins = data.astype(np.float32), data.shape[1]
        self.pairs = np.triu_indices(self.spins, 1)
        self.graph = jaxcftp.Graph(np.transpose(self.pairs))
        statistics = np.asarray(self.statistics(self.data))
        self.target = statistics.mean(0)
        # The curvature of the log likelihood at its top, which sets the size of a step.
        self.curvature = np.cov(statistics.T) + 0.05 * np.eye(len(self.target))

    def model(self, theta: Any, method: str = "elimination") -> jaxcftp.Ising:
        field, weights = theta[: self.spins], theta[self.spins :]
        return jaxcftp.Ising(self.graph, 1, field, weights=weights, method=method)

    def statistics(self, x: Any) -> Array:
        x = jnp.asarray(x, jnp.float32)
        return jnp.concatenate([x, x[..., self.pairs[0]] * x[..., self.pairs[1]]], -1)

    def error(self, theta: np.ndarray) -> float:
        states, chances = checks.exact_law(self.model(theta, "heat_bath"))
        pairs = (states.T * chances) @ states
        return abs(np.append(chances @ states, pairs[self.pairs]) - self.target).max()

    def local_fields(self, theta: Array, x: Array) -> Array:
        upper = jnp.zeros((self.spins,) * 2).at[self.pairs].set(theta[self.spins :])
        return x @ (upper + upper.T) + theta[None, : self.spins]

    def exact(self, theta: Array, key: Array) -> Array:
        return self.target - infer.expectation(self.statistics, self.model(theta), key, SAMPLES)

    def pseudolikelihood(self, theta: Array, _: Array) -> Array:
        def score(theta: Array) -> Array:
            return (
                jax.nn.log_sigmoid(2 * self.data * self.local_fields(theta, self.data))
                .sum(1)
                .mean()
            )

        return jax.grad(score)(theta) / 2  # each pair is in two of the conditional laws

    def contrastive(self, theta: Array, key: Array) -> Array:
        """One Gibbs sweep from the data stands in for the model."""
        x, noise = jnp.asarray(self.data), jax.random.logistic(key, self.data.shape)
        for i in range(self.spins):
            x = x.at[:, i].set(
                jnp.where(2 * self.local_fields(theta, x)[:, i] > noise[:, i], 1, -1)
            )
        return self.target - self.statistics(x).mean(0)

    def climb(self, gradient: Gradient, steps: int) -> np.ndarray:
        """After each step, the mean of the later half of the parameters so far."""
        inverse = np.linalg.inv(self.curvature).astype(np.float32)

        def step(theta: Array, key: Array) -> tuple[Array, Array]:
            move = inverse @ gradient(theta, key)
            return (theta := theta + RATE * move / jnp.maximum(1, 2 * jnp.linalg.norm(move))), theta

        keys = jax.random.split(jax.random.key(0), steps)
        path = np.asarray(lax.scan(step, jnp.zeros(len(self.target)), keys)[1], float)
        sums, done = np.cumsum(np.vstack([0 * path[0], path]), 0), np.arange(1, steps + 1)
        return (sums[done] - sums[done // 2]) / (done - done // 2)[:, None]


def run(report: Report, data: np.ndarray | None = None, steps: int = STEPS) -> None:
    fits = Fits(made_up() if data is None else data)
    report.section(
        f"{len(fits.data)} observations of {fits.spins} spins: the worst mean or correlation"
    )
    ax = report.figure("fit", size=(5.5, 3.6))
    shown = np.unique(np.geomspace(1, steps, 24).astype(int))
    methods = {
        "exact maximum likelihood": fits.exact,
        "pseudolikelihood": fits.pseudolikelihood,
        "contrastive divergence": fits.contrastive,
    }
    for name, gradient in methods.items():
        errors = [fits.error(theta) for theta in fits.climb(gradient, steps)[shown - 1]]
        ax.loglog(shown, errors, label=name)
        if gradient == fits.exact:
            report.check(name, f"{errors[-1]:.4f}", f"under {MATCH}", errors[-1] < MATCH)
        else:
            report.note(name, f"{errors[-1]:.4f}")
    ax.set(xlabel="gradient steps", ylabel="worst error of a mean or correlation")
    ax.legend()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help=f"{read.__doc__} By default, made up.")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder for figures")
    args = parser.parse_args()
    try:
        observed = args.file and read(args.file)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    run(report := Report(args.out), observed)
    sys.exit(report.finish())
