"""A `Mesh` with regions and named boundaries from the contents of a mesh file."""

from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from difphys._errors import InputError
from difphys.fem import Mesh
from difphys.fem._elements import ELEMENTS
from difphys.fem._topology import number_node_sets, outer_facets
from difphys.fem._validation import checked_cells, checked_points, is_whole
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


class _Part(NamedTuple):
    """All of a file's cells of one type."""

    nodes: np.ndarray
    labels: np.ndarray | None
    sets: dict[str, np.ndarray]  # for each named set, whether each cell is in it


def read_mesh(path: PathLike) -> Mesh:
    """Read a mesh in any format that meshio knows, with its regions and named boundaries.

    The cells of the highest dimension form the mesh, and the others its boundaries. Nodes in no
    cell are dropped, and so is a constant coordinate, such as z in a plane mesh. The limits are
    1,000 MB, 5 million nodes and 5 million cells.

    Raises:
        InputError: For any file that cannot be used, with its name and the cause.
    """
    with blaming(path, "read"):
        return convert(load(Path(path)))[0]


def convert(source: meshio.Mesh) -> tuple[Mesh, np.ndarray]:
    """The mesh, and the number in the file of each of its nodes."""
    parts = _parts(source)
    dim = max(ELEMENTS[kind].dim for kind in parts)
    body = {kind: part for kind, part in parts.items() if ELEMENTS[kind].dim == dim}
    if "gmsh:physical" in source.cell_data:
        body = {kind: _without_repeats(part) for kind, part in body.items()}
    cells = checked_cells({k: p.nodes for k, p in body.items()}, len(source.points), 3, "cell")
    used = np.unique(np.concatenate(list(cells.values()), axis=None))
    renumbered = np.full(len(source.points), -1)
    renumbered[used] = np.arange(len(used))

    boundaries = {}
    for name, blocks in _boundaries(source, parts, cells, dim).items():
        blocks = checked_cells(blocks, len(source.points), dim - 1, "boundary cell")
        # Construction points and curves, such as a circle's center, are not part of the mesh.
        kept = {kind: renumbered[b][(renumbered[b] >= 0).all(axis=1)] for kind, b in blocks.items()}
        if any(map(len, kept.values())):
            boundaries[name] = kept
    regions, names = _regions(source, list(body.values()), dim)
    mesh = Mesh(
        _without_constant_axes(checked_points(source.points[used]), dim),
        {kind: renumbered[block] for kind, block in cells.items()},
        regions,
        region_names=names,
        boundaries=boundaries,
    )
    return mesh, used


def _parts(source: meshio.Mesh) -> dict[str, _Part]:
    blocks: dict[str, list[int]] = {}
    for index, block in sorted(enumerate(source.cells), key=lambda item: -item[1].dim):
        if len(block):
            blocks.setdefault(_element_type(block), []).append(index)
    if set(blocks) <= {"vertex"}:
        raise InputError("The file holds no cells; it may be truncated, or be a point cloud.")
    labels = _label_array(source)
    sets = {name: s for name, s in source.cell_sets.items() if not name.startswith("gmsh:")}

    def members(cell_set: list, index: int) -> np.ndarray:
        chosen = cell_set[index] if index < len(cell_set) else None
        return np.isin(np.arange(len(source.cells[index])), [] if chosen is None else chosen)

    return {
        kind: _Part(
            np.concatenate([source.cells[i].data for i in indices]),
            None if labels is None else np.concatenate([labels[i] for i in indices]),
            {name: np.concatenate([members(s, i) for i in indices]) for name, s in sets.items()},
        )
        for kind, indices in blocks.items()
    }


