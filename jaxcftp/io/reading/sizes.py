"""Apply the size that Octave, R, MATLAB, Julia or SciPy prints above a sparse matrix.

A list of entries does not show its isolated vertices, so they would be lost without this size. A
comment such as "nodes: 34" is understood too.
"""

import re
from typing import NamedTuple

import numpy as np

from jaxcftp.io.reading.declared import require_count, with_vertices
from jaxcftp.io.reading.entries import Entries, require_size

_NEAR_THE_TOP = 2**12  # The size must come within this many characters of the start.
# Each pattern captures the numbers of rows and columns. Beside it is the index of the first row.
_SHAPES = (
    (r"(?m)^# rows: (\d+)\n# columns: (\d+)", 1),  # Octave's save
    (r"\(rows = (\d+), cols = (\d+)", 1),  # Octave's print
    (r"(?im)^\W*(\d+) ?[x×] ?(\d+) sparse", 1),  # R, MATLAB and Julia
    (r"stored elements and shape \((\d+), (\d+)\)", 0),  # SciPy
)
_ENTRIES = r"(?:nnz ?[:=] ?(\d+)|(\d+) (?:stored |nonzero )?(?:entries|elements|nonzeros))"
_WORDS = r"(?:nodes|vertices|states)"
_COUNT = rf"(?im)^(?:[#%]|//)?[ \t]*(?:(?:number of )?{_WORDS} ?[:=] ?(\d+)|(\d+) {_WORDS})\b"
_SYMMETRIC = r'class "[dln]s[CT]Matrix"'  # For these classes, R lists only one triangle.


class _Declared(NamedTuple):
    line: int
    size: int
    first: int | None  # The number of the first vertex, if the notation fixes that.


def with_declared_size(entries: Entries, text: str) -> Entries:
    """Add a list's isolated vertices, or check a matrix's size, if the text declares a size."""
    top = text[:_NEAR_THE_TOP]
    declared = _declared(top)
    if declared is None:
        return entries
    line, size, first = declared
    numbers = [x for x in entries.names if isinstance(x, int)]
    if not entries.listed:
        if first is not None:
            require_count(line, size, entries.size, "rows")
        return entries
    if first is None or len(numbers) < entries.size:
        return with_vertices(entries, size, line)
    require_size(size)
    if stray := [x for x in numbers if not first <= x < first + size]:
        raise ValueError(
            f"line {line} declares {size:,} rows, but there is an entry in row {stray[0]}"
        )
    if found := re.search(_ENTRIES, top):
        require_count(line, int(found[1] or found[2]), len(entries.pairs), "entries")
    pairs = np.array(numbers, np.int64)[entries.pairs] - first
    entries = entries._replace(pairs=pairs, size=size, labels=range(first, first + size))
    return entries.both_ways() if re.search(_SYMMETRIC, top) else entries


def _declared(top: str) -> _Declared | None:
    def line_of(found: re.Match[str]) -> int:
        return top.count("\n", 0, found.start(found.lastindex or 0)) + 1

    for pattern, first in _SHAPES:
        if found := re.search(pattern, top):
            if int(found[1]) != int(found[2]):
                raise ValueError(
                    f"line {line_of(found)} declares {found[1]} rows and {found[2]} columns, but a "
                    "matrix must be square"
                )
            return _Declared(line_of(found), int(found[1]), first)
    found = re.search(_COUNT, top)
    return _Declared(line_of(found), int(found[1] or found[2]), None) if found else None
