import gzip

import numpy as np
import pytest

import jaxcftp
from jaxcftp import checks, infer

# Two factors on one edge, in both orders; variables of 2, 3 and 2 values; and a constant.
MODEL = """MARKOV
3
2 3 2
4
2 0 1
2 1 0   # reversed
1 2
0

6
 1 2 0
 4 5 6
6 1 1 2 1e-1 3 .5
2 0.25 0.75
1 10
"""


@pytest.mark.parametrize(
    "encode", [str.encode, lambda x: gzip.compress(x.replace("\n", "\r\n").encode("utf-16"))]
)
def test_the_law_is_the_product_of_the_factors(tmp_path, encode):
    (tmp_path / "a.uai").write_bytes(encode(MODEL))
    model = jaxcftp.io.read_uai(tmp_path / "a.uai")
    pairs = np.array([[1, 2, 0], [4, 5, 6]]) * np.array([[1, 1], [2, 0.1], [3, 0.5]]).T
    weights = np.zeros((3, 3, 3))
    weights[:2, :, :2] = 10 * pairs[..., None] * [0.25, 0.75]
    states, chances = checks.exact_law(model)
    assert model.graph.edges.tolist() == [[0, 1]] and chances.sum() == pytest.approx(1)
    assert chances == pytest.approx(weights[*states.T] / weights.sum())
    assert infer.log_partition(model, 0).mean == pytest.approx(np.log(weights.sum()))
    with pytest.raises(ValueError, match="read it with io.read_uai"):
        jaxcftp.io.read_graph(tmp_path / "a.uai")


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("MARKOV", "1 2", "begins with MARKOV or BAYES"),
        ("1 2\n0", "3 0 1 2\n0", "factor 2, on line 7, has 3 variables"),
        ("2 0 1", "2 0 3", "they are 0 to 2"),
        ("2 0 1", "2 1 1", "twice"),
        ("2 3 2", "2 3.5 2", "line 3 has '3.5'"),
        ("2 3 2", "2 999999 2", "memory"),
        ("6\n", "5\n", "line 10 gives 5 entries"),
        ("0.25", "-0.25", "line 14 .* logarithms"),
        ("0.25", "0,25", "line 14 has '0,25'"),
        ("1 10", "1", "cut short"),
        ("1 10", "1 10 2", "after the last table"),
        ("0.25 0.75", "0 0", "every value of vertex 2"),
    ],
)
def test_a_bad_file_is_refused_with_its_reason(tmp_path, old, new, message):
    (tmp_path / "a.uai").write_text(MODEL.replace(old, new, 1))
    with pytest.raises(ValueError, match=f"a.uai: .*{message}"):
        jaxcftp.io.read_uai(tmp_path / "a.uai")
