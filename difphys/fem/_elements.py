"""Reference elements on the unit simplex and the unit cube, in meshio's node order."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_jacobi


@dataclass(frozen=True, eq=False)
class Element:
    """A first-order Lagrange element."""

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
        """Points (points, dim) and weights that integrate polynomials up to `degree` exactly."""
        dim = self.dim
        if dim == 0:
            return np.zeros((1, 0)), np.ones(1)
        if self.is_simplex and degree == 2:
            # One point on the way from the center to each corner is the smallest such rule.
            points = self.center + (self.corners - self.center) / np.sqrt(dim + 2)
            return points, np.full(dim + 1, 1 / np.prod(np.arange(1, dim + 2)))
        # A simplex is a collapsed cube; the Jacobi weights absorb the Jacobian of the collapse.
        powers = range(dim - 1, -1, -1) if self.is_simplex else [0] * dim
        rules = [roots_jacobi(degree // 2 + 1, power, 0) for power in powers]
        points = (np.array(list(itertools.product(*(x for x, _ in rules)))) + 1) / 2
        weights = np.prod(list(itertools.product(*(w for _, w in rules))), axis=1)
        if self.is_simplex:
            points[:, 1:] *= np.cumprod(1 - points[:, :-1], axis=1)
        return points, weights / 2 ** (dim + sum(powers))


def _element(corners: str, facet_type: str, facets: str) -> Element:
    def digits(words: str) -> np.ndarray:
        return np.array([[int(digit) for digit in word] for word in words.split(" ")], dtype=int)

    return Element(digits(corners).astype(float), facet_type, digits(facets))


ELEMENTS = {
    "vertex": _element("", "", ""),
    "line": _element("0 1", "vertex", "0 1"),
    "triangle": _element("00 10 01", "line", "01 12 20"),
    "quad": _element("00 10 11 01", "line", "01 12 23 30"),
    "tetra": _element("000 100 010 001", "triangle", "021 013 123 203"),
    "hexahedron": _element(
        "000 100 110 010 001 101 111 011", "quad", "0321 4567 0154 1265 2376 3047"
    ),
}
