"""What a fit to a segmentation says, and how certainly."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from difphys.applications.tumor._case import REACH, Case
from difphys.applications.tumor._labels import CORE, EDEMA
from difphys.applications.tumor._outlines import (
    SHARP,
    SOFT,
    Level,
    Params,
    infiltration_length,
    seeded,
    time_steps,
)
from difphys.applications.tumor._settings import INFILTRATED, Settings
from difphys.applications.tumor._uncertainty import ages_per_day, densities, deviations, rates
from difphys.applications.tumor._voxels import Box
from difphys.base import kernel
from difphys.errors import ConvergenceWarning
from difphys.grid import Image
from difphys.optimize import Result

_UNCERTAINTY_CELLS = 50_000
_POOR_DICE, _FAILED_DICE = 0.7, 0.5
_WRONG_VOLUME = 0.15
_LEAST_INTERVAL = 0.01  # of the age
_TINY = 1e-5


class Estimate(NamedTuple):
    """A value with its standard deviation."""

    value: float
    std: float


class Seed(NamedTuple):
    """One Gaussian of the initial density. Places are in the world, in mm."""

    center: tuple[float, ...]
    center_std: tuple[float, ...]
    weight: float
    focus: int  # the piece of the segmentation that it lies in or next to, largest first


class Origin(NamedTuple):
    """The center of mass of one focus's seeds, and their root-mean-square distance from it."""

    focus: int
    center: tuple[float, ...]
    center_std: tuple[float, ...]
    scatter: float


@dataclasses.dataclass(frozen=True)
class Fit:
    """The outcome of `fit`.

    Attributes:
        dice: the overlap of the fitted outlines with the segmentation's: `whole` and `core`, and
            with two scans `second_whole` and `second_core`. None for an outline that is absent.
        parameters: those that the scans determine.
        volumes: in ml, or for a 2D image in cm^2.
        segmented_volumes: those of the segmentation's outlines, by the same names.
        seeds, origins: where the tumor grew from, highest seed and largest focus first.
        initial_mass_fraction: the seeds' mass over that at the first scan.
        outline_error: the mean distance between fitted and given outlines, in mm.
        settings: with the defaults filled in.
        notes: reasons to be careful with the result.
        converged: whether the last fit did, and its outlines agree with the segmentation's.
        results: from `minimize`: the searches on the coarse grid, and last the fit on the fine one.
    """

    dice: dict[str, float | None]
    parameters: dict[str, Estimate]
    volumes: dict[str, Estimate]
    segmented_volumes: dict[str, float]
    seeds: tuple[Seed, ...]
    origins: tuple[Origin, ...]
    initial_mass_fraction: float
    outline_error: float
    settings: Settings
    notes: tuple[str, ...]
    converged: bool
    message: str
    results: tuple[Result, ...] = dataclasses.field(repr=False)
    _case: Case = dataclasses.field(repr=False)
    _maps: dict[str, np.ndarray] = dataclasses.field(repr=False)

    @property
    def tissue(self) -> str:
        """Its source: "segmentation", "labels", "probabilities" or "uniform"."""
        return self._case.tissue.source

    @property
    def density(self) -> Image:
        """At the first scan, from 0 to 1."""
        return self.image("density")

    @property
    def names(self) -> tuple[str, ...]:
        """Those that `image` takes."""
        return tuple(self._maps)

    def image(self, name: str) -> Image:
        """On the segmentation's grid: `initial`, `density`, and where there are such, `second`
        and `forecast`; all but the first also with the suffix `_std`."""
        return self._case.window.paste(self._maps[name])


