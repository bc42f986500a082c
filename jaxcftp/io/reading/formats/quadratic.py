"""Read quadratic energies in qbsolv's qubo format and in dimod's COO format.

Each line `i j q` adds the term `q x_i x_j` to the energy, and a line `i i q` adds the linear term
`q x_i`.
"""

import re

import numpy as np

from jaxcftp.io.reading.declared import require_count
from jaxcftp.io.reading.entries import Entries, require_size
from jaxcftp.io.reading.formats.lines import counts, named, numbered, records, require_values

VARTYPE = r"(?im)^[ \t]*#.*vartype[ \t]*[:=][ \t]*(\w+)"
_VALUES = {"BINARY": "0,1", "SPIN": "-1,1"}


def qubo(text: str) -> Entries:
    head, *body = records(text, "cC")
    form = "p qubo topology maxNodes nNodes nCouplers"
    size, linear, couplers = counts(head, head.cells[3:], 3, form)
    require_values(body)
    entries = numbered(body, size, 0)
    diagonal = int((entries.pairs[:, 0] == entries.pairs[:, 1]).sum())
    require_count(head.line, linear, diagonal, "linear terms")
    require_count(head.line, couplers, len(body) - diagonal, "couplers")
    return _energy(entries, _VALUES["BINARY"])


def coo(text: str) -> Entries:
    entries, vartype = named(records(text)), re.search(VARTYPE, text)
    require_size(entries.size)
    return _energy(entries, _VALUES.get(vartype[1].upper() if vartype else "", "0,1 or -1,1"))


def _energy(entries: Entries, values: str) -> Entries:
    """Add up the terms for each unordered pair, and note how to sample the energy's law."""
    _, first, same = np.unique(
        np.sort(entries.pairs) @ [entries.size, 1], return_index=True, return_inverse=True
    )
    if repeats := len(same) - len(first):
        order = np.argsort(first)
        sums = np.bincount(same, entries.values)[order]
        entries = entries._replace(pairs=entries.pairs[first[order]], values=sums, lines=None)
        entries = entries.noting(f"{repeats} terms repeat earlier pairs, and were added to them")
    return entries.noting(
        "the numbers keep their signs, and are an energy E to be minimised: for the law exp(-E) "
        f"use --beta -1 and --values {values}"
    )
