import jax
import networkx as nx
import numpy as np
import pytest

import jaxcftp
from jaxcftp import checks
from jaxcftp.tracing.kernels import forward_kernel
from tests.truth import ALPHA, all_states, p_value

PETERSEN = jaxcftp.Graph(nx.petersen_graph().edges)


@pytest.mark.parametrize(
    "graph, fugacity",
    [
        (jaxcftp.grid((2, 4)), 2.0),
        (PETERSEN, np.linspace(0, 1.5, 10)),
        (PETERSEN, np.array([1e30, 1e-30, *[1.0] * 8])),
    ],
    ids=["bipartite", "not bipartite", "extreme"],
)
def test_the_law(graph, fugacity):
    states = all_states((0, 1), graph.num_vertices)
    states = states[~states[:, graph.edges].all(2).any(1)]
    weights, model = (fugacity**states).prod(1), jaxcftp.HardCore(graph, fugacity)
    law = checks.exact_law(model)
    np.testing.assert_allclose(np.sort(law.probabilities), np.sort(weights) / weights.sum())
    samples = jaxcftp.sample(model, 0, 400_000).samples
    assert samples.dtype == bool and p_value(samples, states, weights) > ALPHA
    assert p_value(samples, states, weights * 1.04 ** states.sum(1)) < ALPHA


@pytest.mark.slow
def test_on_a_bipartite_graph_the_bounds_are_a_sandwich():
    """One side of the lower bound with the other of the upper is itself an independent set."""
    model = jaxcftp.HardCore(jaxcftp.grid((6, 6)), 3.0)
    key, even = jax.random.key(0), np.indices((6, 6)).sum(0) % 2 == 0
    low, high = forward_kernel(model).copies(model.advance(model.initial(), key), key[None])[:, 0]
    assert (low != high).any()
    for state in (np.where(even, low, high), np.where(even, high, low)):
        assert not state.ravel()[model.graph.edges].all(1).any()


@pytest.mark.parametrize(
    "fugacity, message", [(-1, "negative"), ({0: 1}, "no value for vertex 1"), (np.nan, "finite")]
)
def test_bad_fugacities_are_refused(fugacity, message):
    with pytest.raises(ValueError, match=message):
        jaxcftp.HardCore(PETERSEN, fugacity)
