"""`MarkovField` against a sum over all its states, written out from the formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxcftp
from jaxcftp import checks, infer
from jaxcftp.models.spins.markov_field import MarkovField
from jaxcftp.tracing.kernels import kernel_of
from tests.models.test_several import exponentials
from tests.truth import ALPHA, all_states, p_value

RNG = np.random.default_rng(0)
EDGES, WEIGHTS = np.array([(0, 1), (2, 0), (2, 1), (3, 2)]), np.array([1, -0.5, 0.75, 1])
GRAPH = jaxcftp.Graph(EDGES, weights=WEIGHTS)


def tables(q, forbidden=0.0):
    pairwise = 0.4 * RNG.normal(size=(4, q, q))
    pairwise[:, 1:, 1:][RNG.random((4, q - 1, q - 1)) < forbidden] = -np.inf
    return RNG.normal(size=(4, q)), pairwise


CASES = {
    "soft": tables(3),
    "hard": tables(4, 0.3),
    "many values": tables(9),
    "colourings": (RNG.normal(size=7) / 3, np.where(np.eye(7), -np.inf, 0)),
    "huge entries": (np.array([0, 1, -np.inf, 0.5]), np.where(np.arange(4) == 3, -1e9, np.eye(4))),
}


def log_weights(x, unary, pairwise, beta=1.0):
    q = pairwise.shape[-1]
    pairs = np.broadcast_to(pairwise, (4, q, q))[np.arange(4), x[:, EDGES[:, 0]], x[:, EDGES[:, 1]]]
    own = np.broadcast_to(unary, (4, q))[np.arange(4), x].sum(1)
    forbidden = np.isinf(pairs).any(1) | np.isinf(own)
    pairs, own = (np.where(np.isinf(y), 0, y) for y in (pairs, own))
    return np.where(forbidden, -np.inf, beta * (pairs @ WEIGHTS + own))


@pytest.mark.parametrize("method", ["heat_bath", "elimination"])
@pytest.mark.parametrize(
    "case, clamp", [*((x, None) for x in CASES if x != "huge entries"), ("hard", {2: 1})]
)
@pytest.mark.slow_except("hard-None-heat_bath")
def test_the_whole_law_and_that_a_wrong_beta_shows(case, clamp, method):
    model = jaxcftp.MarkovField(GRAPH, *CASES[case], beta=0.9, clamp=clamp, method=method)
    states = all_states(range(model.q), 4)
    logs = log_weights(states, *CASES[case], 0.9)
    assert -0.9 * np.asarray(model.energy(states)) == pytest.approx(logs, abs=1e-5)
    if clamp:
        logs[states[:, 2] != 1] = -np.inf
    assert model.log_weight(states) == pytest.approx(logs)
    assert infer.log_partition(model, 0)[:2] == (pytest.approx(special.logsumexp(logs)), 0)
    assert np.count_nonzero(checks.exact_law(model).probabilities) == np.isfinite(logs).sum()
    samples = jaxcftp.sample(model, 0, 400_000).samples
    assert p_value(samples, states, np.exp(logs)) > ALPHA
    assert p_value(samples, states, np.exp(1.08 * logs)) < ALPHA


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_except("hard")
def test_the_bounds_hold_a_plain_chain_and_follow_it_once_met(case):
    kernel = kernel_of(jaxcftp.MarkovField(GRAPH, *CASES[case], method="heat_bath"))
    q, step = len(kernel.values), jax.jit(jax.device_put(kernel).step)
    states = all_states(range(q), 4)
    states = np.random.default_rng(0).permutation(
        states[np.isfinite(log_weights(states, *CASES[case]))]
    )[:63]
    cells = np.tile(kernel.initial[:, None], (1, len(states) + 1))
    cells[kernel.place, :-1] = 1 << states.T
    for t, key in enumerate(jax.random.split(jax.random.key(0), 30)):
        if t % 3 == 0:
            cells[:, -1] = kernel.initial
        noise = -np.log(exponentials(kernel, key, q)[kernel.place])
        for v in np.argsort(kernel.place):
            options = [np.where(np.arange(4) == v, value, states) for value in range(q)]
            scores = np.transpose([log_weights(x, *CASES[case]) for x in options])
            states[:, v] = np.argmax(scores + noise[v], axis=1)
        cells = np.array(step(cells, jnp.repeat(key[None], cells.shape[1])))
        np.testing.assert_array_equal(cells[kernel.place, :-1], 1 << states.T)
        assert (cells[:, :-1] & cells[:, -1:] == cells[:, :-1]).all()


@pytest.mark.slow
def test_colourings_of_a_wide_grid_need_no_option():
    model = jaxcftp.MarkovField(jaxcftp.grid((40, 40)), 0, np.where(np.eye(16), -np.inf, 0))
    samples = jaxcftp.sample(model, 0, 16).samples
    assert model.method == "heat_bath" and np.isfinite(model.log_weight(samples)).all()
    assert p_value(samples[:, ::4, ::4].ravel(), range(16), np.ones(16)) > ALPHA


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "heat_bath", "elimination"])
def test_each_row_has_its_own_tables_and_clamp(method):
    rows = {
        "pairwise": np.array([CASES["hard"][1], tables(4)[1]]),
        "clamp": np.full((2, 4), np.nan),
    }
    rows["clamp"][1, 0], unary = 2, CASES["hard"][0]

    def build(row):
        return jaxcftp.MarkovField(GRAPH, unary, **row, method=method)

    states, drawn = all_states(range(4), 4), jaxcftp.sample_each(build, rows, 0, 50_000).samples
    for j, samples in enumerate(drawn):
        weights = np.exp(log_weights(states, unary, rows["pairwise"][j])) * (
            j == 0 or states[:, 0] == 2
        )
        assert p_value(samples, states, weights) > ALPHA > p_value(samples, states, weights**1.1)


@pytest.mark.slow
def test_the_gradient_of_a_mean_with_forbidden_pairs():
    def mean(beta):
        model = jaxcftp.MarkovField(GRAPH, *CASES["hard"], beta=beta)
        return infer.expectation(lambda x: jnp.float32(x.sum()), model, jax.random.key(0), 100_000)

    states = all_states(range(4), 4)
    logs = log_weights(states, *CASES["hard"])
    states, logs = states[np.isfinite(logs)], logs[np.isfinite(logs)]
    truth = np.cov(states.sum(1), logs, aweights=np.exp(0.5 * logs), ddof=0)[0, 1]
    assert abs(truth) > 0.3 and jax.jit(jax.grad(mean))(0.5) == pytest.approx(truth, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["soft", "colourings"])
def test_the_estimate_of_log_z(case, monkeypatch):
    monkeypatch.setattr(MarkovField, "exact_log_partition", lambda _: None)
    model = jaxcftp.MarkovField(GRAPH, *CASES[case], method="heat_bath")
    truth = special.logsumexp(log_weights(all_states(range(model.q), 4), *CASES[case]))
    mean, error, _ = infer.log_partition(model, 0, error=0.02)
    assert 0 < error <= 0.02 and abs(mean - truth) < 5 * error


UNEQUAL = np.where(np.eye(2), -np.inf, 0)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"pairwise": np.zeros((3, 2, 2))}, r"as \[4, q, q\]"),
        ({"unary": [0, 0, 0]}, "pairwise has 2 values"),
        ({"unary": [0, np.inf]}, "give the others -inf"),
        ({"unary": [0, np.nan]}, "nan"),
        ({"unary": {3: [-np.inf] * 2}}, "every value of vertex 3"),
        ({"pairwise": UNEQUAL, "method": "elimination"}, "every state is forbidden"),
        ({"pairwise": UNEQUAL, "clamp": {0: 0, 1: 0}, "method": "heat_bath"}, "every state"),
        ({"pairwise": UNEQUAL, "clamp": {0: 0, 1: 1}, "method": "heat_bath"}, "every state"),
        ({"unary": 0, "pairwise": np.eye(33), "method": "heat_bath"}, "at most 32"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxcftp.MarkovField(GRAPH, **{"unary": [0, 0], "pairwise": np.eye(2)} | arguments)


@pytest.mark.slow
def test_bounds_that_become_empty_are_an_error():
    model = jaxcftp.MarkovField(GRAPH, {3: [0, -np.inf]}, UNEQUAL, clamp={0: 0}, method="heat_bath")
    with pytest.raises(ValueError, match="every state is forbidden"):
        jaxcftp.sample(model, 0, 1)
