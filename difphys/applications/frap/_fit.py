"""Fits a FRAP series and says how well the data determine each coefficient."""

import dataclasses
from typing import Any

import numpy as np

from difphys import fem
from difphys.applications.frap._experiment import Experiment
from difphys.applications.frap._regions import Region, describe
from difphys.base import AnyArray, PyTree
from difphys.errors import InputError
from difphys.inference import sandwich
from difphys.optimize import Method, Monitor, Result, Verdict, minimize

# No camera is better than this fraction of the range. Without a floor, simulated data would seem
# to determine a coefficient from differences in their last digits.
_LEAST_NOISE = 1e-4
_MAX_CORRELATION = 0.3
_SMOOTHINGS = 50  # by the mass matrix, which spread a value over some four cells each way


@dataclasses.dataclass(frozen=True)
class Fit(Verdict):
    """The outcome of `fit`.

    Attributes:
        regions: an estimate for each region, in the order of the labels.
        predicted: the model's frames, in the data's units; None if the model failed.
        noise: the standard deviation of the noise behind the standard errors, in those units.
        notes: reasons to be careful with the result.
        experiment: what was fitted.
        result: from `minimize`, with the history.
    """

    regions: tuple[Region, ...]
    predicted: np.ndarray | None = dataclasses.field(repr=False)
    noise: float
    notes: tuple[str, ...]
    experiment: Experiment = dataclasses.field(repr=False)
    result: Result = dataclasses.field(repr=False)


def fit(
    mesh: fem.Mesh,
    frames: AnyArray,
    *,
    start: float | None = None,
    noise: float | None = None,
    method: Method | None = None,
    progress: bool | Monitor = False,
    **options: Any,
) -> Fit:
    """Estimate each region's diffusivity, with its standard error.

    Args:
        mesh, frames, options: as for `Experiment`; `dt` or `times` must be among the options.
        start: the diffusivity to start from, in um^2/s.
        noise: its standard deviation in the frames' units; by default estimated from the misfit.
        method, progress: as for `difphys.minimize`.
    """
    if noise is not None and not (np.isfinite(noise) and noise > 0):
        raise InputError(f"The noise level must be a positive number, not {noise:g}.")
    experiment = Experiment(mesh, frames, **options)
    result = minimize(
        experiment.problem, experiment.start(start), method, progress=Monitor.of(progress)
    )
    params, mass = np.asarray(result.params, float), experiment._mass.to_scipy()

    covariance, level, predicted = np.full((len(params),) * 2, np.nan), np.nan, None
    inflation = 1.0
    if result.state is not None:
        total_weight = (len(experiment.frames) - 1) * mass.diagonal().sum()
        given = None if noise is None else noise / experiment._range
        covariance, level = sandwich(
            experiment.problem, result.state, result.params, total_weight, given, _LEAST_NOISE
        )
        predicted = experiment.predict(result.state)
        inflation = _inflation((experiment.frames - predicted)[1:] / experiment._range, mass)
        covariance = inflation * covariance

    lower, upper = experiment._bounds
    at_bound = (params < 1.01 * lower) | (params > upper / 1.01)
    unknowns = experiment._unknowns
    regions = tuple(
        describe(label, kind, basis, params, covariance, at_bound)
        for label, kind, basis in zip(
            mesh.labels.tolist(), unknowns.kinds, unknowns.basis, strict=True
        )
    )
    notes = [
        f"The data do not determine region {region.label}: its concentration is too even, or "
        "evens out too fast or too slowly for these frames"
        + (", or the model fits them too poorly." if inflation > 1 else ".")
        for region in regions
        if not region.identifiable and predicted is not None
    ]
    if inflation > 1:
        notes.append(
            "The residual has spatial structure, so the model misses something or the images were "
            f"smoothed. The standard errors are widened {inflation**0.5:.2g} times for it."
        )
    return Fit(
        regions, predicted, float(level * experiment._range), tuple(notes), experiment, result
    )


def _inflation(residual: np.ndarray, mass: PyTree) -> float:
    """The factor by which a residual that is correlated raises the variances: its power over
    distances of several cells and frames, beside that of independent noise. One if it is not."""
    links = mass.tocoo()
    first, second = links.row[links.row < links.col], links.col[links.row < links.col]
    power = np.mean(residual**2)
    neighbors = np.mean([np.mean(frame[first] * frame[second]) for frame in residual])
    if power <= _LEAST_NOISE**2 or neighbors <= _MAX_CORRELATION * power:
        return 1.0
    fields = np.vstack([residual, np.random.default_rng(0).standard_normal(residual.shape)]).T
    for _ in range(_SMOOTHINGS):
        fields = mass @ fields / np.reshape(np.asarray(mass.sum(axis=1)), (-1, 1))
    smooth, white = np.split(fields.T, 2)
    lagged = np.clip(np.sum(smooth[1:] * smooth[:-1]) / np.sum(smooth**2), 0, 0.99)
    persistence = min((1 + lagged) / (1 - lagged), len(smooth))
    return float(max(persistence * np.mean(smooth**2) / np.mean(white**2) / power, 1))
