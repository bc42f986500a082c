import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcftp
from jaxcftp import plot
from tests.models.zoo import ZOO


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())  # bad text fails only when it is drawn


def test_law_draws_both_and_keeps_labels_as_text(ax):
    chain = jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]], labels=[r"$\nonsense$", "b"])
    assert plot.law([0, 0, 0, 1], chain, ax=ax) is ax
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([2 / 3, 1 / 3])
    assert list(ax.lines[0].get_ydata()) == [0.75, 0.25]
    assert ax.get_xticklabels()[0].get_text() == r"$\nonsense$"


@pytest.mark.parametrize("name", ["monotone", "composed chain", "lattice"])
@pytest.mark.slow_except("monotone")
def test_the_sandwich_closes_on_the_sample(ax, name):
    model = ZOO[name]()
    lines = plot.sandwich(model, 0, index=2, ax=ax).lines
    longest = np.array(
        [x.get_ydata() for x in lines if len(x.get_xdata()) == len(lines[0].get_xdata())]
    )
    assert np.ptp(longest[:, 0]) > 0
    np.testing.assert_allclose(longest[:, -1], jaxcftp.sample(model, 0, 3).samples[2].mean(), 1e-6)


def test_the_tail_of_coalescence_times(ax):
    tail = plot.coalescence_times([1, 1, 2, 4], ax=ax).lines[0]
    assert list(tail.get_ydata()) == [1, 0.5, 0.25, 0.25]


@pytest.mark.parametrize("labels", [[r"$\nonsense$", "b"], range(60)])
def test_vertices(ax, labels):
    values = np.arange(len(labels)) % 2
    plot.vertices(values, jaxcftp.Graph([(0, 1)], labels=labels), ax=ax)
    np.testing.assert_array_equal(ax.collections[1].get_array(), values)
    assert np.isfinite(ax.collections[1].get_offsets()).all()


@pytest.mark.slow
def test_the_sandwich_of_a_default_ising_model_follows_its_spins(ax):
    assert plot.sandwich(jaxcftp.Ising(jaxcftp.grid((6, 6)), 0.4), 0, ax=ax).lines
