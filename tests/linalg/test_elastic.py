"""Multigrid with rigid-body modes, on a beam that bends."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from difphys import fem, linalg


def hooke(u, v):
    return jnp.trace(u.grad) * jnp.trace(v.grad) + jnp.sum((u.grad + u.grad.T) * v.grad)


def beam(n):
    """Its clamped rows are replaced and their columns kept, so it is not symmetric."""
    mesh = fem.rectangle(12 * n, n, (12, 1), "quad")
    free = 1.0 * np.repeat(mesh.points[:, 0] > 0, 2)
    stiffness = fem.Space(mesh).matrix(hooke, components=2).to_scipy()
    matrix = sp.diags_array(free) @ stiffness + sp.diags_array(1 - free)
    return (
        mesh.points,
        linalg.SparseMatrix.from_scipy(matrix),
        free * np.tile([0, 1], mesh.num_nodes),
    )


def solve(preconditioner, matrix, load, transpose=False):
    solver = linalg.GMRES(preconditioner, tolerance=1e-8).analyze(matrix.pattern)
    return eqx.filter_jit(lambda s, a: s.setup(a).solve(load, transpose=transpose))(solver, matrix)


@pytest.mark.slow
def test_rotations_keep_the_iterations_few_as_the_mesh_is_refined():
    counts = []
    for n, transpose in ((6, True), (24, False)):
        points, matrix, load = beam(n)
        solution = solve(linalg.ElasticAMG(points), matrix, load, transpose)
        exact = spsolve(sp.csc_array(matrix.to_scipy().T if transpose else matrix.to_scipy()), load)
        np.testing.assert_allclose(solution.value, exact, atol=1e-6 * np.abs(exact).max())
        counts.append(solution.iterations)
    assert max(counts) <= 20
    assert solve(linalg.AMG(shapes=[points.shape]), matrix, load).iterations > 2 * counts[1]


def test_points_that_do_not_fit_are_refused():
    pattern = linalg.Pattern.from_scipy(np.eye(8))
    with pytest.raises(ValueError, match="do not match 8"):
        linalg.ElasticAMG(np.zeros((3, 2))).analyze(pattern)
    with pytest.raises(ValueError, match="2 or 3"):
        linalg.ElasticAMG(np.zeros(8))
