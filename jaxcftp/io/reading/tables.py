"""Delimited text as rows of cells, and cells as numbers."""

import collections
import copy
import csv
import functools
import math
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxcftp.io.common import note

_SPACE = " "
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?%?|\d+/0*[1-9]\d*", re.ASCII)
_MISSING = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf"}
_ABSENT = {"", "NA", "<NA>", "N/A", "#N/A", "NaN", "nan", "NULL"}  # "none" may be a state
_MOST_NOTES = 5
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+%?")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table:
    """The rows that hold anything, without comments, and without columns that are always empty."""

    def __init__(self, text: str, delimiter: str | None = None, decimal: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        if declared := re.match(r'"?sep=(.)"?\n', text):  # as spreadsheets write
            delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
        text = re.sub(r"(?m)(?<=[ \t,;])\{('.*)?\}$", _weight_in_dict, text)
        lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
        if tag := re.search(r"(?m)^[^#%\n].*\n(#\w.*)", text):
            note(f"skipped {tag[1][:40]!r} as a comment; a label that starts with # needs quotes")
        delimiter = {"tab": "\t", "\\t": "\t", "space": _SPACE}.get(delimiter or "", delimiter)
        self.delimiter = delimiter or _delimiter([x for x in lines if x.strip()][-200:], decimal)
        if len(self.delimiter) != 1 or self.delimiter in '"\n':
            raise ValueError(f"delimiter must be one character, tab or space, not {delimiter!r}")
        self.raw = _with_spaced_rows(_split(lines, self.delimiter))  # with its empty cells
        self.rows = _trimmed([x for x in self.raw if any(x.cells)])
        if not self.rows:
            raise ValueError("there is no data in the file")
        self.trimmed = max(len(x.cells) for x in self.raw) > max(len(x.cells) for x in self.rows)
        self.quoted = lines[self.rows[-1].line - 1].startswith('"')
        self._decimal = decimal
        above = text.split("\n", self.rows[0].line - 1)[:-1]
        line = next((i for i in range(len(above), 0, -1) if above[i - 1].strip()), 0)
        words = re.findall(r"[^\s,;|#%/]+", above[line - 1]) if line else []
        self.comment = Row(line, words)  # the last one above the data, which may be its header

    @classmethod
    def of(cls, rows: list[Row]) -> "Table":
        """From cells that are split already, and have decimal points."""
        lines = {line: "\t".join(cells) for line, cells in rows}
        last = max(lines, default=0)
        return cls("\n".join(lines.get(i + 1, "") for i in range(last)), "\t", ".")

    def with_rows(self, rows: list[Row]) -> "Table":
        table = copy.copy(self)
        table.rows = rows
        return table

    def number(self, cell: str, line: int) -> float:
        text = _tidy(cell)
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"line {line} has {cell[:40]!r} where a finite number should be")
        if "/" in text:
            return float(text.split("/")[0]) / float(text.split("/")[1])
        if "." in text or "," in text:
            self._decimal = self._decimal or self._decimal_mark(cell, line)
        group = r"[,' ]" if self._decimal != "," else r"[.' ]"
        plain = re.sub(rf"^([-+]?[1-9]\d{{0,2}})((?:{group}\d{{3}})+)(?!\d)", _ungrouped, text)
        try:
            if self._decimal == "," and "." in plain:
                raise ValueError
            value = float(plain.rstrip("%").replace("," if self._decimal == "," else ".", "."))
        except ValueError:
            raise ValueError(
                f"line {line} has {cell[:40]!r}, which is no number if the decimal mark is "
                f"{self._decimal or '.'!r}; mend it, or set --decimal or --delimiter"
            ) from None
        if abs(value) == float("inf"):
            raise ValueError(f"line {line} has {cell[:40]!r}, which is too large")
        return value / 100 if text.endswith("%") else value

    def numbers(self, cells: Sequence[str], line: int) -> list[float]:
        """As `number`, but quick for a plain row."""
        if self._decimal == "." and re.fullmatch(r"[-+.\d]*", "".join(cells), re.ASCII):
            try:
                return list(map(float, cells))
            except ValueError:
                pass
        return [float(x) if x.isascii() and x.isdigit() else self.number(x, line) for x in cells]

    def _decimal_mark(self, cell: str, line: int) -> str:
        seen = set()
        for row in reversed(self.rows):
            for text in map(_tidy, reversed(row.cells)):
                if (marks := re.findall("[.,]", text)) and _NUMBER.fullmatch(text):
                    if len(set(marks)) == 2 or not _GROUPED.fullmatch(text):
                        return marks[-1]
                    if len(marks) > 1:
                        return "," if marks[0] == "." else "."
                    seen.add(marks[0])
        if seen == {"," if self.delimiter == ";" else "."}:
            return seen.pop()
        raise ValueError(
            f"line {line} has {cell!r}, whose mark could be for decimals or for thousands; "
            "settle it with --decimal . or --decimal ,"
        )


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_tidy(cell)))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_absent(label: str) -> bool:
    return label in _ABSENT


