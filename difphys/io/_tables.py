"""Tables of points."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from difphys._errors import InputError
from difphys.io._delimited import Row, format_table, read_table
from difphys.io._files import PathLike, atomic, blaming, reading

TABLE_EXTENSIONS = (".csv", ".tsv", ".txt")

_MILLIMETRES, _PIXELS = "mm", r"px|pixels?|vox|voxels?"
_AXIS = re.compile(
    rf"([xyz])[\s_]*(?:[(\[]\s*(.*?)\s*[)\]]|/?\s*([cmuµμn]?m|{_PIXELS}))?", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Points:
    """`coordinates`, of shape `(count, dim)`, and the other columns as `(name, cells)` pairs.

    A coordinate that is not known is NaN, and is written as an empty cell.
    """

    coordinates: np.ndarray
    columns: tuple[tuple[str, tuple[str, ...]], ...] = ()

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
        if table.header is None:
            line, cells = table.rows[0]
            if len(cells) not in (2, 3):
                raise InputError(
                    f"Line {line}: {len(cells)} columns and no header; name the columns x, y and z."
                )
            return Points(table.numbers(range(len(cells))))
        axes = _axis_columns(table.header, pixels)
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
        [*map(_cell, position), *(cells[k] for _, cells in points.columns)]
        for k, position in enumerate(points.coordinates.tolist())
    ]
    with blaming(path, "written") as file, atomic(file, overwrite) as stream:
        stream.write(format_table([names, *rows], "\t" if file.suffix.lower() == ".tsv" else ","))


def _cell(number: float) -> str:
    return "" if math.isnan(number) else repr(number)


def _axis(name: str) -> str | None:
    match = _AXIS.fullmatch(name)
    return match[1].lower() if match else None


def _names_axes(cells: Sequence[str]) -> bool:
    return {"x", "y"} <= set(map(_axis, cells))


def _axis_columns(header: Row, pixels: bool) -> list[int]:
    wanted, word = (_PIXELS, "pixels") if pixels else (_MILLIMETRES, "millimetres")
    matches = [_AXIS.fullmatch(name) for name in header.cells]
    axes = [
        match[1].lower() if match and re.fullmatch(f"|{wanted}", _unit(match)) else None
        for match in matches
    ]
    for match, axis in zip(matches, axes, strict=True):
        if axis and axes.count(axis) > 1:
            raise InputError(f"Line {header.line}: more than one column is named {axis}.")
        if match and match[1].lower() not in axes:
            raise InputError(f"Line {header.line}: the column {match[0]!r} is not in {word}.")
    return [axes.index(axis) for axis in "xyz" if axis in axes]


def _unit(match: re.Match[str]) -> str:
    return (match[2] or match[3] or "").lower()
