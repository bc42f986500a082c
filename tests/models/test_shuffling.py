"""What only shuffling does: holes, weights of 0, extreme weights and large orders."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcftp
from jaxcftp import checks, infer
from jaxcftp.models.tilings import renewal, shuffling
from jaxcftp.tracing.kernels import kernel_of
from tests.models.test_heights import RING, tilings
from tests.models.test_tilings import random_weights, worst_error
from tests.truth import ALPHA, p_value, words


def weights_of(states, across, down):
    flat, upright = (
        np.where(states[..., :-1] == 2, across, 1),
        np.where(states[:, :-1] == 3, down, 1),
    )
    return flat.prod((1, 2)) * upright.prod((1, 2))


def test_a_hole_and_weights_of_0_against_a_listing():
    (across, down), states = random_weights(RING.shape), tilings(RING)
    across[0, 1] = down[2, 0] = 0
    model, weights = jaxcftp.Dominoes(RING, (across, down)), weights_of(states, across, down)
    assert model.method == "shuffling" and 20 < np.count_nonzero(weights) < len(states)
    assert infer.log_partition(model, 0)[:2] == (pytest.approx(np.log(weights.sum())), 0)
    samples = jaxcftp.sample(model, 0, 100_000).samples
    assert p_value(samples, states, weights) > ALPHA
    assert p_value(samples, states, weights**1.05) < ALPHA
    heights = model.heights(samples[:99])
    assert (abs(np.diff(heights, axis=2))[:, :-1] == np.where(samples[:99] == 1, 3, 1))[
        :, RING
    ].all()


def plain_shuffle(key, order, chances=None):
    """bool[4, order, order], a block at a time. `chances[k - 1]` are those of order k."""
    tiling = np.zeros((4, 0, 0), bool)
    for stage in shuffling.stages(order):
        for k in range(stage.first, stage.last + 1):
            i, j = np.indices((k, k))

            def bits(drawn, i=i, j=j, stage=stage):
                return drawn[i // 32 * stage.width + j].astype(int) >> i % 32 & 1

            if chances is None:
                horizontal = bits(words(key, stage.words // 2, k).ravel()) > 0
            else:
                digits = [x for d in range(16) for x in words(key, stage.words, 16 * k + d)]
                fraction = sum(bits(x) << 31 - d for d, x in enumerate(digits))
                horizontal = fraction < np.round(chances[k - 1] * 2**32)
            moved = np.zeros((4, k, k), bool)
            moved[0, :-1, :-1], moved[1, :-1, 1:], moved[2, 1:, :-1], moved[3, 1:, 1:] = tiling
            created = np.stack([horizontal, ~horizontal, ~horizontal, horizontal])
            tiling = np.where(moved.any(0), moved & ~moved[::-1], created)
    return tiling


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_the_kernel_equals_a_plain_shuffle(weighted):
    order, key = 70, jax.random.key(0)
    region = jaxcftp.aztec_diamond(order)
    model = jaxcftp.Dominoes(region, random_weights(region.shape) if weighted else None)
    steps = renewal.renewals(model.placement().weights(model.board_weights()))
    chances = [step.horizontal for step in steps][::-1] if weighted else None
    expected = np.zeros(region.shape, int)
    cells = [
        ((0, 0, 2), (0, 1, 4)),
        ((0, 1, 3), (1, 1, 1)),
        ((0, 0, 3), (1, 0, 1)),
        ((1, 0, 2), (1, 1, 4)),
    ]
    for domino, i, j in np.argwhere(plain_shuffle(key, order, chances)):
        for row, column, direction in cells[domino]:
            expected[i + j + row, j - i + order - 1 + column] = direction
    found = jax.jit(lambda kernel: kernel.finish(kernel.start(1), key[None]))(kernel_of(model))
    assert len(shuffling.stages(order)) == 3
    np.testing.assert_array_equal(found[0], expected)


@pytest.mark.slow
def test_a_large_square_with_a_hole_against_kasteleyn():
    region = np.ones((40, 40), bool)
    region[10:14, 20:26] = False
    across, down = random_weights(region.shape)
    model = jaxcftp.Dominoes(region, (across, down))
    drawn = jaxcftp.sample(model, 0, 8000).samples
    number = np.cumsum(region).reshape(region.shape) - 1
    flat, upright = region[:, :-1] & region[:, 1:], region[:-1] & region[1:]
    first = np.append(number[:, :-1][flat], number[:-1][upright])
    second = np.append(number[:, 1:][flat], number[1:][upright])
    seen = np.hstack([drawn[..., :-1][:, flat] == 2, drawn[:, :-1][:, upright] == 3])

    def kasteleyn(power):
        matrix = np.zeros([region.sum()] * 2, complex)
        matrix[first, second] = np.append(across[flat] ** power, 1j * down[upright] ** power)
        return matrix + matrix.T

    right, wrong = (worst_error(seen, kasteleyn(x), first, second) for x in (1, 1.1))
    assert right < 5 < wrong
    log_z = np.linalg.slogdet(kasteleyn(1))[1] / 2
    assert infer.log_partition(model, 0).mean == pytest.approx(log_z, abs=1e-8)


@pytest.mark.slow
def test_a_hexagon_against_flips():
    def volumes(q, method):
        model = jaxcftp.PlanePartitions(12, 9, 10, q, method=method)
        return jaxcftp.sample(model, 0, 20_000).samples.sum((1, 2))

    flipped = volumes(0.95, "flips")
    assert stats.ks_2samp(volumes(0.95, "shuffling"), flipped).pvalue > ALPHA
    assert stats.ks_2samp(volumes(0.952, "shuffling"), flipped).pvalue < ALPHA


@pytest.mark.slow
def test_extreme_weights_lose_no_accuracy():
    """A factor for each cell multiplies every tiling's weight alike, so the law stays the same."""
    region = jaxcftp.aztec_diamond(100)
    across, down = random_weights(region.shape)
    factors = 10 ** np.random.default_rng(1).uniform(-140, 140, region.shape)
    extreme = across * factors[:, :-1] * factors[:, 1:], down * factors[:-1] * factors[1:]
    mild, wild = (jaxcftp.Dominoes(region, x) for x in ((across, down), extreme))
    np.testing.assert_array_equal(*(jaxcftp.sample(x, 0, 8).samples for x in (mild, wild)))
    shift = infer.log_partition(wild, 0).mean - infer.log_partition(mild, 0).mean
    assert shift == pytest.approx(np.log(factors[region]).sum(), abs=1e-7)


