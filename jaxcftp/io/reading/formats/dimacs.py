"""Read graphs in the DIMACS format.

The line `p edge n m` declares n vertices, numbered from 1, and m edges. Each line `e i j` is an
edge, and each line `a i j w` is an arc (a directed edge) with weight w.
"""

import numpy as np

from jaxcftp.io.reading.declared import require_edges
from jaxcftp.io.reading.entries import Entries
from jaxcftp.io.reading.formats.lines import counts, numbered, records
from jaxcftp.io.reading.tables import Row, shown

_NOT_GRAPHS = {"cnf": "a formula", "wcnf": "a formula", "sat": "a formula", "min": "a flow problem"}
_DESCRIPTORS = "n", "v", "d", "x"  # Lines with vertices' values, coordinates or parameters.


def dimacs(text: str) -> Entries:
    head, *body = records(text, "cC")
    problem = "".join(head.cells[1:2]).lower()
    if problem in _NOT_GRAPHS:
        raise ValueError(f"'p {problem}' is {_NOT_GRAPHS[problem]}; give a graph, as 'p edge'")
    size, edges = counts(head, head.cells[2:], 2, "p edge vertices edges")
    rows, mutual, ignored = [], [], []
    for line, cells in body:
        kind = cells[0].lower()
        if kind in _DESCRIPTORS:
            ignored.append(line)
        elif kind in ("e", "a") or kind.isdecimal():  # PACE's files omit the letter.
            rows.append(Row(line, cells if kind.isdecimal() else cells[1:]))
            mutual.append(kind != "a")
        else:
            raise ValueError(f"line {line} should be an edge or an arc, but is {shown(cells)}")
    entries = numbered(rows, size, 1)
    require_edges(head.line, edges, entries)
    if ignored:
        entries = entries.noting(
            f"ignored {len(ignored)} lines that describe vertices, from line {ignored[0]} on"
        )
    return entries.both_ways(np.array(mutual, bool))._replace(directed=True)
