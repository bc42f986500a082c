"""Split delimited text into rows of cells, and convert cells to numbers and labels.

The delimiter and the decimal mark are inferred unless the user gives them. Every row keeps its line
number in the file, so that an error can name the line.
"""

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
# A number with any decimal mark, digit groups, exponent or percent sign, or a fraction like 1/3.
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?%?|\d+/0*[1-9]\d*", re.ASCII)
_MISSING = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf"}
_ABSENT = {"", "NA", "<NA>", "N/A", "#N/A", "NaN", "nan", "NULL"}
_MOST_NOTES = 5  # Skipped lines beyond this many are reported together.
_SAMPLED_LINES = 200  # The delimiter is inferred from this many lines at the end.
# Spreadsheet errors, such as #N/A and #DIV/0!, do not start a comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
# A number like 1,200 or 1.200, whose marks could separate thousands.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+%?")


class Row(NamedTuple):
    line: int  # In the file, counted from 1.
    cells: list[str]


class Table:
    """Delimited text as rows of cells.

    Attributes:
        rows: The rows that are neither empty nor comments, without any empty columns at the left
            and right edges.
        raw: The rows with their empty cells, including rows that have only empty cells.
        delimiter: The character between cells. A space stands for any run of white space.
        trimmed: Whether empty columns were removed from `rows`.
        quoted: Whether the last row starts with a quotation mark, as rows written by R do.
        comment: The words of the last comment above the data, which may name the columns.
    """

    def __init__(self, text: str, delimiter: str | None = None, decimal: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        if declared := re.match(r'"?sep=(.)"?\n', text):  # Spreadsheets may write this line.
            delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
        text = re.sub(r"(?m)(?<=[ \t,;])\{('.*)?\}$", _weight_in_dict, text)
        lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
        if tag := re.search(r"(?m)^[^#%\n].*\n(#\w.*)", text):
            note(f"skipped {tag[1][:40]!r} as a comment; a label that starts with # needs quotes")
        delimiter = {"tab": "\t", "\\t": "\t", "space": _SPACE}.get(delimiter or "", delimiter)
        self.delimiter = delimiter or _delimiter(
            [x for x in lines if x.strip()][-_SAMPLED_LINES:], decimal
        )
        if len(self.delimiter) != 1 or self.delimiter in '"\n':
            raise ValueError(f"delimiter must be one character, tab or space, not {delimiter!r}")
        self.raw = _with_spaced_rows(_split(lines, self.delimiter))
        self.rows = _trimmed([x for x in self.raw if any(x.cells)])
        if not self.rows:
            raise ValueError("there is no data in the file")
        self.trimmed = max(len(x.cells) for x in self.raw) > max(len(x.cells) for x in self.rows)
        self.quoted = lines[self.rows[-1].line - 1].startswith('"')
        self._decimal = decimal
        above = text.split("\n", self.rows[0].line - 1)[:-1]
        line = next((i for i in range(len(above), 0, -1) if above[i - 1].strip()), 0)
        words = re.findall(r"[^\s,;|#%/]+", above[line - 1]) if line else []
        self.comment = Row(line, words)

    @classmethod
    def of(cls, rows: list[Row]) -> "Table":
        """Make a table from cells that are already split, and whose decimal mark is a point."""
        lines = {line: "\t".join(cells) for line, cells in rows}
        last = max(lines, default=0)
        return cls("\n".join(lines.get(i + 1, "") for i in range(last)), "\t", ".")

    def with_rows(self, rows: list[Row]) -> "Table":
        """Return a copy with other rows, but the same delimiter and decimal mark."""
        table = copy.copy(self)
        table.rows = rows
        return table

    def number(self, cell: str, line: int) -> float:
        """Convert a cell to a finite number, or raise a `ValueError` that names its line."""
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
                f"line {line} has {cell[:40]!r}, which is not a number if the decimal mark is "
                f"{self._decimal or '.'!r}; correct it, or set --decimal or --delimiter"
            ) from None
        if abs(value) == float("inf"):
            raise ValueError(f"line {line} has {cell[:40]!r}, which is too large")
        return value / 100 if text.endswith("%") else value

    def numbers(self, cells: Sequence[str], line: int) -> list[float]:
        """Convert several cells as `number` does, with a fast path for plain numbers."""
        if self._decimal == "." and re.fullmatch(r"[-+.\d]*", "".join(cells), re.ASCII):
            try:
                return list(map(float, cells))
            except ValueError:
                pass
        return [float(x) if x.isascii() and x.isdigit() else self.number(x, line) for x in cells]

    def _decimal_mark(self, cell: str, line: int) -> str:
        """Infer the decimal mark from the last number in the table that shows it unambiguously.

        If no number does, a point is accepted, or a comma between semicolons. Anything else is an
        error about `cell`.
        """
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
            "say which with --decimal . or --decimal ,"
        )


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_tidy(cell)))


def is_missing(cell: str) -> bool:
    """Whether a cell that should hold a finite number holds a placeholder, such as NA or a dash."""
    return cell.lower() in _MISSING


