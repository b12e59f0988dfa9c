"""Meshes: nodes, cells, regions and named boundaries, on the host."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from difphys.errors import InputError
from difphys.fem._curving import curved_children, elevated
from difphys.fem._elements import SHAPES
from difphys.fem._geometry import volumes_and_centers
from difphys.fem._refinement import Refinement
from difphys.fem._selection import Predicate, Sides, Where
from difphys.fem._validation import (
    Cells,
    check_curved,
    check_geometry,
    check_volumes,
    checked_cells,
    checked_group,
    checked_labels,
    checked_points,
    corners_of,
    read_only,
)
from difphys.settings import Named


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Mesh:
    """A validated, immutable mesh of straight or of curved cells, in NumPy arrays.

    Args:
        points: Coordinates, (nodes, dim).
        cells: Node numbers, (cells, nodes of one), or a mapping from "line", "triangle", "quad",
            "tetra" or "hexahedron" to such arrays, in meshio's node order and either orientation.
            Curved cells are "line3", "triangle6", "quad8", "quad9", "tetra10", "hexahedron20"
            and "hexahedron27". A plain array with four columns means quadrilaterals in 2D and
            tetrahedra in 3D.
        regions: A whole number for each cell, blocks concatenated. All 1 by default.
        region_names: A name for any of those labels.
        boundaries: For each name, cells of a lower dimension, given like `cells`.
        groups: For each name, the numbers of some cells. Unlike regions, groups may overlap.

    Raises:
        InputError: For degenerate, tangled or nonconforming cells, node numbers out of range,
            coordinates that are not finite, and nodes in no cell.
    """

    points: np.ndarray
    cells: dict[str, np.ndarray]
    regions: np.ndarray
    labels: np.ndarray  # the distinct region labels, sorted
    region_names: dict[int, str]
    boundaries: dict[str, dict[str, np.ndarray]]
    groups: dict[str, np.ndarray]
    volumes: np.ndarray  # length, area or volume of each cell
    centers: np.ndarray  # center of mass of each cell

    def __init__(
        self,
        points: ArrayLike,
        cells: Cells,
        regions: ArrayLike | None = None,
        *,
        region_names: Mapping[int, str] | None = None,
        boundaries: Mapping[str, Cells] | None = None,
        groups: Mapping[str, ArrayLike] | None = None,
    ):
        coordinates = checked_points(points)
        blocks = checked_cells(cells, len(coordinates), coordinates.shape[1], "cell")
        check_geometry(coordinates, blocks)
        if any(SHAPES[kind].degree > 1 for kind in blocks):
            check_curved(coordinates, blocks)
        with np.errstate(all="ignore"):
            sizes = [volumes_and_centers(SHAPES[k], coordinates[b]) for k, b in blocks.items()]
        volumes, centers = (read_only(np.concatenate(part)) for part in zip(*sizes, strict=True))
        check_volumes(volumes)
        vars(self).update(points=coordinates, cells=blocks, volumes=volumes, centers=centers)
        vars(self)["boundaries"] = {
            name: corners_of(
                checked_cells(part, self.num_nodes, self.cell_dim - 1, f"'{name}' boundary cell")
            )
            for name, part in (boundaries or {}).items()
        }
        vars(self)["groups"] = {
            name: checked_group(name, members, self.num_cells)
            for name, members in (groups or {}).items()
        }
        self._set_regions(np.ones(len(volumes), int) if regions is None else regions, region_names)

    def _set_regions(self, regions: ArrayLike, names: Mapping[int, str] | None) -> None:
        regions = checked_labels(regions, self.num_cells)
        labels = read_only(np.unique(regions))
        names = {int(label): name for label, name in (names or {}).items() if label in labels}
        vars(self).update(regions=regions, labels=labels, region_names=names)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.points.shape[1]

    @property
    def cell_dim(self) -> int:
        """The dimension of the cells, which is below `dim` for a surface or a curve."""
        return SHAPES[next(iter(self.cells))].dim

    @property
    def order(self) -> int:
        """1 if the cells are straight, and 2 if they are curved."""
        return SHAPES[next(iter(self.cells))].degree

    @property
    def corners(self) -> dict[str, np.ndarray]:
        """Like `cells`, as if they were straight."""
        return corners_of(self.cells)

    @property
    def num_nodes(self) -> int:
        return len(self.points)

    @property
    def num_cells(self) -> int:
        return len(self.volumes)

    def with_regions(self, labels: ArrayLike, names: Mapping[int, str] | None = None) -> "Mesh":
        """The same mesh with a new label for each cell. The old region names are dropped."""
        mesh = object.__new__(Mesh)
        vars(mesh).update(vars(self))
        mesh._set_regions(labels, names)
        return mesh

    def with_boundaries(self, **predicates: Predicate) -> "Mesh":
        """The same mesh with more named boundaries, each chosen as for a `Boundary`."""
        mesh = object.__new__(Mesh)
        named = {
            name: {kind: f.nodes for kind, f in self._sides().facets(predicate).items()}
            for name, predicate in predicates.items()
        }
        vars(mesh).update(vars(self), boundaries=self.boundaries | named)
        return mesh

    def _sides(self) -> Sides:
        return Sides(self.points, self.corners, self.boundaries)

    def _remade(self, points: ArrayLike, cells: Cells) -> "Mesh":
        labels: Named = {"region_names": self.region_names, "groups": self.groups}
        return Mesh(points, cells, self.regions, boundaries=self.boundaries, **labels)

    def mapped(self, function: Callable[[np.ndarray], ArrayLike], order: int = 2) -> "Mesh":
        """The image under a map of coordinates (dim, nodes), such as that from polar ones.

        With `order=2` the cells curve to follow it. The old nodes keep their numbers.
        """
        if order not in (1, 2):
            raise InputError(f"The cells of a mesh have order 1 or 2, not {order}.")
        points, cells = (
            elevated(self.points, self.cells) if order > 1 else (self.points, self.cells)
        )
        return self._remade(_image(function, points), cells)

    def curved(self, project: Callable[[np.ndarray], ArrayLike], where: Where = None) -> "Mesh":
        """With curved cells, whose nodes on a boundary are moved onto its true shape.

        Args:
            project: takes coordinates (dim, nodes) near that shape to points on it.
            where: as for a `Boundary`.
        """
        points, cells = elevated(self.points, self.cells)
        sides, points = self._sides(), points.copy()
        chosen = sides.blocks(where)
        places = [SHAPES[kind].basis.nodes for kind in cells]
        nodes = sides.nodes_on(chosen, list(cells.values()), places)
        points[nodes] = _image(project, points[nodes])
        return self._remade(points, cells)

    def refined(self) -> "Mesh":
        """Halve every edge, keeping regions, groups and boundaries, and the shape of curved cells.

        The old nodes of a straight mesh keep their numbers and come first. With `n = 2**cell_dim`,
        the children of cell `i` are the cells `n * i` to `n * i + n - 1`.
        """
        refinement = Refinement(self.points, self.corners)
        points, cells = refinement.points, refinement.split(self.corners)
        boundaries = {name: refinement.split(part) for name, part in self.boundaries.items()}
        if self.order > 1:
            points, cells, renumbered = curved_children(self.points, self.cells, cells)
            boundaries = jax.tree.map(renumbered.__getitem__, boundaries)
        children = np.arange(self.num_cells * 2**self.cell_dim).reshape(self.num_cells, -1)
        return Mesh(
            points,
            cells,
            np.repeat(self.regions, 2**self.cell_dim),
            region_names=self.region_names,
            boundaries=boundaries,
            groups={name: children[members].ravel() for name, members in self.groups.items()},
        )

    def __repr__(self) -> str:
        cells = ", ".join(f"{len(block)} {kind}" for kind, block in self.cells.items())
        return (
            f"Mesh({self.num_nodes} nodes in {self.dim}D, {cells}, "
            f"regions={len(self.labels)}, boundaries={list(self.boundaries)})"
        )


def _image(function: Callable[[np.ndarray], ArrayLike], points: np.ndarray) -> np.ndarray:
    image = np.asarray(function(points.T.copy()), float)
    if image.ndim != 2 or image.shape[1] != len(points):
        raise InputError(
            f"A map of coordinates takes and returns the shape (dim, nodes), not {image.shape}."
        )
    return image.T
