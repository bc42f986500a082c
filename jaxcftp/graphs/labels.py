"""Match the columns of a labelled matrix to its rows, for files and DataFrames alike."""

import re
from collections.abc import Hashable, Sequence


def loosely(label: Hashable) -> str:
    """The same for a label in any case, for 1 and 1.0, and for what R's `make.names` makes."""
    text = re.sub(r"^(-?\d+)\.0+$", r"\1", str(label).strip())
    return re.sub(r"\W", ".", re.sub(r"^X(?=[\d.])", "", text)).casefold()


def is_counting(labels: Sequence[Hashable]) -> bool:
    """1, 2, 3 or V1, V2, V3: names that say nothing but the place."""
    numbers = [re.sub(r"^(V|X|\[,?)|,?\]$", "", str(x)) for x in labels]
    return any(numbers == [str(i + base) for i in range(len(labels))] for base in (0, 1))


def numbered_order(labels: Sequence[Hashable]) -> list[int] | None:
    """The places of 0, 1, 2, … or of 1, 2, 3, …, if the labels are those, even as text."""
    names = [re.sub(r"^v(?=\d)", "", loosely(x)) for x in labels]
    for base in (0, 1):
        numbers = [str(base + i) for i in range(len(names))]
        if sorted(names) == sorted(numbers):
            return [names.index(x) for x in numbers]
    return None


def column_order(rows: Sequence[Hashable], columns: Sequence[Hashable]) -> list[int] | None:
    """The column that goes with each row, or None if one side's labels only count places.

    Sides that share some labels but not all are an error: 0, 1, 2 is not 1, 2, 3.
    """
    for form in (str, loosely):
        place = {form(x): i for i, x in enumerate(columns)}
        if len(place) == len(columns) == len(rows) and set(place) == set(map(form, rows)):
            return [place[form(x)] for x in rows]
    in_rows = set(map(loosely, rows))
    apart = in_rows.isdisjoint(place) and len(rows) == len(columns)
    if apart and (is_counting(rows) or is_counting(columns)):
        return None
    faults = [f"{x!r} has no row" for x in columns if loosely(x) not in in_rows][:1]
    faults += [f"{x!r} has no column" for x in rows if loosely(x) not in place][:1]
    raise ValueError(
        f"the rows and columns have different labels: {', and '.join(faults) or 'one comes twice'}"
        "; give each state or vertex one row and one column"
    )
