"""Gauss-Newton and Newton against closed forms and SciPy's optimizers."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import difphys as dp

RANDOM = np.random.default_rng(0)
OPERATOR = 4 * np.eye(12) + RANDOM.normal(size=(12, 12)) / 2
SOURCES = RANDOM.normal(size=(12, 6))
DATA = RANDOM.normal(size=12)
RESPONSE = np.linalg.solve(OPERATOR, SOURCES)
LINEAR = dp.Steady(lambda u, m: OPERATOR @ u - SOURCES @ m, np.zeros(12))
MISFIT = dp.LeastSquares(lambda u, m: u, DATA)
COPY = dp.Steady(lambda u, m: u - m, np.zeros(2))

METHODS = {
    "dense": dp.GaussNewton(),
    "dense, line search": dp.Newton(globalization="line-search"),
    "krylov": dp.GaussNewton(dense=False),
    "krylov, trust region": dp.Newton(dense=False, globalization="trust-region"),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@each_method
def test_bounded_ridge_regression_matches_scipy(method):
    lower, upper = np.full(6, -0.3), np.array([0.2, np.inf, 0.2, 0.2, np.inf, 0.2])
    problem = dp.Problem(LINEAR, MISFIT, dp.Tikhonov(0.01, 0.1), (lower, upper))
    result = dp.minimize(problem, np.full(6, 5.0), method)

    stacked = np.vstack([RESPONSE, 0.1 * np.eye(6)]), np.append(DATA, np.full(6, 0.01))
    expected = scipy.optimize.lsq_linear(*stacked, (lower, upper), "bvls")
    assert 0 < np.count_nonzero(expected.active_mask) < 6
    assert result.converged
    np.testing.assert_allclose(result.params, expected.x, atol=1e-6)
    np.testing.assert_allclose(result.objective, expected.cost, rtol=1e-10)
    np.testing.assert_allclose(result.state, RESPONSE @ result.params, atol=1e-12)
    np.testing.assert_allclose(OPERATOR.T @ result.adjoint, DATA - result.state, atol=1e-12)


@each_method
def test_rosenbrock_valley_is_followed_to_its_end(method):
    loss = dp.LeastSquares(lambda u, m: jnp.array([10 * (u[1] - u[0] ** 2), u[0]]), [0.0, 1.0])
    result = dp.minimize(dp.Problem(COPY, loss), np.array([-1.2, 1.0]), method)
    np.testing.assert_allclose(result.params, 1, atol=1e-7)
    objectives = [entry["objective"] for entry in result.history]
    assert np.all(np.diff(objectives) <= 0)


@pytest.mark.parametrize("dense", [True, False])
def test_newton_leaves_a_region_of_negative_curvature(dense):
    wells = dp.Problem(COPY, lambda u, m: jnp.sum((u**2 - 1) ** 2) + 3)
    result = dp.minimize(wells, np.array([0.05, -0.1]), dp.Newton(dense=dense))
    np.testing.assert_allclose(result.params, [1, -1], atol=1e-5)


@pytest.mark.parametrize("positive", [False, True, {"size": False, "rate": True}])
def test_the_answer_depends_on_neither_units_nor_start(positive):
    times = np.linspace(0, 2, 11)
    data = 3e6 * np.exp(-1.7 * times) + np.random.default_rng(1).normal(0, 3e4, 11)
    best, _ = scipy.optimize.curve_fit(
        lambda t, a, b: a * np.exp(-b * t), times, data, (3e6, 1.7), xtol=1e-14, ftol=1e-14
    )
    model = dp.Evolution(lambda u, m, k: u * jnp.exp(-0.2 * m["rate"]), lambda m: m["size"], 10)

    def observe(u, m, unit):
        return unit * u

    for unit, size, rate in [(1.0, 1e8, 0.01), (1e-20, 1e5, 5.0), (1e12, 3e6, 20.0)]:
        loss = dp.LeastSquares(observe, unit * data, args=unit)
        fit = dp.minimize(dp.Problem(model, loss, positive=positive), {"size": size, "rate": rate})
        np.testing.assert_allclose([fit.params["size"], fit.params["rate"]], best, rtol=1e-6)


def source_problem(cells):
    """A source field from its smoothed image, on a graded grid, with an L2 penalty."""
    edges = np.linspace(0, 1, cells + 1) ** 2
    x, volumes = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    def residual(u, m):
        return volumes * (u - m) - 0.01 * jnp.diff(jnp.pad(jnp.diff(u) / np.diff(x), 1))

    model = dp.Steady(residual, np.zeros(cells), solver=dp.linalg.DenseLU())
    loss = dp.LeastSquares(lambda u, m: u, np.sign(x - 0.4), weight=volumes)
    return model, loss, dp.Tikhonov(1e-2, weight=volumes), volumes


def krylov_count(result):
    return sum(entry["krylov_iterations"] for entry in result.history)


def test_the_inner_product_keeps_iteration_counts_from_growing():
    counts, method = [], dp.GaussNewton(dense=False, tolerance=1e-6)
    for cells, weighted in [(40, True), (320, True), (320, False)]:
        *parts, volumes = source_problem(cells)
        problem = dp.Problem(*parts, inner_product=volumes if weighted else None)
        counts.append(krylov_count(dp.minimize(problem, np.zeros(cells), method)))
    assert counts[1] <= 1.25 * counts[0]
    assert counts[2] >= 2 * counts[1]


def test_an_exact_preconditioner_needs_one_iteration_per_step():
    def exact(reduced):
        matrix = reduced.matrix()
        return lambda r: jnp.linalg.solve(matrix, r)

    truth = np.linspace(0.5, 3, 6)
    loss = dp.LeastSquares(lambda u, m: u, RESPONSE @ truth)
    problem = dp.Problem(LINEAR, loss, positive=True)
    result = dp.minimize(problem, np.ones(6), dp.GaussNewton(preconditioner=exact))
    np.testing.assert_allclose(result.params, truth, rtol=1e-8)
    assert max(entry["krylov_iterations"] for entry in result.history) == 1


def test_a_parameter_that_changes_nothing_stays_at_its_start():
    loss = dp.LeastSquares(lambda u, m: u[0] * np.ones(2), [2.0, 4.0])
    result = dp.minimize(dp.Problem(COPY, loss, positive=True), np.array([10.0, 7.0]))
    np.testing.assert_allclose(result.params, [3, 7], rtol=1e-6)


def test_a_step_to_where_the_model_has_no_solution_is_shortened():
    root = dp.Steady(lambda u, m: u**2 - m, 1.0)
    result = dp.minimize(dp.Problem(root, dp.LeastSquares(lambda u, m: u, 0.1)), 4.0)
    assert result.history[1]["forward_solves"] > 1
    np.testing.assert_allclose(result.params, 0.01, rtol=1e-8)


@pytest.mark.parametrize("method", [dp.GaussNewton(), dp.Newton(dense=False), dp.BlockKKT()])
def test_single_precision_converges_and_stays_single(method):
    operator, sources = OPERATOR.astype("f"), SOURCES.astype("f")
    model = dp.Steady(lambda u, m: operator @ u + u**3 - sources @ m, np.zeros(12, "f"))
    truth = np.linspace(0.5, 1, 6, dtype="f")
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, model(truth)), positive=True)
    result = dp.minimize(problem, np.ones(6, "f"), method)
    assert result.params.dtype == result.state.dtype == np.float32
    np.testing.assert_allclose(result.params, truth, rtol=1e-3)


def test_a_small_positive_parameter_is_not_given_up_in_single_precision():
    x = np.linspace(0, 1, 30, dtype=np.float32)
    model = dp.Steady(lambda u, m: u - m[0] - m[1] * x, np.zeros(30, np.float32))
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, 100 + 2 * x), positive=True)
    result = dp.minimize(problem, np.array([100, 0.01], np.float32))
    np.testing.assert_allclose(result.params, [100, 2], rtol=1e-3)


def test_krylov_steps_find_many_active_bounds_quickly():
    """Deblurring spikes: neighbors make up for each other, so a clipped step is a bad one."""
    x = np.arange(120)
    blur = np.exp(-((x[:, None] - x) ** 2) / 18)
    data = blur @ (x % 17 == 8) + 0.01 * np.random.default_rng(1).normal(size=120)
    model = dp.Steady(lambda u, m: u - blur @ m, np.zeros(120))
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, data), dp.Tikhonov(1e-4), (0, None))
    inverse = np.linalg.inv(blur.T @ blur + 1e-4 * np.eye(120))
    method = dp.GaussNewton(preconditioner=lambda reduced: lambda r: inverse @ r)
    result = dp.minimize(problem, np.ones(120), method)
    best, size = scipy.optimize.nnls(np.vstack([blur, 0.01 * np.eye(120)]), np.append(data, 0 * x))
    assert result.converged
    assert result.history[min(20, len(result.history) - 1)]["objective"] < 1.05 * size**2 / 2
    np.testing.assert_allclose(result.params, best, atol=1e-4)
