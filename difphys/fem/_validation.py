"""The checks that a mesh goes through when it is built."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from difphys.errors import InputError
from difphys.fem._cells import CELLS, Cell
from difphys.fem._conformity import nonconforming
from difphys.fem._elements import SHAPES
from difphys.fem._geometry import folds, oriented_measure, probing_points, tangents
from difphys.fem._topology import all_facets, number_node_sets, number_places

Cells = ArrayLike | Mapping[str, ArrayLike]

# A cell is flat when its measure is below this share of its extent to the power of its dimension.
_FLAT = 1e-12


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def checked_points(points: ArrayLike) -> np.ndarray:
    """A read-only float64 copy of the coordinates."""
    array = np.array(points, dtype=np.float64, order="C")
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise InputError(f"The points must have shape (nodes, 1, 2 or 3), not {array.shape}.")
    _refuse(~np.isfinite(array).all(axis=1), "node", "with coordinates that are not finite")
    return read_only(array)


def checked_labels(labels: ArrayLike, num_cells: int) -> np.ndarray:
    """A read-only integer copy of the region labels."""
    array = np.asarray(labels)
    if array.shape != (num_cells,):
        raise InputError(
            f"The regions need one label for each of {num_cells} cells, not shape {array.shape}."
        )
    if not is_whole(array):
        raise InputError("The region labels must be whole numbers.")
    return read_only(array.astype(np.int64))


def checked_group(name: str, members: ArrayLike, num_cells: int) -> np.ndarray:
    """The cells' numbers, sorted and read-only."""
    array = np.asarray(members)
    if array.dtype == bool or not is_whole(array) or ((array < 0) | (array >= num_cells)).any():
        raise InputError(f"The group '{name}' needs numbers of cells, from 0 to {num_cells - 1}.")
    return read_only(np.unique(array).astype(np.int64))


def checked_cells(cells: Cells, num_nodes: int, dim: int, what: str) -> dict[str, np.ndarray]:
    """Read-only connectivity by type, for cells of at most `dim` dimensions."""
    if not isinstance(cells, Mapping):
        cells = {_inferred_type(np.shape(cells), dim, what): cells}
    checked = {}
    start = 0
    for kind, block in cells.items():
        if kind not in SHAPES:
            raise InputError(f"The element '{kind}' is not supported; use {', '.join(SHAPES)}.")
        array, element = np.asarray(block), SHAPES[kind]
        if array.size == 0:
            continue
        if element.dim > dim:
            raise InputError(f"A {what} has at most {dim} dimensions here, so it is no {kind}.")
        if array.shape[1:] != (element.num_nodes,) or not is_whole(array):
            raise InputError(
                f"Each {kind} needs {element.num_nodes} whole node numbers, "
                f"but the array has shape {array.shape} and type {array.dtype}."
            )
        outside = ((array < 0) | (array >= num_nodes)).any(axis=1)
        _refuse(outside, what, f"with node numbers outside 0 to {num_nodes - 1}", start)
        checked[kind] = read_only(array.astype(np.int64, order="C"))
        start += len(array)
    return checked


