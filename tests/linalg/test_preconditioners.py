import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from difphys import linalg as la


def as_dense(preconditioner, matrix, transpose=False):
    ours = la.SparseMatrix.from_scipy(matrix)

    def column(unit):
        return preconditioner.setup(ours).solve(unit, transpose=transpose).value

    return np.asarray(jax.jit(jax.vmap(column, 1, 1))(np.eye(matrix.shape[0])))


def iterations(solver, matrix):
    ours, rhs = la.SparseMatrix.from_scipy(matrix), np.cos(np.arange(matrix.shape[0]) ** 2) + 1
    solution = jax.jit(lambda s, a: s.setup(a).solve(rhs))(solver.analyze(ours.pattern), ours)
    assert solution.success
    assert np.linalg.norm(matrix @ np.asarray(solution.value) - rhs) < 1e-6 * np.linalg.norm(rhs)
    return int(solution.iterations)


def skewed(matrix):
    matrix.data = matrix.data * np.where(matrix.data < 0, np.cos(np.arange(matrix.nnz)) ** 2, 1)
    return matrix


def test_incomplete_factors_reproduce_the_matrix_on_its_pattern(diffusion):
    # Diagonal neighbors make triangles in the graph, so that off-diagonal entries are updated too.
    matrix = skewed(sp.csr_array(diffusion(5, 5) + 2 * sp.eye_array(25) - sp.eye_array(25, k=6)))
    product, dense = np.linalg.inv(as_dense(la.ILU(), matrix)), matrix.toarray()
    pattern = (dense != 0) | (dense.T != 0)
    assert_allclose(product[pattern], dense[pattern], atol=1e-12)
    assert np.abs(product[~pattern]).max() > 0.01


@pytest.mark.parametrize("preconditioner", [la.ILU(), la.Chebyshev(), la.AMG()])
def test_transposed_preconditioner_is_the_transpose(preconditioner, diffusion):
    matrix = skewed(diffusion(11, 10))
    plain = as_dense(preconditioner, matrix)
    assert_allclose(as_dense(preconditioner, matrix, transpose=True), plain.T, atol=1e-12)
    assert np.abs(plain - plain.T).max() > 0.01


def test_jacobi_divides_by_the_diagonal_or_else_by_the_row_sum():
    matrix = np.array([[4.0, 1.0], [-2.0, 0.0]])
    assert_allclose(as_dense(la.Jacobi(), matrix), np.diag([1 / 4, 1 / 2]))


def test_chebyshev_error_is_the_chebyshev_polynomial(diffusion):
    matrix = (diffusion(12) + 2 * sp.eye_array(12)).toarray()
    error = np.eye(12) - as_dense(la.Chebyshev(3, (0.5, 1.5)), matrix) @ matrix
    polynomial = np.polynomial.Chebyshev.basis(3, domain=[0.5, 1.5])
    expected = polynomial(np.linalg.eigvalsh(matrix / 4)) / polynomial(0)
    assert_allclose(np.linalg.eigvalsh(error), np.sort(expected), atol=1e-12)


def test_multigrid_iterations_barely_grow_under_refinement(diffusion):
    counts = [iterations(la.CG(la.AMG(), tolerance=1e-8), diffusion(n, n)) for n in (20, 80)]
    assert counts[1] <= min(counts[0] + 4, 15)


def with_dirichlet_rows(matrix):
    inside = np.isclose(matrix.sum(axis=1), 0)
    return sp.diags_array(1e3 * inside) @ matrix + sp.diags_array(1.0 * ~inside)


def inclusion(n):
    coefficient = np.ones((n, n))
    coefficient[n // 4 : n // 2, n // 3 :] = 1e4
    return coefficient


HARD = {
    "Dirichlet rows": (la.GMRES, lambda build: with_dirichlet_rows(build(24, 24)), 20),
    "jump": (la.CG, lambda build: build(24, 24, coefficient=inclusion(24)), 30),
    "3D": (la.CG, lambda build: build(9, 9, 9), 15),
    "negative definite": (la.CG, lambda build: -build(20, 20), 15),
    "diagonal": (la.CG, lambda build: sp.diags_array(np.arange(1.0, 201)), 1),
    "small, mixed units": (la.CG, lambda build: sp.block_diag([build(9), 1e-15 * build(9)]), 2),
}


@pytest.mark.parametrize("name", HARD)
def test_multigrid_needs_few_iterations(name, diffusion):
    method, matrix, most = HARD[name]
    count = iterations(method(la.AMG(), tolerance=1e-8), matrix(diffusion))
    assert count <= most


def coupled(diffusion, *shape):
    """Two fields of unlike diffusivity that feed each other, as in a Turing system."""
    spread, identity = diffusion(*shape, neumann=True), sp.eye_array(np.prod(shape))
    rows = [[spread + 1e-3 * identity, 2e-3 * identity], [-3e-3 * identity, 10 * spread]]
    return sp.block_array(rows, format="csr")


@pytest.mark.parametrize(
    ("grid", "shapes", "most"),
    [
        ((40, 33), [(40, 33)] * 2, 8),
        pytest.param((200, 6), [(2, 200, 6)], 8, marks=pytest.mark.slow),
        pytest.param((9, 10, 11), [(9, 10, 11)] * 2, 9, marks=pytest.mark.slow),
        pytest.param((40, 33), [(1320,)] * 2, 15, marks=pytest.mark.slow),
    ],
)
def test_multigrid_coarsens_each_field_by_itself(grid, shapes, most, diffusion):
    solver = la.GMRES(la.AMG(shapes=shapes), tolerance=1e-8)
    assert iterations(solver, coupled(diffusion, *grid)) <= most


def test_a_second_cycle_squares_the_error(diffusion):
    matrix = coupled(diffusion, 9, 7).toarray()
    one, two = (as_dense(la.AMG(cycles=n, shapes=[(2, 9, 7)]), matrix) for n in (1, 2))
    identity = np.eye(len(matrix))
    assert_allclose(
        identity - two @ matrix, np.linalg.matrix_power(identity - one @ matrix, 2), atol=1e-9
    )
