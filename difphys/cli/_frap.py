"""`difphys frap`."""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from difphys.cli import _console
from difphys.cli._frap_flags import (
    Boundary,
    ImageOptions,
    Prior,
    parse_tensors,
    parse_ties,
    parse_times,
)
from difphys.cli._jax import skip_optimization
from difphys.cli._options import Derivatives, MaxSteps, Out, Overwrite, file_option, positive_option
from difphys.cli._run import Run
from difphys.errors import InputError
from difphys.settings import Named

if TYPE_CHECKING:
    from difphys.optimize import Method

_PROXIMAL = 1e-5  # as in the paper that BlockKKT comes from
_SMALL = 50_000  # nodes times frames times regions, up to which compiling outweighs computing


class TimeStepping(enum.StrEnum):
    EXACT = "exact"
    BACKWARD_EULER = "backward-euler"


class MethodName(enum.StrEnum):
    GAUSS_NEWTON = "gauss-newton"
    NEWTON = "newton"
    BLOCK_KKT = "block-kkt"


def _fraction(value: float | None) -> float | None:
    if value is not None and not 0 < value <= 1:
        raise typer.BadParameter(f"it must be above 0 and at most 1, not {value:g}.")
    return value


_INPUT = typer.Argument(
    metavar="IMAGES... | MESH",
    help="A TIFF stack, a microscope's own file, or a folder or list of TIFF, PNG or JPEG frames; "
    "or a .vtu, .vtk, .msh or other file that meshio reads.",
)
_DT = positive_option("S", "The seconds between frames.")
_TIMES = typer.Option(
    metavar="FILE | T0,T1,...", help="Instead of --dt: each frame's time in seconds, or a table."
)
_PIXEL_SIZE = positive_option("UM", "Micrometers per pixel; by default from the metadata.")
_Z_STEP = positive_option("UM", "Micrometers between the slices of a z-stack.")
_CHANNEL = typer.Option(metavar="N | NAME", help="The channel, counted from 1 as in Fiji.")
_SERIES = typer.Option(
    metavar="N | NAME", help="Which series of a Leica file, or several with commas to join them."
)
_PREBLEACH = file_option("An image or a stack from before the bleach. Can be repeated.")
_DARK = typer.Option(
    metavar="FILE | LEVEL",
    help="What the camera shows without light: an image, or a level in the image's units.",
)
_MASK = file_option("The sample's outline, as an image or ImageJ ROIs; by default it is found.")
_AREA = file_option("Where the bleach is, as an image or ImageJ ROIs; by default it is found.")
_BINDING = typer.Option("--binding", help="Also fit the rates of binding and release, per second.")
_REGIONS = file_option("Regions with a coefficient each, as a label image or ImageJ ROIs.")
_MOBILE = typer.Option(
    metavar="F", callback=_fraction, help="Hold the mobile fraction at this, from 0 to 1."
)
_MAP = typer.Option("--map", help="Estimate a coefficient in every pixel.")
_PRIOR = typer.Option(help="The map's prior; by default total-variation, which keeps edges sharp.")
_BOUNDARY = typer.Option(help="Whether molecules cross the image's edge; by default auto.")
_BLEACH = typer.Option(metavar="N", min=1, help="The first frame after the bleach, from 1.")
_SATURATION = positive_option(
    "LEVEL", "The camera's largest value, in the image's units; by default it is recognized."
)
_STEPPING = typer.Option(help="backward-euler takes one step per frame, which biases real data.")
_TENSOR = typer.Option(
    metavar="LABEL[:ANGLE[:ELEVATION]]",
    help="Fit a tensor in this region. Give its axis if known: in degrees from x towards y, and in "
    "3D from that plane towards z. Can be repeated.",
)
_TIE = typer.Option(
    metavar="LABEL,LABEL...", help="These regions share their coefficients. Can be repeated."
)
_START = positive_option("D", "The diffusivity to start from, in um^2/s; by default about 10.")
_NOISE = positive_option(
    "SIGMA", "The noise's standard deviation in the data's units; else estimated."
)
_METHOD = typer.Option(help="The optimization method.")
_DERIVATIVES = typer.Option(help="The gradient by autodiff, or by the hand-derived adjoint.")


