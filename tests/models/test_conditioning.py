"""Elimination with conditioning, and Kaufman's formula, against sums written out in full."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import jaxcftp
from jaxcftp import checks, infer
from jaxcftp.models.spins import conditioning, cutset, exact, kaufman
from jaxcftp.tracing.kernels import kernel_of
from tests.truth import ALPHA, all_states, ising_law, p_value


@pytest.fixture
def small_tables(monkeypatch):
    """Makes a small model take every path that a large one takes."""
    monkeypatch.setattr(exact, "_conditioning_plan", conditioning.plan_for)
    for name, settings in {
        "_KEPT_SETTINGS": 9,
        "_INNER_SETTINGS": 4,
        "_CHUNK_SETTINGS": 16,
    }.items():
        monkeypatch.setattr(cutset, name, settings)
    cutset.log_marginal.cache_clear()
    yield
    cutset.log_marginal.cache_clear()


def machine(visible, hidden, scale):
    rng = np.random.default_rng(0)
    weights, field = scale * rng.normal(size=(visible, hidden)), rng.normal(size=visible + hidden)
    edges = list(itertools.product(range(visible), range(visible, visible + hidden)))
    return jaxcftp.Graph(edges, weights=weights.ravel()), weights, field


@pytest.mark.parametrize("case", ["machine", "dense", "frozen"])
@pytest.mark.slow_except("machine")
def test_the_whole_law_and_log_z(case, small_tables):
    graph, _, field = machine(6, 5, 0.7)
    beta, values, clamp = 1.0, (0, 1), {2: 1}
    if case != "machine":
        signs = np.random.default_rng(0).choice([-1.0, 1.0], 55)
        graph = jaxcftp.Graph(list(itertools.combinations(range(11), 2)), weights=signs)
        beta, values = (0.3, (-1, 1)) if case == "dense" else (1000.0, (-1, 1))
        field = field / max(beta, 1)
    model = jaxcftp.Ising(graph, beta, field, values=values, clamp=clamp, method="elimination")
    assert isinstance(kernel_of(model), conditioning.Conditioned)
    samples = jaxcftp.sample(model, 0, 200_000).samples
    for factor, fits in ((1, True), (1.1, False)):
        law = ising_law(graph.edges, 11, beta, factor * field, graph.weights, values, clamp)
        assert (p_value(samples, *law) > ALPHA) == fits
    logs = beta * (law[0][:, graph.edges].prod(-1) @ graph.weights + law[0] @ field)
    assert infer.log_partition(model, 0)[:2] == (pytest.approx(special.logsumexp(logs), 1e-12), 0)


@pytest.mark.slow
def test_three_values_with_forbidden_pairs(small_tables):
    rng, edges = np.random.default_rng(0), np.array(list(itertools.combinations(range(6), 2)))
    tables = np.where(rng.random((15, 3, 3)) < 0.1, -np.inf, 0.3 * rng.normal(size=(15, 3, 3)))
    model = jaxcftp.MarkovField(jaxcftp.Graph(edges), np.zeros(3), tables, method="elimination")
    states = all_states(range(3), 6)
    logs = tables[np.arange(15), states[:, edges[:, 0]], states[:, edges[:, 1]]].sum(1)
    samples = jaxcftp.sample(model, 0, 200_000).samples
    assert (
        p_value(samples, states, np.exp(logs))
        > ALPHA
        > p_value(samples, states, np.exp(1.05 * logs))
    )
    assert infer.log_partition(model, 0).mean == pytest.approx(special.logsumexp(logs))


@pytest.mark.slow
def test_auto_samples_a_cold_boltzmann_machine():
    """The truth sums over the two halves of the hidden layer."""
    graph, weights, field = machine(30, 24, 0.7)
    model = jaxcftp.Ising(graph, field=field, values=(0, 1))
    assert model.method == "elimination"
    half = all_states((0.0, 1.0), 12)
    inputs, own = half @ weights[:, 12:].T + field[:30], half @ field[42:]
    logs = np.array(
        [
            np.log(np.prod(1 + np.exp(inputs) * np.exp(weights[:, :12] @ x), 1))
            + own
            + x @ field[30:42]
            for x in half
        ]
    )
    assert infer.log_partition(model, 0).mean == pytest.approx(special.logsumexp(logs), 1e-12)
    samples = jaxcftp.sample(model, 0, 20_000).samples
    chances = np.exp(logs - logs.max())
    assert p_value(samples[:, 30:42], half, chances.sum(1)) > ALPHA
    assert p_value(samples[:, 42:], half, chances.sum(0)) > ALPHA
    assert p_value(samples[:, 42:], half, (chances**1.1).sum(0)) < ALPHA
    residuals = samples[:, :30] - special.expit(samples[:, 30:] @ weights.T + field[:30])
    assert stats.ttest_1samp(residuals.sum(1), 0).pvalue > ALPHA


@pytest.mark.parametrize("shape, beta", [((3, 4), 0.3), ((4, 4), -0.7), ((3, 3), 2), ((4, 3), 0)])
def test_kaufmans_formula_against_a_listing(shape, beta):
    torus = jaxcftp.grid(shape, periodic=True)
    ising = jaxcftp.Ising(torus, beta, method="heat_bath")
    gas = jaxcftp.Ising(torus, beta, -2, values=(0, 1), method="heat_bath")
    for model in (ising, gas, jaxcftp.Potts(torus, 2, beta, method="heat_bath")):
        truth = special.logsumexp(model.log_weight(checks.exact_law(model).states))
        assert kaufman.log_partition(model.terms()) == pytest.approx(truth, 1e-12)


def test_the_published_partition_functions_of_tori():
    for side, beta, truth in ((16, np.log(1 + 2**0.5) / 2, 238.642257), (32, 0.35, 849.939245)):
        model = jaxcftp.Ising(jaxcftp.grid((side, side), periodic=True), beta)
        assert infer.log_partition(model, 0)[:2] == (pytest.approx(truth, abs=1e-6), 0)
    odd = jaxcftp.grid((3, 4), periodic=True)
    for model in (jaxcftp.Ising(odd, -0.3), jaxcftp.Ising(odd, 0.3, 1e-6)):
        assert kaufman.log_partition(model.terms()) is None
