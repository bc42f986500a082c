"""Match the columns of a labelled matrix to its rows, whether it is a file or a DataFrame."""

import re
from collections.abc import Hashable, Sequence


def loosely(label: Hashable) -> str:
    """Reduce a label to a form that is the same for its different spellings.

    The form ignores case and the difference between 1 and 1.0. It also ignores the changes made by
    R's `make.names`, which puts X before a leading digit and turns punctuation into dots.
    """
    text = re.sub(r"^(-?\d+)\.0+$", r"\1", str(label).strip())
    return re.sub(r"\W", ".", re.sub(r"^X(?=[\d.])", "", text)).casefold()


def is_counting(labels: Sequence[Hashable]) -> bool:
    """Whether the labels only number the positions in order, like 0, 1, 2 or V1, V2, V3."""
    numbers = [re.sub(r"^(V|X|\[,?)|,?\]$", "", str(x)) for x in labels]
    return any(numbers == [str(i + base) for i in range(len(labels))] for base in (0, 1))


def numbered_order(labels: Sequence[Hashable]) -> list[int] | None:
    """If the labels are 0, 1, 2, … or 1, 2, 3, … in any order, find the position of each in turn.

    The numbers may be written as text. For any other labels, the result is None.
    """
    names = [re.sub(r"^v(?=\d)", "", loosely(x)) for x in labels]
    for base in (0, 1):
        numbers = [str(base + i) for i in range(len(names))]
        if sorted(names) == sorted(numbers):
            return [names.index(x) for x in numbers]
    return None


def column_order(rows: Sequence[Hashable], columns: Sequence[Hashable]) -> list[int] | None:
    """Find the column that has the same label as each row.

    Returns:
        The position of each row's column. It is None if the rows and columns share no label and
        one of them is merely numbered, so that they can be matched only by position.

    Raises:
        ValueError: The labels differ in any other way. For example, rows 0, 1, 2 with columns
            1, 2, 3 could be matched either by label or by position.
    """
    for form in (str, loosely):
        place = {form(x): i for i, x in enumerate(columns)}
        if len(place) == len(columns) == len(rows) and set(place) == set(map(form, rows)):
            return [place[form(x)] for x in rows]
    in_rows = set(map(loosely, rows))
    are_unrelated = in_rows.isdisjoint(place) and len(rows) == len(columns)
    if are_unrelated and (is_counting(rows) or is_counting(columns)):
        return None
    faults = [f"{x!r} has no row" for x in columns if loosely(x) not in in_rows][:1]
    faults += [f"{x!r} has no column" for x in rows if loosely(x) not in place][:1]
    fault = ", and ".join(faults) or "a label appears twice"
    raise ValueError(
        f"the rows and columns have different labels: {fault}; "
        "give each state or vertex one row and one column"
    )
