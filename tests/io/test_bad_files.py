import os

import numpy as np
import pytest

from difphys import InputError, fem, io
from difphys.io import _meshio


def test_what_is_no_mesh_file_is_refused(tmp_path, refusal):
    (tmp_path / "folder.vtu").mkdir()
    (tmp_path / "empty.vtu").touch()
    (tmp_path / "notes.txt").write_text("notes")
    assert "does not exist" in refusal(tmp_path / "missing.vtu")
    assert "folder" in refusal(tmp_path / "folder.vtu")
    assert "empty" in refusal(tmp_path / "empty.vtu")
    assert "'.txt'" in refusal(tmp_path / "notes.txt")


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.msh", "a.mesh", "a.ply", "a.off", "a.stl"])
def test_random_bytes_are_refused(tmp_path, refusal, name):
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(2000))
    assert "truncated" in refusal(tmp_path / name)


def test_faults_of_the_mesh_name_the_file(saved, refusal, square):
    triangles = square.cells["triangle"]
    assert "1 degenerate cell" in refusal(saved(cells={"triangle": [*triangles, [0, 1, 2]]}))
    assert "outside 0 to 11" in refusal(saved(cells={"triangle": triangles + 1}))
    assert "no cells" in refusal(saved(cells={"vertex": [[0]]}))
    assert "'wedge'" in refusal(saved(cells={"triangle": triangles, "wedge": [np.arange(6)]}))


def test_cells_that_meshio_would_skip_are_refused(saved, refusal):
    path = saved("a.vtk", options={"binary": False})
    path.write_text(path.read_text().replace("CELL_TYPES 12\n5", "CELL_TYPES 12\n6"))
    assert "'triangle strip'" in refusal(path)


def test_pieces_that_meshio_would_skip_are_refused(saved, refusal):
    path = saved()
    text = path.read_text()
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid>")]
    path.write_text(text.replace(piece, 2 * piece))
    assert "12 of its 24 cells" in refusal(path)


def test_a_ply_file_that_lacks_whole_faces_is_refused(saved, refusal):
    path = saved("a.ply")
    path.write_bytes(path.read_bytes()[:-13])
    assert "11 of its 12 cells" in refusal(path)


def test_a_missing_package_is_named(tmp_path, refusal, monkeypatch):
    (tmp_path / "h5py.py").write_text("raise ImportError(name='h5py')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (tmp_path / "a.med").write_bytes(b"\x89HDF")
    assert "pip install h5py" in refusal(tmp_path / "a.med")


def test_a_huge_file_is_refused_by_its_size(saved, refusal):
    path = saved()
    os.truncate(path, 10**9 + 1)
    assert "limit of 1,000 MB" in refusal(path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.vtu", b'<VTKFile><Piece NumberOfPoints="9000000" NumberOfCells="1">'),
        ("a.vtu", b"<VTKFile>" + 2 * b'<Piece NumberOfPoints="3" NumberOfCells="4500000">'),
        ("a.vtk", b"# vtk DataFile Version 4.2\n\nASCII\nPOINTS 9000000 float\n"),
        ("a.vtk", b"# vtk DataFile Version 4.2\n\nASCII\nDIMENSIONS 300 300 100\n"),
        ("a.msh", b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9000000\n"),
        ("a.msh", b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Elements\n1 9000000 1 9\n"),
        ("a.msh", b"$MeshFormat\n4.1 1 8\n$Nodes\n" + np.array([1, 9000000], "u8").tobytes()),
    ],
)
def test_a_huge_mesh_is_refused_by_its_header(tmp_path, refusal, name, content):
    (tmp_path / name).write_bytes(content)
    assert "too large: 9,000,000" in refusal(tmp_path / name)


def outcomes_of_truncation(path, capfd, reader):
    """What is read from the file when it is cut at seeded places, unless it is refused."""
    content = path.read_bytes()
    reader(path)
    capfd.readouterr()
    accepted, messages = [], []
    for length in np.random.default_rng(0).integers(1, len(content.rstrip()), 6):
        path.write_bytes(content[:length])
        try:
            accepted.append(reader(path))
        except InputError as error:
            messages.append(str(error))
    assert all(message.startswith(f"{path}: ") for message in messages)
    assert capfd.readouterr() == ("", "")
    return accepted


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {}),
        ("a.vtu", {"binary": False}),
        ("a.vtk", {}),
        ("a.vtk", {"binary": False}),
        ("a.vtk", {"file_format": "vtk42", "binary": False}),
        ("a.msh", {"file_format": "gmsh22"}),
        ("a.msh", {"file_format": "gmsh22", "binary": False}),
        ("a.msh", {"file_format": "gmsh"}),
        ("a.msh", {"file_format": "ansys"}),
        ("a.msh", {"file_format": "ansys", "binary": False}),
        ("a.ply", {}),
        ("a.ply", {"binary": False}),
        ("a.stl", {"binary": True}),
        *((f"a.{e}", {}) for e in ["stl", "mesh", "meshb", "off", "dat", "bdf"]),
        *((f"a.{e}", {}) for e in ["vol", "post", "avs", "wkt", "mdpa"]),
    ],
)
@pytest.mark.slow
def test_a_truncated_file_never_gives_part_of_a_mesh(saved, capfd, name, options):
    for mesh in outcomes_of_truncation(saved(name, options=options), capfd, io.read_mesh):
        assert mesh.num_cells == 12
        assert mesh.volumes.sum() == pytest.approx(1)


@pytest.mark.parametrize("name", ["a.node", "a.ele"])
@pytest.mark.slow
def test_truncated_tetgen_files_never_give_part_of_a_mesh(saved, capfd, name):
    box = fem.box(2, 1, 1)
    for mesh in outcomes_of_truncation(saved(name, box.points, box.cells), capfd, io.read_mesh):
        assert mesh.volumes.sum() == pytest.approx(1)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
def test_a_truncated_file_never_gives_some_of_the_frames(saved, capfd, name):
    path = saved(name, point_data={f"frame_{k}": np.arange(12.0) for k in range(5)})
    assert outcomes_of_truncation(path, capfd, io.read_frames) == []


@pytest.mark.parametrize(
    ("name", "options", "sound", "wrong"),
    [
        ("a.msh", {"file_format": "gmsh22", "binary": False}, b"\n12 1.0", b"\n400000000 1.0"),
        ("a.mesh", {}, b"Vertices\n12", b"Vertices\n400000000"),
        ("a.mesh", {}, b"End", b"Ridges\n400000000\nEnd"),
        ("a.vol", {}, b"endmesh", b"face_colours\n400000000\nendmesh"),
    ],
)
def test_a_count_that_cannot_be_true_is_not_acted_on(saved, refusal, name, options, sound, wrong):
    path = saved(name, options=options)
    path.write_bytes(path.read_bytes().replace(sound, wrong))
    assert "truncated" in refusal(path)


def test_a_regular_grid_may_be_far_larger_than_its_file(tmp_path):
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 4.2\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 80 80 80\n"
        "ORIGIN 0 0 0\nSPACING 1 1 1\n"
    )
    assert len(_meshio.load(tmp_path / "a.vtk").cells[0]) == 79**3
