import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcftp
from jaxcftp import checks
from jaxcftp.checks import chi_square, rare

LAW = 0.7 ** np.arange(60) / (0.7 ** np.arange(60)).sum()  # most of its cells are rare


def trials(test, count=1000):
    rng = np.random.default_rng(0)
    return checks.Fit(*np.array([test(rng) for _ in range(count)]).T)


@pytest.mark.parametrize(
    "test",
    [
        lambda rng: checks.goodness_of_fit(rng.choice(60, 500, p=LAW), LAW),
        lambda rng: checks.two_sample(*(rng.choice(60, (n, 2), p=LAW) for n in (300, 900))),
        lambda rng: checks.two_sample(rng.normal(size=900), rng.normal(size=300)),
        lambda rng: checks.two_sample(*(rng.poisson(400, n) for n in (900, 600))),
    ],
    ids=["law", "states", "numbers", "counts"],
)
@pytest.mark.slow
def test_false_alarms_come_at_the_stated_rate_and_noise_is_as_stated(test):
    fits = trials(test)
    for level in (0.01, 0.1, 0.5):
        assert stats.binomtest(int((fits.p_value < level).sum()), 1000, level).pvalue > 1e-3
    assert fits.total_variation.mean() == pytest.approx(fits.noise.mean(), rel=0.05)


@pytest.mark.parametrize(
    "law, n",
    [
        (np.full(1000, 1e-3), 300),
        (np.append(1 - 2e-3, np.full(200, 1e-5)), 500),
        (0.5 ** np.arange(1, 200), 100),
    ],
    ids=["all rare", "one common", "halving"],
)
def test_the_tests_of_rare_states_keep_their_own_rate(law, n):
    law, rng = np.sort(law), np.random.default_rng(0)
    ours, theirs = rng.multinomial(n, law, 300), rng.multinomial(10 * n, law, 300)
    totals = ours + theirs
    orders = [np.argsort(x, kind="stable")[np.count_nonzero(x == 0) :] for x in totals]
    for p_values in (
        [rare.against_law(x, law) for x in ours],
        [rare.between_sets(x[i], both[i]) for x, both, i in zip(ours, totals, orders, strict=True)],
    ):
        for level in (0.02, 0.2):
            assert np.mean(np.array(p_values) <= level) <= level


def test_false_alarms_far_in_the_tail_by_enumeration():
    law, n = np.array([0.01, 0.3, 0.69]), 1000
    counts = np.array([(a, b, n - a - b) for a in range(45) for b in range(210, 390)])
    chance = stats.multinomial.pmf(counts, n, law)
    p_values = np.array([chi_square.against_law(x, n * law) for x in counts])
    pearson = stats.chisquare(counts, n * law, axis=1).pvalue
    for level in (1e-3, 1e-6):
        assert 1 - chance[p_values > level].sum() < level < chance[pearson <= level].sum()


@pytest.mark.parametrize(
    "samples, law",
    [
        ([0, 2] * 500, [0.5 + 1e-9, 0.5 - 2e-9, 1e-9]),
        ([0, 1] * 500 + [2], [0.5, 0.5, 1e-15]),
        ([0, 1] * 500, [1, 1e-9]),  # a single cell
        ([*range(0, 100_000, 100), *[7] * 7], np.full(100_000, 1e-5)),  # within a cell
        ([*range(0, 100_000, 100), *range(0, 100_000, 1000)], np.full(100_000, 1e-5)),  # repeats
    ],
)
def test_an_excess_in_rare_states_fails(samples, law):
    assert checks.goodness_of_fit(np.random.default_rng(0).permutation(samples), law).p_value < 1e-6


def test_a_little_noise_among_samples_of_a_cold_model_fails():
    law, rng = checks.exact_law(jaxcftp.Ising(jaxcftp.grid((3, 3)), 2.5)), np.random.default_rng(0)
    ours, theirs = (law.states[rng.choice(512, n, p=law.probabilities)] for n in (50_000, 500))
    for fails in (False, True):
        for fit in (checks.goodness_of_fit(theirs, law), checks.two_sample(theirs, ours)):
            assert (fit.p_value < 1e-6) == fails
        theirs[::50] = rng.choice([-1, 1], (10, 3, 3))


@pytest.mark.parametrize("stray", [0.3, 10])
def test_a_few_numbers_that_a_large_reference_never_gives_fail(stray):
    rng = np.random.default_rng(0)
    ours, theirs = rng.normal(size=100_000), rng.normal(size=200)
    assert checks.two_sample(theirs, ours).p_value > 1e-3
    theirs[:10] = stray + 1e-4 * theirs[:10]
    assert checks.two_sample(theirs, ours).p_value < 1e-6 > checks.two_sample(ours, theirs).p_value


def test_a_slightly_wrong_sampler_fails():
    rng, wrong = np.random.default_rng(0), LAW**1.03 / (LAW**1.03).sum()
    ours, theirs = rng.choice(60, 200_000, p=LAW), rng.choice(60, 200_000, p=wrong)
    for fit in (checks.goodness_of_fit(theirs, LAW), checks.two_sample(theirs, ours)):
        assert fit.p_value < 1e-6 and fit.total_variation > 2 * fit.noise
    assert checks.two_sample(*rng.normal([[0], [0.03]], size=(2, 200_000))).p_value < 1e-6


@pytest.mark.parametrize("kind", [int, float])
def test_both_a_shift_and_a_gap_show_in_a_wide_statistic(kind):
    rng = np.random.default_rng(0)
    ours, shifted = rng.normal([[0], [300]], 2000, (2, 5000)).round().astype(kind)
    assert checks.two_sample(shifted, ours).p_value < 1e-6
    ours, theirs = rng.integers(200, size=(2, 5000)).astype(kind)
    assert checks.two_sample(np.where(theirs % 10 == 3, theirs + 1, theirs), ours).p_value < 1e-6


def test_two_roundings_of_one_value_are_one_state():
    ours, theirs = np.random.default_rng(0).binomial(200, 0.5, (2, 5000))
    rounded = (theirs.astype("f4") * np.float32(0.01)).astype(float)
    assert checks.two_sample(rounded, ours / 100).p_value == checks.two_sample(theirs, ours).p_value
    assert checks.goodness_of_fit(np.float32([0.2, 0.1] * 50), {0.1: 0.5, 0.2: 0.5}).p_value == 1


def test_a_series_is_matched_by_its_index():
    assert checks.goodness_of_fit([0, 1, 1, 1] * 50, pd.Series([0.75, 0.25], [1, 0])).p_value == 1


@pytest.mark.parametrize("stray", [2, 7, 0.5])
def test_one_impossible_sample_fails_outright(stray):
    fit = checks.goodness_of_fit([0, 1] * 500 + [stray], [0.5, 0.5, 0])
    assert (fit.p_value, fit.impossible) == (0, 1)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: checks.goodness_of_fit([0, 1], [0.5, 0.5]), "too few"),
        (lambda: checks.goodness_of_fit([0, 1], [5, 5]), "sum to 1"),
        (lambda: checks.goodness_of_fit([[0, 1]], [0.5, 0.5]), "2 entries"),
        (lambda: checks.goodness_of_fit([0], checks.Law([0, 0], [0.5, 0.5])), "twice"),
        (lambda: checks.two_sample(np.eye(100)[:50], np.eye(100)[50:]), "only once"),
        (lambda: checks.two_sample([np.nan], [1]), "NaN"),
    ],
)
def test_a_test_that_means_nothing_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
