"""Where the deformable stage starts: the affine map, and the distance that suits the images."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from difphys.applications.registration._affine import fit_affine
from difphys.applications.registration._lattice import Lattice, homogeneous, transform
from difphys.applications.registration._volume import FOREGROUND, Volume
from difphys.errors import ConvergenceWarning
from difphys.optimize import Monitor, Stage

# One minus the mean local correlation. Scans of one kind come far below it at some scale, also
# under heavy noise.
UNLIKE = 0.12
_ALIKE = 0.07  # the same in the finest affine stage, where it leaves no doubt
_CURVED = 0.6  # contrasts differ if a curve leaves only this much of what a rising line does
_CLEARLY = 0.85  # a map is clearly better if it leaves this much of what another leaves unexplained
_SAME_GRAYS = 0.9  # the Bhattacharyya coefficient of two objects' histograms
_NODES = {2: 48, 3: 20}  # along each axis, for comparing maps
_APART = 0.05  # of the object's size: maps that differ by more have found different alignments
_ASIDE = 0.2  # of the image's size: a shift that should spoil any true alignment


class Start(NamedTuple):
    matrix: np.ndarray
    stages: list[Stage]
    distance: str


def find_start(
    fixed: Volume,
    moving: Volume,
    distance: str,
    matrix: np.ndarray,
    rigid: bool,
    progress: bool | Monitor,
) -> Start:
    """Fit an affine map from `matrix`. If `distance` is "auto", choose it as well."""

    def fit(name: str, chosen: str) -> Start:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return Start(*fit_affine(fixed, moving, name, matrix, rigid, progress), chosen)

    if distance in ("squared", "correlation", "mutual-information"):
        return fit(distance, distance)
    local = fit("correlation", "self-similarity")
    objectives = [stage.history[-1]["objective"] for stage in local.stages]
    if distance == "auto" and objectives[-1] <= _ALIKE:
        return local._replace(distance="correlation")
    whole = fit("mutual-information", "mutual-information" if distance == "auto" else distance)
    both = [local.matrix, whole.matrix]
    # Outlines alone can correlate well, even where they are placed wrongly.
    pairs = _pairs(fixed, moving, both)
    curved, straight = (min(score(*pair) for pair in pairs) for score in (_unexplained, _off_line))
    alike = min(objectives) <= UNLIKE or _differ_in_shape(*pairs[0])
    alike &= distance == "auto" and curved > _CURVED * straight
    # If local structure cannot even place the images, only their intensities are related.
    first, second = (_shared_information(*pair) for pair in pairs)
    if _are_apart(fixed, *both) and second * (_CLEARLY if alike else 1) > first:
        return whole
    return local._replace(distance="correlation") if alike else local


def _are_apart(fixed: Volume, one: np.ndarray, other: np.ndarray) -> bool:
    low, high = fixed.foreground()
    corners = transform(fixed.frame, np.array([*itertools.product(*zip(low, high, strict=True))]))
    gap = np.linalg.norm(transform(one - other, corners), axis=1).mean()
    return bool(gap > _APART * np.mean(high - low))


def centered(fixed: Volume, moving: Volume) -> np.ndarray:
    """The translation that takes one center of mass to the other."""
    return homogeneous(np.eye(fixed.lattice.dim), moving.center() - fixed.center())


def best_guess(fixed: Volume, moving: Volume, start: np.ndarray) -> np.ndarray:
    """`start`, unless a start from the centers of mass, perhaps turned, is clearly better."""
    dim, here, there = fixed.lattice.dim, fixed.center(), moving.center()
    candidates = [start]
    for (i, j), degrees in itertools.product(
        itertools.combinations(range(dim), 2), (0, -20, 20, -40, 40)
    ):
        turn, cos, sin = np.eye(dim), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        turn[np.ix_([i, j], [i, j])] = [[cos, -sin], [sin, cos]]
        candidates.append(homogeneous(turn, there - turn @ here))
    scores = np.array([_unexplained(*pair) for pair in _pairs(fixed, moving, candidates)])
    scores[:2] *= _CLEARLY, 0.9
    return candidates[np.argmin(scores)]


def are_related(fixed: Volume, moving: Volume, matrix: np.ndarray) -> bool:
    """Whether the moving image explains the fixed one clearly better under this map than aside."""
    lengths = _ASIDE * (fixed.lattice.end - fixed.lattice.origin)
    shifts = [sign * step for step in (fixed.frame[:-1, :-1] * lengths).T for sign in (-1, 1)]
    aside = [matrix @ homogeneous(np.eye(len(shift)), shift) for shift in shifts]
    here, *others = (_unexplained(*pair) for pair in _pairs(fixed, moving, [matrix, *aside]))
    return bool(here < _CLEARLY * np.mean(others))


def _pairs(
    fixed: Volume, moving: Volume, matrices: list[np.ndarray]
) -> list[tuple[np.ndarray, ...]]:
    """For each map, the fixed image, the warped one and their weights, on a coarse grid."""
    own = fixed.lattice
    coarse = Lattice.spanning(own.origin, own.end, _NODES[own.dim])
    detail = np.median(coarse.spacing)
    table = Lattice.spanning(moving.lattice.origin, moving.lattice.end, 4 * _NODES[own.dim])
    fixed, moving = fixed.reduced(coarse, detail), moving.reduced(table, detail)
    values = fixed.values.ravel()
    weights = np.ones_like(values) if fixed.weights is None else fixed.weights.ravel()
    pairs: list[tuple[np.ndarray, ...]] = []
    for matrix in matrices:
        to_index = np.linalg.inv(moving.affine) @ matrix @ fixed.affine
        warped = ndimage.affine_transform(
            moving.values, to_index, output_shape=coarse.shape, order=1, mode="nearest"
        )
        pairs.append((values, warped.ravel(), weights))
    return pairs


def _bins(values: np.ndarray) -> np.ndarray:
    return np.clip(values * 12, 0, 15).astype(int)


def _unexplained(fixed: np.ndarray, warped: np.ndarray, weights: np.ndarray) -> float:
    """The fixed image's variance that no function of the warped one explains."""
    bins = _bins(warped)
    means = np.bincount(bins, weights * fixed) / (np.bincount(bins, weights) + 1e-12)
    return float(weights @ (fixed - means[bins]) ** 2)


def _differ_in_shape(fixed: np.ndarray, warped: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the objects have the same gray values, but mostly in other places."""
    variance = weights @ (fixed - np.average(fixed, weights=weights)) ** 2
    one, other = (
        np.bincount(_bins(values), weights * (values > FOREGROUND), 16) + 1e-12
        for values in (fixed, warped)
    )
    overlap = np.sqrt(one * other / (one.sum() * other.sum())).sum()
    return bool(overlap > _SAME_GRAYS and _unexplained(fixed, warped, weights) > variance / 2)


def _off_line(fixed: np.ndarray, warped: np.ndarray, weights: np.ndarray) -> float:
    """The same for a rising, linear function."""
    (own, both), (_, other) = np.cov(fixed, warped, aweights=weights, bias=True)
    return float(weights.sum() * (own - max(both, 0) ** 2 / (other + 1e-12)))


def _shared_information(fixed: np.ndarray, warped: np.ndarray, weights: np.ndarray) -> float:
    joint = np.histogram2d(_bins(fixed), _bins(warped), np.arange(17), weights=weights)[0]
    joint /= joint.sum()
    one, other, both = (special.entr(p).sum() for p in (joint.sum(0), joint.sum(1), joint))
    return float(one + other - both)
