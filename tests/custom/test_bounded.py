"""`Bounded` gives the samples of `Exhaustive` and `Monotone`, and says when it cannot."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy import special
from jax.tree_util import Partial
from scipy import stats

import jaxcftp
from experiments.benchmark import steps
from jaxcftp import Bounded, checks, plot
from jaxcftp.custom import spot_checks
from jaxcftp.tracing.intervals import derive, run
from jaxcftp.tracing.intervals.ranges import Range
from tests.custom import chains
from tests.driver.test_driver import biased
from tests.truth import ALPHA, plain_cftp, urn


def draw(model, n=256, **options):
    return jaxcftp.sample(model, 0, n, **{"max_steps": 2**13} | options).samples


def agrees_with_every_copy(name):
    """Only the copies are followed from a fixed horizon, which spares their compiling a pilot."""
    step, bottom, top = chains.SMALL[name]()
    found = jaxcftp.sample(
        Bounded(step, bottom, top, check=False), 0, 64, schedule=[4096], batch_size=32
    )
    copies = jaxcftp.Exhaustive(step, chains.every_state(bottom, top), check=False)
    expected = draw(copies, 64, schedule=[64, 512, 4096], batch_size=32)
    return jax.tree.all(jax.tree.map(np.array_equal, found.samples, expected))


@pytest.mark.parametrize("name", chains.SMALL)
@pytest.mark.slow_except("tandem by switch")
def test_the_samples_are_those_of_a_copy_from_every_state(name):
    assert agrees_with_every_copy(name)


@pytest.mark.slow
def test_a_slightly_unsound_rule_gives_other_samples(monkeypatch):
    def forgets_the_high_end(site, a, b):
        return Range(site(a.low, b.low), site(a.low, b.high))

    monkeypatch.setitem(run.RULES, "add", forgets_the_high_end)
    derive._traced.cache_clear()
    try:
        step, bottom, top = chains.SMALL["Ehrenfest"]()
        wrong = draw(Bounded(step, bottom, top), schedule=[4, 4096])
    finally:
        derive._traced.cache_clear()
    assert not np.array_equal(wrong, draw(jaxcftp.Exhaustive(step, range(top + 1))))


def lindley(wait, key):
    service, gap = random.exponential(key, (2,))
    return jnp.clip(wait + 0.5 * service - gap, 0, 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step, ends, tolerance",
    [
        (steps.rolled, steps.spins(np.int8), 0),
        (steps.dice, (0, steps.LONGEST), 0),
        (lindley, (0.0, 20.0), 0),
        (lambda x, key: jnp.exp(x / 4) * random.uniform(key), (0.0, 2.0), 1e-3),
        (lambda x, key: (x + random.bernoulli(key)) / 2, (0.0, 1.0), 1e-3),
    ],
)
def test_the_samples_are_those_of_a_sandwich(step, ends, tolerance):
    models = (
        cls(step, *ends, tolerance=tolerance, check=False) for cls in (Bounded, jaxcftp.Monotone)
    )
    np.testing.assert_array_equal(*(draw(x, 64) for x in models), strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("chain, size", [(chains.parallel_counters, 500), (chains.metropolis, 30)])
def test_large_states_close(chain, size):
    assert jaxcftp.sample(Bounded(*chain(size)), 0, 16, max_steps=2**13).coalesced.all()


@pytest.mark.slow
def test_a_conditional_sees_that_the_terms_of_other_entries_cancel():
    model = Bounded(*chains.gibbs("systematic", 24, blocks=[0]))
    after = jax.jit(jax.vmap(lambda key: model.advance(model.initial(), key)))(
        random.split(random.key(0), 400)
    )
    assert np.mean(after.low[0][..., 0] == after.high[0][..., 0]) > 0.4


def reverting(x, key):
    return x + 0.25 * (1 - x) + random.normal(key)


def truncated_normals(z, key):
    def drawn(other, u):
        mean = -0.5 * other
        a, b = special.ndtr(-mean), special.ndtr(3 - mean)
        return jnp.clip(mean + special.ndtri(a + u * (b - a)), 0, 3)

    u = random.uniform(key, (2,))
    x = drawn(z[1], u[0])
    return jnp.stack([x, drawn(x, u[1])])


@pytest.mark.slow
def test_real_states_with_infinite_ends():
    samples = draw(Bounded(reverting, -np.inf, np.inf, tolerance=1e-4), 20_000)
    sd = (1 - 0.75**2) ** -0.5
    assert stats.kstest(samples, stats.norm(1, sd).cdf).pvalue > ALPHA
    assert stats.kstest(samples, stats.norm(1.1, sd).cdf).pvalue < ALPHA

    def waiting(time, key):  # Infinity is a state here, and the only one that leads to 5.
        return jnp.where(jnp.isinf(time), 5.0, jnp.where(random.bernoulli(key), jnp.inf, 1.0))

    expected = draw(jaxcftp.Exhaustive(waiting, [1.0, 5.0, np.inf]))
    np.testing.assert_array_equal(
        draw(Bounded(waiting, 0.0, np.inf), schedule=[1, 2, 64]), expected
    )


@pytest.mark.slow
def test_a_gibbs_sampler_by_the_inverse_cdf():
    samples = draw(Bounded(truncated_normals, [0.0, 0.0], [3.0, 3.0], tolerance=1e-4), 8000)
    grid = np.linspace(0, 3, 601)
    for coupling, fits in ((0.5, True), (0.2, False)):
        density = np.exp(-(grid[:, None] ** 2 + grid**2) / 2 - coupling * np.outer(grid, grid)).sum(
            1
        )
        cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
        uniform = np.interp(samples[:, 0], grid, cumulative / cumulative[-1])
        assert (stats.kstest(uniform, "uniform").pvalue > ALPHA) == fits


@pytest.mark.slow
def test_it_has_all_that_monotone_has(tmp_path):
    model, sandwich = (
        Bounded(Partial(biased, 0.4), 0, 3),
        jaxcftp.Monotone(Partial(biased, 0.4), 0, 3),
    )
    expected, key = draw(sandwich), random.key(0)
    np.testing.assert_array_equal(plain_cftp(model, key, 4), expected[:4])
    assert jax.jit(jaxcftp.sample_one)(model, random.fold_in(key, 3)).samples == expected[3]
    jaxcftp.io.sample_to(tmp_path, model, 0, 256)
    np.testing.assert_array_equal(jaxcftp.io.load(tmp_path).samples, expected)
    with pytest.raises(ValueError, match="top"):
        jaxcftp.io.sample_to(tmp_path, Bounded(Partial(biased, 0.4), 0, 4), 0, 256)
    np.testing.assert_array_equal(*(checks.coalescence_times(x, 0, 32) for x in (model, sandwich)))
    lines = [plot.sandwich(x, 0).lines for x in (model, sandwich)]
    chex.assert_trees_all_equal(*([x.get_ydata() for x in each] for each in lines))

    def rows(cls):
        def build(row):
            return cls(lambda n, key: jnp.minimum(biased(row[0], n, key), row[1]), 0, row[1])

        return jaxcftp.sample_each(build, (np.array([0.3, 0.7]), np.array([2, 3])), 0, 64).samples

    np.testing.assert_array_equal(rows(Bounded), rows(jaxcftp.Monotone))


def test_it_follows_a_changed_array_without_compiling(monkeypatch):
    chance = np.array([0.0])
    model = Bounded(lambda n, key: biased(chance, n, key)[0], 0, 3)
    assert not draw(model, schedule=[8]).any()
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("compiled"))
    chance[0] = 1
    assert (draw(model, schedule=[8]) == 3).all()


@pytest.mark.parametrize("cls", [Bounded, jaxcftp.Monotone])
def test_lists_as_ends(cls):
    assert jax.eval_shape(
        jaxcftp.sample_one, cls(lambda x, key: x // 2, [0, 0], [3, 5]), 0
    ).samples.shape == (2,)
    as_a_list = cls(lambda x, key: [urn(n, key) for n in x], [0, 0], [3, 3])
    assert isinstance(jax.eval_shape(jaxcftp.sample_one, as_a_list, 0).samples, list)


@pytest.mark.parametrize(
    "step, message",
    [
        (lambda x, key: random.gamma(key, x + 1.0).astype(int), "random_gamma.*transform the draw"),
        (lambda x, key: random.poisson(key, x), "depends on the state"),
        (lambda x, key: urn(x, random.fold_in(key, x)), "random_fold_in"),
        (lambda x, key: lax.while_loop(lambda x: x > 1, lambda x: x - 2, x), "number of rounds"),
        (lambda x, key: jnp.fft.fft(x[None]).real[0].astype(int), "complex"),
        (lambda x, key: x[None].at[0].apply(jnp.negative)[0], "function of its own"),
    ],
)
def test_an_operation_with_no_rule_is_refused_with_its_line(step, message):
    with pytest.raises(TypeError, match=message) as caught:
        draw(Bounded(step, 0, 3))
    assert f"Line {step.__code__.co_firstlineno} of {__file__}" in str(caught.value)


@pytest.mark.slow
def test_a_step_that_leaves_the_box_is_an_error():
    def unclipped(n, key):
        return jnp.maximum(n + jnp.where(random.bernoulli(key, 0.05), 1, -1), 0)

    with pytest.raises(ValueError, match="one key moves 9 to 10"):
        draw(Bounded(unclipped, 0, 9))
    # The chain seldom goes near 9, so only the high corner of the first bounds shows it.
    with pytest.raises(ValueError, match="left the box"):
        draw(Bounded(unclipped, 0, 9, check=False))
    with pytest.raises(ValueError, match="NaN"):
        draw(Bounded(lambda x, key: jnp.log(0 * x - 1), 0.0, 1.0, check=False))
    with pytest.raises(ValueError, match="cannot be replayed"):
        calls = itertools.count()
        draw(Bounded(lambda x, key: jnp.int32(next(calls) % 4), 0, 3))


@pytest.mark.slow
def test_bounds_that_stay_wide_are_named():
    def step(state, key):
        return {
            "walk": urn(state["walk"], key),
            "turns": state["turns"].at[0].set(0).at[1].multiply(-1),
        }

    model = Bounded(
        step, {"walk": 0, "turns": -np.ones(2, int)}, {"walk": 3, "turns": np.ones(2, int)}
    )
    with pytest.raises(jaxcftp.CoalescenceError, match="whose bounds close") as caught:
        draw(model, max_steps=256)
    assert "state['turns'][1] (last bounds: -1 to 1)" in str(caught.value)
    assert "walk" not in str(caught.value)


def test_a_refusal_by_monotone_shows_both_results():
    with pytest.raises(ValueError, match="moves them to 3 and 0.*Use Bounded"):
        draw(jaxcftp.Monotone(lambda n, key: 3 - n, 0, 3))


@pytest.mark.parametrize("ends", [(3, 0), ([0, 2], [1, 1]), (0, [1, 1]), (0j, 1j), (np.nan, 1.0)])
def test_bad_ends(ends):
    with pytest.raises((ValueError, TypeError), match="bottom|bools, ints or floats"):
        Bounded(urn, *ends)


@pytest.mark.parametrize("kind", ["Monotone", "Bounded", "Exhaustive"])
@pytest.mark.slow_except("Monotone")
def test_the_check_of_a_sound_step_compiles_no_search_of_its_own(kind, monkeypatch):
    def step(n, key):
        return n // 2 + 3 * jax.random.bernoulli(key, 0.37)

    for name in ("_search", "_walks", "_one_step"):
        monkeypatch.setattr(spot_checks, name, lambda *_: pytest.fail("a search was compiled"))
    ends = [range(6)] if kind == "Exhaustive" else [0, 5]
    assert set(jaxcftp.sample(getattr(jaxcftp, kind)(step, *ends), 0, 64).samples) <= {*range(6)}
