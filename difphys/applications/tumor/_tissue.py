"""White and gray matter at the segmentation's voxels, also where the tumor hides them."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from difphys.applications.tumor._labels import Labels, Meanings, check_known, listed, values_in
from difphys.applications.tumor._voxels import Window
from difphys.errors import InputError
from difphys.grid import Image, extent, nearest_known

_LEAST_OVERLAP, _GOOD_OVERLAP = 0.1, 0.8
_MAX_LABELS = 40  # more distinct values than this are taken for probabilities
_BLEND = 6.0  # mm, over which the surroundings are averaged to fill the tumor


@dataclasses.dataclass(frozen=True)
class Tissue:
    """The shares of white and gray matter in a window, and where they came from."""

    white: np.ndarray
    gray: np.ndarray
    source: str
    notes: tuple[str, ...] = ()

    @property
    def inside(self) -> np.ndarray:
        return self.white + self.gray >= 0.5


def tissue_of(
    window: Window, tumor: np.ndarray, maps: Sequence[Image], labels: Labels, own: Meanings
) -> Tissue:
    """From the `maps`, or else from the segmentation, whose labels mean `own`, or else uniform."""
    if maps:
        _check_overlap(window, tumor, maps)
        present = values_in(maps[0])
        whole = len(present) <= _MAX_LABELS and (present == np.rint(present)).all()
        if len(maps) == 1 and whole:
            tissue = _from_labels(window, maps[0], present, labels)
        else:
            tissue = _from_probabilities(window, maps, labels)
        tissue = dataclasses.replace(tissue, notes=(*_coverage(tissue, tumor), *tissue.notes))
    else:
        data = window.cut(window.source.data)
        white, gray = (np.isin(data, own[name]).astype(np.float32) for name in ("white", "gray"))
        if not (white.any() or gray.any()):
            note = (
                "No tissue map was given, so the tissue is uniform: the tumor grows alike in all "
                "directions, and neither the skull nor unlabeled fluid stops it."
            )
            white = (~np.isin(data, own["fluid"])).astype(np.float32)
            return Tissue(white, gray, "uniform", (note,))
        tissue = Tissue(white, gray, "segmentation")
    return _filled(tissue, tumor, window.spacing)


def _check_overlap(window: Window, tumor: np.ndarray, maps: Sequence[Image]) -> None:
    if any(image.dim != tumor.ndim for image in maps):
        raise InputError(f"The tissue map must be {tumor.ndim}D, as the segmentation is.", "tissue")
    voxels = np.argwhere(tumor)
    points = window.to_world(voxels[:: 1 + len(voxels) // 5000] * window.spacing)
    covered = np.zeros(len(points), bool)
    for image in maps:
        to_index = np.linalg.inv(image.affine)[:-1]
        index = to_index[:, :-1] @ points.T + to_index[:, -1:]
        covered |= ndimage.map_coordinates(image.data, index, float, 0) > 0
    if covered.mean() < _LEAST_OVERLAP:
        raise InputError(
            f"The tissue map does not overlap the tumor: it covers {covered.mean():.0%} of it. The "
            f"tumor is centered at ({listed(points.mean(axis=0).round())}) mm in the world. "
            "Register the map to the patient first.",
            "tissue",
        )


def _from_labels(window: Window, image: Image, present: np.ndarray, labels: Labels) -> Tissue:
    meanings = labels.of_tissue(present)
    check_known(present, meanings, "tissue map", "`gray`, `white` and `fluid`")
    if not np.isin(present, meanings["white"] + meanings["gray"]).any():
        raise InputError(
            f"The tissue map has no white or gray matter: its labels are {listed(present)}. Say "
            "which they are with `white` and `gray`.",
            "tissue",
        )
    data = window.sample(image, image.data.astype(np.int32), 0)
    white, gray = (np.isin(data, meanings[name]).astype(np.float32) for name in ("white", "gray"))
    return Tissue(white, gray, "labels")


def _from_probabilities(window: Window, maps: Sequence[Image], labels: Labels) -> Tissue:
    shares = [_probability(image) for image in maps]
    numbers, notes = labels.given("gray", "white"), []
    if not numbers and len(maps) == 2:
        depths = [_compactness(share, image) for share, image in zip(shares, maps, strict=True)]
        first_is_white = depths[0] > depths[1]
        numbers = {"white": (2 - first_is_white,), "gray": (1 + first_is_white,)}
        notes.append(
            f"Tissue map {numbers['white'][0]} lies deeper, so it was taken as white matter."
        )
    if "white" not in numbers or not all(0 < n <= len(maps) for ns in numbers.values() for n in ns):
        raise InputError(
            f"The tissue map is no label map, and holds {len(maps)} map(s) of probabilities or "
            "intensities. Give one for gray and one for white matter, or say by their numbers, "
            "from 1, which is `white` and which is `gray`.",
            "tissue",
        )
    white, gray = (
        sum(
            (window.sample(maps[n - 1], shares[n - 1], 1) for n in numbers.get(name, ())),
            np.zeros(window.shape, np.float32),
        )
        for name in ("white", "gray")
    )
    total = np.maximum(white + gray, 1)
    return Tissue(white / total, gray / total, "probabilities", tuple(notes))


def _probability(image: Image) -> np.ndarray:
    values = np.nan_to_num(image.data.astype(np.float32))
    low, high = values.min(), values.max()
    full = next((scale for scale in (1, 100, 255) if high <= 1.1 * scale), None)
    if full is None or low < -0.1 * full:
        raise InputError(
            f"The tissue map has values from {low:g} to {high:g}, so it looks like an intensity "
            "image. It must hold labels, or probabilities up to 1, 100 or 255.",
            "tissue",
        )
    return np.clip(values / full, 0, 1)


def _compactness(share: np.ndarray, image: Image) -> float:
    """Minus the variance of position, which is less for white matter than for the gray."""
    total = 0.0
    for axis, h in enumerate(image.spacing):
        profile = np.moveaxis(share, axis, 0).sum(axis=tuple(range(1, share.ndim))) + 1e-9
        total += float(np.cov(h * np.arange(len(profile)), aweights=profile, ddof=0))
    return -total


def _coverage(tissue: Tissue, tumor: np.ndarray) -> list[str]:
    share = np.mean(tissue.inside[tumor])
    if share >= _GOOD_OVERLAP:
        return []
    return [
        f"{1 - share:.0%} of the tumor lies over the tissue map's fluid or outside its brain, and "
        "was taken to be tissue. Check that the map is registered to the patient."
    ]


def _filled(tissue: Tissue, tumor: np.ndarray, spacing: Sequence[float]) -> Tissue:
    """All of the tumor is tissue. Where the map has none, it is a blend of what lies around."""
    near = extent(tumor, np.array(spacing), 3 * _BLEND)
    white, gray = tissue.white.copy(), tissue.gray.copy()
    total, inside = white[near] + gray[near], tumor[near]
    known = total >= 0.5
    share = np.ones(known.shape, np.float32)
    if known.any():
        share = white[near] / np.maximum(total, 0.5)
        blend = ndimage.gaussian_filter(
            share[nearest_known(known, spacing)], _BLEND / np.array(spacing)
        )
        share = np.clip(np.where(known, share, blend), 0, 1)
    white[near][inside], gray[near][inside] = share[inside], 1 - share[inside]
    return dataclasses.replace(tissue, white=white, gray=gray)
