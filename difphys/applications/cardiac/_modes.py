"""The loads that may move the body, their prior, and the displacement under each.

The body is linear and the same in every frame, so its response to each load is found once. Loads
are combined so that their amplitudes are independent, with a standard deviation of 1.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from difphys.applications.cardiac._anatomy import Wall
from difphys.applications.cardiac._body import Body
from difphys.applications.cardiac._stack import CAVITY, RIGHT
from difphys.grid._axes import extent, hats

_SECTORS, _LEVELS = 12, 6
_CORRELATION = 1.5  # of the loads on the wall, in its radii
_CROSS_FIBER = 0.4  # the tension across the fibers, relative to that along them
_LATTICE = 6, 6, 3  # of the forces on the surroundings
# How far each kind of load moves the tissue on which it acts, in radii of the wall.
_SIZES = {
    "active": 0.15,
    "thickening": 0.02,
    "lengthwise": 0.03,
    "push": 0.02,
    "twist": 0.02,
    "left pressure": 0.01,
    "right pressure": 0.1,
    "surroundings": 0.05,
    "rigid": 0.05,
}


class Modes(NamedTuple):
    displacements: np.ndarray  # (modes, 3, *nodes)
    tension: np.ndarray  # (voxels of the wall, active modes), which come first


class _Loads(NamedTuple):
    kind: str
    values: np.ndarray  # (nodes, 3, columns)
    voxels: tuple  # on which they act


def find_modes(body: Body, wall: Wall) -> Modes:
    shapes = _wall_functions(wall)
    loads = list(_loads(body, wall, shapes))
    responses = body.respond(np.concatenate([x.values for x in loads], axis=2, dtype=np.float32))
    ends = np.cumsum([x.values.shape[2] for x in loads])[:-1]
    parts = [x._replace(values=u) for x, u in zip(loads, np.split(responses, ends, 2), strict=True)]
    rigid = _rigid(body, wall)
    # The pericardium holds the apex nearly still, so a heart shortens toward it.
    apex = _nodes(body, tuple(index[wall.height == 0] for index in wall.voxels))
    for part in parts:
        part.values[:, 2] -= rigid[:, 2, [2]] * part.values[apex, 2].mean(axis=0)
    parts.append(_Loads("rigid", rigid, wall.voxels))
    scales = [_SIZES[x.kind] * wall.radius / _typical(body, x) for x in parts]
    stacked = np.concatenate(
        [(s * x.values).T for s, x in zip(scales, parts, strict=True)], dtype=np.float32
    )
    return Modes(stacked.reshape(-1, 3, *body.shape), scales[0] * shapes)


def _typical(body: Body, response: _Loads) -> float:
    """The root mean square displacement where the loads act, when all do at random."""
    squares = np.einsum("nic,nic->n", response.values, response.values)
    return float(np.sqrt(squares[_nodes(body, response.voxels)].mean()))


def _nodes(body: Body, voxels: tuple) -> np.ndarray:
    """The nearest to each voxel."""
    tables = body.interpolation(body.stack.axes)
    nearest = [table.argmax(axis=1)[i] for table, i in zip(tables, voxels, strict=True)]
    return np.ravel_multi_index(nearest, body.shape)


def _wall_functions(wall: Wall) -> np.ndarray:
    """(voxels, functions): a sum of these with independent weights is a smooth random field."""
    sectors = 2 * np.pi * np.arange(_SECTORS) / _SECTORS
    levels = np.linspace(0, wall.height.max(), _LEVELS)
    apart = np.abs((wall.angle[:, None] - sectors + np.pi) % (2 * np.pi) - np.pi)
    around = np.maximum(1 - apart / sectors[1], 0)
    functions = around[:, :, None] * hats(wall.height, levels)[:, None]
    knots = np.array(
        [(np.cos(a), np.sin(a), z / wall.radius) for a, z in itertools.product(sectors, levels)]
    )
    return functions.reshape(len(around), -1) @ _root(knots / _CORRELATION)


def _root(knots: np.ndarray) -> np.ndarray:
    """Of an exponential covariance, for positions in units of its length."""
    return np.linalg.cholesky(np.exp(-np.linalg.norm(knots[:, None] - knots, axis=-1)))


def _loads(body: Body, wall: Wall, shapes: np.ndarray) -> Iterator[_Loads]:
    def outer(vectors: np.ndarray) -> np.ndarray:
        return vectors[:, :, None] * vectors[:, None]

    fiber, across = wall.fibers()
    tensions = {
        "active": outer(fiber) + _CROSS_FIBER * outer(across),
        "thickening": outer(wall.normal),
        "lengthwise": outer(wall.along),
    }
    for kind, tensors in tensions.items():
        yield _Loads(kind, body.stress(wall.voxels, shapes, tensors), wall.voxels)
    for kind, vectors in {"push": wall.normal, "twist": wall.around}.items():
        yield _Loads(kind, body.force(wall.voxels, shapes, vectors), wall.voxels)

    labels = body.stack.labels
    for kind, label in {"left pressure": CAVITY, "right pressure": RIGHT}.items():
        voxels = np.nonzero(labels == label)
        if len(voxels[0]):
            levels = hats(voxels[2], np.linspace(voxels[2].min(), voxels[2].max() + 1e-6, 3))
            weights = levels @ _root(np.arange(3.0)[:, None] / 2)
            isotropic = np.broadcast_to(np.eye(3), (len(weights), 3, 3))
            yield _Loads(kind, body.stress(voxels, weights, isotropic), voxels)
    yield _surroundings(body)


def _surroundings(body: Body) -> _Loads:
    """Forces within the slices, on all but the left ventricle."""
    labels = body.stack.labels
    voxels = np.nonzero(labels <= RIGHT)
    tight = extent(labels > 0)
    x, y, z = (
        hats(nodes, np.linspace(axis[part.start], axis[part.stop - 1], count))
        for nodes, axis, part, count in zip(
            body.axes, body.stack.axes, tight, _LATTICE, strict=True
        )
    )
    ones = np.ones((len(voxels[0]), 3))
    shares = body.force(voxels, ones[:, :1], ones)
    weights = shares * np.einsum("xa,yb,zc->xyzabc", x, y, z).reshape(len(shares), 1, -1)
    values = [weights * unit[:, None] for unit in np.eye(3)[:2]]
    return _Loads("surroundings", np.concatenate(values, axis=2), voxels)


def _rigid(body: Body, wall: Wall) -> np.ndarray:
    """Shifts and turns of the heart, which fade toward the body's sides."""
    center = [axis[i].mean() for axis, i in zip(body.stack.axes, wall.voxels, strict=True)]
    arms = (body.points - center) / (3 * wall.radius)
    motions = [np.broadcast_to(unit, arms.shape) for unit in np.eye(3)]
    motions += [np.cross(unit, arms) for unit in np.eye(3)]
    room = [
        np.minimum(body.points[:, a] - x[0], x[-1] - body.points[:, a])
        for a, x in enumerate(body.axes[:2])
    ]
    fade = np.prod(np.minimum(np.array(room) / (0.7 * wall.radius), 1), axis=0)
    return fade[:, None, None] * np.stack(motions, axis=2)
