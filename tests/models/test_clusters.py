import dataclasses
import functools
import math

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special, stats
from scipy.sparse.csgraph import connected_components

import jaxcftp
from experiments import kaufman
from jaxcftp import checks
from jaxcftp.driver import devices
from jaxcftp.graphs import boxes
from jaxcftp.graphs.convert import as_graph
from jaxcftp.graphs.sweep_plan import LEAF, plan_for
from jaxcftp.models.clusters import box_sweep, order
from jaxcftp.models.clusters.bonds import likely_sweeps
from jaxcftp.models.spins.methods import quickest
from jaxcftp.tracing.kernels import forward_kernel, kernel_of
from tests.models.zoo import SweptInBoxes
from tests.truth import ALPHA, all_states, ising_law, p_value, words

RNG = np.random.default_rng(0)
WHEEL = jaxcftp.Graph([*nx.wheel_graph(5).edges, (5, 6), (5, 6)], 8)  # in pieces, one a lone vertex
LADDER = jaxcftp.grid((2, 4))


def clusters(graph, bonds):
    ends = graph.edges[np.asarray(bonds, bool)].T
    shape = (graph.num_vertices,) * 2
    return connected_components(sparse.coo_array((np.ones(ends.shape[1]), ends), shape), False)


def draw(model, n, **options):
    return jaxcftp.sample(model, 0, n, **options).samples


@pytest.mark.parametrize(
    "graph",
    [
        jaxcftp.grid((3, 5, 4), (True, True, False)),
        as_graph(nx.gnm_random_graph(300, 420, 0)),
        jaxcftp.grid((33, 32), (True, False)),
    ],
    ids=["grid", "random", "boxes"],
)
@pytest.mark.slow_except("grid")
def test_the_sweep_equals_a_plain_one(graph):
    p = np.random.default_rng(1).uniform(0.3, 0.9, len(graph.edges))
    model = jaxcftp.RandomCluster(graph, p, 2.5)
    place, kernel = kernel_of(model).place, forward_kernel(model)

    @jax.jit
    def advance(bounds, key):
        bounds = model.advance(bounds, key)
        return bounds, kernel.copies(bounds, key[None])[:, 0]

    bounds, plain = model.initial(), np.array([[False], [True]]).repeat(len(p), 1)
    for t, key in enumerate(jax.random.split(jax.random.key(0), 3)):
        u = words(key, place.max() + 1).T.ravel()[place] / 2**32
        for bonds in plain:
            for e in np.argsort(place):
                bonds[e] = u[e] < p[e] / (p[e] + 2.5 * (1 - p[e]))
                if not bonds[e] and u[e] < p[e]:
                    bonds[e] = np.ptp(clusters(graph, bonds)[1][graph.edges[e]]) == 0
        bounds, tuned = advance(bounds, key)
        if t == 0:  # the first upper bound takes even the ends of a bridge to be joined
            assert (tuned[1] >= plain[1]).all()
            plain[1] = tuned[1]
        np.testing.assert_array_equal(tuned, plain)


@pytest.mark.parametrize(
    "shape, periodic, field, forms",
    [
        ((14, 10), (True, False), 0, [(1, "cpu"), (16, "cpu"), (2, "gpu")]),
        ((4, 4, 7), True, 0.1, [(1, "cpu")]),
    ],
)
@pytest.mark.slow
def test_boxes_side_by_side_give_the_bits_of_the_listed_sweep(
    shape, periodic, field, forms, monkeypatch
):
    """Both grids are padded, and are cut in three or five as well as in two."""
    monkeypatch.setattr(boxes, "_LEAST_SITES", 0)
    monkeypatch.setattr(box_sweep, "_SIDE_BY_SIDE", 8)
    graph, keys = jaxcftp.grid(shape, periodic), jax.random.split(jax.random.key(0), 4)
    weights = np.random.default_rng(0).choice([0, 0.3, 0.6], len(graph.edges))
    kernel = kernel_of(jaxcftp.Ising(graph, 1, field, weights=weights, method="random_cluster"))
    kernel = dataclasses.replace(kernel, colouring=None)

    @functools.partial(jax.jit, static_argnums=1)
    def run(kernel, lanes):
        def step(bounds, key):
            bounds = kernel.step(bounds, jax.random.split(key, lanes))
            return bounds, kernel.copies(bounds, key[None])[:, 0]

        return jax.lax.scan(step, kernel.start(lanes), keys)[1]

    listed = run(kernel.in_tiles_of(1), 1)
    assert (listed[:, 0] <= listed[:, 1]).all() and (listed[1, 0] != listed[1, 1]).any()
    monkeypatch.setattr(order, "_LISTED_EDGES", 0)
    monkeypatch.setattr(order, "_LISTED_EDGES_IF_WIDE", 0)
    for lanes, platform in forms:
        form = kernel.in_tiles_of(lanes, platform)
        assert isinstance(form.sweep, box_sweep.BoxSweep)
        found = run(form, lanes)
        np.testing.assert_array_equal(found[-1, 0], listed[-1, 0])
        assert (found[:, 0] <= listed[:, 1]).all() and (listed[:, 0] <= found[:, 1]).all()


