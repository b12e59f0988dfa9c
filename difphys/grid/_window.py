"""The nodes from which a point is interpolated, and their weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh

# Lagrange polynomials on the nodes (0, 1) and (-1, 0, 1, 2), highest power first.
_BASIS = {
    1: np.array([[-1.0, 1], [1, 0]]),
    3: np.array([[-1, 3, -2, 0], [3, -6, -3, 6], [-3, 3, 6, 0], [1, 0, -1, 0]]) / 6,
}


@dataclass(frozen=True)
class Window:
    """The table's shape, the polynomials' degree, and the derivative taken along each axis.

    With a mesh, the table and the points are split over it in slabs.
    """

    table_shape: tuple[int, ...]
    degree: int
    derivative: tuple[int, ...]
    mesh: AbstractMesh | None = None

    @property
    def strides(self) -> list[int]:
        return [math.prod(self.table_shape[axis + 1 :]) for axis in range(len(self.table_shape))]

    def differentiated(self, axis: int) -> "Window":
        counts = tuple(count + (a == axis) for a, count in enumerate(self.derivative))
        return replace(self, derivative=counts)

    def weights(self, fractions: Sequence[Array]) -> list[list[Array]]:
        """For each axis, the weight of each node of the window."""
        return [
            [_horner(np.polyder(row, count).tolist(), fraction) for row in _BASIS[self.degree]]
            for count, fraction in zip(self.derivative, fractions, strict=True)
        ]


def _horner(coefficients: list[float], t: Array) -> Array:
    result = jnp.full_like(t, coefficients[0])
    for coefficient in coefficients[1:]:
        result = result * t + coefficient if coefficient else result * t
    return result
