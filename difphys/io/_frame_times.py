"""A table of the time of each frame."""

import contextlib
import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from difphys.errors import InputError
from difphys.io._calibration import SECONDS
from difphys.io._delimited import COMMENT, Row, Table, is_number, is_total, read_text, split_rows
from difphys.io._files import PathLike, check_input_file, reading
from difphys.io._frame_names import DAY

_MAX_BYTES = 10_000_000
_MAX_NUMBER = 1e20  # above a date in microseconds, and far from overflow
# A line break stands for a single column, in which a comma marks decimals.
_DELIMITERS = ("\t", ";", "|", ",", "\n", " ")
_TIME = re.compile(r"time|elapsed|delta|(?<![a-z])(t|zeit|temps|tempo|tiempo)(?![a-z])")
_ODD = re.compile(r"milli|mi[ck]ros?e|minut|stund|heure|(?<![a-z])(ns|d|days?|frames)(?![a-z])")
_OTHERS = "|".join([*(name for name, size in SECONDS.items() if size != 1), "ns", "days?"])
_COUNT = re.compile(r"(frame|index|slice|image)s?\b(?![ _]time$)")
_CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(rf"(.*\d)\s*({'|'.join(SECONDS)})\b")


def read_times(path: PathLike) -> np.ndarray:
    """Seconds, from a column or a row of numbers or of clock times.

    Among several columns the header says which holds the times, and in what unit; without a header
    it is the one that is neither a count nor a name. Numbers without a unit are seconds.
    """
    with reading(path) as file:
        check_input_file(file, _MAX_BYTES)
        text = re.sub(r"""(?m)^[ \t,;|"`]+(?=\r|$)""", "", read_text(file))
        tables = {mark: table for mark in _DELIMITERS if (table := _table(text, mark))}
        if not tables:
            raise InputError("It holds no times; give one number of seconds on each line.")
        best = max(tables, key=lambda mark: _merit(tables[mark]))
        if best == "," and "\n" in tables and _merit(tables["\n"]) == _merit(tables[","]):
            return _one_column_or_two(tables["\n"], tables[","])
        return _times(tables[best])


def _is_value(cell: str) -> bool:
    number = match[1] if (match := _WITH_UNIT.fullmatch(cell)) else cell
    return is_number(number) or bool(_CLOCK.fullmatch(cell))


def _kinds(row: Row) -> tuple[bool, ...]:
    """Whether each cell is a value, up to the last one that is."""
    kinds = list(map(_is_value, row.cells))
    return tuple(kinds[: len(kinds) - kinds[::-1].index(True) if any(kinds) else 1])


def _table(text: str, delimiter: str) -> Table | None:
    """The rows below titles and header, if this delimiter gives values."""
    rows, failure = split_rows(text, "\x1f" if delimiter == "\n" else delimiter)
    rows = [row for row in rows if not (is_total(row) and any(_kinds(row)))] or rows
    kinds = [() if COMMENT.match(row.cells[0]) else _kinds(row) for row in rows]
    if failure or not any(map(any, kinds)):
        return None
    # A title may hold a number too, but not in the places where most rows do.
    usual = Counter(filter(any, reversed(kinds))).most_common(1)[0][0]
    if len(usual) == 1 and delimiter != "\n" and delimiter not in "".join(text.splitlines()[-2:]):
        return None
    first = next(k for k, kind in enumerate(kinds) if kind == usual or (kind and all(kind)))
    # A damaged first row must not pass for a title.
    above = [k for k in range(first) if _is_header(rows[k].cells, len(usual))]
    first = above[-1] + 1 if above else first
    body = [row for row, kind in zip(rows[first:], kinds[first:], strict=True) if kind]
    header = rows[first - 1] if first else None
    if header and first - 2 in above:  # names, and their units below
        pairs = zip_longest(rows[first - 2].cells, header.cells, fillvalue="")
        header, first = Row(header.line, tuple(map(" ".join, pairs))), first - 1
    elif header and delimiter == " ":  # neither a comment's mark nor a unit is a column
        names = re.findall(r"\S+(?: [(\[].*?[)\]])?", " ".join(header.cells).lstrip("# "))
        header = Row(header.line, tuple(names))
    if len(body) == 1 and len(usual) > 2:
        line, cells = body[0]
        header = header if usual[0] else Row(line, cells[:1])
        body = [Row(line, (cell,)) for cell in cells[not usual[0] :] if cell]
    return Table(header, tuple(body), ";" if delimiter == "\n" else delimiter, tuple(rows[:first]))


def _is_header(cells: tuple[str, ...], width: int) -> bool:
    named = any(map(_names_time, cells)) and not any(map(_is_value, cells))
    return named and len(cells) >= width and (width > 1 or len(cells[0].split()) < 3)


def _merit(table: Table) -> tuple[bool, int, int]:
    """A header that names the time among several columns; many like rows; little text in them."""
    usual, count = Counter(map(_kinds, table.rows)).most_common(1)[0]
    names = table.header.cells if table.header else ()
    # In `Time, s` and `time (s)`, the unit is no column.
    named = [name for name in names if name.lower().strip("()[]") not in SECONDS]
    spare = len(named) - len(usual)  # empty columns at the end, which blanks cannot show
    fits = spare == 0 or (spare > 0 and table.delimiter != " ")
    headed = len(usual) > 1 and fits and any(map(_names_time, named))
    return headed, count * any(usual), -usual.count(False)


