"""Read rectangular tables of numbers, such as a region to tile or a field on a grid."""

import re

import numpy as np

from jaxcftp.io.common import PathLike
from jaxcftp.io.reading.detect import Options
from jaxcftp.io.reading.formats import FORMATS, PRINTED, arrays, recognise
from jaxcftp.io.reading.tables import Row, Table, infinity, is_missing
from jaxcftp.io.reading.text import decode, naming, read_bytes

_FILLED, _EMPTY = "1#xX*", "0."  # The characters that a picture of a region may use.


def read_region(path: PathLike) -> np.ndarray:
    """Read a NumPy array, a table of numbers, or a picture with one character for each cell."""
    with naming(path):
        if arrays.is_numpy(data := read_bytes(path)):
            if not isinstance(array := arrays.numpy_array(data)[0], np.ndarray):
                raise ValueError("it must hold a dense array")
            return array
        text = decode(data, None)
        table = _picture(text) or plain_table(text, recognise(path, text), Options())
        return grid_of(table, table.rows)


def plain_table(text: str, format: str | None, options: Options) -> Table:
    """Split text into a table, first reassembling it if R or MATLAB printed it."""
    if format in PRINTED and isinstance(table := FORMATS[format].read(text), Table):
        return table
    return Table(text, options.delimiter, options.decimal)


def require_rectangle(rows: list[Row]) -> None:
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise ValueError(f"line {line} has {len(cells)} cells, not {len(rows[0].cells)}")


def grid_of(table: Table, rows: list[Row]) -> np.ndarray:
    """Convert rows of `table` to a 2D array of floats, with NaN for empty or missing cells."""
    require_rectangle(rows)

    def value(cell: str, line: int) -> float:
        if infinite := infinity(cell):
            return infinite
        return np.nan if is_missing(cell) else table.number(cell, line)

    return np.array([[value(x, line) for x in cells] for line, cells in rows])


def _picture(text: str) -> Table | None:
    """Convert a picture to a table of 0 and 1, or return None if the text is not a picture."""
    lines = [(i, x.strip()) for i, x in enumerate(text.split("\n"), 1)]
    lines = [(i, x) for i, x in lines if x and not re.match(r"# |%|//", x)]
    used = {x for _, line in lines for x in line}
    # A picture has either digits or the other characters, so that "1.0" stays a number.
    if not used or not (used <= set("01") or used <= set(_FILLED + _EMPTY) - set("01")):
        return None
    return Table.of([Row(i, [str(int(x in _FILLED)) for x in line]) for i, line in lines])
