"""Cells that touch without sharing a side are refused, and slits are not."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

from difphys import InputError, fem

CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)


def joined(*parts):
    """Meshes as one, with coinciding nodes merged."""
    points, number = np.unique(np.vstack([x for x, _ in parts]), axis=0, return_inverse=True)
    cells, start = {}, 0
    for x, blocks in parts:
        for kind, block in blocks.items():
            cells.setdefault(kind, []).append(number[start + block])
        start += len(x)
    return points, {kind: np.vstack(blocks) for kind, blocks in cells.items()}


@pytest.mark.parametrize("element", ["triangle", "quad", "tetra", "hexahedron"])
@pytest.mark.parametrize("finer", [2, 3])
def test_hanging_nodes(element, finer):
    dim = 2 if element in ("triangle", "quad") else 3
    build = fem.rectangle if dim == 2 else fem.box
    left, right = (build(*[n] * dim, element=element) for n in (1, finer))
    points, cells = joined((left.points, left.cells), (right.points + np.eye(dim)[0], right.cells))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    with pytest.raises(InputError, match="nonconforming"):
        fem.Mesh(1e-6 * (points @ turn).round(7), cells)


def test_crossed_diagonals():
    points = np.vstack([CUBE[:4], [[0.5, 0.5, 1], [0.5, 0.5, -1]]])
    above = [[0, 1, 2, 4], [0, 2, 3, 4]]
    assert fem.Mesh(points, [*above, [0, 1, 2, 5], [0, 2, 3, 5]]).num_cells == 4
    with pytest.raises(InputError, match="nonconforming"):
        fem.Mesh(points, [*above, [0, 1, 3, 5], [1, 2, 3, 5]])


@pytest.mark.parametrize("warp", [0, 0.1])
def test_a_hexahedron_against_two_tetrahedra(warp):
    points = np.vstack([CUBE, [0.5, 0.5, 2]])
    points[5, 2] += warp
    with pytest.raises(InputError, match="nonconforming"):
        fem.Mesh(points, {"hexahedron": [range(8)], "tetra": [[4, 5, 6, 8], [4, 6, 7, 8]]})


@pytest.mark.parametrize("whole", [fem.rectangle(4, 4), fem.box(4, 4, 2)], ids=["2D", "3D"])
def test_a_slit_is_boundary(whole):
    ((kind, cells),) = whole.cells.items()
    on_slit = np.flatnonzero((whole.points[:, 0] < 0.4) & (whole.points[:, 1] == 0.5))
    twin = np.arange(whole.num_nodes)
    twin[on_slit] = whole.num_nodes + np.arange(len(on_slit))
    cells = np.where(whole.centers[:, 1:2] > 0.5, twin[cells], cells)
    mesh = fem.Mesh(np.vstack([whole.points, whole.points[on_slit]]), {kind: cells})
    assert np.asarray(fem.Dirichlet(mesh).fixed)[on_slit].all()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("thickness", [1, 1e-6])
def test_slender_cells_are_no_fault(dim, thickness):
    points = np.random.default_rng(dim).uniform(size=(300, dim))
    cells = Delaunay(points).simplices
    points[:, 0] *= thickness
    assert fem.Mesh(points, cells).num_cells == len(cells)
