"""Text tables as people and spreadsheets save them: delimiter, header and numbers."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from difphys.errors import InputError
from difphys.io._files import as_text, decoding

# In order of preference. The space stands for any run of blanks.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SUMMARY = re.compile(
    r"(?i)(grand |sub-?)?(tot(al[es]?)?|sum(me|a)?|somme|gesamt\w*|all|Σ|mean|av(era)?ge?)"
    r"\W*(\(.*|sum)?"
)
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's errors start alike
_MINUS = "\u2212"
_WHOLE = r"(\d+|[1-9]\d{{0,2}}([{grouping}'\u2019 \u00a0\u202f]\d{{3}})+)"
_REAL = rf"[+-]?({_WHOLE}([{{mark}}]\d*)?|[{{mark}}]\d+)([eE][+-]?\d+)?"
_NUMBER = {a: re.compile(_REAL.format(mark=a, grouping=b)) for a, b in (".,", ",.")}


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]


class Table(NamedTuple):
    """Rows of text, all as wide as the header. `header` is None if the file has none."""

    header: Row | None
    rows: tuple[Row, ...]
    delimiter: str
    titles: tuple[Row, ...] = ()

    def check_units(self, others: str, remedy: str) -> None:
        """Refuse one of the `others` in a title, or in a column or a heading of its own."""
        stated = re.compile(rf"(?:^\W*|[(\[/_]|\b[Ii]n |(?i:units?)\W+)({others})\b(?!\W*\d)")
        found = [(line, stated.search(" ".join(cells))) for line, cells in self.titles]
        names = self.header.cells if self.header else ()
        free = [not name or name.lower().startswith(("unit", "einheit")) for name in names]
        for line, cells in filter(None, (self.header, *self.rows)):
            own = (c for k, c in enumerate(cells) if cells is names or all(free[k : k + 1]))
            found += [(line, stated.fullmatch(cell.rstrip(")]"))) for cell in own]
        for line, match in found:
            if match:
                raise InputError(f"Line {line}: the table may be in {match[1]}; {remedy}.")

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """These columns as finite floats, `(rows, columns)`, under one decimal mark."""
        cells = [
            (row.line, row.cells[k].replace(_MINUS, "-")) for row in self.rows for k in columns
        ]
        mark = _decimal_mark(cells, self.delimiter)
        values = [_parse(line, text, mark) for line, text in cells]
        return np.reshape(values, (len(self.rows), len(columns)))


def read_table(file: Path, is_header: Callable[[Sequence[str]], bool], min_columns: int) -> Table:
    """Read the table below the first row that `is_header` accepts, or else a table of numbers.

    Titles above the table, empty rows and comments that start with `#` are skipped. Call this
    inside `reading`, which adds the file's name to the errors.
    """
    text, split = read_text(file), {}
    for delimiter in _DELIMITERS:
        rows, failure = split[delimiter] = split_rows(text, delimiter)
        for k, row in enumerate(rows):
            if is_header(names := _without_comment_mark(row.cells, delimiter)):
                return _table(Row(row.line, names), rows[k + 1 :], delimiter, rows[:k], failure)
    delimiter = _numeric_delimiter({mark: rows for mark, (rows, _) in split.items()}, min_columns)
    rows, failure = split[delimiter]
    first = next(k for k, row in enumerate(rows) if is_number(row.cells[0]))
    for line, cells in rows[:first]:
        if len(trimmed(cells)) >= len(trimmed(rows[first].cells)) and cells[0][:1] != "#":
            raise InputError(f"Line {line}: {', '.join(cells)} are not the expected column names.")
    return _table(None, rows[first:], delimiter, rows[:first], failure)


def is_total(row: Row) -> bool:
    return any(map(_SUMMARY.fullmatch, row.cells))


def format_table(rows: Iterable[Sequence[str]], delimiter: str) -> bytes:
    """UTF-8 text in which no cell is a formula to a spreadsheet."""
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows(map(_as_text, row) for row in rows)
    text = buffer.getvalue()
    # Excel needs the byte-order mark to recognize UTF-8, but it trips simple scripts.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_text(cell: str) -> str:
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if runs and not is_number(cell) else cell


def read_text(file: Path) -> str:
    with decoding():
        text = as_text(file.read_bytes()).removesuffix("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise InputError("It is not a text table, or is damaged; save it as CSV.")
    return text


def split_rows(text: str, delimiter: str) -> tuple[list[Row], InputError | None]:
    """The rows that are not empty, and the error that ended them early, if any."""
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # Blanks after a closing quote are harmless, but the strict reader would refuse them.
    closing = re.compile(rf'(?<=[^"{delimiter}\s]") +(?=[{delimiter}]|$)')
    lines = (closing.sub("", line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows.append(Row(line, tuple(cell.strip() for cell in cells)))
            line = reader.line_num + 1
    except csv.Error as error:
        return rows, InputError(f"Line {line}: a quote is out of place or not closed ({error}).")
    return rows, None


def _without_comment_mark(cells: tuple[str, ...], delimiter: str) -> tuple[str, ...]:
    """NumPy writes its header as a comment, while a lone `#` in a spreadsheet names a column."""
    if cells[0] == "#":
        return cells[1:] if delimiter == " " else cells
    return (cells[0].removeprefix("#").strip(), *cells[1:])


def _is_comment(cells: tuple[str, ...], width: int) -> bool:
    """A row that starts with `#`, unless that is a name like `#3` in a full row with numbers."""
    is_data = len(cells) == width and cells[0] != "#" and any(map(is_number, cells))
    return bool(COMMENT.match(cells[0])) and not is_data


def trimmed(cells: tuple[str, ...]) -> tuple[str, ...]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _numeric_delimiter(readings: dict[str, list[Row]], min_columns: int) -> str:
    """The delimiter that gives the most rows of numbers."""

    def numeric(delimiter: str) -> list[Row]:
        rows = (Row(line, trimmed(cells)) for line, cells in readings[delimiter])
        return [r for r in rows if len(r.cells) >= min_columns and all(map(is_number, r.cells))]

    candidates = {delimiter: numeric(delimiter) for delimiter in readings}
    best = max(candidates, key=lambda delimiter: len(candidates[delimiter]))
    if not candidates[best]:
        raise InputError("It has neither a header with the expected names nor rows of numbers.")
    for rows in candidates.values():
        if len(rows) == len(candidates[best]) and rows != candidates[best]:
            raise InputError(f"Line {rows[0].line}: the columns are ambiguous; add a header.")
    return best


def _table(header: Row | None, rows: list, delimiter: str, titles: list, failure: Any) -> Table:
    if failure:
        raise failure
    header = header and Row(header.line, trimmed(header.cells))
    rows = [row for row in rows if not _is_comment(row.cells, len((header or rows[0]).cells))]
    if header and not rows:
        raise InputError(f"Line {header.line}: no rows follow the header.")
    model = header or rows[0]
    width = len(trimmed(model.cells))
    for line, cells in rows:
        count = len(trimmed(cells))
        # Between blanks, nothing shows which cell was left out.
        if count > width or (count < width and delimiter == " "):
            raise InputError(
                f"Line {line}: {count} values, where line {model.line} has {width}; "
                "with decimal commas, separate the columns by semicolons."
            )
    filled = (Row(line, (cells + ("",) * width)[:width]) for line, cells in rows)
    return Table(header, tuple(filled), delimiter, tuple(titles))


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text.replace(_MINUS, "-")) for pattern in _NUMBER.values())


def _decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> str:
    """The mark that the numbers prove. `1,234` alone proves none: it may group thousands."""
    proof: dict[str, tuple[int, str]] = {}
    undecided: dict[str, tuple[int, str]] = {}
    for line, text in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(marks) == 1:
            proof.setdefault(marks[0], (line, text))
        elif marks and (found := re.search("[.,]", text)):
            undecided.setdefault(found[0], (line, text))
    # Thousands are believed only where some number shows both marks.
    if len(proof) == 1 and any("." in text and "," in text for _, text in cells):
        return next(iter(proof))
    seen = undecided | proof
    if len(seen) == 2:
        (first, one), (line, other) = sorted(seen.values())
        raise InputError(
            f"Line {line}: {other} and {one} (line {first}) mix points and commas; "
            "use one decimal mark and no thousands separator."
        )
    if "," in seen and not proof and delimiter != ";":
        line, text = seen[","]
        raise InputError(
            f"Line {line}: the comma in {text} may mark decimals or thousands; "
            "use a decimal point and no thousands separator."
        )
    return next(iter(seen), ".")


def _parse(line: int, text: str, mark: str) -> float:
    if _NUMBER[mark].fullmatch(text):
        value = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        if math.isfinite(value):
            return value
    raise InputError(f"Line {line}: expected a number, found {repr(text) if text else 'nothing'}.")
