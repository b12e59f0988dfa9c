"""Reference cells: the unit simplex and the unit cube, with their corners in meshio's order."""

from dataclasses import dataclass

import basix
import numpy as np

from difphys.base import AnyArray, namespace

_SIMPLICES = "point", "interval", "triangle", "tetrahedron"
_CUBES = "point", "interval", "quadrilateral", "hexahedron"
_MOST_SYMMETRIC = 15  # the highest degree for which Basix has the small rules on tetrahedra


@dataclass(frozen=True, eq=False)
class Cell:
    """A reference cell, with the linear or multilinear function of each corner."""

    corners: np.ndarray  # (nodes, dim)
    facet_type: str
    facets: np.ndarray  # (facets, nodes of one), all in the same sense seen from outside

    @property
    def num_nodes(self) -> int:
        return self.corners.shape[0]

    @property
    def dim(self) -> int:
        return self.corners.shape[1]

    @property
    def is_simplex(self) -> bool:
        return self.num_nodes == self.dim + 1

    @property
    def center(self) -> np.ndarray:
        return self.corners.mean(axis=0, keepdims=True)

    def values(self, xi: np.ndarray) -> np.ndarray:
        """The shape functions at reference points (points, dim), as (points, nodes)."""
        if self.is_simplex:
            return np.column_stack([1 - xi.sum(axis=1), xi])
        return self._factors(xi).prod(axis=2)

    def gradients(self, xi: np.ndarray) -> np.ndarray:
        """Their derivatives, as (points, nodes, dim); one point stands for all on a simplex."""
        if self.is_simplex:
            return np.vstack([-np.ones(self.dim), np.eye(self.dim)])[None]
        factors = self._factors(xi)
        others = [np.delete(factors, axis, axis=2).prod(axis=2) for axis in range(self.dim)]
        return np.stack(others, axis=2) * (2 * self.corners - 1)

    def _factors(self, xi: np.ndarray) -> np.ndarray:
        return np.where(self.corners == 1, xi[:, None], 1 - xi[:, None])

    def quadrature(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Points (points, dim) and positive weights, exact for polynomials up to `degree`."""
        if self.dim == 0:
            return np.zeros((1, 0)), np.ones(1)
        rule = basix.QuadratureType.gauss_jacobi
        if self.is_simplex and self.dim > 1 and degree <= _MOST_SYMMETRIC:
            rule = basix.QuadratureType.xiao_gimbutas
        points, weights = basix.make_quadrature(self.in_basix, degree, rule)
        return np.asarray(points), np.asarray(weights)

    @property
    def in_basix(self) -> basix.CellType:
        names = _SIMPLICES if self.is_simplex else _CUBES
        return basix.CellType[names[self.dim]]

    def nearest(self, xi: AnyArray) -> AnyArray:
        """Reference points, moved into the cell if they lie outside."""
        if not self.is_simplex:
            # The map may be singular at a corner with a straight angle.
            return xi.clip(1e-14, 1 - 1e-14)
        shares = namespace(xi).concatenate([1 - xi.sum(-1, keepdims=True), xi], -1).clip(0)
        return shares[..., 1:] / shares.sum(-1, keepdims=True)


def _cell(corners: str, facet_type: str, facets: str) -> Cell:
    def digits(words: str) -> np.ndarray:
        return np.array([[int(digit) for digit in word] for word in words.split(" ")], dtype=int)

    return Cell(digits(corners).astype(float), facet_type, digits(facets))


CELLS = {
    "vertex": _cell("", "", ""),
    "line": _cell("0 1", "vertex", "0 1"),
    "triangle": _cell("00 10 01", "line", "01 12 20"),
    "quad": _cell("00 10 11 01", "line", "01 12 23 30"),
    "tetra": _cell("000 100 010 001", "triangle", "021 013 123 203"),
    "hexahedron": _cell("000 100 110 010 001 101 111 011", "quad", "0321 4567 0154 1265 2376 3047"),
}
