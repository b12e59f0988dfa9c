"""Meshes as Gmsh, Abaqus and VTK write them."""

import base64
import zlib
from itertools import product

import numpy as np
import pytest

from difphys import InputError, fem, io
from difphys.io._gmsh import read_gmsh


def areas(mesh):
    names = {mesh.region_names.get(label): mesh.regions == label for label in mesh.labels}
    return {name: round(mesh.volumes[cells].sum(), 9) for name, cells in names.items()}


@pytest.fixture
def gmsh():
    """Three unit squares in a row, with the nodes numbered out of their order in the file."""
    gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    model = gmsh.model
    model.occ.fragment([(2, model.occ.addRectangle(x, 0, 0, 1, 1)) for x in range(3)], [])
    model.occ.synchronize()
    for name, surfaces in {"cell": [1, 2, 3], "nucleus": [2], "right": [2, 3]}.items():
        model.addPhysicalGroup(2, surfaces, name=name)
    model.addPhysicalGroup(1, [1], name="wall")
    model.addPhysicalGroup(1, [1, 3], tag=7)
    model.mesh.setRecombine(2, 2)
    model.mesh.generate(2)
    model.mesh.renumberNodes(*model.mesh.computeRenumbering("RCMK"))
    yield gmsh
    gmsh.finalize()


def assert_has_the_groups(mesh):
    assert areas(mesh) == {"cell": 1, "nucleus": 1, "right": 1}
    for each in (mesh, mesh.refined()):
        sizes = [each.volumes[each.groups[name]].sum() for name in ("cell", "nucleus", "right")]
        assert sizes == pytest.approx([3, 1, 2])
    assert fem.Boundary(mesh, "wall").mass_matrix().to_scipy().sum() == pytest.approx(1)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    ("version", "option"),
    [(2.2, "SaveTopology"), *product([4.1, 4.2], ["SaveTopology", "SaveAll", "SaveParametric"])],
)
def test_gmsh_groups_and_node_data(gmsh, tmp_path, version, option, binary):
    if version == 4.2:
        pytest.importorskip("gmsh", "5")
    for name, value in {"MshFileVersion": version, "Binary": binary, option: 1}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.option.setNumber("PostProcessing.Binary", binary)
    gmsh.write(path := str(tmp_path / "a.msh"))
    assert_has_the_groups(mesh := io.read_mesh(path))
    assert set(mesh.boundaries) == {"wall", "7"}
    tags, points, _ = gmsh.model.mesh.getNodes()
    view = gmsh.view.add("frame_00")
    gmsh.view.addHomogeneousModelData(view, 0, "", "NodeData", tags, points[::3])
    gmsh.view.write(view, path)
    mesh, frames = io.read_frames(path)
    np.testing.assert_allclose(frames[0], mesh.points[:, 0], atol=1e-12)


@pytest.mark.parametrize("binary", [0, 1])
def test_gmshs_default_format_with_embedded_entities_and_vectors(gmsh, tmp_path, binary):
    model, path = gmsh.model, str(tmp_path / "a.msh")
    points = [model.occ.addPoint(x, 0.5, 0) for x in (0.2, 0.5, 0.8)]
    line = model.occ.addLine(*points[1:])
    model.occ.synchronize()
    model.mesh.embed(0, points[:1], 2, 1)
    model.mesh.embed(1, [line], 2, 1)
    model.mesh.clear()
    model.mesh.generate(2)
    model.mesh.createEdges()
    for name in ("Mesh.Binary", "PostProcessing.Binary"):
        gmsh.option.setNumber(name, binary)
    tags, places, _ = model.mesh.getNodes()
    view = gmsh.view.add("place")
    gmsh.view.addHomogeneousModelData(view, 0, "", "NodeData", tags, places, numComponents=3)
    gmsh.view.write(view, path)
    assert_has_the_groups(io.read_mesh(path))
    read = read_gmsh((tmp_path / "a.msh").read_bytes())
    np.testing.assert_allclose(read.point_data["place"], read.points, atol=1e-12)


def test_gmshs_polygons_are_refused_and_not_left_out(gmsh, tmp_path, refusal):
    pytest.importorskip("gmsh", "5")
    gmsh.model.mesh.addPolygons(1, [], gmsh.model.mesh.getNodes(2, 1)[0][:5], [5])
    gmsh.write(path := str(tmp_path / "a.msh"))
    assert refusal(path) == "Gmsh's $Polytopes are not read; save the mesh without them."


@pytest.mark.parametrize("binary", [0, 1])
def test_what_gmsh_exports_for_vtk(gmsh, tmp_path, binary):
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(path := str(tmp_path / "a.vtk"))
    assert io.read_mesh(path).volumes.sum() == pytest.approx(3)


def test_what_gmsh_exports_for_abaqus_keeps_its_names(gmsh, tmp_path):
    gmsh.write(str(tmp_path / "a.inp"))
    assert_has_the_groups(io.read_mesh(tmp_path / "a.inp"))


def test_a_valid_gmsh_file_that_is_not_read_is_named(gmsh, tmp_path, refusal):
    gmsh.model.mesh.partition(2)
    gmsh.write(path := str(tmp_path / "a.msh"))
    assert refusal(path) == "Gmsh's $PartitionedEntities are not read; save the mesh without them."


ABAQUS = """*Heading
** Größe in mm
*Part, name=Plate
*Node, nset=left
10, 0., 0.
40, , 1.D0
*INCLUDE, INPUT=more.inc
*Element, type=DC2D4
5, 10, 20,
  ** goes on
50, 40
*Element, type=CPE3
*Element, type=CPE3,
  elset=Tip
7, 20, 30, 50
*Element, type=CPE3, elset=Tip
9, 30, 60, 50
*Elset, elset="Soft part", generate
5, 6, 1
*Elset, elset=All
tip, Soft part,
*Elset, elset=_Top_S2, internal
9,
*Elset, elset=_PickedSet2, internal
7,
*End Part
*Node Output
U
"""


