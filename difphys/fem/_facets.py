"""Integrals over the facets of the boundary, and over those between cells."""

import itertools

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys.base import kernel
from difphys.errors import InputError
from difphys.fem._assembly import Patch
from difphys.fem._block import Block
from difphys.fem._domain import Domain, numbering_of
from difphys.fem._fields import Coefficient, user_array
from difphys.fem._mesh import Mesh
from difphys.fem._motion import following
from difphys.fem._numbering import Layout
from difphys.fem._selection import Where
from difphys.fem._space import checked_degree, counts_of, default_degree, solve_mass
from difphys.fem._topology import Facets, all_facets, find_node_sets, number_node_sets


class _OnFacets(Domain):
    def _take_fields(self, space: Mesh | Domain, what: str) -> Layout:
        if isinstance(space, Domain) and space._patches[0][0].cell is not None:
            raise TypeError(f"{what} takes a mesh, a `Space` or a `Mixed`.")
        self._numberings = (
            space._numberings if isinstance(space, Domain) else (numbering_of(space),)
        )
        layouts = [numbering.layout(what) for numbering in self._numberings]
        joined = [set(map(frozenset, layout.periodic)) for layout in layouts]
        if set().union(*joined) not in joined:
            raise InputError(f"{what} needs one of the spaces to be periodic wherever any is.")
        return max(layouts, key=lambda layout: len(layout.periodic))

    def _build(
        self, space: Mesh | Domain, mesh: Mesh, sides: list[tuple[Facets, ...]], given: int | None
    ) -> None:
        """`sides` has the same facets as each of their cells sees them, for each type of facet."""
        default = default_degree(mesh, self._numberings[0].element)
        degree = checked_degree(given, space.quadrature if isinstance(space, Domain) else default)
        patches = tuple(patch for facets in sides for patch in _patches(mesh, facets, degree))
        self._patches, self._counts, self._is_moved = patches, counts_of(mesh), False
        if isinstance(space, Domain) and space._is_moved:
            self._patches, self._is_moved = following(patches, space._patches), True


class Boundary(_OnFacets):
    """Integrals over part of the boundary, such as fluxes and Robin terms. It works like a `Space`.

    Fields have a `normal` here. Their `grad`, like a coefficient per cell or per region, is that of
    the cell which a facet bounds; `tangential_grad` is its part along the boundary.

    Args:
        space: A `Space` or a `Mixed`; a mesh stands for its first-order space.
        where: One or several names of `mesh.boundaries`; or a predicate on coordinates of shape
            (dim, nodes), which picks the outer facets whose corners all meet it; by default all.
        quadrature: The degree that is integrated exactly; by default that of the space.
    """

    def __init__(self, space: Mesh | Domain, where: Where = None, quadrature: int | None = None):
        layout = self._take_fields(space, "A `Boundary`")
        sides: list[tuple[Facets, ...]] = [(f,) for f in layout.sides.facets(where).values()]
        self._build(space, layout.mesh, sides, quadrature)

    def consistent_flux(self, reaction: ArrayLike) -> Array:
        """The flux or traction per unit of area whose nodal forces are this `Dirichlet.reaction`,
        as a field that is zero off this boundary. It is far more accurate than `u.grad`."""
        loads = self._checked(Coefficient(user_array(reaction), "node")).values
        return kernel(solve_mass)(self, loads)


class Interior(_OnFacets):
    """Integrals over the facets between two cells, for discontinuous spaces. Periodic boundaries
    count among them.

    Fields reach a form as `TwoSided`, and values per cell or per region with a leading axis of two.

    Args:
        space, quadrature: As for a `Boundary`.
    """

    def __init__(self, space: Mesh | Domain, quadrature: int | None = None):
        layout, sides = self._take_fields(space, "An `Interior`"), list[tuple[Facets, ...]]()
        for kind, facets in all_facets(layout.mesh.corners).items():
            numbers = number_node_sets(facets.nodes)
            order = np.argsort(numbers, kind="stable")
            if np.bincount(numbers).max() > 2:
                raise InputError("The mesh branches: a facet lies between more than two cells.")
            pairs = np.flatnonzero(np.diff(numbers[order]) == 0)
            first, second = facets.select(order[pairs]), facets.cell[order[pairs + 1]]
            found = [(first, Facets(first.nodes, second)), *_across(layout, kind, facets)]
            sides.append(
                tuple(
                    Facets(*map(np.concatenate, zip(*s, strict=True)))
                    for s in zip(*found, strict=True)
                )
            )
        if not any(len(first.cell) for first, _ in sides):
            raise InputError("The mesh has no facet between two cells.")
        self._build(space, layout.mesh, sides, quadrature)


def _across(layout: Layout, kind: str, facets: Facets) -> list[tuple[Facets, Facets]]:
    """The facets of periodic boundaries, with their twins' corners in the same order."""
    found, mesh = [], layout.mesh
    for names in layout.periodic:
        one, other = (layout.sides.facets(name)[kind] for name in names)
        twin_of = np.zeros(mesh.num_nodes, int)
        targets, sources = layout.twins(
            mesh.points, np.unique(one.nodes), np.unique(other.nodes), names
        )
        twin_of[sources] = targets
        index = find_node_sets(twin_of[other.nodes], facets.nodes)
        if (index < 0).any():
            raise InputError("The facets of {!r} and {!r} do not match.".format(*names))
        found.append((Facets(twin_of[other.nodes], facets.cell[index]), other))
    return found


def _patches(mesh: Mesh, sides: tuple[Facets, ...], degree: int) -> list[Patch]:
    """One for each kind of cell, or for each pair of kinds."""
    starts = np.cumsum([0, *map(len, mesh.cells.values())])
    kinds = np.array([np.searchsorted(starts, side.cell, side="right") - 1 for side in sides])
    patches = []
    for numbers in itertools.product(range(len(mesh.cells)), repeat=len(sides)):
        if (here := np.equal(numbers, kinds.T).all(axis=1)).any():
            blocks = (
                Block.of(mesh, k, degree, side.cell[here] - starts[k], side.nodes[here])
                for k, side in zip(numbers, sides, strict=True)
            )
            patches.append(tuple(blocks))
    return patches
