"""Read panel data, which has a row for each subject at each time, as a list of transitions."""

import collections
import datetime
import itertools
import math

from jaxcftp.io.reading import columns
from jaxcftp.io.reading.entries import Entries
from jaxcftp.io.reading.tables import Row, Table, is_absent, is_number, shown

_REMEDY = "name its columns id, time and state, or else from and to if each row is a move"


def as_panel(table: Table, head: Row, body: list[Row]) -> Entries:
    """Return an entry of value 1 for each pair of consecutive states of one subject."""
    names = head.cells
    subject, time, state = _roles(head)
    histories: dict[str, list[tuple[float, int, str]]] = collections.defaultdict(list)
    for line, cells in body:
        if len(cells) != len(names):
            raise ValueError(f"line {line} has {len(cells)} cells, not {len(names)}")
        when = line if time is None else _time(table, cells[time], line)
        histories["" if subject is None else cells[subject]].append((when, line, cells[state]))
    ends: list[str] = []
    lines, gaps = [], []
    for history in histories.values():
        for (then, earlier, a), (now, line, b) in itertools.pairwise(sorted(history)):
            if then == now:
                raise ValueError(
                    f"lines {earlier} and {line} of this panel have the same subject and time; "
                    f"{_REMEDY}"
                )
            if not (is_absent(a) or is_absent(b)):
                ends += a, b
                lines.append(line)
                gaps.append(now - then)
    if not lines:
        raise ValueError(f"no subject of this panel has states at two times; {_REMEDY}")
    within = "" if subject is None else f" within each {names[subject]!r}"
    order = "the file" if time is None else repr(names[time])
    notes = [f"counted the moves of {names[state]!r}{within}, in the order of {order}"]
    if absent := sum(is_absent(x.cells[state]) for x in body):
        notes.append(f"{absent} rows have no state, so no move into or out of them was counted")
    if time is not None and not math.isclose(min(gaps), max(gaps), rel_tol=1e-6):
        notes.append("the times are not evenly spaced, but each gap was taken for one step")
    unused = [x for i, x in enumerate(names) if x and i not in (subject, time, state)]
    notes += [f"ignored the column {x!r}" for x in unused]
    entries = Entries.of_names(ends, [1.0] * len(lines), lines)
    return entries._replace(title="a panel").noting(*notes)


def _roles(head: Row) -> tuple[int | None, int | None, int]:
    """Return the columns of the subject, the time and the state. Only the state is required."""
    names = {i: x for i, x in enumerate(head.cells) if x and x != "rownames"}
    times = [i for i, x in names.items() if columns.is_time(x)]
    subjects = [i for i, x in names.items() if columns.is_subject(x) and i not in times]
    states = [i for i, x in names.items() if columns.is_state(x)]
    free = [i for i in names if i not in (*times, *subjects, *states)]
    # One column with an unknown name fills the role that is missing.
    if len(free) == 1 and not (states and subjects) and not columns.is_value(names[free[0]]):
        (subjects if states else states).append(free[0])
    if len(states) != 1 or len(times) > 1 or len(subjects) > 1:
        raise ValueError(
            f"line {head.line}, {shown(head.cells)}, seems to head a panel of states over time, "
            f"but does not show which column is which; keep one of each, and {_REMEDY}"
        )
    return next(iter(subjects), None), next(iter(times), None), states[0]


def _time(table: Table, cell: str, line: int) -> float:
    """Convert a number or an ISO 8601 date to a number that orders the rows."""
    if is_number(cell) and cell.count(".") < 2 and "/" not in cell:
        return table.numbers([cell], line)[0]
    is_month = len(cell) == len("2024-01")
    try:
        when = datetime.datetime.fromisoformat(f"{cell}-01" if is_month else cell)
    except ValueError:
        raise ValueError(
            f"line {line} of this panel has the time {cell[:40]!r}, whose order is unclear; use "
            "numbers, or dates like 2024-01-31"
        ) from None
    return when.replace(tzinfo=when.tzinfo or datetime.UTC).timestamp()
