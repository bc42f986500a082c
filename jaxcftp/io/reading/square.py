"""Read a table as a square matrix, with or without titles, a header and row labels.

The matrix is first located among the rows. `by_labels` looks for a header whose words recur as the
labels of the rows below it. If there is none, `_by_numbers` takes the rows that are mostly numbers.
The rows outside the matrix are skipped, provided that they do not look like data.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxcftp.graphs.labels import column_order, is_counting, loosely
from jaxcftp.io.reading.entries import Entries
from jaxcftp.io.reading.outlines import squared
from jaxcftp.io.reading.strictness import require_titles
from jaxcftp.io.reading.tables import (
    Row,
    Table,
    as_labels,
    distinct_ints,
    infinity,
    is_missing,
    is_number,
    is_whole,
    shown,
    skipped_notes,
)

_BLANKS = "", "-", "–", "—"  # Cells that stand for 0.
_TOP = 10  # A header of labels must come within this many rows of the top.
_SAMPLED = 50  # This many cells are examined to see whether a row holds numbers.
_TOTALS_TOLERANCE = 0.01  # Relative, because printed totals are rounded.


class _Block(NamedTuple):
    """The rows of a table that make up the matrix."""

    top: Row | None  # The header.
    body: list[Row]
    labelled: bool  # Whether each row of the body starts with its label.


def as_matrix(table: Table, header: bool | None) -> Entries:
    """Read a square matrix, matching its columns to its rows by label."""
    table = table.with_rows(squared(table.rows))
    block = None if header is False else by_labels(table.rows)
    top, body, labelled = block or _by_numbers(table, header)
    size, width = len(body), max((len(x.cells) for x in body), default=0)
    _require_square(body, width, labelled)
    used = {x.line for x in (*body, top) if x}
    skipped = [x for x in table.rows if x.line not in used]
    for line, cells in skipped:
        is_full = len(cells) == width > 1 and all(cells)
        # A title that is split at its spaces may have as many words as a row by chance.
        if is_full and (line > body[0].line or (table.delimiter != " " and header is not False)):
            raise ValueError(f"line {line} looks like part of the table, but is {shown(cells)}")
    require_titles([] if header else skipped)
    labels = [x.cells[0] for x in body] if labelled else None
    order, names = _column_order(labels, top and top.cells[-size:], top.line if top else 0)

    values, blank = np.zeros((size, size)), 0
    for i, (line, cells) in enumerate(body):
        cells = cells[1:] if labelled else cells
        cells = [cells[j] for j in order or range(size)]
        # Only the diagonal may be NA or infinite. It may be a field, where infinity is a clamp.
        infinite = infinity(cells[i])
        if is_missing(cells[i]) and not infinite and cells[i] not in _BLANKS:
            blank += 1
        blank += sum(map(cells.count, _BLANKS))
        cells[i] = "0" if infinite or is_missing(cells[i]) else cells[i]
        values[i] = table.numbers(["0" if x in _BLANKS else x for x in cells], line)
        values[i, i] += infinite
    if blank and table.trimmed and not (top and labelled):
        raise ValueError("a whole column is empty, so the size is unclear; put 0 on the diagonal")
    notes = skipped_notes(skipped)
    if blank:
        notes += (f"read {blank} empty or missing cells as 0",)
    if names and _has_totals(values):
        notes += (f"left out {names[-1]!r}, which holds the totals",)
        values, names = values[:-1, :-1], names[:-1]
    return Entries.of_matrix(values, names)._replace(notes=notes, title="a matrix")


def require_same_labels(rows: list[Row]) -> None:
    """Refuse a cross-tabulation of any shape whose rows and columns share only some labels."""
    width = len(rows[-1].cells)
    full = [x.cells for x in rows if len(x.cells) == width]
    top = next((x for x in full if any(x[1:])), [""])
    columns, names = top[1:], set(top[1:])
    body = [x for x in full if x is not top and (any(x[1:]) or x[0] in names)]
    labels = [x[0] for x in body]
    if is_number(top[0]) or len(columns) < 2 or len(set(labels)) < len(labels):
        return
    if columns == [columns[0], "0"]:  # pandas writes this header for a stacked matrix.
        return
    # pandas writes this header and index for a list whose columns have no names.
    if not top[0] and columns[0] == "0" and len(labels) > len(columns) and is_counting(labels):
        return
    shared = set(map(loosely, columns)) & set(map(loosely, labels))
    numeric = all(is_number(x) or is_missing(x) for cells in body for x in cells[1:4])
    if numeric and 2 * len(shared) >= max(len(columns), len(labels)) and all(columns):
        column_order(as_labels(labels), as_labels(columns))  # It raises if the labels differ.


def by_labels(rows: list[Row]) -> _Block | None:
    """Find a header of words that is followed by one row for each of those words."""
    for i, top in enumerate(rows[:_TOP]):
        for first in (i + 1, i + 2):  # pandas may put the name of the index on a line between.
            size = len(rows[first].cells) - 1 if first < len(rows) else 0
            body, names = rows[first : first + size], top.cells[-size:]
            fits = size > 1 and len(top.cells) <= size + 1 and not all(map(is_number, names))
            if (
                fits
                and sorted(names) == sorted(x.cells[0] for x in body)
                and len(set(names)) == size
            ):
                rest = rows[first + size :]
                if any(is_number(x.cells[-1]) and len(x.cells) == size + 1 for x in rest):
                    return None  # More rows of numbers follow, so this is not the whole table.
                return _Block(top, body, labelled=True)
    return None


def _by_numbers(table: Table, header: bool | None) -> _Block:
    """Take the rows that are mostly numbers, and work out whether they have a header and labels."""
    rows, (first, stop) = table.rows, _numeric_block(table.rows)
    body, width = rows[first:stop], max(len(x.cells) for x in rows[first:stop])
    named = any(not is_number(x.cells[0]) and not is_missing(x.cells[0]) for x in body[1:])
    if (header and not first) or (
        header is not False and _starts_with_numbers_as_header(body, width, named)
    ):
        first, body = first + 1, body[1:]
    top = None
    if header is not False and first and len(rows[first - 1].cells) in (len(body), len(body) + 1):
        top = rows[first - 1]
        if not header and sum(map(bool, top.cells)) < len(body):
            top = None  # It is a title that a spreadsheet padded with empty cells.
    numbered = top is not None or distinct_ints([x.cells[0] for x in body])
    return _Block(top, body, named or (width == len(body) + 1 and numbered))


def _has_totals(values: np.ndarray) -> bool:
    """Whether the last row and the last column hold the sums of the others."""
    inner = values[:-1, :-1]
    sums = np.concatenate([inner.sum(1), inner.sum(0), [inner.sum()]])
    margins = np.concatenate([values[:-1, -1], values[-1]])
    return (
        len(inner) > 1 and values[-1, -1] > 0 and np.allclose(sums, margins, rtol=_TOTALS_TOLERANCE)
    )


def _numeric_block(rows: list[Row]) -> tuple[int, int]:
    """Return the start and stop of the rows that are mostly numbers after their first cell."""

    def numeric(row: Row) -> bool:
        # A number with significance stars counts here, so that a later error can point at it.
        cells = [x.rstrip("*") for x in row.cells[1:][:_SAMPLED] if not is_missing(x)]
        if not cells:  # The first row of a triangle has only its diagonal.
            return any(row.cells[1:]) or is_number(row.cells[0])
        fraction = is_number(row.cells[0]) and not is_whole(row.cells[:1])
        return 2 * sum(map(is_number, cells)) + fraction > len(cells)

    found = [i for i, row in enumerate(rows) if numeric(row)]
    if not found:
        raise ValueError("no line is a row of numbers; check the --delimiter or the --format")
    first, stop, width = found[0], found[-1] + 1, max(len(rows[i].cells) for i in found)

    def is_title(row: Row) -> bool:
        return not numeric(row) or (not is_number(row.cells[0]) and len(row.cells) < width - 1)

    while first + 1 < stop and is_title(rows[first]):
        first += 1  # A title can look numeric, for example if it has a year in it.
    return first, stop


def _starts_with_numbers_as_header(block: list[Row], width: int, named: bool) -> bool:
    """Whether the first row holds the numbers of the columns, and not entries.

    `named` says whether the rows below it start with words.
    """
    (corner, *names), below = block[0].cells, [x.cells[0] for x in block[1:]]
    if not below or not distinct_ints(names):
        return False
    hollow = all(is_missing("".join(x.cells[i : i + 1])) for i, x in enumerate(block))
    if hollow and not named and (corner or not is_counting(names)):
        return False  # It is a matrix with an empty diagonal, and not an empty corner cell.
    if len(block) == width + 1:  # There is one row too many, and no column of labels.
        return not named and distinct_ints(block[0].cells)
    if len(block) != width:
        return False
    if len(names) == width - 2:  # R's header has no corner cell.
        return True
    return not is_number(corner) and (
        named or names == below or (not corner and distinct_ints(below))
    )


def _require_square(body: list[Row], width: int, labelled: bool) -> None:
    seen: dict[str, int] = {}
    for line, cells in body:
        if labelled and cells[0] in seen:
            raise ValueError(
                f"line {line} repeats the label {cells[0]!r} of line {seen[cells[0]]}, so the file "
                f"seems to hold several tables, the first {len(seen)} x {width - 1}; keep just "
                "one, with a row for each column"
            )
        seen[cells[0]] = line
        if len(cells) != width:
            raise ValueError(f"line {line} has {len(cells)} cells, where others have {width}")
    numbers = width - 1 if labelled else width
    if numbers != len(body):
        if not body:
            raise ValueError("there is nothing below the header")
        raise ValueError(
            f"lines {body[0].line} to {body[-1].line} hold {len(body)} rows of {numbers} numbers, "
            "but a matrix must be square; correct it, or set --format or --header"
        )


def _column_order(
    labels: list[str] | None, columns: list[str] | None, line: int
) -> tuple[list[int] | None, list[Hashable] | None]:
    """Return the column that goes with each row, or None to keep their order, and the labels."""
    if labels is None or columns is None:
        names = labels or columns
        if names and len(set(names)) < len(names):
            raise ValueError(
                f"the header on line {line} repeats a label; correct it, or use --no-header"
            )
        return None, as_labels(names) if names else None
    order = column_order(as_labels(labels), as_labels(columns))
    return order, as_labels(labels if order or is_counting(columns) else columns)
