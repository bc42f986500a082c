"""A table as a square matrix, with or without a title, a header and row labels."""

import re
from collections.abc import Hashable

import numpy as np

from jaxcftp.io.entries import Entries
from jaxcftp.io.tables import (
    Row,
    Table,
    as_labels,
    distinct_ints,
    is_counting,
    is_missing,
    is_number,
    loosely,
    skipped_notes,
)

_TOTAL = re.compile(r"(row |column |grand )?(totals?|sums?|all)", re.I)


def as_matrix(table: Table, header: bool | None) -> Entries:
    rows, (first, stop) = table.rows, _numeric_block(table.rows)
    body, width = rows[first:stop], max(len(x.cells) for x in rows[first:stop])
    named = any(
        x.cells[0] and not is_number(x.cells[0]) and not is_missing(x.cells[0]) for x in body[1:]
    )
    if (
        header
        and not first
        or header is not False
        and _starts_with_numbered_header(body, width, named)
    ):
        first, body = first + 1, body[1:]
    top = None
    if header is not False and first and len(rows[first - 1].cells) in (len(body), len(body) + 1):
        top = rows[first - 1]
        if not header and sum(map(bool, top.cells)) < len(body):
            top = None  # a title that a spreadsheet padded with empty cells
    size, skipped = len(body), rows[: first - (top is not None)] + rows[stop:]
    labelled = (
        named
        or width == size + 1
        and (top is not None or distinct_ints([x.cells[0] for x in body]))
    )
    _require_square(body, width, labelled)
    labels = [x.cells[0] for x in body] if labelled else None
    columns = None if top is None else top.cells[-size:]
    order, names = _column_order(labels, columns, 0 if top is None else top.line)

    values, blank = np.zeros((size, size)), 0
    for i, (line, cells) in enumerate(body):
        cells = [cells[labelled + j] for j in order or range(size)]
        if is_missing(cells[i]):
            cells[i] = ""
        blank += cells.count("") + cells.count("-")
        values[i] = table.numbers(["0" if x in ("", "-") else x for x in cells], line)
    notes = skipped_notes(skipped) + (f"read {blank} empty or missing cells as 0",) * (blank > 0)
    totals = size > 2 and np.allclose(values[:-1, :-1].sum(1), values[:-1, -1], rtol=0.01)
    if names and totals and _TOTAL.fullmatch(str(names[-1])):
        values, names, notes = values[:-1, :-1], names[:-1], (*notes, "left out the totals")
    return Entries.of_matrix(values, names)._replace(notes=notes)


def _numeric_block(rows: list[Row]) -> tuple[int, int]:
    """From the first to the last row that is mostly numbers after its first cell."""

    def numeric(row: Row) -> bool:
        cells = [x for x in row.cells[1:][:50] if not is_missing(x)] or row.cells[:1]
        return 2 * sum(map(is_number, cells)) > len(cells)

    found = [i for i, row in enumerate(rows) if numeric(row)]
    if not found:
        raise ValueError("no line is a row of numbers; check the --delimiter or the --format")
    first, stop, width = found[0], found[-1] + 1, max(len(rows[i].cells) for i in found)

    def is_title(row: Row) -> bool:
        return not numeric(row) or not is_number(row.cells[0]) and len(row.cells) < width - 1

    while first + 1 < stop and is_title(rows[first]):
        first += 1  # it had a year in it, say
    return first, stop


def _starts_with_numbered_header(block: list[Row], width: int, named: bool) -> bool:
    (corner, *names), below = block[0].cells, [x.cells[0] for x in block[1:]]
    if not below or not distinct_ints(names):
        return False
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
    for form in (str, loosely):
        place = {form(x): i for i, x in enumerate(columns)}
        if len(place) == len(columns) and set(place) == set(map(form, labels)):
            return [place[form(x)] for x in labels], as_labels(labels)
    if is_counting(columns) or is_counting(labels):
        return None, as_labels(labels if is_counting(columns) else columns)
    odd = min(set(labels) ^ set(columns), default=labels[0])
    raise ValueError(
        f"the header on line {line} and the rows have different labels, such as {odd!r}; make "
        "them agree, or go by position with --no-header"
    )
