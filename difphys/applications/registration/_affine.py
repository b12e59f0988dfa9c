"""The rigid and affine stages."""

from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from difphys.applications.registration._distances import decrease_factor, make_distance
from difphys.applications.registration._lattice import Lattice, homogeneous, transform, windows
from difphys.applications.registration._volume import Volume
from difphys.applications.registration._warp import mapped_nodes
from difphys.base import AnyArray, PyTree
from difphys.core import Explicit, Problem, as_single
from difphys.errors import InputError
from difphys.grid import interpolate
from difphys.optimize import GaussNewton, Monitor, Stage, continuation

# Nodes along each axis, by dimension. With fixed numbers one compiled program serves all images.
_SAMPLES, _TABLE, _WINDOWS = {2: 128, 3: 44}, {2: 192, 3: 72}, 12
# The kind of map; then the resolution and the width of the windows, as fractions of the object.
_STAGES = (("rigid", 1 / 10, 1 / 2), ("affine", 1 / 20, 1 / 5), ("affine", 0.0, 1 / 12))
_BORDER = 0.08


class _Pair(eqx.Module):
    """The moving image, and the affine maps around the unknown one.

    That acts on world positions measured from the fixed object's center, in units of its size.
    """

    tables: tuple[Array, ...]
    before: Array
    after: Array


def fit_affine(
    fixed: Volume,
    moving: Volume,
    distance: str,
    start: np.ndarray,
    rigid: bool,
    progress: bool | Monitor,
) -> tuple[np.ndarray, list[Stage]]:
    """The affine map from the fixed to the moving world, and how each stage went."""
    dim, whole = fixed.lattice.dim, (fixed, moving)
    low, high = fixed.foreground()
    size = float(np.mean(high - low + fixed.lattice.spacing))
    low = np.maximum(low - _BORDER * size, fixed.lattice.origin)
    high = np.minimum(high + _BORDER * size, fixed.lattice.end)
    samples = Lattice.spanning(low, high, _SAMPLES[dim])
    table = Lattice.spanning(moving.lattice.origin, moving.lattice.end, _TABLE[dim])
    detail = np.median(samples.spacing)
    cut_off = moving.is_cut_off()
    fixed, moving = fixed.reduced(samples, detail), moving.reduced(table, detail)
    units = homogeneous(size * np.eye(dim), transform(fixed.frame, (low + high) / 2))
    before = np.linalg.inv(units) @ fixed.affine
    after = np.linalg.inv(moving.affine) @ start @ units

    def build(stage: tuple[str, float, float], params: Array) -> tuple[Problem, Array]:
        kind, resolution, window = stage
        target, source = (v.reduced(v.lattice, resolution * size) for v in (fixed, moving))
        weights = _overlap(
            target, source, after @ _matrix(np, np.asarray(params)) @ before, cut_off
        )
        centers = Lattice.spanning(low, high, _WINDOWS)
        loss = make_distance(
            distance, target.channels, weights, windows(samples, centers, window * size)
        )
        pair = _Pair(*jax.tree.map(as_single, (source.channels, before, after)))
        return Problem(
            Explicit(_sample, args=pair), loss, bounds=_bounds(dim, kind == "rigid")
        ), params

    method = GaussNewton(min_decrease=1e-3 * decrease_factor(distance), max_steps=100)
    stages = [("rigid", *stage[1:]) if rigid else stage for stage in _STAGES]
    path = continuation(build, stages, np.zeros((dim, dim + 1), "f"), method, progress=progress)
    found = units @ _matrix(np, np.asarray(path.result.params, float)) @ np.linalg.inv(units)
    # The stages see resampled images, and so would move even those that match voxel for voxel.
    matched = _difference(*whole, start) < _difference(*whole, start @ found) / 4
    return start if matched else start @ found, path.stages


def _difference(fixed: Volume, moving: Volume, matrix: np.ndarray) -> float:
    """The squared one, at some of the fixed image's own voxels."""
    strides = np.maximum(np.array(fixed.lattice.shape) // _SAMPLES[fixed.lattice.dim], 1)
    values = fixed.values[tuple(slice(None, None, stride) for stride in strides)]
    to_index = np.linalg.inv(moving.affine) @ matrix @ fixed.affine @ np.diag([*strides, 1])
    warped = ndimage.affine_transform(
        moving.values, to_index, 0, values.shape, order=1, mode="nearest"
    )
    return float(np.sum((warped - values) ** 2))


def _matrix(xp: ModuleType, params: PyTree) -> AnyArray:
    """A rotation times a stretch, and a shift, in NumPy or JAX. It can never be a reflection.

    The last column of `params` is the shift. Of the square before it, the part below the diagonal
    gives the rotation by Cayley's formula, and the rest the square root of the stretch.
    """
    dim = len(params)
    square, eye = params[:, :-1], xp.eye(dim, dtype=params.dtype)
    skew = (xp.tril(square, -1) - xp.tril(square, -1).T) / 2
    rotation = eye + 2 * (skew + skew @ skew) / (1 + xp.sum(skew**2) / 2)
    root = eye + (xp.triu(square) + xp.triu(square, 1).T) / 2
    top = xp.concatenate([rotation @ root @ root, params[:, -1:]], 1)
    return xp.concatenate([top, xp.eye(dim + 1, dtype=params.dtype)[-1:]])


def _bounds(dim: int, rigid: bool) -> tuple[np.ndarray, np.ndarray]:
    """They keep the stretch diagonally dominant, and so regular; or hold it at the identity."""
    upper = np.full((dim, dim + 1), np.inf, "f")
    upper[np.triu_indices(dim)] = 0 if rigid else 0.5
    upper[np.diag_indices(dim)] = 0 if rigid else 0.9
    return -upper, upper


def _sample(params: Array, pair: _Pair) -> tuple:
    with jax.default_matmul_precision("highest"):
        matrix = pair.after @ _matrix(jnp, params) @ pair.before
    points = mapped_nodes(matrix, (_SAMPLES[len(params)],) * len(params))
    return tuple(interpolate(table, points, 1, "clamp") for table in pair.tables)


def _overlap(fixed: Volume, moving: Volume, matrix: np.ndarray, cut_off: bool) -> np.ndarray:
    """How far each sample counts. It is held for a stage, or hiding samples would be rewarded."""
    weights = np.ones_like(fixed.values) if fixed.weights is None else fixed.weights
    if cut_off or moving.weights is not None:
        known = np.ones_like(moving.values) if moving.weights is None else moving.weights
        mode = "constant" if cut_off else "nearest"
        weights = weights * ndimage.affine_transform(
            known, matrix, output_shape=weights.shape, order=1, mode=mode
        )
    return checked_weights(weights)


def checked_weights(weights: np.ndarray) -> np.ndarray:
    if not weights.max() > 0.1:
        raise InputError(
            "The images do not overlap where both have content that is not masked. Check the "
            "masks and the headers, or start from the centers of mass (`align_centers`).",
            "fixed",
            "moving",
        )
    return weights
