"""The square Ising model through its transition, from exact samples, beside the exact solution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcftp
from experiments import kaufman
from experiments.report import Report, main, mean_and_error
from jaxcftp import mcmc, plot

BETAS = np.array([0.3, 0.35, 0.39, 0.42, kaufman.CRITICAL_BETA, 0.46, 0.49, 0.54, 0.6])
CRITICAL_BINDER = 1.1679229  # Salas and Sokal (2000), for an infinite torus
GIBBS_SWEEPS = (10, 50, 250)
COLD = 0.41  # from about this beta, bonds are quicker than spins


def draw(side: int, beta: float, seed: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Energy and magnetization per site."""
    method = "heat_bath" if beta < COLD else "random_cluster"
    model = jaxcftp.Ising(jaxcftp.grid((side, side), periodic=True), beta, method=method)
    x = jaxcftp.sample(model, seed, n).samples
    energy, magnetization = (np.asarray(f(x), float) for f in (model.energy, model.magnetization))
    return energy / side**2, magnetization / side**2


def binder(m: np.ndarray) -> tuple[float, float]:
    """⟨m⁴⟩ / ⟨m²⟩², and its error by the delta method."""
    second, fourth = (m**2).mean(), (m**4).mean()
    return fourth / second**2, mean_and_error(m**4 / second**2 - 2 * fourth * m**2 / second**3)[1]


def gibbs_sweep(beta: float, spins: Array, key: Array) -> Array:
    black, noise = np.indices(spins.shape).sum(0) % 2 == 0, jax.random.logistic(key, spins.shape)
    for colour in (black, ~black):
        around = sum(jnp.roll(spins, shift, axis) for shift in (1, -1) for axis in (0, 1))
        spins = jnp.where(colour, jnp.where(2 * beta * around > noise, 1, -1), spins)
    return spins


def run(report: Report, sides: tuple[int, ...] = (8, 16, 32), n: int = 4000) -> None:
    energy_ax, heat_ax, binder_ax = report.figure("phase_transition", 3, (3.7, 3.3))
    fine, ratios = np.linspace(0.29, 0.61, 120), {}
    for colour, side in enumerate(sides):
        report.section(f"The {side} x {side} torus, against Kaufman's solution")
        draws = [draw(side, beta, 100 * side + i, n) for i, beta in enumerate(BETAS)]
        energies, heats = [], []
        for beta, (e, _) in zip(BETAS, draws, strict=True):
            exact = kaufman.energy_and_heat(side, beta)
            energies.append(mean_and_error(e))
            heats.append(mean_and_error((beta * side * (e - e.mean())) ** 2))
            report.near(f"beta {beta:.4f}: energy", *energies[-1], exact[0])
            report.near(f"beta {beta:.4f}: specific heat", *heats[-1], exact[1])
        ratios[side] = np.array([binder(m) for _, m in draws])
        curves = np.array([kaufman.energy_and_heat(side, beta) for beta in fine]).T
        style: Any = {"color": f"C{colour}", "markersize": 4, "label": f"L = {side}"}
        for ax, points, curve in zip((energy_ax, heat_ax), (energies, heats), curves, strict=True):
            ax.plot(fine, curve, f"C{colour}", linewidth=1)
            ax.errorbar(BETAS, *np.transpose(points), fmt="o", **style)
        binder_ax.errorbar(BETAS[2:7], *ratios[side][2:7].T, fmt="o:", **style)

    report.section("The Binder ratio, beside its limit for large L")
    for side, points in ratios.items():
        report.near(f"L = {side}, critical", *points[4], CRITICAL_BINDER)
    for small, large in zip(sides, sides[1:], strict=False):
        gap = ratios[large][:, 0] - ratios[small][:, 0]
        report.equal(
            f"L = {small} and {large} cross between 0.42 and 0.46", gap[3] > 0 > gap[5], True
        )
    binder_ax.axhline(CRITICAL_BINDER, color="0.5", linewidth=0.7)
    names = "energy per site", "specific heat", "⟨m⁴⟩ / ⟨m²⟩²"
    for ax, name in zip((energy_ax, heat_ax, binder_ax), names, strict=True):
        ax.axvline(kaufman.CRITICAL_BETA, color="0.5", linewidth=0.7)
        ax.set(xlabel="β", ylabel=name)
    energy_ax.legend(title="points: exact samples\nlines: exact solution", title_fontsize=9)
    gibbs_bias(report, sides[-1], [abs(m) for _, m in draws])


def gibbs_bias(report: Report, side: int, truths: list[np.ndarray], chains: int = 200) -> None:
    report.section(f"Gibbs runs from random spins at L = {side}: the error in mean |m|")
    starts = np.random.default_rng(0).choice([-1, 1], (chains, side, side))
    ax, errors = report.figure("gibbs_bias", size=(5.4, 3.4)), []
    for seed, (beta, truth) in enumerate(zip(BETAS, truths, strict=True)):
        step: Callable[..., Array] = jax.tree_util.Partial(gibbs_sweep, beta)
        paths = abs(mcmc.run(step, starts, seed, GIBBS_SWEEPS[-1], observe=jnp.mean))
        exact, noise = mean_and_error(truth)
        found = np.array([mean_and_error(paths[:, t - 1]) for t in GIBBS_SWEEPS])
        errors.append([found[:, 0] - exact, np.hypot(found[:, 1], noise)])
    bias, error = np.transpose(errors, (1, 2, 0))
    report.near(f"{GIBBS_SWEEPS[-1]} sweeps at beta {BETAS[0]}", bias[-1, 0], error[-1, 0], 0)
    short = f"{bias[0, 4]:.4f} +/- {error[0, 4]:.4f}"
    report.check("10 sweeps at the critical point", short, "below 0", bias[0, 4] < -5 * error[0, 4])
    for sweeps, *points in zip(GIBBS_SWEEPS, bias, error, strict=True):
        ax.errorbar(BETAS, *points, fmt="o-", markersize=4, label=f"{sweeps} sweeps")
    ax.axhline(0, color="0.5", linewidth=0.7)
    ax.axvline(kaufman.CRITICAL_BETA, color="0.5", linewidth=0.7)
    ax.set(xlabel="β", ylabel="bias of Gibbs in mean |m|", title=f"{side} × {side} torus")
    ax.legend()


def pictures(report: Report) -> None:
    graph, betas = jaxcftp.grid((128, 128), periodic=True), (0.38, kaufman.CRITICAL_BETA, 0.47)
    names = "above", "at", "below"
    for ax, beta, name in zip(report.figure("lattices", 3, (3.7, 3.7)), betas, names, strict=True):
        plot.lattice(jaxcftp.sample(jaxcftp.Ising(graph, beta), 0, 1).samples[0], ax=ax)
        ax.set_title(f"{name} the critical temperature")


if __name__ == "__main__":
    main(__doc__, run, pictures)
