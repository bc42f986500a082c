"""Put the rows of a matrix into square form, if it is a triangle or has its size above it."""

from jaxcftp.io.reading.tables import Row, is_missing, is_number


def squared(rows: list[Row]) -> list[Row]:
    """Drop a first line that gives the size, and pad a lower triangle with empty cells."""
    return _with_last_column(_padded(_below_size(rows)))


def _below_size(rows: list[Row]) -> list[Row]:
    """Drop a first line "n" or "n n" that gives the size of the matrix below it."""
    size, first = len(rows) - 1, [x for x in rows[0].cells if x]
    gives_size = first in ([str(size)], [str(size)] * 2) and size > len(first)
    return rows[1:] if gives_size and len(rows[-1].cells) == size else rows


def _padded(rows: list[Row]) -> list[Row]:
    """Pad a lower triangle, in which each row is one cell longer than the one above."""
    lengths = [len(x.cells) for x in rows]
    first = len(rows) - 1
    while first and lengths[first - 1] == lengths[first] - 1:
        first -= 1
    size, labelled = len(rows) - first, not is_number(rows[-1].cells[0])
    width = size + 1 if labelled else size
    lacks_diagonal = labelled and lengths[-1] == width - 1
    if size < 3 or not (lengths[-1] == width or lacks_diagonal):
        return rows
    return rows[:first] + [Row(i, x + [""] * (width - len(x))) for i, x in rows[first:]]


def _with_last_column(rows: list[Row]) -> list[Row]:
    """Restore the last column of a lower triangle whose columns are headed 1, 2, ..., n - 1.

    Journals print correlation matrices in this way, since column n would hold only its diagonal.
    """
    size = len(rows[-1].cells)
    head, *body = rows[-size - 1 :]
    if len(body) != size or size < 3 or head.cells[1:] != [str(i) for i in range(1, size)]:
        return rows
    square = [Row(head.line, [*head.cells, str(size)])]
    for i, (line, cells) in enumerate(body, 1):
        if len(cells) != size or is_number(cells[0]) or not all(map(is_missing, cells[i + 1 :])):
            return rows
        square.append(Row(line, [*cells, ""]))
        square[-1].cells[i] = square[-1].cells[i] or "-"
    return rows[: -size - 1] + square
