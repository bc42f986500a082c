"""Where a list's data starts, and which of its columns are from, to and the value."""

import re
from typing import NamedTuple

from jaxcftp.graphs.labels import is_counting
from jaxcftp.io.reading import columns
from jaxcftp.io.reading.tables import Row, Table, is_missing, is_number, is_whole, skipped_notes

_TOP = 5  # rows, within which a header must come
_SAMPLED = 50  # rows that show whether a column holds numbers


class Layout(NamedTuple):
    first: int  # the first row of data
    head: Row | None = None
    ends: tuple[int, int] | None = (0, 1)  # None for a panel, with one state to a row
    value: int | None = 2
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
            others = [x for k, x in enumerate(names) if x and k not in (ends or [()])[0]]
            known = others and all(_has_role(x) for x in others)
            wordy = any(not is_number(x) and not is_missing(x) for x in rows[-1].cells[1:])
            if known or wordy or len(rows) - i > len(names) + 2:
                return True
    return False


def find_layout(table: Table, header: bool | None, moves: bool) -> Layout:
    """`moves` is whether this is a chain, whose pairs have a direction and may repeat."""
    rows = table.rows
    first = 0 if header is False else max(_first_data(table, moves), bool(header))
    head = rows[first - 1] if first else _commented_header(table) if header is None else None
    if head is None:
        return Layout(0)
    names, body = head.cells, rows[first:]
    width = max((len(x.cells) for x in body), default=0)
    # R leaves its row numbers out of the header.
    short = len(names) == width - 1 and (width > 3 or table.quoted)
    if short and is_whole([x.cells[0] for x in body]):
        head = head._replace(cells=(names := ["", *names]))
    notes, named = skipped_notes(rows[: max(first - 1, 0)]), columns.find_ends(names)
    if named and len(named.columns) > 2 and moves:
        raise ValueError(
            f"line {head.line} names {len(named.columns)} times, from {names[named.columns[0]]!r} "
            "on; give each move a row of from and to, or each state a row of id, time and state"
        )
    if named:
        ends = named.columns[0], named.columns[1]
    elif len(names) != width or not all(names[1:]):
        return Layout(first, notes=skipped_notes(rows[:first]))
    elif is_counting(names[not names[0] :]):
        ends = (0, 1) if names[0] or width < 3 else (1, 2)
    elif moves and _names_a_panel(names) and not _hold_one_set(head, body):
        return Layout(first, head, None, None, notes)
    else:
        ends = _unnamed_ends(head, body, moves)
        notes += (
            f"no names on line {head.line} say which columns are from and to, so they were taken "
            f"to be {names[ends[0]]!r} and {names[ends[1]]!r}",
        ) * (moves or width > 2)
    value, more = _value_column(head, body, ends, moves)
    return Layout(first, head, ends, value, notes + more)


