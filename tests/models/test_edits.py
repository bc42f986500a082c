"""`replace(model, **changes)` is the constructor with the original arguments and those changes."""

import copy
import dataclasses
import gc
import inspect
import pickle
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxcftp
from jaxcftp import checks
from jaxcftp.core.model import built
from jaxcftp.tracing.kernels import kernel_of
from tests.driver.test_driver import biased
from tests.models.zoo import ZOO

PATH = [(0, 1), (1, 2)]
FERRO = jaxcftp.Graph(PATH, labels="abc")
ANTI = jaxcftp.Graph(PATH, weights=[-2, -2], labels="abc")
TURNED = jaxcftp.Graph(PATH, weights=[0.5, 1], labels="cba")
with warnings.catch_warnings(action="ignore"):
    LOOPED = jaxcftp.Graph([(0, 1), (2, 2)], labels="abc")
GRAPHS = [FERRO, ANTI, TURNED, LOOPED, jaxcftp.grid(3)]
FULL = np.ones((2, 4), bool)
SPINS = {
    "graph": GRAPHS,
    "beta": [0.25, -0.5, 1.0],
    "weights": [None, None, 1.0, np.array([0.5, 1]), -2.0],
    "clamp": [None, {"c": 1}, [np.nan, 1, np.nan]],
    "method": ["auto", "heat_bath", "elimination"],
}
PER_VERTEX = [0.25, {"a": 2.0}, np.array([2.0, 0, 0]), pd.Series({"c": 1.0, "a": 0.5, "b": 2.0})]
POINTS = {"intensity": [5.0, 200.0], "reach": [0.125, 0.25], "capacity": [None, 64, 512]}
TILINGS = ["auto", "flips", "shuffling"]
# For each model, some values of each argument. All are exact in float32.
ARGUMENTS = {
    "Ising": SPINS | {"field": [*PER_VERTEX, [np.inf, 0, 0], {"c": -np.inf}]},
    "BlumeCapel": SPINS | {"field": PER_VERTEX, "delta": PER_VERTEX},
    "Potts": SPINS | {"q": [2, 3], "field": [0.0, [0, 1], {"a": [1, 0]}, np.eye(3)]},
    "MarkovField": {name: SPINS[name] for name in ("graph", "beta", "clamp", "method")}
    | {
        "unary": [[0, 1], {"a": [-np.inf, 0]}, np.eye(3), np.eye(3, 2)],
        "pairwise": [np.eye(2), [[0, 1], [0, -np.inf]], np.ones((2, 3, 3))],
    },
    "HardCore": {"graph": GRAPHS, "fugacity": PER_VERTEX},
    "RandomCluster": {"graph": GRAPHS, "p": [0.5, [0.25, 0.75]], "q": [1, 2.5]},
    "Dominoes": {
        "region": [FULL, FULL & (np.arange(4) < 2), np.ones((2, 3), bool)],
        "weights": [None, (3.0, 1.0), (np.arange(1, 7).reshape(2, 3), 2.0), (1.0, 0.0)],
        "method": TILINGS,
    },
    "PlanePartitions": {"a": [1, 2], "b": [2], "c": [1, 3], "q": [1, 0.5], "method": TILINGS},
    "Lozenges": {
        "boundary": [[(k, s) for k in range(6)] for s in (1, 2)],
        "q": [1, 0.5],
        "method": TILINGS,
    },
    "AlternatingSignMatrices": {"n": [2, 3]},
    "FiniteChain": {
        "matrix": [
            [[0.5, 0.5], [1, 0]],
            np.roll(np.eye(3), 1, 0),
            pd.DataFrame([[0.25, 0.75], [0.5, 0.5]], list("xy"), list("xy")),
        ],
        "labels": [None, "pq", range(2)],
        "update": ["auto", "lazy", "inverse_cdf"],
    },
    "Strauss": POINTS | {"gamma": [0, 0.5], "window": [(1, 1), (2, 1), ((1, 2), (0, 1))]},
    "PointProcess": POINTS | {"interaction": [abs]},
    "Monotone": {
        "step": [Partial(biased, 0.25), Partial(biased, 0.5)],
        "bottom": [0],
        "top": [3, 4],
    },
    "Bounded": {"step": [Partial(biased, 0.25)], "bottom": [0], "top": [3, 4]},
    "Exhaustive": {"step": [Partial(biased, 0.25)], "states": [range(4), [3, 2, 1, 0]]},
    "IndependenceSampler": {
        "log_target": [abs],
        "propose": [jax.random.uniform],
        "log_proposal": [abs],
        "log_bound": [0.0, 0.5],
    },
}
identity = jax.jit(lambda model: model)  # One cache for all, in which models may be confused.
JOURNEYS = {
    "none": lambda model: model,
    "jit": identity,
    "device_put": jax.device_put,
    "tree.map": lambda model: jax.tree.map(lambda x: x, model),
    "deepcopy": copy.deepcopy,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
}


