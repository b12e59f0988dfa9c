"""From a velocity to the fields on the images' own grids, none of them folded."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.applications.registration._deformable import Deformation
from difphys.applications.registration._isochoric import TOLERANCE, isochoric
from difphys.applications.registration._lattice import Lattice, blur, interpolation
from difphys.applications.registration._map_problem import Flow
from difphys.applications.registration._unfolding import unfolded
from difphys.applications.registration._warp import combine, determinant, is_inside, mapped_nodes
from difphys.base import AnyArray, kernel
from difphys.grid import Image, along_axes, interpolate

# The least determinant of the deformable part. The gap to zero is for rounding.
_FOLD = 0.002
# Places this close to the limit are smoothed too, or they would be the next to fail.
_NEARLY_FOLDED = 0.03
# The factor on the velocity in each attempt. Where it is one, the velocity is smoothed instead.
_BACK_OFF = (1.0,) * 12 + (0.8,) * 8 + (0.0,)
_BLURS = 0, 0.5, 0.7, 1, 1.4, 2, 3, 4, 6  # of an incompressible velocity, in nodes
_NUM_CORRECTIONS = 2


class Fields(NamedTuple):
    """Vectors in world millimetres, on the grids of the images that were passed."""

    displacement: np.ndarray
    inverse: np.ndarray
    velocity: np.ndarray
    jacobian: np.ndarray
    num_smoothed: int  # voxels around which the velocity was smoothed to avoid folds
    strength: float  # the share of the velocity that could be kept
    num_folded: int  # voxels of the inverse that could not be kept from folding


def make_fields(
    deformation: Deformation, affine: np.ndarray, fixed: Image, moving: Image, frame: np.ndarray
) -> Fields:
    """`frame` takes positions on the velocity's lattice, and on the fixed voxels, to the world."""
    _, flow, nodes = deformation
    voxels = Lattice(np.zeros(fixed.dim), np.array(fixed.spacing), fixed.shape)
    prolong = interpolation(nodes, voxels, cubic=True)
    to_world = frame @ nodes.matrix
    linear, ramp = (affine @ to_world)[:-1, :-1], affine @ fixed.affine - fixed.affine
    matrices = [m.astype("f") for m in (linear, ramp, np.linalg.inv(fixed.affine[:-1, :-1]))]

    def evaluate(velocity: Array | np.ndarray) -> tuple[Array, Array, Array]:
        return _displacement(flow, velocity, prolong, *matrices)

    volume = np.linalg.det(affine)
    if flow.prior.incompressible:
        found = _keeping_volumes(deformation, fixed, evaluate, volume)
    else:
        found = _unfolded(deformation, voxels, evaluate, volume)
    velocity, displacement, jacobian, num_smoothed, strength = found
    back = np.linalg.inv(affine) @ moving.affine
    to_fixed, to_moving = np.linalg.inv(fixed.affine), np.linalg.inv(moving.affine)
    maps = np.linalg.inv(to_world) @ back, to_fixed @ moving.affine, back - moving.affine
    parts = (matrix[:-1, :-1] for matrix in (to_world, to_fixed, to_moving))
    frames = _Frames(*jax.device_put([matrix.astype("f") for matrix in (*maps, *parts)]))
    inverse = _inverse(flow, velocity, displacement, frames, moving.shape)
    # Where the map stretches much, the inverse's grid is too coarse for its detail.
    least = _FOLD / volume
    where = np.argwhere(np.asarray(_is_folded(inverse, frames.world_to_moving, least))).T
    mended, num_folded = unfolded(np.asarray(inverse), to_moving[:-1, :-1], where, least)
    in_world = _velocity(flow, velocity, frame[:-1, :-1].astype("f"), prolong)
    return Fields(
        np.asarray(displacement),
        mended,
        np.asarray(in_world),
        np.asarray(jacobian),
        num_smoothed,
        strength,
        num_folded,
    )


class _Unfolded(NamedTuple):
    velocity: Array | np.ndarray
    displacement: Array
    jacobian: Array
    num_smoothed: int
    strength: float


def _unfolded(
    deformation: Deformation,
    voxels: Lattice,
    evaluate: Callable[[Array | np.ndarray], tuple[Array, Array, Array]],
    volume: float,
) -> _Unfolded:
    """Back off until the field that will be written has no fold. `volume` is the affine part's.

    The flow of a velocity cannot fold, but its discretization can where it is strongly sheared.
    So the velocity is smoothed around such places, and only if that fails weakened as a whole.
    """
    velocity: Array | np.ndarray = deformation.velocity
    coarse, displacement, jacobian = evaluate(velocity)
    num_smoothed, strength = 0, 1.0
    for attempt, factor in enumerate(_BACK_OFF):
        if np.asarray(jacobian).min() > _FOLD * volume:
            break
        if factor == 1:
            tight = ~(np.asarray(jacobian) > _NEARLY_FOLDED * volume)
            num_smoothed = num_smoothed or int(np.count_nonzero(tight))
            velocity = _smoothed(
                np.asarray(velocity),
                deformation.lattice,
                voxels,
                tight,
                np.asarray(coarse),
                attempt,
            )
        velocity, strength = np.float32(factor) * np.asarray(velocity), factor * strength
        coarse, displacement, jacobian = evaluate(velocity)
    return _Unfolded(velocity, displacement, jacobian, num_smoothed, strength)


