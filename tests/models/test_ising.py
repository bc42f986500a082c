import functools

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcftp
from experiments import kaufman
from tests.truth import ALPHA, all_states, ising_law, p_value

RNG = np.random.default_rng(0)
WHEEL = jaxcftp.Graph(nx.wheel_graph(6).edges)
SIGNED = {"beta": 0.4, "weights": RNG.normal(size=10), "field": RNG.normal(size=6)}
CASES = {
    "signed": (WHEEL, SIGNED),
    "signed, 0/1": (WHEEL, SIGNED | {"beta": 1.1, "values": (0, 1)}),
    "clamped": (WHEEL, SIGNED | {"clamp": {0: -1, 3: 1}}),
    "clamped, 0/1": (WHEEL, SIGNED | {"beta": 1.1, "values": (0, 1), "clamp": {0: 1, 3: 0}}),
    "odd torus": (jaxcftp.grid((3, 3), periodic=True), {"beta": 0.3}),
    "frustrated": (jaxcftp.grid((3, 3), periodic=True), {"beta": -0.25, "field": 0.5}),
    "isolated vertices": (jaxcftp.Graph([(1, 2)], 4), {"beta": 0.8, "field": 0.3}),
}


def draw(model, n, seed=0, **options):
    return jaxcftp.sample(model, seed, n, **options).samples


@pytest.mark.parametrize("method", ["heat_bath", "random_site"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_except("signed-heat_bath", "frustrated-random_site")
def test_the_full_law_and_that_two_percent_in_beta_shows(case, method):
    graph, options = CASES[case]
    n = 1_000_000 if method == "heat_bath" else 80_000
    samples = draw(jaxcftp.Ising(graph, method=method, **options), n)
    error = 1.02 if method == "heat_bath" and "clamped" not in case else 1.1
    for beta, fits in ((options["beta"], True), (error * options["beta"], False)):
        law = ising_law(graph.edges, graph.num_vertices, **options | {"beta": beta})
        assert (p_value(samples, *law) > ALPHA) == fits


def energy_p_value(side, beta, n, sampled_beta):
    model = jaxcftp.Ising(jaxcftp.grid((side, side), True), sampled_beta, method="heat_bath")
    return p_value(draw(model, n, observe=model.energy), *kaufman.energy_law(side, beta))


@pytest.mark.parametrize("side, beta", [(8, kaufman.CRITICAL_BETA), (16, 0.38)])
@pytest.mark.slow_except("16-0.38")
def test_the_energy_law_of_the_torus(side, beta):
    assert energy_p_value(side, beta, 20_000, beta) > ALPHA
    assert energy_p_value(side, beta, 20_000, 1.02 * beta) < ALPHA


@pytest.mark.parametrize("beta", [0.1, 0.3, kaufman.CRITICAL_BETA, 0.9])
def test_kaufman_against_enumeration(beta):
    edges = jaxcftp.grid((4, 4), periodic=True).edges
    states, weights = ising_law(edges, 16, beta)
    levels = (32 - states[:, edges].prod(-1).sum(-1)) // 4
    truth = np.bincount(levels, weights) / weights.sum()
    np.testing.assert_allclose(kaufman.energy_law(4, beta)[1], truth, atol=1e-11)


def test_samples_and_neighbouring_keys_are_independent():
    model = jaxcftp.Ising(jaxcftp.grid(3), 0.5, 0.2, method="heat_bath")
    states, weights = ising_law(model.graph.edges, 3, 0.5, 0.2)
    joint = all_states((-1, 1), 6), np.outer(weights, weights).ravel()
    a, b = draw(model, 100_000, 0), draw(model, 100_000, 1)
    for x, y in ((a[0::2], a[1::2]), (a[1:-1:2], a[2::2]), (a, b), (a[1:], b[:-1])):
        assert p_value(np.hstack([x, y]), *joint) > ALPHA
    assert p_value(np.hstack([a, np.where(np.arange(100_000)[:, None] % 30, b, a)]), *joint) < ALPHA


def test_lattice_samples_are_uncorrelated():
    model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), 0.3, method="heat_bath")
    a, b = (draw(model, 50_000, seed, observe=model.magnetization) for seed in (0, 1))
    for x, y in ((a[1:], a[:-1]), (a, b)):
        assert stats.pearsonr(x, y).pvalue > ALPHA


@pytest.mark.parametrize(
    "graph, method",
    [
        (jaxcftp.grid(1), "auto"),
        (jaxcftp.grid(1), "heat_bath"),
        (jaxcftp.grid((8, 8)), "heat_bath"),
    ],
)
@pytest.mark.slow
def test_extreme_parameters(graph, method):
    ising = functools.partial(jaxcftp.Ising, graph, method=method)
    assert (draw(ising(1e10, 1e300), 50) == 1).all()
    assert (draw(ising(0.1, -1e9, values=(0, 1)), 50) == 0).all()
    assert p_value(draw(ising(0, 5), 4000).ravel(), [-1, 1], [1, 1]) > ALPHA
    assert (draw(ising(clamp=np.ones(graph.shape)), 5) == 1).all()
    assert draw(ising(), 0).shape == (0, *graph.shape)