@pytest.mark.slow
def test_one_sample_on_two_cores_is_the_sample_of_a_batch(monkeypatch):
    model = jaxcftp.RandomCluster(jaxcftp.grid((32, 32), periodic=True), 2 - 2**0.5, 2)
    truth = draw(model, 2)
    monkeypatch.setattr(order, "_LISTED_EDGES", 0)
    monkeypatch.setattr(devices, "worker_count", lambda _: 2)
    for i in (0, 1):
        np.testing.assert_array_equal(draw(model, 1, start=i)[0], truth[i])


def test_the_law_of_the_box_sweep():
    """Only the 12 edges of a 3 × 3 square can open, and the boxes are cut through that square."""
    graph, square = jaxcftp.grid((32, 32)), jaxcftp.grid((3, 3))
    middle = np.arange(32 * 32).reshape(32, 32)[15:18, 15:18]
    may_open = np.isin(graph.edges, middle).all(1)
    model = SweptInBoxes(graph, np.where(may_open, 0.6, 0), 3)
    samples = jaxcftp.sample(model, 0, 4096, batch_size=128, schedule=[32]).samples
    assert not samples[:, ~may_open].any()
    states = all_states((False, True), 12)
    counts = np.array([clusters(square, x)[0] for x in states])
    for q, fits in ((3, True), (3.5, False)):
        law = np.bincount(states.sum(1), 1.5 ** states.sum(1) * float(q) ** counts)
        assert (p_value(samples.sum(1), range(13), law) > ALPHA) == fits


def test_a_cold_model_starts_nearer_than_a_critical_one():
    torus = jaxcftp.grid((64, 64), periodic=True)
    hot, critical, cold = (likely_sweeps(torus, np.array(p), 2) for p in (0.2, 0.586, 0.9))
    assert 2 * max(hot, cold) < critical


@pytest.mark.parametrize(
    "dims, critical, sides", [(2, 0.4407, (8, 64, 256, 1024, 4096)), (3, 0.22165, (8, 32, 128))]
)
@pytest.mark.slow
def test_auto_at_every_size(dims, critical, sides):
    for side in sides:
        graph = jaxcftp.grid((side,) * dims, periodic=True)
        model = jaxcftp.Ising(jaxcftp.grid(2), method="heat_bath")

        def choice(share, graph=graph, model=model):  # without the tables, which are large
            terms = model.with_unchecked(graph=graph, beta=np.array(share * critical)).terms()
            return quickest(terms, [x for x in model.methods if x.runs_a_chain]).name

        assert choice(0.5) == choice(0.85) == "heat_bath"
        assert choice(1) == ("heat_bath" if side == 8 else "random_cluster")
        assert choice(2) == "random_cluster" and (side == 8 or choice(1.03) == "random_cluster")


@given(st.integers(1, 40), st.integers(0, 90), st.integers(0, 99))
def test_a_plan_tells_every_leaf_what_the_other_edges_join(count, size, seed):
    """The plan, interpreted with sets, on any small graph."""
    graph, rng = as_graph(nx.gnm_random_graph(count, size, seed)), np.random.default_rng(seed)
    plan, bonds = plan_for(graph), np.zeros(len(graph.edges), bool)
    assert sorted(plan.edge[plan.edge >= 0]) == list(range(len(bonds)))
    store = plan.apart.copy()
    for kind, source, passes, target, kept in [*plan.code[:-1]] * 2:
        if kind:
            labels = store[plan.reads[source : source + plan.widths[kind - 1]]]
            pairs = np.arange(len(labels))[::-1][: 4 * passes].reshape(-1, 2)
        else:
            mine, labels = plan.edge[source][plan.edge[source] >= 0], plan.vertex[source]
            bonds[mine] = False
            truth, told = clusters(graph, bonds)[1][labels[:kept]], store[plan.outside[source] :]
            assert ((truth[:, None] == truth) == (told[:kept, None] == told[:kept])).all()
            bonds[mine] = rng.random(len(mine)) < 0.6
            pairs = plan.ends[source].reshape(LEAF, 2)[: len(mine)][bonds[mine]]
        for a, b in pairs:
            labels = np.where(labels == labels[a], labels[b], labels)
        store[target : target + kept] = labels[:kept]