def describe(case: Case, settings: Settings, results: list[Result]) -> Fit:
    params = {name: np.asarray(value) for name, value in results[-1].params.items()}
    horizon = float((settings.forecast or 0) * ages_per_day(params, settings))
    travel = 2 * math.sqrt(params["spread"] * params["growth"]) * horizon
    margin = min(5 * float(infiltration_length(params)) + 5 + travel, REACH)
    names = ["density", *["second"] * (len(case.scans) - 1), *["forecast"] * (horizon > 0)]
    ahead = time_steps(params, horizon) if horizon else 0

    box = case.box(margin, 3 * settings.max_cells)
    level, cell = Level.of(case, box, settings, SHARP, params), max(box.grid.spacing)
    grown = {}
    for name, c in zip(names, np.asarray(densities(params, level, settings, ahead)), strict=True):
        logit = _on_voxels(case, box, level, special.logit(c.clip(_TINY / 2, 1 - _TINY)), -np.inf)
        grown[name] = special.expit(logit) * (logit > special.logit(_TINY))
    maps = {"initial": _initial(case, params, settings), **grown}
    dice, error = _overlaps(case, maps, settings)

    box = case.box(margin, min(_UNCERTAINTY_CELLS, settings.max_cells))
    level, foci = Level.of(case, box, settings, SOFT, params), _foci(case, params["centers"])
    stds = deviations(case, level, params, settings, ahead, error, foci)
    for (name, c), std in zip(grown.items(), stds["logits"], strict=True):
        maps[f"{name}_std"] = np.minimum(_on_voxels(case, box, level, std, 0) * c * (1 - c), 0.5)
    volumes, segmented = _volumes(case, grown, settings, stds["volumes"]), _segmented(case)
    fault = _contradiction(dice, volumes, segmented)
    if fault:
        warnings.warn(fault, ConvergenceWarning, stacklevel=3)
    return Fit(
        dice,
        _parameters(case, rates(params, settings), stds["rates"]),
        volumes,
        segmented,
        *_sources(case, params, foci, stds),
        float(maps["initial"].sum() / max(maps["density"].sum(), _TINY)),
        error,
        settings,
        (*case.notes, *_cautions(case, params, dice, travel, cell)),
        results[-1].converged and not fault,
        fault or results[-1].message,
        tuple(results),
        case,
        maps,
    )


def _on_voxels(
    case: Case, box: Box, level: Level, values: np.ndarray, outside: float
) -> np.ndarray:
    result = np.full(case.window.shape, outside, np.float32)
    result[box.part] = box.interpolate(values, np.asarray(level.brain.inside))
    return np.where(case.tissue.inside, result, np.float32(outside))


def _initial(case: Case, params: Params, settings: Settings) -> np.ndarray:
    window = case.window
    axes = [
        h * np.arange(n, dtype=np.float32)
        for n, h in zip(window.shape, window.spacing, strict=True)
    ]
    density = np.asarray(kernel(seeded)(params, axes, settings.seed_width, window.spacing))
    return density * (case.tissue.inside & (density > _TINY))


def _overlaps(
    case: Case, maps: Mapping[str, np.ndarray], settings: Settings
) -> tuple[dict[str, float | None], float]:
    """Dice coefficients, and the mismatched volume over the surface of equal balls."""
    dice: dict[str, float | None] = {}
    mismatch, surface = 0.0, 0.0
    for number, (scan, name) in enumerate(zip(case.scans, ("density", "second"), strict=False)):
        for grade, outline, threshold in zip(
            (EDEMA, CORE), ("whole", "core"), case.outlines(settings), strict=True
        ):
            key, given, fitted = (
                "second_" * number + outline,
                scan >= grade,
                maps[name] >= threshold,
            )
            dice[key] = None
            if given.any():
                dice[key] = float(2 * np.sum(given & fitted) / (given.sum() + fitted.sum()))
                mismatch += np.sum(given != fitted)
                surface += scan.ndim * given.sum() / case.radius(grade, number)
    return dice, float(mismatch / surface)


def _foci(case: Case, centers: np.ndarray) -> np.ndarray:
    voxels = np.argwhere(case.foci)
    nearest = [np.linalg.norm(voxels * case.window.spacing - x, axis=1).argmin() for x in centers]
    return case.foci[*voxels[nearest].T].astype(int)


def _parameters(case: Case, values: dict, stds: dict) -> dict[str, Estimate]:
    """Without those that the case cannot determine."""
    unknown = set() if case.tissue.gray.any() else {"gray_ratio"}
    if not case.has(EDEMA):
        unknown = set(values) - {"front_speed"}
    return {n: Estimate(float(values[n]), float(stds[n])) for n in values if n not in unknown}


