"""A sample is a function of the model and its key alone."""

import itertools

import chex
import jax
import numpy as np
import pytest

import jaxcftp
from tests.models.zoo import ZOO
from tests.truth import plain_cftp, urn

KEY, N = jax.random.key(5), 40


@pytest.fixture(scope="module", params=ZOO)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def case(name):
    model = ZOO[name]()
    return model, plain_cftp(model, KEY, N)


@pytest.mark.slow_except("monotone", "composed chain")
def test_every_driver_equals_a_plain_loop(case):
    model, truth = case
    assert len(np.unique(truth, axis=0)) > 1
    result = jaxcftp.sample(model, KEY, N)
    np.testing.assert_array_equal(result.samples, truth, strict=True)
    assert result.coalesced.all() and (result.horizon > 0).all()
    for options in (
        {"batch_size": 3},
        {"schedule": itertools.count(1)},
        {"schedule": [7, 10**4], "max_steps": 3000, "batch_size": 3},
        {"max_steps": 2**32 - 1},
    ):
        part = jaxcftp.sample(model, KEY, N - 11, start=11, **options)
        np.testing.assert_array_equal(part.samples, truth[11:])
    parts = list(jaxcftp.stream(model, KEY, N, batch_size=3))
    assert [len(x.samples) for x in parts] == [3] * 13 + [1]
    np.testing.assert_array_equal(np.concatenate([x.samples for x in parts]), truth)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(N))
    traced = jax.jit(jax.vmap(jaxcftp.sample_one, (None, 0)))(model, keys)
    assert traced.coalesced.all()
    np.testing.assert_array_equal(traced.samples, truth)


@pytest.mark.slow_except("composed chain")
def test_x64_changes_nothing(name, case):
    with jax.enable_x64(True):
        samples = jaxcftp.sample(ZOO[name](), KEY, N).samples
    np.testing.assert_array_equal(samples, case[1], strict=True)


def test_the_promised_keys_with_nothing_but_the_users_step():
    def sample(i):
        key, low, high = jax.random.fold_in(KEY, i), 0, 3
        for t in range(100, 0, -1):
            low, high = (step(x, jax.random.fold_in(key, t)) for x in (low, high))
        assert low == high
        return low

    step, first = jax.jit(urn), 2**32 - 12
    for model in (jaxcftp.Monotone(urn, 0, 3), jaxcftp.Exhaustive(urn, range(4))):
        samples = jaxcftp.sample(model, KEY, 12, start=first).samples
        assert samples.tolist() == [sample(first + i) for i in range(12)]


@pytest.mark.slow
def test_sample_one_under_scan_and_nested_vmap():
    model, keys = jaxcftp.Monotone(urn, 0, 3), jax.random.split(KEY, (3, 4))
    one = lambda key: jaxcftp.sample_one(model, key)  # noqa: E731
    scanned = jax.lax.map(lambda row: jax.lax.map(one, row), keys)
    chex.assert_trees_all_equal(jax.vmap(jax.vmap(one))(keys), scanned)
    assert scanned.samples[1, 2] == one(keys[1, 2]).samples


@pytest.mark.slow
def test_blocks_join_up():
    model = jaxcftp.Monotone(urn, 0, 3)
    whole = jaxcftp.sample(model, KEY, 3000).samples
    np.testing.assert_array_equal(jaxcftp.sample(model, KEY, 3000, batch_size=3).samples, whole)
    parts = [x.samples for x in jaxcftp.stream(model, KEY, 3000, batch_size=3)]
    np.testing.assert_array_equal(np.concatenate(parts), whole)
