"""Gradients and partition functions, against enumeration."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxcftp
from jaxcftp import checks, infer
from jaxcftp.models.spins.model import SpinModel
from tests.driver.test_driver import biased
from tests.truth import ALPHA, all_states

SQUARE = jaxcftp.grid((2, 2))
STATES = all_states((-1, 1), 4)


def statistic(x):
    return x.ravel()[0] * x.ravel()[3] + 3.0 + x.sum() / 4


def true_mean(theta):
    pairs = STATES[:, SQUARE.edges].prod(-1).sum(1)
    chances = jax.nn.softmax(theta[0] * (pairs + theta[1] * STATES.sum(1)))
    return chances @ jax.vmap(statistic)(STATES)


def estimate(theta, key, n):
    return infer.expectation(statistic, jaxcftp.Ising(SQUARE, *theta), key, n)


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.slow_except("3")
def test_the_gradient_is_unbiased_at_small_n(n):
    theta, keys = jnp.array([0.3, 0.4]), jax.random.split(jax.random.key(0), 40_000)
    both = jax.jit(
        jax.vmap(jax.value_and_grad(lambda theta, key: estimate(theta, key, n)), (None, 0))
    )
    found = np.column_stack(both(theta, keys))
    truth = np.append(*jax.value_and_grad(true_mean)(theta))
    assert stats.ttest_1samp(found, truth[None]).pvalue.min() > ALPHA
    # A baseline that held each sample's own value would shrink the gradient by 1 / 3.
    assert stats.ttest_1samp(found[:, 1:] * 2 / 3, truth[None, 1:]).pvalue.max() < ALPHA


@pytest.mark.slow
def test_its_value_is_the_mean_of_samples_and_f_may_be_a_pytree():
    model = jaxcftp.Ising(SQUARE, 0.2)
    found = infer.expectation(lambda x: {"x": x, "up": (x > 0).all()}, model, 0, 100)
    samples = jaxcftp.sample(model, 0, 100).samples
    np.testing.assert_allclose(found["x"], samples.mean(0), atol=1e-6)
    assert found["up"] == pytest.approx((samples > 0).all((1, 2)).mean())


@pytest.mark.slow
def test_optax_fits_a_model_as_a_pytree():
    optimizer, model = optax.adam(0.05), jaxcftp.Ising(SQUARE, 0.1, 0.1)

    @jax.jit
    def step(model, state, key):
        gradient = jax.grad(lambda m: (infer.expectation(statistic, m, key, 256) - 4) ** 2)(model)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(model, updates), state

    state = optimizer.init(model)
    for key in jax.random.split(jax.random.key(0), 100):
        model, state = step(model, state, key)
    states, chances = checks.exact_law(model)
    assert abs(chances @ jax.vmap(statistic)(states) - 4) < 0.1


@pytest.mark.slow
def test_what_would_be_wrong_is_nan_or_an_error():
    def mean(x):
        return infer.expectation(jnp.sum, jaxcftp.HardCore(SQUARE, x), 0, 4)

    assert np.isnan(jax.jit(jax.value_and_grad(mean))(-1.0)).all()
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jit(jax.grad(jax.grad(mean)))(1.0)

    def walk(p):
        return infer.expectation(abs, jaxcftp.Monotone(lambda n, k: biased(p, n, k), 0, 3), 0, 4)

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jit(jax.grad(walk))(0.5)


def test_equal_entries_keep_a_gradient_each():
    model = jaxcftp.Potts(jaxcftp.grid(1), 3, field=np.zeros(3), method="elimination")
    found = jax.jit(jax.grad(lambda m: infer.expectation(lambda x: x[0] == 0, m, 0, 20_000)))(model)
    assert found.field == pytest.approx(np.array([2, -1, -1]) / 9, abs=0.01)
    assert jaxcftp.Ising(SQUARE, 1, np.zeros((2, 2)), weights=np.ones(4)).weights.shape == (4,)


def test_a_value_that_rules_states_out_has_no_gradient():
    def mean(x):
        return infer.expectation(jnp.sum, jaxcftp.HardCore(jaxcftp.grid(2), x), 0, 4)

    value, slope = jax.jit(jax.value_and_grad(mean))(jnp.array([0.0, 1.0]))
    assert np.isfinite([value, slope[1]]).all() and np.isnan(slope[0])


def below(top, is_below=jnp.less):
    def log_target(x):
        return jnp.where(is_below(x, top), 0.0, -jnp.inf)

    return jaxcftp.IndependenceSampler(log_target, jax.random.uniform, lambda x: 0.0, 0.0)


@pytest.mark.parametrize(
    "build, jumps",
    [
        (below, True),
        (lambda h: below(h, lambda x, h: jnp.minimum(x, h) == x), True),
        (lambda h: below(h, lambda x, h: jnp.signbit(x - h)), True),
        (lambda h: below(h, lambda x, h: jnp.argmin(jnp.stack([h, x])) > 0), True),
        (lambda h: below(h, lambda x, h: jnp.isfinite(jnp.log(h - x))), True),
        (lambda h: jaxcftp.PointProcess(10, lambda r: jax.nn.sigmoid(r - h), 0.2, 1), False),
        (lambda h: jaxcftp.Strauss(10, 0.5, h, 1), True),
        (lambda h: jaxcftp.PointProcess(10, lambda r: jnp.where(r < h, 0.0, 1.0), 0.2, 1), True),
        (lambda h: jaxcftp.PointProcess(10, lambda r: jnp.where(r < 0.1, h, 1.0), 0.2, 1), False),
        (lambda h: jaxcftp.PointProcess(10, lambda r: jnp.minimum(r / h, 1), 0.2, 1), False),
        (lambda h: jaxcftp.Strauss(10 * h, h, 0.1, 1, most_intensity=10), False),
    ],
)
@pytest.mark.slow
def test_a_parameter_that_moves_a_jump_is_refused(build, jumps):
    slope = jax.grad(lambda h: infer.expectation(jnp.nansum, build(h), 0, 4))
    with pytest.raises(TypeError, match="moves a jump") if jumps else contextlib.nullcontext():
        jax.eval_shape(slope, 0.1)


def by_listing(model):
    return logsumexp(model.log_weight(checks.exact_law(model).states))


@pytest.mark.slow
def test_the_intervals_cover_the_truth_at_their_rate(monkeypatch):
    model = jaxcftp.Ising(jaxcftp.grid((2, 3)), 0.4, 0.2, clamp={1: -1}, method="heat_bath")
    monkeypatch.setattr(SpinModel, "exact_log_partition", lambda _: None)
    found = np.array([infer.log_partition(model, seed, error=0.05)[:2] for seed in range(150)])
    scores = (found[:, 0] - by_listing(model)) / found[:, 1]
    assert 0 < found[:, 1].max() <= 0.05
    assert stats.kstest(scores, "norm").pvalue > ALPHA
    for factor, fits in ((1, True), (1.6, False), (1 / 1.6, False)):  # error bars too short or long
        below = stats.chi2.cdf(np.sum((factor * scores) ** 2), len(scores))
        assert (min(below, 1 - below) > ALPHA) == fits
    assert stats.binomtest(int((abs(scores) < 1.96).sum()), 150, 0.95).pvalue > ALPHA


@pytest.mark.parametrize(
    "model", [jaxcftp.HardCore(jaxcftp.grid((3, 3)), 1.5), jaxcftp.RandomCluster(SQUARE, 0.4, 3)]
)
@pytest.mark.slow
def test_other_paths(model, monkeypatch):
    assert infer.log_partition(model, 0)[:2] == (pytest.approx(by_listing(model)), 0)
    monkeypatch.setattr(type(model), "exact_log_partition", lambda _: None)
    mean, error, _ = infer.log_partition(model, 0, error=0.01)
    assert 0 < error <= 0.01 and abs(mean - by_listing(model)) < 5 * error


@pytest.mark.slow
def test_a_transition_near_the_start_of_the_path_is_not_missed(monkeypatch):
    model = jaxcftp.Ising(jaxcftp.grid((2, 3)), 20_000, method="elimination")
    monkeypatch.setattr(SpinModel, "exact_log_partition", lambda _: None)
    mean, error, _ = infer.log_partition(model, 0)
    assert 0 < error <= 0.05 and abs(mean - 7 * 20_000 - np.log(2)) < 5 * error


@pytest.mark.slow
@pytest.mark.parametrize("field", [1e-3, 30, 1e5])
def test_the_intervals_cover_the_truth_when_one_field_is_on_another_scale(field, monkeypatch):
    model = jaxcftp.Ising(jaxcftp.grid((2, 3)), 0.4, {0: field}, method="heat_bath")
    truth = infer.log_partition(model, 0).mean
    monkeypatch.setattr(SpinModel, "exact_log_partition", lambda _: None)
    found = np.array([infer.log_partition(model, seed, error=0.2)[:2] for seed in range(40)])
    scores = abs(found[:, 0] - truth) / found[:, 1]
    assert scores.max() < 5
    assert stats.binomtest(int((scores < 1.96).sum()), 40, 0.95, "less").pvalue > 1e-3


@pytest.mark.slow
def test_an_estimate_that_saw_no_rare_event_does_not_claim_to_be_exact(monkeypatch):
    model = jaxcftp.HardCore(jaxcftp.Graph([], 6), 1e-5)
    monkeypatch.setattr(type(model), "exact_log_partition", lambda _: None)
    mean, error, _ = infer.log_partition(model, 0)
    assert abs(mean - 6 * np.log1p(1e-5)) < 3 * error


@pytest.mark.parametrize("q", [0, 0.7, 1, 1.6])
def test_macmahons_product(q):
    model = jaxcftp.PlanePartitions(2, 3, 2, q)
    assert infer.log_partition(model, 0)[:2] == (pytest.approx(by_listing(model)), 0)


def test_what_has_no_partition_function():
    with pytest.raises(TypeError, match="no partition function"):
        infer.log_partition(jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]]), 0)
    with pytest.raises(ValueError, match="positive"):
        infer.log_partition(jaxcftp.Ising(SQUARE), 0, error=0)