def frap(
    paths: Annotated[list[Path], _INPUT],
    dt: Annotated[float | None, _DT] = None,
    times: Annotated[str | None, _TIMES] = None,
    pixel_size: Annotated[float | None, _PIXEL_SIZE] = None,
    z_step: Annotated[float | None, _Z_STEP] = None,
    channel: Annotated[str | None, _CHANNEL] = None,
    series: Annotated[str | None, _SERIES] = None,
    prebleach: Annotated[list[Path] | None, _PREBLEACH] = None,
    dark: Annotated[str | None, _DARK] = None,
    mask: Annotated[Path | None, _MASK] = None,
    bleach: Annotated[Path | None, _AREA] = None,
    regions: Annotated[Path | None, _REGIONS] = None,
    mobile_fraction: Annotated[float | None, _MOBILE] = None,
    binding: Annotated[bool, _BINDING] = False,
    map: Annotated[bool, _MAP] = False,
    prior: Annotated[Prior | None, _PRIOR] = None,
    boundary: Annotated[Boundary | None, _BOUNDARY] = None,
    bleach_frame: Annotated[int | None, _BLEACH] = None,
    saturation: Annotated[float | None, _SATURATION] = None,
    time_stepping: Annotated[TimeStepping, _STEPPING] = TimeStepping.EXACT,
    tensor: Annotated[list[str] | None, _TENSOR] = None,
    tie: Annotated[list[str] | None, _TIE] = None,
    start: Annotated[float | None, _START] = None,
    noise: Annotated[float | None, _NOISE] = None,
    method: Annotated[MethodName, _METHOD] = MethodName.GAUSS_NEWTON,
    derivatives: Annotated[Derivatives, _DERIVATIVES] = Derivatives.AUTODIFF,
    max_steps: MaxSteps = None,
    out: Out = Path("results"),
    overwrite: Overwrite = False,
) -> None:
    """Estimate diffusivities, in um^2/s, from a FRAP series: a microscope's images, or a mesh.

    IMAGES may start before the bleach. Pixel size and times come from their metadata or names
    unless they are given. They take the options from --pixel-size to --saturation.

    MESH holds the frames as point arrays frame_00, frame_01, ..., from the first one after the
    bleach, and the regions as a cell array named region or as physical groups. Its coordinates are
    taken as micrometers. It takes the options from --time-stepping to --derivatives, in which a
    LABEL is a region's number or its name.

    \b
    Examples:
      difphys frap cell.tif --out fit
      difphys frap frames/ --pixel-size 0.32 --dt 2 --prebleach before.tif --map --out fit
      difphys frap cell.vtu --dt 0.5 --out fit
      difphys frap cell.msh --times 0,1,2,5 --tensor fiber:30 --tie 3,4 --out fit
    """
    if dt is not None and times is not None:
        raise InputError("Give either --dt or --times, not both.")
    files = prebleach, dark, mask, bleach, regions
    model = mobile_fraction, binding, map, prior, boundary
    given = ImageOptions(
        pixel_size, z_step, channel, series, *files, *model, bleach_frame, saturation
    )
    if _are_images(paths):
        for_meshes = {"--tensor": tensor, "--tie": tie, "--start": start, "--noise": noise}
        changed = {
            "--time-stepping": time_stepping is not TimeStepping.EXACT,
            "--method": method is not MethodName.GAUSS_NEWTON,
            "--derivatives": derivatives is not Derivatives.AUTODIFF,
        }
        if flags := [flag for flag, value in (for_meshes | changed).items() if value]:
            raise InputError(f"{flags[0]} is for a mesh, not for images.")
        _fit_images(paths, dt, times, given, max_steps, out, overwrite)
    if flags := given.given():
        missing = "" if paths[0].exists() else ", and does not exist"
        raise InputError(
            f"{flags[0]} is for images, but {paths[0]} is no folder and no TIFF, PNG or JPEG "
            f"file{missing}."
        )
    path = paths[0]
    options = _timing(dt, times) | {"start": start, "noise": noise}
    options |= {"time_stepping": time_stepping.value, "derivatives": derivatives.value}
    run = Run("frap", out, overwrite, ["fit.vtu"])
    with _console.working(f"Reading {path}"):
        from difphys.applications.frap import fit
        from difphys.cli._frap_result import finish
        from difphys.io import blaming, read_frames

        mesh, frames = read_frames(path)

    options |= {"tensors": parse_tensors(tensor or (), mesh), "ties": parse_ties(tie or (), mesh)}
    skip_optimization(frames.size * len(mesh.labels) <= _SMALL)
    optimizer = _build(method, max_steps)
    with blaming(path, "read"):
        outcome = fit(mesh, frames, method=optimizer, progress=run.monitor, **options)
    settings = {"mesh": path, **options, "method": method.value, "max_steps": optimizer.max_steps}
    settings["start"] = float(outcome.experiment.start(start)[0])
    finish(run, outcome, f"FRAP fit of {path.name}", settings)


def _are_images(paths: list[Path]) -> bool:
    from difphys.io import FRAME_EXTENSIONS

    return len(paths) > 1 or paths[0].is_dir() or paths[0].suffix.lower() in FRAME_EXTENSIONS


def _fit_images(
    paths: list[Path],
    dt: float | None,
    times: str | None,
    given: ImageOptions,
    max_steps: int | None,
    out: Path,
    overwrite: bool,
) -> NoReturn:
    if given.prior and not given.map:
        raise InputError("--prior is the map's; give --map too.")
    if given.binding and (given.map or given.regions):
        raise InputError("--binding fits the whole sample; leave out --map and --regions.")
    maps = ["diffusivity.tif", "diffusivity_std.tif"] if given.map else []
    run = Run("frap", out, overwrite, ["fit.tif", "coefficients.csv", "recovery.csv", *maps])
    with _console.working("Starting"):
        from difphys.cli._frap_images import fit_and_finish

    fit_and_finish(run, paths, dt, times, given, max_steps)


def _timing(dt: float | None, times: str | None) -> Named:
    if dt is None and times is None:
        raise InputError("Give the seconds between frames with --dt, or their times with --times.")
    return {"dt": dt, "times": None if times is None else parse_times(times)}


def _build(name: MethodName, max_steps: int | None) -> "Method":
    from difphys.optimize import BlockKKT, GaussNewton, Newton

    limit: Named = {} if max_steps is None else {"max_steps": max_steps}
    if name is MethodName.BLOCK_KKT:
        return BlockKKT(proximal=_PROXIMAL, **limit)
    return Newton(**limit) if name is MethodName.NEWTON else GaussNewton(**limit)
