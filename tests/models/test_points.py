"""Point processes, against closed forms, an identity, and another program's means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special, stats
from scipy.spatial import cKDTree

import jaxcftp
from tests.truth import ALPHA, p_value, words

N = 4000
advance = jax.jit(lambda model, bounds, key: model.advance(bounds, key))


def draw(model, n=N, **options):
    return jaxcftp.sample(model, 0, n, **options).samples


def patterns(samples):
    return [x[~np.isnan(x[:, 0])].astype(float) for x in samples]


@pytest.mark.slow
def test_tonks_law_of_hard_rods():
    """Given n rods, the gaps beyond their length are those of n uniform points."""
    model, counts = jaxcftp.Strauss(20, 0, 0.05, 1), np.arange(21)
    samples = draw(model, 20_000)
    for intensity, fits in ((20, True), (21, False)):
        logs = special.xlogy(counts, intensity * (1 - (counts - 1) * 0.05)) - special.gammaln(
            counts + 1
        )
        assert (p_value(np.asarray(model.count(samples)), counts, np.exp(logs)) > ALPHA) == fits
    rods = [np.sort(x[:, 0]) for x in patterns(samples)]
    free = np.concatenate([(x - 0.05 * np.arange(len(x))) / (1.05 - 0.05 * len(x)) for x in rods])
    assert stats.kstest(free, "uniform").pvalue > ALPHA
    assert min(np.diff(x).min(initial=1) for x in rods) > 0.05 - 1e-6


@pytest.mark.slow
def test_the_poisson_case():
    model = jaxcftp.Strauss(100, 1, 0.05)
    samples, counts = draw(model), np.arange(200)
    for mean, fits in ((100, True), (102, False)):
        assert (
            p_value(np.asarray(model.count(samples)), counts, stats.poisson.pmf(counts, mean))
            > ALPHA
        ) == fits
    boxes = (np.concatenate(patterns(samples)) * 13).astype(int) @ [13, 1]
    assert p_value(boxes, range(169), np.ones(169)) > ALPHA


@pytest.mark.parametrize(
    "parameters, points, pairs",
    [
        ((100, 0.5, 0.05), (74.79, 0.12), (11.28, 0.06)),
        ((100, 0, 0.05), (59.71, 0.10), (0, 0)),
        ((2700, 0.5, 0.01), (1967, 4), (328, 2)),
    ],
)
@pytest.mark.slow_except("parameters0-points0-pairs0")
def test_the_means_that_spatstat_draws(parameters, points, pairs):
    """From spatstat.random 3.1-3, with expand=FALSE: each a mean and its standard error."""
    model = jaxcftp.Strauss(*parameters)
    samples = draw(model, N if parameters[0] < 1000 else 64)
    for found, (mean, error) in (
        (model.count(samples), points),
        (model.close_pairs(samples), pairs),
    ):
        assert abs(found.mean() - mean) <= 5 * np.hypot(error, stats.sem(found))


def rising(point):
    return 60 * (0.2 + point[0]) / 1.2


def diggle_gratton(reach, r):
    return jnp.clip((r - reach / 8) / (reach / 4), 0, 1) ** 0.5 * (0.7 + 0.3 * r / reach)


@pytest.mark.parametrize(
    "window, periodic, reach", [((1, 0.7), False, 0.15), ((1, 0.6, 0.9), True, 0.28)]
)
@pytest.mark.slow
def test_the_georgii_nguyen_zessin_identity(window, periodic, reach):
    """E Σ h(x, rest) = E ∫ h(u, all) λ(u | all) du, for h = 1, a coordinate, and the neighbours."""
    interaction = Partial(diggle_gratton, reach)
    model = jaxcftp.PointProcess(
        rising, interaction, reach, window, periodic=periodic, most_intensity=60
    )
    samples, rng = draw(model, 4000), np.random.default_rng(0)
    probes = rng.random((len(samples), 32, len(window))) * window

    def apart(a, b):
        gaps = abs(a[:, :, None] - b[:, None, :64])
        return np.linalg.norm(
            np.minimum(gaps, np.array(window) - gaps) if periodic else gaps, axis=-1
        )

    among, around = apart(samples[:, :64], samples), apart(probes, samples)
    count = np.asarray(model.count(samples))
    pairs = ((among < reach).sum((1, 2)) - count) // 2
    np.testing.assert_array_equal(model.close_pairs(samples), pairs)
    sums = np.array([count, np.nansum(samples[..., 0], 1), 2 * pairs])
    tests = np.array([np.ones(probes.shape[:2]), probes[..., 0], (around < reach).sum(-1)])
    chances = np.where(around < reach, jax.jit(interaction)(around), 1).prod(-1)
    for power, fits in ((1, True), (1.15, False)):
        factors = chances**power
        integrals = (tests * rising(probes.T).T * factors).mean(-1) * np.prod(window)
        assert (stats.ttest_1samp(sums - integrals, 0, axis=1).pvalue.min() > ALPHA) == fits
    x = patterns(samples[:1])[0]
    near = among[0][np.triu(among[0] < reach, 1)]
    truth = np.log(rising(x.T)).sum() + np.log(interaction(near)).sum()
    assert model.log_weight(samples[:2])[0] == pytest.approx(truth, rel=1e-4)


def plain_step(old, new, marks, interaction):
    """Each is (points, times of birth), and `old` has whether each point is sure and may be."""
    alive = list(zip(*old, strict=True))
    found = np.zeros((len(marks), 2), bool)
    for i in np.argsort(new[1]):
        point, time, chances = new[0][i], new[1][i], np.ones(2)
        for j, (other, born, bounds) in enumerate(alive):
            if born > time or j >= len(old[0]):
                chances *= np.where(bounds[::-1], interaction(np.linalg.norm(point - other)), 1)
        found[i] = marks[i] <= chances
        alive.append((point, time, found[i]))
    return found


@pytest.mark.parametrize("gamma, reach", [(0.3, 0.1), (0.97, 0.4)])
@pytest.mark.slow
def test_a_step_equals_a_plain_one_over_all_pairs(gamma, reach):
    """At the longer reach a point has more neighbours than the kernel keeps."""
    model = jaxcftp.Strauss(100, gamma, reach)
    bounds, old = model.initial(), None
    for key in jax.random.split(jax.random.key(0), 4):
        bounds = advance(model, bounds, key)
        count = int(bounds.pattern.size[0])
        mine = np.asarray(bounds.words)[:count, 0]
        new = np.hstack(bounds.pattern.points)[:count], mine >> 2
        status = mine[:, None] & [1, 2] > 0
        if old:
            marks = words(key, count, stream=1)[0] / 2**32
            plain = plain_step(old, new, marks, lambda r: gamma if r < reach else 1)
            np.testing.assert_array_equal(status, plain)
        else:
            assert (status == [False, True]).all()
        old = *new, status
    assert 0 < status[:, 0].sum() <= status[:, 1].sum() < count


@pytest.mark.slow
def test_a_sample_is_the_same_at_any_capacity_in_any_row_and_under_jit():
    def build(row, **options):
        return jaxcftp.Strauss(row[0], row[1], row[2], 1, **options)

    rows, key = np.array([[20, 0.25, 0.0625], [7, 0.5, 0.25]]), jax.random.key(0)
    each = jaxcftp.sample_each(build, rows, key, 16).samples
    for j, row in enumerate(rows):
        alone = jaxcftp.sample(build(row, most_intensity=20), jax.random.fold_in(key, j), 20_000)
        np.testing.assert_array_equal(each[j], alone.samples[:16])
    one = jax.jit(lambda row, key: jaxcftp.sample_one(build(row, capacity=40), key))
    found = one(rows[1], jax.random.fold_in(jax.random.fold_in(key, 1), 3))
    assert found.coalesced and np.array_equal(found.samples, each[1, 3, :40], equal_nan=True)
    for intensity in (65, 500):  # more proposals than 64 places hold, as a rule or always
        assert not any(
            one(np.array([intensity, 1, 0.001]), jax.random.key(i)).coalesced for i in range(20)
        )


def test_a_new_value_compiles_nothing(monkeypatch):
    draw(jaxcftp.Strauss(100, 0.5, 0.05))
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("compiled"))
    draw(jaxcftp.Strauss(80, 0.3, 0.02))


def test_close_pairs_at_any_distance():
    model = jaxcftp.Strauss(100, 0.5, 0.05, periodic=True)
    x = np.vstack([np.random.default_rng(0).random((60, 2), np.float32), np.full((4, 2), np.nan)])
    for reach in (0.1, 0.45, 0.6):
        assert model.close_pairs(x, reach) == len(cKDTree(x[:60], boxsize=1).query_pairs(reach))


def test_too_dense_a_packing_says_so():
    warns = pytest.warns(RuntimeWarning, match="far too dense")
    with warns, pytest.raises(jaxcftp.CoalescenceError, match="too dense"):
        draw(jaxcftp.Strauss(100, 0, 0.3), max_steps=64)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: jaxcftp.Strauss(100, 1.2, 0.05), "gamma from 0 to 1"),
        (lambda: jaxcftp.Strauss(-1, 0.5, 0.05), "must not be negative"),
        (lambda: jaxcftp.Strauss(100, 0.5, 0.6, periodic=True), "more than half"),
        (lambda: jaxcftp.Strauss(100, 0.5, 0.05, (1, 0)), "all positive"),
        (lambda: jaxcftp.Strauss(100, 0.5, 0.05, most_intensity=50), "above most_intensity"),
        (lambda: jaxcftp.Strauss(1e12, 0.5, 0.05), "smaller window"),
        (lambda: jaxcftp.Strauss(rising, 0.5, 0.05), "give most_intensity"),
        (lambda: jaxcftp.Strauss(rising, 0.5, 0.05, most_intensity=50), "to most_intensity, 50"),
        (lambda: jaxcftp.PointProcess(100, lambda r: 30 * r, 0.05), "interaction is 1.0"),
        (lambda: jaxcftp.Strauss(20, 1, 0.05, 1, capacity=20), "more points than its capacity"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_sampled_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        draw(build())
