from types import SimpleNamespace

import numpy as np
import pytest

from difphys import fem
from difphys.applications.frap import Fit
from difphys.applications.frap._regions import ScalarRegion


def _mixed():
    quads = fem.rectangle(8, 6, (4, 3), "quad")
    left, right = np.split(quads.cells["quad"], 2)
    triangles = np.vstack([right[:, [0, 1, 2]], right[:, [0, 2, 3]]])
    return fem.Mesh(quads.points, {"quad": left, "triangle": triangles})


def _tube():
    sheet = fem.rectangle(24, 8, (1.9 * np.pi, 4))
    angle, y = sheet.points.T
    return fem.Mesh(np.column_stack([2 + 2 * np.cos(angle), y, np.sin(angle)]), sheet.cells)


def _helix():
    line = fem.interval(60, 9)
    t = line.points[:, 0]
    return fem.Mesh(np.column_stack([2 + 2 * np.cos(t), np.sin(t), t / 3]), line.cells)


MESHES = {
    "triangles": lambda: fem.rectangle(12, 9, (4, 3)),
    "mixed": _mixed,
    "tetrahedra": lambda: fem.box(4, 4, 3, (4, 3, 2)),
    "hexahedra": lambda: fem.box(4, 4, 3, (4, 3, 2), "hexahedron"),
    "surface": _tube,
    "curve": _helix,
    "interval": lambda: fem.interval(40, 4),
}


@pytest.fixture(params=MESHES)
def mesh(request):
    """Each kind of mesh, with region 3 where x < 2 and region 7 beyond."""
    mesh = MESHES[request.param]()
    return mesh.with_regions(np.where(mesh.centers[:, 0] < 2, 3, 7))


@pytest.fixture
def make_fit():
    """Builds the outcome of a fit, for the report to draw, without fitting."""

    def build(mesh, regions=None, num_frames=3):
        times = np.arange(num_frames, dtype=float)
        distance = np.sum((mesh.points - mesh.points[mesh.num_nodes // 2]) ** 2, axis=1)
        predicted = 1 - np.exp(-distance / (1 + times[:, None])) / (1 + times[:, None])
        frames = predicted + np.random.default_rng(0).normal(0, 0.01, predicted.shape)
        regions = regions or [ScalarRegion(int(n), float(n), 0.1, True) for n in mesh.labels]
        history = [{"step": k, "objective": 3.0**-k, "gradient_norm": 9.0**-k} for k in range(4)]
        experiment = SimpleNamespace(mesh=mesh, frames=frames, times=times)
        result = SimpleNamespace(converged=True, message="Converged.", history=history)
        return Fit(tuple(regions), predicted, 0.01, (), experiment, result)

    return build
