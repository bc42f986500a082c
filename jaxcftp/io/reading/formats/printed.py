"""Matrices as R and MATLAB print them, put back together as plain tables."""

import decimal
import re

from jaxcftp.io.reading.formats.lines import number
from jaxcftp.io.reading.strictness import HOW_TO_EXPORT
from jaxcftp.io.reading.tables import Row, Table, is_number, shown

_R_MARK = r"(?m)(^|\s)\[(,1|1,)\](\s|$)|^(#[#>] )? *\[1\] |sparse Matrix of class"
_R_REMARK = r"\s*(>|#|\d+ x \d+ .*Matrix of class|\[\d+ rows x \d+ columns\]|$)"
_R_PLACE = r"\[(,\d+|\d+,|\d+)\]"
_NAME = r"[A-Za-z][\w.]* *="
_SCALE = r"(\d\.\d+e[-+]\d+)\s*\*"
_COLUMNS = r"Columns? (\d+)(?: (?:through|to|and) (\d+))?:?"
MATLAB = rf"(?m)^[ \t]*({_SCALE}|{_COLUMNS})[ \t]*$|^{_NAME}[ \t]*\n\s*?^[ \t]+[-\d(]"
MATLAB += r"|^Compressed Column Sparse \(rows"


def is_r(text: str) -> bool:
    """With names for both rows and columns, only being wrapped marks it."""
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
    """Each block of columns repeats the row labels, under a header of its own."""
    if cut := re.search(r"max\.print|suppressing \d+ (columns|rows)|\s\.\.\.\s", text):
        raise ValueError(f"part of it was not printed ({cut[0].strip()!r}); save it as CSV")
    if not (blocks := _blocks(text)):
        raise ValueError("there is no data in the file")
    (head, rows), *others = blocks
    if head.cells[:1] == ["[1]"]:  # a vector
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
    """Without the labels like `[1,]` that only count. A sparse matrix prints 0 as a dot."""
    skip = all(re.fullmatch(_R_PLACE, x.cells[0]) for x in rows)
    rows = [Row(line, ["0" if x == "." else x for x in cells[skip:]]) for line, cells in rows]
    if all(re.fullmatch(_R_PLACE, x) for x in head.cells):
        return rows
    return [Row(head.line, head.cells if skip else ["", *head.cells]), *rows]


def _blocks(text: str) -> list[tuple[Row, list[Row]]]:
    """Headers, which are indented past the row labels, and the rows under each."""
    text = re.sub(r"(?m)^#[#>] ?(?=.)", "", text) if re.search(r"(?m)^#[#>]  ", text) else text
    lines = [(i, x) for i, x in enumerate(text.split("\n"), 1) if not re.match(_R_REMARK, x)]
    if lines and "[1,]" in lines[0][1]:  # a sparse matrix has no header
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
    """Blocks under `Columns 1 through 6`, all times a factor like `1.0e-03 *`. Octave's too."""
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
        elif entry := re.fullmatch(r"\((\d+), ?(\d+)\)\s+(?:->\s+)?(\S+)", content):  # if sparse
            cells = [entry[1], entry[2], _scaled(entry[3], scale, line)]
            if not blocks[-1][1]:
                blocks[-1][1].append(Row(line - 1, ["from", "to", "value"]))
            blocks[-1][1].append(Row(line, cells))
        else:
            blocks[-1][1].append(Row(line, [_scaled(x, scale, line) for x in content.split()]))
    return Table.of(_side_by_side([x for x in blocks if x[0] or x[1]]))


def _scaled(cell: str, scale: decimal.Decimal, line: int) -> str:
    if scale == 1 or not is_number(cell):
        return cell
    return str(decimal.Decimal(repr(number(cell, line))) * scale)


def _side_by_side(blocks: list[tuple[range | None, list[Row]]]) -> list[Row]:
    if len(blocks) == 1 and blocks[0][0] is None:
        return blocks[0][1]
    rows = [Row(x.line, []) for x in blocks[0][1]] if blocks else []
    for span, body in blocks:
        if span is None:
            raise ValueError(f"line {body[0].line}, {shown(body[0].cells)}, is in no block")
        if len(body) != len(rows) or rows and span.start != len(rows[0].cells) + 1:
            raise ValueError(f"the block from column {span.start} does not fit the one before it")
        for row, (line, cells) in zip(rows, body, strict=True):
            if len(cells) != len(span):
                raise ValueError(f"line {line} has {len(cells)} numbers for {len(span)} columns")
            row.cells.extend(cells)
    return rows
