"""`compare` and `check_invariance` pass correct samplers, and catch those that are a little off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import signal, stats

import jaxcftp
from experiments import false_alarms
from experiments.false_alarms import MODEL, gibbs_sweep, neighbours
from jaxcftp import checks, mcmc, plot
from jaxcftp.checks.autocorrelation import effective_size
from tests.models.zoo import ZOO
from tests.truth import ALPHA

CRITICAL = np.log(1 + np.sqrt(2)) / 2
TORUS = jaxcftp.Ising(jaxcftp.grid((32, 32), periodic=True), CRITICAL)


def autoregression(seed, correlation, chains, steps):
    """Stationary paths whose law at each step is standard normal."""
    noise = np.random.default_rng(seed).normal(size=(chains, steps))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise)


def normals(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.slow
def test_small_faults_are_caught_on_the_critical_torus():
    exact = jaxcftp.sample(TORUS, 1, 2000).samples
    assert checks.compare(exact, TORUS).p_value > 0.01
    stuck = exact.copy()
    stuck[:, 5, 7] = 1
    one_mode = exact * np.where(exact.sum((1, 2)) < 0, -1, 1).astype(np.int8)[:, None, None]
    repeated = np.random.default_rng(0).permutation(np.concatenate([exact[:1800], exact[:200]]))
    colder = jaxcftp.sample(jaxcftp.Ising(TORUS.graph, 1.005 * CRITICAL), 1, 2000)
    for samples in (one_mode, colder):
        assert checks.compare(samples, TORUS).p_value < ALPHA
    assert checks.compare(repeated, TORUS).statistics["repeated states"].p_value < ALPHA
    found = checks.compare(stuck, TORUS)
    assert found.p_value < ALPHA and found.statistics["sites"].entry == (5, 7)
    assert "sites at [5, 7]" in str(found)


@pytest.mark.parametrize(
    "name", ["lattice", "clusters", "sets", "tables", "points", "shuffling", "heights", "monotone"]
)
@pytest.mark.slow_except("monotone")
def test_each_kind_of_model_passes_itself_and_fails_a_selection(name):
    model = ZOO[name]()
    samples = jaxcftp.sample(model, 0, 2000).samples
    assert checks.compare(samples[:1000], model).p_value > ALPHA
    rows = np.nan_to_num(samples.reshape(2000, -1).astype(float))
    score = rows @ np.linspace(1, 2, rows.shape[1]) ** 2
    assert checks.compare(samples[score > np.quantile(score, 0.3)], model).p_value < ALPHA


def test_laws_with_one_mean_are_told_apart():
    reference, signs = normals(0, 4000), np.sign(normals(2, 2000))
    assert checks.compare(normals(1, 2000), reference).p_value > 0.01
    wider = checks.compare(1.2 * normals(1, 2000), reference)
    assert wider.p_value < ALPHA and wider.statistics["value"].differs_in == "spread"
    assert checks.compare(0.95 * signs + 0.3 * normals(1, 2000), reference).p_value < ALPHA


def test_a_users_statistics_name_what_is_off():
    ours, exact = {"x": normals(0, 1000, 2) + np.array([[0, 0.4]])}, {"x": normals(1, 1000, 2)}
    statistics = {"first": lambda s: s["x"][0], "$second": lambda s: float(s["x"][1])}
    found = checks.compare(ours, exact, statistics=statistics)
    assert found.worst == "$second" and found.p_value < ALPHA
    assert found.statistics["$second"].shift == pytest.approx(0.4, abs=0.15)
    ax = plot.comparison(found)
    ax.figure.canvas.draw()
    assert [x.get_title().split(":")[0] for x in ax.child_axes] == ["first", "$second"]
    pyplot.close(ax.figure)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.9, 0.99])
def test_the_effective_size_is_arvizs(correlation):
    arviz = pytest.importorskip("arviz_stats.base")
    paths = autoregression(0, correlation, 4, 20_000)
    found = effective_size(paths)
    assert found == pytest.approx(float(arviz.array_stats.ess(paths, method="mean")), rel=0.02)
    assert found == pytest.approx(paths.size * (1 - correlation) / (1 + correlation), rel=0.3)


def test_chains_are_judged_by_their_effective_size():
    paths, reference = autoregression(0, 0.95, 4, 5000), normals(1, 5000)
    found = checks.compare(paths, reference, chains=True)
    assert found.p_value > 0.01 and 300 < found.effective_size < 800
    assert checks.compare(paths + 0.4, reference, chains=True).p_value < ALPHA
    with pytest.warns(RuntimeWarning, match="too short to judge"):
        short = checks.compare(paths[:, :100], reference, chains=True)
    assert short.too_short and not short.p_value > 0.01


def test_a_path_given_as_independent_samples_draws_a_warning():
    path, reference = autoregression(0, 0.9, 1, 2000)[0], normals(1, 2000)
    for check in (
        lambda: checks.compare(path, reference),
        lambda: checks.two_sample(path, reference),
        lambda: checks.goodness_of_fit(1 * (path > 0), [0.5, 0.5]),
    ):
        with pytest.warns(RuntimeWarning, match="not independent"):
            check()


@pytest.mark.slow
def test_invariance_catches_a_missing_hastings_ratio_and_a_simultaneous_update():
    def all_at_once(x, key):
        chance = jax.nn.sigmoid(2 * MODEL.beta * neighbours(x))
        return jnp.where(jax.random.uniform(key, x.shape) < chance, 1, -1)

    def metropolis(has_ratio):
        def step(x, key):
            site, spin, accept = jax.random.split(key, 3)
            i, j = jax.random.randint(site, (2,), 0, 8)
            new = jnp.where(jax.random.bernoulli(spin, 0.7), 1, -1).astype(x.dtype)
            change = new - x[i, j]
            log_ratio = MODEL.beta * neighbours(x)[i, j] * change
            log_ratio -= has_ratio * np.log(0.7 / 0.3) * change / 2
            is_taken = jnp.log(jax.random.uniform(accept)) < log_ratio
            return jnp.where(is_taken, x.at[i, j].set(new), x)

        return step

    for step in (gibbs_sweep, metropolis(True)):
        assert checks.check_invariance(step, MODEL).p_value > 0.01
    for step in (all_at_once, metropolis(False)):
        assert checks.check_invariance(step, MODEL).p_value < ALPHA


def test_invariance_on_a_small_chain():
    def walk(up):
        return lambda n, key: jnp.clip(n + jnp.where(jax.random.uniform(key) < up, 1, -1), 0, 3)

    model = jaxcftp.Monotone(walk(0.4), 0, 3, check=False)
    assert checks.check_invariance(walk(0.4), model).p_value > 0.01
    assert checks.check_invariance(walk(0.45), model).p_value < ALPHA


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains are too short")
@pytest.mark.parametrize("case", [x for x in false_alarms.CASES if "4,000" not in x])
def test_false_alarms_are_no_more_frequent_than_their_level(case):
    found = false_alarms.p_values(case, 40)
    assert not np.isnan(found).any()
    for level in (*false_alarms.LEVELS, 0.3):
        alarms = int(np.sum(found <= level))
        assert stats.binomtest(alarms, 40, level, "greater").pvalue > 1e-3


def test_values_that_the_model_lacks_and_other_bad_input():
    model = jaxcftp.Ising(jaxcftp.grid((2, 2)), 0.3)
    bits = np.random.default_rng(0).integers(2, size=(50, 2, 2))
    with pytest.raises(ValueError, match=r"the value 0, but this model's values are \[-1, 1\]"):
        checks.compare(bits, model)
    with pytest.warns(UserWarning, match="values"):
        model.energy(bits)
    with pytest.raises(ValueError, match="the value 0"):
        checks.check_invariance(lambda x, key: (x + 1) // 2, model, n=16, steps=1)
    with pytest.raises(ValueError, match="use chains=True"):
        checks.compare(normals(0, 10, 20, 3), normals(1, 50, 3))
    with pytest.raises(TypeError, match="samples come first"):
        checks.compare(model, bits)


@pytest.mark.slow
def test_a_gibbs_chain_is_passed_only_at_the_right_temperature():
    paths = mcmc.run(gibbs_sweep, jaxcftp.sample(MODEL, 0, 32).samples, 0, 1000)
    assert checks.compare(paths, MODEL, chains=True).p_value > 0.01
    assert checks.compare(paths, jaxcftp.Ising(MODEL.graph, 0.38), chains=True).p_value < ALPHA


def test_chains_with_their_axes_swapped_give_a_warning():
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(20, 1000))
    for step in range(1, 1000):
        paths[:, step] = 0.8 * paths[:, step - 1] + 0.6 * paths[:, step]
    exact = rng.normal(size=5000)
    assert checks.compare(paths, exact, chains=True).p_value > 1e-6
    with pytest.warns(RuntimeWarning, match="swapaxes"):
        checks.compare(paths.T, exact, chains=True)
