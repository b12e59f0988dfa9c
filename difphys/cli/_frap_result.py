"""A FRAP fit as `result.json` and `fit.vtu`. Imports JAX, so a command imports it late."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from difphys.applications.frap import Fit, Region, TensorRegion
from difphys.cli._run import Run
from difphys.io import write_mesh
from difphys.report import frap as report
from difphys.settings import Named

_UNITS = {"length": "um", "time": "s", "diffusivity": "um^2/s", "angle": "degree"}


def finish(
    run: Run,
    fit: Fit,
    title: str,
    settings: Mapping[str, object],
    *,
    truth: Mapping[int, float] | None = None,
    series_file: str | None = None,
    remarks: Sequence[str] = (),
) -> NoReturn:
    """End the run. `series_file` names a file for the data alone."""
    mesh = fit.experiment.mesh

    def write_files(folder: Path) -> None:
        write_mesh(folder / "fit.vtu", mesh, _point_arrays(fit), _cell_arrays(fit))
        if series_file:
            write_mesh(folder / series_file, mesh, _numbered("frame", fit.experiment.frames))

    values = {
        "regions": [_entry(region, mesh.region_names) for region in fit.regions],
        **({"truth": truth} if truth else {}),
        "noise": fit.noise,
        "units": _UNITS,
        "times": fit.experiment.times,
        "history": fit.result.history,
    }
    run.finish(
        title=title,
        converged=fit.converged,
        message=fit.message,
        settings=settings,
        values=values,
        summary=report.region_table(fit, truth),
        sections=lambda: report.sections(fit),
        write_files=write_files,
        notes=fit.notes,
        remarks=remarks,
    )


def _entry(region: Region, names: Mapping[int, str]) -> Named:
    entry = {key: value for key, value in dataclasses.asdict(region).items() if value is not None}
    return entry | ({"name": names[region.label]} if region.label in names else {})


def _numbered(prefix: str, frames: np.ndarray) -> dict[str, np.ndarray]:
    digits = max(2, len(str(len(frames) - 1)))
    return {f"{prefix}_{number:0{digits}}": frame for number, frame in enumerate(frames)}


def _point_arrays(fit: Fit) -> dict[str, np.ndarray]:
    frames = fit.experiment.frames
    arrays = _numbered("frame", frames)
    if fit.predicted is not None:
        arrays |= _numbered("fit", fit.predicted) | _numbered("residual", frames - fit.predicted)
    return arrays


def _cell_arrays(fit: Fit) -> dict[str, np.ndarray]:
    mesh, regions = fit.experiment.mesh, fit.regions
    values, errors = np.array([report.principal_values(region)[0][1:] for region in regions]).T
    arrays = {"diffusivity": values, "std": errors}
    arrays["identifiable"] = np.array([region.identifiable for region in regions])
    if any(isinstance(region, TensorRegion) for region in regions):
        # ParaView takes only nine components for a tensor.
        arrays["tensor"] = np.zeros((len(regions), 3, 3))
        arrays["tensor"][:, : mesh.dim, : mesh.dim] = [
            r.tensor if isinstance(r, TensorRegion) else r.diffusivity * np.eye(mesh.dim)
            for r in regions
        ]
    region_of_cell = np.searchsorted(mesh.labels, mesh.regions)
    return {name: array[region_of_cell] for name, array in arrays.items()}
