"""Mistakes in differentiable solvers that give a wrong derivative and no error."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import difphys as dp
from difphys import linalg as la

# A Laplacian, but for the Dirichlet row.
MATRIX = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
MATRIX[0] = np.eye(5)[0]
RHS = np.arange(1.0, 6)


def linear(u, m):
    return MATRIX @ u - m


def pull_back(model):
    return jax.jit(lambda w: jax.vjp(model, RHS)[1](w)[0])


def test_dirichlet_rows_are_not_taken_for_symmetric():
    model = dp.Steady(linear, np.zeros(5), solver=la.SparseLU())
    assert_allclose(pull_back(model)(RHS), np.linalg.solve(MATRIX.T, RHS))


@pytest.fixture(scope="module")
def reciprocal():
    """u = 1 / m, where m appears in the matrix alone."""
    return dp.Steady(lambda u, m: m * u - 1, 0.0)


def test_frozen_factors_are_not_the_operator(reciprocal):
    assert_allclose(jax.jit(jax.grad(jax.grad(jax.grad(reciprocal))))(2.0), -6 / 2**4)


def test_parameter_seen_only_through_a_closure_gets_its_gradient():
    def solve(scale):
        return dp.Steady(lambda u, m: scale * u**2 - m, 1.0)(4.0)

    assert_allclose(jax.grad(solve)(4.0), -(4.0**-1.5))
    assert_allclose(jax.jit(jax.hessian(solve))(4.0), 1.5 * 4.0**-2.5)


def test_forward_mode_works_beside_integer_and_boolean_outputs(reciprocal):
    def solve(m):
        solution = reciprocal.solve(m)
        return solution.state, solution.success

    (_, success), (slope, _) = jax.jvp(solve, (2.0,), (1.0,))
    assert success
    assert_allclose(slope, -1 / 4)


@pytest.fixture(scope="module")
def iterative():
    return pull_back(dp.Steady(linear, 1e6 * RHS, solver=la.GMRES()))


@pytest.mark.parametrize("size", [1e-12, 1e-200])
def test_tiny_cotangent_does_not_converge_to_zero(size, iterative):
    assert_allclose(iterative(size * RHS), size * np.linalg.solve(MATRIX.T, RHS))


def test_primal_warm_start_does_not_leak_into_the_adjoint():
    # A loose tolerance leaves an answer that depends on where the solver started.
    solver = la.GMRES(tolerance=0.3)
    from_zero = solver.setup(la.SparseMatrix.from_scipy(MATRIX))
    expected = jax.jit(lambda w: from_zero.solve(w, transpose=True).value)(RHS)
    guess = np.linalg.solve(MATRIX.T, RHS)
    assert not np.allclose(expected, guess, rtol=1e-3)
    assert_allclose(pull_back(dp.Steady(linear, guess, solver=solver))(RHS), expected)


def test_failed_adjoint_solve_gives_nan():
    # One iteration solves for an eigenvector, as the source is and the cotangent is not.
    model = dp.Steady(lambda u, m: RHS * u - m, np.zeros(5), solver=la.CG(max_iterations=1))
    problem, m = dp.Problem(model, lambda u, m: u.sum()), np.eye(5)[1]
    value, gradient = jax.jit(jax.value_and_grad(problem.objective))(m)
    assert_allclose(value, 1 / 2)
    assert np.isnan(gradient).all()
    assert np.isnan(jax.jit(lambda m: dp.Reduced(problem, m).gradient)(m)).all()


def test_newton_steps_do_not_trace_the_residual_again():
    def traces(guess):
        seen = []
        model = dp.Steady(lambda u, m: seen.append(1) or u**3 - m, guess)
        assert_allclose(model(8.0), 2)
        first = len(seen)
        assert_allclose(model(27.0), 3)
        assert len(seen) == first
        return first

    assert traces(2.0) == traces(1e6) < 10


def test_derivative_rule_survives_a_scan_that_is_differentiated_in_reverse():
    model = dp.Evolution.implicit(lambda new, u, m, k: new**2 - u, lambda m: m, 2, save="last")
    assert_allclose(jax.jit(jax.hessian(model))(3.0), -3 / 16 * 3.0**-1.75)