def test_abaqus_sets_in_all_their_spellings(tmp_path, refusal):
    (tmp_path / "more.inc").write_text("*NODE\n20, 1, 0\n30, 3, 0\n50, 1, 1\n60, 3, 1\n")
    (path := tmp_path / "a.INP").write_bytes(ABAQUS.replace("\n", "\r\n").encode("cp1252"))
    mesh = io.read_mesh(path)
    assert areas(mesh) == {"Soft part": 1, "Tip": 2}
    assert {name: len(cells) for name, cells in mesh.groups.items()}["All"] == 3
    assert fem.Boundary(mesh, "left").mass_matrix().to_scipy().sum() == pytest.approx(1)
    path.write_text(2 * ABAQUS, "utf-8")
    assert "assembly of parts" in refusal(path)


POINTS = np.float32([[0, 0, 0], [1, 0, 0], [2, 0, 0], [3, 0, 0], [0, 1, 0], [1, 1, 0], [3, 1, 0]])
CELLS = {"Lines": [[0, 1, 2]], "Polys": [[0, 1, 5, 4], [2, 3, 6]], "Strips": [[1, 5, 2, 6]]}
REGIONS = np.int32([9, 1, 2, 3])


def legacy(version, binary):
    def block(head, values, dtype):
        values = np.asarray(values, f">{dtype}").ravel()
        return (
            f"{head}\n".encode()
            + (values.tobytes() if binary else " ".join(map(str, values)).encode())
            + b"\n"
        )

    form = "BINARY" if binary else "ASCII"
    content = f"# vtk DataFile Version {version}\nvtk output\n{form}\nDATASET POLYDATA\n".encode()
    content += block("POINTS 7 float", POINTS, "f4")
    for name, cells in zip(("LINES", "POLYGONS", "TRIANGLE_STRIPS"), CELLS.values(), strict=True):
        if version == 4.2:
            flat = np.hstack([[len(cell), *cell] for cell in cells])
            content += block(f"{name} {len(cells)} {len(flat)}", flat, "i4")
        else:
            ends = np.cumsum([0, *map(len, cells)])
            content += block(f"{name} {len(ends)} {ends[-1]}\nOFFSETS vtktypeint64", ends, "i8")
            content += block("CONNECTIVITY vtktypeint64", np.hstack(cells), "i8")
    content += block("CELL_DATA 4\nSCALARS region int\nLOOKUP_TABLE default", REGIONS, "i4")
    content += block("POINT_DATA 7\nNORMALS Normals float", POINTS, "f4")
    return content + block("FIELD FieldData 1\nframe_00 1 7 float", POINTS[:, 0], "f4")


def xml(encoding, zipped):
    appended = b""

    def array(name, values):
        nonlocal appended
        raw = values.tobytes()
        sizes = [1, 2**15, len(raw), len(zlib.compress(raw))] if zipped else [len(raw)]
        header = np.uint32(sizes).tobytes()
        parts = [header, zlib.compress(raw)] if zipped else [header + raw]
        place = f'format="appended" offset="{len(appended)}"'
        appended += b"".join(parts if encoding == "raw" else map(base64.b64encode, parts))
        shape = 'NumberOfComponents="3"' * (values.ndim == 2)
        return f'<DataArray type="{values.dtype.name.title()}" Name="{name}" {shape} {place}/>'

    body = f"<PointData>{array('frame_00', POINTS[:, 0])}</PointData>"
    body += f"<CellData>{array('region', REGIONS)}</CellData>"
    body += f"<Points>{array('Points', POINTS)}</Points>"
    for kind, cells in CELLS.items():
        body += f"<{kind}>{array('connectivity', np.hstack(cells))}"
        body += f"{array('offsets', np.cumsum(list(map(len, cells))))}</{kind}>"
    counts = " ".join(f'NumberOf{kind}="{len(cells)}"' for kind, cells in CELLS.items())
    compressor = 'compressor="vtkZLibDataCompressor"' * zipped
    head = (
        f'<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" {compressor}><PolyData>'
        f'<Piece NumberOfPoints="7" {counts}>{body}</Piece></PolyData>'
        f'<AppendedData encoding="{encoding}">\n _'
    )
    return head.encode() + appended + b"\n</AppendedData></VTKFile>"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *(("a.vtk", legacy(version, binary)) for version in (4.2, 5.1) for binary in (0, 1)),
        *(("a.vtp", xml(encoding, zipped)) for encoding in ("raw", "base64") for zipped in (0, 1)),
    ],
    ids=range(8),
)
def test_polydata(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    mesh, frames = io.read_frames(tmp_path / name)
    assert np.bincount(mesh.regions, mesh.volumes) == pytest.approx([0, 1, 0.5, 1.5])
    assert fem.Boundary(mesh, "9").mass_matrix().to_scipy().sum() == pytest.approx(2)
    np.testing.assert_array_equal(frames[0], mesh.points[:, 0])


def test_a_polygon_is_named(tmp_path, refusal):
    content = legacy(4.2, False).replace(b"2 9\n4 0 1 5 4", b"2 10\n5 0 1 2 5 4")
    (tmp_path / "a.vtk").write_bytes(content)
    assert "'polygon' is not supported" in refusal(tmp_path / "a.vtk")


def test_a_group_holds_numbers_of_cells(square):
    with pytest.raises(InputError, match="from 0 to 11"):
        fem.Mesh(square.points, square.cells, groups={"a": [12]})
