"""A model for each row."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxcftp
from jaxcftp.driver import each
from tests.driver.test_driver import biased
from tests.truth import ALPHA, ising_law, p_value

KEY, N = jax.random.key(3), 20_000
LADDER = jaxcftp.grid((2, 3))


def walk(p):
    return jaxcftp.Monotone(lambda n, key: biased(p, n, key), 0, 3)


@pytest.mark.slow
def test_a_row_of_a_users_step_is_its_own_call_of_sample(monkeypatch):
    chances = np.array([0.25, 0.5, 0.75], np.float32)
    result = jaxcftp.sample_each(walk, chances, KEY, 50)
    assert result.samples.shape == result.coalesced.shape == result.horizon.shape == (3, 50)
    for j, p in enumerate(chances):
        model = jaxcftp.Monotone(jax.tree_util.Partial(biased, p), 0, 3)
        alone = jaxcftp.sample(model, jax.random.fold_in(KEY, j), 50).samples
        np.testing.assert_array_equal(result.samples[j], alone, strict=True)
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("compiled"))
    other = jaxcftp.sample_each(walk, [0.9, 0.5, 0.1, 0.3], KEY, 40).samples
    np.testing.assert_array_equal(other[1], result.samples[1, :40])


@pytest.mark.parametrize("method", ["heat_bath", "elimination", "random_cluster"])
@pytest.mark.slow_except("elimination")
def test_each_row_has_its_own_law(method):
    """The second is a ferromagnet only if half its vertices are flipped."""
    free, signs = np.full(6, np.nan), np.array([1, -1, 1, -1, 1, -1])
    rows = {
        "beta": [0.3, -0.4, 0.5],
        "field": [np.zeros(6), 0.3 * signs, np.full(6, 0.2)],
        "weights": np.random.default_rng(0).uniform(0.5, 1.5, (3, 7)),
        "clamp": [free, free, np.where(np.arange(6) == 4, 1, free)],
    }
    found = jaxcftp.sample_each(lambda row: jaxcftp.Ising(LADDER, **row, method=method), rows, 0, N)
    for j, samples in enumerate(found.samples):
        beta, field, weights = (rows[name][j] for name in ("beta", "field", "weights"))
        for factor, fits in ((1, True), (1.2, False)):
            law = ising_law(
                LADDER.edges, 6, factor * beta, field, weights, clamp={4: 1} if j == 2 else {}
            )
            assert (p_value(samples, *law) > ALPHA) == fits


@pytest.mark.slow
def test_auto_takes_both_sides_of_the_critical_point_and_no_row_depends_on_another():
    def energies(betas):
        def build(beta):
            return jaxcftp.Ising(jaxcftp.grid((12, 12), periodic=True), beta)

        return jaxcftp.sample_each(build, betas, 0, 64, observe=jaxcftp.Ising.energy).samples

    found = energies([0.2, 0.9, -0.9, 0.3])
    assert abs(found.mean(1) / 144 - [-0.43, -1.99, 1.99, -0.7]).max() < 0.1
    np.testing.assert_array_equal(energies([0.1, 0.9, 0.8, 0.3])[1::2], found[1::2])


@pytest.mark.slow
def test_auto_takes_cold_frustrated_rows_in_several_jobs(monkeypatch):
    monkeypatch.setattr(each, "_TABLE_BYTES", 600)
    graph, betas = nx.complete_graph(6), [-0.05, -3, -4, -5]
    found = jaxcftp.sample_each(lambda beta: jaxcftp.Ising(graph, beta), betas, 0, 2000).samples
    for beta, samples in zip(betas, found, strict=True):
        assert p_value(samples, *ising_law(list(graph.edges), 6, beta)) > ALPHA


def test_a_row_of_a_dataframe_is_matched_by_label():
    graph, rows = nx.path_graph("abc"), pd.DataFrame({"c": [1.0], "a": [np.nan], "b": [-1.0]})
    found = jaxcftp.sample_each(lambda x: jaxcftp.Ising(graph, 0.1, clamp=x), rows, 0, 200).samples
    assert [set(x) for x in found[0].T] == [{-1, 1}, {-1}, {1}]


def test_a_failure_names_its_row_and_the_rest_are_finished():
    def build(p):
        return jaxcftp.Exhaustive(
            lambda x, key: jnp.where(jax.random.bernoulli(key, p), 0, x), [0, 1]
        )

    with pytest.raises(jaxcftp.CoalescenceError, match="of row 2 ") as caught:
        jaxcftp.sample_each(build, [0.5, 0.5, 0, 0.5], 0, 4, max_steps=1000)
    assert caught.value.partial.coalesced.all(1).tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    "build, rows, message",
    [
        (walk, {"a": [1, 2], "b": [1]}, "equal length"),
        (walk, [[1, 2], [1]], "unequal length"),
        (walk, 0.5, "one row for each model"),
        (walk, ["a"], "arrays of numbers"),
        (lambda side: jaxcftp.Ising(jaxcftp.grid(int(side))), [2, 3], "share the graph"),
        (lambda beta: jaxcftp.Ising(LADDER, beta), [[1.0, 2.0]], "row 0, beta must be one number"),
        (lambda beta: jaxcftp.Ising(LADDER, beta), [0.1, np.nan], "row 1, beta is nan"),
        (lambda x: jaxcftp.Ising(LADDER, 0.1, clamp={0: x}), [1, np.nan, 0], "row 2, clamp holds"),
        (lambda x: jaxcftp.HardCore(LADDER, x), [1, -1], "row 1, fugacity"),
        (
            lambda x: jaxcftp.Ising(nx.cycle_graph(3), x, method="random_cluster"),
            [1, -1],
            "row 1, the",
        ),
        (
            lambda x: jaxcftp.Ising(LADDER, x, method="random_cluster"),
            [3, np.nan],
            "row 1, beta is",
        ),
        (
            lambda x: jaxcftp.Ising(LADDER, clamp={0: x}, method="random_cluster"),
            [1, 0],
            "row 1, clamp holds",
        ),
        (walk, [np.ones(2), np.ones(2)], "the rows or the columns"),
        (lambda x: jaxcftp.Strauss(x, 0.5, 0.1), [-1], "row 0, intensity"),
        (lambda top: jaxcftp.Monotone(walk(0.5).step, 0, top), [3, 2], "row 1, bottom or top"),
        (lambda p: p, [0.5], "not a model"),
    ],
)
def test_bad_rows_are_refused_before_any_sample(build, rows, message, monkeypatch):
    monkeypatch.setattr(each.Job, "fill", lambda *_, **__: pytest.fail("sampled"))
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcftp.sample_each(build, rows, 0)
