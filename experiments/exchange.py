"""Infer β by the exchange algorithm, in which an exact sample cancels the partition function.

Murray, Ghahramani and MacKay (2006), Uncertainty in Artificial Intelligence 22, 359–366.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import integrate, special, stats

import jaxcftp
from experiments.report import Report, main

GRAPH = jaxcftp.grid((4, 4))
MOST_BETA, WIDTH = 0.6, 0.25  # the prior is uniform from 0
energy = jaxcftp.Ising(GRAPH).energy


def posterior_draws(
    data: Array, chains: int, steps: int, traces: list[None], max_steps: int = 2**16
) -> np.ndarray:
    """β as [chains, steps]. `traces` gains an entry each time that JAX traces the step."""

    def step(beta: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
        traces.append(None)
        for_move, for_sample, for_coin = jax.random.split(key, 3)
        proposal = beta + WIDTH * jax.random.normal(for_move)
        allowed = (proposal >= 0) & (proposal <= MOST_BETA)
        model = jaxcftp.Ising(GRAPH, jnp.where(allowed, proposal, 0), method="heat_bath")
        other = jaxcftp.sample_one(model, for_sample, max_steps=max_steps)
        log_ratio = (proposal - beta) * (energy(other.samples) - energy(data))
        accept = allowed & (-jax.random.exponential(for_coin) < log_ratio)
        beta = jnp.where(accept, proposal, beta)
        return beta, (beta, other.coalesced)

    def chain(keys: Array) -> tuple[Array, Array]:
        return lax.scan(step, jnp.float32(MOST_BETA / 2), keys)[1]

    betas, coalesced = jax.jit(jax.vmap(chain))(
        jax.random.split(jax.random.key(1), (chains, steps))
    )
    if not coalesced.all():  # to skip or redraw such a step would bias the posterior
        raise jaxcftp.CoalescenceError(f"{(~coalesced).sum()} samples need a larger max_steps")
    return np.asarray(betas)


def exact_posterior(data: Array) -> tuple[np.ndarray, np.ndarray]:
    """A grid of β and the density on it, from all 65,536 states."""
    states = jaxcftp.checks.exact_law(jaxcftp.Ising(GRAPH)).states
    levels, counts = np.unique(energy(states), return_counts=True)
    betas = np.linspace(0, MOST_BETA, 701)
    density = np.exp(
        -betas * float(energy(data)) - special.logsumexp(-np.outer(betas, levels), 1, counts)
    )
    return betas, density / integrate.trapezoid(density, betas)


def run(report: Report, chains: int = 8000, steps: int = 40) -> None:
    data = jaxcftp.sample(jaxcftp.Ising(GRAPH, 0.35, method="heat_bath"), 0, 1).samples[0]
    traces = []
    last = posterior_draws(data, chains, steps, traces)[:, -1]
    betas, density = exact_posterior(data)
    cdf = integrate.cumulative_trapezoid(density, betas, initial=0)

    report.section(f"The exchange algorithm: {chains} chains of {steps} steps, on a 4 x 4 lattice")
    report.equal("times that the step was traced", len(traces), 1)
    report.mean("posterior mean of beta", last, integrate.trapezoid(betas * density, betas))
    report.fits(
        "the whole posterior", stats.kstest(last, lambda x: np.interp(x, betas, cdf)).pvalue
    )
    ax = report.figure("exchange", size=(5.4, 3.3))
    ax.hist(
        last, bins=20, range=(0, MOST_BETA), density=True, alpha=0.5, label="exchange algorithm"
    )
    ax.plot(betas, density, "k", label="exact")
    ax.set(xlabel="β", ylabel="posterior density", ymargin=0.25)
    ax.legend(ncols=2)


if __name__ == "__main__":
    main(__doc__, run)
