"""Block elimination against a dense KKT solve, and its cost by count."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import difphys as dp
from difphys.optimize._elimination import adjoint_step, combine, eliminate, sensitivities

N = 24
X = np.linspace(0, 1, N + 2)[1:-1]
ZONE = np.arange(N + 1) * 3 // (N + 1)
TRUTH = np.array([0.5, 2.0, 1.0])


def diffusion(u, m):
    return u - jnp.diff(m[ZONE] * jnp.diff(jnp.pad(u, 1))) * 30 - 10 * np.sin(7 * X)


def nonlinear(u, m):
    return diffusion(u, m) + m[0] * u * jnp.roll(u, 1) / 4 + u**3 / 5


def problem_for(residual, noise=0.0, regularizer=None, solver=None, **options):
    data = dp.Steady(residual, np.zeros(N))(TRUTH) + np.random.default_rng(0).normal(0, noise, N)
    model = dp.Steady(residual, np.zeros(N), solver=solver)
    return dp.Problem(model, dp.LeastSquares(lambda u, m: u, data), regularizer, **options)


def dense_kkt_step(problem, residual, u, m, adjoint):
    flat, unravel = ravel_pytree((u, m, adjoint))

    def lagrangian(x):
        u, m, adjoint = unravel(x)
        return problem.loss(u, m) + problem.regularizer(m) + adjoint @ residual(u, m)

    hessian, gradient = jax.jit(lambda x: (jax.hessian(lagrangian)(x), jax.grad(lagrangian)(x)))(
        flat
    )
    return unravel(np.linalg.solve(hessian, -gradient))


def test_the_step_equals_a_dense_kkt_solve_off_the_constraint():
    problem = problem_for(nonlinear, 0.1, dp.Tikhonov(0.1, 1.0))
    random = np.random.default_rng(1)
    u, m, adjoint = random.normal(size=N), np.array([1.0, 1.5, 0.7]), random.normal(size=N)

    point = dp.Linearization(problem, u, m)
    correction = point.solve(-point.residual())
    rows, _ = sensitivities(point, None)
    schur = eliminate(point, adjoint, correction, rows, lambda *d: point.hessian(adjoint, *d))
    dm = np.linalg.solve(schur.matrix, -schur.gradient)
    step = correction + combine(rows, dm), dm, adjoint_step(point, schur, dm)
    for ours, dense in zip(step, dense_kkt_step(problem, nonlinear, u, m, adjoint), strict=True):
        assert np.linalg.norm(ours - dense) <= 1e-8 * np.linalg.norm(dense)


def test_the_iterates_are_those_of_dense_newton_on_the_kkt_conditions():
    problem, m = problem_for(nonlinear, 0.05, dp.Tikhonov(0.1, 1.0)), 1.1 * TRUTH
    path = []
    dp.minimize(problem, m, dp.BlockKKT(), callback=lambda params, _: path.append(params))
    point = problem.model(m), m, np.zeros(N)
    for ours in path[1:3]:
        point = jax.tree.map(jnp.add, point, dense_kkt_step(problem, nonlinear, *point))
        np.testing.assert_allclose(ours, point[1], rtol=1e-8)
    assert len(path) <= 7


COUNTS = collections.Counter()


class Counting(dp.linalg.DenseLU):
    def factor(self, matrix):
        factors = super().factor(matrix)
        jax.debug.callback(lambda _: COUNTS.update(["factorizations"]), factors[1])
        return factors

    def run(self, matrix, factors, rhs, transpose, guess):
        jax.debug.callback(lambda _: COUNTS.update(["solves"]), rhs)
        return super().run(matrix, factors, rhs, transpose, guess)


@pytest.mark.parametrize("residual", [diffusion, nonlinear])
def test_a_step_costs_one_factorization_and_two_solves_more_than_unknowns(residual):
    costs = []

    def count(params, entry):
        jax.effects_barrier()
        costs.append((COUNTS["factorizations"], COUNTS["solves"]))
        COUNTS.clear()

    problem = problem_for(residual, solver=Counting(), positive=True)
    dp.minimize(problem, 1.3 * TRUTH, dp.BlockKKT(), callback=count)
    assert len(costs) >= 4
    assert set(costs[1:]) == {(1, len(TRUTH) + 2)}


@pytest.mark.slow
def test_sensitivities_are_warm_started_under_an_iterative_solver():
    solver = dp.linalg.CG(dp.linalg.Jacobi(), tolerance=1e-6)
    mesh = dp.fem.rectangle(20, 20, size=(20, 20))
    mesh = mesh.with_regions(1 + (mesh.centers[:, 0] > 10))
    first = np.exp(-np.sum((mesh.points - 9) ** 2, axis=1) / 20)
    frames = dp.frap.simulate(mesh, first, [0, 1], [8, 2], time_stepping="backward-euler")
    experiment = dp.frap.Experiment(
        mesh, frames, dt=1, time_stepping="backward-euler", solver=solver
    )
    result = dp.minimize(experiment.problem, experiment.start(4), dp.BlockKKT(tolerance=1e-5))
    np.testing.assert_allclose(result.params, [8, 2], rtol=1e-3)
    iterations = [entry["linear_iterations"] for entry in result.history]
    assert iterations[-1] < 0.6 * iterations[0]


def test_poor_starts_and_active_bounds_end_where_gauss_newton_does():
    problem = problem_for(nonlinear, 0.05, bounds=(0.01, [50, 1.5, 50]), positive=True)
    expected = dp.minimize(problem, TRUTH)
    assert expected.params[1] == 1.5
    for start in ([0.01, 0.01, 0.01], [8, 1, 50], [0.02, 1, 30]):
        result = dp.minimize(problem, np.array(start), dp.BlockKKT())
        np.testing.assert_allclose(result.params, expected.params, rtol=1e-5)
        np.testing.assert_allclose(result.state, expected.state, atol=1e-5)
        np.testing.assert_allclose(result.adjoint, expected.adjoint, atol=1e-5)


def test_a_round_solves_the_regularized_problem_and_later_rounds_remove_its_bias():
    start, ends = np.full(3, 3.0), {}

    def keep(params, entry):
        ends.setdefault(entry["round"], params)

    problem = problem_for(diffusion, positive=True)
    result = dp.minimize(problem, start, dp.BlockKKT(proximal=2.0), callback=keep)
    penalty = dp.Tikhonov(2.0 / 3**2, start)
    regularized = dp.minimize(dp.Problem(problem.model, problem.loss, penalty), start).params
    assert np.abs(regularized / TRUTH - 1).max() > 0.02
    np.testing.assert_allclose(ends[1], regularized, rtol=3e-3)
    np.testing.assert_allclose(result.params, TRUTH, rtol=1e-7)


def test_a_nonlinear_evolution_is_fitted_from_far_away():
    def step(following, u, m, k):
        return (following - u) * 5 + nonlinear(following, m)

    model = dp.Evolution.implicit(step, lambda m: m[0] * np.sin(np.pi * X), 3, save=[1, 3])
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, model(TRUTH)), positive=True)
    result = dp.minimize(problem, np.full(3, 10.0), dp.BlockKKT())
    np.testing.assert_allclose(result.params, TRUTH, rtol=1e-6)
    assert result.state.shape == result.adjoint.shape == (2, N)


def test_many_parameters_are_refused_with_a_method_that_suits_them():
    model = dp.Evolution(lambda u, m, k: u + m, np.zeros(1000), 1)
    with pytest.raises(ValueError, match=r"1000 parameters.*GaussNewton"):
        dp.minimize(dp.Problem(model, lambda u, m: jnp.sum(u**2)), np.ones(1000), dp.BlockKKT())
