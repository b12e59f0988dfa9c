"""The registration of two images, from their headers to the fields."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from difphys._errors import ConvergenceWarning, InputError
from difphys._sharding import mesh_for
from difphys.applications.registration._affine import centered, fit_affine
from difphys.applications.registration._deformable import fit_velocity
from difphys.applications.registration._fields import Fields, make_fields
from difphys.applications.registration._settings import choose
from difphys.applications.registration._volume import (
    Intensities,
    aligned_with,
    check_overlap,
    check_pair,
    prepare,
    reversed_axes,
)
from difphys.applications.registration._warp import Field, resample, reverse_grid, warp_image
from difphys.grid import Image
from difphys.optimize._continuation import Stage
from difphys.optimize._driver import Result

# One minus the mean local correlation. Scans of one kind come far below it at some scale, also
# under heavy noise.
_UNLIKE = 0.12


@dataclasses.dataclass(frozen=True, eq=False)
class Registration:
    """The outcome of `register`. Vectors are in RAS millimetres.

    Attributes:
        warped: the moving image on the fixed grid, with its own intensities, and zero for NaN.
        displacement: on the fixed grid; `x + displacement(x)` is the matching moving point. It
            includes the affine part.
        inverse: on the moving grid; `y + inverse(y)` is the matching fixed point.
        jacobian: the determinant of that first map, by central differences on the fixed grid.
        velocity: on the fixed grid. The map is its flow for unit time, followed by `affine`.
        affine: the affine part, from the fixed to the moving world.
        mismatch: the squared difference of the images, each scaled to [0, 1], after over before.
            It says little if their contrasts differ.
        jacobian_min: the least value of `jacobian`, always positive.
        jacobian_max: the greatest.
        converged: whether the last stage met its rule on the decrease of the objective, the
            images suit the distance, and both fields could be kept from folding without weakening
            the map as a whole.
        message: how that stage ended.
        history: one entry per stage: its `name`, `converged`, `message` and `steps`, which is the
            `history` of `minimize`.
        settings: every option, as it was used.
        notes: what the user should know, such as that voxels were masked.
    """

    warped: Image = dataclasses.field(repr=False)
    displacement: Field = dataclasses.field(repr=False)
    inverse: Field = dataclasses.field(repr=False)
    jacobian: Image = dataclasses.field(repr=False)
    velocity: Field = dataclasses.field(repr=False)
    affine: np.ndarray = dataclasses.field(repr=False)
    mismatch: float
    jacobian_min: float
    jacobian_max: float
    converged: bool
    message: str
    history: list[dict[str, Any]] = dataclasses.field(repr=False)
    settings: dict[str, Any] = dataclasses.field(repr=False)
    notes: tuple[str, ...]


def register(
    fixed: Image,
    moving: Image,
    *,
    preset: str = "default",
    distance: str = "correlation",
    affine: bool | Literal["rigid"] = True,
    align_centers: bool = False,
    fixed_mask: Image | None = None,
    moving_mask: Image | None = None,
    derivatives: str = "adjoint",
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Registration:
    """Find a smooth, invertible map that aligns `moving` with `fixed`.

    Args:
        fixed: the image whose grid the results are on.
        moving: it may differ in grid, orientation and scale of intensity.
        preset: "fast", "default" or "accurate".
        distance: "correlation" (local), "squared" (difference) or "mutual-information".
        affine: whether a rigid and an affine stage come first; "rigid" for the former alone.
        align_centers: whether to start from the centers of mass, if a header cannot be trusted.
        fixed_mask: where it is not positive, the fixed image is ignored. It may have any grid.
        moving_mask: the same for the moving image.
        derivatives: "adjoint", or the slower "autodiff".
        devices: over which the deformable stages are split, such as `jax.devices()`.
        progress: whether to show progress on a terminal.
        **options: fields of `Settings`, in place of the preset's. None leaves one as it is.
    """
    settings = choose(preset, {"distance": distance, "derivatives": derivatives, **options})
    if affine not in (True, False, "rigid"):
        raise InputError(f'affine must be True, False or "rigid", not {affine!r}.')
    check_pair(fixed, moving)
    mesh = mesh_for(devices)
    reference = reversed_axes(fixed)
    target, fixed_scale, fixed_missing = prepare(reference, fixed_mask, "fixed")
    source, moving_scale, moving_missing = prepare(
        aligned_with(moving, reference), moving_mask, "moving"
    )
    if not align_centers:
        check_overlap(fixed, moving)
    notes = _warn_of_missing(fixed=fixed_missing, moving=moving_missing)

    matrix = centered(target, source) if align_centers else np.eye(fixed.dim + 1)
    history = []
    if affine:
        matrix, stages = fit_affine(
            target, source, settings.distance, matrix, affine == "rigid", progress
        )
        history += [_entry(stage.value[0], stage) for stage in stages]
    deformation, path = fit_velocity(target, source, matrix, settings, mesh, progress)
    history += [
        _entry(f"deformable, {s.value.resolution:.3g} mm", s, beta=s.value.beta)
        for s in path.stages
    ]

    fields = make_fields(deformation, matrix, reference, reversed_axes(moving), target.frame)
    displacement = Field(reverse_grid(fields.displacement), fixed.affine)
    if moving_missing:
        moving = Image(np.nan_to_num(moving.data, posinf=0, neginf=0), moving.affine)
    warped = warp_image(moving, displacement)
    converged, message, remarks = _verdict(path.result, _fault(fields, history, distance), fields)
    used = {"preset": preset, "affine": affine, "align_centers": align_centers}
    return Registration(
        warped=warped,
        displacement=displacement,
        inverse=Field(reverse_grid(fields.inverse), moving.affine),
        jacobian=Image(fields.jacobian.T, fixed.affine),
        velocity=Field(reverse_grid(fields.velocity), fixed.affine),
        affine=matrix,
        mismatch=_mismatch(fixed, fixed_scale, resample(moving, fixed), warped, moving_scale),
        jacobian_min=float(fields.jacobian.min()),
        jacobian_max=float(fields.jacobian.max()),
        converged=converged,
        message=message,
        history=history,
        settings=used | dataclasses.asdict(settings) | {"beta": path.value.beta},
        notes=notes + remarks,
    )


def _warn_of_missing(**counts: int) -> tuple[str, ...]:
    notes = tuple(
        f"The {name} image has {count} NaN or infinite voxel{'s' * (count > 1)}, which were masked."
        for name, count in counts.items()
        if count
    )
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return notes


def _entry(name: str, stage: Stage, **details: float) -> dict[str, Any]:
    outcome = {"converged": stage.converged, "message": stage.message, "steps": stage.history}
    return {"name": name, **details, **outcome}


def _fault(fields: Fields, history: list[dict[str, Any]], distance: str) -> str | None:
    """What speaks against the map, though its fit may have ended well."""
    least = min(stage["steps"][-1]["objective"] for stage in history)
    if distance == "correlation" and least > _UNLIKE:
        return (
            f"the images do not look alike at any scale (their local correlation reaches only "
            f"{1 - least:.2f}). For different kinds of scan, set the distance to "
            "mutual-information; else check their placement, and mask what only one of them shows."
        )
    if fields.strength < 1:
        return (
            f"the velocity had to be cut to {fields.strength:.0%} to keep the map from folding. "
            "Raise beta, or the margin if the deformation is very large."
        )
    if fields.num_folded:
        return f"the inverse map folds in {fields.num_folded} voxels. Raise beta."
    return None


def _verdict(
    result: Result, fault: str | None, fields: Fields
) -> tuple[bool, str, tuple[str, ...]]:
    """Whether the fit converged, how it ended, and what was done against folds."""
    if fault:
        warnings.warn(f"Not converged: {fault}", ConvergenceWarning, stacklevel=3)
        return False, f"Not converged: {fault}", ()
    note = (
        f"The velocity was smoothed around {fields.num_smoothed} voxels to keep them from folding."
    )
    return result.converged, result.message, (note,) if fields.num_smoothed else ()


def _mismatch(
    fixed: Image, fixed_scale: Intensities, before: Image, after: Image, moving_scale: Intensities
) -> float:
    """Summed slice by slice, which stays in the cache. It is one if the images were equal."""
    totals = np.zeros(2)
    for target, *sources in zip(fixed.data.T, before.data.T, after.data.T, strict=True):
        scaled = fixed_scale.scaled(target)
        totals += [np.nansum((moving_scale.scaled(source) - scaled) ** 2) for source in sources]
    return float(totals[1] / totals[0]) if totals[0] > 1e-9 * fixed.data.size else 1.0
