"""The diffusion tensor, from the maps that diffusion imaging gives."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from difphys.applications.tumor._voxels import Window
from difphys.errors import InputError
from difphys.grid import Image

_MAX_ANISOTROPY = 0.95


class Fibers(NamedTuple):
    """Maps from diffusion imaging, on one grid.

    Attributes:
        anisotropy: the fractional anisotropy, from 0 to 1.
        direction: the components of the first eigenvector, an image each.
        frame: the axes of those components. "fsl" means the voxels' axes, with the first reversed
            if they are right-handed; "world" means RAS.
    """

    anisotropy: Image
    direction: Sequence[Image]
    frame: Literal["fsl", "world"] = "fsl"


def fiber_tensor(anisotropy: ArrayLike, direction: ArrayLike) -> np.ndarray:
    """The tensor `(dim, dim, *shape)` with this fractional anisotropy, symmetric about `direction`.

    In 3D its mean eigenvalue is 1. `direction` has the shape `(3, *shape)`, or `(2, *shape)` for
    the part of a unit vector within a slice. Where a map is NaN or zero, it is the identity.
    """
    fa, v = (
        np.nan_to_num(np.asarray(anisotropy, float)),
        np.nan_to_num(np.asarray(direction, float)),
    )
    if v.shape not in ((2, *fa.shape), (3, *fa.shape)):
        raise InputError(f"The directions must have shape (3, *{fa.shape}), not {v.shape}.")
    length = np.linalg.norm(v, axis=0)
    fa = np.clip(fa, 0, _MAX_ANISOTROPY) * (length > 0)
    v = v / np.where(length > 0, length if len(v) == 3 else np.maximum(length, 1), 1)
    excess = fa / np.sqrt(3 - 2 * fa**2)  # the eigenvalues are 1 + 2 excess, and twice 1 - excess
    identity = np.eye(len(v)).reshape(len(v), len(v), *[1] * fa.ndim)
    return (1 - excess) * identity + 3 * excess * v[:, None] * v


def tensor_in(window: Window, fibers: Fibers, tumor: np.ndarray) -> np.ndarray:
    """The tensor at a window's voxels, along its axes; the identity where the maps have none."""
    fa, dim = fibers.anisotropy, tumor.ndim
    if fibers.frame not in ("fsl", "world"):
        raise InputError(f'The frame of the directions is "fsl" or "world", not {fibers.frame!r}.')
    if fa.dim != dim or len(fibers.direction) != dim:
        raise InputError(
            f"The direction map needs {dim} components, and {dim}D anisotropy.",
            "fibers.direction",
            "fibers.anisotropy",
        )
    if any(i.shape != fa.shape or not np.allclose(i.affine, fa.affine) for i in fibers.direction):
        raise InputError(
            "The direction map and the anisotropy map must be on one grid.",
            "fibers.direction",
            "fibers.anisotropy",
        )
    if (np.nan_to_num(fa.data) > 1.5).any():
        raise InputError("The anisotropy map must hold values from 0 to 1.", "fibers.anisotropy")
    to_world = np.eye(dim)
    if fibers.frame == "fsl":
        to_world = fa.affine[:-1, :-1] / fa.spacing
        to_world[:, 0] *= -np.sign(np.linalg.det(to_world))
    turn = np.linalg.solve(window.affine[:-1, :-1] / window.spacing, to_world)
    direction = np.tensordot(turn, np.nan_to_num([image.data for image in fibers.direction]), 1)
    given, tensor = (
        fiber_tensor(fa.data, direction),
        np.empty((dim, dim, *window.shape), np.float32),
    )
    if not window.sample(fa, (fa.data > 0).astype(np.uint8), 0)[tumor].any():
        raise InputError(
            "The anisotropy map does not overlap the tumor. Register it to the patient.",
            "fibers.anisotropy",
        )
    for a, b in zip(*np.triu_indices(dim), strict=True):
        tensor[a, b] = tensor[b, a] = (a == b) + window.sample(fa, given[a, b] - (a == b), 1)
    return tensor
