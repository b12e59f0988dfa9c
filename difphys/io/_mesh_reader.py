"""A `Mesh` with regions and named boundaries from the contents of a mesh file."""

import re
from pathlib import Path

import meshio
import numpy as np

from difphys.base import AnyArray
from difphys.errors import InputError
from difphys.fem import (
    SHAPES,
    Mesh,
    checked_cells,
    checked_points,
    corners_of,
    is_whole,
    outer_facets,
)
from difphys.io._files import PathLike, blaming
from difphys.io._meshio import load

# Cell arrays that hold labels, in order of preference.
_LABEL_ARRAYS = (
    *("region", "regions", "gmsh:physical", "medit:ref", "netgen:index", "tetgen:ref"),
    *("nastran:ref", "avsucd:material", "su2:tag", "ugrid:ref", "obj:group_ids", "cell_tags"),
    *("cellentityids", "material", "materialid", "materialids", "subdomain", "subdomains"),
)
# A coordinate is constant if it varies by less than this share of the mesh's extent.
_CONSTANT = 1e-10
# The sets that Gmsh adds for each piece of the geometry, and Abaqus for itself.
_AUTOMATIC = re.compile(r"(Line|Surface|Volume)\d+|_.*")
_Arrays = dict[str, np.ndarray]


def read_mesh(path: PathLike) -> Mesh:
    """Read VTK's polydata or any format that meshio knows, with regions, groups and boundaries.

    The cells of the highest dimension form the mesh, and the others its boundaries. Nodes in no
    cell are dropped, and so is a constant coordinate, such as z in a plane mesh. The limits are
    1,000 MB, 5 million nodes and 5 million cells.
    """
    with blaming(path, "read"):
        return convert(load(Path(path)))[0]


def convert(source: meshio.Mesh) -> tuple[Mesh, np.ndarray]:
    """The mesh, and the number in the file of each of its nodes."""
    nodes, numbers = _by_type(source)
    dim = max(SHAPES[kind].dim for kind in nodes)
    body = {kind: block for kind, block in nodes.items() if SHAPES[kind].dim == dim}
    cells = checked_cells(body, len(source.points), 3, "cell")
    used = np.unique(np.concatenate(list(cells.values()), axis=None))
    renumbered = np.full(len(source.points), -1)
    renumbered[used] = np.arange(len(used))
    labels, sets, boundaries = _label_array(source), _sets(source), {}

    lower: dict[str, dict[str, np.ndarray]] = {}
    for kind in (kind for kind in nodes if kind not in body):
        for name, members in _boundaries(source, kind, numbers[kind], labels, sets, dim).items():
            lower.setdefault(name, {})[kind] = nodes[kind][members]
    for name, blocks in (lower | _spanned(source, cells, lower)).items():
        blocks = checked_cells(blocks, len(source.points), dim - 1, "boundary cell")
        # Construction points and curves, such as a circle's center, are not part of the mesh.
        kept = {kind: renumbered[b][(renumbered[b] >= 0).all(axis=1)] for kind, b in blocks.items()}
        if any(map(len, kept.values())):
            boundaries[name] = kept
    inside = np.concatenate([numbers[kind] for kind in cells])
    groups, names = _members(sets, inside), _label_names(source, dim)
    regions, names = _regions(groups, len(inside)) if labels is None else (labels[inside], names)
    points = _without_constant_axes(checked_points(source.points[used]), dim)
    cells = {kind: renumbered[block] for kind, block in cells.items()}
    mesh = Mesh(points, cells, regions, region_names=names, boundaries=boundaries, groups=groups)
    return mesh, used


def _by_type(source: meshio.Mesh) -> tuple[_Arrays, _Arrays]:
    """The nodes of the cells of each type, and those cells' numbers in the whole file."""
    ends = np.cumsum(list(map(len, source.cells)))
    nodes, numbers = dict[str, list](), dict[str, list]()
    for block, end in sorted(zip(source.cells, ends, strict=True), key=lambda item: -item[0].dim):
        if len(block):
            nodes.setdefault(kind := _element_type(block), []).append(block.data)
            numbers.setdefault(kind, []).append(np.arange(end - len(block), end))
    if set(nodes) <= {"vertex"}:
        raise InputError("The file holds no cells; it may be truncated, or be a point cloud.")
    return {k: np.vstack(nodes[k]) for k in nodes}, {k: np.hstack(numbers[k]) for k in nodes}


