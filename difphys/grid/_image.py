"""An array of voxels with its place in the world."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from difphys.errors import InputError

_Placement = tuple[tuple[int, ...], np.ndarray]


@dataclass(frozen=True, eq=False, init=False)
class Image:
    """A 2D or 3D image on the host.

    - `data`: real values with axes x, y[, z]. It is a read-only view, not a copy.
    - `affine`: `(dim + 1, dim + 1)`, from voxel index to world position in RAS millimetres.
    - `notes`: what a reader had to assume or decide, in sentences meant for the user.
    """

    data: np.ndarray
    affine: np.ndarray
    notes: tuple[str, ...]

    def __init__(self, data: ArrayLike, affine: ArrayLike, notes: tuple[str, ...] = ()) -> None:
        values = np.asarray(data).view()
        if values.ndim not in (2, 3) or values.size == 0:
            raise InputError(f"an image has 2 or 3 axes, none empty, not the shape {values.shape}")
        if values.dtype.kind not in "biuf":
            raise InputError(f"an image holds real numbers, not {values.dtype}")
        values.flags.writeable = False
        object.__setattr__(self, "data", values)
        object.__setattr__(self, "affine", checked_affine(affine, values.ndim))
        object.__setattr__(self, "notes", tuple(notes))

    @property
    def dim(self) -> int:
        return self.data.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbouring voxels along each axis, in millimetres."""
        return tuple(np.linalg.norm(self.affine[:-1, :-1], axis=0).tolist())


def same_grid(one: _Placement, other: _Placement) -> bool:
    """Whether two pairs of shape and affine agree, up to the rounding in a file's header."""
    return one[0] == other[0] and np.allclose(one[1], other[1], 1e-4, 1e-2)


def checked_affine(affine: ArrayLike, dim: int) -> np.ndarray:
    """A read-only copy of `affine`, which must be an invertible map of `dim` dimensions."""
    matrix = np.array(affine, float)
    if matrix.shape != (dim + 1, dim + 1):
        raise InputError(f"the affine in {dim}D has shape {(dim + 1, dim + 1)}, not {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError("the affine from voxels to the world is not finite")
    if not np.allclose(matrix[-1], np.eye(dim + 1)[-1], rtol=0, atol=1e-9):
        raise InputError(f"the affine's last row must be (0, ..., 0, 1), not {matrix[-1].tolist()}")
    axes = matrix[:-1, :-1]
    if abs(np.linalg.det(axes)) <= 1e-6 * np.linalg.norm(axes, axis=0).prod():
        raise InputError("the affine from voxels to the world is singular")
    matrix.flags.writeable = False
    return matrix
