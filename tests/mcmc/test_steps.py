"""Each step moves as its matrix says, and each matrix keeps the law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import jaxcftp
from jaxcftp import checks, mcmc
from tests.truth import ALPHA, p_value

LOGS = np.random.default_rng(0).normal(size=(3, 3, 3))
LOGS[1, 1], LOGS[0, 2, 1] = -np.inf, -np.inf
STATES = np.argwhere(np.ones(LOGS.shape))
Q = np.random.default_rng(1).dirichlet(np.ones(27), 27)


def log_target(x):
    return jnp.where(((x >= 0) & (x < 3)).all(), jnp.asarray(LOGS)[tuple(x)], -np.inf)


def number(x):
    return 9 * x[0] + 3 * x[1] + x[2]


def hastings(**options):
    log_q = jnp.log(Q)
    step = mcmc.metropolis_hastings(
        log_target,
        lambda x, key: jnp.asarray(STATES)[jax.random.categorical(key, log_q[number(x)])],
        lambda y, x: log_q[number(x), number(y)],
        **options,
    )
    return step, mcmc.metropolis_hastings_matrix(LOGS, Q, **options)


def gibbs(blocks, **options):
    step = mcmc.gibbs([mcmc.conditional(log_target, b, range(3)) for b in blocks], **options)
    return step, mcmc.gibbs_matrix(LOGS, blocks, **options)


PAIRS = {
    "hastings": hastings,
    "barker": lambda: hastings(acceptance="barker"),
    "walk": lambda: (
        mcmc.random_walk(log_target, [1, 2, 1]),
        mcmc.random_walk_matrix(LOGS, [1, 2, 1]),
    ),
    "random scan": lambda: gibbs([0, 1, 2], weights=[1, 2, 5]),
    "systematic blocks": lambda: gibbs([2, [0, 1]], scan="systematic"),
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.slow_except("barker")
def test_a_step_moves_as_its_matrix_says(name):
    step, matrix = PAIRS[name]()
    law = np.exp(LOGS).ravel() / np.exp(LOGS).sum()
    np.testing.assert_allclose(checks.stationary_law(matrix), law, atol=1e-12)
    starts = np.random.default_rng(2).choice(27, 200_000, p=law)
    ends = mcmc.run(step, STATES[starts], 0, 1, observe=number)[:, 0]
    for moves, fits in ((matrix.toarray(), True), (matrix.toarray() + 0.1 * np.eye(27), False)):
        assert (
            p_value(27 * starts + ends, range(729), (law[:, None] * moves).ravel()) > ALPHA
        ) == fits


@given(
    arrays(float, (2, 3), elements=st.floats(-20, 20)), st.sampled_from(["metropolis", "barker"])
)
def test_matrices_keep_any_law(logs, acceptance):
    law = np.exp(logs).ravel() / np.exp(logs).sum()
    for matrix in (mcmc.random_walk_matrix(logs, acceptance=acceptance), mcmc.gibbs_matrix(logs)):
        assert checks.is_reversible(matrix, law)
    np.testing.assert_allclose(law @ mcmc.gibbs_matrix(logs, scan="systematic"), law)


@pytest.mark.slow
def test_a_continuous_walk_finds_its_support_and_keeps_the_law():
    step = mcmc.random_walk(lambda s: jnp.where(s["x"] > 0, -s["x"], -np.inf), 1.5)
    last = mcmc.run(step, {"x": np.full(20_000, -1e-9)}, 0, 400, thin=400)["x"][:, 0]
    assert (last > 0).mean() > 0.95
    exact = np.random.default_rng(0).exponential(size=20_000)
    last = mcmc.run(step, {"x": exact}, 0, 400, thin=400)["x"][:, 0]
    assert stats.kstest(last, "expon").pvalue > ALPHA > stats.kstest(1.08 * last, "expon").pvalue


def test_a_start_of_nan_density_is_left():
    last = mcmc.run(mcmc.random_walk(lambda x: jnp.log(x) - x, 0.5), [-0.1] * 99, 0, 99, thin=99)
    assert (last > 0).mean() > 0.5


@pytest.mark.slow
def test_the_runner_does_not_reuse_the_keys_that_made_its_starts():
    def step(x, key):
        return jax.random.bits(key, (), jnp.uint32)

    fold = jax.vmap(jax.random.fold_in, (None, 0))
    keys = jax.vmap(fold, (0, None))(fold(jax.random.key(0), np.arange(50)), np.arange(50))
    used = np.asarray(jax.vmap(jax.vmap(lambda key: step(0, key)))(keys))
    exact = jaxcftp.sample(jaxcftp.Monotone(step, np.uint32(0), np.uint32(2**32 - 1)), 0, 50)
    paths = mcmc.run(step, exact, 0, 48)
    assert np.isin(exact.samples, used).all() and not np.isin(paths, used).any()
    assert len(np.unique(paths)) == paths.size
    np.testing.assert_array_equal(mcmc.run(step, exact, 0, 48, thin=3), paths[:, 2::3])


@pytest.mark.slow
def test_only_the_states_that_are_kept_are_observed():
    step, seen = mcmc.random_walk(lambda x: -jnp.sum(x**2), 0.5), []

    def observe(x):
        jax.debug.callback(seen.append, x)
        return x

    paths = mcmc.run(step, np.zeros((1, 3)), 0, 300, thin=100, observe=observe)
    jax.effects_barrier()
    np.testing.assert_array_equal(paths, mcmc.run(step, np.zeros((1, 3)), 0, 300)[:, 99::100])
    np.testing.assert_array_equal(seen, paths[0])


def test_standard_errors_allow_for_autocorrelation():
    def step(x, key):
        return 0.9 * x + 0.19**0.5 * jax.random.normal(key)

    paths = mcmc.run(step, np.random.default_rng(0).normal(size=20), 0, 10_000)
    estimate = mcmc.integrate(lambda x: x, paths, chains=True)
    assert estimate.standard_error == pytest.approx((19 / paths.size) ** 0.5, rel=0.1)
    assert mcmc.integrate(lambda x: x, paths.ravel()).effective_size == paths.size
    area = mcmc.integrate(
        lambda x: jnp.exp(-x * x), paths, jax.scipy.stats.norm.logpdf, chains=True
    )
    assert abs(area.mean - np.pi**0.5) < 5 * area.standard_error < 0.05


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: mcmc.random_walk(log_target, 0), "positive"),
        (lambda: mcmc.random_walk(log_target, acceptance="glauber"), "metropolis, barker"),
        (lambda: mcmc.run(mcmc.random_walk(log_target, 2.0), STATES, 0, 1), "start from floats"),
        (lambda: mcmc.run(mcmc.conditional(log_target, 3, [0]), STATES, 0, 1), "only 3"),
        (lambda: mcmc.conditional(jnp.sum, 0, [0, 200])(np.zeros(1, "i1"), None), "do not fit"),
        (lambda: mcmc.run(lambda x, key: x, 0.0, 0, 1), "a row for each chain"),
        (lambda: mcmc.run(lambda x, key: x, [0.0], 0, 5, thin=2), "multiple"),
        (lambda: gibbs([0, 1, 2], weights=[1, 0, 1]), "positive"),
        (lambda: gibbs([0, 1]), "cover"),
        (lambda: mcmc.metropolis_hastings_matrix([0, 0], np.ones((2, 2))), "at most 1"),
        (lambda: mcmc.random_walk_matrix([0, np.nan]), "finite"),
        (lambda: mcmc.integrate(jnp.log, np.array([1.0, -1.0])), "finite"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