def _keeping_volumes(
    deformation: Deformation,
    fixed: Image,
    evaluate: Callable[[Array | np.ndarray], tuple[Array, Array, Array]],
    volume: float,
) -> _Unfolded:
    """Shear on the scale of voxels changes their volumes in any discrete map. So the velocity is
    blurred as little as lets the rest be corrected. A blur adds no divergence."""
    nodes = deformation.lattice
    for width in _BLURS:
        matrices = blur(nodes, nodes, width * nodes.spacing)
        velocity = np.stack([along_axes(matrices, v) for v in np.asarray(deformation.velocity)])
        displacement, jacobian = isochoric(evaluate(velocity)[1], fixed.affine, volume)
        if np.abs(np.asarray(jacobian) / volume - 1).max() <= TOLERANCE:
            break
    return _Unfolded(velocity, displacement, jacobian, 0, 1.0)


def _smoothed(
    velocity: np.ndarray,
    nodes: Lattice,
    voxels: Lattice,
    folded: np.ndarray,
    displacement: np.ndarray,
    attempt: int,
) -> np.ndarray:
    """The velocity, blurred along the paths that start in the folded voxels."""
    where = np.unravel_index(np.flatnonzero(folded), folded.shape)
    starts = np.array([index[w] for index, w in zip(voxels.indices_in(nodes), where, strict=True)])
    limits = np.array(nodes.shape)[:, None] - 1
    starts = np.clip(starts.round().astype(int), 0, limits)
    moves = displacement[(slice(None), *starts)]
    marks = np.zeros(nodes.shape, "f")
    for time in np.linspace(0, 1, 9):
        marks[tuple(np.clip((starts + time * moves).round().astype(int), 0, limits))] = 1
    width = 1 + attempt / 3
    matrices = blur(nodes, nodes, width * nodes.spacing)
    share = np.minimum(along_axes(matrices, marks) * np.float32((2.5 * width) ** nodes.dim), 1)
    return np.stack([v + share * (along_axes(matrices, v) - v) for v in velocity])


@kernel
def _displacement(
    flow: Flow,
    velocity: AnyArray,
    prolong: list[AnyArray],
    linear: AnyArray,
    ramp: AnyArray,
    to_index: AnyArray,
) -> tuple[Array, Array, Array]:
    """The map on the velocity's grid, the field to be written, and that field's determinant."""
    coarse = flow(velocity)
    parts = [along_axes(prolong, part) for part in combine(linear, coarse)]
    ramps = mapped_nodes(ramp, parts[0].shape)
    field = [part + rise for part, rise in zip(parts, ramps, strict=True)]
    return coarse, jnp.stack(field), determinant(field, to_index)


@kernel
def _is_folded(field: Array, to_index: Array, least: float) -> Array:
    return ~(determinant(list(field), to_index) > least)


class _Frames(NamedTuple):
    """Three affine maps of a moving voxel's index, and three linear maps of vectors."""

    to_nodes: Array
    to_fixed: Array
    ramp: Array  # the affine part of the inverse displacement
    nodes_to_world: Array
    world_to_fixed: Array
    world_to_moving: Array


@kernel
def _inverse(
    flow: Flow, velocity: AnyArray, forward: AnyArray, frames: _Frames, shape: tuple[int, ...]
) -> Array:
    """The flow of the negated velocity, corrected so that it inverts the field `forward`.

    If going back from `y` and forth again ends at `y + e`, then going back from `y - e` is better.
    """
    backward = jnp.stack(combine(frames.nodes_to_world, flow(-velocity)))

    def back(error: Array) -> Array:
        shift = combine(frames.world_to_moving, error)

        def mapped(matrix: Array) -> list[Array]:
            pairs = zip(
                mapped_nodes(matrix, shape), combine(matrix[: len(shape)], shift), strict=True
            )
            return [node - move for node, move in pairs]

        moves = interpolate(backward, mapped(frames.to_nodes), 1, "clamp")
        return moves + jnp.stack(mapped(frames.ramp)) - error

    def correct(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, error = carry
        moves = combine(frames.world_to_fixed, inverse)
        points = [x + u for x, u in zip(mapped_nodes(frames.to_fixed, shape), moves, strict=True)]
        miss = inverse + interpolate(forward, points, 1, "clamp")
        error += jnp.where(is_inside(points, forward.shape[1:]), miss, 0)
        return back(error), error

    zero = jnp.zeros((len(shape), *shape), forward.dtype)
    return jax.lax.fori_loop(0, _NUM_CORRECTIONS, correct, (back(zero), zero))[0]


@kernel
def _velocity(flow: Flow, velocity: AnyArray, axes: AnyArray, prolong: list[AnyArray]) -> Array:
    moving = flow.tapered(flow.prior.project(velocity))
    return jnp.stack([along_axes(prolong, part) for part in combine(axes, moving)])
