"""A table as a list of pairs: from, to, and perhaps a value."""

import re

import numpy as np

from jaxcftp.io.entries import Entries
from jaxcftp.io.tables import (
    Row,
    Table,
    as_labels,
    distinct_ints,
    is_number,
    loosely,
    shown,
    skipped_notes,
)

_FROM = r"from|source|src|origin|start|tail|father|row|i|u"
_TO = r"to|target|dst|dest|destination|end|head|son|col|column|j|v"
_VALUE = r"weights?|values?|freq|frequency|counts?|n|p|prob|probability|w|x"


def as_list(table: Table, header: bool | None) -> Entries:
    rows = table.rows
    first, columns, widest = _list_header(rows, header)
    body, skipped = rows[first:], rows[: max(first - 1, 0)]
    if not body:
        raise ValueError("there is nothing below the header")
    ends: list[str] = []
    values: list[float] = []
    bare = 0
    for line, cells in body:
        a, b, value = (cells[i] if i < len(cells) else "" for i in columns)
        if not (a and b) or any(cells[widest:]):
            raise ValueError(
                f"line {line} should be from, to and perhaps a value, but is {shown(cells)}; "
                "mend it, or set --delimiter or --format"
            )
        ends += a, b
        bare += not value
        values += table.numbers([value or "1"], line)
    names = dict(zip(unique := list(dict.fromkeys(ends)), as_labels(unique), strict=True))
    labels = list(dict.fromkeys(names.values()))
    if isinstance(labels[0], int):
        labels.sort()  # type: ignore[call-arg]
    number = {label: i for i, label in enumerate(labels)}
    pairs, notes = np.reshape([number[names[x]] for x in ends], (-1, 2)), skipped_notes(skipped)
    if 0 < bare < len(body):
        notes += (f"{bare} lines have no value, so theirs was taken to be 1",)
    words = {x: loosely(x).rstrip(".") for x in labels if isinstance(x, str)}
    last = {word: x for x, word in words.items()}
    if twins := [(x, last[word]) for x, word in words.items() if last[word] != x]:
        notes += ("the labels {!r} and {!r} look alike, but were kept apart".format(*twins[0]),)
    lone = isinstance(labels[0], str) and not np.isin(pairs[0], pairs[1:]).any()
    if header is None and not first and len(body) > 2 and not any(body[0].cells[2:]) and lone:
        notes += (f"read line {body[0].line} as data; if it is a header, use --header",)
    return Entries(
        pairs, np.array(values), len(labels), labels, True, [x.line for x in body], notes
    )


def names_a_list(table: Table) -> bool:
    """Whether a header near the top says "from" and "to", or the like."""
    return any(_named_columns(row.cells) and len(row.cells[0]) != 1 for row in table.rows[:5])


def _list_header(rows: list[Row], header: bool | None) -> tuple[int, list[int], int]:
    """Where the data begin, the columns for from, to and value, and the most cells in a row."""
    tail = [_filled(x.cells) for x in rows[len(rows) // 2 :][-100:]]
    for i, row in enumerate(rows[:10] if header is not False else []):
        if columns := _named_columns(row.cells):
            recurs = any(x in y.cells for x in row.cells[:2] if x for y in rows[i + 1 :])
            if header or not recurs:
                shift = len(row.cells) + 1 == len(rows[-1].cells) and _counts_rows(rows[i + 1 :])
                return i + 1, [x + shift for x in columns], len(row.cells) + shift
    # R writes row numbers first.
    start = int(all(len(x) == 4 for x in tail) and _counts_rows(rows[len(rows) // 2 :]))
    numeric = all(is_number(x) for cells in tail for x in cells[start : start + 2])

    def is_data(cells: list[str]) -> bool:
        ends, value = cells[start : start + 2], cells[start + 2 :]
        if len(ends) < 2 or not all(ends) or numeric and not any(map(is_number, ends)):
            return False
        return all(map(is_number, value)) or all(map(is_number, ends))

    first = next((i for i, x in enumerate(rows[:10]) if is_data(_filled(x.cells))), 0)
    if header is False:
        first = 0
    elif header:
        first = max(first, 1)
    if first and not rows[first - 1].cells[0] and _counts_rows(rows[first:]):
        start = 1
    return first, [start, start + 1, start + 2], start + 3


def _named_columns(cells: list[str]) -> list[int] | None:
    def find(names: str) -> int | None:
        pattern = rf"({names})([ _.]?(node|vertex|state|id)+)?"
        return next((i for i, x in enumerate(cells[:20]) if re.fullmatch(pattern, x, re.I)), None)

    a, b, value = map(find, (_FROM, _TO, _VALUE))
    if a is None or b is None:
        stem = r"(node|vertex|state|var|v|id)[ _.]?"
        a, b = find(stem + "[1ai]"), find(stem + "[2bj]")
    if a is None or b is None:
        return None
    if value is None and len(cells) == max(a, b) + 2 and cells[-1].lower() not in ("type", "label"):
        value = len(cells) - 1
    return [a, b, 2**30 if value is None else value]


def _filled(cells: list[str]) -> list[str]:
    return cells[: max(i for i, x in enumerate(cells) if x) + 1]


def _counts_rows(rows: list[Row]) -> bool:
    return distinct_ints([x.cells[0] for x in rows])
