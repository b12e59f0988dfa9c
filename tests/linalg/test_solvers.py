import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from difphys import linalg as la

GENERAL = {
    "DenseLU": la.DenseLU(),
    "SparseLU": la.SparseLU(),
    "SuperLU": la.SuperLU(),
    "GMRES restarted": la.GMRES(restart=8),
    "GMRES ILU": la.GMRES(la.ILU()),
    "GMRES AMG": la.GMRES(la.AMG()),
    "GMRES in GMRES": la.GMRES(la.GMRES(la.Chebyshev(), max_iterations=3)),
}
SYMMETRIC = {
    "CG Jacobi": la.CG(la.Jacobi()),
    "CG ILU": la.CG(la.ILU()),
    "MINRES Chebyshev": la.MINRES(la.Chebyshev()),
}


def outcome(solver, matrix, rhs, **options):
    matrix = la.SparseMatrix.from_scipy(matrix)
    return jax.jit(lambda b: solver.setup(matrix).solve(b, **options))(rhs)


@pytest.mark.parametrize("name", GENERAL | SYMMETRIC)
def test_solver_and_its_transpose_match_dense_solves_under_jit_and_vmap(name, diffusion):
    random = np.random.default_rng(0)
    matrix = la.SparseMatrix.from_scipy(diffusion(11, 10))
    pattern, rhs = matrix.pattern, random.normal(size=(2, 110))
    diagonal = np.asarray(pattern.rows == pattern.columns)
    values = matrix.values + diagonal * random.uniform(0, 1, (2, pattern.nnz))
    if name in GENERAL:
        values = values * np.where(diagonal, 1, random.uniform(0.3, 1, values.shape))

    def both(solver, pattern, values, b):
        factored = solver.setup(la.SparseMatrix(pattern, values))
        return factored.solve(b), factored.solve(b, transpose=True)

    solver = (GENERAL | SYMMETRIC)[name].analyze(pattern)
    plain, transposed = jax.jit(jax.vmap(both, (None, None, 0, 0)))(solver, pattern, values, rhs)
    assert np.all([plain.success, transposed.success])
    for i in range(2):
        dense = la.SparseMatrix(pattern, values[i]).to_scipy().toarray()
        assert_allclose(plain.value[i], np.linalg.solve(dense, rhs[i]), atol=1e-9)
        assert_allclose(transposed.value[i], np.linalg.solve(dense.T, rhs[i]), atol=1e-9)


@pytest.mark.parametrize("solver", [la.DenseLU(), la.CG(), la.MINRES(), la.GMRES()])
def test_answer_scales_with_the_right_hand_side_and_survives_a_guess(solver, diffusion):
    matrix, rhs = diffusion(20), np.sin(np.arange(20.0))
    exact = np.linalg.solve(matrix.toarray(), rhs)
    factored = solver.setup(la.SparseMatrix.from_scipy(matrix))
    solve = jax.jit(lambda b, guess: factored.solve(b, guess=guess))
    for scale, guess in [(0, 1), (1e-200, 0), (1e200, 0), (1e-12, 1), (1, 1), (1, np.nan)]:
        solution = solve(scale * rhs, guess * exact)
        assert solution.success
        assert_allclose(solution.value, scale * exact, rtol=1e-9)
    assert solve(rhs, exact).iterations <= 1
    assert not solve(np.nan * rhs, exact).success


@pytest.mark.parametrize(
    "solver", [la.DenseLU(), la.SparseLU(), la.SuperLU(), la.CG(), la.MINRES(), la.GMRES()]
)
def test_pure_neumann_matrix_is_a_failure(solver, diffusion):
    random = np.random.default_rng(1)
    matrix = diffusion(5, 4, coefficient=random.uniform(1, 2, 20), neumann=True)
    factored = la.SparseMatrix.from_scipy(matrix)
    solve = jax.jit(lambda b: solver.setup(factored).solve(b))
    rhs = random.uniform(size=20)
    assert not solve(rhs).success
    assert np.isnan(solve(rhs).value_or_nan()).all()
    if isinstance(solver, la.DenseLU | la.SparseLU | la.SuperLU):
        assert not solve(rhs - rhs.mean()).success


