"""Read a table as a list of pairs, with the columns from, to and an optional value."""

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

# Other programs' comment marks. More of them are recognised where the labels are numbers.
_REMARK = re.compile(r"([!;*]+|--+)(\s|$)")
_REMARK_AMONG_NUMBERS = re.compile(r"[!;*]|--|(c|rem)(\s|$)", re.I)


def as_list(table: Table, header: bool | None, is_chain: bool = False) -> Entries:
    """Read a list of pairs. For a chain, whose pairs are directed, it may also be panel data."""
    table, remarks = without_remarks(table)
    layout = find_layout(table, header, is_chain)
    head, body = layout.head, table.rows[layout.first :]
    if head:  # If several files were concatenated, the header repeats.
        remarks += [x for x in body if x.cells == head.cells]
        body = [x for x in body if x.cells != head.cells]
    if not body:
        raise ValueError("there is nothing below the header")
    notes = layout.notes + skipped_notes(remarks)
    if head and layout.ends is None:
        return as_panel(table, head, body).noting(*notes)
    entries = _pairs(table, body, layout, is_chain)
    titles = [x for x in table.rows[: layout.first] if head is None or x.line != head.line]
    if header and head is None:  # The user said that the last of these rows is a header.
        titles = titles[:-1]
    require_titles(titles, set(map(str, entries.names)))
    if header is not False:
        _require_one_kind(entries, body, layout)
    if header is None and head is None and not layout.first and len(body) > 2:
        recurs = bool(np.isin(entries.pairs[0], entries.pairs[1:]).any())
        notes += _first_line_notes(table, body, recurs)
    return _titled(entries, layout).noting(*notes, *_similar_label_notes(entries))


def without_remarks(table: Table) -> tuple[Table, list[Row]]:
    """Separate out the comments whose mark, such as "c" or "!", could also start a label.

    Returns the table without those rows, and the rows.
    """
    firsts = [x.cells[0] for x in table.rows if not _REMARK_AMONG_NUMBERS.match(x.cells[0])]
    mark = _REMARK_AMONG_NUMBERS if 2 * sum(map(is_number, firsts)) > len(firsts) else _REMARK
    labels = {x.cells[1] for x in table.rows if x.cells[1:]}
    kept: list[Row] = []
    remarks: list[Row] = []
    for row in table.rows:
        is_remark = mark.match(row.cells[0]) and row.cells[0] not in labels
        (remarks if is_remark else kept).append(row)
    return (table.with_rows(kept), remarks) if kept else (table, [])


def _pairs(table: Table, body: list[Row], layout: Layout, is_chain: bool) -> Entries:
    """Convert the rows of data to entries. A missing value is 1."""
    columns = (*(layout.ends or ()), layout.value)
    widest = max(len(layout.head.cells) if layout.head else 0, 3)
    rows = [
        Row(line, [cells[i] if i is not None and i < len(cells) else "" for i in columns])
        for line, cells in body
    ]
    # A lagged column is missing at the start of each sequence, and such rows are left out. But a
    # label like "NA" that occurs at both ends may be a real state.
    at_both_ends = ({x.cells[0] for x in rows} & {x.cells[1] for x in rows}) - {""}
    may_lack = is_chain and layout.head is not None
    ends: list[str] = []
    values: list[float] = []
    lines, lacking, without_value = [], [], 0
    for (line, (a, b, value)), (_, cells) in zip(rows, body, strict=True):
        if may_lack and cells[1:] and any(is_absent(x) and x not in at_both_ends for x in (a, b)):
            lacking.append(line)
            continue
        if not (a and b) or any(cells[widest:]):
            raise ValueError(
                f"line {line} should be from, to and perhaps a value, but is {shown(cells)}; "
                "correct it, name the columns in a header, or set --delimiter or --format"
            )
        ends += a, b
        without_value += not value
        values += table.numbers([value or "1"], line)
        lines.append(line)
    if not lines:
        raise ValueError("no row has both a from and a to")
    notes = []
    if lacking:
        notes.append(f"left out {len(lacking)} rows that lack a state, from line {lacking[0]} on")
    if 0 < without_value < len(lines):
        notes.append(f"{without_value} lines have no value, so theirs was taken to be 1")
    if absent := sorted(filter(is_absent, at_both_ends)):
        notes.append(f"{absent[0]!r} was read as a label, and not as missing")
    return Entries.of_names(ends, values, lines).noting(*notes)


def _titled(entries: Entries, layout: Layout) -> Entries:
    """Record which columns were used, and whether the header says that the values are rates."""
    names = layout.head.cells if layout.head else []
    if layout.ends is None or max(layout.ends) >= len(names):
        return entries._replace(title="a list of from, to and any value, by position")
    title = "a list from {!r} to {!r}".format(*(names[i] for i in layout.ends))
    value = "" if layout.value is None or layout.value >= len(names) else names[layout.value]
    meaning = RATES if re.search(r"(?i)(^|[\W_])rates?$", value) else ""
    if value:
        title += f" with values {value!r}"
    return entries._replace(title=title, meaning=meaning)


def _require_one_kind(entries: Entries, body: list[Row], layout: Layout) -> None:
    """Refuse a list of numbered vertices that has a stray line of words, or its values first.

    One label that is not a whole number turns all the labels into text, so either mistake would
    otherwise go unnoticed.
    """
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


def _similar_label_notes(entries: Entries) -> tuple[str, ...]:
    """Return a note if two labels differ only in case or punctuation."""
    words = {x: loosely(x).rstrip(".") for x in entries.names if isinstance(x, str)}
    last = {word: x for x, word in words.items()}
    if twins := [(x, last[word]) for x, word in words.items() if last[word] != x]:
        return ("the labels {!r} and {!r} look alike, but were kept apart".format(*twins[0]),)
    return ()


def _first_line_notes(table: Table, body: list[Row], recurs: bool) -> tuple[str, ...]:
    """Return a note if the first line, which was read as data, might be a header or counts.

    It is an error if the line is as likely to be a header. `recurs` says whether either of its
    labels appears again.
    """
    (line, cells), rest = body[0], body[1:]
    counting = table.delimiter == "," and cells[0] == "0" and is_counting(cells)
    if counting and (not recurs or (cells[2:] and all("." in x.cells[-1] for x in rest))):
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
