"""`difphys register`."""

import enum
import math
from pathlib import Path
from typing import Annotated

import typer

from difphys.cli import _console
from difphys.cli._jax import skip_optimization
from difphys.cli._memory import collect_rarely, keep_freed_memory
from difphys.cli._options import Derivatives, Out, Overwrite, file_option, positive_option
from difphys.cli._run import Run
from difphys.errors import InputError
from difphys.settings import Named

FILES = [f"{name}.nii.gz" for name in ("warped", "displacement", "inverse", "jacobian", "velocity")]
FILES += ["affine.mat"]
_SMALL = 100_000  # voxels, up to which compiling outweighs computing


class Preset(enum.StrEnum):
    FAST = "fast"
    DEFAULT = "default"
    ACCURATE = "accurate"


class Distance(enum.StrEnum):
    AUTO = "auto"
    CORRELATION = "correlation"
    SQUARED = "squared"
    MUTUAL_INFORMATION = "mutual-information"
    SELF_SIMILARITY = "self-similarity"


class Transform(enum.StrEnum):
    RIGID = "rigid"
    AFFINE = "affine"
    DEFORMABLE = "deformable"


class Regularization(enum.StrEnum):
    H1 = "h1"
    H2 = "h2"
    H3 = "h3"
    H1_DIV = "h1-div"
    INCOMPRESSIBLE = "incompressible"


def _number(metavar: str, description: str, low: float = 0, high: float = math.inf) -> object:
    def check(value: float | None) -> float | None:
        if value is not None and not (math.isfinite(value) and low <= value <= high):
            limits = f"at least {low:g}" + (f" and at most {high:g}" if high < math.inf else "")
            raise typer.BadParameter(f"it must be {limits}, not {value:g}.")
        return value

    return typer.Option(metavar=metavar, callback=check, help=description)


_FIXED = typer.Argument(metavar="FIXED", help="The image whose grid the results are on.")
_MOVING = typer.Argument(metavar="MOVING", help="The image that is deformed to match it.")
_PRESET = typer.Option(help="Trades time for detail.")
_DISTANCE = typer.Option(
    metavar="NAME",
    help="auto chooses from the images: correlation (local) for one kind of scan, self-similarity "
    "for the same structures in other contrasts, mutual-information for the rest. squared "
    "(difference) suits equal intensities.",
)
_TRANSFORM = typer.Option(metavar="NAME", help="The last stage: rigid, affine or deformable.")
_INITIAL = file_option("A rigid or affine ITK transform to start from, such as an affine.mat.")
_FIXED_CHANNEL = file_option("Another channel of FIXED, such as a second scan. May be repeated.")
_MOVING_CHANNEL = file_option("The matching channel of MOVING.")
_AFFINE = typer.Option("--affine/--no-affine", help="Whether rigid and affine stages come first.")
_RIGID = typer.Option("--rigid", help="Before deforming, only turn and shift: no scale or shear.")
_CENTERS = typer.Option(
    "--align-centers", help="Start from the centers of mass, not from the headers' positions."
)
_FIXED_MASK = file_option("FIXED is ignored where this image is not positive.")
_MOVING_MASK = file_option("MOVING is ignored where this image is not positive.")
_FIXED_LABELS = file_option("A label map of FIXED, to report Dice. It never influences the fit.")
_MOVING_LABELS = file_option("The matching label map of MOVING.")
_MODEL = typer.Option(metavar="NAME", help="h1-div (the default), h1, h2, h3 or incompressible.")
_BETA = positive_option(
    "W",
    "The weight of the regularization, without units; more gives a smoother map. By default "
    "it is chosen from the images.",
)
_DIVERGENCE = _number("W", "For h1-div, the weight on change of volume, relative to --beta.")
_BOUND = positive_option(
    "J", "Search for the least beta that keeps the ratio of volumes within J and 1/J."
)
_WINDOW = positive_option(
    "W", "The standard deviation of the correlation's window, in samples (voxels of a level)."
)
_LEVELS = _number("N", "The number of resolutions, each twice as fine as the last.", 1, 20)
_SAMPLES = _number("N", "The most points at which the images are compared.", 1000)
_SPACING = _number(
    "S", "The distance between the velocity's nodes, in samples (voxels of a level).", 1
)
_MARGIN = _number("F", "The room to deform around the objects, as a share of their size.", 0, 1)
_DECREASE = positive_option(
    "F", "A level ends when a step lowers the objective by less than this share."
)
_STEPS = positive_option("N", "Give up on a level after this many steps.")
_DERIVATIVES = typer.Option(help="By the adjoint transport equation, or by the slower autodiff.")