def test_planning_a_tree_or_a_lattice_with_no_coordinates_finds_small_separators():
    assert plan_for(as_graph(nx.balanced_tree(2, 10))).widths[-1] < 16
    assert plan_for(as_graph(nx.grid_2d_graph(64, 64))).widths[-1] < 6 * 64


@pytest.mark.parametrize("q", [1, 1.5, 2, 3])
@pytest.mark.slow_except("1.5")
def test_the_random_cluster_law(q):
    p = np.array([0, 1, *np.linspace(0.2, 0.8, 8)])
    states = all_states((0, 1), 10)
    counts = np.array([clusters(WHEEL, x)[0] for x in states])
    weights = np.where(states, p, 1 - p).prod(1) * q**counts
    model = jaxcftp.RandomCluster(WHEEL, p, q)
    np.testing.assert_allclose(checks.exact_law(model).probabilities, weights / weights.sum())
    samples, wrong = draw(model, 200_000), weights * 1.05**counts
    assert p_value(samples, states, weights) > ALPHA > p_value(samples, states, wrong)


@pytest.mark.slow
def test_the_potts_law():
    graph, weights = jaxcftp.Graph(nx.wheel_graph(5).edges), np.linspace(0.2, 1.5, 8)
    states = all_states(range(3), 5)
    law = np.exp((states[:, graph.edges[:, 0]] == states[:, graph.edges[:, 1]]) @ weights)
    model = jaxcftp.Potts(graph, 3, weights=weights, method="random_cluster")
    np.testing.assert_allclose(checks.exact_law(model).probabilities, law / law.sum())
    np.testing.assert_allclose(model.energy(states), -np.log(law), atol=1e-5)
    assert model.magnetization([[2] * 5, [0, 1, 2, 2, 1]]).tolist() == [5, 0.5]
    samples = draw(model, 400_000)
    assert p_value(samples, states, law) > ALPHA > p_value(samples, states, law**1.02)


SIDES = np.array([[1, -1, 1, -1], [-1, 1, -1, 1]])


@pytest.mark.parametrize(
    "options",
    [
        {"beta": 0.6, "field": -RNG.random((2, 4)) / 3, "weights": RNG.random(10)},
        {"beta": -0.4, "field": 0.3 * SIDES},
        {"beta": 1.2, "field": -0.9, "values": (0, 1)},
        {"beta": 0.5, "clamp": {0: -1, 7: -1}},
    ],
    ids=["field", "antiferromagnet", "0/1", "clamps"],
)
@pytest.mark.slow_except("field")
def test_the_ising_law_by_clusters(options):
    states, law = ising_law(LADDER.edges, 8, **options)
    samples = draw(jaxcftp.Ising(LADDER, **options, method="random_cluster"), 200_000)
    assert p_value(samples, states, law) > ALPHA > p_value(samples, states, law**1.04)


@pytest.mark.slow
def test_both_methods_agree_on_a_cube():
    graph = jaxcftp.grid((3, 4, 5), periodic=True)
    a, b, wrong = (
        np.asarray((model := jaxcftp.Ising(graph, beta, method=method)).energy(draw(model, 20_000)))
        for beta, method in ((0.2, "heat_bath"), (0.2, "random_cluster"), (0.204, "random_cluster"))
    )
    assert stats.ttest_ind(a, b).pvalue > ALPHA > stats.ttest_ind(a, wrong).pvalue


@pytest.mark.parametrize("side, n", [(8, 20_000), (16, 8000), (32, 2000)])
@pytest.mark.slow
def test_the_critical_energy_law(side, n):
    law = kaufman.energy_law(side, kaufman.CRITICAL_BETA)
    for error, fits in ((1, True), (1.02, False)):
        graph = jaxcftp.grid((side, side), periodic=True)
        model = jaxcftp.Ising(graph, error * kaufman.CRITICAL_BETA, method="random_cluster")
        assert (p_value(draw(model, n, observe=model.energy), *law) > ALPHA) == fits


@pytest.mark.parametrize("side", [8, 16, 32])
def test_that_law_is_the_one_in_the_exact_tables(side, data):
    lines = (data / f"ising_dos/IsingDOS{side}x{side}.txt").read_text().splitlines()
    table = {int(e): int(g) for e, g in (x.split() for x in lines if x.strip())}
    energies, law = kaufman.energy_law(side, kaufman.CRITICAL_BETA)
    logs = [math.log(table[e]) if table.get(e) else -np.inf for e in energies]
    np.testing.assert_allclose(
        special.softmax(logs - kaufman.CRITICAL_BETA * energies), law, atol=1e-10
    )


