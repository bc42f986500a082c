"""The text formats that have their own syntax, and how each is recognised.

A format is recognised by its *mark*, which is text that only that format contains, such as
"%%MatrixMarket". Failing that, it is recognised by the file's suffix. To add a format, write a
function from the text to `Entries`, and add it to `FORMATS`.
"""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxcftp.io.common import PathLike
from jaxcftp.io.reading.entries import Entries
from jaxcftp.io.reading.formats import markup, printed, prism, quadratic, spatial
from jaxcftp.io.reading.formats.dimacs import dimacs
from jaxcftp.io.reading.formats.matrix_market import matrix_market
from jaxcftp.io.reading.formats.metis import metis
from jaxcftp.io.reading.formats.pajek import pajek
from jaxcftp.io.reading.tables import Table

_NEAR_THE_TOP = 2**17  # A mark must come within this many characters of the start.


class Format(NamedTuple):
    """How to recognise and read one format."""

    title: str  # The format's name in messages.
    read: Callable[[str], Entries | Table]  # If it returns a table, `detect` finds the layout.
    is_marked: Callable[[str], bool] | None = None
    suffixes: tuple[str, ...] = ()


def _has(mark: str, text: str) -> bool:
    return re.search(mark, text[:_NEAR_THE_TOP]) is not None


def _mark(mark: str) -> Callable[[str], bool]:
    return functools.partial(_has, mark)


# Marks are tried in this order, and before suffixes.
FORMATS = {
    "mtx": Format("Matrix Market", matrix_market, _mark(r"(?i)\A\s*%%?MatrixMarket")),
    "graphml": Format("GraphML", markup.graphml, _mark(r"<(\w+:)?graphml\b")),
    "gml": Format("GML", markup.gml, _mark(r"(?m)^(?![ \t]*([#%]|c\s))(.*\s)?graph\s*\[")),
    "qubo": Format("a qubo", quadratic.qubo, _mark(r"(?im)^[ \t]*p[ \t]+qubo[ \t]+\S+[ \t]")),
    "dimacs": Format("DIMACS", dimacs, _mark(r"(?im)^[ \t]*p[ \t]+[a-z]{2,}([ \t]+\d+){2}")),
    "pajek": Format("Pajek", pajek, _mark(r"(?im)^[ \t]*\*vertices\b")),
    "coo": Format("dimod's COO", quadratic.coo, _mark(quadratic.VARTYPE)),
    "prism": Format("PRISM's transitions", prism.prism, _mark(prism.KIND), (".tra",)),
    "gal": Format("GAL", spatial.gal, spatial.is_gal, (".gal",)),
    "gwt": Format("GWT", spatial.gwt, _mark(spatial.GWT), (".gwt", ".kwt")),
    "metis": Format("METIS", metis, None, (".graph", ".metis")),
    "matlab": Format("MATLAB's print", printed.matlab, _mark(printed.MATLAB)),
    "r": Format("R's print", printed.r, printed.is_r),
}
PRINTED = "r", "matlab"  # Console output, whose readers return a `Table`.


def recognise(path: PathLike, text: str) -> str | None:
    """Return the file's key in `FORMATS`, or None if it is a plain table."""
    marked = (name for name, x in FORMATS.items() if x.is_marked and x.is_marked(text))
    named = (name for name, x in FORMATS.items() if suffix(path) in x.suffixes)
    return next(marked, None) or next(named, None)


def suffix(path: PathLike) -> str:
    """Return the file's suffix in lower case, ignoring a final ".gz"."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix
