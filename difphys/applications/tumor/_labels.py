"""What the numbers in a segmentation mean."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from difphys.errors import InputError
from difphys.grid import Image

EDEMA, CORE = 1, 2  # in a map of grades; 0 is healthy

Meanings = dict[str, tuple[int, ...]]

_TUMOR = {"core": (1, 3, 4), "edema": (2,)}
_BESIDE_TUMOR = {"gray": (5,), "white": (6,), "fluid": (7, 8)}
_TISSUE_ALONE: Meanings = {"fluid": (1,), "gray": (2,), "white": (3,)}
_ARGUMENTS = {"segmentation": "segmentation", "second scan": "second", "tissue map": "tissue"}
_MAX_UNKNOWN = 20  # more distinct values than this are taken for intensities

Numbers = int | Iterable[int] | None


@dataclasses.dataclass(frozen=True)
class Labels:
    """The labels of each class, where they are not the usual ones. 0 is the background.

    Attributes:
        core: by default 1, 3 and 4, which covers BraTS before and since 2023.
        edema: by default 2.
        gray, white, fluid: in the tissue map, or without one in the segmentation. By default 2, 3
            and 1 in a map with no other labels, or else 5, 6, and 7 and 8. For probabilities they
            are the maps' numbers, from 1.
        ignore: labels of the segmentation that mean nothing here.
    """

    core: Numbers = None
    edema: Numbers = None
    gray: Numbers = None
    white: Numbers = None
    fluid: Numbers = None
    ignore: Numbers = None

    def given(self, *names: str) -> Meanings:
        values = {name: getattr(self, name) for name in names}
        return {
            name: tuple(int(n) for n in (value if isinstance(value, Iterable) else [value]))
            for name, value in values.items()
            if value is not None
        }

    def of_segmentation(self, holds_tissue: bool) -> Meanings:
        given = self.given(*_TUMOR, "ignore", *(_BESIDE_TUMOR if holds_tissue else ()))
        return _completed(given, _TUMOR | _BESIDE_TUMOR)

    def of_tissue(self, present: np.ndarray) -> Meanings:
        """A map with labels from 5 up is a patient's, in which a tumor may hide the tissue."""
        usual = _TISSUE_ALONE if present.max() < 5 else _BESIDE_TUMOR | _TUMOR
        return _completed(self.given(*_TISSUE_ALONE), usual)


def _completed(given: Meanings, usual: Meanings) -> Meanings:
    taken = [n for numbers in given.values() for n in set(numbers)]
    if twice := sorted({n for n in taken if taken.count(n) > 1}):
        raise InputError(f"The label {twice[0]} is given two meanings.")
    return {name: tuple(n for n in usual[name] if n not in taken) for name in usual} | given


def values_in(image: Image) -> np.ndarray:
    """The distinct values other than zero."""
    flat = image.data.ravel("K")
    return np.unique(flat[flat != 0])


def check_known(present: np.ndarray, meanings: Meanings, role: str, options: str) -> None:
    unknown = present[~np.isin(present, [n for numbers in meanings.values() for n in numbers])]
    if np.isnan(unknown).any():
        raise InputError(f"The {role} holds NaN, which is no label.", _ARGUMENTS[role])
    if len(unknown) > _MAX_UNKNOWN or (unknown != np.rint(unknown)).any():
        raise InputError(
            f"The {role} has {len(present)} different values, from {present[0]:g} to "
            f"{present[-1]:g}, so it looks like an intensity image. A label map is needed.",
            _ARGUMENTS[role],
        )
    if len(unknown):
        known = "; ".join(f"{name} {listed(ns)}" for name, ns in meanings.items() if ns)
        raise InputError(
            f"The {role} has unknown labels: {listed(unknown)}. The known ones are: {known}. "
            f"Say what they mean with {options}.",
            _ARGUMENTS[role],
        )


def grades_of(image: Image, meanings: Meanings, role: str) -> np.ndarray:
    """`CORE`, `EDEMA` or 0 in each voxel."""
    present = values_in(image)
    check_known(present, meanings, role, "`core`, `edema`, `gray`, `white`, `fluid` or `ignore`")
    grades = np.zeros_like(image.data, np.uint8)
    for name, grade in (("edema", EDEMA), ("core", CORE)):
        for label in meanings[name]:
            grades[image.data == label] = grade
    if not grades.any():
        raise InputError(
            f"The {role} holds no tumor: no voxel has a label of the core "
            f"({listed(meanings['core'])}) or of edema ({listed(meanings['edema'])}).",
            _ARGUMENTS[role],
        )
    return grades


def listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{n:g}" for n in numbers) or "none"
