"""Tables of points."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from difphys._errors import InputError
from difphys.io._delimited import Row, format_table, read_table
from difphys.io._streams import PathLike, atomic, reading, writing

_AXIS = re.compile(r"([xyz])[\s_]*(mm|\(mm\)|\[mm\]|/\s*mm)?", re.IGNORECASE)
_AXIS_IN_OTHER_UNIT = re.compile(r"[xyz]\s*[(\[].*|[xyz][\s_]+([cuµμn]?m|px)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Points:
    """`coordinates`, of shape `(count, dim)`, and the other columns as `(name, cells)` pairs."""

    coordinates: np.ndarray
    columns: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def __post_init__(self) -> None:
        coordinates = np.array(self.coordinates, float)
        if coordinates.shape[1:] not in ((2,), (3,)):
            raise InputError(f"points have shape (count, 2 or 3), not {coordinates.shape}")
        if not np.isfinite(coordinates).all():
            raise InputError("the coordinates of points must be finite")
        for name, cells in self.columns:
            if len(cells) != len(coordinates):
                raise InputError(f"column {name!r} has {len(cells)} cells, not {len(coordinates)}")
        coordinates.flags.writeable = False
        object.__setattr__(self, "coordinates", coordinates)


def read_points(path: PathLike) -> Points:
    """Read a table with columns x, y and perhaps z. Without a header it must have no others."""
    with reading(path) as file:
        table = read_table(file, _names_axes, min_columns=2)
        if table.header is None:
            line, cells = table.rows[0]
            if len(cells) not in (2, 3):
                raise InputError(
                    f"line {line}: {len(cells)} columns and no header; name the columns x, y and z"
                )
            return Points(table.numbers(range(len(cells))))
        axes = _axis_columns(table.header)
        others = tuple(
            (name, tuple(row.cells[k] for row in table.rows))
            for k, name in enumerate(table.header.cells)
            if k not in axes
        )
        return Points(table.numbers(axes), others)


def write_points(path: PathLike, points: Points, overwrite: bool = False) -> None:
    """Write x, y[, z] without rounding, then the other columns: with commas, or tabs for `.tsv`."""
    names = [*"xyz"[: points.coordinates.shape[1]], *(name for name, _ in points.columns)]
    rows = [
        [*map(repr, position), *(cells[k] for _, cells in points.columns)]
        for k, position in enumerate(points.coordinates.tolist())
    ]
    with writing(path) as file, atomic(file, overwrite) as stream:
        stream.write(format_table([names, *rows], "\t" if file.suffix.lower() == ".tsv" else ","))


def _axis(name: str) -> str | None:
    match = _AXIS.fullmatch(name)
    return match[1].lower() if match else None


def _names_axes(cells: Sequence[str]) -> bool:
    return {"x", "y"} <= set(map(_axis, cells))


def _axis_columns(header: Row) -> list[int]:
    axes = [_axis(name) for name in header.cells]
    for name, axis in zip(header.cells, axes, strict=True):
        if axis and axes.count(axis) > 1:
            raise InputError(f"line {header.line}: more than one column is named {axis}")
        if not axis and _AXIS_IN_OTHER_UNIT.fullmatch(name) and name[0].lower() not in axes:
            raise InputError(f"line {header.line}: give {name!r} in millimetres")
    return [axes.index(axis) for axis in "xyz" if axis in axes]
