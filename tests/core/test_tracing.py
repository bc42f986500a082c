"""Every call samples the law that the user's code has now, and compiles only if that is new."""

import functools
import os
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.tree_util import Partial

import jaxcftp
from jaxcftp import mcmc
from jaxcftp.driver import devices
from jaxcftp.tracing import fresh
from jaxcftp.tracing.kernels import kernel_of
from tests.driver.test_driver import biased
from tests.truth import ALPHA, p_value

N = 2000


def is_law(samples, p):
    return p_value(samples, range(4), (p / (1 - p)) ** np.arange(4)) > ALPHA


def draw(step, **options):
    return jaxcftp.sample(jaxcftp.Monotone(step, 0, 3), 0, N, **options).samples


def no_compiling(monkeypatch):
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("compiled"))


def in_scan(f):
    def move(n, key):
        return f(n, key), None

    return lambda n, key: lax.scan(move, n, key[None])[0]


def as_method(f):
    class Chain:
        @functools.partial(jax.jit, static_argnums=0)
        def step(self, n, key):
            return f(n, key)

    return Chain().step


WRAPPERS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "inlined jit": functools.partial(jax.jit, inline=True),
    "jit of a partial": lambda f: jax.jit(functools.partial(lambda _, n, k: f(n, k), {})),
    "jitted method": as_method,
    "scan": in_scan,
    "cond": lambda f: lambda n, key: lax.cond(n > 9, f, f, n, key),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.slow_except("jit")
def test_a_change_is_followed_behind_whatever_jax_caches(wrap):
    settings = types.SimpleNamespace(p=0.1)
    step = wrap(lambda n, key: biased(settings.p, n, key))
    step(jnp.asarray(0), jax.random.key(0))
    for settings.p in (0.5, 0.75):
        assert is_law(draw(step), settings.p)


@pytest.mark.parametrize(
    "apply",
    [lambda f, x: jnp.piecewise(x, [x < 9], [f, 0.0]), lambda f, x: x[None].at[0].apply(f)[0]],
    ids=["piecewise", "apply"],
)
@pytest.mark.slow_except("piecewise")
def test_and_behind_functions_of_jaxs_that_take_a_function(apply):
    def chance(x):
        return settings.p + 0 * x

    def step(n, key):
        return biased(apply(chance, n * 1.0), n, key)

    settings = types.SimpleNamespace()
    for settings.p in (0.3, 0.75):
        model = jaxcftp.Monotone(step, 0, 3, check=False)
        assert is_law(jaxcftp.sample(model, 0, N).samples, settings.p)


def test_wherever_the_value_is_kept(monkeypatch):
    frame, table = pd.DataFrame({"p": [0.0]}), np.zeros(1, np.float32)
    for p in (0.5, 0.75):
        monkeypatch.setenv("CHANCE", str(p))
        frame.loc[0, "p"] = table[0] = p
        for read in (lambda: float(os.environ["CHANCE"]), frame.p.item, lambda: jnp.sum(table)):
            assert is_law(draw(lambda n, key, read=read: biased(read(), n, key)), p)


@pytest.mark.slow
def test_observe_leq_couplings_densities_and_forward_runs_follow_too():
    now = types.SimpleNamespace(x=0)
    read = jax.jit(lambda: now.x)

    class Fixed:
        def initial(self):
            return read()

        def advance(self, bounds, key):
            return bounds + read()

        def met(self, bounds):
            return bounds > read()

        def value(self, bounds, key):
            return read()

    fixed, urn = Fixed(), Partial(biased, 0.5)
    point = jaxcftp.IndependenceSampler(lambda x: 0.0, lambda k: read(), lambda x: 0.0, 0.0)
    for now.x in (1, 2):
        assert (draw(urn, observe=lambda n: read()) == now.x).all()
        for model in (fixed, point):
            assert jaxcftp.sample(model, 0, 1).samples == now.x
            assert jaxcftp.sample_one(model, 0).samples == now.x
        assert mcmc.run(lambda x, key: read(), [0], 0, 1) == now.x

    model = jaxcftp.Monotone(urn, 0, 3, leq=jax.jit(lambda x, y: (x <= y) & (y - x != now.x - 3)))
    jaxcftp.sample(model, 0, N)
    now.x = 5
    with pytest.raises(ValueError, match="not monotone|not extreme"):
        jaxcftp.sample(model, 0, N)