@pytest.mark.slow
def test_the_mean_volume_of_a_large_box_with_a_small_q():
    """MacMahon's product gives it, and q^volume is far below the least float."""
    side, q = 40, 0.5
    hooks = (np.indices((side, side)).sum(0) + 1).ravel()
    mean = sum(sign * (n * q**n / (1 - q**n)).sum() for sign, n in ((1, hooks), (-1, hooks + side)))
    model = jaxcftp.PlanePartitions(side, side, side, q, method="shuffling")
    volumes = jaxcftp.sample(model, 0, 4000, observe=lambda x: x.sum()).samples
    assert (
        stats.ttest_1samp(volumes, mean).pvalue
        > ALPHA
        > stats.ttest_1samp(volumes, 1.1 * mean).pvalue
    )


@pytest.mark.slow
def test_each_row_has_its_own_weights():
    states, rows = tilings(RING), np.array([0.5, 2.0, 1.0])
    drawn = jaxcftp.sample_each(lambda x: jaxcftp.Dominoes(RING, (x, 1.0)), rows, 0, 20_000)
    for samples, weight in zip(drawn.samples, rows, strict=True):
        assert p_value(samples, states, weights_of(states, weight, 1)) > ALPHA
        assert p_value(samples, states, weights_of(states, 1.08 * weight, 1)) < ALPHA
    one = jax.jit(lambda x: jaxcftp.sample_one(jaxcftp.Dominoes(np.ones((3, 2)), (x, 1.0)), 0))
    assert [bool(one(x).coalesced) for x in (1.0, 0.0, -1.0)] == [True, False, False]


def test_auto_takes_flips_only_for_a_thin_region_or_where_a_chain_is_needed():
    assert jaxcftp.Dominoes(np.ones((2, 300))).method == "flips"
    square = jaxcftp.Dominoes(np.ones((4, 4)))
    assert square.method == jaxcftp.PlanePartitions(30, 30, 30).method == "shuffling"
    assert square.with_chain().method == "flips"
    with pytest.raises(TypeError, match="no chain"):
        checks.coalescence_times(jaxcftp.Dominoes(RING), 0, 1)
