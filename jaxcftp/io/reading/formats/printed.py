"""Reassemble a matrix that was copied from the console of R, MATLAB or Octave.

These programs wrap a wide matrix into *blocks* of columns, one below another. The readers here put
the blocks side by side again, and return a plain `Table`.
"""

import decimal
import re

from jaxcftp.io.reading.formats.lines import number
from jaxcftp.io.reading.strictness import HOW_TO_EXPORT
from jaxcftp.io.reading.tables import Row, Table, is_number, shown

_R_MARK = r"(?m)(^|\s)\[(,1|1,)\](\s|$)|^(#[#>] )? *\[1\] |sparse Matrix of class"
# Prompts, comments, descriptions of the size, and empty lines.
_R_REMARK = r"\s*(>|#|\d+ x \d+ .*Matrix of class|\[\d+ rows x \d+ columns\]|$)"
_R_PLACE = r"\[(,\d+|\d+,|\d+)\]"  # An index like [,1], [1,] or [1].
_NAME = r"[A-Za-z][\w.]* *="
_SCALE = r"(\d\.\d+e[-+]\d+)\s*\*"
_COLUMNS = r"Columns? (\d+)(?: (?:through|to|and) (\d+))?:?"
MATLAB = rf"(?m)^[ \t]*({_SCALE}|{_COLUMNS})[ \t]*$|^{_NAME}[ \t]*\n\s*?^[ \t]+[-\d(]"
MATLAB += r"|^Compressed Column Sparse \(rows"


def is_r(text: str) -> bool:
    """Whether R printed the text.

    A matrix with names for both its rows and its columns has no index like `[1,]`. It is recognised
    only if it is wrapped into blocks, and is otherwise read as a plain table.
    """
    if re.search(_R_MARK, text):
        return True
    if not re.match(r"(>.*\n|\n)* ", text):
        return False
    blocks = _blocks(text)
    labels = [[x.cells[0] for x in body] for _, body in blocks]
    names = [x for head, _ in blocks for x in head.cells]
    if len(blocks) < 2 or len(set(names)) < len(names):
        return False
    return len(labels[0]) > 1 and labels[0][0] in labels[1] and len(names) >= len(labels[0])


def r(text: str) -> Table:
    """Read a vector or a matrix from R. Each block has a header, and repeats the row labels."""
    if cut := re.search(r"max\.print|suppressing \d+ (columns|rows)|\s\.\.\.\s", text):
        raise ValueError(f"part of it was not printed ({cut[0].strip()!r}); save it as CSV")
    if not (blocks := _blocks(text)):
        raise ValueError("there is no data in the file")
    (head, rows), *others = blocks
    if head.cells[:1] == ["[1]"]:  # It is a vector.
        lines = [x for head, body in blocks for x in (head, *body)]
        return Table.of([Row(head.line, [x for row in lines for x in row.cells[1:]])])
    labels = [x.cells[0] for x in rows]
    for more, body in others:
        if [x.cells[0] for x in body] != labels:
            raise ValueError(f"the rows under line {more.line} are not those of the first block")
        head.cells.extend(more.cells)
        for row, rest in zip(rows, body, strict=True):
            row.cells.extend(rest.cells[1:])
    if len(set(head.cells)) < len(head.cells):
        raise ValueError("its columns come twice, so it seems to hold several tables; keep one")
    for line, cells in rows:
        if head.cells and len(cells) != len(head.cells) + 1:
            raise ValueError(
                f"line {line} has {len(cells) - 1} entries for {len(head.cells)} columns; if "
                f"labels have spaces in them, save it as CSV. {HOW_TO_EXPORT}"
            )
    return Table.of(_labelled(head, rows))


def _labelled(head: Row, rows: list[Row]) -> list[Row]:
    """Drop indices like `[1,]`, keep real labels, and turn a sparse matrix's dots into zeros."""
    skip = 1 if all(re.fullmatch(_R_PLACE, x.cells[0]) for x in rows) else 0
    rows = [Row(line, ["0" if x == "." else x for x in cells[skip:]]) for line, cells in rows]
    if all(re.fullmatch(_R_PLACE, x) for x in head.cells):
        return rows
    return [Row(head.line, head.cells if skip else ["", *head.cells]), *rows]


