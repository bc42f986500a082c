"""Infer what the columns of a list hold from the names in its header.

The main task is to find the *ends*, which are the from and to columns. Each name is split into a
*stem* and a *rank* that orders it. For example, "prev_price", "price" and "next_price" share the
stem "price" and have the ranks -1, 0 and 1, while "node1" and "node2" have an empty stem and the
ranks 1 and 2. The ends are columns that have the same stem and different ranks.

A *tag* is a column that only identifies its row, such as an id or a date.
"""

import collections
import re
from collections.abc import Iterator
from typing import NamedTuple

MOST_COLUMNS = 200  # A longer header is taken to be that of a matrix.
# Each pair of patterns has words for the earlier end and words for the later end. The pairs go
# from the surest to the least sure.
_SURE = "from|source|src|origin", "to|target|dst|dest|destination"
_SIDES = (
    "start|tail|father|parent|row|before|old|initial|pre|orig|sender|begin",
    "end|head|son|child|col|column|after|new|final|post|receiver",
)
_SHIFTS = (
    "prev|previous|lag|lagged|last|prior|past|yesterday|earlier|former",
    "next|lead|tomorrow|later|following|future|subsequent|successor",
)
_NOW = "current|curr|cur|now|today|present|this"
_MARKERS = "|".join((*_SURE, *_SIDES, *_SHIFTS, _NOW))
_THING = "node|vertex|state|status|var|id"
_LETTERS = ("i", "j"), ("u", "v"), ("a", "b"), ("x", "y")
_PLACEHOLDERS = "", "v", "x", "c", "col", "column", "field"  # The stems of names like V1, V2, V3.
_TIME = "t|time|times|timestamp|date|datetime|year|quarter|month|week|day|hour|period|wave|step"
_TIME += "|visit|round|iteration|iter|obs|occasion"
_SUBJECT = "id|[psu]id|patient|subject|subj|person|participant|individual|user|customer|client"
_SUBJECT += "|case|unit|firm|company|account|household|respondent|animal|session|run|trial|chain"
_SUBJECT += "|trajectory|sequence|seq|episode|group"
_TAGS = "key|index|idx|rownames|unnamed|type|label|name"
# Names for the column of values, from the surest to the least sure. MOVE_VALUES are for chains.
VALUES = ".*weight.*", "values?|freq|frequency|counts?|prob|probability"
MOVE_VALUES = (
    r"n|p|rates?|(.*[\W_])?(counts?|freq|prob|probability|rates?|moves|transitions)|n[\W_].*"
)
LIKELY_VALUES = r"[jwnpqr]([\W_]?ij)?|wt|val|corr?|correlation|coupling|strength|bias|cost|score"


class Ends(NamedTuple):
    """The columns that hold the ends of each pair."""

    columns: list[int]  # From the earliest to the latest. Panel data in wide form has over two.
    plain: bool  # Whether the names are unlikely to be the labels of vertices.


class _Name(NamedTuple):
    """The parsed name of a column."""

    column: int
    words: list[str]
    stem: str  # The name without the words that say which end it is.
    # What says which end it is: _SURE, _SIDES, _SHIFTS, "number", "letter", or nothing.
    kind: tuple[str, str] | str | None
    rank: int  # An earlier end has a lower rank.


def find_ends(names: list[str], sure: bool = False) -> Ends | None:
    """Find columns whose names differ only in saying which end, or which time, each one is.

    If `sure` is true, only unmistakable names count, such as "from" and "to".
    """
    if len(names) > MOST_COLUMNS:
        return None
    parsed = [_parse(i, x) for i, x in enumerate(names) if x and not is_value(x)]
    if any(is_state(x) for x in names):  # Then start_time and end_time are not the ends.
        parsed = [x for x in parsed if not _names_a_time(x)]
    bare = [x for x in parsed if x.kind is None and not is_tag(names[x.column])]
    counted = [x for x in parsed if x.kind in ("number", "letter")]
    worded = [x for x in parsed if x.kind in (_SURE, _SIDES, _SHIFTS)]
    tiers = (  # The candidates, from the surest to the least sure.
        [x for x in worded if x.kind is _SURE],
        [x for x in counted if not x.stem and _has_word(_THING, x.words)],
        [x for x in worded if x.kind is _SIDES],
        worded + bare,
    )
    for tier in tiers[:1] if sure else tiers:
        for group in _groups(tier):
            many = group[0].kind == "number" and "var" not in group[0].words
            return Ends([x.column for x in (group if many else group[:2])], True)
    if sure:
        return None
    for group in _groups([x for x in counted if x.kind == "number"] + bare):
        timed = _has_word(_TIME, group[-1].words)
        many = timed or group[0].stem not in _PLACEHOLDERS
        plain = timed or [names[x.column].lower() for x in group[:2]] == ["v1", "v2"]
        return Ends([x.column for x in (group if many else group[:2])], plain)
    return _by_letters(names, [x for x in parsed if x.kind == "letter"])


