import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxcftp
from jaxcftp.graphs.colouring import blocks
from jaxcftp.graphs.convert import as_graph

W = np.array([[0, 1.5, -2], [1.5, 0, 0], [-2, 0, 0]])


@pytest.mark.parametrize("shape", [(1,), (2,), (5,), (1, 4), (2, 2), (3, 4), (2, 3, 5)])
@pytest.mark.parametrize("periodic", [False, True])
def test_grids_match_networkx(shape, periodic):
    theirs = nx.grid_graph(shape[::-1], periodic)
    theirs.remove_edges_from(list(nx.selfloop_edges(theirs)))
    theirs = nx.convert_node_labels_to_integers(theirs, ordering="sorted")
    ours = jaxcftp.grid(shape, periodic).edges
    assert sorted(map(sorted, ours.tolist())) == sorted(map(sorted, theirs.edges))


@pytest.mark.parametrize(
    "form", [np.triu, np.tril, sparse.coo_matrix, sparse.csc_array, np.ndarray.tolist]
)
def test_every_form_of_a_matrix_is_the_same_graph(form):
    assert as_graph(form(W)) == jaxcftp.Graph([(0, 1), (0, 2)], weights=[1.5, -2])


def test_pandas_labels_are_matched():
    frame = pd.DataFrame(W, index=list("abc"), columns=list("abc"))
    truth = jaxcftp.Graph([(0, 1), (0, 2)], weights=[1.5, -2], labels="abc")
    assert as_graph(frame[list("cab")]) == as_graph(frame.reset_index(drop=True)) == truth
    model = jaxcftp.Ising(frame, field=pd.Series({"c": 3, "a": 1, "b": 2}))
    assert model.field.tolist() == [1, 2, 3]
    assert jaxcftp.Ising(W, field=pd.Series({2: 3, 0: 1, 1: 2})).field.tolist() == [1, 2, 3]


def test_networkx_keeps_its_order():
    graph = as_graph(nx.Graph([("z", "a", {"weight": 2}), ("m", "a")]))
    assert graph == jaxcftp.Graph([(0, 1), (1, 2)], weights=[2, 1], labels="zam")


def test_loops_are_ignored_with_a_warning():
    with pytest.warns(UserWarning, match="diagonal entry at vertex 1"):
        assert as_graph(W + np.diag([0, 9, 0])) == as_graph(W)
    with pytest.warns(UserWarning, match="self-loop at vertex 0"):
        looped = jaxcftp.Ising(nx.Graph([(0, 0), (0, 1)]), values=(0, 1))
    plain = jaxcftp.Ising(nx.Graph([(0, 1)]), values=(0, 1))
    assert looped.energy(np.ones(2)) == -1
    np.testing.assert_array_equal(*(jaxcftp.sample(x, 0, 99).samples for x in (looped, plain)))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: as_graph([[0, 1], [2, 0]]), r"\(0, 1\) is 1 but \(1, 0\) is 2"),
        (lambda: as_graph([[0, 1], [np.nan, 0]]), "between 0 and 1 is nan"),
        (lambda: as_graph([[0, np.inf], [1, 0]]), "between 0 and 1 is inf"),
        (lambda: as_graph(np.ones((3, 2))), "square"),
        (lambda: as_graph("karate.gml"), "not a square matrix"),
        (lambda: as_graph(nx.DiGraph([(0, 1)])), "directed"),
        (lambda: as_graph(pd.DataFrame(W, list("abc"), list("abd"))), "different labels"),
        (lambda: jaxcftp.Graph([(0, 1), (1, 0)]), "both directions"),
        (lambda: jaxcftp.Graph([(0, 5)], 3), "vertex 5"),
        (lambda: jaxcftp.Graph([(0, 1)], [0.5]), "weights="),
        (lambda: jaxcftp.grid(8, 8), "sides go together"),
        (lambda: jaxcftp.grid((4, 0)), "at least 1"),
        (lambda: jaxcftp.grid((4.5, 2)), "ints"),
        (lambda: jaxcftp.grid((10**6, 10**6)), "vertices"),
    ],
)
def test_bad_graphs_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_blocks_hold_no_edge_and_a_hub_pads_no_other_row():
    graph = nx.gnm_random_graph(200, 400, seed=0)
    graph.add_edges_from((0, v) for v in range(1, 200))
    stages = blocks(200, np.array(graph.edges))
    rows = [row[row >= 0] for stage in stages for row in stage]
    assert sorted(np.concatenate(rows)) == list(range(200))
    assert not any(graph.subgraph(row).edges for row in rows)
    assert stages[-1].tolist() == [[0]]