@pytest.mark.parametrize("solver", [la.DenseLU(), la.SparseLU(), la.SuperLU()])
def test_matrix_with_a_singular_block_is_a_failure(solver, diffusion):
    matrix = sp.block_diag([0.3 * diffusion(8, neumann=True), diffusion(8)])
    assert not outcome(solver, matrix, np.ones(16)).success


def test_direct_solve_ignores_the_units_of_the_equations(diffusion):
    units = 10.0 ** np.linspace(-30, 30, 20)
    solution = outcome(la.DenseLU(), sp.diags_array(units) @ diffusion(20), units)
    assert solution.success
    assert_allclose(solution.value, np.arange(1, 21) * np.arange(20, 0, -1) / 2)


@pytest.mark.parametrize("solver", [la.SuperLU(), la.MINRES()])
def test_saddle_point_is_solved(solver, diffusion):
    constraint = sp.eye_array(4, 12) - sp.eye_array(4, 12, k=5)
    matrix = sp.block_array([[None, constraint], [constraint.T, diffusion(12)]])
    solution = outcome(solver, matrix, np.arange(16.0))
    assert solution.success
    assert_allclose(matrix @ solution.value, np.arange(16.0), atol=1e-9)


def test_used_up_iterations_are_a_failure(diffusion):
    solution = outcome(la.GMRES(restart=3, max_iterations=7), diffusion(40), np.ones(40))
    assert (solution.iterations, solution.success) == (7, False)


@pytest.mark.parametrize("solver", [la.SparseLU(), la.CG(la.Jacobi()), la.GMRES()])
def test_single_precision_is_kept(solver, diffusion):
    matrix, rhs = diffusion(6, 6).astype("float32"), np.ones(36, "float32")
    solution = outcome(solver, matrix, rhs)
    assert solution.success
    assert solution.value.dtype == jnp.float32
    assert_allclose(solution.value, np.linalg.solve(matrix.toarray(), rhs), rtol=1e-4)


def random_matrix(kind, diffusion, random):
    patterns = {
        "one entry": lambda: sp.eye_array(1),
        "two unknowns": lambda: np.ones((2, 2)),
        "diagonal": lambda: sp.eye_array(60),
        "disconnected": lambda: sp.block_diag([diffusion(5, 6), sp.eye_array(7), diffusion(31)]),
        "nonsymmetric": lambda: sp.random_array((90, 90), density=0.03, rng=random),
        "arrow": lambda: sp.coo_array((np.ones(70), (np.zeros(70, int), np.arange(70))), (70, 70)),
        "1D": lambda: diffusion(200),
        "3D": lambda: diffusion(6, 5, 5),
    }
    matrix = sp.csr_array(patterns[kind]())
    matrix.data = random.normal(size=matrix.nnz)
    matrix = matrix + sp.diags_array(2 * abs(matrix).sum(axis=1) + 0.1)
    order = random.permutation(matrix.shape[0])
    return matrix[order][:, order]


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "kind",
    ["one entry", "two unknowns", "diagonal", "disconnected", "nonsymmetric", "arrow", "1D", "3D"],
)
def test_sparse_lu_solves_without_refinement_on_any_pattern(kind, seed, diffusion):
    random = np.random.default_rng(seed)
    matrix = random_matrix(kind, diffusion, random)
    ours, rhs = la.SparseMatrix.from_scipy(matrix), random.normal(size=matrix.shape[0])

    @jax.jit
    def both(b):
        factored = la.SparseLU().setup(ours)
        return factored.solve(b), factored.solve(b, transpose=True)

    for solution, dense in zip(both(rhs), [matrix.toarray(), matrix.toarray().T], strict=True):
        assert (solution.success, solution.iterations) == (True, 1)
        assert_allclose(solution.value, np.linalg.solve(dense, rhs), atol=1e-11)
