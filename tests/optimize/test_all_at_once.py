"""The all-at-once method against dense KKT solves, bounded least squares and the reduced method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import difphys as dp

N, STEPS, DT = 12, 4, 0.25
X = np.linspace(0, 1, N + 2)[1:-1]
START = 1 + np.sin(3 * X)
TARGET = 1 + np.linspace(0, 1, STEPS + 1)[:, None] * np.cos(7 * X)
ZEROS = np.zeros((STEPS, N))
slow = pytest.mark.slow


def laplace(u):
    return jnp.diff(jnp.pad(u, 1), 2) * (N + 1) ** 2


def bilinear(v, u, m, k):
    return (v - u) / DT - 0.1 * laplace(v) + v**3 + m[k] * v


def heat(v, u, m, k):
    return (v - u) / DT - 0.1 * laplace(v) - m[k]


def state(u, m):
    return u


def tracking(residual, cost=1e-3, **options):
    model = dp.Evolution.implicit(residual, START, STEPS)
    return dp.Problem(model, dp.LeastSquares(state, TARGET), dp.Tikhonov(cost), **options)


def dense_step(u, m, adjoint, full):
    """Of `tracking(bilinear)`, written out without the library."""
    flat, unravel = ravel_pytree((u, m, adjoint))

    def lagrangian(x):
        u, m, adjoint = unravel(x)
        rows = [u[0] - START] + [bilinear(u[k + 1], u[k], m, k) for k in range(STEPS)]
        objective = jnp.sum((u - TARGET) ** 2) / 2 + 1e-3 * jnp.sum(m**2) / 2
        return objective + jnp.sum(adjoint * jnp.stack(rows))

    at = flat if full else ravel_pytree((u, m, 0 * adjoint))[0]
    step = np.linalg.solve(jax.jit(jax.hessian(lagrangian))(at), -jax.grad(lagrangian)(flat))
    return unravel(flat + step)


def steps(count, method):
    with pytest.warns(dp.ConvergenceWarning, match="callback"):
        result = dp.minimize(
            tracking(bilinear), ZEROS, method, callback=lambda m, entry: entry["step"] == count
        )
    assert [entry["step_length"] for entry in result.history[1:]] == [1] * count
    return result.state, result.params, result.adjoint


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"krylov": "minres"}, marks=slow),
        pytest.param({"krylov": "bicg"}, marks=slow),
        pytest.param({"hessian": "newton"}, marks=slow),
        pytest.param({"preconditioner": "null-space"}, marks=slow),
    ],
    ids=str,
)
def test_steps_equal_dense_kkt_solves(options):
    method = dp.AllAtOnce(guess=TARGET, krylov_tolerance=1e-12, **options)
    point = TARGET, ZEROS, np.zeros_like(TARGET)
    for count in (1, 2):
        point = dense_step(*point, full="hessian" in options)
        for ours, dense in zip(steps(count, method), point, strict=True):
            assert_allclose(ours, dense, atol=1e-8 * abs(dense).max(), rtol=0)


def heat_as_a_matrix():
    """The trajectory is `free + response @ m`."""
    model = tracking(heat).model
    return np.ravel(model(ZEROS)), np.reshape(jax.jacfwd(model)(ZEROS), (-1, ZEROS.size))


@pytest.mark.parametrize("cost", [1e-2, 1e-8])
def test_bounds_on_controls_match_bounded_least_squares(cost):
    result = dp.minimize(tracking(heat, cost, bounds=(-1.0, 2.0)), ZEROS, dp.AllAtOnce())
    free, response = heat_as_a_matrix()
    matrix = np.vstack([response, cost**0.5 * np.eye(ZEROS.size)])
    wanted = np.append(TARGET.ravel() - free, ZEROS)
    expected = scipy.optimize.lsq_linear(matrix, wanted, (-1, 2), "bvls", tol=1e-14)
    assert set(expected.active_mask) == {-1, 0, 1}
    assert_allclose(result.params.ravel(), expected.x, atol=1e-5)
    assert -1 <= result.params.min() < result.params.max() <= 2
    assert result.history[-1]["active"] == pytest.approx(np.mean(expected.active_mask != 0))


@slow
@pytest.mark.parametrize("preconditioner", ["matching", "null-space"])
def test_bounds_on_the_state_match_bounded_least_squares(preconditioner):
    problem = tracking(heat, state_bounds=(0.5, 1.2))
    result = dp.minimize(problem, ZEROS, dp.AllAtOnce(preconditioner=preconditioner))
    free, response = heat_as_a_matrix()
    # With the later states as the unknowns, the bounds are plain ones.
    control = 1e-3**0.5 * np.linalg.inv(response[N:])
    matrix, wanted = np.vstack([np.eye(ZEROS.size), control]), [TARGET[1:], control @ free[N:]]
    expected = scipy.optimize.lsq_linear(matrix, np.append(*wanted), (0.5, 1.2), "bvls", tol=1e-14)
    assert_allclose(result.state[1:].ravel(), expected.x, atol=1e-6)
    reached = problem.model(result.params)[1:]
    assert [reached.min(), reached.max()] == pytest.approx([0.5, 1.2], abs=1e-6)


def test_other_methods_refuse_bounds_on_the_state():
    with pytest.raises(dp.InputError, match=r"bounds on the state. Use AllAtOnce"):
        dp.minimize(tracking(heat, state_bounds=(0, 1)), ZEROS, dp.GaussNewton())


def elliptic_control():
    """Consistent masses, Dirichlet rows, and a residual of the negative sign."""
    mesh = dp.fem.rectangle(12, 12)
    space, fixed = dp.fem.Space(mesh), dp.fem.Dirichlet(mesh)

    def form(u, v, source):
        return (source.value - u.value**3) * v.value - u.grad @ v.grad

    def residual(u, m):
        return fixed.residual(lambda u: space.residual(form, u, dp.fem.per_node(m)), u, 0.0)

    mass, zeros = space.mass_matrix(), np.zeros(mesh.num_nodes)
    loss = dp.LeastSquares(state, np.sin(5 * mesh.points.prod(axis=1)), weight=mass)
    prior = dp.Tikhonov(1e-5, weight=mass)
    return dp.Problem(dp.Steady(residual, zeros), loss, prior, inner_product=mass), zeros


def final_time():
    model = dp.Evolution.implicit(bilinear, START, STEPS, save="last")
    return dp.Problem(model, dp.LeastSquares(state, TARGET[-1]), dp.Tikhonov(1e-2)), ZEROS


def explicit():
    model = dp.Evolution(lambda u, m, k: u + 0.002 * laplace(u) - 0.1 * u**2 + m[k], START, STEPS)
    loss = dp.RunningLoss(lambda u, m, k: jnp.sum((u - jnp.asarray(TARGET)[k]) ** 2))
    return dp.Problem(model, loss, lambda m: 0.01 * jnp.sum(m**2)), ZEROS


def constant_in_time():
    return tracking(lambda v, u, m, k: bilinear(v, u, [m], 0)), np.zeros(N)


def few_parameters():
    model = dp.Steady(lambda u, m: u**3 - m["k"] * laplace(u) - 1e-4 * m["f"], np.ones(N))
    data = model({"k": 0.02, "f": 3e4}) + 0.01 * np.cos(40 * X)
    return dp.Problem(model, dp.LeastSquares(state, data), positive=True), {"k": 1.0, "f": 1e3}


@slow
@pytest.mark.parametrize(
    ("build", "pointwise"),
    [
        (elliptic_control, True),
        (final_time, True),
        (explicit, True),
        (constant_in_time, False),
        (few_parameters, False),
    ],
)
def test_the_optimum_is_that_of_the_reduced_method(build, pointwise):
    problem, start = build()
    result, reduced = (dp.minimize(problem, start, m) for m in (dp.AllAtOnce(), dp.GaussNewton()))
    assert result.objective == pytest.approx(reduced.objective, rel=1e-8)
    for name in ("params", "state", "adjoint"):
        ours, theirs = (ravel_pytree(getattr(r, name))[0] for r in (result, reduced))
        assert_allclose(ours, theirs, atol=1e-4 * abs(theirs).max())
    # The null-space preconditioner is a solver, so it leaves one iteration.
    most = max(entry["krylov_iterations"] for entry in result.history)
    assert 3 <= most <= 20 if pointwise else most == 1


@slow
def test_multigrid_replaces_factors_that_cannot_be_kept(monkeypatch):
    def periodic(v, u, m, k):
        around = sum(jnp.roll(v, shift, axis) for shift in (-1, 1) for axis in (0, 1))
        return (v - u) / DT - 50 * (around - 4 * v) - m[k]

    monkeypatch.setattr("difphys.optimize._all_at_once._start.MAX_STORED_FACTORS", 0)
    wave = np.cos(np.arange(16) * np.pi / 8) * np.ones((20, 1))
    model = dp.Evolution.implicit(periodic, 0 * wave, 1, save="last")
    problem = dp.Problem(model, dp.LeastSquares(state, wave), dp.Tikhonov(1e-3))
    start = np.zeros((1, 20, 16))
    prepared = dp.AllAtOnce().prepare(problem.prepare(start), start)
    assert isinstance(prepared._analysis.block_solver.solver, dp.linalg.AMG)
    rate = 1 / DT + 100 * (1 - np.cos(np.pi / 8))
    result = dp.minimize(problem, start, dp.AllAtOnce())
    assert_allclose(result.state, wave / (1 + 1e-3 * rate**2), atol=1e-7)


@slow
def test_steps_are_shortened_where_full_ones_would_diverge():
    model = dp.Steady(lambda u, m: jnp.arctan(u) - 0.01 * m, np.full(3, 30.0))
    result = dp.minimize(
        dp.Problem(model, dp.LeastSquares(state, 0.5), dp.Tikhonov(1.0)),
        np.zeros(3),
        dp.AllAtOnce(),
    )
    expected = scipy.optimize.brentq(lambda u: u - 0.5 + 1e4 * np.arctan(u) / (1 + u**2), -1, 1)
    assert_allclose(result.state, expected, rtol=1e-5)
    assert min(entry["step_length"] for entry in result.history[1:]) < 1


@slow
def test_single_precision():
    expected = dp.minimize(tracking(bilinear, bounds=(-3.0, 3.0)), ZEROS, dp.AllAtOnce())
    model = dp.Evolution.implicit(bilinear, np.float32(START), STEPS)
    loss, prior = dp.LeastSquares(state, np.float32(TARGET)), dp.Tikhonov(1e-3)
    result = dp.minimize(dp.Problem(model, loss, prior, (-3, 3)), np.float32(ZEROS), dp.AllAtOnce())
    assert result.params.dtype == np.float32
    assert result.objective == pytest.approx(expected.objective, rel=1e-3)


@slow
def test_failures_are_reported_with_finite_parameters():
    def ending(problem, start):
        with pytest.warns(dp.ConvergenceWarning):
            result = dp.minimize(problem, start, dp.AllAtOnce(max_steps=30))
        assert not result.converged
        assert np.isfinite(result.params).all()
        return result.message

    assert "not finite" in ending(tracking(lambda v, u, m, k: jnp.log(v - 9) - m[k]), ZEROS)
    impossible = tracking(heat, bounds=(-1.0, 1.0), state_bounds=(50.0, None))
    assert ending(impossible, ZEROS).startswith("Not converged")
    floating = dp.Steady(lambda u, m: jnp.diff(jnp.pad(u, 1, "edge"), 2) - m, np.zeros(N))
    assert "singular" in ending(dp.Problem(floating, dp.LeastSquares(state, X)), 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"krylov": "cg"}, "krylov is one of"), ({"krylov_tolerance": 0}, "between 0 and 1")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(dp.InputError, match=message):
        dp.AllAtOnce(**options)


def test_what_does_not_fit_the_problem_is_named():
    with pytest.raises(dp.InputError, match="The guess has shape"):
        dp.minimize(tracking(heat), ZEROS, dp.AllAtOnce(guess=ZEROS))
    with pytest.raises(dp.InputError, match="lower bound on the state lies above"):
        dp.minimize(tracking(heat, state_bounds=(1, 0)), ZEROS, dp.AllAtOnce())
    with pytest.raises(dp.InputError, match="not pointwise"):
        dp.minimize(*constant_in_time(), dp.AllAtOnce(krylov="minres"))