@pytest.mark.slow
def test_a_cold_magnet_points_either_way():
    model = jaxcftp.Ising(jaxcftp.grid((16, 16), periodic=True), 0.7, method="random_cluster")
    energy = draw(model, 8000, observe=model.energy)
    m = np.asarray(model.magnetization(draw(model, 8000)))
    assert (abs(m) > 200).all() and (energy < -400).all()
    assert stats.binomtest(int((m > 0).sum()), len(m)).pvalue > ALPHA


def test_labels_and_sizes():
    graph = as_graph(nx.gnm_random_graph(300, 420, 0))
    model, bonds = jaxcftp.RandomCluster(graph, 0.5, 2), RNG.random((2, 3, 420)) < 0.6
    labels, sizes = model.cluster_labels(bonds), model.cluster_sizes(bonds)
    for at in np.ndindex(2, 3):
        member = clusters(graph, bonds[at])[1]
        least = np.unique(member, return_index=True)[1][member]
        np.testing.assert_array_equal(labels[at], least)
        np.testing.assert_array_equal(sizes[at], np.bincount(least, minlength=300))


@pytest.mark.slow
def test_no_edges_and_huge_parameters():
    fair = draw(jaxcftp.Ising(jaxcftp.grid((2, 2)), 0, method="random_cluster"), 4000)
    assert p_value(fair, all_states((-1, 1), 4), np.ones(16)) > ALPHA
    assert (
        draw(jaxcftp.Ising(LADDER, 1e200, -1e200, method="random_cluster"), 200_000) == -1
    ).all()


@pytest.mark.slow
def test_a_traced_beta_must_turn_out_positive():
    def one(beta):
        return jaxcftp.sample_one(jaxcftp.Ising(LADDER, beta, method="random_cluster"), 0)

    assert jax.jit(jax.vmap(one))(np.array([0.7, -0.7])).coalesced.tolist() == [True, False]


def test_auto_goes_by_the_model():
    torus = jaxcftp.grid((64, 64), periodic=True)
    chosen = [jaxcftp.Ising(torus, beta).method for beta in (0, 0.2, 0.38, 0.44, 2, -2)]
    assert chosen == ["heat_bath"] * 3 + ["random_cluster"] * 3
    assert jaxcftp.Ising(torus, 0.5, 2.0).method == "heat_bath"  # a strong field mixes quickly
    assert jaxcftp.Ising(nx.path_graph(50), 4).method == "random_cluster"  # slow, yet not critical


@pytest.mark.slow
def test_a_cold_frustrated_model_is_named_as_such():
    with pytest.raises(jaxcftp.CoalescenceError, match="frustrated"):
        draw(jaxcftp.Ising(nx.complete_graph(40), -3), 10, max_steps=1000)
    with pytest.raises(jaxcftp.CoalescenceError, match="method='elimination'"):
        draw(jaxcftp.Ising(nx.complete_graph(6), -3, method="heat_bath"), 10, max_steps=1000)


@pytest.mark.slow
def test_a_model_that_mixes_quickly_is_not_called_cold():
    w = 0.3 * np.random.default_rng(0).normal(size=(64, 32))  # a restricted Boltzmann machine
    weights = np.block([[np.zeros((64, 64)), w], [w.T, np.zeros((32, 32))]])
    model = jaxcftp.Ising(weights, field=-weights.sum(1) / 2, values=(0, 1))
    with pytest.raises(jaxcftp.CoalescenceError, match="mixes quickly") as caught:
        draw(model, 1, max_steps=256)
    assert "cold" not in str(caught.value)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: jaxcftp.RandomCluster(WHEEL, 0.5, 0.9), "not monotone"),
        (lambda: jaxcftp.RandomCluster(WHEEL, 1.5, 2), "from 0 to 1"),
        (lambda: jaxcftp.RandomCluster(WHEEL, [0.5], 2), "10 edges"),
        (lambda: jaxcftp.Potts(WHEEL, 2.5), "an int"),
        (lambda: jaxcftp.Potts(WHEEL, 3, -1, method="random_cluster"), "need a ferromagnet"),
        (lambda: jaxcftp.Ising(WHEEL, -1, method="random_cluster"), "odd number of negative"),
        (lambda: jaxcftp.Ising(LADDER, field=SIDES, method="random_cluster"), "different ways"),
        (lambda: jaxcftp.Ising(LADDER, clamp={0: 1, 7: -1}, method="random_cluster"), "clamps"),
    ],
)
def test_what_does_not_fit_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
