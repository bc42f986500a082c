"""Work out the format of a file that holds a graph or a chain, and read its entries.

NumPy files and the formats in `formats` are recognised by their syntax or suffix. Any other text is
a table with one of three layouts: a "matrix", a "list" of pairs, or a "counted" list under a line
that gives its size. The header or the shape usually shows which. A small table is read both as a
matrix and as a list, and it is an error if both readings are equally plausible.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcftp.core.arguments import require_choice
from jaxcftp.io.common import PathLike
from jaxcftp.io.reading import strictness
from jaxcftp.io.reading.counted import SNAP, as_counted, has_counts, with_commented_counts
from jaxcftp.io.reading.entries import Entries
from jaxcftp.io.reading.formats import FORMATS, PRINTED, arrays, recognise, suffix
from jaxcftp.io.reading.layout import names_a_list
from jaxcftp.io.reading.pairs import as_list
from jaxcftp.io.reading.sizes import with_declared_size
from jaxcftp.io.reading.square import as_matrix, by_labels, require_same_labels
from jaxcftp.io.reading.tables import Table, is_missing, is_number
from jaxcftp.io.reading.text import decode, read_bytes

_LAYOUTS = "matrix", "list", "counted"
_SUFFIXES = {".edges": "list", ".edgelist": "list", ".coo": "list", ".rudy": "counted"}
_WIDEST_LIST = 4  # A table with more columns is a matrix, unless its header is a list's.
_SURELY_A_LIST = 1000  # A narrow table with more rows cannot be a small matrix with titles.
_SHORT_TABLE = 5  # A table with at most this many rows may be a small matrix with a mistake.
_UAI = r"\s*(MARKOV|BAYES)\s+\d+\s+\d"
CHOICES = *_LAYOUTS, *FORMATS  # The values of the option `format`.


class Options(NamedTuple):
    """The keyword arguments that the readers share. None means that the value is detected."""

    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None


class Purpose(NamedTuple):
    """What the file is being read as."""

    is_chain: bool  # A chain's pairs are directed and may repeat, unlike a graph's.
    # Whether a reading makes sense. This tells a small matrix from a short list.
    plausible: Callable[[Entries], bool]


def read_entries(path: PathLike, purpose: Purpose, options: Options) -> Entries:
    """Read a file's entries.

    Their notes are not reported here, because the caller may yet discard this reading.
    """
    if options.format is not None:
        require_choice("format", options.format, CHOICES)
    data = read_bytes(path)
    if arrays.is_numpy(data):
        return _from_array(data, options.format)
    return _from_text(path, decode(data, options.encoding), purpose, options)


def _from_array(data: bytes, format: str | None) -> Entries:
    """Read a NumPy file. A square array is a matrix; another of 2 or 3 columns is a list."""
    array, labels = arrays.numpy_array(data)
    narrow = isinstance(array, np.ndarray) and array.shape[1:] in ((2,), (3,))
    if not narrow or (len(array) == array.shape[1] and format != "list"):
        return Entries.of_matrix(array, labels)._replace(title="a NumPy matrix")
    table = Table("\n".join(" ".join(map(repr, x)) for x in array.tolist()))
    return as_list(table, header=False)._replace(title="a NumPy list of from, to and any value")


def _from_text(path: PathLike, text: str, purpose: Purpose, options: Options) -> Entries:
    if options.format is None and re.match(_UAI, text):
        raise ValueError(
            "this is a UAI model, which has tables as well as a graph; read it with io.read_uai, "
            "or with the command `jaxcftp markov`"
        )
    layout = options.format if options.format in _LAYOUTS else None
    name = options.format if options.format in FORMATS else recognise(path, text)
    if name is None or (layout and name not in PRINTED):
        table = Table(text, options.delimiter, options.decimal)
        if layout in (None, "list") and (comment := re.search(SNAP, text)):
            return with_commented_counts(as_list(table, options.header, purpose.is_chain), comment)
        layout = layout or _SUFFIXES.get(suffix(path))
        return with_declared_size(_from_plain_table(table, purpose, layout, options), text)
    found, title = FORMATS[name].read(text), FORMATS[name].title
    if isinstance(found, Entries):
        return found._replace(title=title)
    # R or MATLAB printed this table, and its layout has still to be found.
    last = found.rows[-1].cells
    columns_of_numbers = len(last) if is_number(last[0]) else len(last) - 1
    square = len(found.rows) in (len(last), columns_of_numbers)
    numeric = all(is_number(x) or is_missing(x) for x in last[1:])
    layout = layout or ("matrix" if square and numeric and not names_a_list(found) else None)
    entries = _from_table(found, purpose, layout, options.header)
    # R numbers unnamed rows from 1.
    labels = entries.labels or (range(1, entries.size + 1) if name == "r" else None)
    return with_declared_size(
        entries._replace(title=f"{title} of {entries.title}", labels=labels), text
    )


def _from_plain_table(
    table: Table, purpose: Purpose, layout: str | None, options: Options
) -> Entries:
    """Read a table that is in no recognised format, with extra checks against misreading it."""
    if options.format is None:
        strictness.require_known_layout(table)
    if options.header is not False and layout != "matrix":
        strictness.require_both_ends(table)
    try:
        entries = _from_table(table, purpose, layout, options.header)
    except ValueError as error:
        # Text split by spaces is probably a program's printed output, so advise exporting a CSV.
        if layout is None and table.delimiter == " ":
            raise strictness.unrecognised(error) from None
        raise
    if entries.listed and options.format is None and entries.title.endswith("by position"):
        strictness.require_labels(entries)
    return entries


def _from_table(table: Table, purpose: Purpose, layout: str | None, header: bool | None) -> Entries:
    """Read a table in the given layout, or else in the one that its header or shape shows."""
    if layout == "counted" or (layout != "matrix" and has_counts(table, header)):
        return as_counted(table, purpose.is_chain)
    if layout == "list" or (layout is None and header is not False and names_a_list(table)):
        return as_list(table, header, purpose.is_chain)
    if header is not False:
        require_same_labels(table.rows)
    widths = [len(x.cells) for x in table.rows[len(table.rows) // 2 :]]
    if layout == "matrix" or np.median(widths) > _WIDEST_LIST or by_labels(table.rows):
        return as_matrix(table, header)
    if len(table.rows) > _SURELY_A_LIST:
        return as_list(table, header, purpose.is_chain)
    return _matrix_or_list(table, header, purpose)


def _matrix_or_list(table: Table, header: bool | None, purpose: Purpose) -> Entries:
    """Read a small table both as a matrix and as a list, and keep the more plausible reading."""

    def is_likely_list(entries: Entries) -> bool:
        if isinstance(entries.names[0], str):  # Labels like "0.5" are probably a matrix's entries.
            return not any(is_number(x) and not x.isdecimal() for x in map(str, entries.names))
        return purpose.plausible(entries)

    readers = lambda: as_matrix(table, header), lambda: as_list(table, header, purpose.is_chain)
    found, errors = [], []
    for read in readers:
        try:
            found.append(read())
        except ValueError as error:
            errors.append(error)
    if not found:
        matrix_error, list_error = errors
        last = table.rows[-1].cells
        is_tall = len(table.rows) > len(last) + 2
        has_second_label = any(x and not is_number(x) for x in last[1:2])
        raise list_error if is_tall or has_second_label else matrix_error
    if len(found) == 1:
        # A damaged matrix of three columns can still be read as a list, but not as a likely one.
        if found[0].listed and len(table.rows) <= _SHORT_TABLE and not is_likely_list(found[0]):
            raise ValueError(f"as a matrix, {errors[0]}. If it lists pairs, use --format list")
        return found[0]
    matrix, pairs = found
    likely_matrix, likely_list = purpose.plausible(matrix), is_likely_list(pairs)
    numbered = all(isinstance(x, int) for x in matrix.labels or [None])
    if likely_matrix == likely_list and (likely_matrix or numbered):
        raise ValueError(
            f"lines {table.rows[0].line} to {table.rows[-1].line} could be a {matrix.size} x "
            f"{matrix.size} matrix or a list of {len(pairs.values)} pairs; say which with "
            "--format matrix or --format list"
        )
    return pairs if likely_list else matrix