def _volumes(
    case: Case, maps: Mapping[str, np.ndarray], settings: Settings, relative: np.ndarray
) -> dict[str, Estimate]:
    """Counted on the voxels, with the `relative` standard deviations of the coarse grid."""
    volumes, unit = {}, case.voxel_volume / 10**case.foci.ndim
    edema, core = case.outlines(settings)
    for (name, density), spreads in zip(maps.items(), relative, strict=True):
        prefix = "" if name == "density" else f"{name}_"
        regions = {"whole": density >= edema, "core": density >= core}
        regions["infiltration"] = (density >= min(INFILTRATED, edema / 2)) & (density < edema)
        for (outline, region), spread in zip(regions.items(), spreads, strict=True):
            volume = float(region.sum() * unit)
            volumes[prefix + outline] = Estimate(volume, volume * float(spread))
    return volumes


def _segmented(case: Case) -> dict[str, float]:
    return {
        prefix + outline: float(np.sum(scan >= grade) * case.voxel_volume / 10**scan.ndim)
        for prefix, scan in zip(("", "second_"), case.scans, strict=False)
        for outline, grade in (("whole", EDEMA), ("core", CORE))
    }


def _contradiction(
    dice: Mapping[str, float | None],
    volumes: Mapping[str, Estimate],
    segmented: Mapping[str, float],
) -> str | None:
    """The core may be a few specks, so only the whole tumor is judged."""
    for key in (key for key in segmented if key.endswith("whole")):
        overlap, excess = dice[key] or 0, volumes[key].value / segmented[key] - 1
        if overlap < _FAILED_DICE or abs(excess) > _WRONG_VOLUME:
            shrank = segmented.get("second_whole", np.inf) < segmented["whole"]
            advice = "Check the tissue map, or allow more seeds or cells."
            return (
                f"Not converged: the grown tumor is not that of the "
                f"{'first' if key == 'whole' else 'second'} scan (Dice {overlap:.2f}, volume "
                f"{excess:+.0%}). {'This model cannot shrink.' if shrank else advice}"
            )
    return None


def _sources(
    case: Case, params: Params, foci: np.ndarray, stds: dict
) -> tuple[tuple[Seed, ...], tuple[Origin, ...]]:
    def place(positions: np.ndarray) -> tuple[float, ...]:
        return tuple(np.asarray(positions, float).tolist())

    centers, weights = case.window.to_world(params["centers"]), params["weights"]
    seeds = [
        Seed(place(centers[i]), place(stds["centers"][i]), float(weights[i]), int(foci[i]))
        for i in np.argsort(-weights, kind="stable")
    ]
    origins = []
    for focus, std in zip(np.unique(foci), stds["origins"], strict=True):
        share = weights * (foci == focus) / weights[foci == focus].sum()
        scatter = np.sqrt(share @ np.sum((centers - share @ centers) ** 2, axis=1))
        origins.append(Origin(int(focus), place(share @ centers), place(std), float(scatter)))
    return tuple(seeds), tuple(origins)


def _cautions(
    case: Case, params: Params, dice: Mapping[str, float | None], travel: float, cell: float
) -> list[str]:
    worst, length = min(x for x in dice.values() if x is not None), infiltration_length(params)
    cautions = {
        f"An outline is fitted poorly (Dice {worst:.2f}), so the model does not describe this "
        "tumor well.": worst < _POOR_DICE,
        f"There is no edema, so the infiltration length was assumed to be {length:.0f} mm, and the "
        "density beyond the core rests on that.": not case.has(EDEMA),
        f"The infiltration length is less than half the cells' size of {cell:.1f} mm, and so is "
        "not resolved. Raise `max_cells`.": length < cell / 2,
        "The tumor hardly grew between the scans, so its age is not determined. The model knows "
        "neither treatment nor shrinkage.": params.get("interval", 1) < _LEAST_INTERVAL,
        f"The forecast is cut off {REACH:.0f} mm from the tumor.": travel > REACH,
    }
    return [text for text, applies in cautions.items() if applies]
