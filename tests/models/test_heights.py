"""Each height model against a listing of its objects that knows nothing of heights."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest

import jaxcftp
from jaxcftp import checks, infer
from jaxcftp.models.tilings.surface import STEPS, _rises, _sizes
from jaxcftp.tracing.kernels import kernel_of
from tests.models.test_noise import law, plain_levels
from tests.truth import ALPHA, p_value, words


def partitions(a, b, c):
    rows = list(itertools.combinations_with_replacement(range(c, -1, -1), b))
    found = [[row] for row in rows]
    for _ in range(a - 1):
        found = [[*x, row] for x in found for row in rows if min(np.subtract(x[-1], row)) >= 0]
    return np.array(found)


def matrices(n):
    def alternates(sums):
        return set(np.ravel(sums)) <= {0, 1}

    rows = [
        x
        for x in itertools.product((-1, 0, 1), repeat=n)
        if alternates(np.cumsum(x)) and sum(x) == 1
    ]
    found = [[]]
    for _ in range(n):
        found = [[*x, row] for x in found for row in rows if alternates(np.sum([*x, row], 0))]
    return np.array(found)


def tilings(region):
    def fill(board):
        if not (board < 0).any():
            yield board[:-1, :-1]
            return
        i, j = np.argwhere(board < 0)[0]
        for other, marks in (((i, j + 1), (2, 4)), ((i + 1, j), (3, 1))):
            if board[other] < 0:
                new = board.copy()
                new[i, j], new[other] = marks
                yield from fill(new)

    return np.array(list(fill(-np.pad(np.asarray(region, int), (0, 1)))))


def region(*rows):
    return np.array([[x == "#" for x in row] for row in rows])


L_SHAPE = region("###..", "###..", "#####", "#####", "####.")
PINCHED = region(".###..##", "##.#..##", ".##.....", ".###....", ".###....")  # a ring, cut
RING = region("######", "######", "##..##", "######", "######")
BOXES = {"box": ((2, 3, 4), 1), "weighted box": ((3, 2, 3), 0.7), "tall box": ((1, 1, 70), 1.3)}
METHODS = "flips", "shuffling"
CASES = {
    **{
        f"{name} by {method}": (
            partial(jaxcftp.PlanePartitions, *sides, q, method=method),
            partial(partitions, *sides),
        )
        for name, (sides, q) in BOXES.items()
        for method in METHODS
    },
    "matrices": (lambda: jaxcftp.AlternatingSignMatrices(5), lambda: matrices(5)),
    **{
        f"{name} by {method}": (partial(jaxcftp.Dominoes, x, method=method), partial(tilings, x))
        for name, x in {"L": L_SHAPE, "Aztec": jaxcftp.aztec_diamond(3)}.items()
        for method in METHODS
    },
    "pinched": (partial(jaxcftp.Dominoes, PINCHED), partial(tilings, PINCHED)),
    "ring": (partial(jaxcftp.Dominoes, RING), partial(tilings, RING)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_except(
    "Aztec by flips", "weighted box by flips", "Aztec by shuffling", "weighted box by shuffling"
)
def test_every_sample_is_valid_and_the_law_is_right(case):
    model, states = (build() for build in CASES[case])
    weights = float(getattr(model, "q", 1)) ** states.sum((1, 2))
    law = checks.exact_law(model)
    listed = dict(zip(map(str, law.states.tolist()), law.probabilities, strict=True))
    assert listed == pytest.approx(
        dict(zip(map(str, states.tolist()), weights / weights.sum(), strict=True))
    )
    if case != "pinched":  # Only flips can sample it, and they give no partition function.
        assert infer.log_partition(model, 0)[:2] == (pytest.approx(np.log(weights.sum())), 0)
    samples = jaxcftp.sample(model, 0, 100_000).samples
    assert p_value(samples, states, weights) > ALPHA
    feature = states.reshape(len(states), -1) @ np.random.default_rng(0).normal(size=states[0].size)
    tilt = np.exp(0.05 * feature / np.cov(feature, aweights=weights) ** 0.5)
    assert p_value(samples, states, weights * tilt) < ALPHA


@pytest.mark.parametrize(
    "build, counts",
    [
        (lambda n: jaxcftp.Dominoes(np.ones((2 * n, 2 * n))), [2, 36, 6728]),
        (lambda n: jaxcftp.Dominoes(jaxcftp.aztec_diamond(n)), [2, 8, 64, 1024]),
        (lambda n: jaxcftp.PlanePartitions(n, n, n), [2, 20, 980, 232848]),
        (jaxcftp.AlternatingSignMatrices, [1, 2, 7, 42, 429, 7436]),
    ],
)
@pytest.mark.slow
def test_the_published_counts(build, counts):
    assert [len(checks.exact_law(build(n + 1)).states) for n in range(len(counts))] == counts


def is_allowed(surface, h, site):
    for step, least in zip(STEPS, surface.least, strict=False):
        for a in (site, tuple(np.subtract(site, step))):
            rise = h[tuple(np.add(a, step))] - h[a] - np.broadcast_to(least, h.shape)[a]
            if not 0 <= rise <= surface.span:
                return False
    return surface.bottom[site] <= h[site] <= surface.top[site]


WEIGHTS = tuple(np.random.default_rng(0).uniform(0.5, 2, x) for x in ((6, 5), (5, 6)))
HEXAGON = list(enumerate((3, 4, 2) * 2))


@pytest.mark.parametrize(
    "model",
    [
        jaxcftp.PlanePartitions(5, 6, 4, method="flips"),
        jaxcftp.PlanePartitions(5, 6, 4, 0.6, method="flips"),
        jaxcftp.Dominoes(np.ones((6, 6), bool), WEIGHTS, method="flips"),
        jaxcftp.Lozenges(HEXAGON, 0.6, method="flips"),
    ],
)
def test_a_step_equals_plain_sweeps(model):
    surface, kernel, key = model.surface(), kernel_of(model), jax.random.key(0)
    colours, plain = len(surface.least), np.array(surface[:2])
    (width, halo, cells), sweeps = _sizes(surface.top.shape, colours), 8 // colours
    if kernel.rises is None:
        octets = words(key, -(-cells // 8))[:, None] >> 8 * np.arange(4)[:, None]
        drawn = octets.ravel()[:cells] >> sweeps * np.arange(colours)[:, None]
    else:
        drawn = plain_levels(kernel.rises, key)[: colours * cells].reshape(colours, cells)
    free = np.argwhere(surface.bottom < surface.top)
    cell, colour = np.divmod(free @ [width, 1], colours)
    for sweep, turn, h in itertools.product(range(sweeps), range(colours), plain):
        for site, at in zip(map(tuple, free[colour == turn]), cell[colour == turn], strict=True):
            move = 1 if drawn[turn, at - halo] >> sweep & 1 else -1
            h[site] += move
            h[site] -= 0 if is_allowed(surface, h, site) else move
    tuned = np.array(jax.jit(lambda k: k.step(k.start(1), key[None]))(kernel))
    np.testing.assert_array_equal(tuned[colour, :, 0, cell].T, plain[:, *free.T])
    assert (plain != surface[:2]).any()


@pytest.mark.parametrize("turns", [2, 4])
def test_the_bits_of_a_level_are_independent_coins(turns):
    odds = np.exp(np.random.default_rng(0).normal(size=600) * 4)
    ones = (np.arange(2**turns)[:, None, None] >> np.arange(turns)[:, None] & 1) > 0
    truth = (np.where(ones, odds, 1) / (1 + odds)).prod(1).cumsum(0)[:-1]
    assert abs(law(_rises(odds, len(odds), turns)) - truth).max() < 2**-32


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_models_with_one_object(method):
    assert jaxcftp.sample(jaxcftp.AlternatingSignMatrices(1), 0, 1).samples.tolist() == [[[1]]]
    domino = jaxcftp.Dominoes([[1], [1]], method=method)
    assert jaxcftp.sample(domino, 0, 1).samples.tolist() == [[[3], [1]]]
    assert not jaxcftp.sample(
        jaxcftp.PlanePartitions(2, 3, 4, 0, method=method), 0, 99
    ).samples.any()


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: jaxcftp.Dominoes(np.ones((3, 3))), "5 black cells and 4 white"),
        (lambda: jaxcftp.Dominoes(region("#..#", "####", "#..#")), "at most 3 of 4 dominoes"),
        (
            lambda: jaxcftp.Dominoes(region("###", "#.#", "###")),
            "hole at row 1, column 1.*changes the region",
        ),
        (lambda: jaxcftp.Dominoes(RING, method="flips"), "hole at row 2, column 2"),
        (lambda: jaxcftp.Dominoes(RING, (1, 0), method="flips"), "use method='auto'"),
        (lambda: jaxcftp.Dominoes(np.ones((3, 2)), (0, 1)), "every tiling .* weight 0"),
        (lambda: jaxcftp.Dominoes(jaxcftp.aztec_diamond(1500), (2, 1), method="shuffling"), "GB"),
        (lambda: jaxcftp.Dominoes(RING, method="fast"), "method"),
        (lambda: jaxcftp.Dominoes([1, 1]), "2-D"),
        (lambda: jaxcftp.Dominoes([[0, 0]]), "some cells"),
        (lambda: jaxcftp.PlanePartitions(2, 0, 2), "b must be at least 1"),
        (lambda: jaxcftp.PlanePartitions(2, 2, 2, -1), "negative"),
        (lambda: jaxcftp.AlternatingSignMatrices(2.5), "an int"),
        (lambda: checks.exact_law(jaxcftp.AlternatingSignMatrices(12)), "too many"),
    ],
)
def test_what_has_no_law_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
