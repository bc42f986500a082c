"""Work out a file's format, and read its entries."""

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

_LAYOUTS = "matrix", "list", "counted"  # of a table
_SUFFIXES = {".edges": "list", ".edgelist": "list", ".coo": "list", ".rudy": "counted"}
_WIDEST_LIST = 4  # columns, unless a header names them
_SURELY_A_LIST = 1000  # narrow rows, which no titles around a small matrix could fill
_UAI = r"\s*(MARKOV|BAYES)\s+\d+\s+\d"
CHOICES = *_LAYOUTS, *FORMATS


class Options(NamedTuple):
    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None


class Purpose(NamedTuple):
    moves: bool  # a chain, and not a graph
    plausible: Callable[[Entries], bool]  # helps to tell a small matrix from a short list


def read_entries(path: PathLike, purpose: Purpose, options: Options) -> Entries:
    """Its notes are left for the caller to report, who may yet drop this reading."""
    if options.format is not None:
        require_choice("format", options.format, CHOICES)
    data = read_bytes(path)
    if arrays.is_numpy(data):
        return _from_array(data, options.format)
    return _from_text(path, decode(data, options.encoding), purpose, options)


def _from_array(data: bytes, format: str | None) -> Entries:
    array, labels = arrays.numpy_array(data)
    narrow = isinstance(array, np.ndarray) and array.shape[1:] in ((2,), (3,))
    if not narrow or len(array) == array.shape[1] and format != "list":
        return Entries.of_matrix(array, labels)._replace(title="a NumPy matrix")
    table = Table("\n".join(" ".join(map(repr, x)) for x in array.tolist()))
    return as_list(table, False)._replace(title="a NumPy list of from, to and any value")


def _from_text(path: PathLike, text: str, purpose: Purpose, options: Options) -> Entries:
    if options.format is None and re.match(_UAI, text):
        raise ValueError(
            "this is a UAI model, which has tables as well as a graph; read it with io.read_uai, "
            "or with the command `jaxcftp markov`"
        )
    layout = options.format if options.format in _LAYOUTS else None
    name = options.format if options.format in FORMATS else recognise(path, text)
    if name is None or layout and name not in PRINTED:
        table = Table(text, options.delimiter, options.decimal)
        if layout in (None, "list") and (comment := re.search(SNAP, text)):
            return with_commented_counts(as_list(table, options.header, purpose.moves), comment)
        layout = layout or _SUFFIXES.get(suffix(path))
        return with_declared_size(_from_plain_table(table, purpose, layout, options), text)
    found, title = FORMATS[name].read(text), FORMATS[name].title
    if isinstance(found, Entries):
        return found._replace(title=title)
    last = found.rows[-1].cells
    square = len(found.rows) in (len(last), len(last) - (not is_number(last[0])))
    numeric = all(is_number(x) or is_missing(x) for x in last[1:])
    layout = layout or ("matrix" if square and numeric and not names_a_list(found) else None)
    entries = _from_table(found, purpose, layout, options.header)
    # R prints the numbers of unnamed rows, from 1.
    labels = entries.labels or (range(1, entries.size + 1) if name == "r" else None)
    return with_declared_size(
        entries._replace(title=f"{title} of {entries.title}", labels=labels), text
    )


def _from_plain_table(
    table: Table, purpose: Purpose, layout: str | None, options: Options
) -> Entries:
    """A table with no marks of any format. Its layout must be named, or be a known one."""
    if options.format is None:
        strictness.require_known_layout(table)
    if options.header is not False and layout != "matrix":
        strictness.require_both_ends(table)
    try:
        entries = _from_table(table, purpose, layout, options.header)
    except ValueError as error:
        if layout is None and table.delimiter == " ":  # As programs print, and not as they export.
            raise strictness.unrecognised(error) from None
        raise
    if entries.listed and options.format is None and entries.title.endswith("by position"):
        strictness.require_labels(entries)
    return entries


def _from_table(table: Table, purpose: Purpose, layout: str | None, header: bool | None) -> Entries:
    if layout == "counted" or layout != "matrix" and has_counts(table, header):
        return as_counted(table, purpose.moves)
    if layout == "list" or layout is None and header is not False and names_a_list(table):
        return as_list(table, header, purpose.moves)
    if header is not False:
        require_same_labels(table.rows)
    widths = [len(x.cells) for x in table.rows[len(table.rows) // 2 :]]
    if layout == "matrix" or np.median(widths) > _WIDEST_LIST or by_labels(table.rows):
        return as_matrix(table, header)
    if len(table.rows) > _SURELY_A_LIST:
        return as_list(table, header, purpose.moves)
    return _either(table, header, purpose)


def _either(table: Table, header: bool | None, purpose: Purpose) -> Entries:
    plausible = purpose.plausible

    def likely(entries: Entries) -> bool:
        """Of a list: its names are words, or else whole numbers in a likely pattern."""
        if isinstance(entries.names[0], str):
            return not any(is_number(x) and not x.isdecimal() for x in map(str, entries.names))
        return plausible(entries)

    found, errors = [], []
    for read in (lambda: as_matrix(table, header), lambda: as_list(table, header, purpose.moves)):
        try:
            found.append(read())
        except ValueError as error:
            errors.append(error)
    if not found:
        last = table.rows[-1].cells
        raise errors[
            len(table.rows) > len(last) + 2 or any(x and not is_number(x) for x in last[1:2])
        ]
    if len(found) == 1:
        # A damaged matrix of three columns can still be read as a list, but not as a likely one.
        if found[0].listed and len(table.rows) <= 5 and not likely(found[0]):
            raise ValueError(f"as a matrix, {errors[0]}. If it lists pairs, use --format list")
        return found[0]
    matrix, pairs = found
    numbered = all(isinstance(x, int) for x in matrix.labels or [None])
    if plausible(matrix) == likely(pairs) and (plausible(matrix) or numbered):
        raise ValueError(
            f"lines {table.rows[0].line} to {table.rows[-1].line} could be a {matrix.size} x "
            f"{matrix.size} matrix or a list of {len(pairs.values)} pairs; settle it with "
            "--format matrix or --format list"
        )
    return pairs if likely(pairs) else matrix
