"""A table of the time of each frame."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from difphys._errors import InputError
from difphys.io._calibration import SECONDS
from difphys.io._delimited import Row, Table, _decode, _is_number, _split, _trimmed
from difphys.io._files import PathLike, reading
from difphys.io._frame_names import DAY

_MAX_BYTES = 10_000_000
# A line break stands for a single column, in which a comma marks decimals.
_DELIMITERS = ("\t", ";", "|", ",", " ", "\n")
_TIME = re.compile(r"time|elapsed|delta|(?<![a-z])(t|zeit|temps|tempo|tiempo)(?![a-z])")
_CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(r"(.*\d)\s*([a-zµμ]+)")


def read_times(path: PathLike) -> np.ndarray:
    """Seconds, from a column or a row of numbers or of clock times.

    Among several columns the header says which holds the times, and in what unit; without a header
    it is the one that is neither a count nor a name. Numbers without a unit are seconds.
    """
    with reading(path) as file:
        if file.stat().st_size > _MAX_BYTES:
            raise InputError("It is too large for a table of times.")
        text = _decode(file.read_bytes())
        tables = [table for delimiter in _DELIMITERS if (table := _table(text, delimiter))]
        if not tables:
            raise InputError("It holds no times; give one number of seconds on each line.")
        most = max(len(table.rows) for table in tables)
        return _choose([table for table in tables if len(table.rows) == most])


def _is_value(cell: str) -> bool:
    unit = _WITH_UNIT.fullmatch(cell)
    with_unit = unit and unit[2] in SECONDS and _is_number(unit[1])
    return bool(_is_number(cell) or _CLOCK.fullmatch(cell) or with_unit)


def _table(text: str, delimiter: str) -> Table | None:
    """The rows below titles and header, if this delimiter gives values."""
    rows, failure = _split(text, "\x1f" if delimiter == "\n" else delimiter)
    rows = [Row(line, _trimmed(cells)) for line, cells in rows]
    data = [
        k
        for k, (_, cells) in enumerate(rows)
        if any(map(_is_value, cells)) and "#" not in cells[0][:1]
    ]
    if failure or not data:
        return None

    def kinds(k: int) -> list[bool]:
        return list(map(_is_value, rows[k].cells))

    # A title may hold a number too, but not in the places where most rows do.
    usual = kinds(data[len(data) // 2])
    first = next(k for k in data if kinds(k) == usual or all(kinds(k)))
    body = [row for row in rows[first:] if not row.cells[0].startswith("#")]
    if delimiter != "\n" and all(len(row.cells) == 1 for row in body) and delimiter not in text:
        return None
    header = rows[first - 1] if first else None
    if header and header.cells[0] == "#" and delimiter == " ":
        header = Row(header.line, header.cells[1:])
    if len(body) == 1 and len(body[0].cells) > 2:
        line, cells = body[0]
        label = None if _is_value(cells[0]) else Row(line, cells[:1])
        return Table(
            label or header, tuple(Row(line, (c,)) for c in cells[bool(label) :]), delimiter
        )
    return Table(header, tuple(body), ";" if delimiter == "\n" else delimiter)


def _choose(tables: list[Table]) -> np.ndarray:
    """The times on which all readings of the text agree, or else those that fit the header."""
    readings, failures = [], []
    for table in tables:
        try:
            readings.append((table, _times(table)))
        except InputError as failure:
            failures.append(failure)
    if not readings:
        raise failures[-1] if len(tables[-1].rows[0].cells) == 1 else failures[0]
    if any(table.delimiter != "," for table, _ in readings):
        readings = [r for r in readings if r[0].delimiter != "," or not _splits_decimals(r[0])]
    table, times = readings[0]
    if all(np.array_equal(times, other) for _, other in readings) or table.delimiter != ",":
        return times
    if (table.header and len(table.header.cells) == 2) or len(
        {len(r.cells[-1]) for r in table.rows}
    ) > 1:
        return times
    line, cells = table.rows[-1]
    raise InputError(
        f"Line {line}: {','.join(cells)} may be one number or two; add a header that names the "
        "columns, or use decimal points."
    )


def _splits_decimals(table: Table) -> bool:
    if table.header and len(table.header.cells) == 1 and _names_time(table.header.cells[0]):
        return True
    return any(re.match(r"0\d+$", row.cells[-1]) for row in table.rows)


def _names_time(name: str) -> bool:
    return bool(_TIME.search(name.lower())) or name.lower().strip("#()[] ") in SECONDS


def _times(table: Table) -> np.ndarray:
    width = len(table.rows[0].cells)
    for line, cells in table.rows:
        if len(cells) != width:
            raise InputError(
                f"Line {line}: {len(cells)} values, where line {table.rows[0].line} has {width}."
            )
    names = table.header.cells if table.header else ()
    names = (" ".join(names),) if width == 1 else names if len(names) == width else ("",) * width
    column = _column(table, names)
    times = _seconds(table, column, _unit(names[column]))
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
        raise InputError(
            f"Line {table.rows[0].line}: it is not clear which column holds the times; name one "
            "column 'time'."
        )
    return columns[0]


def _counts(table: Table, column: int) -> bool:
    cells = [row.cells[column] for row in table.rows]
    return all(map(str.isdecimal, cells)) and set(np.diff(list(map(int, cells)))) <= {1}


def _rises(table: Table, column: int) -> bool:
    with contextlib.suppress(InputError):
        return bool((np.diff(_seconds(table, column, 1.0)) > 0).all())
    return False


def _unit(name: str) -> float:
    """That of a column's name, such as `time (ms)` or `t_min`."""
    words = re.findall(r"[a-zµμ]+", name.lower())
    if not _names_time(name) or ":" in name:
        return 1.0
    if units := [SECONDS[word] for word in words if word in SECONDS]:
        return units[-1]
    if _TIME.fullmatch(words[0]) and (stated := re.search(r"[(\[](.+)[)\]]", name)):
        raise InputError(f"The unit of time '{stated[1]}' is not known; use ms, s, min or h.")
    return 1.0


def _seconds(table: Table, column: int, unit: float) -> np.ndarray:
    cells = [row.cells[column] for row in table.rows]
    if any(map(_CLOCK.fullmatch, cells)):
        times = np.array([_clock(row.line, row.cells[column]) for row in table.rows])
        return times + DAY * np.cumsum(np.diff(times, prepend=0) < -DAY / 2)
    parts = [
        (m[1], SECONDS[m[2]])
        if (m := _WITH_UNIT.fullmatch(cell)) and m[2] in SECONDS
        else (cell, unit)
        for cell in cells
    ]
    rows = tuple(Row(row.line, (part[0],)) for row, part in zip(table.rows, parts, strict=True))
    return Table(None, rows, table.delimiter).numbers([0])[:, 0] * [part[1] for part in parts]


def _clock(line: int, text: str) -> float:
    match = _CLOCK.fullmatch(text)
    hours, minutes, seconds = (
        (float(x.replace(",", ".")) for x in match.groups()) if match else [99] * 3
    )
    if hours > 23 or minutes > 59 or seconds >= 60:
        raise InputError(f"Line {line}: {text!r} is an impossible clock time.")
    return 3600 * hours + 60 * minutes + seconds
