"""Tables of points."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from difphys.errors import InputError
from difphys.io._calibration import MICROMETERS
from difphys.io._delimited import Row, Table, format_table, is_total, read_table
from difphys.io._files import PathLike, atomic, blaming, reading

TABLE_EXTENSIONS = (".csv", ".tsv", ".txt")

_PIXELS = ("px", "pixel", "pixels", "vox", "voxel", "voxels")
_MILLIMETRES = tuple(name for name, size in MICROMETERS.items() if size == 1000)
_UNITS = "|".join(map(re.escape, (*MICROMETERS, *_PIXELS)))
_AXIS = re.compile(rf"([xyz])[\s_]*(?:[(\[]\s*(.*?)\s*[)\]]|(?:/|in )?\s*({_UNITS}))?:?")


@dataclass(frozen=True, eq=False)
class Points:
    """`coordinates`, of shape `(count, dim)`, and the other columns as `(name, cells)` pairs.

    A coordinate that is not known is NaN, and is written as an empty cell.
    """

    coordinates: np.ndarray
    columns: tuple[tuple[str, tuple[str, ...]], ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        coordinates = np.array(self.coordinates, float)
        if coordinates.shape[1:] not in ((2,), (3,)):
            raise InputError(f"Points have shape (count, 2 or 3), not {coordinates.shape}.")
        if np.isinf(coordinates).any():
            raise InputError("The coordinates of points cannot be infinite.")
        for name, cells in self.columns:
            if len(cells) != len(coordinates):
                raise InputError(f"Column {name!r} has {len(cells)} cells, not {len(coordinates)}.")
        coordinates.flags.writeable = False
        object.__setattr__(self, "coordinates", coordinates)


def read_points(path: PathLike, *, pixels: bool = False) -> Points:
    """Read a table with columns x, y and perhaps z. Without a header it must have no others.

    Numbers are returned as they are. A header that states a unit other than millimetres is
    refused or, with `pixels=True`, one that states a unit other than pixels.
    """
    with reading(path) as file:
        table = read_table(file, _names_axes, min_columns=2)
        wanted, word = (_PIXELS, "pixels") if pixels else (_MILLIMETRES, "millimetres")
        others = "|".join(re.escape(u) for u in (*MICROMETERS, *_PIXELS) if u not in wanted)
        table.check_units(others, f"convert it to {word}")
        line, names = table.header or table.rows[0]
        if not table.header and len(names) not in (2, 3):
            raise InputError(f"Line {line}: {len(names)} columns and no header; name x, y and z.")
        axes = _axis_columns(table.header, wanted, word) if table.header else range(len(names))
        rows = _without_totals(table, axes)
        dropped = ", ".join(str(row.line) for row in sorted(set(table.rows) - set(rows)))
        notes = (f"Totals are no points, and were left out: line {dropped}.",) * bool(dropped)
        rest = [k for k in range(len(names)) if k not in axes]
        columns = tuple((names[k], tuple(row.cells[k] for row in rows)) for k in rest)
        return Points(table._replace(rows=rows).numbers(axes), columns, notes)


def _without_totals(table: Table, axes: Sequence[int]) -> tuple[Row, ...]:
    """`SD` or `Max` is a name, unless a total is there too. A last row that holds the sums needs no
    name, if an empty row or cell sets it apart."""
    rows, more = tuple(r for r in table.rows if not is_total(r)), {"sd", "min", "max", "median"}
    if len(rows) < len(table.rows):
        rows = tuple(r for r in rows if not more & set(map(str.lower, r.cells))) or table.rows
    values, gaps = table._replace(rows=rows).numbers(axes), np.diff([row.line for row in rows])
    is_sum = len(rows) > 2 and np.allclose(values[:-1].sum(axis=0), values[-1], 1e-4, 0)
    unnamed = [row for row in rows if "" in row.cells] == [rows[-1]]
    return rows[:-1] if is_sum and (unnamed or gaps[-1] > gaps[:-1].max()) else rows


def write_points(path: PathLike, points: Points, overwrite: bool = False) -> None:
    """Write x, y[, z] without rounding, then the other columns: with commas, or tabs for `.tsv`."""
    names = [*"xyz"[: points.coordinates.shape[1]], *(name for name, _ in points.columns)]
    rows = [
        [*map(_cell, position), *(cells[k] for _, cells in points.columns)]
        for k, position in enumerate(points.coordinates.tolist())
    ]
    with blaming(path, "written") as file, atomic(file, overwrite) as stream:
        stream.write(format_table([names, *rows], "\t" if file.suffix.lower() == ".tsv" else ","))


def _cell(number: float) -> str:
    return "" if math.isnan(number) else repr(number)


def _names_axes(cells: Sequence[str]) -> bool:
    return {"x", "y"} <= {match[1] for cell in cells if (match := _AXIS.fullmatch(cell.lower()))}


def _axis_columns(header: Row, wanted: Sequence[str], word: str) -> list[int]:
    matches = [_AXIS.fullmatch(name.lower()) for name in header.cells]
    axes = [m[1] if m and (m[2] or m[3] or wanted[0]) in wanted else None for m in matches]
    for name, match, axis in zip(header.cells, matches, axes, strict=True):
        if axis and axes.count(axis) > 1:
            raise InputError(f"Line {header.line}: more than one column is named {axis}.")
        if match and match[1] not in axes:
            raise InputError(f"Line {header.line}: the column {name!r} is not in {word}.")
    return [axes.index(axis) for axis in "xyz" if axis in axes]