def _first_data(table: Table, moves: bool) -> int:
    rows = table.rows
    for i, (_, cells) in enumerate(rows[:_TOP]):
        if any(map(is_number, cells)) or _recurs(rows, i):
            continue
        ends, full = columns.find_ends(cells), len(cells) == len(rows[-1].cells) and all(cells[1:])
        # Further down, "i j" is more likely an edge. A chain's states all come more than once.
        plain = ends and ends.plain and (i == 0 or max(map(len, cells)) > 1 and full)
        of_chain = moves and full and (_names_a_panel(cells) or _recurs(rows, i + 1))
        if plain or of_chain or columns.find_ends(cells, sure=True):
            return i + 1
    last = [x for x in rows[-1].cells if x]
    numbered = all(map(is_number, last[:2])) and all(map(is_number, rows[len(rows) // 2].cells[:2]))
    indexed = not rows[0].cells[0] and is_counting(rows[0].cells[1:])
    if indexed or is_counting(rows[0].cells) and not numbered and len(rows) > 1:
        return 1  # as pandas names columns that have no names

    def is_data(cells: list[str]) -> bool:
        ends, rest = cells[:2], [x for x in cells[2:] if not is_missing(x)]
        if len(ends) < 2 or not all(ends) or numbered and not any(map(is_number, ends)):
            return False
        return not rest or is_number(rest[-1]) and len(cells) <= 4 or all(map(is_number, ends))

    short = table.quoted and len(rows[0].cells) == 2 == len(last) - 1  # R's, over row numbers
    if short and is_counting([x.cells[0] for x in rows[1:]]):
        return 1
    first = next((i for i, x in enumerate(rows[:10]) if is_data(x.cells)), 1)
    above = rows[first - 1].cells if first else []
    labels = {x for row in rows[first:] for x in row.cells[:3]}
    return first - 1 if above[2:] and all(above) and labels & set(above[:2]) else first


def _commented_header(table: Table) -> Row | None:
    """A comment just above the data, if all its words name columns."""
    names = table.comment.cells
    ends = columns.find_ends(names) if len(names) == len(table.rows[0].cells) else None
    if ends and all(i in ends.columns[:2] or _has_role(x) for i, x in enumerate(names)):
        return table.comment
    return None


def _has_role(name: str) -> bool:
    return _is_value(name) or columns.is_tag(name) or columns.is_state(name)


def _is_value(name: str) -> bool:
    return columns.is_value(name) or bool(re.fullmatch(columns.LIKELY_VALUES, name, re.I))


def _names_a_panel(names: list[str]) -> bool:
    states = any(map(columns.is_state, names)) and any(map(columns.is_subject, names))
    return states or any(map(columns.is_time, names))


def _hold_one_set(head: Row, body: list[Row]) -> bool:
    """Whether just two columns have no role, and they hold the same states."""
    free = [i for i, x in enumerate(head.cells) if not _has_role(x)]
    return len(free) == 2 and set(_column(body, free[0])) == set(_column(body, free[1]))


def _unnamed_ends(head: Row, body: list[Row], moves: bool) -> tuple[int, int]:
    """The first two columns, once those that cannot be ends are set aside."""
    names, left = head.cells, list(range(len(head.cells)))
    if len(names) < 2:
        raise ValueError(f"line {head.line} has one cell; set --delimiter or --format")
    numeric = [all(map(is_number, _column(body, i))) for i in left]
    for is_other in (
        lambda i: names[i] in ("", "rownames"),
        lambda i: numeric[i] and _is_value(names[i]),
        lambda i: numeric[i] and not is_whole(_column(body, i)),
        lambda i: columns.is_time(names[i]) or names[i].lower() in ("id", "index", "key"),
        lambda i: moves and columns.is_tag(names[i]),
        lambda i: numeric[i],
    ):
        kept = [i for i in left if not is_other(i)]
        left = kept if len(kept) >= 2 else left
    if moves and len(left) > 2:  # a chain's two ends hold the same states
        held = [set(_column(body, i)) for i in left[:3]]
        left = left[1:] if held[0] != held[1] == held[2] else left
    a, b = sorted(left[:2], key=lambda i: columns.rank(names[i]) * moves)
    return a, b


def _value_column(
    head: Row, body: list[Row], ends: tuple[int, int], moves: bool
) -> tuple[int | None, tuple[str, ...]]:
    """The column of values, and notes on the choice."""
    names, notes = head.cells, []
    others = [i for i in range(len(names)) if i not in ends and (i or names[0])]
    numeric = [i for i in others if any(map(is_number, _column(body[:_SAMPLED], i)))]
    # In "prev,state,next" the third column is one more state.
    unknown = [i for i in numeric if not (columns.is_tag(names[i]) or columns.rank(names[i]))]
    for pattern in (*columns.VALUES, *[columns.MOVE_VALUES] * moves):
        if found := [i for i in others if re.fullmatch(pattern, names[i], re.I)]:
            break
    repeat = moves and len(set(zip(*(_column(body, i) for i in ends), strict=True))) < len(body)
    if not found:  # before a move that repeats, a column says whose it is
        found = [i for i in unknown if not repeat or i > min(ends) or _is_value(names[i])]
    if len(found) > 1:
        raise ValueError(
            f"on line {head.line}, either {names[found[0]]!r} or {names[found[1]]!r} could be "
            "the value; name just one of them 'weight'" + ", or remove them" * moves
        )
    if found and not _is_value(name := names[found[0]]) and not is_counting(names[not names[0] :]):
        if repeat:
            raise ValueError(
                f"moves repeat, so {name!r} on line {head.line} may or may not count them; name "
                "it 'count' if it does, and remove it if each row is one move"
            )
        notes.append(f"took the column {name!r} for the values")
    unused = [names[i] for i in numeric if i not in found and names[i] != "rownames"]
    notes += [f"ignored the column {x!r}" for x in unused]
    if unused and moves and not found:
        notes.append("each row is one move, as no column is named 'count'")
    return (found[0] if found else None if len(names) > 2 else 2), tuple(notes)


def _column(body: list[Row], i: int) -> list[str]:
    return [x.cells[i] if i < len(x.cells) else "" for x in body]


def _recurs(rows: list[Row], i: int) -> bool:
    """Whether a name in row i is a label further down, so that the row is no list's header."""
    head = rows[i].cells if i < len(rows) else []
    names = set(filter(None, head))
    return any(names.intersection(x.cells[:3]) for x in rows[i + 1 :] if x.cells != head or i)
