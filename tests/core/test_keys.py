import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

import jaxcftp
from jaxcftp.core.keys import as_key, fold, threefry
from tests.truth import plain_cftp, urn

URN = jaxcftp.Monotone(urn, 0, 3)


def test_threefry_equals_jax():
    key, counters = np.split(np.random.default_rng(0).integers(2**32, size=202, dtype="u4"), [2])
    ours = threefry(*jnp.asarray(key), *counters.reshape(2, -1))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


@pytest.mark.parametrize("impl", ["threefry2x32", "threefry4x32", "philox4x32"])
@pytest.mark.slow_except("threefry2x32")
def test_fold_equals_fold_in(impl):
    key, data = jax.random.key(3, impl=impl), np.array([0, 1, 2**31, 2**32 - 1], np.uint32)
    assert (fold(key, data) == jnp.stack([jax.random.fold_in(key, x) for x in data])).all()
    samples = jaxcftp.sample(URN, key, 8).samples
    assert samples.tolist() == plain_cftp(URN, key, 8).tolist()


def test_three_spellings_of_a_key_agree():
    assert as_key(7) == as_key(jax.random.PRNGKey(7)) == as_key(np.int64(7)) == jax.random.key(7)
    assert as_key(2**32 + 7) != as_key(7)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg", "philox2x32"])
def test_unsafe_keys_are_refused(impl):
    for call in (lambda k: jaxcftp.sample(URN, k, 1), lambda k: jaxcftp.sample_one(URN, k)):
        with pytest.raises(ValueError, match=f"{impl} keys.*threefry2x32"):
            call(jax.random.key(0, impl=impl))
        with jax.default_prng_impl(impl), pytest.raises(ValueError, match=impl):
            call(jax.random.PRNGKey(0))


@pytest.mark.parametrize("key", [-1, 2**64, 0.5, "0", None, np.zeros(3)])
def test_other_things_are_not_keys(key):
    with pytest.raises((TypeError, ValueError), match="seed"):
        as_key(key)
