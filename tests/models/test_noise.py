"""Levels from few bits: their tables hold the law, and the correction is what makes it so."""

import jax
import numpy as np
import pytest
from scipy.special import expit

from jaxcftp.models.common.noise import Levels, _group, levels
from tests.truth import ALPHA, p_value, words

ODDS = 0.7 * np.arange(-4.0, 5, 2) + 0.1
draw = jax.jit(lambda noise, keys: jax.numpy.concatenate(noise.draw(keys), axis=1))


def main_cuts(noise):
    """[cuts, sites]: a field passes those that it is not below."""
    fields = noise.carries[..., None] >> np.uint32(noise.starts) & 2 ** (noise.bits + 1) - 1
    half = noise.sites // 2
    fields = fields.reshape(len(fields), 2, -1)
    fields = np.tile(fields, -(-half // fields.shape[-1]))[..., :half]
    return 2**noise.bits - fields.reshape(len(fields), -1).astype(int)


def plain_levels(noise, key):
    half, size = noise.sites // 2, _group(noise.sites)
    fields = words(key, half)[..., None] >> np.uint32(noise.starts)
    found = (fields.reshape(2, -1)[:, :half].ravel() % 2**noise.bits >= main_cuts(noise)).sum(0)
    hit = {}
    for group, chance in enumerate(words(key, -(-noise.sites // size), stream=1)[0]):
        for where, word in words(key, len(noise.hits), 2 + group).T[chance < noise.hits]:
            if (site := group * size + where % size) < noise.sites:
                own = min(site, len(noise.certain) - 1)
                level = (word >= noise.cuts[:, own]).sum() - noise.certain[own]
                hit[site] = max(level, hit.get(site, 0))
    found[list(hit)] = list(hit.values())
    return found


def law(noise):
    """P(level ≤ k) at each site, worked out from the tables alone."""
    counts = -np.diff(np.concatenate([[1], noise.hits / 2**32, [0]]))[:, None, None]
    hits, size = np.arange(len(counts))[:, None, None], _group(noise.sites)
    certain = np.arange(len(noise.cuts))[::-1, None] < noise.certain
    above = np.where(certain, 0, 1 - noise.cuts / 2**32)
    none, none_above = ((counts * (1 - x / size) ** hits).sum(0) for x in (1, above))
    return none * main_cuts(noise) / 2**noise.bits + none_above - none


def uniforms(noise, key):
    """For each site, a number in the part of [0, 1] that its level stands for."""
    edges = np.pad(law(noise), ((1, 1), (0, 0)), constant_values=(0, 1))
    level, site = plain_levels(noise, key), np.arange(noise.sites)
    return (edges[level, site] + edges[level + 1, site]) / 2


def of_odds(odds, sites, **options):
    return levels(expit(odds), expit(-odds), sites, **options)


@pytest.mark.parametrize("sites", [48, 3000, 40_000])
def test_the_tables_hold_the_law_to_32_bits(sites):
    rng = np.random.default_rng(0)
    for scale in (0.1, 1, 10):
        for shape in ((5, 1), (13, 1), (15, 1), (5, sites if sites < 5000 else 1)):
            odds = np.sort(scale * rng.normal(size=shape), axis=0)
            assert abs(law(of_odds(odds, sites)) - expit(odds)).max() < 2**-33


@pytest.mark.parametrize(
    "lanes, sites, own", [(32, 100, True), (16, 2100, True), (2, 40_000, False)]
)
@pytest.mark.slow
def test_the_draw_equals_a_plain_one(lanes, sites, own):
    odds = np.linspace(-3, 3, 9)[:, None] + np.random.default_rng(0).normal(
        size=sites if own else 1
    )
    noise, keys = of_odds(odds, sites), jax.random.split(jax.random.key(0), lanes)
    np.testing.assert_array_equal(draw(noise, keys), [plain_levels(noise, key) for key in keys])


def test_what_is_impossible_never_happens():
    noise = levels(np.array([0, 0.3, 0.3, 1]), np.array([1, 0.7, 0.7, 0]), 64, bits=2)
    assert set(np.unique(draw(noise, jax.random.split(jax.random.key(0), 4096)))) == {1, 3}


def test_a_coarse_main_part_is_right_with_its_correction_and_wrong_without(monkeypatch):
    """Pairs of sites are tested, so the hits must be independent too."""
    keys, chances = jax.random.split(jax.random.key(0), 20_000), np.diff([0, *expit(ODDS), 1])

    def fit(bits):
        found = np.asarray(
            jax.numpy.concatenate(jax.jit(of_odds(ODDS, 64, bits=bits).draw)(keys), 1)
        )
        pairs = 6 * found[:, :32] + found[:, 32:]
        return p_value(pairs.ravel(), range(36), np.outer(chances, chances).ravel())

    assert fit(3) > ALPHA
    monkeypatch.setattr(Levels, "remainder", lambda self, keys: np.zeros((len(keys), 64), "u1"))
    assert fit(3) < ALPHA and fit(6) < ALPHA
