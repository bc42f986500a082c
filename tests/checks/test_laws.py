import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcftp
from jaxcftp import checks
from tests.truth import ising_law


@given(
    st.integers(2, 7), st.integers(0, 12), st.integers(0, 99), st.sampled_from([(-1, 1), (0, 1)])
)
def test_the_ising_law_on_any_small_graph(count, size, seed, values):
    edges, rng = list(nx.gnm_random_graph(count, size, seed).edges), np.random.default_rng(seed)
    options = {"field": rng.normal(size=count), "weights": rng.normal(size=len(edges))}
    options |= {"beta": 0.3, "values": values, "clamp": {1: 1} if seed % 2 else None}
    states, weights = ising_law(edges, count, **options)
    law = checks.exact_law(jaxcftp.Ising(jaxcftp.Graph(edges, count), **options))
    np.testing.assert_array_equal(law.states, states)
    np.testing.assert_allclose(law.probabilities, weights / weights.sum())


def test_laws_that_cannot_be_listed_are_refused():
    with pytest.raises(ValueError, match="too many to list"):
        checks.exact_law(jaxcftp.Ising(jaxcftp.grid((9, 9)), 0.1))
    with pytest.raises(TypeError, match="Law"):
        checks.exact_law(jaxcftp.Monotone(max, 0, 1))


def test_tiny_probabilities_keep_their_digits():
    matrix = np.eye(30, k=1) * 1e-9 + np.eye(30, k=-1) * 0.1
    law = checks.stationary_law(matrix + np.diag(1 - matrix.sum(1)))
    np.testing.assert_allclose(law[1:] / law[:-1], 1e-8)
