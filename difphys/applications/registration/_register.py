"""The registration of two images, from their headers to the fields."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jax import Device
from numpy.typing import ArrayLike

from difphys.applications.registration._deformable import at_rest, fit_velocity
from difphys.applications.registration._fields import Fields, make_fields
from difphys.applications.registration._isochoric import TOLERANCE
from difphys.applications.registration._settings import Settings, check_choice, choose
from difphys.applications.registration._start import (
    UNLIKE,
    Start,
    are_related,
    best_guess,
    centered,
    find_start,
)
from difphys.applications.registration._volume import (
    Intensities,
    Volume,
    aligned_with,
    as_channels,
    check_overlap,
    prepare,
    reversed_axes,
)
from difphys.applications.registration._warp import Field, resample, reverse_grid, warp_image
from difphys.base import mesh_for
from difphys.errors import ConvergenceWarning, InputError
from difphys.grid import Image
from difphys.optimize import Monitor, Stage
from difphys.settings import Named

_TRANSFORMS = "rigid", "affine", "deformable"


@dataclasses.dataclass(frozen=True, eq=False)
class Registration:
    """The outcome of `register`. Vectors are in RAS millimetres.

    Attributes:
        warped: the moving image, or its first channel, on the fixed grid, with its own
            intensities, and zero for NaN.
        displacement: on the fixed grid; `x + displacement(x)` is the matching moving point. It
            includes the affine part.
        inverse: on the moving grid; `y + inverse(y)` is the matching fixed point.
        jacobian: the determinant of that first map, by central differences on the fixed grid.
        velocity: on the fixed grid. The map is its flow for unit time, followed by `affine`; an
            incompressible one nearly so.
        affine: the affine part, from the fixed to the moving world.
        mismatch: the squared difference of the images, each scaled to [0, 1], after over before.
            It says little if their contrasts differ.
        jacobian_min: the least value of `jacobian`, always positive.
        jacobian_max: the greatest.
        converged: whether the last stage met its rule on the decrease of the objective, the
            images look related, both fields could be kept from folding without weakening the
            map as a whole, and an incompressible map holds volumes to 1 %.
        message: how that stage ended.
        history: one entry per stage: its `name`, `converged`, `message` and `steps`, which is the
            `history` of `minimize`.
        settings: every option, as it was used.
        notes: what the user should know, such as that voxels were masked.
        subjects: for each note about one of the images, "fixed" or "moving".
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
    history: list[Named] = dataclasses.field(repr=False)
    settings: Named = dataclasses.field(repr=False)
    notes: tuple[str, ...]
    subjects: dict[str, str] = dataclasses.field(default_factory=dict, kw_only=True)


