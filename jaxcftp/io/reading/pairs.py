"""A table as a list of pairs: from, to, and perhaps a value."""

import collections
import re

import numpy as np

from jaxcftp.graphs.labels import is_counting, loosely
from jaxcftp.io.reading.entries import RATES, Entries
from jaxcftp.io.reading.layout import Layout, find_layout
from jaxcftp.io.reading.panels import as_panel
from jaxcftp.io.reading.strictness import require_titles
from jaxcftp.io.reading.tables import (
    Row,
    Table,
    is_absent,
    is_number,
    is_whole,
    shown,
    skipped_notes,
)

_REMARK = re.compile(r"([!;*]+|--+)(\s|$)")
_REMARK_AMONG_NUMBERS = re.compile(r"[!;*]|--|(c|rem)(\s|$)", re.I)


def as_list(table: Table, header: bool | None, moves: bool = False) -> Entries:
    """`moves` is whether this is a chain, whose pairs have a direction and may repeat."""
    table, remarks = without_remarks(table)
    layout = find_layout(table, header, moves)
    head, body = layout.head, table.rows[layout.first :]
    if head:  # files that were joined each bring their header
        remarks += [x for x in body if x.cells == head.cells]
        body = [x for x in body if x.cells != head.cells]
    if not body:
        raise ValueError("there is nothing below the header")
    notes = layout.notes + skipped_notes(remarks)
    if head and layout.ends is None:
        return as_panel(table, head, body).noting(*notes)
    entries = _pairs(table, body, layout, moves)
    titles = [x for x in table.rows[: layout.first] if head is None or x.line != head.line]
    require_titles(
        titles[: len(titles) - bool(header and head is None)], set(map(str, entries.names))
    )
    if header is not False:
        _require_one_kind(entries, body, layout)
    if header is None and head is None and not layout.first and len(body) > 2:
        recurs = bool(np.isin(entries.pairs[0], entries.pairs[1:]).any())
        notes += _doubts(table, body, recurs)
    return _titled(entries, layout).noting(*notes, *_look_alikes(entries))


def without_remarks(table: Table) -> tuple[Table, list[Row]]:
    """Sets apart comments whose mark could also start a label, like "c" or "!"."""
    firsts = [x.cells[0] for x in table.rows if not _REMARK_AMONG_NUMBERS.match(x.cells[0])]
    mark = _REMARK_AMONG_NUMBERS if 2 * sum(map(is_number, firsts)) > len(firsts) else _REMARK
    labels = {x.cells[1] for x in table.rows if x.cells[1:]}
    kept: list[Row] = []
    remarks: list[Row] = []
    for row in table.rows:
        is_remark = mark.match(row.cells[0]) and row.cells[0] not in labels
        (remarks if is_remark else kept).append(row)
    return (table.with_rows(kept), remarks) if kept else (table, [])


def _pairs(table: Table, body: list[Row], layout: Layout, moves: bool) -> Entries:
    columns = (*(layout.ends or ()), layout.value)
    widest = max(len(layout.head.cells) if layout.head else 0, 3)
    rows = [
        Row(line, [cells[i] if i is not None and i < len(cells) else "" for i in columns])
        for line, cells in body
    ]
    # A lagged column has nothing at the start of each sequence. "NA" in both may be a state.
    kept = {x.cells[0] for x in rows} & {x.cells[1] for x in rows} - {""}
    may_lack = moves and layout.head is not None
    ends: list[str] = []
    values: list[float] = []
    lines, lacking, bare = [], [], 0
    for (line, (a, b, value)), (_, cells) in zip(rows, body, strict=True):
        if may_lack and cells[1:] and any(is_absent(x) and x not in kept for x in (a, b)):
            lacking.append(line)
            continue
        if not (a and b) or any(cells[widest:]):
            raise ValueError(
                f"line {line} should be from, to and perhaps a value, but is {shown(cells)}; mend "
                "it, name the columns in a header, or set --delimiter or --format"
            )
        ends += a, b
        bare += not value
        values += table.numbers([value or "1"], line)
        lines.append(line)
    if not lines:
        raise ValueError("no row has both a from and a to")
    notes = []
    if lacking:
        notes.append(f"left out {len(lacking)} rows that lack a state, from line {lacking[0]} on")
    if 0 < bare < len(lines):
        notes.append(f"{bare} lines have no value, so theirs was taken to be 1")
    if absent := sorted(filter(is_absent, kept)):
        notes.append(f"{absent[0]!r} was read as a label, and not as missing")
    return Entries.of_names(ends, values, lines).noting(*notes)


def _titled(entries: Entries, layout: Layout) -> Entries:
    names = layout.head.cells if layout.head else []
    if layout.ends is None or max(layout.ends) >= len(names):
        return entries._replace(title="a list of from, to and any value, by position")
    title = "a list from {!r} to {!r}".format(*(names[i] for i in layout.ends))
    value = "" if layout.value is None or layout.value >= len(names) else names[layout.value]
    meaning = RATES if re.search(r"(?i)(^|[\W_])rates?$", value) else ""
    return entries._replace(title=title + f" with values {value!r}" * bool(value), meaning=meaning)


def _require_one_kind(entries: Entries, body: list[Row], layout: Layout) -> None:
    """Labels are text if any one is, which hides a line or a column that holds no labels."""
    if isinstance(entries.names[0], int) or entries.lines is None:
        return
    whole = np.array([is_whole([str(x)]) for x in entries.names])[entries.pairs]
    fractions = whole[:, 1].all() and all(is_number(x.cells[0]) and x.cells[2:] for x in body)
    if layout.head is None and fractions and is_whole([x.cells[2] for x in body]):
        raise ValueError(
            "the first column has fractions, so it seems to hold the values; name the columns in "
            "a header, such as weight,from,to"
        )
    uses = collections.Counter(entries.pairs.ravel().tolist())
    wordy = np.flatnonzero(~whole.any(1)).tolist()
    strays = [i for i in wordy if all(uses[x] == 1 for x in entries.pairs[i])]
    if strays and whole.all(1).sum() == len(whole) - len(strays) > len(strays):
        raise ValueError(
            f"line {entries.lines[strays[0]]} has words where the others have numbers; if it is "
            "a remark, start it with #, and if it is data, use --no-header"
        )


def _look_alikes(entries: Entries) -> tuple[str, ...]:
    words = {x: loosely(x).rstrip(".") for x in entries.names if isinstance(x, str)}
    last = {word: x for x, word in words.items()}
    if twins := [(x, last[word]) for x, word in words.items() if last[word] != x]:
        return ("the labels {!r} and {!r} look alike, but were kept apart".format(*twins[0]),)
    return ()


def _doubts(table: Table, body: list[Row], recurs: bool) -> tuple[str, ...]:
    """About a first line that was taken for data."""
    (line, cells), rest = body[0], body[1:]
    counting = table.delimiter == "," and cells[0] == "0" and is_counting(cells)
    if counting and (not recurs or cells[2:] and all("." in x.cells[-1] for x in rest)):
        raise ValueError(
            f"line {line} could be an edge, or a header that numbers the columns; skip it with "
            "--header, or keep it with --no-header"
        )
    if len(cells) == 2 and all(x.isdecimal() for row in body for x in row.cells[:2]):
        starts, largest = [int(x.cells[0]) for x in rest], max(int(x.cells[1]) for x in rest)
        if starts == sorted(starts) and int(cells[0]) >= max(starts[-1] + 1, largest):
            return (f"read line {line} as an edge; if it holds counts, use --format counted",)
    if recurs or any(map(is_number, cells)):
        return ()
    return (f"read line {line} as data; if it is a header, use --header",)
