"""Fits the growth model to a patient's segmentation, from coarse to fine."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from difphys.applications.tumor._case import Case, prepare
from difphys.applications.tumor._fibers import Fibers
from difphys.applications.tumor._labels import Labels
from difphys.applications.tumor._outcome import Fit, describe
from difphys.applications.tumor._outlines import SHARP, SOFT, Level, Params, infiltration_length
from difphys.applications.tumor._seeds import place_seeds
from difphys.applications.tumor._settings import Settings
from difphys.base import mesh_for
from difphys.core import Reduced, as_single, in_precision
from difphys.errors import InputError
from difphys.grid import Image
from difphys.optimize import GaussNewton, Monitor, Result, minimize

_COARSE_CELLS = 25_000
_FORECAST = 90.0


def fit(
    segmentation: Image,
    tissue: Image | Sequence[Image] = (),
    *,
    second: Image | None = None,
    fibers: Fibers | None = None,
    labels: Labels | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool | Monitor = False,
    **settings: Any,
) -> Fit:
    """Grow a tumor that has a segmentation's outlines. For research, not for clinical decisions.

    Args:
        segmentation: a 2D or 3D label map, by default with the labels of BraTS.
        tissue: a label map, or maps of probabilities, on any grid in the same world. By default
            the tissue comes from the segmentation if that has any, and is otherwise uniform.
        second: a later segmentation in the same world. It needs `interval`.
        fibers: makes diffusion anisotropic.
        labels: where they are not the usual ones.
        devices: over which the finest grid is split, such as `jax.devices()`.
        progress: as for `difphys.minimize`.
        settings: the fields of `Settings`.
    """
    chosen, mesh = Settings(**settings), mesh_for(devices)
    if (second is None) != (chosen.interval is None):
        raise InputError("A `second` scan and the `interval` between the scans go together.")
    maps = [tissue] if isinstance(tissue, Image) else list(tissue)
    if not all(isinstance(image, Image) for image in (segmentation, *maps, second or segmentation)):
        raise TypeError("Images must be of the type `grid.Image`, as from `io.read_image`.")
    case = prepare(segmentation, second, maps, fibers, labels or Labels())
    chosen = dataclasses.replace(
        chosen,
        seed_width=chosen.seed_width or min(round(case.radius() / 6, 2), 4.0),
        forecast=chosen.forecast or (_FORECAST if chosen.interval or chosen.age else None),
    )
    return describe(case, chosen, _coarse_to_fine(case, chosen, mesh, progress))


def _coarse_to_fine(
    case: Case, settings: Settings, mesh: Mesh | None, progress: bool | Monitor
) -> list[Result]:
    box = case.box(0.3 * case.radius() + 3, min(_COARSE_CELLS, settings.max_cells), finest=2.0)
    coarse = Level.of(case, box, settings, SOFT, None)
    params, active, results = place_seeds(case, coarse, progress)
    curvature = _curvature(coarse.with_active(active), params, active)
    params = params | {name: params[name][active] for name in ("centers", "weights")}

    box = case.box(np.clip(2 * infiltration_length(params), 5, 20), settings.max_cells)
    fine = Level.of(case, box, settings, SHARP, params)
    method = GaussNewton(
        min_decrease=0.002,
        max_steps=settings.max_steps,
        preconditioner=_Coarse(curvature),
        max_krylov_iterations=6,
    )
    problem, start = in_precision((fine.problem(params, mesh=mesh), params), settings.precision)
    result = minimize(problem, start, method, progress=Monitor.of(progress))
    found = jax.tree.map(as_single, result.params)
    return [*results, dataclasses.replace(result, params=found)]


def _curvature(level: Level, params: Params, active: np.ndarray) -> Array:
    """The inverse of the Gauss-Newton matrix for the active seeds."""
    used = {name: np.ones(np.shape(value)) for name, value in params.items()}
    used["weights"], used["centers"] = 1.0 * active, used["centers"] * active[:, None]
    kept = np.flatnonzero(np.concatenate(jax.tree.leaves(used), axis=None))
    matrix = np.asarray(Reduced(level.problem(params), params).matrix(), float)[np.ix_(kept, kept)]
    return jax.device_put(np.linalg.inv((matrix + matrix.T) / 2).astype(np.float32))


class _Coarse(eqx.Module):
    """Preconditions the fine grid with the coarse grid's matrix."""

    inverse: Array

    def __call__(self, reduced: Reduced) -> Callable[[Params], Params]:
        unravel = ravel_pytree(reduced.params)[1]
        return lambda r: unravel(jnp.matmul(self.inverse, ravel_pytree(r)[0], precision="highest"))
