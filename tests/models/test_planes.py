"""Noise in bit planes: its tables hold the law, and its hits are what make it so."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxcftp
from jaxcftp.core.keys import words_of
from jaxcftp.core.xla import lowered_for
from jaxcftp.models.spins import lattice
from jaxcftp.models.spins.planes import Planes, groups_of, planes
from tests.truth import ALPHA, p_value, words

ODDS = 0.7 * np.arange(-4.0, 5, 2)[:, None] + 0.1


def unpacked(packed):
    return (np.asarray(packed)[..., None] >> np.arange(32, dtype=np.uint32) & 1).astype(int)


def main_part(noise):
    """[counts, laws]: a site turns up if its number is below this. And how many bits that has."""
    digits = noise.thresholds.reshape(len(noise.cuts), -1, noise.cuts.shape[1]) & 1
    limits = (digits.astype(int) << np.arange(digits.shape[1])[:, None]).sum(1)
    return np.bitwise_xor.accumulate(limits, axis=1), digits.shape[1] - 1


def laws_of_sites(noise):
    return (
        np.zeros(32 * noise.words, int) if noise.second is None else unpacked(noise.second).ravel()
    )


def plain_counts(noise, key):
    """For each site, at how many counts of neighbours it turns up."""
    (limits, bits), groups, law = main_part(noise), groups_of(noise.words), laws_of_sites(noise)
    digits = [x for stream in range(bits // 2) for x in words(key, noise.words, stream)]
    number = sum((1 - unpacked(x).ravel()) << i for i, x in enumerate(digits))
    found = (number < limits[:, law]).sum(0)
    chances = words(key, groups, 16)[0]
    for i, tail in enumerate(noise.hits[noise.hits > chances.min()]):
        for group, (where, word) in enumerate(words(key, groups, 17 + i).T):
            if chances[group] < tail:
                own, bit = divmod(int(where) % (32 * noise.words // groups), 32)
                site = 32 * (own * groups + group) + bit
                found[site] = (word < noise.cuts[:, law[site]]).sum() + noise.certain[law[site]]
    return found


def law(noise):
    """[counts, laws]: the chance of turning up, worked out from the tables alone."""
    chances = -np.diff(np.concatenate([[1], noise.hits / 2**32, [0]]))
    missed = chances @ (1 - groups_of(noise.words) / noise.words / 32) ** np.arange(len(chances))
    is_certain = np.arange(len(noise.cuts))[::-1, None] < noise.certain
    limits, bits = main_part(noise)
    return missed * limits / 2**bits + (1 - missed) * np.where(is_certain, 1, noise.cuts / 2**32)


def uniforms_of_planes(noise, key):
    """For each site, a number in the part of [0, 1] that its noise stands for."""
    edges = np.pad(law(noise), ((1, 1), (0, 0)), constant_values=(0, 1))[:, laws_of_sites(noise)]
    least, site = len(noise.cuts) - plain_counts(noise, key), np.arange(32 * noise.words)
    return (edges[least, site] + edges[least + 1, site]) / 2


def draw(noise, keys, platform="cpu"):
    """[lanes, sites]: the same as `plain_counts`, by the code for this platform."""

    def both(noise, keys):
        return [x.turns_up() for x in noise.draw([x[None] for x in words_of(keys)])]

    found = lowered_for(platform, jax.jit(both), noise, keys).compile()(noise, keys)
    counts = unpacked(np.concatenate(found, axis=2)).sum(0)[0]
    return counts.swapaxes(0, 1).reshape(len(keys), -1)


@pytest.mark.parametrize("size", [2, 10, 4096])
def test_the_tables_hold_the_law_to_32_bits(size):
    rng = np.random.default_rng(0)
    for scale in (0.1, 1, 10, 100):
        for shape in ((5, 1), (5, 2), (7, 2), (15, 1)):
            odds = np.sort(scale * rng.normal(size=shape), axis=0)
            assert abs(law(planes(expit(odds), expit(-odds), size)) - expit(odds)).max() < 2**-33


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_draw_equals_a_plain_one(platform):
    second = np.random.default_rng(0).integers(2**32, size=36, dtype=np.uint32)
    odds, keys = ODDS + np.array([[0, 0.7]]), jax.random.split(jax.random.key(0), 9)
    noise = planes(expit(odds), expit(-odds), 36, second, bits=6)  # So that hits often coincide.
    truth = [plain_counts(noise, key) for key in keys]
    np.testing.assert_array_equal(draw(noise, keys, platform), truth)


def test_a_coarse_main_part_is_right_with_its_hits_and_wrong_without(monkeypatch):
    """Pairs of sites are tested, so the hits must be independent too."""
    keys = jax.random.split(jax.random.key(0), 20_000)
    chances = np.diff([0, *expit(ODDS[:, 0]), 1])[::-1]

    def fit(bits):
        found = draw(planes(expit(ODDS), expit(-ODDS), 2, bits=bits), keys)
        pairs = 6 * found[:, :32] + found[:, 32:]
        return p_value(pairs.ravel(), range(36), np.outer(chances, chances).ravel())

    assert fit(4) > ALPHA
    monkeypatch.setattr(Planes, "_painted", lambda self, ranks, hits: ranks)
    assert fit(6) < ALPHA


@pytest.mark.slow
def test_lanes_along_either_axis_and_rows_of_either_sign_give_the_same_samples(monkeypatch):
    def build(beta):
        return jaxcftp.Ising(jaxcftp.grid((96, 91)), beta, 0.5, method="heat_bath")

    def samples():
        rows = jaxcftp.sample_each(build, np.array([0.1, -0.1]), 0, 2).samples
        return np.concatenate([jaxcftp.sample(build(0.1), 0, 4).samples, *rows])

    outer = samples()
    bonds = (outer[:, 1:] * outer[:, :-1]).mean((1, 2))
    assert (bonds[:6] > 0.07).all() and (bonds[6:] < -0.07).all()
    monkeypatch.setattr(lattice, "_MANY_WORDS", 10**9)
    monkeypatch.setattr(jaxcftp.driver.workers, "programs_for", lambda _: {})
    jaxcftp.driver.program._lane_types.cache_clear()
    np.testing.assert_array_equal(samples(), outer)
    jaxcftp.driver.program._lane_types.cache_clear()
