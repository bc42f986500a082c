"""A table as a square matrix, with or without a title, a header and row labels."""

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

_BLANKS = "", "-", "–", "—"


class _Block(NamedTuple):
    top: Row | None
    body: list[Row]
    labelled: bool


def as_matrix(table: Table, header: bool | None) -> Entries:
    table = table.with_rows(squared(table.rows))
    top, body, labelled = (
        header is not False and by_labels(table.rows) or _by_numbers(table, header)
    )
    size, width = len(body), max((len(x.cells) for x in body), default=0)
    _require_square(body, width, labelled)
    used = {x.line for x in (*body, top) if x}
    skipped = [x for x in table.rows if x.line not in used]
    for line, cells in skipped:
        if (
            len(cells) == width > 1
            and all(cells)
            and (line > body[0].line or table.delimiter != " " and header is not False)
        ):
            raise ValueError(f"line {line} looks like part of the table, but is {shown(cells)}")
    require_titles([] if header else skipped)
    labels = [x.cells[0] for x in body] if labelled else None
    order, names = _column_order(labels, top and top.cells[-size:], top.line if top else 0)

    values, blank = np.zeros((size, size)), 0
    for i, (line, cells) in enumerate(body):
        cells = [cells[labelled + j] for j in order or range(size)]
        endless = infinity(cells[i])  # a threshold, if the diagonal is to be the field
        blank += is_missing(cells[i]) and not endless and cells[i] not in _BLANKS
        blank += sum(map(cells.count, _BLANKS))
        cells[i] = "0" if endless or is_missing(cells[i]) else cells[i]
        values[i] = table.numbers(["0" if x in _BLANKS else x for x in cells], line)
        values[i, i] += endless
    if blank and table.trimmed and not (top and labelled):
        raise ValueError("a whole column is empty, so the size is unclear; put 0 on the diagonal")
    notes = skipped_notes(skipped) + (f"read {blank} empty or missing cells as 0",) * (blank > 0)
    if names and _has_totals(values):
        notes += (f"left out {names[-1]!r}, which holds the totals",)
        values, names = values[:-1, :-1], names[:-1]
    return Entries.of_matrix(values, names)._replace(notes=notes, title="a matrix")


def require_same_labels(rows: list[Row]) -> None:
    """Refuses a cross table, of any shape, whose rows and columns share only some labels."""
    width = len(rows[-1].cells)
    full = [x.cells for x in rows if len(x.cells) == width]
    top = next((x for x in full if any(x[1:])), [""])
    columns, names = top[1:], set(top[1:])
    body = [x for x in full if x is not top and (any(x[1:]) or x[0] in names)]
    labels = [x[0] for x in body]
    if is_number(top[0]) or len(columns) < 2 or len(set(labels)) < len(labels):
        return
    if columns == [columns[0], "0"]:  # as pandas writes a stacked matrix
        return
    # As pandas writes a list whose columns have no names.
    if not top[0] and columns[0] == "0" and len(labels) > len(columns) and is_counting(labels):
        return
    shared = set(map(loosely, columns)) & set(map(loosely, labels))
    numeric = all(is_number(x) or is_missing(x) for cells in body for x in cells[1:4])
    if numeric and 2 * len(shared) >= max(len(columns), len(labels)) and all(columns):
        column_order(as_labels(labels), as_labels(columns))


def by_labels(rows: list[Row]) -> _Block | None:
    """A header of words, and below it the rows that have those labels."""
    for i, top in enumerate(rows[:10]):
        for first in (i + 1, i + 2):  # pandas may put the name of the index between them
            size = len(rows[first].cells) - 1 if first < len(rows) else 0
            body, names = rows[first : first + size], top.cells[-size:]
            fits = size > 1 and len(top.cells) <= size + 1 and not all(map(is_number, names))
            if (
                fits
                and sorted(names) == sorted(x.cells[0] for x in body)
                and len(set(names)) == size
            ):
                rest = rows[first + size :]  # more rows of numbers would be another table
                return (
                    None
                    if any(is_number(x.cells[-1]) and len(x.cells) == size + 1 for x in rest)
                    else _Block(top, body, True)
                )
    return None