def test_a_model_given_to_the_users_jit_follows_too():
    def step(n, key):
        return n * 0 + level

    model, jitted = jaxcftp.Monotone(step, 0, 3), jax.jit(jaxcftp.sample_one)
    for level in (1, 2):
        assert jitted(model, 0).samples == level


def test_a_job_traces_once_and_new_arrays_compile_nothing(monkeypatch):
    traces, table = [], np.array([0.5], np.float32)

    def step(n, key):
        traces.append(None)
        return biased(jnp.sum(table), n, key)

    draw(step)
    no_compiling(monkeypatch)
    table[0], traces[:] = 0.75, []
    assert is_law(draw(step), 0.75) and len(traces) == 1


def test_other_compiled_functions_are_left_alone(monkeypatch):
    traces, study = [], types.SimpleNamespace(p=0.5, results=[])
    unrelated = jax.jit(lambda x: traces.append(x) or x)
    step = jax.jit(lambda n, key: biased(study.p, n, key))
    monkeypatch.setattr(fresh, "_axes", iter(range(10**9 + 1, 10**10)))
    for study.p in (0.5, 0.75):
        unrelated(1)
        study.results.append(draw(step))
    no_compiling(monkeypatch)
    draw(step), unrelated(1)
    assert len(traces) == 1


@pytest.mark.slow
def test_jaxs_caches_are_cleared_rarely_and_only_for_steps_that_hold_a_trace(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(None))
    for step, count in ((lambda n, key: n, 0), (jax.jit(lambda n, key: n), 2)):
        for _ in range(2 * fresh.CLEAR_EVERY):
            kernel_of(jaxcftp.Monotone(step, 0, 3))
        assert len(cleared) == count
    monkeypatch.setenv("JAXCFTP_CLEAR_CACHES", "0")
    for _ in range(fresh.CLEAR_EVERY):
        kernel_of(jaxcftp.Monotone(step, 0, 3))
    assert len(cleared) == count


@pytest.mark.slow
def test_a_stream_keeps_its_trace_and_its_arrays():
    def step(bound, n, key):
        return biased(p * bound[0] * jnp.sum(table), n, key)

    p, table, bound = 0.5, np.ones(1, np.float32), np.ones(64, np.float32)
    model = jaxcftp.Monotone(Partial(step, bound), 0, 3)
    whole = jaxcftp.sample(model, 0, N).samples
    parts = jaxcftp.stream(model, 0, N, schedule=[1, 4096])  # so far back, a few go first
    p = table[:] = bound[:] = 0.9
    np.testing.assert_array_equal(np.concatenate([x.samples for x in parts]), whole)


@pytest.mark.slow
def test_a_stream_keeps_its_settings():
    def step(n, key):  # its draws are float64 under x64
        return biased(0.5, n, key).astype(np.int32)

    model = jaxcftp.Monotone(step, np.int32(0), np.int32(3))
    with jax.enable_x64(True):
        whole = jaxcftp.sample(model, 0, 64).samples
        parts = jaxcftp.stream(model, 0, 64, schedule=[1, 4096])
    with jax.threefry_partitionable(False):
        np.testing.assert_array_equal(np.concatenate([x.samples for x in parts]), whole)
    assert (jaxcftp.sample(model, 0, 64).samples != whole).any()


def test_a_tile_is_sized_by_what_the_step_needs():
    def lanes(rows):
        data = np.ones((rows, 4), np.float32)
        target = Partial(lambda data, w: jax.nn.log_softmax(data * w).mean(), data)
        model = jaxcftp.IndependenceSampler(target, jax.random.uniform, lambda w: 0.0, 0.0)
        return devices.widest(kernel_of(model), 10, jax.devices("cpu")[0])

    assert lanes(1) >= 1024 and lanes(200_000) * 200_000 * 4 * 4 < 2**26


def test_an_observable_that_needs_much_memory_takes_a_few_lanes_at_a_time():
    def observe(n):
        return jnp.sort(n * jnp.arange(2**14))[-1]

    step = Partial(biased, 0.5)
    np.testing.assert_array_equal(draw(step, observe=observe), draw(step) * (2**14 - 1))