def _names_a_time(name: _Name) -> bool:
    return is_time(name.stem) or (name.stem == "" and name.words[:1] == ["t"])


def _by_letters(names: list[str], lettered: list[_Name]) -> Ends | None:
    """Find ends with names like i and j, or like gene_a and gene_b."""
    for a, b in _LETTERS:
        for case in (str.lower, str.upper):  # In "J,i,j", the capital J is the weight.
            if case(a) in names and case(b) in names:
                return Ends([names.index(case(a)), names.index(case(b))], a in ("i", "u"))
    group = next(_groups([x for x in lettered if x.stem]), None)
    return Ends([x.column for x in group[:2]], False) if group else None


def _groups(names: list[_Name]) -> Iterator[list[_Name]]:
    """Yield each group of two or more names that share a stem, sorted by rank.

    The group with an empty stem comes first, and groups whose stem is a time come last.
    """
    stems: dict[str, dict[int, _Name]] = collections.defaultdict(dict)
    for name in names:
        stems[name.stem].setdefault(name.rank, name)
    for stem in sorted(stems, key=lambda x: (is_time(x), bool(x))):
        if len(stems[stem]) > 1:
            yield [stems[stem][rank] for rank in sorted(stems[stem])]


def _parse(column: int, name: str) -> _Name:
    """Split a name into its stem and its rank."""
    # A shift in time, as in "x(t+1)" or "state_tm1".
    shift = re.search(r"(?i)(?<![a-z]{2})t[ _]?(\+|plus|p|-|minus|m)[ _]?(\d{1,3})\W*$", name)
    words = _words(name[: shift.start(1)] if shift else name)
    rest = [x for x in words if not re.fullmatch(f"{_MARKERS}|{_THING}|t", x)]
    numbers = [int(x[:9]) for x in rest if x.isdecimal()]
    stem = " ".join(x for x in rest if not x.isdecimal())
    if shift:
        sign = 1 if shift[1].lower() in ("+", "plus", "p") else -1
        return _Name(column, words, stem, _SHIFTS, sign * int(shift[2]))
    for kind in (_SURE, _SHIFTS, _SIDES):
        sign = _has_word(kind[1], words) - _has_word(kind[0], words)
        if sign and (kind is _SHIFTS or not numbers):
            return _Name(column, words, stem, kind, sign * max([1, *numbers]))
    if len(numbers) == 1 and len(words) > 1:
        return _Name(column, words, stem, "number", numbers[0])
    pair = next((x for x in _LETTERS if rest[-1:] in ([x[0]], [x[1]])), None)
    if pair and words[1:] and "t" not in words:  # X_t is a state, not the x of x and y.
        return _Name(column, words, " ".join(rest[:-1]), "letter", pair.index(rest[-1]))
    return _Name(column, words, " ".join(rest), None, 0)


def _words(name: str) -> list[str]:
    """Split a name like "fromNode", "from_node" or "fromnode" into lower-case words and numbers."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:80]).lower()
    name = re.sub(rf"^({_MARKERS})({_THING})(id)?$", r"\1 \2", name)
    name = re.sub(rf"^({_THING})({_MARKERS}|[abij])$", r"\1 \2", name)
    return re.findall(r"[^\W\d_]+|\d+", name)


def _has_word(pattern: str, words: list[str]) -> bool:
    return any(re.fullmatch(pattern, x) for x in words)


def rank(name: str) -> int:
    """Return a negative number for a name like "previous", a positive one for "next", else 0."""
    parsed = _parse(0, name)
    return parsed.rank if parsed.kind in (_SURE, _SIDES, _SHIFTS) else 0


def is_value(name: str) -> bool:
    return re.fullmatch("|".join((*VALUES, MOVE_VALUES)), name, re.I) is not None


def is_state(name: str) -> bool:
    return name.lower() in ("state", "status")


def is_time(name: str) -> bool:
    words = _words(name)
    return words == ["t"] or _has_word(_TIME, [x for x in words if x != "t"])


def is_subject(name: str) -> bool:
    return _has_word(_SUBJECT, _words(name)) or bool(
        re.fullmatch(f"(?i)({_SUBJECT})(id|no|num)", name)
    )


def is_tag(name: str) -> bool:
    """Whether a column only identifies its row, such as by subject or time, and so is no value."""
    return not name or is_subject(name) or is_time(name) or _has_word(_TAGS, _words(name))
