"""Experiments 7 and 8: Metropolis, integration, Gibbs and detailed balance."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcftp
from experiments.report import Report
from jaxcftp import checks, mcmc


def log_p(point: Array) -> Array:
    return -jnp.sum(point**2) - np.log(np.pi)


def integrand(point: Array) -> Array:
    """Its integral over the plane is π; less than 1e-5 of that lies outside [-4, 4]²."""
    return jnp.sum(point**2) * jnp.exp(-jnp.sum(point**2))


def exact_draws(n: int) -> np.ndarray:
    # -x² + |x| is at most 1/4.
    model = jaxcftp.IndependenceSampler(
        log_p,
        lambda key: jax.random.laplace(key, (2,)),
        lambda point: -jnp.sum(abs(point)),
        log_bound=0.5 - np.log(np.pi),
    )
    return jaxcftp.sample(model, 0, n).samples


def metropolis(report: Report) -> None:
    report.section("7. Metropolis on exp(-x^2 - y^2) / pi, and an integral")
    exact, widths = exact_draws(200 * 2048).reshape(200, 2048, 2), (0.1, 1.0, 5.0)
    runs = {w: mcmc.run(mcmc.random_walk(log_p, w), exact[:, 0], 0, 2048) for w in widths}
    for ax, (width, paths) in zip(
        report.figure("widths", 3, (3.4, 3.4)), runs.items(), strict=True
    ):
        moved = (paths[:, 1:] != paths[:, :-1]).any(-1).mean(1)
        report.mean(f"width {width}: acceptance", moved, 1 - width / np.sqrt(width**2 + 2))
        report.mean(f"width {width}: mean of x^2 + y^2", (paths**2).sum(-1).mean(1), 1)
        ax.plot(*paths[0, :500].T, ".-", linewidth=0.4, markersize=3)
        title = f"width {width}: {moved.mean():.0%} accepted"
        ax.set(xlim=(-2.5, 2.5), ylim=(-2.5, 2.5), aspect=1, title=title)

    uniform = np.random.default_rng(0).uniform(-4, 4, exact.shape)
    ax, sizes = report.figure("integral", size=(5.4, 3.6)), 2 ** np.arange(6, 12)
    for name, draws, log_density in (
        ("uniform draws", uniform, lambda _: -np.log(64)),
        ("Metropolis, width 1", runs[1.0], log_p),
        ("exact draws", exact, log_p),
    ):
        estimate = mcmc.integrate(integrand, draws, log_density, chains=True)
        report.near(f"the integral from {name}", *estimate[:2], np.pi)
        terms = jax.vmap(jax.vmap(lambda x, p=log_density: integrand(x) / jnp.exp(p(x))))(draws)
        errors = [np.sqrt(((np.asarray(terms)[:, :n].mean(1) - np.pi) ** 2).mean()) for n in sizes]
        # Each error, from 200 repeats, is good to 5%; the slope then to about 0.025.
        report.near(
            "  its error goes as N to the power",
            np.polyfit(*np.log([sizes, errors]), 1)[0],
            0.025,
            -0.5,
        )
        ax.loglog(sizes, errors, "o-", label=name)
    ax.loglog(sizes, np.pi / np.sqrt(sizes), "k:", label="π / √N")
    ax.set(xlabel="draws N", ylabel="root mean square error")
    ax.legend()


def detailed_balance(report: Report) -> None:
    report.section("8. Detailed balance, and Gibbs sampling")
    rho, (x, y) = 0.9, np.ogrid[-2:2:5j, -2:2:5j]
    logs = -(x**2 - 2 * rho * x * y + y**2) / (2 * (1 - rho**2))
    law = np.exp(logs).ravel() / np.exp(logs).sum()
    for name, matrix, reversible in (
        ("Metropolis", mcmc.random_walk_matrix(logs), True),
        ("Barker", mcmc.random_walk_matrix(logs, acceptance="barker"), True),
        ("random-scan Gibbs", mcmc.gibbs_matrix(logs, weights=[1, 3]), True),
        ("systematic-scan Gibbs", mcmc.gibbs_matrix(logs, scan="systematic"), False),
    ):
        report.equal(f"{name}: detailed balance", checks.is_reversible(matrix, law), reversible)
        report.equal(f"{name}: keeps the law", np.allclose(law @ matrix, law, 1e-9, 0), True)

    def redraw(i: int, point: Array, key: Array) -> Array:
        return point.at[i].set(rho * point[1 - i] + np.sqrt(1 - rho**2) * jax.random.normal(key))

    step = mcmc.gibbs([jax.tree_util.Partial(redraw, i) for i in (0, 1)], scan="systematic")
    start = np.array([-3.0, 3.0])
    paths = mcmc.run(step, np.tile(start, (20_000, 1)), 0, 60)
    report.mean("Gibbs on a Gaussian: mean of xy", paths[:, -1].prod(-1), rho)
    ax, (x, y) = report.figure("gibbs_path", size=(4.2, 4.2)), np.mgrid[-4:4:99j, -4:4:99j]
    ax.contour(x, y, (x**2 - 2 * rho * x * y + y**2) / (1 - rho**2), [1, 4, 9], colors="0.7")
    ax.plot(*np.vstack([start, paths[0, :40]]).T, ".-", drawstyle="steps-post", linewidth=0.8)
    ax.plot(*start, "ko")
    ax.set(aspect=1, xlabel="x", ylabel="y", title="40 sweeps of Gibbs, correlation 0.9")


ALL = metropolis, detailed_balance