def corners_of(cells: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """By reference cell, without the further nodes of curved cells."""
    corners = {}
    for kind, block in cells.items():
        if (cell := SHAPES[kind].cell) in corners:
            raise InputError(f"The mesh has several types of {cell}; give them all the same nodes.")
        corners[cell] = block[:, : CELLS[cell].num_nodes]
    return corners


def check_geometry(points: np.ndarray, given: Mapping[str, np.ndarray]) -> None:
    """Refuse cells that do not tile a domain, and nodes that would make every matrix singular."""
    cells = corners_of(given)
    dims = {CELLS[kind].dim for kind in cells}
    if dims <= {0}:
        raise InputError("The mesh has no cells.")
    if len(dims) > 1:
        raise InputError(
            f"The cells ({', '.join(cells)}) differ in dimension; pass lower ones as boundaries."
        )
    shapes = [_inspect(CELLS[kind], points[block]) for kind, block in cells.items()]
    flat, tangled, positive = map(np.concatenate, zip(*shapes, strict=True))
    _refuse(tangled, "tangled cell", "(not convex, or with nodes out of order)")
    size = {1: "length", 2: "area", 3: "volume"}[max(dims)]
    _refuse(flat, "degenerate cell", f"(no {size}, or coinciding nodes)")
    if dims == {points.shape[1]}:
        _refuse(_overlapping(cells, positive), "tangled cell", "(repeated, or folded over another)")
    unused = np.ones(len(points), dtype=bool)
    for block in given.values():
        unused[block] = False
    _refuse(unused, "node", "in no cell")
    with np.errstate(all="ignore"):
        loose = np.bincount(nonconforming(points, cells))
    _refuse(loose > 0, "nonconforming cell", "(with a hanging node, or a face that is split anew)")


def check_curved(points: np.ndarray, cells: Mapping[str, np.ndarray]) -> None:
    """The further nodes must be shared as the corners are, and must not fold their cells."""
    if len({SHAPES[kind].degree for kind in cells}) > 1:
        raise InputError(f"The cells ({', '.join(cells)}) must all be straight, or all be curved.")
    folded = [
        folds(oriented_measure(tangents(SHAPES[k].basis, points[b], probing_points(SHAPES[k]))))
        for k, b in cells.items()
    ]
    _refuse(np.concatenate(folded), "tangled cell", "(curved so much that it folds)")
    places = number_places([(SHAPES[k].cell, b, SHAPES[k].basis.nodes) for k, b in cells.items()])
    node_at = np.empty(sum(table.size for table in places), int)
    for table, block in zip(places, cells.values(), strict=True):
        node_at[table] = block
    apart = [(node_at[t] != b).any(axis=1) for t, b in zip(places, cells.values(), strict=True)]
    _refuse(
        np.concatenate(apart), "nonconforming cell", "(that shares an edge, but not its middle)"
    )


def check_volumes(volumes: np.ndarray) -> None:
    """A cell of sound shape may still be so small or large that its measure is lost."""
    _refuse(~((volumes > 0) & (volumes < np.inf)), "cell", "of a size beyond floating point")


def _refuse(bad: ArrayLike, noun: str, fault: str, start: int = 0) -> None:
    if count := int(np.count_nonzero(bad)):
        raise InputError(
            f"The mesh has {count} {noun}{'s' * (count > 1)} {fault}; "
            f"the first is number {start + np.argmax(bad)}, counted from 0."
        )


def is_whole(array: np.ndarray) -> bool:
    if array.dtype.kind == "f":
        return bool(np.all((np.abs(array, dtype=float) < 2**53) & (array == np.round(array))))
    return array.dtype.kind in "biu"


def _inferred_type(shape: tuple[int, ...], dim: int, what: str) -> str:
    fitting = [k for k, e in CELLS.items() if shape[1:] == (e.num_nodes,) and e.dim <= dim]
    if not fitting:
        raise InputError(f"No {what} type in {dim} dimensions fits an array of shape {shape}.")
    return fitting[-1]


def _inspect(element: Cell, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell, whether it is flat, whether it is tangled, and its orientation."""
    extent = np.ptp(corners, axis=1).max(axis=1)
    extent = np.where(extent > 0, extent, 1)[:, None, None]
    # Rounding moves a node in proportion to its distance from the origin.
    with np.errstate(over="ignore"):
        rounding = 8 * np.finfo(float).eps * np.abs(corners[:, 0]).max(axis=1) / extent[:, 0, 0]
    tolerance = _FLAT + np.minimum(rounding, 1)
    scaled = (corners - corners[:, :1]) / extent
    middle = oriented_measure(tangents(element, scaled, element.center))
    size = np.linalg.norm(middle[:, 0], axis=1)
    flat, tangled = size <= tolerance, np.zeros(len(corners), dtype=bool)
    if not element.is_simplex:
        edges = tangents(element, scaled, element.corners)
        at_corners = oriented_measure(edges)
        # A straight angle is allowed: the map is still invertible inside the cell.
        tangled = (at_corners * middle).sum(axis=2).min(axis=1) < -tolerance * size
        tangled |= flat & (np.abs(at_corners).max(axis=(1, 2)) > 8 * tolerance)
        flat |= np.abs(edges).max(axis=3).min(axis=(1, 2)) <= tolerance
    return flat, tangled, middle[:, 0, 0] > 0


def _overlapping(cells: Mapping[str, np.ndarray], positive: np.ndarray) -> np.ndarray:
    """The cells that lie on the same side of a facet as another cell."""
    overlapping = np.zeros(len(positive), dtype=bool)
    for nodes, cell in all_facets(cells).values():
        rows, width = np.arange(len(nodes)), nodes.shape[1]
        lowest = nodes.argmin(axis=1)
        if width == 1:
            forward = rows % 2 == 0
        elif width == 2:
            forward = lowest == 0
        else:
            forward = nodes[rows, (lowest + 1) % width] < nodes[rows, lowest - 1]
        side = 2 * number_node_sets(nodes) + (forward == positive[cell])
        overlapping[cell[np.bincount(side)[side] > 1]] = True
    return overlapping
