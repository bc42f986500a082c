"""Read the spatial weights formats GAL and GWT, which list the neighbours of regions.

In both, the first line is `n` or `0 n layer key`, where n is the number of regions.
"""

import re

import numpy as np

from jaxcftp.io.reading.declared import require_count, with_vertices
from jaxcftp.io.reading.entries import Entries, require_size
from jaxcftp.io.reading.formats.lines import counts, named, records
from jaxcftp.io.reading.tables import Row, as_labels, shown

_LONG_HEAD = r"\A\s*0[ \t]+\d+[ \t]+(?![-+.\d]+\s|\{)\S+[ \t]+\S.*\n\s*"
GWT = _LONG_HEAD + r"\S+[ \t]+\S+[ \t]+[-+.\deE]+[ \t]*\n"
_RECORD = r"\S+[ \t]+\d+[ \t]*\n"


def gal(text: str) -> Entries:
    """Read a GAL file, in which each region has a line `id k` and then its k neighbours."""
    head, *body = records(text)
    size, rest = _size(head), iter(body)
    number: dict[str, int] = {}
    links: list[tuple[int, str, int]] = []
    for row in rest:
        (many,) = counts(row, row.cells[1:], 1, "id neighbours")
        if row.cells[0] in number:
            raise ValueError(f"line {row.line} starts region {row.cells[0]!r} a second time")
        number[row.cells[0]] = region = len(number)
        start = len(links)
        while len(links) - start < many and (more := next(rest, None)):
            links += [(region, x, more.line) for x in more.cells]
        require_count(row.line, many, len(links) - start, "neighbours")
    require_count(head.line, size, len(number), "regions")
    for _, other, line in links:
        if other not in number:
            raise ValueError(f"line {line} has the neighbour {shown([other])}, which is no region")
    pairs = np.array([(i, number[x]) for i, x, _ in links], np.int64).reshape(-1, 2)
    labels, lines = as_labels(list(number)), [line for _, _, line in links]
    return Entries(pairs, np.ones(len(pairs)), size, labels, True, lines, directed=True)


def is_gal(text: str) -> bool:
    """Whether the text is GAL. If its first line is just `n`, the whole file must parse as GAL."""
    if re.match(_LONG_HEAD + _RECORD, text):
        return True
    try:
        return bool(re.match(r"\s*\d+[ \t]*\n\s*" + _RECORD, text) and gal(text))
    except ValueError:
        return False


def gwt(text: str) -> Entries:
    """Read a GWT file of lines `id id weight`. A region with no neighbours has no line."""
    head, *body = records(text)
    size = _size(head)
    return with_vertices(named(body), size, head.line)._replace(directed=True)


def _size(head: Row) -> int:
    cells = head.cells[1:2] if head.cells[0] == "0" or len(head.cells) == 4 else head.cells
    (size,) = counts(head, cells, 1, "0 regions layer key")
    require_size(size)
    return size
