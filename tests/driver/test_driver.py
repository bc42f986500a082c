import io
import itertools
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcftp
from jaxcftp.core import xla
from jaxcftp.driver import devices, planner, progress
from tests.truth import ALPHA, p_value, urn

URN = jaxcftp.Monotone(urn, 0, 3)
STUCK = jaxcftp.Exhaustive(lambda x, key: 1 - x, [0, 1])


def biased(p, n, key):
    return jnp.clip(n + jnp.where(jax.random.bernoulli(key, p), 1, -1), 0, 3)


def test_new_parameters_and_a_similar_n_do_not_compile_again(monkeypatch):
    def run(p, n):
        model = jaxcftp.Monotone(jax.tree_util.Partial(biased, p), 0, 3)
        return jaxcftp.sample(model, 0, n).samples

    run(0.5, 2000)
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("compiled"))
    for n in (1500, 2100):
        assert p_value(run(0.75, n), range(4), 3.0 ** np.arange(4)) > ALPHA


def test_a_result_has_the_len_of_its_samples_and_still_unpacks():
    result = jaxcftp.sample(URN, 0, 500)
    samples, coalesced, _ = result
    assert len(result) == len(result._replace(horizon=None)) == 500
    assert result[0] is samples and [*reversed(result)][1] is coalesced and len(tuple(result)) == 3
    assert jaxcftp.sample(URN, 0, 0) and repr(result).startswith("Result(samples=")
    with pytest.raises(TypeError, match="one sample"):
        len(jaxcftp.Result(1, True, 1))


def test_a_model_shows_its_step():
    assert repr(URN).startswith("Monotone(step=<function urn")


def test_too_few_steps_are_not_blamed_on_the_model():
    model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), 0.3, method="heat_bath")
    with pytest.raises(jaxcftp.CoalescenceError, match="few steps.*raise max_steps") as caught:
        jaxcftp.sample(model, 0, 1000, max_steps=4)
    assert "cold" not in str(caught.value)


@pytest.mark.parametrize("weights", [1.0, np.linspace(0.5, 1, 128)])
@pytest.mark.slow
def test_a_new_beta_does_not_compile_again(weights, monkeypatch):
    def run(beta, n):
        model = jaxcftp.Ising(
            jaxcftp.grid((8, 8), periodic=True), beta, weights=weights, method="heat_bath"
        )
        return jaxcftp.sample(model, 0, n, observe=model.energy).samples.mean()

    hot = run(0.1, 1000)
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("compiled"))
    assert run(0.2, 1100) < 1.5 * hot < 0


def test_a_users_own_coupling_is_one_plain_class():
    class Interval:
        def __init__(self, top):
            self.top = top

        def initial(self):
            return {"low": 0, "high": self.top}

        def advance(self, bounds, key):
            move = jax.random.rademacher(key, ())
            return {name: jnp.clip(x + move, 0, self.top) for name, x in bounds.items()}

        def met(self, bounds):
            return bounds["low"] == bounds["high"]

        def value(self, bounds, key):
            return bounds["low"]

    model = Interval(3)
    assert isinstance(model, jaxcftp.Coupling)
    ours, theirs = (jaxcftp.sample(x, 0, 500).samples for x in (model, URN))
    np.testing.assert_array_equal(ours, theirs)
    model.top = 5
    assert jaxcftp.sample(model, 0, 500).samples.max() == 5


@pytest.mark.slow
def test_pytree_states_a_reversed_order_and_observe():
    def step(state, key):
        a, b = jax.random.split(key)
        return {"a": urn(state["a"], a), "b": jax.vmap(urn)(state["b"], jax.random.split(b))}

    low, high = ({"a": x, "b": np.full(2, x, np.int32)} for x in (0, 3))
    model = jaxcftp.Monotone(step, high, low, leq=lambda x, y: x["a"] >= y["a"])
    states = jaxcftp.sample(model, 0, 4000).samples
    codes = jaxcftp.sample(model, 0, 4000, observe=lambda x: 4 * x["a"] + x["b"][1]).samples
    np.testing.assert_array_equal(codes, 4 * states["a"] + states["b"][:, 1])
    assert p_value(codes, range(16), np.ones(16)) > ALPHA


def test_python_numbers_take_the_steps_dtype():
    model = jaxcftp.Monotone(lambda n, key: urn(n, key).astype(jnp.int8), 0, 3)
    assert jaxcftp.sample(model, 0, 4).samples.dtype == np.int8


def test_no_samples():
    assert jaxcftp.sample(URN, 0, 0).samples.shape == (0,)
    assert list(jaxcftp.stream(URN, 0, 0)) == []


@pytest.mark.parametrize("schedule", [None, (2**k for k in itertools.count())])
@pytest.mark.slow
def test_a_hopeless_model_is_found_out_on_a_few_lanes(schedule):
    with (
        pytest.warns(RuntimeWarning, match="no sample has coalesced"),
        pytest.raises(jaxcftp.CoalescenceError, match="262,144 steps back.*max_steps") as caught,
    ):
        jaxcftp.sample(STUCK, 0, 10**6, max_steps=2**18, schedule=schedule)
    partial = caught.value.partial
    assert not partial.coalesced.any() and 1 <= (partial.horizon > 2048).sum() <= 4


@pytest.mark.parametrize(
    "options, remedy", [({"max_steps": 8}, "raise max_steps"), ({"schedule": [4, 8]}, "extend")]
)
def test_a_partial_result_agrees_with_the_whole(options, remedy):
    with pytest.raises(jaxcftp.CoalescenceError, match=remedy) as caught:
        jaxcftp.sample(URN, 0, 500, **options)
    samples, done, _ = caught.value.partial
    assert 0 < done.sum() < 500
    np.testing.assert_array_equal(samples[done], jaxcftp.sample(URN, 0, 500).samples[done])


def test_sample_one_reports_failure():
    result = jaxcftp.sample_one(STUCK, 0, max_steps=100)
    assert not result.coalesced and result.horizon == 100


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n": -1}, "n must be at least 0"),
        ({"n": 1e3}, "n must be an int"),
        ({"start": 2**32 - 1}, "32 bits"),
        ({"max_steps": 2**32}, "32 bits"),
        ({"schedule": [1, 2**32]}, "32 bits"),
        ({"schedule": [4, 4]}, "must increase"),
        ({"schedule": []}, "empty"),
        ({"schedule": 8}, "increasing horizons"),
        ({"batch_size": 0}, "batch_size"),
        ({"observe": "energy"}, "observe must be a function"),
        ({"devices": ["cpu"]}, "local_devices"),
        ({"model": urn}, "Wrap a step function"),
        ({"model": jaxcftp.Monotone(lambda n, k: n / 2, 0, 3)}, r"int32\[\] into float32"),
        ({"model": jaxcftp.Monotone(lambda n, k: n[None], 0, 3)}, r"into int32\[1\]"),
        ({"model": jaxcftp.Monotone(lambda n, k: (n, n), 0, 3)}, "structure"),
    ],
)
@pytest.mark.parametrize("driver", [jaxcftp.sample, jaxcftp.stream])
def test_bad_input_is_refused_before_compiling(driver, options, message, monkeypatch):
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("compiled"))
    with pytest.raises((ValueError, TypeError), match=message):
        driver(**{"model": URN, "key": 0, "n": 5} | options)


def test_bad_models_are_refused():
    with pytest.raises(ValueError, match="not below top"):
        jaxcftp.Monotone(urn, 3, 0)
    with pytest.raises(ValueError, match="one shape"):
        jaxcftp.Monotone(urn, np.zeros(2), np.ones(3))
    with pytest.raises(ValueError, match="all the states"):
        jaxcftp.Exhaustive(urn, 4)
    with pytest.raises(TypeError, match="use sample_one"):
        jax.jit(lambda key: jaxcftp.sample(URN, key, 1))(jax.random.key(0))


@pytest.mark.parametrize(
    "build",
    [
        lambda x: jaxcftp.Ising(jaxcftp.grid(3), jnp.sqrt(x)),
        lambda x: jaxcftp.Ising(jaxcftp.grid((8, 8)), 0.1, jnp.sqrt(x)),
        lambda x: jaxcftp.HardCore(jaxcftp.grid(3), x),
        lambda x: jaxcftp.PlanePartitions(2, 2, 2, x),
    ],
)
@pytest.mark.slow
def test_a_traced_parameter_out_of_range_is_no_sample(build):
    draw = jax.jit(lambda x: jaxcftp.sample_one(build(x), 0).coalesced)
    assert draw(0.25) and not draw(-1.0)