def _sets(source: meshio.Mesh) -> _Arrays:
    starts = np.cumsum([0, *map(len, source.cells)])
    return {
        name: np.hstack([[], *(starts[k] + b for k, b in enumerate(blocks) if b is not None)])
        for name, blocks in source.cell_sets.items()
        if not name.startswith("gmsh:")
    }


def _members(sets: _Arrays, numbers: np.ndarray) -> _Arrays:
    found = {name: np.flatnonzero(np.isin(numbers, s.astype(int))) for name, s in sets.items()}
    return {name: members for name, members in found.items() if len(members)}


def _element_type(block: meshio.CellBlock) -> str:
    kind = block.type
    if kind == "polygon":
        kind = {(3,): "triangle", (4,): "quad"}.get(block.data.shape[1:], kind)
    if kind not in SHAPES:
        raise InputError(f"The element '{kind}' is not supported; use {', '.join(SHAPES)}.")
    if block.data.shape[1:] != (SHAPES[kind].num_nodes,):
        raise InputError(f"The file is truncated or damaged: a {kind} lacks some of its nodes.")
    return kind


def _label_array(source: meshio.Mesh) -> np.ndarray | None:
    """The labels of all cells, from the best array that has any."""
    names = {name.lower(): name for name in sorted(source.cell_data)}
    for name in (names[key] for key in _LABEL_ARRAYS if key in names):
        arrays = source.cell_data[name]
        explicit = name.lower() == "region"
        if all(a.size == len(a) and is_whole(a) for a in arrays):
            # Many formats always have a label, and fill in 0 or -1 where none was given.
            if explicit or any((a > 0).any() for a in arrays):
                return np.concatenate(arrays, axis=None).astype(np.int64)
        elif explicit:
            raise InputError(f"The cell array '{name}' must hold one whole number for each cell.")
    return None


def _label_names(source: meshio.Mesh, dim: int) -> dict[int, str]:
    """The names of labels on cells of one dimension, which meshio stores as (label, dimension)."""
    pairs = {name: np.ravel(value) for name, value in source.field_data.items()}
    pairs = {name: p for name, p in pairs.items() if len(p) == 2 and p.dtype.kind in "iu"}
    return {int(pair[0]): name for name, pair in pairs.items() if pair[1] == dim}


def _regions(groups: _Arrays, count: int) -> tuple[np.ndarray, dict[int, str]]:
    names = dict(enumerate([n for n in groups if not _AUTOMATIC.fullmatch(n)] or groups, start=1))
    regions = np.full(count, 0 if names else 1)
    # Where sets overlap the smaller one wins, so that a set of all cells hides no other.
    for label in sorted(names, key=lambda label: -len(groups[names[label]])):
        regions[groups[names[label]]] = label
    return regions, names


def _boundaries(
    source: meshio.Mesh, kind: str, numbers: np.ndarray, labels: AnyArray, sets: _Arrays, dim: int
) -> _Arrays:
    """The cells of a lower dimension under each name; a label without one serves as its own."""
    groups, are_facets = _members(sets, numbers), SHAPES[kind].dim == dim - 1
    if labels is None:
        return groups or {"boundary" if are_facets else kind: np.arange(len(numbers))}
    names = _label_names(source, SHAPES[kind].dim)
    for label in np.unique(labels[numbers]):  # each dimension counts its labels afresh
        name = names.get(label, str(label) if are_facets else f"{kind} {label}")
        groups.setdefault(name, labels[numbers] == label)
    return groups


def _spanned(source: meshio.Mesh, cells: _Arrays, taken: dict) -> dict[str, _Arrays]:
    """Each set of nodes, with the outer facets that it spans."""
    sets = {name: nodes for name, nodes in source.point_sets.items() if name not in taken}
    outer, found = outer_facets(corners_of(cells)) if sets else {}, {}
    for name, nodes in sets.items():
        facets = {kind: f.nodes[np.isin(f.nodes, nodes).all(axis=1)] for kind, f in outer.items()}
        found[name] = facets | {"vertex": np.reshape(nodes, (-1, 1))}
    return found


def _without_constant_axes(points: np.ndarray, cell_dim: int) -> np.ndarray:
    extent = np.ptp(points, axis=0)
    constant = np.flatnonzero(extent <= _CONSTANT * extent.max())[::-1]
    return np.delete(points, constant[: max(points.shape[1] - cell_dim, 0)], axis=1)
