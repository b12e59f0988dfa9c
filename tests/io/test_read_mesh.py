import numpy as np
import pytest

from difphys import fem, io

LABELS = np.repeat([7, 3], 6)


def measure(boundary):
    return boundary.mass_matrix().to_scipy().sum()


def test_the_gmsh_annulus_has_its_named_circles(data):
    mesh = io.read_mesh(data / "formats/meshes/annulus.msh")
    assert (mesh.dim, mesh.region_names) == (2, {9: "all"})
    for name, radius, sides in (("exter", 0.5, 15), ("inter", 0.1, 7)):
        perimeter = 2 * sides * radius * np.sin(np.pi / sides)
        assert measure(fem.Boundary(mesh, name)) == pytest.approx(perimeter)


def test_the_gmsh_box_has_its_named_faces(data):
    mesh = io.read_mesh(data / "formats/meshes/box.msh")
    assert mesh.volumes.sum() == pytest.approx(1)
    assert measure(fem.Boundary(mesh, ["front", "back", "top"])) == pytest.approx(3)


def test_a_gmsh_mesh_mixes_triangles_and_quadrilaterals(data):
    mesh = io.read_mesh(data / "formats/meshes/mixedtriquad.msh").refined()
    assert {kind: len(block) for kind, block in mesh.cells.items()} == {"triangle": 64, "quad": 144}
    np.testing.assert_array_equal(fem.Dirichlet(mesh, "boundary").fixed, fem.Dirichlet(mesh).fixed)


def test_a_gmsh_curve_may_be_in_two_groups(data):
    mesh = io.read_mesh(data / "formats/meshes/tagged_gmsh4.msh")
    assert [measure(fem.Boundary(mesh, name)) for name in ("tagged", "test")] == pytest.approx(
        [1.6, 1.6]
    )


@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("a.vtu", "Region"),
        ("a.vtk", "REGION"),
        ("a.vtu", "CellEntityIds"),
        ("a.mesh", "medit:ref"),
        ("a.meshb", "medit:ref"),
        ("a.vol.gz", "netgen:index"),
        ("a.dat", "region"),
    ],
)
def test_regions_are_found_in_files_with_upper_case_names(saved, square, name, array):
    path = saved(name, cell_data={array: [LABELS]})
    mesh = io.read_mesh(path.rename(path.with_name(name.upper())))
    np.testing.assert_allclose(mesh.points, square.points)
    np.testing.assert_array_equal(mesh.cells["triangle"], square.cells["triangle"])
    np.testing.assert_array_equal(mesh.regions, LABELS)


def test_regions_may_be_floats_if_they_are_whole(saved, refusal):
    mesh = io.read_mesh(saved(cell_data={"region": [1.0 * LABELS[:, None]]}))
    assert mesh.labels.tolist() == [3, 7]
    assert "whole number" in refusal(saved(cell_data={"region": [LABELS / 2]}))


def test_sets_become_regions_and_boundaries(saved):
    cell_sets = {"soft": [np.arange(2)], "all": [np.arange(12)]}
    mesh = io.read_mesh(saved("a.inp", cell_sets=cell_sets, point_sets={"wall": np.r_[0, 4, 8]}))
    assert [mesh.region_names[label] for label in mesh.regions] == 2 * ["soft"] + 10 * ["all"]
    assert measure(fem.Boundary(mesh.refined(), "wall")) == pytest.approx(1)


def test_a_cell_in_two_gmsh_groups_counts_once(saved, square):
    triangles = square.cells["triangle"]
    tags = [np.repeat([1, 2], [12, 3])]
    path = saved(
        "a.msh",
        cells={"triangle": np.concatenate([triangles, triangles[:3]])},
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        options={"file_format": "gmsh22"},
    )
    assert np.bincount(io.read_mesh(path).regions).tolist() == [0, 9, 3]


def test_unused_nodes_and_a_constant_coordinate_are_dropped(saved, square):
    points = np.vstack([[np.nan, 1, 2], np.insert(square.points, 0, 5, axis=1)])
    triangles, edge = square.cells["triangle"] + 1, square.boundaries["top"]["line"] + 1
    cells = [("triangle", triangles[:6]), ("line", edge), ("vertex", [[0]])]
    labels = [LABELS[:6], [4, 4, 4], [1], LABELS[6:]]
    mesh = io.read_mesh(
        saved(
            points=points, cells=[*cells, ("polygon", triangles[6:])], cell_data={"region": labels}
        )
    )
    np.testing.assert_array_equal(mesh.points, square.points)
    np.testing.assert_array_equal(mesh.regions, LABELS)
    assert list(mesh.boundaries) == ["4"]
    np.testing.assert_array_equal(mesh.boundaries["4"]["line"], edge - 1)


def test_a_tilted_surface_stays_in_three_dimensions(saved, square):
    mesh = io.read_mesh(saved("a.stl", points=square.points @ [[1, 0, 1], [0, 1, 0]]))
    assert (mesh.dim, mesh.cell_dim) == (3, 2)
    assert mesh.volumes.sum() == pytest.approx(np.sqrt(2))
