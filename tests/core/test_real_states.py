"""Monotone chains on the reals, and on integers near their limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from scipy import stats

import jaxcftp
from jaxcftp import checks
from tests.truth import ALPHA


def halving(x, key):
    """It shifts a random bit in, so its law is uniform on [0, 1]."""
    return (x + jax.random.bernoulli(key)) / 2


def gaussian_gibbs(x, key):
    """On [0, 2]², with correlation 0.8. It is monotone but for rounding."""
    u, spread = jax.random.uniform(key, (2,)), 0.6
    for i in (0, 1):
        mean = 0.8 * x[1 - i]
        a, b = ndtr(-mean / spread), ndtr((2 - mean) / spread)
        x = x.at[i].set(jnp.clip(mean + spread * ndtri(a + u[i] * (b - a)), 0, 2))
    return x


@pytest.mark.slow
def test_a_sample_is_within_tolerance_of_the_exact_one_whatever_the_options():
    exact = jaxcftp.sample(jaxcftp.Monotone(halving, 0.0, 1.0), 0, 4000).samples
    assert stats.kstest(exact, "uniform").pvalue > ALPHA
    model = jaxcftp.Monotone(halving, 0.0, 1.0, tolerance=0.01)
    near = jaxcftp.sample(model, 0, 4000).samples
    assert 0.001 < abs(near - exact).max() <= 0.01
    for options in ({"schedule": [3, 1000]}, {"max_steps": 11}):
        np.testing.assert_array_equal(jaxcftp.sample(model, 0, 4000, **options).samples, near)
    key = jax.random.fold_in(jax.random.key(0), 5)
    assert jaxcftp.sample_one(model, key).samples == near[5]
    with pytest.raises(jaxcftp.CoalescenceError, match="4 steps back.*max_steps"):
        jaxcftp.sample(model, 0, 4000, max_steps=7)


@pytest.mark.slow
def test_rounding_is_no_breach_and_the_law_is_right():
    model = jaxcftp.Monotone(gaussian_gibbs, jnp.zeros(2), jnp.full(2, 2.0), tolerance=1e-5)
    assert checks.check_monotone(jaxcftp.Monotone(gaussian_gibbs, model.bottom, model.top)) is None
    x = jaxcftp.sample(model, 0, 20_000).samples[:, 0]

    def rejected(rho):
        points = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 10**6)
        return points[((points > 0) & (points < 2)).all(1), 0]

    assert stats.ks_2samp(x, rejected(0.8)).pvalue > ALPHA > stats.ks_2samp(x, rejected(0.6)).pvalue


@pytest.mark.parametrize("low, high", [(0.0, 1.0), (0.0, 1e-6), (1000.0, 1001.0)])
def test_a_small_real_breach_is_still_found(low, high):
    def step(ends, x, key):
        return ends[0] + (ends[1] - ends[0]) * jax.random.uniform(key) / 2 + (ends[1] - x) / 50

    model = jaxcftp.Monotone(jax.tree_util.Partial(step, np.float32([low, high])), low, high)
    with pytest.raises(ValueError, match="not monotone"):
        jaxcftp.sample(model, 0, 1)


@pytest.mark.parametrize("tolerance", [-1, np.nan, np.inf, "1e-6", [1, 2]])
def test_a_bad_tolerance(tolerance):
    with pytest.raises((TypeError, ValueError), match="tolerance"):
        jaxcftp.Monotone(halving, 0.0, 1.0, tolerance=tolerance)


def queue(n, key):
    return jnp.maximum(n + jnp.where(jax.random.bernoulli(key, 0.4), 1, -1), 0).astype(n.dtype)


@pytest.mark.parametrize("check", [True, False])
def test_bounds_that_wrap_round_are_an_error(check):
    with pytest.raises(ValueError, match="wrap.* round"):
        jaxcftp.sample(jaxcftp.Monotone(queue, 0, 2**31 - 1, check=check), 0, 100, max_steps=4096)


def test_nor_does_sample_one_call_them_coalesced():
    model, keys = jaxcftp.Monotone(queue, 0, 2**31 - 1), jax.random.split(jax.random.key(0), 50)
    result = jax.vmap(lambda key: jaxcftp.sample_one(model, key, max_steps=256))(keys)
    assert not result.coalesced.any()


@pytest.mark.parametrize(
    "model",
    [
        jaxcftp.Monotone(lambda n, key: n.astype(jnp.int8), 0, 200),
        jaxcftp.Monotone(queue, np.int64(0), np.int64(2**32 + 5)),
        jaxcftp.Exhaustive(queue, [0, 2**32]),
    ],
)
def test_states_that_do_not_fit_their_type_are_refused(model):
    with pytest.raises(ValueError, match="wrap round in the state's type"):
        jaxcftp.sample(model, 0, 1)


@pytest.mark.slow
def test_the_whole_of_a_small_type_may_be_used():
    def step(n, key):
        return jnp.clip(n.astype(int) + jax.random.randint(key, (), -9, 10), 0, 127).astype("i1")

    assert jaxcftp.sample(jaxcftp.Monotone(step, 0, 127), 0, 100).coalesced.all()


def test_traced_ends_the_wrong_way_round_give_no_sample():
    draw = jax.jit(lambda a, b: jaxcftp.sample_one(jaxcftp.Monotone(halving, a, b), 0).coalesced)
    assert draw(0.0, 1.0) and not draw(1.0, 0.0)


@pytest.mark.slow
def test_with_a_tolerance_sample_one_under_vmap_equals_sample():
    def step(x, key):
        shrink, shift = jax.random.uniform(key, (2,))
        return shrink * x + 0.5 * shift

    model, key = jaxcftp.Monotone(step, 0.0, 50.0, tolerance=1e-2, check=False), jax.random.key(0)
    mapped = jax.vmap(lambda i: jaxcftp.sample_one(model, jax.random.fold_in(key, i)).samples)
    np.testing.assert_allclose(mapped(np.arange(16)), jaxcftp.sample(model, key, 16).samples, 1e-6)