def _one_column_or_two(one: Table, two: Table) -> np.ndarray:
    """For rows such as `1,5`, which may also be a frame's number and its time."""
    last = [row.cells[-1] for row in two.rows]
    named = one.header is not None and _names_time(one.header.cells[0])
    pairs = all(len(row.cells) == 2 for row in two.rows) and _counts(two, 0) and _rises(two, 1)
    if named or not pairs or any(re.match(r"0\d", cell) for cell in last):
        return _times(one)
    if len(set(map(len, last))) > 1:
        return _times(two)
    line, cells = one.rows[-1]
    raise InputError(
        f"Line {line}: {cells[0]} may be one number or two; add a header that names the columns, "
        "or use decimal points."
    )


def _names_time(name: str) -> bool:
    return bool(_TIME.search(name.lower())) or name.lower().strip("#()[] ") in SECONDS


def _times(table: Table) -> np.ndarray:
    width = max(len(_kinds(row)) for row in table.rows)
    table = table._replace(rows=tuple(Row(k, cells + ("",) * width) for k, cells in table.rows))
    names = table.header.cells if table.header else ()
    names = names if len(names) >= width else ("",) * width
    column = _column(table, names)
    if _COUNT.match(names[column].lower()) and _counts(table, column):
        raise InputError("It numbers the frames, but has no times for them.")
    if (unit := _unit(names[column])) is None:
        # The unit in another column's name is that column's own.
        titles = table.titles[: len(table.titles) - bool(names[column])]
        table._replace(titles=titles).check_units(_OTHERS, "say so in the name of the column")
    times = _seconds(table, column, unit or 1.0)
    for (line, cells), step in zip(table.rows[1:], np.diff(times), strict=True):
        if step <= 0:
            raise InputError(f"Line {line}: the times must rise, but {cells[column]} does not.")
    return times


def _column(table: Table, names: Sequence[str]) -> int:
    usual = table.rows[len(table.rows) // 2].cells
    columns = [k for k, cell in enumerate(usual) if _is_value(cell)]
    named = [k for k in columns if _names_time(names[k])]
    columns = named or columns
    if len(columns) > 1:
        columns = [k for k in columns if not _counts(table, k)] or columns[-1:]
    if len(columns) > 1 and named:
        columns = [k for k in columns if _rises(table, k)] or columns[:1]
    if len(columns) != 1:
        raise InputError("It is not clear which column holds the times; name one column 'time'.")
    return columns[0]


def _counts(table: Table, column: int) -> bool:
    # Before an empty column, a comma passes for a decimal one.
    cells = [row.cells[column].rstrip(",") for row in table.rows]
    whole = all(cell.isdecimal() and len(cell) < 19 for cell in cells)
    return whole and set(np.diff(list(map(int, cells)))) <= {1}


def _rises(table: Table, column: int) -> bool:
    with contextlib.suppress(InputError):
        return bool((np.diff(_seconds(table, column, 1.0)) > 0).all())
    return False


def _unit(name: str) -> float | None:
    """That of a column's name, such as `time (ms)`, `TimeMs` or `t_min`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?i:(?<=time)|[(\[]?h+:m+:s+\S*)", " ", name).lower()
    # This may be a title. There a number is an amount, such as an exposure, and a letter a label.
    if not (timed := _names_time(name)):
        text = re.sub(r"[(\[][^)\]]*[)\]]\W*\d.*|\d ?[a-zµμ]+|\b[hm]\b", "", text)
    units = {SECONDS[word] for word in re.findall(r"[a-zµμ']+", text) if word in SECONDS}
    expected = re.search(r"\[|\b(time|t|zeit) *([(/]|in )", text) or (timed and _ODD.search(text))
    if len(units) > 1 or _WITH_UNIT.search(text) or (expected and not units):
        raise InputError(f"The unit of time in '{name}' is not known; use ms, s, min or h.")
    return units.pop() if units else None


def _seconds(table: Table, column: int, unit: float) -> np.ndarray:
    cells = [row.cells[column] for row in table.rows]
    if any(map(_CLOCK.fullmatch, cells)):
        times = np.array([_clock(row.line, row.cells[column]) for row in table.rows])
        return times + DAY * np.cumsum(np.diff(times, prepend=0) < -DAY / 2)
    parts = [m.groups() if (m := _WITH_UNIT.fullmatch(cell)) else (cell, "") for cell in cells]
    rows = tuple(Row(row.line, (part[0],)) for row, part in zip(table.rows, parts, strict=True))
    numbers = Table(None, rows, table.delimiter).numbers([0])[:, 0]
    if (too_large := np.abs(numbers) > _MAX_NUMBER).any():
        line, (text,) = rows[too_large.argmax()]
        raise InputError(f"Line {line}: {text} is too large for a time.")
    return numbers * [SECONDS.get(own, unit) for _, own in parts]


def _clock(line: int, text: str) -> float:
    fields = [float(x.replace(",", ".")) for x in text.split(":")] if _CLOCK.fullmatch(text) else 99
    if np.greater_equal(fields, (24, 60, 60)).any():
        raise InputError(f"Line {line}: {text!r} is an impossible clock time.")
    return np.dot(fields, (3600, 60, 1))
