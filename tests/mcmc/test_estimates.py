import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

from jaxcftp import mcmc

WIDTH = 0.98


def log_p(x):
    return norm.logpdf(x).sum()


def log_f(x):
    return norm.logpdf(x, 0, WIDTH).sum()


def by_loop(x):
    return jax.lax.scan(lambda total, y: (total * norm.pdf(y, 0, WIDTH), None), 1.0, x)[0]


def with_a_constant(x):
    return jnp.exp(-x @ x / 2 / WIDTH**2) * (2 * np.pi * WIDTH**2) ** (-len(x) / 2)


def points(dimensions):
    return np.random.default_rng(0).normal(size=(500, dimensions))


def assert_right(estimate, x, unit=1.0):
    ratios = np.exp((stats.norm.logpdf(x, 0, WIDTH) - stats.norm.logpdf(x)).sum(1))
    truth = unit * ratios.mean(), unit * stats.sem(ratios)
    np.testing.assert_allclose(estimate[:2], truth, rtol=1e-3)


@pytest.mark.parametrize(
    "f, dimensions",
    [
        (lambda x: jnp.exp(log_f(x)), 60),  # only some draws underflow
        (jax.jit(lambda x: norm.pdf(x, 0, WIDTH).prod()), 400),
        (with_a_constant, 100),
        (by_loop, 100),
    ],
)
@pytest.mark.slow
def test_a_density_too_small_for_float32_is_integrated(f, dimensions):
    assert_right(mcmc.integrate(f, points(dimensions), log_p), points(dimensions))


@pytest.mark.parametrize("shift", [-600, 600])
def test_an_integral_whose_square_is_out_of_range_has_its_error(shift):
    estimate = mcmc.integrate(lambda x: jnp.exp(log_f(x) + shift), points(3), log_p)
    assert_right(estimate, points(3), np.exp(shift))


def test_what_float64_cannot_hold_is_refused_and_the_remedies_work():
    x = points(1000)
    with pytest.raises(ValueError, match="underflows.*log=True"):
        mcmc.integrate(lambda x: jnp.exp(log_f(x)), x, log_p)
    with pytest.raises(ValueError, match="0 at every draw.*log=True"):
        mcmc.integrate(with_a_constant, x, log_p)
    with pytest.raises(ValueError, match="pass log f - 900 with log=True"):
        mcmc.integrate(lambda x: log_f(x) + 900, x, log_p, log=True)
    assert_right(mcmc.integrate(log_f, x, log_p, log=True), x)


def test_a_true_zero_is_not_taken_for_underflow():
    x = np.float32([0.1, 0.1, 0.1, 2])
    assert mcmc.integrate(lambda x: (x > 0.1) * x, x).mean == 0.5
    assert mcmc.integrate(lambda x: jnp.log(x > 1), x, log=True).mean == 0.25
    assert mcmc.integrate(lambda x: jax.lax.cond(x > 9, jnp.exp, lambda x: 0 * x, x), x).mean == 0
    assert mcmc.integrate(lambda x: jnp.exp(-1e4 * (x > 1)), x).mean == 0.75


def test_a_change_behind_the_users_jit_is_followed():
    scale = [1.0]
    f, log_q = jax.jit(lambda x: scale[0] * x), jax.jit(lambda x: -np.log(scale[0]))
    assert mcmc.integrate(f, [1.0, 3.0], log_q).mean == pytest.approx(2)
    scale[0] = 3.0
    assert mcmc.integrate(f, [1.0, 3.0], log_q).mean == pytest.approx(18)


def test_draws_may_be_keys():
    keys = jax.random.split(jax.random.key(0), 100)
    mean = jax.vmap(jax.random.uniform)(keys).mean()
    assert mcmc.integrate(jax.random.uniform, keys).mean == pytest.approx(mean)
