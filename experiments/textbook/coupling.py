"""Experiments 1 to 5: the past, the same randomness, the update, the schedule, and the bias."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcftp
from experiments import wrong
from experiments.report import Report, mean_and_error
from jaxcftp import checks, mcmc, plot

KEY = jax.random.key(0)
TWO_STATES = [[0.5, 0.5], [1.0, 0.0]]


def urns(balls: int) -> Callable[[Array, Array], Array]:
    return lambda n, key: jnp.clip(n + jax.random.rademacher(key, ()), 0, balls)


def three_balls(report: Report) -> None:
    report.section("1. Three balls in two urns")
    model, uniform = jaxcftp.Monotone(urns(3), bottom=0, top=3), np.full(4, 1 / 4)
    samples = jaxcftp.sample(model, KEY, 100_000).samples
    report.mean("P(the first urn is empty)", samples == 0, 1 / 4)
    report.fits("the law is uniform", checks.goodness_of_fit(samples, uniform).p_value)
    left, right = report.figure("sandwich", 2, (5.4, 3.3))
    slow = int(np.argmax(checks.coalescence_times(model, KEY, 50) > 8))
    plot.sandwich(model, KEY, index=slow, ax=left).set(
        ylabel="balls in the first urn", yticks=range(4)
    )
    plot.law(samples, uniform, ax=right)


def look_alikes(report: Report) -> None:
    report.section("2. Why the past, and why the same randomness")
    chain, n = jaxcftp.FiniteChain(TWO_STATES, labels=[1, 2]), 100_000
    samplers = {
        "coupling from the past": (jaxcftp.sample(chain, KEY, n).samples, 2 / 3),
        "coupling to the future": (wrong.forward_coupling(chain, KEY, n), 1),
        "fresh randomness at each doubling": (wrong.fresh_randomness(chain, KEY, n), 5 / 6),
    }
    for ax, (name, (samples, predicted)) in zip(
        report.figure("look_alikes", 3, (3.6, 3)), samplers.items(), strict=True
    ):
        report.mean(f"P(state 1), {name}", samples == 0, predicted)
        plot.law(samples, chain, ax=ax).set(title=name, ylim=(0, 1.25))


def updates(report: Report) -> None:
    report.section("3. The update function decides whether it ends")
    together = jaxcftp.Exhaustive(lambda x, key: jax.random.bernoulli(key).astype(x.dtype), [0, 1])
    opposed = jaxcftp.Exhaustive(lambda x, key: x ^ jax.random.bernoulli(key), [0, 1])
    for name, model, maps, ends in (
        ("together", together, [[0, 0], [1, 1]], True),
        ("opposed", opposed, [[0, 1], [1, 0]], False),
    ):
        report.equal(f"{name}: can_coalesce", checks.can_coalesce(maps=maps), ends)
        result = jaxcftp.sample_one(model, KEY, max_steps=1 if ends else 10**5)
        report.equal(f"{name}: met from {result.horizon} back", bool(result.coalesced), ends)
    times = checks.coalescence_times(jaxcftp.FiniteChain(TWO_STATES), KEY, 100_000)
    for t in (1, 4, 8):
        report.mean(f"P(T > {t}) for the chain of experiment 2", times > t, 2.0**-t)
    ax, t = report.figure("tail", size=(5.4, 3.3)), np.arange(times.max())
    ax.plot(t, 2.0**-t, "k.", label="$2^{-t}$", zorder=3)
    plot.coalescence_times(times, ax=ax)


def schedules(report: Report) -> None:
    report.section("4. The same samples at different cost")
    step, n = urns(10), 2000
    sandwich = jaxcftp.Monotone(step, 0, 10)
    linear = jaxcftp.sample(sandwich, KEY, n, schedule=itertools.count(1))
    doubling = jaxcftp.sample(sandwich, KEY, n, schedule=(2**k for k in itertools.count()))
    everything = jaxcftp.sample(jaxcftp.Exhaustive(step, range(11)), KEY, n)
    for name, other in (("1, 2, 4, ...", doubling), ("all 11 states", everything)):
        differ = int((linear.samples != other.samples).sum())
        report.equal(f"samples that differ, 1, 2, 3, ... against {name}", differ, 0)
    # The sandwich meets when a fair walk's range first reaches 10, which takes 10 * 11 / 2 steps.
    report.mean("the least horizon T", linear.horizon, 55)
    least = linear.horizon.astype(float)
    costs = {"1, 2, 3, …": least * (least + 1) / 2, "1, 2, 4, …": 2.0 * doubling.horizon - 1}
    worst = (costs["1, 2, 4, …"] / least).max()
    report.check("steps taken by doubling, over T, at worst", f"{worst:.2f}", "under 4", worst < 4)
    left, right = report.figure("schedules", 2, (5.4, 3.3))
    for name, cost in costs.items():
        left.loglog(least, cost, ".", label=f"horizons {name}")
    left.set(xlabel="least horizon T", ylabel="steps taken")
    left.legend()
    means = {
        f"{kind}\n{name}": copies * cost.mean()
        for kind, copies in (("all states", 11), ("sandwich", 2))
        for name, cost in costs.items()
    }
    right.bar_label(right.bar(list(means), list(means.values())), fmt="{:,.0f}")
    right.set(ylabel="moves per sample", ymargin=0.1)


def forward_bias(report: Report) -> None:
    report.section("5. A forward run of fixed length is biased")
    step, n, lengths = urns(10), 50_000, np.arange(1, 201)
    paths = mcmc.run(step, np.zeros(n, np.int32), KEY, 200)
    matrix = (np.eye(11, k=1) + np.eye(11, k=-1) + np.diag([1, *[0] * 9, 1])) / 2
    predicted = np.array([np.linalg.matrix_power(matrix, t)[0] @ np.arange(11) for t in lengths])
    for t in (10, 50, 100):
        report.mean(f"bias of the mean after {t} steps", paths[:, t - 1] - 5, predicted[t - 1] - 5)
    exact = jaxcftp.sample(jaxcftp.Monotone(step, 0, 10), KEY, n).samples - 5
    report.mean("bias of coupling from the past", exact, 0)
    ax = report.figure("forward_bias", size=(5.4, 3.3))
    ax.semilogy(lengths, 5 - predicted, "k", label="forward run, predicted")
    ax.semilogy(lengths[4::10], abs(5 - paths.mean(0))[4::10], "o", label="forward run, measured")
    bias, error = mean_and_error(exact)
    ax.axhline(abs(bias), color="C1", label="coupling from the past")
    ax.axhspan(1e-4, 2 * error, color="0.9", label="within noise", zorder=0)
    ax.set(xlabel="length of the run", ylabel="error in the mean", ylim=(1e-3, 10))
    ax.legend()


ALL = three_balls, look_alikes, updates, schedules, forward_bias
