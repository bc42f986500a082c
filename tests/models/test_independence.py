import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcftp
from tests.truth import ALPHA


def half_normal(log_bound, scale=1.0):
    return jaxcftp.IndependenceSampler(
        jax.tree_util.Partial(log_target, scale), jax.random.laplace, log_laplace, log_bound
    )


def log_target(scale, x):
    return jnp.where(x > 0, -((x / scale) ** 2) / 2, -np.inf)


def log_laplace(x):
    return -abs(x)


@pytest.mark.parametrize("log_bound", [0.5, 2.0])
def test_the_law_whether_the_bound_is_attained_or_loose(log_bound):
    right, wrong = (jaxcftp.sample(half_normal(log_bound, s), 0, 200_000) for s in (1.0, 0.98))
    assert stats.kstest(right.samples, "halfnorm").pvalue > ALPHA
    assert stats.kstest(wrong.samples, "halfnorm").pvalue < ALPHA


def test_a_proposal_above_the_bound_is_an_error_and_not_a_sample():
    with pytest.raises(ValueError, match="above log_bound"):
        jaxcftp.sample(half_normal(0.499), 0, 200_000)
    assert not jaxcftp.sample_one(half_normal(-50.0), 0).coalesced
    nan = jaxcftp.IndependenceSampler(jnp.log, jax.random.laplace, log_laplace, 99.0)
    with pytest.raises(ValueError, match="NaN"):
        jaxcftp.sample(nan, 0, 10)


def test_a_density_must_return_one_number():
    model = jaxcftp.IndependenceSampler(jnp.abs, lambda k: jax.random.normal(k, (2,)), jnp.sum, 0)
    with pytest.raises(ValueError, match="log_target must return one number"):
        jaxcftp.sample(model, 0, 1)


def test_large_logs_do_not_excuse_a_low_bound():
    model = jaxcftp.IndependenceSampler(
        lambda x: x - 1e6, jax.random.uniform, lambda x: 0, 0.6 - 1e6
    )
    with pytest.raises(ValueError, match="above log_bound"):
        jaxcftp.sample(model, 0, 100)
