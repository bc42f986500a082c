"""Parsing that is shared by the formats with one record on each line.

Unlike tables, these formats are always split at white space, and always use a decimal point.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from jaxcftp.io.reading.entries import Entries, require_size
from jaxcftp.io.reading.tables import Row, shown

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?|\d+/0*[1-9]\d*", re.ASCII)
_REMARK = re.compile(r"(^|\s)([#%]|//).*")


def records(text: str, comment: str = "") -> list[Row]:
    """Return the words of each line, without comments and empty lines.

    A line is also a comment if it starts with one of the characters in `comment`.
    """
    lines = (_REMARK.sub("", x).split() for x in text.replace("−", "-").split("\n"))
    rows = [Row(i, cells) for i, cells in enumerate(lines, 1) if cells]
    if not (rows := [x for x in rows if x.cells[0][0] not in comment]):
        raise ValueError("there is no data in the file")
    return rows


def number(cell: str, line: int) -> float:
    """Convert a decimal number or a fraction like 1/3 to a finite float."""
    if _NUMBER.fullmatch(cell):
        top, _, bottom = cell.partition("/")
        if math.isfinite(value := float(top) / float(bottom or 1)):
            return value
    raise ValueError(f"line {line} has {cell[:40]!r} where a number with a decimal point should be")


def counts(row: Row, cells: Sequence[str], many: int, form: str) -> list[int]:
    """Convert `cells` of `row` to `many` whole numbers. An error shows the expected `form`."""
    if len(cells) != many or not all(x.isdecimal() for x in cells):
        raise ValueError(
            f"line {row.line} should be {form!r}, but is {shown(row.cells)}; correct it, or set "
            "--format"
        )
    return [int(x) for x in cells]


def value(row: Row) -> float:
    """Return the value on a line "from to value", or 1 if the line has no value."""
    line, cells = row
    if len(cells) not in (2, 3):
        raise ValueError(f"line {line} should have two ends and a value, but has {shown(cells)}")
    return number(cells[2], line) if cells[2:] else 1.0


def require_values(rows: list[Row]) -> None:
    if short := next((x for x in rows if len(x.cells) < 3), None):
        raise ValueError(f"line {short.line} has no value after {shown(short.cells)}")


def numbered(rows: list[Row], size: int, base: int) -> Entries:
    """Read lines "from to [value]" whose `size` vertices are numbered from `base`."""
    require_size(size)
    values, labels = np.array([value(x) for x in rows], float), range(base, base + size)
    ends = [vertex(x, line, labels) for line, cells in rows for x in cells[:2]]
    pairs = np.array(ends, np.int64).reshape(-1, 2)
    return Entries(pairs, values, size, labels, True, [x.line for x in rows])


def named(rows: list[Row]) -> Entries:
    """Read lines "from to value" whose vertices are whatever labels appear in them."""
    require_values(rows)
    ends = [x for row in rows for x in row.cells[:2]]
    return Entries.of_names(ends, [value(x) for x in rows], [x.line for x in rows])


def vertex(cell: str, line: int, labels: range) -> int:
    """Convert the number of a vertex in the file to its index from 0."""
    if not cell.isdecimal() or int(cell) not in labels:
        raise ValueError(
            f"line {line} has {cell[:40]!r} where a number from {labels[0]} to {labels[-1]} "
            "should be; correct it, or the count above it"
        )
    return int(cell) - labels[0]