@pytest.mark.parametrize(
    "build", [lambda f: jaxcftp.Monotone(f, 0, 3), lambda f: jaxcftp.Exhaustive(f, range(4))]
)
def test_numpys_random_numbers_are_refused(build):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="jax.random"):
        jaxcftp.sample(build(lambda n, key: jnp.clip(n + int(rng.choice([-1, 1])), 0, 3)), 0, 9)


def test_an_output_too_large_for_memory():
    with pytest.raises(ValueError, match="GB.*stream.*observe"):
        jaxcftp.sample(jaxcftp.Ising(jaxcftp.grid((128, 128)), 0.1), 0, 2**31)


@pytest.mark.slow
def test_an_unknown_compiler_option_falls_back(monkeypatch):
    monkeypatch.setitem(xla.CPU_OPTIONS, "xla_no_such_option", True)
    fresh = jaxcftp.Monotone(lambda n, key: urn(n, key) + 0 * n, 0, 3)
    np.testing.assert_array_equal(*(jaxcftp.sample(x, 0, 9).samples for x in (fresh, URN)))


@pytest.mark.parametrize(
    "place, quiet_seconds, shown",
    [("terminal", 0, True), ("notebook", 0, True), ("terminal", 1e6, False), ("pipe", 0, False)],
)
def test_the_bar_shows_on_long_interactive_work(place, quiet_seconds, shown, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: place == "terminal"
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", object())
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet_seconds)
    jaxcftp.sample(URN, 0, 500)
    assert ("/500" in screen.getvalue()) == shown


@pytest.mark.slow
def test_ctrl_c_stops_a_run_that_would_take_days():
    code = """
import signal, warnings, jaxcftp
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job is told to ignore it
warnings.showwarning = lambda *_: print("running", flush=True)
model = jaxcftp.Ising(jaxcftp.grid((16, 16)), 2.0, method="heat_bath")
jaxcftp.sample(model, 0, 100, max_steps=2**32 - 1)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        guard = threading.Timer(120, process.kill)
        guard.start()
        assert process.stdout.readline() == "running\n"
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate()[1]
        guard.cancel()
    assert process.returncode == -signal.SIGINT


@pytest.mark.slow
def test_a_new_n_or_beta_compiles_nothing_until_that_has_lost_enough_time(monkeypatch):
    def draw(beta, n):
        jaxcftp.sample(jaxcftp.Ising(graph, beta, method="heat_bath"), 0, n)

    graph, compiles, compile = jaxcftp.grid((6, 10), periodic=True), [], xla.Lowered.compile
    draw(0.2, 100)
    monkeypatch.setattr(xla.Lowered, "compile", lambda x: compiles.append(x) or compile(x))
    monkeypatch.setattr(devices, "_COMPILE_SECONDS", 100.0)  # However busy this machine is.
    for beta, n in ((0.2, 1), (0.25, 10), (0.1, 5000), (0.3, 300)):
        draw(beta, n)
    assert not compiles
    monkeypatch.setattr(planner.Costs, "loss", lambda *_: 100.0)
    draw(0.2, 1), draw(0.2, 1)
    assert compiles


def test_our_programs_keep_their_barriers():
    """If XLA renames the pass that drops them, jobs still run, but they compile more slowly."""
    assert xla._can_keep_barriers("cpu")


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_jaxs_cache(tmp_path):
    script = f"""
import jax, jaxcftp
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
step = jax.jit(lambda n, key: jax.numpy.clip(n + jax.random.rademacher(key, ()), 0, 3))
jaxcftp.sample(jaxcftp.Monotone(step, 0, 3), 0, 100)
jaxcftp.sample(jaxcftp.Ising(jaxcftp.grid((8, 8)), 0.1), 0, 100)
"""
    kept = []
    for _ in range(2):
        subprocess.run([sys.executable, "-c", script], check=True)
        kept.append({x.name for x in tmp_path.glob("*-cache")})
    assert len(kept[0]) >= 6 and kept[1] == kept[0]
