"""Weighted dominoes and lozenges in a polygon, against listings and Kasteleyn's determinant."""

import jax
import numpy as np
import pytest
from matplotlib.path import Path

import jaxcftp
from jaxcftp import checks
from jaxcftp.models.tilings.dominoes import two_periodic
from tests.models.test_heights import L_SHAPE, METHODS, tilings
from tests.truth import ALPHA, p_value

STEP = np.array([(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)])
DOWNWARD = {1: (0, -1), 2: (0, 0), 3: (-1, 0)}  # the triangle that each mark pairs with
POLYGONS = {
    "hexagon": [(0, 2), (1, 3), (2, 2), (3, 2), (4, 3), (5, 2)],
    "clockwise": [(2, 2), (1, 2), (0, 2), (5, 2), (4, 2), (3, 2)],
    "notched": [(0, 3), (1, 2), (2, 1), (3, 1), (2, 1), (3, 2), (4, 2), (5, 2)],
    "overhanging": [
        *[(0, 1), (2, 1), (0, 2), (4, 1), (0, 1), (1, 2), (2, 1), (0, 1), (2, 1), (0, 1)],
        *[(1, 1), (3, 5), (4, 2), (5, 1), (3, 1), (5, 1), (3, 1), (5, 1), (0, 1)],
    ],
}


def triangles(boundary):
    corners = np.cumsum([STEP[k] * length for k, length in boundary], axis=0)
    corners -= corners.min(0)
    cells = np.argwhere(np.ones(corners.max(0)))
    inside = (cells[Path(corners).contains_points(cells + x)] for x in (1 / 3, 2 / 3))
    return *(list(map(tuple, x.tolist())) for x in inside), corners.max(0)


def lozenge_tilings(boundary):
    up, down, shape = triangles(boundary)
    found = [(np.zeros(shape, int), frozenset(down))]
    for a, b in up:
        grown = []
        for marks, left in found:
            for mark, (i, j) in DOWNWARD.items():
                if (a + i, b + j) in left:
                    grown.append((marks.copy(), left - {(a + i, b + j)}))
                    grown[-1][0][a, b] = mark
        found = grown
    return np.array([marks for marks, _ in found])


def volumes(states):
    """A cube moves one lozenge of each kind by one step."""
    moment = ((states == 3) * np.arange(states.shape[2])[None, None]).sum((1, 2))
    return moment.max() - moment


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name, q", list(zip(POLYGONS, [1, 0.7, 1.4, 0.8], strict=True)))
@pytest.mark.slow_except("overhanging-0.8-flips")
def test_the_law_of_lozenges(name, q, method):
    model, states = (
        jaxcftp.Lozenges(POLYGONS[name], q, method=method),
        lozenge_tilings(POLYGONS[name]),
    )
    volume = volumes(states)
    assert len(checks.exact_law(model).states) == len(states) > 5
    assert model.log_weight(states) == pytest.approx(volume * np.log(q), abs=1e-5)
    assert model.log_weight(np.zeros_like(states[0])) == -np.inf
    heights = model.heights(states).sum((1, 2))
    assert (heights - heights.min() == 3 * volume).all()
    samples = jaxcftp.sample(model, 0, 100_000).samples
    assert p_value(samples, states, q**volume) > ALPHA
    assert p_value(samples, states, (1.04 * q) ** volume) < ALPHA


def test_only_the_overhanging_polygon_needs_three_colours():
    assert [len(jaxcftp.Lozenges(x).surface().least) for x in POLYGONS.values()] == [2, 2, 2, 3]


def random_weights(shape):
    rng, (rows, columns) = np.random.default_rng(0), shape
    return [np.exp(0.5 * rng.normal(size=x)) for x in ((rows, columns - 1), (rows - 1, columns))]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_law_of_weighted_dominoes(method):
    (across, down), states = random_weights(L_SHAPE.shape), tilings(L_SHAPE)
    logs = (np.log(across) * (states[..., :-1] == 2)).sum((1, 2))
    logs += (np.log(down) * (states[:, :-1] == 3)).sum((1, 2))
    model = jaxcftp.Dominoes(L_SHAPE, (across, down), method=method)
    assert model.log_weight(states) == pytest.approx(logs, abs=1e-5)
    samples = jaxcftp.sample(model, 0, 100_000).samples
    assert p_value(samples, states, np.exp(logs)) > ALPHA
    assert p_value(samples, states, np.exp(1.05 * logs)) < ALPHA

    def traced(weights):
        built, keys = (
            jaxcftp.Dominoes(L_SHAPE, weights, method=method),
            jax.random.split(jax.random.key(0), 5000),
        )
        return jax.vmap(lambda key: jaxcftp.sample_one(built, key).samples)(keys)

    assert p_value(np.asarray(jax.jit(traced)((across, down))), states, np.exp(logs)) > ALPHA


