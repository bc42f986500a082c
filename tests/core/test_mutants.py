"""The test of the law can tell coupling from the past from its look-alikes."""

import jax
import pytest

import jaxcftp
from experiments import wrong
from tests.truth import ALPHA, ising_law, p_value

MODEL = jaxcftp.Ising(jaxcftp.grid(4, periodic=True), 0.5, 0.2, method="heat_bath")
LAW = ising_law(MODEL.graph.edges, 4, 0.5, 0.2)
KEY, N = jax.random.key(0), 500_000


def test_the_real_sampler_passes():
    assert p_value(jaxcftp.sample(MODEL, KEY, N).samples, *LAW) > ALPHA


@pytest.mark.parametrize(
    "mutant",
    [wrong.forward_coupling, wrong.fresh_randomness, wrong.output_at_meeting, wrong.dropping_slow],
)
@pytest.mark.slow_except("dropping_slow")
def test_each_mutant_fails(mutant):
    assert p_value(mutant(MODEL, KEY, N), *LAW) < ALPHA
