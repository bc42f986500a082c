"""A model is its leaves: however they are changed, it is the model that they would build."""

import dataclasses
import pickle

import chex
import equinox as eqx
import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxcftp
from jaxcftp import checks
from jaxcftp.tracing.kernels import kernel_of
from tests.driver.test_driver import biased
from tests.truth import ALPHA, ising_law, p_value

GRID = jaxcftp.grid((2, 2))
LARGE = jaxcftp.grid((16, 16))
BUILDS = {
    "beta": lambda x: jaxcftp.Ising(GRID, x, 0.2, clamp={0: 1}),
    "field": lambda x: jaxcftp.Ising(GRID, 0.3, x),
    "weights": lambda x: jaxcftp.Potts(GRID, 3, weights=x),
    "p": lambda x: jaxcftp.RandomCluster(GRID, x, 2),
    "fugacity": lambda x: jaxcftp.HardCore(GRID, x),
    "q": lambda x: jaxcftp.PlanePartitions(2, 2, 2, x),
    "log_bound": lambda x: jaxcftp.IndependenceSampler(abs, jax.random.uniform, abs, x),
    "tolerance": lambda x: jaxcftp.Monotone(Partial(biased, 0.5), 0.0, 3.0, tolerance=x),
}


@pytest.mark.parametrize("name", BUILDS)
def test_an_edited_model_is_the_one_built_so(name):
    old, new = BUILDS[name](0.1), BUILDS[name](0.9)
    edits = (
        eqx.tree_at(lambda x: getattr(x, name), old, 0.9),
        dataclasses.replace(old, **{name: 0.9}),
        jax.tree.map(lambda x: np.float64(0.9) if x is getattr(old, name) else x, old),
    )
    tables = [jax.tree.leaves(kernel_of(x)) for x in (new, *edits)]
    chex.assert_trees_all_equal(*tables)
    with pytest.raises(AssertionError):
        chex.assert_trees_all_equal(tables[0], jax.tree.leaves(kernel_of(old)))


def test_its_samples_have_the_new_law():
    model = jax.tree.map(lambda x: 2 * x, jaxcftp.Ising(GRID, 0.1, 0.5))
    samples = jaxcftp.sample(model, 0, 4000).samples
    assert p_value(samples, *ising_law(GRID.edges, 4, 0.2, 1.0, 2.0)) > ALPHA
    assert p_value(samples, *ising_law(GRID.edges, 4, 0.1, 0.5)) < ALPHA
    assert checks.goodness_of_fit(samples, model).p_value > ALPHA


def test_an_array_changed_in_place():
    model = jaxcftp.Ising(GRID, 1.0, np.full((2, 2), -50.0) - np.eye(2), method="heat_bath")
    assert (jaxcftp.sample(model, 0, 4000).samples == -1).all()
    model.field[:] *= -1
    assert (jaxcftp.sample(model, 0, 4000).samples == 1).all()


def test_auto_chooses_again_and_a_named_method_stays():
    hot, named = jaxcftp.Ising(LARGE, 0.1), jaxcftp.Ising(LARGE, 0.1, method="heat_bath")
    for model, method in ((hot, "random_cluster"), (named, "heat_bath")):
        assert dataclasses.replace(model, beta=0.9).method == method
        assert (
            eqx.tree_at(lambda x: x.beta, pickle.loads(pickle.dumps(model)), 0.9).method == method
        )
    assert dataclasses.replace(hot, beta=0.9, method="heat_bath").method == "heat_bath"
    assert jaxcftp.Ising(LARGE, 0.9, method=hot.method).method == hot.method == "heat_bath"
    chain = jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]])
    assert chain.update == "inverse_cdf"
    assert dataclasses.replace(chain, matrix=np.roll(np.eye(3), 1, 0)).update == "lazy"


def test_a_replaced_graph_brings_its_own_weights():
    other = jaxcftp.Graph([(0, 1)], weights=[-2.0])
    assert dataclasses.replace(jaxcftp.Ising(GRID), graph=other).weights == -2
    assert dataclasses.replace(jaxcftp.Ising(GRID, weights=3), graph=other).weights == 3


@pytest.mark.slow
def test_through_jit_a_cold_model_keeps_its_bonds_and_never_another_law():
    model, draw = jaxcftp.Ising(jaxcftp.grid((3, 3)), -2.0), jax.jit(jaxcftp.sample_one)
    assert model.method == "random_cluster"
    result = draw(model, 0)
    assert result.coalesced and abs(result.samples.sum()) == 1
    assert not draw(eqx.tree_at(lambda x: x.field, model, np.array(0.5)), 0).coalesced


def test_gradients_have_the_models_structure():
    model, state = jaxcftp.Ising(LARGE, 0.9, clamp={0: 1}), np.ones((16, 16))
    gradient = jax.grad(lambda model: model.beta * model.energy(state))(model)
    assert gradient.beta == -len(LARGE.edges) and "Ising" in repr(gradient)
    assert jax.tree.map(lambda x, g: x + g / 600, model, gradient).method == "heat_bath"


def test_edited_leaves_are_checked():
    with pytest.raises(ValueError, match="probability must be"):
        jaxcftp.sample(jax.tree.map(lambda x: 3 * x, BUILDS["p"](0.5)), 0, 1)
    with pytest.raises(ValueError, match="not below top"):
        jaxcftp.sample(eqx.tree_at(lambda x: x.top, BUILDS["tolerance"](0), -1.0), 0, 1)


@pytest.mark.parametrize(
    "build", [*BUILDS.values(), lambda x: jaxcftp.Exhaustive(Partial(biased, x), range(4))]
)
def test_a_batch_of_models_is_refused(build):
    with pytest.raises(ValueError, match="batch of 3 models"):
        jaxcftp.sample(jax.jit(jax.vmap(build))(np.linspace(0.2, 0.3, 3)), 0, 8)


def test_but_vmap_samples_it():
    models = jax.vmap(lambda p: jaxcftp.Monotone(Partial(biased, p), 0, 3))(np.array([0.0, 1.0]))
    assert jax.vmap(jaxcftp.sample_one, (0, None))(models, 0).samples.tolist() == [0, 3]
