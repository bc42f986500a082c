"""Read the graph format of the METIS partitioner.

The first line is `vertices edges [fmt [ncon]]`. Then each vertex has a line that lists its
neighbours, numbered from 1. The three digits of `fmt` say whether each line starts with the size of
its vertex, whether `ncon` vertex weights come next, and whether each neighbour is followed by the
weight of its edge. Only the edge weights are kept.
"""

import numpy as np

from jaxcftp.io.reading.entries import Entries, require_size


def metis(text: str) -> Entries:
    rows = [(i, x.split()) for i, x in enumerate(text.split("\n")[:-1], 1) if x.lstrip()[:1] != "%"]
    while rows and not rows[0][1]:
        del rows[0]
    (line, head), rows = rows[0] if rows else (1, []), rows[1:]
    if not 2 <= len(head) <= 4 or not all(x.isdecimal() for x in head):
        raise ValueError(f"line {line} should give the numbers of vertices and edges, as in METIS")
    count, edges = int(head[0]), int(head[1])
    fmt = int(head[2]) if len(head) > 2 else 0
    ncon = int(head[3]) if len(head) > 3 else 1
    require_size(count)
    if sum(bool(cells) for _, cells in rows) == count:  # No empty line is an isolated vertex.
        rows = [x for x in rows if x[1]]
    if any(cells for _, cells in rows[count:]):
        raise ValueError(f"line {line} promises {count:,} vertices, but there are more lines")
    has_size, has_vertex_weights, has_edge_weights = fmt // 100, fmt // 10 % 10, fmt % 10
    skip, stride = has_size + has_vertex_weights * ncon, 1 + has_edge_weights
    pairs, values, lines = [], [], []
    for v, (at, cells) in enumerate(rows):
        try:
            others = [int(x) - 1 for x in cells[skip::stride]]
            weights = list(map(float, cells[skip + 1 :: 2])) if stride > 1 else [1.0] * len(others)
            if len(weights) != len(others) or not all(0 <= x < count for x in others):
                raise ValueError
        except ValueError:
            raise ValueError(f"line {at} should list neighbours from 1 to {count}") from None
        pairs += [(v, x) for x in others]
        values += weights
        lines += [at] * len(others)
    if len(pairs) != 2 * edges or len(rows) < count - 1:
        raise ValueError(
            f"line {line} promises {count:,} vertices and {edges:,} edges, but the file lists "
            f"{len(rows):,} and {len(pairs) / 2:,g}; is it cut short, or another --format?"
        )
    ends = np.array(pairs, int).reshape(-1, 2)
    return Entries(ends, np.array(values), count, range(1, count + 1), True, lines, directed=True)
