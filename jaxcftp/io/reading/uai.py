"""Read a Markov random field in the format of the UAI inference competitions.

A file is a sequence of words, separated by white space, in four parts:

1. The word MARKOV or BAYES.
2. The number of variables, and the number of values that each takes.
3. The number of factors, and the scope of each, which is the list of its variables.
4. The table of each factor, in which the last variable changes fastest.

Each scope and each table begins with its length.
"""

import math
import re

import numpy as np

from jaxcftp.graphs.graph import Graph
from jaxcftp.io.common import PathLike
from jaxcftp.io.reading.text import decode, naming, read_bytes
from jaxcftp.models.spins.markov_field import MarkovField

_MOST_ENTRIES = 2**27  # In all of the model's tables, once each is padded to the largest size.
_COMMENT = re.compile(r"(#|//).*")


def read_uai(path: PathLike) -> MarkovField:
    r"""Read a `MarkovField` from a file in the format of the UAI inference competitions.

    The file may be a MARKOV or a BAYES model, and each factor may have at most two variables.
    Vertex i of the model is variable i of the file, and the model has the same partition function Z
    as the file. Factors on the same variables are multiplied. If some variables have fewer values
    than others, their missing values are forbidden.

    To condition on evidence, use `dataclasses.replace(model, clamp={variable: value})`.

    Args:
        path: The file, which may be gzipped.

    Returns:
        A `MarkovField` whose tables are the logarithms of the file's factors.

    Raises:
        ValueError: If the file is not in this format, or if a factor has more than two variables.
        OSError: If the file cannot be read.

    Example:
        Two binary variables share one factor, which favours equal values.

        >>> import pathlib, tempfile
        >>> import jaxcftp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "pair.uai")
        ...     _ = path.write_text("MARKOV\n2\n2 2\n1\n2 0 1\n4\n3 1 1 3\n")
        ...     model = jaxcftp.io.read_uai(path)
        >>> model.graph.edges.tolist()
        [[0, 1]]
    """
    with naming(path):
        return MarkovField(*uai_tables(path))


def uai_tables(path: PathLike) -> tuple[Graph, np.ndarray, np.ndarray]:
    """Return the graph and the log tables `unary` [vertices, q] and `pairwise` [edges, q, q]."""
    words = _Words(decode(read_bytes(path), None))
    kind = words.take(1, "its first word")[0]
    if kind.upper() not in ("MARKOV", "BAYES"):
        raise ValueError(f"a UAI model begins with MARKOV or BAYES, but this has {kind[:40]!r}")
    sizes = words.listed("the variables' numbers of values")
    if not sizes or min(sizes) < 1:
        raise ValueError("a model needs at least one variable, and each needs at least one value")
    count = words.whole("the number of factors")
    scopes = [_scope(words, number, len(sizes)) for number in range(count)]

    # For each pair of variables that share a factor: the edge's index, and its ends in order.
    edges: dict[frozenset[int], tuple[int, list[int]]] = {}
    for scope in scopes:
        if len(scope) == 2:
            edges.setdefault(frozenset(scope), (len(edges), scope))
    q = max(sizes)
    if (len(sizes) + len(edges) * q) * q > _MOST_ENTRIES:
        raise ValueError(f"a variable has {q:,} values, so the tables would not fit in memory")
    unary = np.where(np.arange(q) < np.array(sizes)[:, None], 0.0, -np.inf)
    pairwise = np.zeros((len(edges), q, q))
    for number, scope in enumerate(scopes):
        logs = _log_table(words, number, [sizes[variable] for variable in scope])
        if len(scope) == 2:
            edge, ends = edges[frozenset(scope)]
            logs = logs if scope == ends else logs.T
            pairwise[edge, : logs.shape[0], : logs.shape[1]] += logs
        else:
            variable = scope[0] if scope else 0  # A constant factor may go on any vertex.
            unary[variable, : sizes[variable]] += logs
    words.require_end()
    return Graph([ends for _, ends in edges.values()], len(sizes)), unary, pairwise


class _Words:
    """A cursor over the words of a file. Each `what` names the expected item, for errors."""

    def __init__(self, text: str) -> None:
        lines = [_COMMENT.sub("", line).split() for line in text.split("\n")]
        self._words = [word for line in lines for word in line]
        self._line_ends = np.cumsum([len(line) for line in lines])
        self._taken = 0

    @property
    def line(self) -> int:
        """The line of the last word that was taken."""
        return int(np.searchsorted(self._line_ends, self._taken)) + 1

    def take(self, count: int, what: str) -> list[str]:
        if self._taken + count > len(self._words):
            raise ValueError(f"the file ends before {what}; it may have been cut short")
        self._taken += count
        return self._words[self._taken - count : self._taken]

    def whole(self, what: str) -> int:
        word = self.take(1, what)[0]
        if not re.fullmatch(r"\d{1,18}", word, re.ASCII):
            raise ValueError(
                f"line {self.line} has {word[:40]!r} where a whole number should be, for {what}"
            )
        return int(word)

    def listed(self, what: str) -> list[int]:
        """Take a length, and then that many whole numbers."""
        return [self.whole(what) for _ in range(self.whole(what))]

    def require_end(self) -> None:
        if self._taken < len(self._words):
            word = self.take(1, "")[0]
            raise ValueError(
                f"line {self.line} has {word[:40]!r} after the last table; check the number of "
                "factors"
            )


def _scope(words: _Words, number: int, variables: int) -> list[int]:
    """Take the list of the variables of factor `number`."""
    scope = words.listed(f"the variables of factor {number}")
    where = f"factor {number}, on line {words.line},"
    if len(scope) > 2:
        raise ValueError(
            f"{where} has {len(scope)} variables, but a MarkovField has factors of one or two. "
            "Replace it by a new variable with a value for each of its entries"
        )
    if max(scope, default=0) >= variables:
        raise ValueError(f"{where} has variable {max(scope)}, but they are 0 to {variables - 1}")
    if len(set(scope)) < len(scope):
        raise ValueError(f"{where} names variable {scope[0]} twice")
    return scope


def _log_table(words: _Words, number: int, shape: list[int]) -> np.ndarray:
    """Take the table of factor `number`, and return its logarithm."""
    what = f"the table of factor {number}"
    if (count := words.whole(what)) != math.prod(shape):
        raise ValueError(
            f"line {words.line} gives {count} entries for {what}, but its variables have "
            f"{math.prod(shape)} combinations of values"
        )
    logs = []
    for _ in range(count):
        word = words.take(1, f"the end of {what}")[0]
        try:
            entry = float(word)
        except ValueError:
            entry = math.nan
        if not 0 <= entry < math.inf:
            hint = " If the file holds logarithms, exponentiate them." if entry < 0 else ""
            raise ValueError(
                f"line {words.line} has {word[:40]!r} in {what}, where a finite number of at "
                f"least 0 should be.{hint}"
            )
        logs.append(math.log(entry) if entry else -math.inf)
    return np.reshape(logs, shape)
