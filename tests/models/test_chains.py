import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import io, sparse

import jaxcftp
from jaxcftp import checks
from jaxcftp.models.chains.maps import Maps
from jaxcftp.tracing.kernels import kernel_of
from tests.truth import ALPHA, eigenvector, p_value, words

RNG = np.random.default_rng(0)
WALK = (np.eye(5, k=1) * 0.6 + np.eye(5, k=-1) * 0.4) + np.diag([0.4, 0, 0, 0, 0.6])
NEVER = [
    [0.5, 0.5, 0.0],
    [0.0, 0.5, 0.5],
    [0.5, 0.5, 0.0],
]  # aperiodic, yet its inverse CDFs never meet
CASES = {
    "monotone": (WALK, "auto", "Copies"),
    "not reversible": (RNG.dirichlet(np.ones(6), 6), "auto", "Composed"),
    "long rows": (RNG.dirichlet(np.ones(40) / 9, 40), "independent", "Composed"),
    "periodic": ([[0, 0.3, 0.7], [1, 0, 0], [1, 0, 0]], "auto", "Composed"),
    "nearly periodic": ([[1e-9, 0.3, 0.7], [1, 0, 0], [1, 0, 0]], "auto", "Composed"),
    "tangled": (NEVER, "auto", "Composed"),
    "transient states": ([[0.2, 0.4, 0.4], [0, 0.1, 0.9], [0, 0.6, 0.4]], "auto", "Composed"),
}


@st.composite
def matrices(draw):
    size = draw(st.integers(1, 5))
    counts = draw(
        arrays(int, (size, size), elements=st.sampled_from([0, 0, 0, 1, 1, 2]), fill=st.nothing())
    )
    counts[counts.sum(1) == 0, draw(st.integers(0, size - 1))] = 1
    return counts / counts.sum(1, keepdims=True)


def collapses(maps):
    """By a search over every set of states."""
    seen, frontier = set(), {frozenset(range(len(maps[0])))}
    while frontier:
        seen |= frontier
        frontier = {frozenset(f[i] for i in x) for x in frontier for f in maps} - seen
    return any(len(x) == 1 for x in seen)


@pytest.mark.parametrize("case", CASES)
def test_the_law_and_that_a_slightly_wrong_matrix_shows(case):
    matrix, update, kernel = CASES[case]
    chain, law = jaxcftp.FiniteChain(sparse.csr_array(matrix), update=update), eigenvector(matrix)
    assert type(kernel_of(chain)).__name__ == kernel
    samples = jaxcftp.sample(chain, 0, 200_000 if len(law) < 9 else 20_000).samples
    assert p_value(samples, range(len(law)), law) > ALPHA
    law[law.argmax()] *= 1.05 if len(law) < 9 else 1.5
    assert p_value(samples, range(len(law)), law) < ALPHA


@pytest.mark.parametrize("size, update", [(7, "inverse_cdf"), (50, "independent")])
def test_a_step_equals_the_inverse_cdf(size, update):
    matrix = np.random.default_rng(1).dirichlet(np.ones(size), size)
    chain, key = jaxcftp.FiniteChain(matrix, update=update), jax.random.key(0)
    u = words(key, size if update == "independent" else 1)[0] / 2**32
    plain = (matrix.cumsum(1) <= u[:, None]).sum(1)
    backward = jax.jit(lambda k: k.step(k.start(1), key[None]))(kernel_of(chain))
    assert (
        chain.advance(chain.initial(), key)[:, 0].tolist() == backward[:, 0].tolist() == list(plain)
    )


@given(
    st.integers(1, 6).flatmap(
        lambda n: st.lists(
            st.permutations(range(n)) | st.lists(st.integers(0, n - 1), min_size=n, max_size=n),
            min_size=1,
            max_size=3,
        )
    )
)
def test_can_coalesce_on_any_table(maps):
    assert checks.can_coalesce(maps=maps) == collapses(maps)


def test_can_coalesce_finds_a_word_too_long_for_chance():
    turn, nudge = np.roll(np.arange(40), -1), np.array([1, *range(1, 40)])  # Černý's automaton
    table = [turn, *[nudge] * 3000]
    assert len(Maps.of_table(np.array(table)).survivors()) > 1
    assert checks.can_coalesce(maps=table)
    nudge[0] = 2  # which keeps parity
    assert not checks.can_coalesce(maps=table)


