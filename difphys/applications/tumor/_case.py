"""A patient's images, checked and brought onto one grid."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from difphys.applications.tumor._fibers import Fibers, tensor_in
from difphys.applications.tumor._labels import CORE, EDEMA, Labels, grades_of, values_in
from difphys.applications.tumor._settings import Settings
from difphys.applications.tumor._tissue import Tissue, tissue_of
from difphys.applications.tumor._voxels import Box, Window
from difphys.errors import InputError
from difphys.grid import Image

REACH = 60.0  # mm around the tumor, beyond which nothing is computed
_SPECK = 0.01  # of the tumor; a smaller piece does not widen the box
_SIZES = (3.0, 400.0)  # mm, the least and the most across a tumor


@dataclasses.dataclass(frozen=True)
class Case:
    """All arrays are on the `window`.

    Attributes:
        scans: the grades of each scan's voxels.
        foci: numbers the separate pieces of the tumor in all scans, largest first, without specks.
    """

    window: Window
    scans: list[np.ndarray]
    foci: np.ndarray
    tissue: Tissue
    tensor: np.ndarray | None
    notes: tuple[str, ...]

    @property
    def voxel_volume(self) -> float:
        return math.prod(self.window.spacing)

    def has(self, grade: int) -> bool:
        return any((scan == grade).any() for scan in self.scans)

    def outlines(self, settings: Settings) -> tuple[float, float]:
        """The densities at the outlines of the whole tumor and of its core."""
        return settings.thresholds if self.has(EDEMA) else (settings.core_threshold,) * 2

    def box(self, margin: float, cells: int, finest: float = 1.0) -> Box:
        """Around the tumor. Only a small one gets cells finer than `finest`."""
        finest = min(finest, self.radius() / 10)
        return Box.around(self.foci > 0, self.window.spacing, margin, cells, finest)

    def radius(self, grade: int = EDEMA, scan: int = 0) -> float:
        """That of a ball as large as the region of at least this grade."""
        volume, dim = np.sum(self.scans[scan] >= grade) * self.voxel_volume, self.foci.ndim
        return float(volume / (np.pi * (1 if dim == 2 else 4 / 3))) ** (1 / dim)


def prepare(
    segmentation: Image,
    second: Image | None,
    maps: Sequence[Image],
    fibers: Fibers | None,
    labels: Labels,
) -> Case:
    meanings = labels.of_segmentation(holds_tissue=not maps)
    whole = Window.whole(segmentation)
    scans = [whole.cut(grades_of(segmentation, meanings, "segmentation"))]
    if second is not None:
        if second.dim != segmentation.dim:
            raise InputError(
                f"The second scan must be {segmentation.dim}D, as the first is.", "second"
            )
        scans.append(whole.sample(second, grades_of(second, meanings, "second scan"), 0))
        if not scans[1][scans[0] > 0].any():
            raise InputError(
                "The tumor in the second scan does not overlap that in the first. Register the "
                "two scans to each other.",
                "second",
            )
    window = whole.around(np.maximum.reduce(scans) > 0, REACH)
    scans = [np.ascontiguousarray(scan[window.part]) for scan in scans]
    tumor = np.maximum.reduce(scans) > 0
    foci = _pieces(tumor)
    _check_size(foci, window.spacing)
    tissue = tissue_of(window, tumor, maps, labels, meanings)
    tensor = None if fibers is None else tensor_in(window, fibers, tumor)
    notes = list(tissue.notes)
    if labels.core is None and np.isin([3, 4], values_in(segmentation)).all():
        notes.append(
            "Labels 3 and 4 both occur, and both were counted as core. If 4 is a resection cavity, "
            "this model of untreated growth does not apply."
        )
    if not any((scan == CORE).any() for scan in scans):
        notes.append("There is no core, so the density was kept below the core's threshold.")
    return Case(window, scans, foci, tissue, tensor, tuple(notes))


def _pieces(tumor: np.ndarray) -> np.ndarray:
    numbered = ndimage.label(tumor, np.ones((3,) * tumor.ndim))[0]
    sizes = np.bincount(numbered[tumor])
    order = np.argsort(-sizes, kind="stable")
    kept = order[sizes[order] >= min(_SPECK * sizes.sum(), sizes.max())]
    ranks = np.zeros(len(sizes), np.uint16)
    ranks[kept] = 1 + np.arange(len(kept))
    return ranks[numbered]


def _check_size(foci: np.ndarray, spacing: Sequence[float]) -> None:
    largest = ndimage.find_objects(foci)[0]
    across = max((part.stop - part.start) * h for part, h in zip(largest, spacing, strict=True))
    if not _SIZES[0] <= across <= _SIZES[1]:
        raise InputError(
            f"The tumor in the segmentation is {across:.3g} mm across, and the model is for "
            f"{_SIZES[0]:g} to {_SIZES[1]:g} mm. Check the labels, and the header's voxel size.",
            "segmentation",
        )