def _by_numbers(table: Table, header: bool | None) -> _Block:
    rows, (first, stop) = table.rows, _numeric_block(table.rows)
    body, width = rows[first:stop], max(len(x.cells) for x in rows[first:stop])
    named = any(not is_number(x.cells[0]) and not is_missing(x.cells[0]) for x in body[1:])
    if (
        header
        and not first
        or header is not False
        and _starts_with_numbers_as_header(body, width, named)
    ):
        first, body = first + 1, body[1:]
    top = None
    if header is not False and first and len(rows[first - 1].cells) in (len(body), len(body) + 1):
        top = rows[first - 1]
        if not header and sum(map(bool, top.cells)) < len(body):
            top = None  # a title that a spreadsheet padded with empty cells
    numbered = top is not None or distinct_ints([x.cells[0] for x in body])
    return _Block(top, body, named or width == len(body) + 1 and numbered)


def _has_totals(values: np.ndarray) -> bool:
    inner, sums = values[:-1, :-1], np.append(values[:-1, -1], values[-1, :-1])
    found = np.append(inner.sum(1), inner.sum(0))
    return (
        len(inner) > 1
        and values[-1, -1] > 0
        and np.allclose(np.append(found, inner.sum()), np.append(sums, values[-1, -1]), 0.01)
    )


def _numeric_block(rows: list[Row]) -> tuple[int, int]:
    """From the first to the last row that is mostly numbers after its first cell."""

    def numeric(row: Row) -> bool:
        # A number with stars of significance is refused later, by name.
        cells = [x.rstrip("*") for x in row.cells[1:][:50] if not is_missing(x)]
        if not cells:  # the tip of a triangle has only its diagonal
            return any(row.cells[1:]) or is_number(row.cells[0])
        fraction = is_number(row.cells[0]) and not is_whole(row.cells[:1])
        return 2 * sum(map(is_number, cells)) + fraction > len(cells)

    found = [i for i, row in enumerate(rows) if numeric(row)]
    if not found:
        raise ValueError("no line is a row of numbers; check the --delimiter or the --format")
    first, stop, width = found[0], found[-1] + 1, max(len(rows[i].cells) for i in found)

    def is_title(row: Row) -> bool:
        return not numeric(row) or not is_number(row.cells[0]) and len(row.cells) < width - 1

    while first + 1 < stop and is_title(rows[first]):
        first += 1  # it had a year in it, say
    return first, stop


def _starts_with_numbers_as_header(block: list[Row], width: int, named: bool) -> bool:
    (corner, *names), below = block[0].cells, [x.cells[0] for x in block[1:]]
    if not below or not distinct_ints(names):
        return False
    hollow = all(is_missing("".join(x.cells[i : i + 1])) for i, x in enumerate(block))
    if hollow and not named and (corner or not is_counting(names)):
        return False  # a matrix with nothing on its diagonal
    if len(block) == width + 1:  # and no row labels
        return not named and distinct_ints(block[0].cells)
    if len(block) != width:
        return False
    if len(names) == width - 2:  # as R writes it
        return True
    return not is_number(corner) and (
        named or names == below or not corner and distinct_ints(below)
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
    if width - labelled != len(body):
        raise ValueError(
            f"lines {body[0].line} to {body[-1].line} hold {len(body)} rows of {width - labelled} "
            "numbers, but a matrix must be square; mend it, or set --format or --header"
            if body
            else "there is nothing below the header"
        )


def _column_order(
    labels: list[str] | None, columns: list[str] | None, line: int
) -> tuple[list[int] | None, list[Hashable] | None]:
    """Which column goes with each row, and the names of both."""
    if labels is None or columns is None:
        names = labels or columns
        if names and len(set(names)) < len(names):
            raise ValueError(
                f"the header on line {line} repeats a label; mend it, or use --no-header"
            )
        return None, as_labels(names) if names else None
    order = column_order(as_labels(labels), as_labels(columns))
    return order, as_labels(labels if order or is_counting(columns) else columns)
