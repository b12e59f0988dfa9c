"""`difphys frap IMAGES`, from reading to writing. Imports JAX, so the command imports it late."""

import dataclasses
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from difphys.applications.frap import ImageFit, Rate, fit_images
from difphys.cli import _console
from difphys.cli._frap_flags import ImageOptions, Prior
from difphys.cli._frap_inputs import read_inputs
from difphys.cli._run import Run
from difphys.io import blaming, format_table, write_imagej
from difphys.report import frap_images as report
from difphys.settings import Named

_UNITS = {"length": "um", "time": "s", "diffusivity": "um^2/s", "rate": "1/s"}


def fit_and_finish(
    run: Run,
    paths: list[Path],
    dt: float | None,
    times: str | None,
    given: ImageOptions,
    max_steps: int | None,
) -> NoReturn:
    with _console.working(f"Reading {paths[0]}"):
        inputs = read_inputs(paths, dt, times, given)
    for fact in inputs.facts:
        _console.say(fact)
    prior = (given.prior or Prior.TOTAL_VARIATION).value if given.map else False
    options: Named = {"mobile_fraction": given.mobile_fraction, "map": prior}
    options |= {"binding": given.binding}
    options |= {"boundary": given.boundary.value if given.boundary else "auto"}
    options |= {"max_steps": max_steps} if max_steps else {}
    with blaming(paths[0], "read"):
        fit = fit_images(inputs.frames, progress=run.monitor, **inputs.arguments, **options)
    if fit.sample.first:
        inputs.facts.append(f"Bleach: just before frame {fit.sample.first + 1}, counted from 1.")
        _console.say(inputs.facts[-1])

    settings = {"images": paths, "dt": dt, "times": times} | dataclasses.asdict(given) | options
    run.finish(
        title=f"FRAP fit of {(paths[0] if len(paths) == 1 else paths[0].parent).resolve().name}",
        converged=fit.converged,
        message=fit.message,
        settings={key: value for key, value in settings.items() if key != "prior"},
        values=_values(fit, inputs.names),
        summary=report.region_table(fit, inputs.names),
        sections=lambda: report.sections(fit, inputs.facts),
        write_files=lambda folder: _write_files(folder, fit, inputs.names),
        notes=[*inputs.notes, *fit.notes],
    )


def _values(fit: ImageFit, names: dict[int, str]) -> Named:
    sample, curve = fit.sample, fit.curve
    regions = [
        dataclasses.asdict(region)
        | {"interval": interval}
        | ({"name": names[region.label]} if region.label in names else {})
        for region, interval in zip(fit.regions, fit.intervals, strict=True)
    ]
    values: Named = {
        "regions": regions,
        "mobile_fraction": fit.mobile_fraction,
        "mobile_fraction_std": fit.mobile_fraction_std,
        "mobile_fraction_interval": fit.mobile_fraction_interval,
        "tradeoff": [point._asdict() for point in fit.tradeoff],
        "classical": {key: getattr(curve, key) for key in ("half_time", "radius", "diffusivity")},
        "residual": fit.structure._asdict() | {"structured": fit.structure.notable},
        "units": _UNITS,
        "pixel_size": sample.spacing[-1],
        "spacing": sample.spacing,
        "times": sample.times,
        "bleach_frame": sample.first + 1,
        "delay": fit.delay,
        "delay_error": fit.delay_error,
        "edge": "closed" if fit._binned.closed else "open",
        "saturated_pixels": sample.saturated,
        "bleach": {
            "center": np.argwhere(sample.bleach.area).mean(axis=0)[::-1],
            "radius": curve.radius,
        },
        "drift": None if sample.drift is None else sample.drift[:, ::-1],
    }
    if (rates := fit.binding) is not None:
        each = {name: rate for name, rate in vars(rates).items() if isinstance(rate, Rate)}
        values["binding"] = {name: rate._asdict() for name, rate in each.items()}
        for name, (value, std, determined) in ((name, each[name]) for name in ("k_on", "k_off")):
            values |= {
                name: value if determined else None,
                f"{name}_std": std if determined else None,
            }
    if fit.map is not None:
        values["map"] = {key: getattr(fit.map, key) for key in ("prior", "weight", "coverage")}
    return values


def _write_files(folder: Path, fit: ImageFit, names: dict[int, str]) -> None:
    sample, curve = fit.sample, fit.curve
    spacing, steps = sample.spacing.tolist(), np.diff(sample.times)
    labels = ["before"] * sample.first + [f"{time:g} s" for time in sample.times]
    interval = float(steps.mean()) if np.ptp(steps) < 0.02 * steps.mean() else None
    write_imagej(folder / "fit.tif", fit.predicted(), spacing, labels, interval)
    if fit.map is not None:
        write_imagej(folder / "diffusivity.tif", [fit.map.diffusivity], spacing)
        write_imagej(folder / "diffusivity_std.tif", [fit.map.std], spacing)

    header = "label name diffusivity_um2_per_s std_um2_per_s lower_95 upper_95 identifiable"
    rows: list[Any] = [[*header.split(), "mobile_fraction", "mobile_fraction_std"]]
    for region, ends in zip(fit.regions, fit.intervals, strict=True):
        numbers = _digits(region.diffusivity, region.std, *ends)
        name, known = names.get(region.label, ""), str(region.identifiable).lower()
        mobile = _digits(fit.mobile_fraction, fit.mobile_fraction_std)
        rows.append([str(region.label), name, *numbers, known, *mobile])
    if fit.binding:
        for name in ("k_on", "k_off", "effective_diffusivity"):
            value, std, determined = getattr(fit.binding, name)
            rows[0] += [name, f"{name}_std"]
            rows[1] += _digits(value, std) if determined else ["", ""]
    (folder / "coefficients.csv").write_bytes(format_table(rows, ","))
    points = map(_digits, curve.times, curve.measured, curve.fitted)
    table = format_table([("time_s", "measured", "fitted"), *points], ",")
    (folder / "recovery.csv").write_bytes(table)


def _digits(*numbers: float) -> list[str]:
    return [f"{number:.6g}" if np.isfinite(number) else "" for number in numbers]
