"""Find where the data of a list starts, and which columns hold from, to and the value.

The from and to columns are the *ends* of each pair. The names in a header decide where they can
(see `columns`), and the contents of the columns decide otherwise. Throughout, `is_chain` says that
the list is a chain's, so that its pairs are directed and may repeat.
"""

import re
from typing import NamedTuple

from jaxcftp.graphs.labels import is_counting
from jaxcftp.io.reading import columns
from jaxcftp.io.reading.tables import Row, Table, is_missing, is_number, is_whole, skipped_notes

_TOP = 5  # A header is recognised by its names only within this many rows of the top.
_MOST_TITLES = 10  # The first row of data is looked for within this many rows of the top.
_SAMPLED = 50  # This many rows are examined to see whether a column holds numbers.


class Layout(NamedTuple):
    """Where the parts of a list are. The defaults describe a list with no header."""

    first: int  # The index of the first row of data.
    head: Row | None = None  # The header.
    ends: tuple[int, int] | None = (0, 1)  # The from and to columns, or None for panel data.
    value: int | None = 2  # The column of values.
    notes: tuple[str, ...] = ()


def names_a_list(table: Table) -> bool:
    """Whether a header near the top is a list's, and could not be a matrix's."""
    rows = table.rows
    for i, (_, names) in enumerate(rows[:_TOP]):
        if len(names) > columns.MOST_COLUMNS or any(map(is_number, names)) or _recurs(rows, i):
            continue
        if columns.find_ends(names, sure=True):
            return True
        ends = columns.find_ends(names)
        if len(names) == len(rows[-1].cells) and (ends or _names_a_panel(names)):
            end_columns = ends.columns if ends else []
            others = [x for k, x in enumerate(names) if x and k not in end_columns]
            known = others and all(_has_role(x) for x in others)
            wordy = any(not is_number(x) and not is_missing(x) for x in rows[-1].cells[1:])
            too_tall_for_a_matrix = len(rows) - i > len(names) + 2
            if known or wordy or too_tall_for_a_matrix:
                return True
    return False


def find_layout(table: Table, header: bool | None, is_chain: bool) -> Layout:
    """Find the header, the first row of data, and the role of each column."""
    rows = table.rows
    first = 0 if header is False else _first_data(table, is_chain)
    if header:
        first = max(first, 1)
    head = None
    if first:
        head = rows[first - 1]
    elif header is None:
        head = _commented_header(table)
    if head is None:
        return Layout(0)
    names, body = head.cells, rows[first:]
    width = max((len(x.cells) for x in body), default=0)
    # R leaves its row numbers out of the header.
    short = len(names) == width - 1 and (width > 3 or table.quoted)
    if short and is_whole([x.cells[0] for x in body]):
        names = ["", *names]
        head = head._replace(cells=names)
    notes, named = skipped_notes(rows[: max(first - 1, 0)]), columns.find_ends(names)
    if named and len(named.columns) > 2 and is_chain:
        raise ValueError(
            f"line {head.line} names {len(named.columns)} times, from {names[named.columns[0]]!r} "
            "on; give each move a row of from and to, or each state a row of id, time and state"
        )
    if named:
        ends = named.columns[0], named.columns[1]
    elif len(names) != width or not all(names[1:]):
        return Layout(first, notes=skipped_notes(rows[:first]))
    elif _only_numbers_columns(names):
        ends = (0, 1) if names[0] or width < 3 else (1, 2)
    elif is_chain and _names_a_panel(names) and not _hold_one_set(head, body):
        return Layout(first, head, None, None, notes)
    else:
        ends = _unnamed_ends(head, body, is_chain)
        if is_chain or width > 2:
            notes += (
                f"no names on line {head.line} say which columns are from and to, so they were "
                f"taken to be {names[ends[0]]!r} and {names[ends[1]]!r}",
            )
    value, more = _value_column(head, body, ends, is_chain)
    return Layout(first, head, ends, value, notes + more)


