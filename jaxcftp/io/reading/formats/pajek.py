"""Read Pajek networks.

A file starts with `*Vertices n` and any labels. Sections of edges, arcs or a matrix follow, in
which the vertices are numbered from 1. A two-mode (bipartite) network starts with `*Vertices n k`,
where the first k vertices are of the first mode.
"""

import re
from typing import NamedTuple

import numpy as np

from jaxcftp.io.reading.declared import require_count
from jaxcftp.io.reading.entries import Entries, require_size
from jaxcftp.io.reading.formats.lines import counts, number, numbered, vertex
from jaxcftp.io.reading.tables import Row, as_labels

_WORD = re.compile(r'["“]([^"“”]*)["”]|(\S+)')
_LINKS = "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix"
# Sections of a project file that are not part of the network.
_EXTRAS = "*partition", "*vector", "*permutation", "*cluster", "*hierarchy"


class _Section(NamedTuple):
    name: str
    head: Row
    body: list[Row]


def pajek(text: str) -> Entries:
    sections, notes = _sections(text)
    if not sections or sections[0].name != "*vertices":
        raise ValueError("its first section should be '*Vertices n'")
    head, many = sections[0].head, 2 if sections[0].head.cells[2:] else 1
    size, *modes = counts(head, head.cells[1:], many, "*Vertices n")
    require_size(size)
    rows: list[Row] = []
    mutual: list[bool] = []
    for section in sections[1:]:
        if section.name not in _LINKS:
            raise ValueError(
                f"line {section.head.line} starts {section.head.cells[0][:40]!r}; keep one "
                "network, with only its vertices, edges, arcs and matrix"
            )
        found = _matrix(section, size, *modes) if section.name == "*matrix" else _links(section)
        rows += found
        two_mode = section.name == "*matrix" and bool(modes)
        mutual += [section.name.startswith("*edges") or two_mode] * len(found)
    relations = {cell for x in sections for cell in x.head.cells[1:2] if ":" in cell}  # "*Arcs :2"
    if len(relations) > 1:
        notes.append("its several relations were read as one")
    entries = numbered(rows, size, 1).both_ways(np.array(mutual, bool))
    names = {vertex(x[0], line, range(1, size + 1)): x[1] for line, x in sections[0].body if x[1:]}
    if names:
        labels = as_labels([names.get(i, str(i + 1)) for i in range(size)])
        if len(set(labels)) == size:
            entries = entries._replace(labels=labels)
        else:
            notes.append("some vertices share a label, so all go by their numbers")
    return entries._replace(directed=True).noting(*notes)


def _sections(text: str) -> tuple[list[_Section], list[str]]:
    """Return the sections that describe the network, and notes on those that were ignored."""
    found: list[_Section] = []
    for line, content in enumerate(text.split("\n"), 1):
        if not content.strip() or content.lstrip().startswith(("%", "#", "/*", "//")):
            continue
        cells = [quoted or bare for quoted, bare in _WORD.findall(content.replace("−", "-"))]
        if cells[0].startswith("*"):
            found.append(_Section(cells[0].lower(), Row(line, cells), []))
        elif not found or found[-1].name == "*network":
            raise ValueError(f"line {line} comes before '*Vertices'; start a comment with %")
        else:
            found[-1].body.append(Row(line, cells))
    kept, notes = [], []
    for before, section in zip(["", *(x.name for x in found)], found, strict=False):
        if section.name in _EXTRAS:
            notes.append(f"ignored the {section.name[1:]} on line {section.head.line}")
        elif section.name != "*network" and not (before in _EXTRAS and section.name == "*vertices"):
            kept.append(section)
    return kept, notes


def _links(section: _Section) -> list[Row]:
    """Return a row "from to [weight]" for each edge or arc in a section."""
    if section.name.endswith("list"):
        return [Row(line, [x[0], other]) for line, x in section.body for other in x[1:]]
    # Drawing attributes, which start with a letter, may follow the ends or the weight.
    drawn = re.compile(r"(?i)(?!(nan?|inf)$)[a-z]")
    return [Row(line, x[:2] if drawn.match("".join(x[2:3])) else x[:3]) for line, x in section.body]


def _matrix(section: _Section, size: int, first_mode: int = 0) -> list[Row]:
    """Return a row "from to weight" for each nonzero entry of a `*Matrix` section.

    In a two-mode network, the rows are the first `first_mode` vertices and the columns are the
    rest.
    """
    width, cells = size - first_mode, [(line, x) for line, row in section.body for x in row]
    require_count(section.head.line, (first_mode or size) * width, len(cells), "entries")
    return [
        Row(line, [str(k // width + 1), str(k % width + first_mode + 1), x])
        for k, (line, x) in enumerate(cells)
        if number(x, line)
    ]
