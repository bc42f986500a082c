"""Read the transition files of the PRISM model checker.

The first line is `states transitions`. Each other line is `i j x`, where the states i and j are
numbered from 0, and x is a probability in a DTMC or a rate in a CTMC.
"""

import re

from jaxcftp.io.reading.declared import require_count
from jaxcftp.io.reading.entries import PROBABILITIES, RATES, Entries
from jaxcftp.io.reading.formats.lines import counts, numbered, records, require_values
from jaxcftp.io.reading.tables import Row

KIND = r"(?im)^[ \t]*#[ \t]*Transitions[ \t]*\((DTMC|CTMC|\w*MDP|\w*G|LTS|IDTMC)\)"
_MEANINGS = {"DTMC": PROBABILITIES, "CTMC": RATES}
_ROUNDING = 1e-3  # The error allowed in a row's sum, for probabilities with few digits.


def prism(text: str) -> Entries:
    (head, *body), marked = records(text), re.search(KIND, text)
    kind = marked[1].upper() if marked else ""
    has_choices = len(head.cells) == 3 and all(len(x.cells) > 3 for x in body[:1])
    if kind not in ("", *_MEANINGS) or has_choices or head.cells[0].lower() == "mdp":
        raise ValueError(
            f"this {kind or 'MDP'} leaves choices open, so it has no single stationary law; fix a "
            "strategy, and export the DTMC that it induces"
        )
    size, promised = counts(head, head.cells, 2, "states transitions")
    rows = [x for row in body for x in _transitions(row)]
    require_count(head.line, promised, len(rows), "transitions")
    require_values(rows)
    entries = numbered(rows, size, 0)._replace(directed=True)
    if kind:
        return entries._replace(meaning=_MEANINGS[kind])
    if abs(entries.matrix().sum(1) - 1).max() <= _ROUNDING:
        return entries._replace(meaning=PROBABILITIES)
    return entries._replace(meaning=RATES).noting(
        "its rows do not sum to 1, so it was taken for a CTMC"
    )


def _transitions(row: Row) -> list[Row]:
    """Return the transitions on a line, without their action labels.

    In PRISM's row form, one line `i x:j x:j ...` holds all the transitions out of state i.
    """
    line, (source, *rest) = row
    if all(":" in x for x in rest):
        items = [x.split(":") for x in rest]
        return [Row(line, [source, target, value]) for value, target, *_ in items]
    has_action = len(rest) == 3 and re.match(r"[^\W\d]", rest[2])
    return [Row(line, row.cells[:3]) if has_action else row]