def _first_data(table: Table, is_chain: bool) -> int:
    """Return the index of the first row below any titles and header."""
    rows = table.rows
    for i, (_, cells) in enumerate(rows[:_TOP]):
        if any(map(is_number, cells)) or _recurs(rows, i):
            continue
        ends, full = columns.find_ends(cells), len(cells) == len(rows[-1].cells) and all(cells[1:])
        # Below the first row, single letters like "i j" are more likely an edge than a header.
        plain = ends and ends.plain and (i == 0 or (max(map(len, cells)) > 1 and full))
        # A chain's states recur, so words that do not, above words that do, are a header.
        of_chain = is_chain and full and (_names_a_panel(cells) or _recurs(rows, i + 1))
        if plain or of_chain or columns.find_ends(cells, sure=True):
            return i + 1

    # No row has recognisable names, so compare the top rows with those further down.
    last = [x for x in rows[-1].cells if x]
    numbered = all(map(is_number, last[:2])) and all(map(is_number, rows[len(rows) // 2].cells[:2]))
    indexed = not rows[0].cells[0] and is_counting(rows[0].cells[1:])
    if indexed or (is_counting(rows[0].cells) and not numbered and len(rows) > 1):
        return 1  # pandas heads unnamed columns with their numbers.

    def is_data(cells: list[str]) -> bool:
        ends, rest = cells[:2], [x for x in cells[2:] if not is_missing(x)]
        if len(ends) < 2 or not all(ends) or (numbered and not any(map(is_number, ends))):
            return False
        return not rest or (is_number(rest[-1]) and len(cells) <= 4) or all(map(is_number, ends))

    # R's header is one cell short, because it has no cell above the row numbers.
    short = table.quoted and len(rows[0].cells) == 2 == len(last) - 1
    if short and is_counting([x.cells[0] for x in rows[1:]]):
        return 1
    first = next((i for i, x in enumerate(rows[:_MOST_TITLES]) if is_data(x.cells)), 1)
    # A full row just above is data with a bad value, if its labels recur.
    above = rows[first - 1].cells if first else []
    labels = {x for row in rows[first:] for x in row.cells[:3]}
    return first - 1 if above[2:] and all(above) and labels & set(above[:2]) else first


def _commented_header(table: Table) -> Row | None:
    """Return the comment just above the data, if all of its words are known names of columns."""
    names = table.comment.cells
    ends = columns.find_ends(names) if len(names) == len(table.rows[0].cells) else None
    if ends and all(i in ends.columns[:2] or _has_role(x) for i, x in enumerate(names)):
        return table.comment
    return None


def _only_numbers_columns(names: list[str]) -> bool:
    """Whether a header is like 0, 1, 2 or V1, V2, V3, perhaps after an empty cell for an index."""
    return is_counting(names if names[0] else names[1:])


def _has_role(name: str) -> bool:
    """Whether the name is known to be that of something other than an end."""
    return _is_value(name) or columns.is_tag(name) or columns.is_state(name)


def _is_value(name: str) -> bool:
    return columns.is_value(name) or bool(re.fullmatch(columns.LIKELY_VALUES, name, re.I))


def _names_a_panel(names: list[str]) -> bool:
    states = any(map(columns.is_state, names)) and any(map(columns.is_subject, names))
    return states or any(map(columns.is_time, names))


def _hold_one_set(head: Row, body: list[Row]) -> bool:
    """Whether exactly two columns have no known role, and both hold the same set of states."""
    free = [i for i, x in enumerate(head.cells) if not _has_role(x)]
    return len(free) == 2 and set(_column(body, free[0])) == set(_column(body, free[1]))


def _unnamed_ends(head: Row, body: list[Row], is_chain: bool) -> tuple[int, int]:
    """Choose the from and to columns where the header does not name them.

    Unlikely columns are set aside by a series of tests, from the surest to the least sure. A test
    is skipped if it would leave fewer than two columns. The first two that remain are the ends.
    """
    names, left = head.cells, list(range(len(head.cells)))
    if len(names) < 2:
        remedy = "set --delimiter or --format"
        if is_chain:
            remedy += ", or if it is a sequence of states, give it the columns time and state"
        raise ValueError(f"line {head.line} has one cell; {remedy}")
    numeric = [all(map(is_number, _column(body, i))) for i in left]
    for is_other in (
        lambda i: names[i] in ("", "rownames"),
        lambda i: numeric[i] and _is_value(names[i]),
        lambda i: numeric[i] and not is_whole(_column(body, i)),
        lambda i: columns.is_time(names[i]) or names[i].lower() in ("id", "index", "key"),
        lambda i: is_chain and columns.is_tag(names[i]),
        lambda i: numeric[i],
    ):
        kept = [i for i in left if not is_other(i)]
        left = kept if len(kept) >= 2 else left
    if is_chain and len(left) > 2:  # The two ends of a chain's pairs hold the same states.
        held = [set(_column(body, i)) for i in left[:3]]
        left = left[1:] if held[0] != held[1] == held[2] else left
    a, b = left[:2]
    if is_chain and columns.rank(names[b]) < columns.rank(names[a]):
        return b, a
    return a, b


def _value_column(
    head: Row, body: list[Row], ends: tuple[int, int], is_chain: bool
) -> tuple[int | None, tuple[str, ...]]:
    """Return the column of values, if there is one, and notes on the choice."""
    names, notes = head.cells, []
    others = [i for i in range(len(names)) if i not in ends and (i or names[0])]
    numeric = [i for i in others if any(map(is_number, _column(body[:_SAMPLED], i)))]
    # In "prev,state,next" the third column is one more state.
    unknown = [i for i in numeric if not (columns.is_tag(names[i]) or columns.rank(names[i]))]
    patterns = (*columns.VALUES, columns.MOVE_VALUES) if is_chain else columns.VALUES
    for pattern in patterns:
        if found := [i for i in others if re.fullmatch(pattern, names[i], re.I)]:
            break
    repeat = is_chain and len(set(zip(*(_column(body, i) for i in ends), strict=True))) < len(body)
    if not found:  # If transitions repeat, a column before the ends probably names the subject.
        found = [i for i in unknown if not repeat or i > min(ends) or _is_value(names[i])]
    if len(found) > 1:
        alternative = ", or remove them" if is_chain else ""
        raise ValueError(
            f"on line {head.line}, either {names[found[0]]!r} or {names[found[1]]!r} could be "
            f"the value; name just one of them 'weight'{alternative}"
        )
    if found and not _is_value(name := names[found[0]]) and not _only_numbers_columns(names):
        if repeat:
            raise ValueError(
                f"moves repeat, so {name!r} on line {head.line} may or may not count them; name "
                "it 'count' if it does, and remove it if each row is one move"
            )
        notes.append(f"took the column {name!r} for the values")
    unused = [names[i] for i in numeric if i not in found and names[i] != "rownames"]
    notes += [f"ignored the column {x!r}" for x in unused]
    if unused and is_chain and not found:
        notes.append("each row is one move, as no column is named 'count'")
    if found:
        return found[0], tuple(notes)
    # Under a header that names only the ends, the rows may still have a third cell.
    return (None if len(names) > 2 else 2), tuple(notes)


def _column(body: list[Row], i: int) -> list[str]:
    return [x.cells[i] if i < len(x.cells) else "" for x in body]


def _recurs(rows: list[Row], i: int) -> bool:
    """Whether a word in row i appears as a label further down, which shows it is not a header."""
    head = rows[i].cells if i < len(rows) else []
    names = set(filter(None, head))
    return any(names.intersection(x.cells[:3]) for x in rows[i + 1 :] if x.cells != head or i)
