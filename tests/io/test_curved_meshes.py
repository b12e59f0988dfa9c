"""Cells of higher order, as Gmsh and Abaqus write them and as VTK reads them."""

import os
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from difphys import InputError, fem, frap, io


@pytest.mark.parametrize(
    ("kind", "cubes", "incomplete"),
    [("tetra10", False, 0), ("hexahedron20", True, 1), ("hexahedron27", True, 0)],
)
def test_gmshs_curved_cells_fill_their_solid(tmp_path, kind, cubes, incomplete):
    gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    gmsh.initialize(interruptible=False)
    try:
        geometry = gmsh.model.geo
        ends = geometry.addLine(geometry.addPoint(1, 0, 0), geometry.addPoint(2, 0, 0))
        ring = geometry.revolve([(1, ends)], 0, 0, 0, 0, 0, 1, 1.5, [4], recombine=cubes)[1]
        geometry.extrude([ring], 0, 0, 1, [2], recombine=cubes)
        geometry.synchronize()
        options = {"Mesh.ElementOrder": 2, "Mesh.SecondOrderIncomplete": incomplete}
        for name, value in (options | {"General.Terminal": 0, "Mesh.MeshSizeMin": 0.5}).items():
            gmsh.option.setNumber(name, value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "a.msh"))
    finally:
        gmsh.finalize()
    mesh = io.read_mesh(tmp_path / "a.msh")
    assert list(mesh.cells) == [kind]
    assert mesh.volumes.sum() == pytest.approx(2.25, rel=2e-4)  # straight cells miss by 2e-2


def test_abaqus_puts_the_middle_of_a_line_between_its_ends(tmp_path):
    (tmp_path / "a.inp").write_text("*NODE\n1,0,0\n2,1,0.01\n3,2,0\n*ELEMENT,TYPE=T2D3\n1,1,2,3\n")
    assert io.read_mesh(tmp_path / "a.inp").volumes == pytest.approx([2], rel=1e-4)


def test_frap_refuses_curved_cells():
    mesh = fem.rectangle(2, 2).mapped(lambda x: x)
    with pytest.raises(InputError, match="curved cells"):
        frap.fit(mesh, np.random.default_rng(0).random((3, mesh.num_nodes)), dt=1.0)


def probed(path, points):
    """The arrays of a file at these points, by VTK's own shape functions."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import reference
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid, found = reader.GetOutput(), []
    arrays = grid.GetPointData()
    for number in range(grid.GetNumberOfCells()):
        cell, x = grid.GetCell(number), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), points, x, weights)
        nodes = [cell.GetPointId(k) for k in range(len(weights))]
        names = map(arrays.GetArrayName, range(arrays.GetNumberOfArrays()))
        found.append((x, {n: weights @ vtk_to_numpy(arrays.GetArray(n))[nodes] for n in names}))
    return found


MESHES = {
    "line": lambda: fem.interval(2),
    "triangle": lambda: fem.rectangle(2, 1),
    "quad": lambda: fem.rectangle(2, 1, element="quad"),
    "tetra": lambda: fem.box(1, 1, 1),
    "hexahedron": lambda: fem.box(2, 1, 1, element="hexahedron"),
}


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("cell", MESHES)
def test_vtk_interpolates_what_was_written(tmp_path, cell, order):
    def exact(x):
        return (1 + np.asarray(x) @ np.array([1, 2, 3])[: np.shape(x)[-1]]) ** order

    space = fem.Space(MESHES[cell](), order=order)
    io.write_mesh(tmp_path / "a.vtu", space, {"u": exact(space.points)})
    for x, values in probed(tmp_path / "a.vtu", [0.1, 0.25, 0.45]):
        assert values["u"] == pytest.approx(exact(x), rel=1e-10)


def test_vtk_reads_a_series_of_mixed_fields_back(tmp_path):
    mesh, times = fem.rectangle(2, 2), np.array([0, 0.1, 1 / 3])
    velocity, pressure = fem.Space(mesh, order=2), fem.Space(mesh)
    u, p = np.multiply.outer(times, velocity.points**2), np.outer(1j + times, mesh.points[:, 0])
    fields = {"u": u, "p": fem.per_node(p, pressure)}
    io.write_mesh_series(tmp_path / "a & b.pvd", velocity, times, fields)
    entries = list(ElementTree.parse(tmp_path / "a & b.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == times.tolist()
    for t, entry in zip(times, entries, strict=True):
        for x, values in probed(tmp_path / entry.get("file"), [0.2, 0.3, 0]):
            np.testing.assert_allclose(values["u"], t * np.square(x), atol=1e-12)
            assert [values["p_real"], values["p_imag"]] == pytest.approx([t * x[0], x[0]])


def test_the_values_of_a_space_are_written_as_they_are(tmp_path):
    space = fem.Space(fem.rectangle(2, 2), order=2)
    u = np.where(np.arange(25) == 4, np.nan, np.arange(25) / 7)
    io.write_mesh(tmp_path / "a.vtu", space, {"u": u})
    np.testing.assert_array_equal(meshio.read(tmp_path / "a.vtu").point_data["u"], u)


def test_a_series_that_cannot_be_written_leaves_nothing(tmp_path, square):
    path, u = tmp_path / "a.pvd", np.zeros((2, square.num_nodes))
    with pytest.raises(InputError, match=r"a\.pvd: 'u' has the shape \(2, 12\), but there are 3"):
        io.write_mesh_series(path, square, [0, 1, 2], {"u": u})
    with pytest.raises(InputError, match="each of 12 nodes"):
        io.write_mesh_series(path, square, [0, 1], {"u": u[:, :5]})
    (tmp_path / "a_0001.vtu").write_text("earlier")
    with pytest.raises(InputError, match=r"a_0001\.vtu exists"):
        io.write_mesh_series(path, square, [0, 1], {"u": u})
    assert os.listdir(tmp_path) == ["a_0001.vtu"]
