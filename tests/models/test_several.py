"""Potts and Blume–Capel against a sum over all their states, written out from the formulas."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxcftp
from jaxcftp import checks, infer
from jaxcftp.tracing.kernels import kernel_of
from tests.truth import ALPHA, ising_law, p_value, words

EDGES = np.array([(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4)])
FAN, RNG = nx.Graph(EDGES.tolist()), np.random.default_rng(0)
SIGNED, FIELDS = RNG.normal(size=len(EDGES)), RNG.normal(size=(5, 3))
N = 400_000


def states_of(values, clamp=None):
    each = [[clamp[i]] if i in (clamp or {}) else values for i in range(5)]
    return np.array(list(itertools.product(*each)))


def potts(x, beta, weights=SIGNED):
    pairs = x[:, EDGES[:, 0]] == x[:, EDGES[:, 1]]
    return beta * (pairs @ weights + FIELDS[np.arange(5), x].sum(1))


def blume_capel(x, beta, weights=SIGNED):
    pairs = x[:, EDGES[:, 0]] * x[:, EDGES[:, 1]]
    return beta * (pairs @ weights + x @ FIELDS[:, 0] - x**2 @ FIELDS[:, 1])


def build(formula, values, beta, **options):
    options = {"weights": SIGNED, "method": "heat_bath"} | options
    if formula is potts:
        return jaxcftp.Potts(FAN, len(values), beta, FIELDS, **options)
    return jaxcftp.BlumeCapel(FAN, beta, *FIELDS.T[:2], values=values, **options)


CASES = {
    "potts": (potts, (0, 1, 2), 0.8, {}),
    "clamped potts": (potts, (0, 1, 2), -0.9, {"clamp": {2: 1}}),
    "eliminated potts": (potts, (0, 1, 2), 1.5, {"clamp": {2: 1}, "method": "elimination"}),
    "signed": (blume_capel, (-1, 0, 1), 0.6, {}),
    "monotone": (blume_capel, (-1, 0, 1), 0.6, {"weights": abs(SIGNED)}),
    "uneven": (blume_capel, (-2, 0, 1, 3), 0.15, {"clamp": {2: 3}}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_except("potts", "signed")
def test_the_whole_law_and_that_three_percent_in_beta_shows(case):
    formula, values, beta, options = CASES[case]
    model, states = build(formula, values, beta, **options), states_of(values, options.get("clamp"))
    logs = formula(states, beta, options.get("weights", SIGNED))
    assert model.log_weight(states) == pytest.approx(logs, abs=1e-5)
    assert -beta * np.asarray(model.energy(states)) == pytest.approx(logs, abs=1e-4)
    assert infer.log_partition(model, 0).mean == pytest.approx(np.logaddexp.reduce(logs), abs=1e-4)
    assert len(checks.exact_law(model).states) == len(states)
    samples = jaxcftp.sample(model, 0, N).samples
    assert p_value(samples, states, np.exp(logs)) > ALPHA
    assert p_value(samples, states, np.exp(1.03 * logs)) < ALPHA


@pytest.mark.parametrize("case", ["potts", "signed", "uneven"])
def test_the_bounds_hold_every_chain(case):
    formula, values, beta, options = CASES[case]
    kernel, lanes = kernel_of(build(formula, values, 3 * beta, **options)), 4000
    keys, start = jax.random.split(jax.random.key(0), lanes), np.array(kernel.start(lanes))
    number = np.random.default_rng(0).integers(len(values), size=start.shape)
    one = (1 << number if formula is potts else 0x11 * number).astype(start.dtype)
    one[-len(values) :] = start[-len(values) :]
    step = jax.jit(jax.device_put(kernel).step)
    for t in range(3):
        now = jax.vmap(jax.random.fold_in, (0, None))(keys, t)
        start, one = np.asarray(step(start, now)), np.asarray(step(one, now))
        assert kernel.met(one).all() and not kernel.met(start).all()
        if formula is potts:
            assert (one & start == one).all()
        else:
            assert (start & 15 <= one & 15).all() and (one >> 4 <= start >> 4).all()


def exponentials(kernel, key, count):
    """[cells, values]: the gaps between points on a circle."""
    points, first = [], 0
    for stage in kernel.stages:
        for *_, size in (x.shape for x in stage.neighbour):
            drawn = [words(key, first + (size + 1) // 2, c)[:, first:] for c in range(count - 1)]
            points += [(0, *x) for x in zip(*(x.ravel()[:size] for x in drawn), strict=True)]
            first += size
    ahead = (np.array(points, int)[:, None] - np.array(points, int)[..., None]) % 2**32
    return np.where(np.eye(count), 2**32, ahead).min(-1)


@pytest.mark.parametrize("case", ["potts", "uneven"])
def test_one_chain_equals_a_plain_one(case):
    formula, values, beta, _ = CASES[case]
    kernel, count = kernel_of(build(formula, values, beta)), len(values)
    single, step = kernel.initial[-count:], jax.jit(jax.device_put(kernel).step)
    state, cells = np.zeros(5, int), kernel.initial.copy()
    cells[kernel.place] = single[state]
    for key in jax.random.split(jax.random.key(0), 50):
        noise = exponentials(kernel, key, count)[kernel.place]
        for v in np.argsort(kernel.place):
            options = np.where(np.arange(5) == v, np.arange(count)[:, None], state)
            state[v] = np.argmax(formula(np.take(values, options), beta) - np.log(noise[v]))
        cells = np.asarray(step(cells[:, None], key[None]))[:, 0]
        np.testing.assert_array_equal(cells[kernel.place], single[state])


@pytest.mark.parametrize("formula, values", [(potts, (0, 1, 2)), (blume_capel, (-1, 0, 1))])
@pytest.mark.slow
def test_each_row_has_its_own_clamp(formula, values):
    clamps = np.full((2, 5), np.nan)
    clamps[0, 0], clamps[1, 3] = values[0], values[2]
    drawn = jaxcftp.sample_each(lambda x: build(formula, values, 0.6, clamp=x), clamps, 0, 20_000)
    for samples, clamp in zip(drawn.samples, [{0: values[0]}, {3: values[2]}], strict=True):
        states = states_of(values, clamp)
        assert p_value(samples, states, np.exp(formula(states, 0.6))) > ALPHA
        assert p_value(samples, states, np.exp(formula(states, 0.7))) < ALPHA


@pytest.mark.parametrize("formula, values", [(potts, (0, 1, 2)), (blume_capel, (-1, 0, 1))])
@pytest.mark.slow
def test_the_gradient_of_a_mean(formula, values):
    def mean(beta):
        model = build(formula, values, beta, method="auto")
        return infer.expectation(lambda x: jnp.float32(x[0]), model, jax.random.key(0), 100_000)

    states = states_of(values)
    logs = formula(states, 1)
    truth = np.cov(states[:, 0], logs, aweights=np.exp(0.5 * logs), ddof=0)[0, 1]
    assert abs(truth) > 0.15
    assert jax.jit(jax.grad(mean))(0.5) == pytest.approx(truth, abs=0.03)


def test_auto():
    wide, field, methods = jaxcftp.grid((40, 40)), [0, 0.1, 0.2], []
    assert jaxcftp.Potts(wide, 3, 2).method == "random_cluster"
    assert jaxcftp.Potts(wide, 3, 0.3, field).method == "heat_bath"
    cold = jaxcftp.Potts(FAN, 3, 9, weights=SIGNED)
    assert cold.method == "elimination"
    assert dataclasses.replace(cold, weights=1).method == "random_cluster"
    jax.eval_shape(lambda x: methods.append(jaxcftp.Potts(wide, 3, x, weights=-1).method), 0.2)
    jax.eval_shape(lambda x: methods.append(jaxcftp.Potts(wide, 3, x).method), 0.2)
    assert methods == ["heat_bath", "random_cluster"]
    with pytest.raises(jaxcftp.CoalescenceError, match="no method here"):
        jaxcftp.sample(jaxcftp.Potts(wide, 3, -9), 0, 1, max_steps=256)


def test_a_field_from_pandas_is_matched_by_label():
    shuffled = pd.DataFrame(FIELDS).iloc[::-1, [2, 0, 1]]
    np.testing.assert_array_equal(jaxcftp.Potts(FAN, 3, 1, shuffled).field, FIELDS)
    np.testing.assert_array_equal(jaxcftp.Potts(FAN, 3, 1, shuffled.loc[0]).field, FIELDS[0])
    with pytest.raises(ValueError, match="a row of 3"):
        jaxcftp.Potts(nx.path_graph("abc"), 3, 1, pd.Series({"a": 1, "b": 2, "c": 3}))


@pytest.mark.parametrize("case", ["potts", "signed"])
def test_log_weight_after_an_optimisers_step(case):
    formula, values, beta, _ = CASES[case]
    model, states = jax.tree.map(jnp.asarray, build(formula, values, beta)), states_of(values)
    assert np.asarray(model.log_weight(states)) == pytest.approx(formula(states, beta), abs=1e-4)


@pytest.mark.slow
def test_bonds_under_jit_check_that_the_field_is_still_even():
    model, draw = jaxcftp.Potts(FAN, 3, 0.5, np.zeros(3)), jax.jit(jaxcftp.sample_one)
    uneven = jax.tree.map(lambda x: np.arange(3.0) if x.ndim else x, model)
    assert draw(model, 0).coalesced and not draw(uneven, 0).coalesced
    with pytest.warns(UserWarning, match="these states have the value 3"):
        assert np.isnan([model.energy([3] * 5), model.magnetization([3] * 5)]).all()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: jaxcftp.Potts(FAN, 3, field=[1, 2]), "each of the 3 colours"),
        (lambda: jaxcftp.Potts(FAN, 3, field=5), "does nothing"),
        (lambda: jaxcftp.Potts(FAN, 5, field=dict.fromkeys(FAN, 1.0)), "a row of 5"),
        (lambda: jaxcftp.Potts(jaxcftp.grid((40, 40)), 40, 1, np.arange(40)), "no method suits"),
        (lambda: jaxcftp.Potts(FAN, 3, clamp={0: 3}), "clamp holds vertex 0 at 3"),
        (lambda: jaxcftp.Potts(FAN, 3, 1, [0, 2, 1], method="random_cluster"), "than one colour"),
        (lambda: jaxcftp.Potts(FAN, 40, method="heat_bath"), "at most 32"),
        (lambda: jaxcftp.BlumeCapel(FAN, values=(1, 0)), "increasing"),
        (lambda: jaxcftp.BlumeCapel(FAN, values=(0, 0.5)), "increasing"),
        (lambda: jaxcftp.BlumeCapel(FAN, delta=[1, 2]), "delta"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("pull, clamp", [(0, {2: 1}), (0.7, {2: 1}), (0.7, None)])
@pytest.mark.slow_except("0.7-clamp1")
def test_bonds_sample_a_ferromagnet_that_favours_one_colour(pull, clamp):
    field = pull * np.outer([1, 0, 2, 0.5, 0], [0, 1, 0]) + 0.3
    model = jaxcftp.Potts(FAN, 3, 0.8, field, weights=abs(SIGNED), clamp=clamp)
    states = states_of(range(3), clamp)
    pairs = states[:, EDGES[:, 0]] == states[:, EDGES[:, 1]]
    logs = 0.8 * (pairs @ abs(SIGNED) + field[np.arange(5), states].sum(1))
    samples = jaxcftp.sample(model, 0, N).samples
    assert model.method == "random_cluster"
    assert (
        p_value(samples, states, np.exp(logs))
        > ALPHA
        > p_value(samples, states, np.exp(1.03 * logs))
    )


@pytest.mark.slow
def test_bonds_take_a_traced_field_of_either_sign():
    def draw(field):
        model = jaxcftp.Ising(FAN, 0.4, field, method="random_cluster")
        keys = jax.random.split(jax.random.key(0), 50_000)
        return jax.vmap(lambda key: jaxcftp.sample_one(model, key))(keys)

    draw = jax.jit(draw)
    for field in (-0.3, 0.0, 0.3):
        samples = np.asarray(draw(field).samples)
        assert p_value(samples, *ising_law(EDGES, 5, 0.4, field)) > ALPHA
        assert p_value(samples, *ising_law(EDGES, 5, 0.4, field + 0.05)) < ALPHA
    assert not draw(np.array([-1.0, 1, 1, 1, 1])).coalesced.any()
