"""Check a file against the counts that it declares, and add its isolated vertices.

In each function, `line` is the line that declares the count, and `remedy` ends the error message.
"""

import numpy as np

from jaxcftp.io.reading.entries import Entries, require_size


def require_count(line: int, promised: int, found: int, what: str, remedy: str = "") -> None:
    if promised == found:
        return
    if promised > found:
        comparison, question = "more", "is it cut short?"
    else:
        comparison, question = "fewer", "is part of it there twice?"
    raise ValueError(
        f"line {line} promises {comparison} {what} ({promised:,}) than the file has ({found:,}); "
        f"{question} If not, correct the count{remedy}"
    )


def require_edges(line: int, promised: int, entries: Entries, remedy: str = "") -> None:
    """Check the number of edges. If each is listed in both directions, it may be counted once."""
    found = len(entries.pairs)
    if found == 2 * promised and not entries.repeats() and not entries.one_way().any():
        return
    require_count(line, promised, found, "edges", remedy)


def with_vertices(entries: Entries, size: int, line: int, remedy: str = "") -> Entries:
    """Add isolated vertices until there are `size`, for a format that fixes no numbering.

    If the labels fit a numbering from 0 or from 1, the missing numbers are filled in. Otherwise the
    new vertices are named "isolated 1", "isolated 2" and so on.
    """
    require_size(size)
    labels, missing = list(entries.names), size - entries.size
    if missing <= 0:
        require_count(line, size, entries.size, "vertices", remedy)
        return entries
    numbers = [x for x in labels if isinstance(x, int)]
    base = min([1, *numbers])
    if len(numbers) < len(labels) or base < 0 or max(numbers, default=0) >= base + size:
        unnamed = [f"isolated {i + 1}" for i in range(missing)]
        return entries._replace(size=size, labels=labels + unnamed).noting(
            f"line {line} counts {missing} vertices that no edge names, so they come last, from "
            f"{unnamed[0]!r} on"
        )
    if base and size not in numbers:
        entries = entries.noting(
            f"neither vertex 0 nor {size} has an edge; they were taken to be numbered from 1"
        )
    pairs = np.array(numbers, np.int64)[entries.pairs] - base
    return entries._replace(pairs=pairs, size=size, labels=range(base, base + size))