def worst_error(seen, kasteleyn, black, white):
    """In standard errors, over the edges; Kenyon (1997) gives each one's chance."""
    chance = abs(kasteleyn[black, white] * np.linalg.inv(kasteleyn)[white, black])
    variance = np.maximum(chance * (1 - chance), 0.01)
    return abs((seen.mean(0) - chance) / np.sqrt(variance / len(seen))).max()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_two_periodic_diamond_against_kasteleyn(method):
    region = jaxcftp.aztec_diamond(8)
    drawn = jaxcftp.sample(
        jaxcftp.Dominoes(region, two_periodic(region, 0.5), method=method), 0, 8000
    ).samples
    number = np.cumsum(region).reshape(region.shape) - 1
    flat, upright = region[:, :-1] & region[:, 1:], region[:-1] & region[1:]
    first = np.append(number[:, :-1][flat], number[:-1][upright])
    second = np.append(number[:, 1:][flat], number[1:][upright])
    seen = np.hstack([drawn[..., :-1][:, flat] == 2, drawn[:, :-1][:, upright] == 3])

    def error(weight):
        (across, down), matrix = two_periodic(region, weight), np.zeros([region.sum()] * 2, complex)
        matrix[first, second] = np.append(across[flat], 1j * down[upright])
        return worst_error(seen, matrix + matrix.T, first, second)

    assert error(0.5) < 4.5 < error(0.55)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_larger_polygon_against_kasteleyn(method):
    boundary = [(k, 3 * length) for k, length in POLYGONS["notched"]]
    up, down, _ = triangles(boundary)
    edges = [
        (n, down.index((a + i, b + j)), a, b, mark)
        for n, (a, b) in enumerate(up)
        for mark, (i, j) in DOWNWARD.items()
        if (a + i, b + j) in down
    ]
    black, white, a, b, mark = np.array(edges).T
    seen = (
        jaxcftp.sample(jaxcftp.Lozenges(boundary, 0.9, method=method), 0, 8000).samples[:, a, b]
        == mark
    )

    def error(q):
        matrix = np.zeros((len(up), len(up)))
        matrix[black, white] = np.where(mark == 3, q**-b, 1)
        return worst_error(seen, matrix, black, white)

    assert error(0.9) < 4.5 < error(0.91)


def test_the_heights_of_dominoes_step_by_one_along_a_side_and_three_across():
    region = np.ones((4, 4), bool)
    states = tilings(region)
    heights = jaxcftp.Dominoes(region).heights(states)
    assert (abs(np.diff(heights, axis=2))[:, :-1] == np.where(states == 1, 3, 1)).all()
    assert (abs(np.diff(heights, axis=1))[..., :-1] == np.where(states == 4, 3, 1)).all()


def test_the_heights_of_partitions_and_matrices():
    assert jaxcftp.PlanePartitions(1, 2, 3).heights([[3, 1]]).tolist() == [[3, 1]]
    heights = jaxcftp.AlternatingSignMatrices(2).heights([[1, 0], [0, 1]])
    assert heights.tolist() == [[0, 1, 2], [1, 0, 1], [2, 1, 0]]


@pytest.mark.parametrize(
    "boundary, message",
    [
        ([(0, 2), (1, 2)], "does not close"),
        ([], "does not close"),
        ([(0, 1), (2, 2), (0, 1), (4, 2)], "crosses or touches itself"),
        ([(0, 2), (2, 2), (4, 2)], "2 more triangles"),
        ([(2, 1), (4, 2), (0, 5), (2, 1), (1, 1), (5, 1), (1, 4), (3, 5), (5, 1), (4, 3)], "crowd"),
        ([(6, 1)], "a direction is 0 to 5"),
    ],
)
def test_a_bad_boundary_is_refused_with_its_reason(boundary, message):
    with pytest.raises(ValueError, match=message):
        jaxcftp.Lozenges(boundary)


@pytest.mark.parametrize(
    "weights, message", [((-1, 1), "finite and not negative"), ((np.ones((2, 2)), 1), "shape")]
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        jaxcftp.Dominoes(np.ones((2, 2)), weights)
