"""Layouts that a reader could get wrong in silence: each is read rightly, or refused."""

import io as streams

import numpy as np
import pandas as pd
import pytest

import jaxcftp
from jaxcftp import io

PATH = jaxcftp.Graph([(0, 1), (1, 2), (2, 3), (3, 4)], labels=list("abcde"))
COLOURS = "vertex,2,0,1\n" + "".join(f"{x},9,0,{i}\n" for i, x in enumerate("edcba"))
WEIGHTS = [0.5, -1.25]
OCTAVE = "# name: J\n# type: sparse matrix\n# nnz: 2\n# rows: 5\n# columns: 5\n1 2 0.5\n2 4 -1.25\n"
R_SUMMARY = (
    '5 x 5 sparse Matrix of class "dsCMatrix", with 2 entries\n'
    "  i j     x\n1 1 2  0.50\n2 2 4 -1.25\n"
)
OCTAVE_PRINT = (
    "J =\n\nCompressed Column Sparse (rows = 4, cols = 4, nnz = 2 [12%])\n\n"
    "  (1, 2) -> 0.5000\n  (2, 3) -> -1.2500\n"
)


@pytest.mark.parametrize(
    ("text", "name", "vertices", "weights"),
    [
        (OCTAVE, "j.txt", 5, WEIGHTS),
        (R_SUMMARY, "j.txt", 5, WEIGHTS),
        (OCTAVE_PRINT, "j.txt", 4, WEIGHTS),
        ("1 3 plots ID\n1 2 0.5\n2 1 0.5\n2 3 -1.25\n3 2 -1.25\n", "j.gwt", 3, WEIGHTS),
        ("1 2\n2\t3\n3\t4\n4\t5\n5\t6\n6\t7\n", "j.txt", 7, [1] * 6),
    ],
    ids=["octave", "r", "octave print", "gwt", "mixed gaps"],
)
def test_no_declared_vertex_and_no_edge_is_lost(read, text, name, vertices, weights):
    graph = read(io.read_graph, text, name=name)
    assert graph.num_vertices == vertices and graph.weights.tolist() == weights


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (io.read_graph, "to,weight\nsouth,0.5\neast,-1.25\nwest,2\n", "missing column 'from'"),
        (io.read_graph, "3\n4 4\ne 1 2\ne 1 3\ne 2 4\ne 3 4\n", "no p line"),
        (io.read_graph, "MARKOV\n2\n2 2\n1\n2 0 1\n\n4\n2 1 1 2\n", "read_uai"),
        (io.read_graph, "a -> b\nb -> c\nc -> d\nd -> a\n", "not recognised.*write.csv"),
        (io.read_graph, "a b\nb,c\nc,d\nd,e\ne,f\n", "line 1.*could be data"),
        (io.read_graph, OCTAVE.replace("2 4", "2 6"), "5"),
        (
            io.read_chain,
            "         No Rain Wet Day\nNo Rain     0.25    0.75\nWet Day     0.5     0.5\n",
            "not recognised.*write.csv.*writematrix.*to_csv",
        ),
    ],
    ids=["no from", "no p", "uai", "arrows", "first edge", "past the size", "spaced labels"],
)
def test_a_layout_that_would_need_a_guess_is_refused(read, reader, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(reader, text)


def test_a_vector_that_r_wrapped_is_read_whole(read):
    field = read(io.read_field, " a  b  c \n 1  2  3 \n d  e \n-1 -2 \n", PATH)
    assert field.tolist() == [1, 2, 3, -1, -2]


def test_the_columns_of_a_potts_field_go_by_their_names(read):
    truth = [[0, i, 9] for i in (4, 3, 2, 1, 0)]
    assert read(io.read_field, COLOURS, PATH).tolist() == truth
    frame = pd.read_csv(streams.StringIO(COLOURS), index_col=0)
    np.testing.assert_array_equal(jaxcftp.Potts(PATH, 3, 1.0, frame).field, truth)


def test_labels_that_are_numbers_written_as_text_are_matched():
    field = pd.Series([3.0, 1.0, 2.0], index=["2", "0", "1"])
    assert jaxcftp.Ising(jaxcftp.grid(3), 0.1, field).field.tolist() == [1, 2, 3]


@pytest.mark.parametrize("q", [None, 3])
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("c,9", "z,9", "'z' is not a vertex"),
        ("c,9", "d,9", "'d' comes twice"),
        ("c,9", "c,oops", "line 4 has 'oops'"),
        ("c,9", "c,", "missing for vertex 'c'"),
        ("c,9,0,2\n", "", "missing for vertex 'c'"),
        ("c,9,", "c,", "line 4 has 3 cells, not 4"),
        ("a,9,", "a,", "line 6 has 3 cells, not 4"),
    ],
)
def test_a_faulty_potts_field_is_refused_for_its_true_cause(read, old, new, cause, q):
    with pytest.raises(ValueError, match=cause):
        read(io.read_field, COLOURS.replace(old, new), PATH, q=q)


@pytest.mark.parametrize("q", [None, 3])
@pytest.mark.parametrize("graph", [PATH, jaxcftp.grid(5)], ids=["named", "numbered"])
def test_a_potts_field_with_a_row_for_each_colour_is_told_to_reshape(read, graph, q):
    rows = [f"{vertex},{colour},0.5\n" for vertex in graph.labels for colour in range(3)]
    with pytest.raises(ValueError, match="15 rows for 5 vertices.*a column for each colour"):
        read(io.read_field, "vertex,colour,value\n" + "".join(rows), graph, q=q)


def test_a_faulty_plain_field_is_not_taken_for_a_potts_field(read):
    with pytest.raises(ValueError, match="line 2 has 'x'"):
        read(io.read_field, "1 2 3\n4 x 6\n7 8 9\n", jaxcftp.grid((3, 3)))
    with pytest.raises(ValueError, match="no value for vertex 'c'"):
        read(io.read_field, "a,1\nb,2\nd,3\ne,4\n", PATH)


@pytest.mark.parametrize("q", [None, 2])
def test_a_column_of_colours_is_not_read_as_the_field_of_a_colour(read, q):
    rows = "".join(f"{vertex},1,0.5\n" for vertex in PATH.labels)
    with pytest.raises(ValueError, match="second column holds colours"):
        read(io.read_field, "vertex,colour,value\n" + rows, PATH, q=q)
    assert read(io.read_field, "vertex,red,blue\n" + rows, PATH, q=q).tolist() == [[1, 0.5]] * 5
