"""What `difphys chemokine` reads. Imports JAX, so the command imports it late."""

from pathlib import Path

import numpy as np

from difphys.applications.chemokine import check_sources, screen
from difphys.errors import InputError
from difphys.io import blaming, read_image


def read_inputs(
    path: Path, sources: Path, saturation: float | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The image and the mask as (rows, columns), both checked, and what the readers assumed."""
    image, notes = _read(path)
    stored, more = _read(sources)
    with blaming(sources, "read"):
        mask, remarks = _as_fractions(stored, sources.suffix.lower() in (".jpg", ".jpeg"))
        check_sources(mask, image.shape)
    with blaming(path, "read"):
        screen(image, mask, saturation)
    return image, mask, notes + more + [f"{sources.name}: {remark}" for remark in remarks]


def _read(path: Path) -> tuple[np.ndarray, list[str]]:
    image = read_image(path)
    if image.dim != 2:
        raise InputError(f"{path}: It is a volume; save one slice, or a projection.")
    return image.data.T, [f"{path.name}: {note}" for note in image.notes]


def _as_fractions(stored: np.ndarray, lossy: bool) -> tuple[np.ndarray, list[str]]:
    """A mask may be binary, a label for each vessel, or have soft edges."""
    if not (np.isfinite(stored).all() and stored.min() >= 0):
        raise InputError("The mask holds negative numbers or NaN; it must be zero off the sources.")
    levels = np.unique(stored)
    top = float(levels[-1])
    if lossy:
        return stored > top / 2, []
    if len(levels) > 2 and (top <= 1 or top in (255, 65535) or (levels % 1).any()):
        return stored / top, ["Gray values were taken as the fraction of a pixel in a vessel."]
    return stored > 0, ["All labels above zero were taken as vessels."] * (len(levels) > 2)
