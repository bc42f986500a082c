import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcftp
from jaxcftp import checks
from tests.models.zoo import ZOO
from tests.truth import urn


def metropolis_flip(x, key):
    """Neighbouring states can swap, though the two extremes never do."""
    site = jax.random.randint(key, (), 0, len(x))
    return x.at[site].set(jnp.where(x.sum() > 1, 1 - x[site], 1))


@pytest.mark.slow
def test_a_witness_really_breaks_the_order():
    model = jaxcftp.Monotone(metropolis_flip, np.zeros(12, np.int32), np.ones(12, np.int32))
    x, y, key = checks.check_monotone(model)
    assert (x <= y).all()
    assert not (metropolis_flip(jnp.array(x), key) <= metropolis_flip(jnp.array(y), key)).all()
    assert checks.check_monotone(jaxcftp.Monotone(urn, 0, 3)) is None


def test_sample_checks_by_default():
    def step(n, key):  # 1 and 2 sometimes swap
        u = jax.random.uniform(key)
        return jnp.where((u < 0.05) & (n % 3 > 0), 3 - n, jnp.where(u < 0.05, n, urn(n, key)))

    with pytest.raises(ValueError, match="not monotone: 1 is below 2.*check=False"):
        jaxcftp.sample(jaxcftp.Monotone(step, 0, 3), 0, 5)
    assert jaxcftp.sample(jaxcftp.Monotone(step, 0, 3, check=False), 0, 5).coalesced.all()


@pytest.mark.parametrize(
    "model, message",
    [
        (jaxcftp.Monotone(urn, 1, 3), "not extreme: 1 is not below 0"),
        (jaxcftp.Monotone(urn, 0, 2), "not extreme: 3 is not below 2"),
        (jaxcftp.Exhaustive(urn, range(3)), "reaches 3"),
    ],
)
def test_missing_states_are_caught(model, message):
    with pytest.raises(ValueError, match=message):
        list(jaxcftp.stream(model, 0, 5))


@pytest.mark.parametrize("name", ["monotone", "composed chain", "weighted"])
@pytest.mark.slow_except("monotone")
def test_coalescence_times_are_the_least_horizons(name):
    model = ZOO[name]()
    least = jaxcftp.sample(model, 0, 40, start=7, schedule=itertools.count(1)).horizon
    np.testing.assert_array_equal(checks.coalescence_times(model, 0, 40, start=7), least)


def test_the_mixing_bound_holds_and_is_not_vacuous():
    chain = jaxcftp.FiniteChain([[0.9, 0.1], [0.1, 0.9]])
    bound = checks.mixing_bound(checks.coalescence_times(chain, 0, 5000))
    distance = 0.8 ** np.arange(len(bound)) / 2
    assert bound[0] == 1 and (distance <= bound).all() and (bound < 3 * distance)[:15].all()
