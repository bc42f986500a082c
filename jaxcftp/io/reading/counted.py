"""Read a list of pairs that declares its numbers of vertices and edges.

Gset and rudy files give the counts in their first line, and SNAP files give them in a comment.
"""

import re
from typing import NamedTuple

from jaxcftp.io.reading.declared import require_edges, with_vertices
from jaxcftp.io.reading.entries import Entries
from jaxcftp.io.reading.pairs import as_list, without_remarks
from jaxcftp.io.reading.tables import Row, Table, is_number, skipped_notes

_TOP = 5  # The counts must come within this many rows of the top.
SNAP = r"(?im)^[#%][ \t]*(?:nodes|vertices):[ \t]*(\d+),?[ \t]+edges:[ \t]*(\d+)"
_REMEDY = ", or use --no-header if that line is data"


class _Counts(NamedTuple):
    """A line that may hold counts, and the rows above and below it."""

    line: int
    numbers: list[int]  # For n vertices and m edges: [n], [n, m], or a sparse matrix's [n, n, m].
    above: list[Row]
    below: list[Row]


def as_counted(table: Table, is_chain: bool) -> Entries:
    """Read a list under a line of counts, check the counts, and add the isolated vertices."""
    table, remarks = without_remarks(table)
    if (counts := _counts(table)) is None:
        raise ValueError(f"line {table.rows[0].line} should count the vertices and the edges")
    line, (size, *edges), above, below = counts
    entries = Entries.of_names([], [], [])
    if below:
        entries = as_list(table.with_rows(below), False if _numbered(below[:1]) else None, is_chain)
    if edges:
        require_edges(line, edges[-1], entries, _REMEDY)
    else:
        entries = entries.noting(f"took line {line} for the number of vertices")
    numbers = [x for x in entries.names if isinstance(x, int)]
    if numbers and entries.size < size <= numbers[-1] - min(numbers[0], 1):
        raise ValueError(
            f"line {line} promises {size:,} vertices, but they are numbered {numbers[0]} to "
            f"{numbers[-1]}; correct the count{_REMEDY}"
        )
    entries = with_vertices(entries, size, line, _REMEDY)
    return entries._replace(title="a list under a line of counts").noting(
        *skipped_notes(above + remarks)
    )


def has_counts(table: Table, header: bool | None) -> bool:
    """Whether the first line of numbers counts the vertices and edges below it.

    Raises `ValueError` if that line could equally be an edge, and `header` does not say which.
    """
    counts = _counts(without_remarks(table)[0]) if header is not False else None
    if counts is None or not counts.below:
        return False
    line, (size, *edges), above, below = counts
    body = [[x for x in row.cells if x] for row in below]
    if len(body) > 1 and _numbered(below[1:]) and not any(map(is_number, body[0])):
        body = body[1:]  # There is a header under the counts.
    widths, ends = {len(x) for x in body}, {x for cells in body for x in cells[:2]}
    agrees = edges[-1:] == [len(body)] and size >= len(ends)
    if not widths <= {2, 3} or (above and not agrees) or _is_matrix(counts, body):
        return False
    if not all(x.isdecimal() for x in ends):
        return agrees and not any(map(is_number, ends))
    fits = size >= max(map(int, ends))
    if len(edges) == 2 and not (agrees and fits and size == edges[0]):
        return False
    if not edges:
        return fits
    # Two counts above rows of three cells, or three above rows of two, cannot be an edge.
    if widths == {4 - len(edges)}:
        return fits or edges[-1] == len(body)
    if agrees and len(ends) > 2 and not header:
        raise ValueError(
            f"line {line} could be an edge, or the numbers of vertices and edges; take it for "
            "the counts with --header, or for an edge with --no-header"
        )
    return fits and bool(header)


def with_commented_counts(entries: Entries, found: re.Match[str]) -> Entries:
    """Check a list against the counts in a comment, `found` by the pattern `SNAP`."""
    line = found.string.count("\n", 0, found.start()) + 1
    require_edges(line, int(found[2]), entries)
    return with_vertices(entries, int(found[1]), line)


def _counts(table: Table) -> _Counts | None:
    """Find the line that would hold the counts, if it has one to three whole numbers."""
    rows = table.rows
    at = next((i for i, x in enumerate(rows[:_TOP]) if is_number(x.cells[0])), 0)
    cells, stop = [x for x in rows[at].cells if x], at + 1
    if len(cells) == 1 and rows[stop:] and not any(rows[stop].cells[1:]):  # A line for each.
        cells, stop = [*cells, rows[stop].cells[0]], stop + 1
    if len(cells) > 3 or not all(x.isdecimal() for x in [rows[at].cells[0], *cells]):
        return None
    numbers = [int(x) for x in cells]
    return _Counts(rows[at].line, numbers, rows[:at], rows[stop:]) if numbers[0] else None


def _numbered(rows: list[Row]) -> bool:
    return all(x.isdecimal() for row in rows for x in row.cells[:2])


def _is_matrix(counts: _Counts, body: list[list[str]]) -> bool:
    """Whether the supposed counts are really R's header, or the size of a symmetric matrix."""
    if list(map(str, counts.numbers)) == [x[0] for x in body[:4]]:
        return len(body) > 1 and len(body[0]) == len(body) + 1
    square = set(counts.numbers) == {len(body)} == {len(x) for x in body}
    return square and body == [list(x) for x in zip(*body, strict=True)]
