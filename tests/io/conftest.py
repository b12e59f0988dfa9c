import meshio
import numpy as np
import pytest

from difphys import InputError, fem, io


@pytest.fixture(scope="session")
def square():
    """Twelve nodes and twelve triangles."""
    return fem.rectangle(3, 2)


@pytest.fixture
def saved(tmp_path, square):
    """Writes a file with meshio itself; what is not given comes from the square."""

    def save(name="mesh.vtu", points=None, cells=None, options=None, **data):
        points = np.pad(square.points, ((0, 0), (0, 1))) if points is None else points
        mesh = meshio.Mesh(points, square.cells if cells is None else cells, **data)
        meshio.write(tmp_path / name, mesh, **options or {})
        return tmp_path / name

    return save


@pytest.fixture
def refusal(capfd):
    """The cause for which a file is refused, after checking the form of the message."""

    def refuse(path, reader=io.read_mesh):
        capfd.readouterr()
        with pytest.raises(InputError) as caught:
            reader(path)
        assert capfd.readouterr() == ("", "")
        name, _, cause = str(caught.value).partition(": ")
        assert name == str(path)
        assert "\n" not in cause
        return cause

    return refuse