def _element_type(block: meshio.CellBlock) -> str:
    kind = block.type
    if kind == "polygon":
        kind = {(3,): "triangle", (4,): "quad"}.get(block.data.shape[1:], kind)
    if kind not in ELEMENTS:
        raise InputError(
            f"The element '{kind}' is not supported; mesh with first-order triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    if block.data.shape[1:] != (ELEMENTS[kind].num_nodes,):
        raise InputError(f"The file is truncated or damaged: a {kind} lacks some of its nodes.")
    return kind


def _label_array(source: meshio.Mesh) -> list[np.ndarray] | None:
    """For each block, the labels from the best array that has any."""
    names = {name.lower(): name for name in sorted(source.cell_data)}
    for name in (names[key] for key in _LABEL_ARRAYS if key in names):
        arrays = source.cell_data[name]
        explicit = name.lower() == "region"
        if all(a.size == len(a) and is_whole(a) for a in arrays):
            # Many formats always have a label, and fill in 0 or -1 where none was given.
            if explicit or any((a > 0).any() for a in arrays):
                return [a.ravel().astype(np.int64) for a in arrays]
        elif explicit:
            raise InputError(f"The cell array '{name}' must hold one whole number for each cell.")
    return None


def _without_repeats(part: _Part) -> _Part:
    """Gmsh 2 lists a cell once for each of its groups; the smallest group says the most."""
    if part.labels is None:
        return part
    _, group, sizes = np.unique(part.labels, return_inverse=True, return_counts=True)
    order = np.argsort(sizes[group], kind="stable")
    keep = np.sort(order[np.unique(number_node_sets(part.nodes[order]), return_index=True)[1]])
    sets = {name: members[keep] for name, members in part.sets.items()}
    return _Part(part.nodes[keep], part.labels[keep], sets)


def _label_names(source: meshio.Mesh, dim: int) -> dict[int, str]:
    """The names of labels on cells of one dimension, which meshio stores as (label, dimension)."""
    pairs = {name: np.ravel(value) for name, value in source.field_data.items()}
    pairs = {name: p for name, p in pairs.items() if len(p) == 2 and p.dtype.kind in "iu"}
    return {int(pair[0]): name for name, pair in pairs.items() if pair[1] == dim}


def _regions(
    source: meshio.Mesh, body: list[_Part], dim: int
) -> tuple[np.ndarray | None, dict[int, str]]:
    if labels := [part.labels for part in body if part.labels is not None]:
        return np.concatenate(labels), _label_names(source, dim)
    sets = {name: np.concatenate([part.sets[name] for part in body]) for name in body[0].sets}
    names = dict(enumerate((name for name, members in sets.items() if members.any()), start=1))
    if not names:
        return None, {}
    regions = np.zeros(sum(len(part.nodes) for part in body), dtype=int)
    # Where sets overlap the smaller one wins, so that a set of all cells hides no other.
    for label in sorted(names, key=lambda label: -sets[names[label]].sum()):
        regions[sets[names[label]]] = label
    return regions, names


def _boundaries(
    source: meshio.Mesh, parts: dict[str, _Part], cells: dict[str, np.ndarray], dim: int
) -> dict[str, dict[str, np.ndarray]]:
    boundaries: dict[str, dict[str, np.ndarray]] = {}
    for kind, part in parts.items():
        if ELEMENTS[kind].dim < dim:
            for name, members in _groups(source, kind, part, dim).items():
                boundaries.setdefault(name, {})[kind] = part.nodes[members]
    node_sets = {name: s for name, s in source.point_sets.items() if name not in boundaries}
    outer = outer_facets(cells) if node_sets else {}
    for name, nodes in node_sets.items():
        spanned = {kind: f.nodes[np.isin(f.nodes, nodes).all(axis=1)] for kind, f in outer.items()}
        boundaries[name] = spanned | {"vertex": np.reshape(nodes, (-1, 1))}
    return boundaries


def _groups(source: meshio.Mesh, kind: str, part: _Part, dim: int) -> dict[str, np.ndarray]:
    """The cells of a lower dimension under each name; a label without one serves as its own."""
    groups = {name: members for name, members in part.sets.items() if members.any()}
    are_facets = ELEMENTS[kind].dim == dim - 1
    if part.labels is None:
        return groups or {"boundary" if are_facets else kind: np.ones(len(part.nodes), dtype=bool)}
    names = _label_names(source, ELEMENTS[kind].dim)
    for label in np.unique(part.labels):
        # Each dimension counts its labels afresh.
        name = names.get(label, str(label) if are_facets else f"{kind} {label}")
        groups.setdefault(name, part.labels == label)
    return groups


def _without_constant_axes(points: np.ndarray, cell_dim: int) -> np.ndarray:
    extent = np.ptp(points, axis=0)
    constant = np.flatnonzero(extent <= _CONSTANT * extent.max())[::-1]
    return np.delete(points, constant[: max(points.shape[1] - cell_dim, 0)], axis=1)
