"""Finite elements: where a cell's nodes lie, and the polynomials that their values determine."""

import abc
import functools
import itertools

import basix
import jax.numpy as jnp
import numpy as np

from difphys.base import AnyArray, Matrix, namespace
from difphys.errors import InputError
from difphys.fem._cells import CELLS

_ROUNDING = 1e-11


class Element(abc.ABC):
    """The base class of nodal elements, whose unknowns are values at points.

    A `cell` is "line", "triangle", "quad", "tetra" or "hexahedron": the unit simplex or cube.

    Attributes:
        degree: the highest of its polynomials, on cubes along one axis.
        continuous: whether cells share the nodes that they have in common.
    """

    degree: int
    continuous: bool = True

    @abc.abstractmethod
    def nodes(self, cell: str) -> Matrix:
        """Reference coordinates, (nodes, dim). Those on a side must lie alike on all sides."""

    @abc.abstractmethod
    def polynomials(self, cell: str, xi: Matrix) -> Matrix:
        """Any basis of the element's functions at reference points, as (points, nodes)."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.degree))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, vars(self).values()))})"


class Lagrange(Element):
    """Evenly spaced nodes, with all polynomials of the degree: P on simplices and Q on cubes."""

    def __init__(self, degree: int, continuous: bool = True):
        self.degree, self.continuous = degree, continuous and degree > 0

    def nodes(self, cell: str) -> Matrix:
        return np.array(_lagrange(cell, self.degree).points)

    def polynomials(self, cell: str, xi: Matrix) -> Matrix:
        return _lagrange(cell, self.degree).tabulate(0, xi)[0, ..., 0]


def _lagrange(cell: str, degree: int) -> AnyArray:
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
    return basix.create_element(family, CELLS[cell].in_basix, degree, variant, discontinuous=True)


class Shape(Element):
    """The geometry of a mesh's cells. `between` lists the corners amid which further nodes lie."""

    def __init__(self, cell: str, between: str = ""):
        self.cell, self.between, self.degree = cell, between, 2 if between else 1

    @property
    def dim(self) -> int:
        return CELLS[self.cell].dim

    @property
    def num_nodes(self) -> int:
        return CELLS[self.cell].num_nodes + len(self.between.split())

    @property
    def basis(self) -> "Basis":
        return basis_of(self, self.cell)

    def nodes(self, cell: str) -> Matrix:
        corners = CELLS[cell].corners
        middles = [corners[list(map(int, word))].mean(axis=0) for word in self.between.split()]
        return np.vstack([corners, *middles])

    def polynomials(self, cell: str, xi: Matrix) -> Matrix:
        if _lagrange(cell, self.degree).dim == self.num_nodes:
            return Lagrange(self.degree).polynomials(cell, xi)
        variants = basix.LagrangeVariant.legendre, basix.DPCVariant.legendre
        family = basix.ElementFamily.serendipity
        element = basix.create_element(family, CELLS[cell].in_basix, self.degree, *variants)
        return np.asarray(element.tabulate(0, xi))[0, ..., 0]


_HEXAHEDRON_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
# By meshio's names and in its order, which is VTK's.
SHAPES = {name: Shape(name) for name in CELLS} | {
    "line3": Shape("line", "01"),
    "triangle6": Shape("triangle", "01 12 20"),
    "quad8": Shape("quad", "01 12 23 30"),
    "quad9": Shape("quad", "01 12 23 30 0123"),
    "tetra10": Shape("tetra", "01 12 20 03 13 23"),
    "hexahedron20": Shape("hexahedron", _HEXAHEDRON_EDGES),
    "hexahedron27": Shape(
        "hexahedron", f"{_HEXAHEDRON_EDGES} 0374 1265 0154 3267 0123 4567 01234567"
    ),
}


class Geometry(Element):
    """That of a mesh with these kinds of cells, whose nodes are the mesh's own."""

    def __init__(self, kinds: tuple[str, ...]):
        self.shapes = {SHAPES[kind].cell: SHAPES[kind] for kind in kinds}
        self.degree = SHAPES[kinds[0]].degree

    def nodes(self, cell: str) -> Matrix:
        return self.shapes[cell].nodes(cell)

    def polynomials(self, cell: str, xi: Matrix) -> Matrix:
        return self.shapes[cell].polynomials(cell, xi)


class Basis:
    """An element's shape functions on one cell, in powers of `2 xi - 1`.

    So they have derivatives, and can be evaluated at traced points too.
    """

    def __init__(self, element: Element, cell: str):
        dim, name = CELLS[cell].dim, f"The element {type(element).__name__}"
        self.nodes = np.array(element.nodes(cell), float)
        if self.nodes.ndim != 2 or self.nodes.shape[1] != dim:
            raise InputError(f"{name} needs nodes of shape (nodes, {dim}) on a {cell}.")
        at_nodes, count = np.asarray(element.polynomials(cell, self.nodes)), len(self.nodes)
        if at_nodes.shape != (count, count) or np.linalg.matrix_rank(at_nodes) < count:
            raise InputError(f"{name} has nodes that do not determine its polynomials on a {cell}.")
        self._powers = np.array(list(itertools.product(range(element.degree + 1), repeat=dim)))
        line = (1 + np.cos(np.linspace(0, np.pi, element.degree + 3)[::-1] * 0.99)) / 2
        xi = np.array(list(itertools.product(line, repeat=dim)))
        values = element.polynomials(cell, xi) @ np.linalg.inv(at_nodes)
        found = np.linalg.lstsq(self._monomials(xi), values)[0]
        if not np.allclose(self._monomials(xi) @ found, values):
            raise InputError(f"{name} has functions that are no polynomials of its degree.")
        exact = np.round(found * 2**16) / 2**16
        found = np.where(np.abs(found - exact) < _ROUNDING, exact, found)
        used = found.any(axis=1)
        self._powers, self._coefficients = self._powers[used], found[used]
        self.is_affine = bool(self._powers.sum(axis=1).max() <= 1)

    def _monomials(self, xi: AnyArray, axis: int | None = None) -> AnyArray:
        xp, t, result = namespace(xi), 2 * xi - 1, 1
        for a, powers in enumerate(self._powers.T):
            if a == axis:
                result, powers = result * 2 * powers.astype(xi.dtype), np.maximum(powers - 1, 0)
            table = xp.stack([t[..., a] ** k for k in range(powers.max() + 1)], -1)
            result = result * table[..., powers]
        return result

    def _combined(self, monomials: AnyArray) -> AnyArray:
        coefficients = self._coefficients.astype(monomials.dtype)
        if not isinstance(monomials, np.ndarray):
            return jnp.matmul(monomials, coefficients, precision="highest")
        values = monomials @ coefficients
        # So that a node on one side has no part at all in another side.
        return np.where(np.abs(values) < _ROUNDING / 1e3, 0, values)

    def values(self, xi: AnyArray) -> AnyArray:
        """At reference points (..., dim), as (..., nodes)."""
        return self._combined(self._monomials(xi))

    def gradients(self, xi: AnyArray) -> AnyArray:
        """Their derivatives, as (..., nodes, dim)."""
        slopes = [self._combined(self._monomials(xi, axis)) for axis in range(xi.shape[-1])]
        return namespace(xi).stack(slopes, -1)


basis_of = functools.lru_cache(maxsize=128)(Basis)