def register(
    fixed: Annotated[Path, _FIXED],
    moving: Annotated[Path, _MOVING],
    out: Out = Path("results"),
    overwrite: Overwrite = False,
    preset: Annotated[Preset, _PRESET] = Preset.DEFAULT,
    distance: Annotated[Distance, _DISTANCE] = Distance.AUTO,
    transform: Annotated[Transform, _TRANSFORM] = Transform.DEFORMABLE,
    initial: Annotated[Path | None, _INITIAL] = None,
    fixed_channel: Annotated[list[Path] | None, _FIXED_CHANNEL] = None,
    moving_channel: Annotated[list[Path] | None, _MOVING_CHANNEL] = None,
    affine: Annotated[bool, _AFFINE] = True,
    rigid: Annotated[bool, _RIGID] = False,
    align_centers: Annotated[bool, _CENTERS] = False,
    fixed_mask: Annotated[Path | None, _FIXED_MASK] = None,
    moving_mask: Annotated[Path | None, _MOVING_MASK] = None,
    fixed_labels: Annotated[Path | None, _FIXED_LABELS] = None,
    moving_labels: Annotated[Path | None, _MOVING_LABELS] = None,
    regularization: Annotated[Regularization | None, _MODEL] = None,
    beta: Annotated[float | None, _BETA] = None,
    divergence: Annotated[float | None, _DIVERGENCE] = None,
    jacobian_bound: Annotated[float | None, _BOUND] = None,
    window: Annotated[float | None, _WINDOW] = None,
    levels: Annotated[int | None, _LEVELS] = None,
    max_samples: Annotated[int | None, _SAMPLES] = None,
    velocity_spacing: Annotated[float | None, _SPACING] = None,
    margin: Annotated[float | None, _MARGIN] = None,
    min_decrease: Annotated[float | None, _DECREASE] = None,
    max_steps: Annotated[int | None, _STEPS] = None,
    derivatives: Annotated[Derivatives, _DERIVATIVES] = Derivatives.ADJOINT,
) -> None:
    """Align two images by a smooth, invertible map.

    Reads NIfTI, MGZ, MetaImage and NRRD volumes, DICOM folders, and PNG, JPEG and TIFF pictures.
    The two may differ in grid, orientation and scale of intensity.

    Writes the warped image, the displacement and its inverse
    in millimeters as ITK and ANTs apply them, the Jacobian determinant, the velocity and the affine
    part. An option without a default takes the preset's value.

    \b
    Examples:
      difphys register atlas.nii.gz subject.nii.gz --out fit
      difphys register ct.nii pet.nii --transform rigid --out fit
    """
    if (fixed_labels is None) != (moving_labels is None):
        raise InputError("Dice needs both --fixed-labels and --moving-labels; give both or none.")
    if rigid and not affine:
        raise InputError("Give either --rigid or --no-affine, not both.")
    if transform != Transform.DEFORMABLE and (
        not affine or (rigid and transform == Transform.AFFINE)
    ):
        flag = "--rigid" if rigid else "--no-affine"
        raise InputError(f"--transform {transform.value} asks for a stage that {flag} leaves out.")
    if initial and align_centers:
        raise InputError("Give either --initial or --align-centers, not both.")
    fixed_channel, moving_channel = fixed_channel or [], moving_channel or []
    if len(fixed_channel) != len(moving_channel):
        raise InputError("Give a --moving-channel for each --fixed-channel, in the same order.")
    if jacobian_bound is not None and jacobian_bound >= 1:
        raise InputError(f"--jacobian-bound must lie between 0 and 1, not {jacobian_bound:g}.")
    paths = {"fixed": fixed, "moving": moving, "fixed_mask": fixed_mask, "moving_mask": moving_mask}
    paths |= {"fixed_labels": fixed_labels, "moving_labels": moving_labels, "initial": initial}
    for side, channels in {"fixed": fixed_channel, "moving": moving_channel}.items():
        paths |= {f"{side}_channel_{number}": path for number, path in enumerate(channels, 2)}
    options: Named = {"preset": preset.value, "distance": distance.value}
    options |= {"affine": "rigid" if rigid else affine, "align_centers": align_centers}
    options |= {"regularization": regularization and regularization.value, "beta": beta}
    options |= {"divergence": divergence, "jacobian_bound": jacobian_bound, "window": window}
    options |= {"levels": levels, "max_samples": max_samples, "velocity_spacing": velocity_spacing}
    options |= {"min_decrease": min_decrease, "max_steps": max_steps, "margin": margin}
    options |= {"derivatives": derivatives.value, "transform": transform.value}
    _register({role: path for role, path in paths.items() if path}, options, out, overwrite)


def _register(paths: dict[str, Path], options: Named, out: Path, overwrite: bool) -> None:
    collect_rarely()
    keep_freed_memory()
    run = Run("register", out, overwrite, FILES, x64=False, splits=True)
    with _console.working("Reading the images"):
        from difphys.cli._register_inputs import read_inputs
        from difphys.cli._register_result import finish

        inputs = read_inputs(paths)
    skip_optimization(inputs.images["fixed"].data.size <= _SMALL)
    finish(
        run,
        inputs,
        inputs.register(
            options | {"devices": run.devices, "precision": run.precision, "progress": run.monitor}
        ),
    )
