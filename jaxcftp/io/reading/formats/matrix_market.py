"""Read Matrix Market files with SciPy, after the checks that SciPy does not make."""

import io
import re

import scipy.io

from jaxcftp.io.reading.declared import require_count
from jaxcftp.io.reading.entries import Entries, require_size
from jaxcftp.io.reading.formats.lines import counts, number, records


def matrix_market(text: str) -> Entries:
    banner, rows = text.lstrip().partition("\n")[0].lower(), records(text)
    head, body, dense = rows[0], rows[1:], "array" in banner
    form = "rows columns" if dense else "rows columns entries"
    height, width, *promised = counts(head, head.cells, len(form.split()), form)
    require_size(max(height, width))
    if "complex" in banner:
        raise ValueError("its entries are complex; save real ones")
    if dense:
        triangle = height * (height - 1 if "skew" in banner else height + 1) // 2
        promised = [height * width if "general" in banner else triangle]
    require_count(head.line, promised[0], len(body), "entries")
    if dense:
        per_line = 1  # The value.
    elif "pattern" in banner:
        per_line = 2  # The row and the column.
    else:
        per_line = 3  # The row, the column and the value.
    for line, cells in body:
        if len(cells) != per_line:
            raise ValueError(f"line {line} should be {per_line} numbers, but has {len(cells)}")
        if per_line != 2:
            cells[-1] = repr(number(cells[-1], line))  # SciPy would read "0,5" as 0.
    # SciPy would double an entry that a symmetric file has in both triangles. So SciPy is told
    # that the matrix is general, and the entries are mirrored afterwards.
    mirrored = not dense and bool({"symmetric", "hermitian"} & set(banner.split()))
    kinds = banner.replace("integer", "real").split()[1:]
    kinds[-1:] = ["general"] if mirrored else kinds[-1:]
    clean = [["%%MatrixMarket", *kinds], *(x.cells for x in rows)]
    try:
        file = io.StringIO("".join(" ".join(x) + "\n" for x in clean))
        matrix = scipy.io.mmread(file, spmatrix=False)
    except (ValueError, OverflowError) as error:
        # SciPy's line number refers to the cleaned text, so translate it back to the file's.
        at, where = re.match(r"Line (\d+): (.*)", str(error)), str(error)
        if at and int(at[1]) > 1:
            where = f"line {rows[min(int(at[1]) - 2, len(rows) - 1)].line}: {at[2]}"
        raise ValueError(f"it is not valid Matrix Market ({where})") from None
    entries = Entries.of_matrix(matrix, range(1, height + 1))
    return entries.both_ways() if mirrored else entries
