"""Checks that refuse a table which could be parsed, but would probably be misread.

Almost any text splits into rows of labels and numbers. Without these checks, a file in an unknown
notation could silently become the wrong graph.
"""

import re
from collections.abc import Collection

from jaxcftp.io.reading import columns
from jaxcftp.io.reading.entries import Entries
from jaxcftp.io.reading.tables import Row, Table, is_number, is_whole, shown

HOW_TO_EXPORT = (
    'To export a CSV, use write.csv(as.matrix(x), "x.csv") in R, writematrix(full(x), "x.csv") in '
    'MATLAB, or x.to_csv("x.csv") in pandas'
)
_LOOKED_AT = 50  # This many rows at the end are examined for an unsupported layout.
# Arrows, equals signs and XML tags, which are syntax and not labels.
_ARROW = re.compile(r"<?[-=]{1,2}>|--|=|<[/?!]?[a-z].*", re.I)
_EDGE_LINE = re.compile(r"[ea] \d+ \d+( \S+)?")  # An edge or an arc in DIMACS.


def unrecognised(cause: object) -> ValueError:
    """Return the error for an unknown layout, with advice on exporting a CSV."""
    return ValueError(f"its layout was not recognised: {cause}. {HOW_TO_EXPORT}")


def require_titles(rows: list[Row], labels: Collection[str] = ()) -> None:
    """Check that rows which are about to be skipped as titles do not look like data."""
    for line, cells in rows:
        words = re.findall(r"[^\s,;|]+", " ".join(cells))
        if _could_be_an_edge(words, labels) or (len(words) > 1 and all(map(is_number, words))):
            raise ValueError(
                f"line {line}, {shown(cells)}, could be data, but it is not laid out like the "
                "other lines; correct it, or start it with # if it is a remark"
            )


def _could_be_an_edge(words: list[str], labels: Collection[str]) -> bool:
    if len(words) != 2 and not (len(words) == 3 and is_number(words[2])):
        return False
    start, end = words[:2]
    if start in labels and (end in labels or is_number(words[-1])):
        return True
    # A number alone is no sign of an edge, since a title like "Network 2" has one.
    return any(x in labels and not is_number(x) for x in (start, end))


def require_known_layout(table: Table) -> None:
    """Refuse DIMACS edges with no `p` line, and printed matrices whose labels contain spaces."""
    rows = [x.cells for x in table.rows[-_LOOKED_AT:]]
    edges = [x for x in rows if _EDGE_LINE.fullmatch(" ".join(x))]
    has_names = not all(is_whole(x) for x in rows if x not in edges)
    if len(edges) > 2 and len({x[0] for x in edges}) == 1 and not has_names:
        raise ValueError(
            f"it has DIMACS lines like {shown(edges[0])}, but no p line; add 'p edge VERTICES "
            "EDGES' above them, and remove any other counts"
        )

    def has_a_spaced_label(cells: list[str]) -> bool:
        return (
            len(cells) > 3
            and not any(map(is_number, cells[:2]))
            and all(map(is_number, cells[-2:]))
        )

    is_indented = table.delimiter == " " and not any(map(is_number, rows[0]))
    if is_indented and len(rows[0]) > len(rows) and any(map(has_a_spaced_label, rows[1:])):
        raise unrecognised("its labels seem to contain spaces, which also separate its columns")


def require_both_ends(table: Table) -> None:
    """Refuse a list whose header shows that the from or the to column is missing."""
    (line, names), body = table.rows[0], table.rows[1:]
    if not body or any(map(is_number, names)) or columns.find_ends(names):
        return
    if any(name in row.cells for row in body for name in names if name):
        return
    values = [
        x
        for i, x in enumerate(names)
        if columns.is_value(x) and is_number("".join(body[0].cells[i : i + 1]))
    ]
    others = [x for x in names if x and x not in values]
    if values and len(others) == 1 and len(names) == len(body[0].cells):
        missing = "from" if columns.rank(others[0]) > 0 else "to"
        raise ValueError(
            f"line {line} names the columns {others[0]!r} and {values[0]!r}, but a list needs both "
            f"ends of each pair; add the missing column {missing!r}"
        )


def require_labels(entries: Entries) -> None:
    """Refuse a list with no header whose labels look like fragments of another notation."""
    texts = [x for x in entries.names if isinstance(x, str)]
    has_words = not all(map(is_number, texts))
    for label in texts:
        is_unbalanced = sum(map(label.count, "([{")) != sum(map(label.count, ")]}"))
        is_a_weight = has_words and is_number(label) and "." in label and not is_whole([label])
        if (
            is_unbalanced
            or is_a_weight
            or _ARROW.fullmatch(label)
            or label.endswith((":", ";", ","))
        ):
            raise unrecognised(
                f"as a list of pairs it would have a label {label[:40]!r}; if that is right, use "
                "--format list"
            )