def infinity(cell: str) -> float:
    """±inf if the cell says so, and otherwise 0."""
    found = re.fullmatch(r"(?i)([-−+]?)(inf|infinity|∞)", cell)
    return 0.0 if not found else math.inf if found[1] in ("", "+") else -math.inf


def is_whole(cells: Sequence[str]) -> bool:
    return all(str(x).removeprefix("-").isdecimal() for x in as_labels(cells))


def as_labels(names: Sequence[str]) -> list[Hashable]:
    """Ints, if all are whole numbers that nothing is lost from; otherwise text."""
    whole = r"(0|-?[1-9]\d{0,17})(\.0+)?|\d\.\d+e\+\d\d"
    if all(re.fullmatch(whole, x, re.ASCII) and float(x).is_integer() for x in names):
        return [int(float(x)) if "e" in x else int(x.split(".")[0]) for x in names]
    return list(names)


@functools.lru_cache(maxsize=4096)
def _tidy(cell: str) -> str:
    return re.sub(r"\s+%", "%", re.sub(r"\s", " ", cell)).replace("−", "-").replace("’", "'")


def _weight_in_dict(found: re.Match[str]) -> str:
    """NetworkX writes an edge's data as a dict."""
    if weight := re.search(r"(?i)'weight': (?:np\.\w+\()?([^,)}]+)", found[0]):
        return weight[1]
    if other := re.search(r"'(\w+)': (np\.|-?\d)", found[0]):
        note(f"ignored the edges' {other[1]!r}; a weight must be named 'weight'")
    return ""


def _ungrouped(found: re.Match[str]) -> str:
    return found[1] + re.sub(r"\D", "", found[2])


def _delimiter(lines: list[str], decimal: str | None) -> str:
    def splits(mark: str) -> bool:
        return 2 * sum(mark in re.sub('"[^"]*"', "", x.strip(" ")) for x in lines) > len(lines)

    for mark in "\t;|":
        if splits(mark) and not (mark == "\t" and all(re.search(r"[,;]\t", x) for x in lines)):
            return mark
    # "0,5 0,5" is two decimal commas.
    spaced = (
        len(lines[-1].split()) > 1 and re.search(r"\d,\d+%?[ \t]+-?\d", "\n".join(lines))
        if lines
        else None
    )
    quoted = any('",' in x or ',"' in x for x in lines)
    return "," if splits(",") and (quoted or not spaced and decimal != ",") else _SPACE


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == _SPACE:
        lines = [re.sub(r"\s+", " ", re.sub(r"\s#(\s.*)?$", "", x)).strip() for x in lines]
    reader = csv.reader((x + "\n" for x in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [x.strip() for x in cells]) for cells in reader if cells]
    except csv.Error:
        raise ValueError(f"line {reader.line_num} has an open quote, or a vast cell") from None


def _with_spaced_rows(rows: list[Row]) -> list[Row]:
    """A line of numbers that was typed with spaces, among lines with another delimiter."""
    width = len(rows[-1].cells) if rows else 0

    def mended(row: Row) -> Row:
        words = row.cells[0].split()
        is_spaced = len(row.cells) == 1 < len(words) == width and all(map(is_number, words))
        return Row(row.line, words) if is_spaced else row

    return [mended(row) for row in rows]


def _trimmed(rows: list[Row]) -> list[Row]:
    used: collections.Counter[int] = collections.Counter()
    for row in rows:
        used.update(i for i, x in enumerate(row.cells) if x)
    low, high = min(used, default=0), max(used, default=0) + 1
    return [Row(line, cells[low:high]) for line, cells in rows]


def distinct_ints(cells: list[str]) -> bool:
    return all(x.isascii() and x.isdigit() for x in cells) and len(set(cells)) == len(cells)


def skipped_notes(rows: list[Row]) -> tuple[str, ...]:
    notes = [f"skipped line {i} as a title or a remark: {shown(x)}" for i, x in rows[:_MOST_NOTES]]
    if rest := rows[_MOST_NOTES:]:
        notes.append(f"skipped {len(rest)} more such lines, up to line {rest[-1].line}")
    return tuple(notes)


def shown(cells: list[str]) -> str:
    return repr(" ".join(filter(None, cells))[:60])