@pytest.mark.filterwarnings("ignore:state . absorbs")
@given(matrices())
def test_any_small_matrix(matrix):
    size, cuts = len(matrix), np.unique(np.append(matrix.cumsum(1).round(9), 0))
    maps = [(matrix.cumsum(1) <= u).sum(1) for u in (cuts[1:] + cuts[:-1]) / 2]
    assert checks.can_coalesce(matrix) == collapses(maps)
    reach = np.linalg.matrix_power(matrix + np.eye(size), size) > 0
    assert checks.is_irreducible(matrix) == reach.all()
    if not reach.all(0).any():
        with pytest.raises(ValueError, match="closed classes"):
            jaxcftp.FiniteChain(matrix)
        return
    np.testing.assert_allclose(checks.stationary_law(matrix), eigenvector(matrix), atol=1e-9)
    assert checks.period(matrix) == np.isclose(abs(np.linalg.eigvals(matrix)), 1).sum()
    moves = list(itertools.product(*map(np.flatnonzero, matrix)))
    assert checks.can_coalesce(matrix, update="independent") == collapses(moves)
    chain = jaxcftp.FiniteChain(matrix)
    assert checks.can_coalesce(chain) and (chain.update == "inverse_cdf") == collapses(maps)


def test_an_update_that_cannot_coalesce_is_refused_and_auto_goes_round_it():
    swap = [[0, 1], [1, 0]]
    with pytest.raises(ValueError, match="period 2.*auto"):
        jaxcftp.FiniteChain(swap, update="independent")
    with pytest.raises(ValueError, match="never meets.*auto"):
        jaxcftp.FiniteChain(NEVER, update="inverse_cdf")
    assert [jaxcftp.FiniteChain(x).update for x in (swap, NEVER)] == ["lazy", "independent"]


def test_one_absorbing_state_works_with_a_note():
    frame = pd.DataFrame([[1, 0], [0.01, 0.99]], ["dead", "alive"], ["dead", "alive"])
    with pytest.warns(UserWarning, match="'dead' absorbs"):
        chain = jaxcftp.FiniteChain(frame)
    assert {chain.labels[i] for i in jaxcftp.sample(chain, 0, 99).samples} == {"dead"}


@pytest.mark.parametrize(
    "matrix, message",
    [
        ([[0.9, 0.5], [0.1, 0.5]], "row 'a' sums to 1.4; the columns do"),
        ([[90, 10], [50, 50]], "percentages"),
        ([[9, 3], [5, 1]], "counts"),
        ([[0.333, 0.666], [0.5, 0.5]], "rounding"),
        ([[0.5, 0.5], [0, 0]], "1 on the diagonal"),
        ([[1.5, -0.5], [0, 1]], r"\('a', 'b'\) is -0.5"),
        ([[-1, 1], [2, -2]], "rates"),
        ([[np.nan, 1], [0, 1]], "is nan"),
        ([[1, 0], [0, 1]], "2 closed classes: {'a'}, {'b'}"),
        ([[1, 1e-12], [1e-12, 1]], r"below 2\*\*-33"),
        ([[1, 0]], "square"),
        ([[1]], "1 different names"),
    ],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        jaxcftp.FiniteChain(matrix, labels="ab")


@pytest.mark.slow
def test_a_large_sparse_chain_with_one_full_row_stays_small():
    size = 10_000
    matrix = sparse.lil_array(sparse.eye_array(size, k=1) * 0.5)
    matrix[:-1, 0], matrix[-1] = 0.5, 1 / size
    chain = jaxcftp.FiniteChain(matrix)
    assert sum(x.size for x in jax.tree.leaves(kernel_of(chain))) < 10 * size
    np.testing.assert_allclose(checks.stationary_law(chain)[:9], 0.5 ** np.arange(1, 10))
    assert p_value(jaxcftp.sample(chain, 0, 500).samples, range(60), 0.5 ** np.arange(60)) > ALPHA


def test_real_chains(data):
    cage = io.mmread(data / "markov/cage5.mtx", spmatrix=False).T
    counts = pd.read_csv(data / "markov/occupationalStatus.csv", index_col=0)
    counts = counts.pivot(index="origin", columns="destination", values="Freq")
    published = [0.023253, 0.042673, 0.088362, 0.127855, 0.070244, 0.338673, 0.181799, 0.127141]
    for matrix, law in (
        (cage, eigenvector(cage.toarray())),
        (counts.div(counts.sum(axis=1), axis=0), published),
    ):
        np.testing.assert_allclose(checks.stationary_law(matrix), law, atol=1e-6)
        samples = jaxcftp.sample(jaxcftp.FiniteChain(matrix), 0, 100_000).samples
        assert p_value(samples, range(len(law)), law) > ALPHA