def meaning(model):
    """What each argument reads as, and the exact law if that can be listed."""
    found = {name: getattr(model, name) for name in inspect.signature(type(model)).parameters}
    if "matrix" in found:
        found["matrix"], found["labels"] = found["matrix"].toarray(), list(found["labels"])
    if not model.holds_functions:
        law = checks.exact_law(model)
        found |= {"listed": law.states, "law": law.probabilities}
    return found


def assert_same(edited, constructed):
    leaves, structure = jax.tree.flatten(meaning(edited))
    expected, expected_structure = jax.tree.flatten(meaning(constructed))
    assert structure == expected_structure
    for leaf, truth in zip(leaves, expected, strict=True):
        if isinstance(truth, str | jaxcftp.Graph):
            assert leaf == truth
        else:
            np.testing.assert_allclose(leaf, truth, rtol=1e-5)


def attempt(function, *args, **arguments):
    try:
        return function(*args, **arguments)
    except ValueError as error:
        return error


def check_edits(name, data):
    cls = getattr(jaxcftp, name)
    choices = {argument: st.sampled_from(values) for argument, values in ARGUMENTS[name].items()}
    arguments = data.draw(st.fixed_dictionaries(choices))
    model, was_traced = attempt(cls, **arguments), False
    for _ in range(3):
        if isinstance(model, ValueError):
            return
        journey = data.draw(st.sampled_from(list(JOURNEYS)))
        changes = data.draw(st.fixed_dictionaries({}, optional=choices))
        arguments, was_traced = arguments | changes, was_traced or journey == "jit"
        model = attempt(dataclasses.replace, JOURNEYS[journey](model), **changes)
        constructed = attempt(cls, **arguments)
        if isinstance(constructed, ValueError):
            assert isinstance(model, ValueError) or was_traced
            return
        if isinstance(model, ValueError):
            assert was_traced and "no longer known" in str(model)
        else:
            assert_same(model, constructed)


def test_every_model_is_tried():
    classes = [getattr(jaxcftp, name) for name in jaxcftp.__all__]
    assert {x.__name__ for x in classes if hasattr(x, "build")} == set(ARGUMENTS)


@pytest.mark.filterwarnings("ignore:.*infinite field")
@pytest.mark.parametrize("name", ARGUMENTS)
@settings(max_examples=8)
@given(data=st.data())
def test_an_edit_is_the_constructor_or_an_error(name, data):
    check_edits(name, data)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*infinite field")
@pytest.mark.parametrize("name", ARGUMENTS)
@settings(max_examples=200)
@given(data=st.data())
def test_the_same_for_many_more_edits(name, data):
    check_edits(name, data)


@pytest.mark.parametrize("journey", JOURNEYS.values(), ids=JOURNEYS)
def test_a_new_graph_brings_its_weights_unless_some_were_given(journey):
    def weights_on_anti(model):
        return dataclasses.replace(journey(model), graph=ANTI).weights

    assert weights_on_anti(jaxcftp.Ising(FERRO, method="heat_bath")) == -2
    assert weights_on_anti(jaxcftp.Ising(FERRO, weights=3, method="heat_bath")) == 3
    equal_to_its_own = jaxcftp.Ising(FERRO, weights=1, method="heat_bath")
    if journey is identity:
        with pytest.raises(ValueError, match="pass weights= to replace"):
            weights_on_anti(equal_to_its_own)
    else:
        assert weights_on_anti(equal_to_its_own) == 1


