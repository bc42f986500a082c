"""Variable elimination, and the log weights that it sums."""

import jax
import networkx as nx
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxcftp
from jaxcftp import checks, infer
from tests.truth import ALPHA, all_states, ising_law, p_value

RNG = np.random.default_rng(0)
GRAPH = jaxcftp.Graph([*nx.wheel_graph(6).edges, (6, 7), (6, 7)], 9)
WEIGHTS, FIELD = RNG.normal(size=12), RNG.normal(size=9)


@pytest.mark.parametrize("values, clamp", [((-1, 1), {}), ((0, 1), {0: 1, 3: 0, 4: 1})])
@pytest.mark.slow_except("values1-clamp1")
def test_the_law_the_log_weights_and_their_sum(values, clamp):
    def model(beta):
        options = {"weights": WEIGHTS, "values": values, "clamp": clamp, "method": "elimination"}
        return jaxcftp.Ising(GRAPH, beta, FIELD, **options)

    samples = jaxcftp.sample(model(0.8), 0, 200_000).samples
    for beta, fits in ((0.8, True), (0.84, False)):
        states, weights = ising_law(GRAPH.edges, 9, beta, FIELD, WEIGHTS, values, clamp)
        assert (p_value(samples, states, weights) > ALPHA) == fits
    logs = 0.8 * ((states[:, GRAPH.edges].prod(-1) @ WEIGHTS) + states @ FIELD)
    np.testing.assert_allclose(model(0.8).log_weight(states), logs, atol=1e-12)
    assert np.isfinite(model(0.8).log_weight(all_states(values, 9))).sum() == len(states)
    assert infer.log_partition(model(0.8), 0)[:2] == (pytest.approx(logsumexp(logs)), 0)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(99))
    traced = jax.jit(lambda b: jax.vmap(lambda k: jaxcftp.sample_one(model(b), k))(keys))(0.8)
    np.testing.assert_array_equal(traced.samples, samples[:99])


def test_auto_samples_a_small_glass_at_any_temperature():
    weights = np.triu(RNG.choice([-1.0, 1.0], (12, 12)), 1)
    for beta in (2, 1000):
        model = jaxcftp.Ising(weights, beta)
        law = ising_law(model.graph.edges, 12, beta, 0, model.graph.weights)
        assert model.method == "elimination"
        assert p_value(jaxcftp.sample(model, 0, 5000).samples, *law) > ALPHA


def test_and_a_thin_one_but_not_a_hot_or_wide_one():
    def method(shape, beta):
        graph = jaxcftp.grid(shape)
        return jaxcftp.Ising(graph, beta, weights=RNG.choice([-1.0, 1.0], len(graph.edges))).method

    assert method((3, 500), 3) == method((16, 16), 3) == "elimination"
    assert method((16, 16), 0.1) == method((40, 40), 3) == "heat_bath"


def test_too_wide_a_graph_is_refused_with_its_width_and_memory():
    with pytest.raises(ValueError, match="width 64, so its tables need .* GB"):
        jaxcftp.Ising(jaxcftp.grid((64, 64)), method="elimination")
    with pytest.raises(ValueError, match="width 39"):
        jaxcftp.Ising(nx.complete_graph(40), method="elimination")


def test_every_vertex_clamped():
    model = jaxcftp.Ising(jaxcftp.grid(2), 0.5, 1, clamp=[1, -1], method="elimination")
    assert jaxcftp.sample(model, 0, 1).samples.tolist() == [[1, -1]]
    assert infer.log_partition(model, 0).mean == -0.5


@pytest.mark.slow
def test_what_asks_about_a_chain_gets_one():
    model = jaxcftp.Ising(nx.complete_graph(4), -1.0)
    assert model.method == "elimination" and checks.coalescence_times(model, 0, 20).max() > 1
    with pytest.raises(TypeError, match="no chain"):
        checks.coalescence_times(jaxcftp.Ising(nx.path_graph(4), method="elimination"), 0, 1)


@pytest.mark.parametrize(
    "build, state, log_weight",
    [
        (lambda x: jaxcftp.Ising(jaxcftp.grid(3), x, 2), [1, 1, -1], lambda x: 2 * x),
        (lambda x: jaxcftp.Potts(jaxcftp.grid(3), 3, x), [2, 2, 0], lambda x: x),
        (lambda x: jaxcftp.HardCore(jaxcftp.grid(3), x), [1, 0, 1], lambda x: 2 * np.log(x)),
        (lambda x: jaxcftp.PlanePartitions(1, 2, 3, x), [[3, 1]], lambda x: 4 * np.log(x)),
        (
            lambda x: jaxcftp.RandomCluster(jaxcftp.grid(3), x, 3),
            [True, False],
            lambda x: np.log(9 * x * (1 - x)),
        ),
        (
            lambda x: jaxcftp.IndependenceSampler(lambda y: x * y, jax.random.uniform, abs, 1),
            0.5,
            lambda x: x / 2,
        ),
    ],
)
def test_each_log_weight_and_its_gradient(build, state, log_weight):
    batch = np.array([[state] * 2] * 3)
    np.testing.assert_allclose(build(0.3).log_weight(batch), np.full((3, 2), log_weight(0.3)), 1e-6)
    slope = (log_weight(0.3001) - log_weight(0.2999)) / 0.0002
    gradient = jax.jit(jax.grad(lambda x: build(x).log_weight(np.array(state))))(0.3)
    assert gradient == pytest.approx(slope, rel=1e-4)


def test_impossible_states_have_no_weight():
    assert jaxcftp.HardCore(jaxcftp.grid(2)).log_weight([1, 1]) == -np.inf
    assert jaxcftp.PlanePartitions(1, 2, 3).log_weight([[1, 2]]) == -np.inf
    assert jaxcftp.Ising(jaxcftp.grid(2)).log_weight([0, 1]) == -np.inf
