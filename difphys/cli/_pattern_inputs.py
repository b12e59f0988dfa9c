"""What `difphys pattern` reads. Imports JAX, so the command imports it late."""

from pathlib import Path

import numpy as np

from difphys.applications.patterns import check_picture
from difphys.errors import InputError
from difphys.io import blaming, read_picture

Box = tuple[int, int, int, int]


def read_inputs(
    paths: list[Path], box: Box | None, invert: bool
) -> tuple[list[np.ndarray], list[str]]:
    """The pictures as rows of gray values, and what was done to them."""
    pictures: list[np.ndarray] = []
    notes: dict[str, None] = {}
    for path in paths:
        image = read_picture(path, contrast=True)
        with blaming(path, "read"):
            rows = _crop(np.asarray(image.data).T, box).astype(np.float64)
            check_picture(rows, like=pictures[0] if pictures else None)
        pictures.append(-rows if invert else rows)
        notes |= dict.fromkeys(image.notes)
    return pictures, list(notes)


def _crop(rows: np.ndarray, box: Box | None) -> np.ndarray:
    height, width = rows.shape
    left, top, right, bottom = box or (0, 0, width, height)
    if right > width or bottom > height:
        raise InputError(f"The box of --crop reaches outside its {width} x {height} pixels.")
    return rows[top:bottom, left:right]