def is_absent(label: str) -> bool:
    """Whether a label marks missing data. Unlike `is_missing`, this lets "none" be a state."""
    return label in _ABSENT


def infinity(cell: str) -> float:
    """Return +inf or -inf if the cell spells one of them, and 0 otherwise."""
    found = re.fullmatch(r"(?i)([-−+]?)(inf|infinity|∞)", cell)
    return 0.0 if not found else math.inf if found[1] in ("", "+") else -math.inf


def is_whole(cells: Sequence[str]) -> bool:
    """Whether every cell is a whole number."""
    return all(str(x).removeprefix("-").isdecimal() for x in as_labels(cells))


def as_labels(names: Sequence[str]) -> list[Hashable]:
    """Convert names to ints if all of them are whole numbers, and otherwise keep them as text.

    "7", "7.0" and "7.0e+00" are whole numbers here, but "007" is not, as it would lose its zeros.
    """
    whole = r"(0|-?[1-9]\d{0,17})(\.0+)?|\d\.\d+e\+\d\d"
    if all(re.fullmatch(whole, x, re.ASCII) and float(x).is_integer() for x in names):
        return [int(float(x)) if "e" in x else int(x.split(".")[0]) for x in names]
    return list(names)


@functools.lru_cache(maxsize=4096)
def _tidy(cell: str) -> str:
    """Replace typographic spaces, minus signs and apostrophes in a number with ASCII ones."""
    return re.sub(r"\s+%", "%", re.sub(r"\s", " ", cell)).replace("−", "-").replace("’", "'")


def _weight_in_dict(found: re.Match[str]) -> str:
    """Replace the dict of an edge's data, as NetworkX writes it, with the edge's weight."""
    if weight := re.search(r"(?i)'weight': (?:np\.\w+\()?([^,)}]+)", found[0]):
        return weight[1]
    if other := re.search(r"'(\w+)': (np\.|-?\d)", found[0]):
        note(f"ignored the edges' {other[1]!r}; a weight must be named 'weight'")
    return ""


def _ungrouped(found: re.Match[str]) -> str:
    return found[1] + re.sub(r"\D", "", found[2])


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the first of tab, semicolon, bar and comma that splits most lines, or else a space."""

    def splits(mark: str) -> bool:
        return 2 * sum(mark in re.sub('"[^"]*"', "", x.strip(" ")) for x in lines) > len(lines)

    for mark in "\t;|":
        # A tab that follows a comma or a semicolon is only padding.
        if splits(mark) and not (mark == "\t" and all(re.search(r"[,;]\t", x) for x in lines)):
            return mark
    if not splits(","):
        return _SPACE
    if any('",' in x or ',"' in x for x in lines):
        return ","
    # In a line like "0,5 0,5", the commas are decimal marks.
    spaced = len(lines[-1].split()) > 1 and re.search(r"\d,\d+%?[ \t]+-?\d", "\n".join(lines))
    return _SPACE if spaced or decimal == "," else ","


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == _SPACE:
        lines = [re.sub(r"\s+", " ", re.sub(r"\s#(\s.*)?$", "", x)).strip() for x in lines]
    reader = csv.reader((x + "\n" for x in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [x.strip() for x in cells]) for cells in reader if cells]
    except csv.Error:
        raise ValueError(
            f"line {reader.line_num} has an unclosed quote, or a cell that is too long"
        ) from None


def _with_spaced_rows(rows: list[Row]) -> list[Row]:
    """Split any line of numbers that was typed with spaces among lines with another delimiter."""
    width = len(rows[-1].cells) if rows else 0

    def resplit(row: Row) -> Row:
        words = row.cells[0].split()
        is_spaced = len(row.cells) == 1 < len(words) == width and all(map(is_number, words))
        return Row(row.line, words) if is_spaced else row

    return [resplit(row) for row in rows]


def _trimmed(rows: list[Row]) -> list[Row]:
    """Remove the columns at the left and right edges that are empty in every row."""
    used: collections.Counter[int] = collections.Counter()
    for row in rows:
        used.update(i for i, x in enumerate(row.cells) if x)
    low, high = min(used, default=0), max(used, default=0) + 1
    return [Row(line, cells[low:high]) for line, cells in rows]


def distinct_ints(cells: list[str]) -> bool:
    """Whether the cells are different non-negative integers, as the numbers of vertices are."""
    return all(x.isascii() and x.isdigit() for x in cells) and len(set(cells)) == len(cells)


def skipped_notes(rows: list[Row]) -> tuple[str, ...]:
    """Return the notes that tell the user which rows were skipped."""
    notes = [f"skipped line {i} as a title or a remark: {shown(x)}" for i, x in rows[:_MOST_NOTES]]
    if rest := rows[_MOST_NOTES:]:
        notes.append(f"skipped {len(rest)} more such lines, up to line {rest[-1].line}")
    return tuple(notes)


def shown(cells: list[str]) -> str:
    """Quote the start of a row for a message."""
    return repr(" ".join(filter(None, cells))[:60])