def test_what_a_model_reads_is_an_argument_like_any_other_when_passed_on_purpose():
    hot = jaxcftp.Ising(jaxcftp.grid((16, 16)), 0.1)
    assert dataclasses.replace(hot, beta=0.9).method == "random_cluster"
    assert dataclasses.replace(hot, beta=0.9, method=hot.method).method == "heat_bath"
    model = jaxcftp.Ising(FERRO)
    assert dataclasses.replace(model, graph=ANTI, weights=model.weights).weights == 1


def test_an_argument_that_is_changed_afterwards_changes_nothing():
    field = {"a": 2.0}
    model = jaxcftp.Ising(FERRO, field=field)
    field["a"] = 5.0
    assert dataclasses.replace(model, graph=TURNED).field.tolist() == [0, 0, 2]


def test_an_edit_of_leaves_outlives_a_replace():
    doubled = jax.tree.map(lambda x: 2 * x, jaxcftp.Ising(FERRO, field={"a": 2.0}))
    edited = dataclasses.replace(doubled, beta=0.5, graph=ANTI)
    assert edited.field.tolist() == [4, 0, 0] and edited.weights == 2
    with pytest.raises(ValueError, match="pass field= to replace"):
        dataclasses.replace(edited, graph=TURNED)


@pytest.mark.slow
def test_a_traced_beta_must_keep_the_sign_that_an_infinite_field_was_built_with():
    with pytest.warns(UserWarning, match="infinite field") as caught:
        model = jaxcftp.Ising(FERRO, -0.1, [np.inf, 0, 0], method="elimination")
    assert caught[0].filename == __file__

    def draw(beta):
        return jaxcftp.sample_one(dataclasses.replace(model, beta=beta), 0)

    result = jax.vmap(draw)(np.array([-0.2, 0.2]))
    assert result.coalesced.tolist() == [True, False] and result.samples[0, 0] == -1
    with pytest.raises(ValueError, match="use dataclasses.replace"):
        jaxcftp.sample(jax.tree.map(np.negative, model), 0, 1)


@pytest.mark.parametrize("journey", JOURNEYS.values(), ids=JOURNEYS)
def test_an_array_that_is_no_leaf_is_read_only(journey):
    spins = journey(jaxcftp.Ising(TURNED, clamp={"a": 1}))
    region = journey(jaxcftp.Dominoes(FULL)).region
    matrix = journey(jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]])).matrix
    for array in (spins.clamp, spins.graph.edges, spins.graph.weights, region, matrix.data):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    assert FULL.flags.writeable


def test_models_whose_arrays_were_given_differently_have_one_structure():
    by_label = jaxcftp.Ising(TURNED, field={"a": 2.0}, method="heat_bath")
    by_position = jaxcftp.Ising(TURNED, field=np.ones(3), weights=[2, 2], method="heat_bath")
    difference = jax.tree.map(np.subtract, by_position, by_label)
    assert difference.field.tolist() == [1, 1, -1] and difference.weights.tolist() == [1.5, 1]

    def grow(_, model):
        return dataclasses.replace(model, field=model.field + 1, weights=2 * model.weights)

    assert jax.lax.fori_loop(0, 2, grow, by_label).weights.tolist() == [2, 4]


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_signature_shows_only_the_documented_arguments(name):
    arguments = set(inspect.signature(getattr(jaxcftp, name)).parameters)
    options = {"values", "leq", "check", "tolerance", "window", "periodic", "most_intensity"}
    assert set(ARGUMENTS[name]) <= arguments <= set(ARGUMENTS[name]) | options


@pytest.mark.parametrize("name", [x for x in ZOO if x != "independence"])  # That one has lambdas.
def test_a_pickled_model_builds_the_same_kernel(name):
    model = ZOO[name]()
    tables = [jax.tree.leaves(kernel_of(x)) for x in (model, JOURNEYS["pickle"](model))]
    for table, again in zip(*tables, strict=True):
        np.testing.assert_array_equal(table, again, strict=True)


def test_tables_are_built_once_and_go_with_their_model():
    model = jaxcftp.Dominoes(FULL, (jnp.ones((2, 3)), 2.0))
    assert built(model) is built(model)
    kernel = weakref.ref(kernel_of(model))
    del model
    gc.collect()
    assert kernel() is None
