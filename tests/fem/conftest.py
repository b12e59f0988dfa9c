import equinox as eqx
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from difphys import fem


def _mixed(n):
    quads = fem.rectangle(n, n, element="quad")
    split, kept = quads.cells["quad"][::3], np.delete(quads.cells["quad"], np.s_[::3], axis=0)
    triangles = np.concatenate([split[:, [0, 1, 2]], split[:, [0, 3, 2]]])
    return fem.Mesh(
        quads.points, {"triangle": triangles, "quad": kept}, boundaries=quads.boundaries
    )


@pytest.fixture(scope="session")
def distorted():
    """Builds the unit cube from cells of one kind, with the inner nodes moved at random."""

    def build(kind, n):
        if kind == "line":
            mesh = fem.interval(n)
        elif kind == "mixed":
            mesh = _mixed(n)
        elif kind in ("triangle", "quad"):
            mesh = fem.rectangle(n, n, element=kind)
        else:
            mesh = fem.box(n, n, n, element=kind)
        inner = (mesh.points > 0) & (mesh.points < 1)
        shift = np.random.default_rng(0).uniform(-0.15 / n, 0.15 / n, inner.shape)
        return fem.Mesh(mesh.points + inner * shift, mesh.cells, boundaries=mesh.boundaries)

    return build


@pytest.fixture(params=["line", "triangle", "quad", "mixed", "tetra", "hexahedron"])
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def solve():
    """Solves a scalar linear problem with SciPy, so that no solver of ours is involved."""

    def solve(space, form, fixed, values):
        u = np.where(fixed, values, 0.0)
        residual = np.asarray(eqx.filter_jit(type(space).residual)(space, form, u))
        free = ~np.asarray(fixed)
        u[free] = spsolve(space.matrix(form).to_scipy()[free][:, free].tocsc(), -residual[free])
        return u

    return solve