def _blocks(text: str) -> list[tuple[Row, list[Row]]]:
    """Return each block's header and rows. A header is indented past the row labels."""
    if re.search(r"(?m)^#[#>]  ", text):  # R Markdown starts each line of output with ## or #>.
        text = re.sub(r"(?m)^#[#>] ?(?=.)", "", text)
    lines = [(i, x) for i, x in enumerate(text.split("\n"), 1) if not re.match(_R_REMARK, x)]
    if lines and "[1,]" in lines[0][1]:  # A sparse matrix has no header.
        lines.insert(0, (0, ""))
    label = re.match(r"\s*\S+", lines[1][1]) if lines[1:] else None
    blocks: list[tuple[Row, list[Row]]] = []
    for line, content in lines:
        row = Row(line, [x.strip('"') for x in content.rstrip("\\ ").split()])
        indented = label and not content[: label.end()].strip()
        if not blocks or indented or re.match(r"\s*\[,\d", content):
            blocks.append((row, []))
        elif row.cells:
            blocks[-1][1].append(row)
    return blocks


def matlab(text: str) -> Table:
    """Read a matrix from MATLAB or Octave.

    Its blocks have headings like `Columns 1 through 6`, and may share a factor like `1.0e-03 *`. A
    sparse matrix is printed as lines `(i,j) value`, and becomes a list.
    """
    scale, named = decimal.Decimal(1), False
    blocks: list[tuple[range | None, list[Row]]] = [(None, [])]
    for line, content in enumerate(map(str.strip, text.replace("−", "-").split("\n")), 1):
        if re.match(r">>|[%#]|\d+ ?[×x] ?\d+ [a-z]|Compressed Column Sparse|$", content):
            continue
        if re.fullmatch(_NAME, content):
            if named:
                raise ValueError(f"line {line} starts a second matrix; keep just one")
            named = True
        elif factor := re.fullmatch(_SCALE, content):
            scale = decimal.Decimal(factor[1])
        elif span := re.fullmatch(_COLUMNS, content):
            blocks.append((range(int(span[1]), int(span[2] or span[1]) + 1), []))
        elif entry := re.fullmatch(r"\((\d+), ?(\d+)\)\s+(?:->\s+)?(\S+)", content):
            cells = [entry[1], entry[2], _scaled(entry[3], scale, line)]
            if not blocks[-1][1]:
                blocks[-1][1].append(Row(line - 1, ["from", "to", "value"]))
            blocks[-1][1].append(Row(line, cells))
        else:
            blocks[-1][1].append(Row(line, [_scaled(x, scale, line) for x in content.split()]))
    return Table.of(_side_by_side([x for x in blocks if x[0] or x[1]]))


def _scaled(cell: str, scale: decimal.Decimal, line: int) -> str:
    """Multiply a cell by the common factor, in decimal so that no rounding error is added."""
    if scale == 1 or not is_number(cell):
        return cell
    return str(decimal.Decimal(repr(number(cell, line))) * scale)


def _side_by_side(blocks: list[tuple[range | None, list[Row]]]) -> list[Row]:
    """Join blocks, each given as its range of columns and its rows, into whole rows."""
    if len(blocks) == 1 and blocks[0][0] is None:
        return blocks[0][1]
    rows = [Row(x.line, []) for x in blocks[0][1]] if blocks else []
    for span, body in blocks:
        if span is None:
            raise ValueError(f"line {body[0].line}, {shown(body[0].cells)}, is in no block")
        if len(body) != len(rows) or (rows and span.start != len(rows[0].cells) + 1):
            raise ValueError(f"the block from column {span.start} does not fit the one before it")
        for row, (line, cells) in zip(rows, body, strict=True):
            if len(cells) != len(span):
                raise ValueError(f"line {line} has {len(cells)} numbers for {len(span)} columns")
            row.cells.extend(cells)
    return rows
