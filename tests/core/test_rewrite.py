"""A user's step, rewritten in either layout, has the bits of the step itself."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

import jaxcftp
from jaxcftp.tracing import rewrite
from jaxcftp.tracing.fresh import Tracing
from jaxcftp.tracing.kernels import kernel_of
from tests.core.programs import MOVES, program
from tests.truth import plain_cftp, urn

LANES = 16


def agree(step, states, key=None, layouts=(False, True)):
    keys = random.split(random.key(1) if key is None else key, LANES)
    start = jax.tree.map(lambda x: np.stack([x] * LANES), states)
    kernel = kernel_of(jaxcftp.Exhaustive(step, states), Tracing(keys[0]))

    @jax.jit
    def moves(kernel, start, keys):
        forms = [dataclasses.replace(kernel, lanes_last=x) for x in layouts]
        rewritten = [x.by_lane(x._rewritten(x.laid_out(start), keys)) for x in forms]
        return jax.vmap(jax.vmap(step, (0, None)))(start, keys), *rewritten

    plain, *rewritten = moves(kernel, start, keys)
    assert any(len(np.unique(x, axis=0)) > 1 for x in jax.tree.leaves(plain))
    chex.assert_trees_all_equal(plain, *rewritten, strict=True)


@pytest.mark.parametrize("seed", range(len(MOVES)))
@pytest.mark.slow_except("5", "17")
def test_random_programs(seed):
    agree(*program(seed))


def test_real_draws_keep_their_last_bits():
    def step(x, key):
        a, b, c = random.split(key, 3)
        near = 0.3 * x + random.normal(a, x.shape)
        x = jnp.roll(near, 1) + jnp.roll(near, -1) + random.exponential(b)
        return x - x[:4].sum() / 7 + random.logistic(c)

    def lanes_last(step):
        return kernel_of(jaxcftp.Exhaustive(step, states)).in_tiles_of(LANES).lanes_last

    states = np.linspace(-1, 1, 80, dtype=np.float32).reshape(2, 40)
    agree(step, states, layouts=[lanes_last(step)])
    assert lanes_last(lambda x, key: 2.0 * (step(x, key) > 0) - 1)


def draws(x, key):
    return x + random.randint(random.split(key)[1], (3,), 0, 99).astype(x.dtype)


@pytest.mark.parametrize("setting", [jax.enable_x64, lambda on: jax.threefry_partitionable(not on)])
@pytest.mark.slow
def test_other_settings_give_their_own_bits(setting):
    with setting(True):
        agree(draws, np.zeros((2, 3), np.int32))


def test_another_generator():
    agree(draws, np.zeros((2, 3), np.int32), random.key(1, impl="philox4x32"))


def test_a_slightly_wrong_rewrite_is_seen(monkeypatch):
    monkeypatch.setitem(rewrite._RULES, "rev", lambda op, x: [x])
    with pytest.raises(AssertionError):
        agree(lambda x, key: draws(x, key)[::-1], np.zeros((2, 3), np.int32))


def test_threefry_is_written_out_inside_loops_and_branches():
    def step(n, key):
        def move(n, key):
            return jax.lax.cond(n > 1, jax.jit(urn), urn, n, random.fold_in(key, 1)), None

        return jax.lax.scan(move, n, random.split(key))[0]

    kernel = kernel_of(jaxcftp.Monotone(step, 0, 3)).in_tiles_of(LANES)
    text = str(jax.make_jaxpr(kernel.step)(kernel.start(LANES), random.split(random.key(0), LANES)))
    assert not any(name in text for name in ("random_bits", "random_split", "random_fold_in"))


def test_the_plain_step_runs_if_the_rewrite_fails(monkeypatch, caplog):
    monkeypatch.setattr(rewrite, "run", lambda *_: 1 / 0)
    model = jaxcftp.Monotone(lambda n, key: urn(n, random.fold_in(key, 5)), 0, 3)
    truth = plain_cftp(model, random.key(0), 40)
    np.testing.assert_array_equal(jaxcftp.sample(model, 0, 40).samples, truth)
    assert "failed to rewrite" in caplog.text and "ZeroDivisionError" in caplog.text
    caplog.clear()


def test_a_step_with_effects_has_them(caplog):
    caplog.set_level("INFO", "jaxcftp")
    seen = []

    def step(n, key):
        jax.debug.callback(lambda n: seen.append(int(n)), n)
        return urn(n, key)

    found = jaxcftp.sample(jaxcftp.Monotone(step, 0, 3, check=False), 0, 2).samples
    assert {0, 3} <= set(seen) and "side effects" in caplog.text
    np.testing.assert_array_equal(found, plain_cftp(jaxcftp.Monotone(urn, 0, 3), random.key(0), 2))


@pytest.mark.slow
def test_rolls_and_long_draws_of_a_large_state_keep_their_bits():
    def step(x, key):
        rolled = [jnp.roll(x, shift, axis) for shift in (1, -2) for axis in range(3)]
        halves = jnp.concatenate([x[:2], x[:2]]), jnp.concatenate([x[2:], -x[:2]])  # No rolls.
        noise = random.bits(key, x.shape, jnp.uint16).astype(x.dtype)
        return sum(x * weight for weight, x in enumerate([*rolled, *halves], 1)) + noise

    agree(step, np.arange(2 * 4 * 5 * 6, dtype=np.int32).reshape(2, 4, 5, 6))