def test_a_huge_weight_leaves_the_small_ones_precise():
    options = {"weights": np.array([-1e12, 0.3, 0.7]), "field": 0.2, "values": (0, 1)}
    graph = jaxcftp.grid(3, periodic=True)
    samples = draw(jaxcftp.Ising(graph, method="heat_bath", **options), 100_000)
    assert p_value(samples, *ising_law(graph.edges, 3, **options)) > ALPHA


@pytest.mark.parametrize("graph", [WHEEL, jaxcftp.grid((8, 8))])
@pytest.mark.slow
def test_traced_parameters_give_the_same_samples(graph):
    keys = jax.random.split(jax.random.key(0), 20)
    one = lambda beta, key: jaxcftp.sample_one(jaxcftp.Ising(graph, beta, 0.1), key)  # noqa: E731
    traced = jax.jit(jax.vmap(one))(np.full(20, 0.25), keys).samples
    np.testing.assert_array_equal(
        traced, draw(jaxcftp.Ising(graph, 0.25, 0.1, method="heat_bath"), 20)
    )


@pytest.mark.parametrize("graph", [WHEEL, jaxcftp.grid((2, 3, 4), (True, True, False))])
@pytest.mark.slow
def test_energy_and_magnetization(graph):
    rng, (a, b) = np.random.default_rng(1), graph.edges.T
    weights, field = rng.normal(size=len(a)), rng.normal(size=graph.shape)
    model = jaxcftp.Ising(graph, 0.1, field, weights=weights)
    x = draw(model, 6)
    flat = x.reshape(6, -1)
    truth = -(flat[:, a] * flat[:, b]) @ weights - flat @ field.ravel()
    for energy in (model.energy(x), draw(model, 6, observe=model.energy)):
        np.testing.assert_allclose(energy, truth, atol=1e-4)
    assert model.magnetization(x[0]) == flat[0].sum()
    assert model.energy(x.reshape(2, 3, *graph.shape)).shape == (2, 3)


def test_clamps_by_label_and_by_position():
    model = jaxcftp.Ising(nx.path_graph("cab"), 0.1, clamp={"a": -1})
    np.testing.assert_array_equal(model.clamp, [np.nan, -1, np.nan])
    model = jaxcftp.Ising(jaxcftp.grid((2, 2)), 0.1, clamp={(1, 0): 1})
    np.testing.assert_array_equal(model.clamp, [[np.nan, np.nan], [1, np.nan]])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"beta": np.nan}, "beta is nan"),
        ({"beta": [1, 2]}, "one number"),
        ({"beta": "hot"}, "real numbers"),
        ({"field": [0, 0, np.nan, 0, 0, 0]}, r"nan at index \[2\]"),
        ({"field": [1, 2]}, r"shape \(6,\)"),
        ({"weights": [1, 2]}, "10 edges"),
        ({"values": (1, 1)}, "two different"),
        ({"clamp": {2: 0}}, "vertex 2 at 0"),
        ({"clamp": {9: 1}}, "not a vertex"),
        ({"method": "wolff"}, "choose one of"),
    ],
)
def test_bad_parameters_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcftp.Ising(WHEEL, **options)


def test_the_depression_network(data):
    weights = np.loadtxt(data / "networks/EmpiricalWeightParameters.txt", skiprows=1)
    path = data / "networks/EmpiricalThresholdParameters.txt"
    field = np.loadtxt(path, skiprows=1, delimiter=",", usecols=1)
    with pytest.warns(UserWarning, match="diagonal"):
        sums = draw(
            jaxcftp.Ising(weights, field=field, values=(0, 1), method="heat_bath"), 10**6
        ).sum(1)
    for x, truth in ((sums == 0, 0.498953), (sums, 1.379283)):
        assert abs(x.mean() - truth) < 5 * stats.sem(x)


def test_the_supreme_court(data):
    weights, pairs = np.zeros((9, 9)), np.triu_indices(9, 1)
    weights[pairs] = np.loadtxt(data / "networks/Jij_ussc_unsorted.txt")
    field = np.loadtxt(data / "networks/hi_ussc_unsorted.txt")
    votes = 2 * np.genfromtxt(data / "networks/US_SupremeCourt_n9_N895.txt", delimiter=1) - 1
    x, y = (
        np.hstack([z, z[:, pairs[0]] * z[:, pairs[1]]])
        for z in (draw(jaxcftp.Ising(weights, field=field), 10_000), votes)
    )
    assert (abs(x.mean(0) - y.mean(0)) < 5 * stats.sem(x)).all()


def test_a_series_is_never_padded_and_a_mask_frees_a_vertex():
    graph = jaxcftp.grid(3)
    for field, message in ((pd.Series([1, 2]), "shape"), (pd.Series([1, 2], [1, 1]), "twice")):
        with pytest.raises(ValueError, match=message):
            jaxcftp.Ising(graph, field=field)
    model = jaxcftp.Ising(graph, clamp=np.ma.array([1, 1, -1], mask=[0, 1, 0]))
    np.testing.assert_array_equal(model.clamp, [1, np.nan, -1])
