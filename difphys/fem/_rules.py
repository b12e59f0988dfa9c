"""Quadrature on a reference cell or on its facets, and the shape functions at those points."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from difphys.fem._cells import CELLS
from difphys.fem._elements import SHAPES, Element, Shape, basis_of
from difphys.fem._geometry import dual_basis, measure

_EXPOSING = 9  # a degree on whose quadrature points no shape function vanishes by chance


@dataclass(frozen=True)
class Rule:
    """For cells of one kind.

    On facets, a placement lists the cell's corners in the order in which the facet has them. So two
    cells agree on the points of a facet between them.
    """

    kind: str
    degree: int
    placements: tuple[tuple[int, ...], ...] = ()

    @property
    def shape(self) -> Shape:
        return SHAPES[self.kind]

    def points(self, degree: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """(placements or 1, points, dim), and their weights."""
        cell, degree = CELLS[self.shape.cell], degree or self.degree
        if not self.placements:
            xi, weights = cell.quadrature(degree)
            return xi[None], weights
        facet = CELLS[cell.facet_type]
        xi, weights = facet.quadrature(degree)
        return facet.values(xi) @ cell.corners[np.array(self.placements)], weights

    def normals(self) -> np.ndarray:
        """(placements, dim): outward, and as long as the reference cell's facet is large."""
        cell = CELLS[self.shape.cell]
        facet, corners = CELLS[cell.facet_type], cell.corners[np.array(self.placements)]
        rows = facet.gradients(facet.center)[0].T @ corners
        outward = corners.mean(axis=1) - cell.center
        outward -= np.einsum("ptd,pte,pe->pd", rows, dual_basis(rows), outward)
        return outward * (measure(rows) / np.linalg.norm(outward, axis=1))[:, None]


class Tables(NamedTuple):
    """With a last axis for the placements. An axis of one point holds what is constant.

    In `order`, the nodes whose functions do not vanish on a facet come first; those are `own`.
    """

    values: np.ndarray  # (points, nodes, placements or 1)
    gradients: np.ndarray  # (points or 1, dim, nodes, placements or 1)
    order: np.ndarray  # (nodes, placements or 1)
    own: int


@functools.lru_cache(maxsize=256)
def tabulate(element: Element, rule: Rule) -> Tables:
    basis, xi = basis_of(element, rule.shape.cell), rule.points()[0]
    seen = (np.abs(basis.values(rule.points(_EXPOSING)[0])) > 1e-12).any(axis=1)
    order = np.argsort(~seen, axis=1, kind="stable")
    values = np.take_along_axis(basis.values(xi), order[:, None], 2)
    slopes = basis.gradients(xi[:, :1] if basis.is_affine else xi)
    slopes = np.take_along_axis(slopes, order[:, None, :, None], 2)
    own = int(seen.sum(axis=1).max())
    return Tables(values.transpose(1, 2, 0), slopes.transpose(1, 3, 2, 0), order.T, own)