def register(
    fixed: Image | Sequence[Image],
    moving: Image | Sequence[Image],
    *,
    preset: str = "default",
    distance: str = "auto",
    transform: str = "deformable",
    initial: ArrayLike | None = None,
    affine: bool | Literal["rigid"] = True,
    align_centers: bool = False,
    fixed_mask: Image | None = None,
    moving_mask: Image | None = None,
    derivatives: str = "adjoint",
    devices: Sequence[Device] | None = None,
    progress: bool | Monitor = False,
    **options: Any,
) -> Registration:
    """Find a smooth, invertible map that aligns `moving` with `fixed`.

    Args:
        fixed: the image whose grid the results are on; or several channels, placed by their
            headers, of which the first gives the grid.
        moving: it may differ in grid, orientation and scale of intensity. It has as many channels.
        preset: "fast", "default" or "accurate".
        distance: "correlation" (local), "squared" (difference), "mutual-information" or
            "self-similarity". By default it is chosen from the images.
        transform: the last stage to run: "rigid", "affine" or "deformable".
        initial: an affine map to start from, like `Registration.affine`.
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
    _check_stages(transform, affine, initial is not None and align_centers)
    fixeds, movings = as_channels(fixed, moving)
    fixed, moving, mesh = fixeds[0], movings[0], mesh_for(devices)
    matrix = np.eye(fixed.dim + 1) if initial is None else _checked_initial(initial, fixed.dim)
    reference = reversed_axes(fixed)
    target, fixed_scale, fixed_missing = prepare([*map(reversed_axes, fixeds)], fixed_mask, "fixed")
    source, moving_scale, moving_missing = prepare(
        [aligned_with(channel, reference) for channel in movings], moving_mask, "moving"
    )
    if align_centers:
        matrix = centered(target, source)
    else:
        check_overlap(Image(fixed.data, matrix @ fixed.affine), moving)
    subjects = _warn_of_missing(fixed=fixed_missing, moving=moving_missing)
    notes = tuple(subjects)

    rigid = "rigid" in (affine, transform) or settings.regularization == "incompressible"
    start = found = Start(matrix, [], distance)
    if affine or distance == "auto":
        guess = matrix if initial is not None else best_guess(target, source, matrix)
        found = find_start(target, source, distance, guess, rigid and bool(affine), progress)
        start = found if affine else start._replace(distance=found.distance)
    matrix, settings = start.matrix, dataclasses.replace(settings, distance=start.distance)
    history = [_entry(stage.value[0], stage) for stage in start.stages]
    if transform == "deformable":
        validate = options.get("beta") is None
        deformation, path = fit_velocity(target, source, matrix, settings, mesh, progress, validate)
        history += [
            _entry(f"deformable, {s.value.resolution:.3g} mm", s, beta=s.value.beta)
            for s in path.stages
        ]
        settings = dataclasses.replace(settings, beta=path.value.beta)
        converged, message = path.result.converged, path.result.message
    else:
        deformation = at_rest(target, source, matrix, settings)
        converged, message = start.stages[-1].converged, start.stages[-1].message
        if not converged:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

    fields = make_fields(deformation, matrix, reference, reversed_axes(moving), target.frame)
    displacement = Field(reverse_grid(fields.displacement), fixed.affine)
    if moving_missing:
        moving = Image(np.nan_to_num(moving.data, posinf=0, neginf=0), moving.affine)
    warped = warp_image(moving, displacement)
    fault = _unlike(target, source, found, history) or _deformed_badly(fields, matrix, settings)
    if fault:
        converged, message = False, f"Not converged: {fault}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    elif count := fields.num_smoothed:
        notes += (f"The velocity was smoothed around {count} voxels to keep them from folding.",)
    used = {"preset": preset, "transform": transform, "affine": affine}
    used |= {"align_centers": align_centers}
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
        settings=used | dataclasses.asdict(settings),
        notes=notes,
        subjects=subjects,
    )


def _check_stages(transform: str, affine: object, two_starts: bool) -> None:
    check_choice("transform", transform, _TRANSFORMS)
    if affine not in (True, False, "rigid"):
        raise InputError(f'affine must be True, False or "rigid", not {affine!r}.')
    if transform != "deformable" and affine not in (True, transform):
        raise InputError(f"The {transform} stage cannot be both the last one and left out.")
    if two_starts:
        raise InputError("Start either from an initial transform or by `align_centers`, not both.")


def _checked_initial(initial: ArrayLike, dim: int) -> np.ndarray:
    matrix = np.array(initial, float)
    if matrix.shape != (dim + 1, dim + 1):
        raise InputError(
            f"The initial transform is no affine map in {dim}D, as the images need.", "initial"
        )
    if not (np.isfinite(matrix).all() and np.linalg.det(matrix) > 1e-9):
        raise InputError(
            "The initial transform mirrors or flattens the image, and so would fold it.", "initial"
        )
    return matrix


def _warn_of_missing(**counts: int) -> dict[str, str]:
    notes = {
        f"The {name} image has {n} NaN or infinite voxel{'s' * (n > 1)}, which were masked.": name
        for name, n in counts.items()
        if n
    }
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return notes


def _entry(name: str, stage: Stage, **details: float) -> Named:
    outcome = {"converged": stage.converged, "message": stage.message, "steps": stage.history}
    return {"name": name, **details, **outcome}


def _unlike(fixed: Volume, moving: Volume, start: Start, history: list[dict]) -> str | None:
    advice = "check their placement, and mask what only one of them shows."
    least = min(stage["steps"][-1]["objective"] for stage in history)
    if start.distance == "correlation" and least > UNLIKE:
        return (
            f"the images do not look alike at any scale (their local correlation reaches only "
            f"{1 - least:.2f}). For different kinds of scan, set the distance to "
            "mutual-information. For very different shapes, set it to squared, leave out the "
            f"affine stage and raise the margin. Else {advice}"
        )
    across = start.distance in ("mutual-information", "self-similarity") and start.stages
    if across and not are_related(fixed, moving, start.matrix):
        return f"the images look unrelated, since they match as well when shifted; {advice}"
    return None


def _deformed_badly(fields: Fields, affine: np.ndarray, settings: Settings) -> str | None:
    if fields.strength < 1:
        return (
            f"the velocity had to be cut to {fields.strength:.0%} to keep the map from folding. "
            "Raise beta, or the margin if the deformation is very large."
        )
    if fields.num_folded:
        return f"the inverse map folds in {fields.num_folded} voxels. Raise beta."
    if settings.regularization == "incompressible":
        change = np.abs(fields.jacobian / np.linalg.det(affine) - 1).max()
        if change > TOLERANCE:
            return f"the incompressible map changes volumes by up to {change:.1%}. Raise beta."
    return None


def _mismatch(
    fixed: Image, fixed_scale: Intensities, before: Image, after: Image, moving_scale: Intensities
) -> float:
    """Summed slice by slice, which stays in the cache. It is one if the images were equal."""
    totals = np.zeros(2)
    for target, *sources in zip(fixed.data.T, before.data.T, after.data.T, strict=True):
        scaled = fixed_scale.scaled(target)
        totals += [np.nansum((moving_scale.scaled(source) - scaled) ** 2) for source in sources]
    return float(totals[1] / totals[0]) if totals[0] > 1e-9 * fixed.data.size else 1.0
