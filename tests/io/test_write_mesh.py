import errno
import os

import meshio
import numpy as np
import pytest

from difphys import fem, io


@pytest.mark.parametrize("name", ["a.vtu", "a.VTK"])
def test_a_mixed_mesh_and_its_data_come_back(tmp_path, capfd, name):
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [2, 1]]
    mesh = fem.Mesh(points, {"triangle": [[1, 4, 5], [1, 5, 2]], "quad": [[0, 1, 2, 3]]}, [5, 6, 2])
    tensors = np.arange(12.0).reshape(3, 2, 2)
    fields = {"frame_0": np.arange(6) / 7, "flag": np.arange(6) > 2, "shift": mesh.points}
    io.write_mesh(tmp_path / name, mesh, fields, {"tensor": tensors})
    assert capfd.readouterr() == ("", "")
    assert os.listdir(tmp_path) == [name]

    again, frames = io.read_frames(tmp_path / name)
    np.testing.assert_array_equal(again.centers, mesh.centers)
    np.testing.assert_array_equal(again.regions, [5, 6, 2])
    np.testing.assert_array_equal(frames, [np.arange(6) / 7])
    stored = meshio.read(tmp_path / name)
    np.testing.assert_array_equal(np.concatenate(stored.cell_data["tensor"]), tensors.reshape(3, 4))
    np.testing.assert_array_equal(stored.point_data["flag"], fields["flag"])


def test_a_file_is_replaced_only_on_request(tmp_path, square, refusal):
    path = tmp_path / "a.vtu"
    path.write_text("earlier")
    assert "overwrite=True" in refusal(path, lambda p: io.write_mesh(p, square))
    assert path.read_text() == "earlier"
    io.write_mesh(path, square, overwrite=True)
    assert io.read_mesh(path).num_cells == 12


def test_a_full_disk_leaves_the_earlier_file(tmp_path, square, refusal, monkeypatch):
    def write(path, *_):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(meshio, "write", write)
    path = tmp_path / "a.vtu"
    path.write_text("earlier")
    assert "no space left" in refusal(path, lambda p: io.write_mesh(p, square, overwrite=True))
    assert (os.listdir(tmp_path), path.read_text()) == (["a.vtu"], "earlier")


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("a.stl", {}, ".vtu or .vtk"),
        ("absent/a.vtu", {}, "cannot be written"),
        ("a.vtu", {"u": np.ones(5)}, "each of 12 nodes"),
        ("a.vtu", {"a<b": np.ones(12)}, "cannot be named"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, square, refusal, name, fields, message):
    assert message in refusal(tmp_path / name, lambda p: io.write_mesh(p, square, fields))
    assert os.listdir(tmp_path) == []
