"""Columns go by name before position, and labelled rows and columns by label."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxcftp
from jaxcftp import io
from tests.io.shown import edges_of, law_of, lines

MOVES = ["ab8", "ac1", "aa1", "bc5", "bb5", "ca9", "cc1"]
LAW = {"a": 5 / 18, "b": 8 / 18, "c": 5 / 18}


@pytest.mark.parametrize(
    "names",
    [
        "prev_state,state,n",
        "state,next_state,count",
        "State,NextState,Freq",
        "prevstate,currentstate,N",
        "lag_rating,rating,n_moves",
        "weather,weather_lead1,n",
        "state_t-1,state_t,n",
        "X(t),X(t+1),n",
        "state_t0,state_t1,n",
        "t0,t1,n",
        "wave1,wave2,n",
        "job_2019,job_2020,n",
        "before,after,n",
        "today,tomorrow,n",
        "from_city,to_city,trips",
        "i,j,P",
        "prev,weather,n",
    ],
)
def test_a_chains_columns_come_in_any_order(read, names):
    for order in itertools.permutations(range(3)):
        rows = [",".join(x[i] for i in order) for x in (names.split(","), *MOVES)]
        assert law_of(read(io.read_chain, "\n".join(rows))) == pytest.approx(LAW), rows[0]


@pytest.mark.parametrize(
    "names", ["i,j,J", "u,v,w", "node1,node2,r", "spin_i,spin_j,J_ij", "ego,alter,tie"]
)
@pytest.mark.parametrize("form", ["{}", "# {}"])
def test_a_graphs_columns_come_in_any_order(read, names, form):
    edges = [(0, 1, 0.1), (0, 2, 0.2), (0, 3, 0.3), (1, 2, 0.4), (1, 3, 0.5), (2, 3, 0.6)]
    for order in itertools.permutations(range(3)) if "ego" not in names else [(0, 1, 2)]:
        head, *rows = [",".join(str(x[i]) for i in order) for x in (names.split(","), *edges)]
        graph = read(io.read_graph, "\n".join([form.format(head), *rows]))
        assert edges_of(graph) == " ".join("{}-{}:{}".format(*x) for x in edges), head


SEEN = ["1,a,a", "1,a,a", "1,a,b", "1,b,a", "9,b,b", "9,b,b", "9,b,a", "9,a,b"]
PANEL = "0,0,1 / 0,1,2 / 0,2,2 / 1,2,1 / 1,0,2 / 1,1,1 / 2,0,1 / 2,1,1 / 2,2,2"


@pytest.mark.parametrize(
    "names", ["patient,from,to", "mouse,from,to", "year,prev,state", "id,was,is", "t,from,to"]
)
def test_an_identifier_is_not_a_count(read, names):
    chain = read(io.read_chain, "\n".join([names, *SEEN]))
    assert law_of(chain) == pytest.approx({"a": 0.5, "b": 0.5})
    assert "each row is one move" in read.notes


@pytest.mark.parametrize(
    "content, note",
    [
        (f"ID,Time,State / {PANEL}", "within each 'ID', in the order of 'Time'"),
        (f"firm,year,rating / {PANEL}", "moves of 'rating'"),
        (f"mouse,day,state / {PANEL}", "within each 'mouse'"),
        (f"id,t,y / {PANEL} / 2,3,NA / 2,9,1", "1 rows have no state"),
        (
            "date,x / 2024-01-02,1 / 2024-01-01,1 / 2024-01-03,1 / 2024-01-04,2 / 2024-01-05,2 / "
            "2024-01-06,1 / 2024-01-09,2",
            "not evenly spaced",
        ),
        ("id,state,lag / 1,1, / 1,1,1.0 / 1,2,1.0 / 1,2,2.0 / 1,1,2.0 / 2,1,NA", "left out 2"),
    ],
)
def test_a_panel_gives_the_moves_within_each_subject(read, content, note):
    np.testing.assert_allclose(read(io.read_chain, lines(content)).matrix.toarray(), 0.5)
    assert note in read.notes


@pytest.mark.parametrize(
    "content, message",
    [
        ("from,to,age / a,b,30 / a,b,41 / b,a,52 / b,b,9", "'age'.*name it 'count'"),
        ("id,t0,t1,t2 / 1,a,b,a / 2,b,b,a", "3 times"),
        (f"id,time,state / {PANEL} / 2,2,1", "lines 10 and 11.*the same subject and time"),
        ("id,time,state / 1,1/2/2024,a / 1,2/1/2024,b", "order is unclear"),
        ('"","1","2","3" / "0",.5,.25,.25 / "1",.2,.6,.2 / "2",.5,.25,.25', "3 has no row"),
        (",1,2 / 0,1,2 / 1,2,1 / 2,1,1", "0 has no column"),
        ("from,a,b,c / a,1,2,1 / b,1,1,1", "'c' has no row"),
    ],
)
def test_tables_that_are_no_chain_say_why(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(io.read_chain, lines(content))


TRIANGLE = "a-b:0.52 a-c:0.1 a-d:0.41 b-c:0.33 c-d:0.12"


@pytest.mark.parametrize(
    "content",
    [
        "Symptom,1,2,3,4 / a,-,,, / b,.52,-,, / c,.10,.33,-, / d,.41,.00,.12,-",
        "Symptom,1,2,3,4 / a,—,.52,.1,.41 / b,,—,.33,0 / c,,,—,.12 / d,,,,—",
        "Symptom,1,2,3 / a,,, / b,.52,, / c,.10,.33, / d,.41,.00,.12",
        "a 0 / b .52 0 / c .1 .33 0 / d .41 0 .12 0",
        ",a,b,c,d / a / b,.52 / c,.1,.33 / d,.41,0,.12",
    ],
)
def test_triangles_as_papers_print_them(read, content):
    assert edges_of(read(io.read_graph, lines(content))) == TRIANGLE


@pytest.mark.parametrize("remark", ["c pairs", "! more", "; x y z", "-- x", "* x", "i j w"])
def test_a_remark_is_no_edge_and_is_reported(read, remark):
    graph = read(io.read_graph, lines(f"i j w / 1 2 2 / 2 3 2 / {remark} / 3 4 2 / 4 5 2"))
    assert edges_of(graph) == "1-2:2 2-3:2 3-4:2 4-5:2" and "skipped line 4" in read.notes


@pytest.mark.parametrize(
    "content, message",
    [
        ("x,1,2,3 / a,-,, / b,.5**,-, / c,.1,.3*,-", r"line 3 has '.5\*\*'"),
        ("1 2 / 2 3 / second part / 3 4 / 4 5", "line 3 has words"),
        (".1 0 1 / .2 0 2 / .3 0 3 / .4 1 2 / .5 1 3 / .6 2 3", "first column has fractions"),
    ],
)
def test_what_is_no_label_is_not_taken_for_one(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(io.read_graph, lines(content))


def test_a_dataframe_goes_by_label():
    before, after = pd.Series([0, 1, 2, 1, 2]), pd.Series([1, 2, 1, 3, 2])
    with pytest.raises(ValueError, match="3 has no row, and 0 has no column"):
        jaxcftp.FiniteChain(pd.crosstab(before, after, normalize="index"))
    with pytest.raises(ValueError, match="0 has no column"):
        jaxcftp.FiniteChain(pd.crosstab(before, after.clip(1, 2), normalize="index"))
    truth = np.array([[0.5, 0.5], [1, 0]])
    chain = jaxcftp.FiniteChain(pd.DataFrame(truth[:, ::-1], [0, 1], [1.0, 0.0]))
    np.testing.assert_equal(chain.matrix.toarray(), truth)
    with pytest.warns(UserWarning, match="by position"):
        chain = jaxcftp.FiniteChain(pd.DataFrame(truth, columns=["1", "2"]))
    assert chain.labels == ("1", "2")
