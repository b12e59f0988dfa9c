"""The flow, against closed forms, SciPy and the discrete methods."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import difphys as dp

X = np.linspace(0, 1, 22)[1:-1]
FAR = np.array([100.0, 0.01])
DEFAULT = dp.Flow()


def minus_laplace(u):
    padded = jnp.pad(u, 1)
    return (2 * u - padded[2:] - padded[:-2]) / X[0] ** 2


def cubic(u, m, signs):
    return signs * (m[0] * minus_laplace(u) + m[1] * u**3 - 50 * jnp.sin(np.pi * X) - 20 * X)


def state(u, m):
    return u


def nonlinear(signs=1.0, lower=0.0, upper=np.inf):
    """All its variants have one structure, and share what is compiled."""
    model = dp.Steady(cubic, np.zeros(20), args=signs * np.ones(20))
    data = model(np.array([1.0, 2.0])) + np.random.default_rng(0).normal(0, 0.01, 20)
    bounds = lower * np.ones(2), upper * np.ones(2)
    return dp.Problem(model, dp.LeastSquares(state, data, 0.01), bounds=bounds, positive=True)


@pytest.fixture(scope="module")
def optimum():
    return dp.minimize(nonlinear(), np.ones(2), dp.GaussNewton())


def column(result, key):
    return np.array([record[key] for record in result.history])


@pytest.mark.parametrize("start", [FAR, FAR[::-1], np.array([1e-3, 1e-4])])
def test_it_reaches_the_optimum_of_gauss_newton(start, optimum):
    result = dp.minimize(nonlinear(), start, DEFAULT)
    assert result.converged
    assert result.objective == pytest.approx(optimum.objective, rel=1e-7)
    assert np.allclose(result.params, optimum.params, rtol=1e-6)
    assert np.allclose(result.state, optimum.state, rtol=1e-6)
    assert np.allclose(result.adjoint, optimum.adjoint, atol=1e-4 * np.abs(optimum.adjoint).max())
    assert len(result.history) < 80


def test_the_path_runs_from_the_start_to_the_answer():
    result = dp.minimize(nonlinear(), FAR, DEFAULT)
    assert result.path.shape == (len(result.history), 2)
    assert np.array_equal(result.path[[0, -1]], [FAR, result.params])
    assert (np.diff(column(result, "time")) > 0).all()


@pytest.mark.parametrize(("lower", "upper"), [(0, [0.9, 10]), ([0.1, 3], 50), (3, 3)])
def test_bounds_hold_along_the_path_and_give_the_constrained_optimum(lower, upper):
    problem = nonlinear(lower=np.array(lower), upper=np.array(upper))
    result = dp.minimize(problem, np.array([0.2, 9.0]), DEFAULT)
    assert result.converged
    assert ((result.path >= lower) & (result.path <= upper)).all()
    assert np.allclose(result.params, dp.minimize(problem, np.ones(2)).params, rtol=1e-6)


def test_a_fit_cut_short_returns_a_point_that_solves_the_model():
    problem = nonlinear()
    result = until(DEFAULT, problem, FAR, lambda record: record["step"] == 5)
    assert result.objective == pytest.approx(float(problem.objective(result.params)), rel=1e-10)
    assert result.objective < result.history[0]["objective"]


@pytest.mark.parametrize("signs", [1.0, -1.0, (-1.0) ** np.arange(20)], ids=["+", "-", "mixed"])
def test_the_papers_flow_from_off_the_manifold_for_any_sign(signs, optimum):
    flow = dp.Flow("gradient", retraction=1e7, retract_along="residual", initial_state=5.0)
    result = dp.minimize(nonlinear(signs), FAR, flow)
    assert result.history[0]["residual_norm"] > 1e3
    assert result.converged
    assert np.allclose(result.params, optimum.params, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"direction": "newton"},
        {"direction": "quasi-newton"},
        {"retract_along": "residual", "initial_state": -3.0, "record_every": 4},
        {"direction": "gradient", "retraction": "estimated", "initial_state": 5.0},
        {"solver": diffrax.Tsit5(), "initial_state": 1.0},
        {"solver": diffrax.Euler(), "record_every": 10},
        {"solver": diffrax.Kvaerno3()},
    ],
    ids=str,
)
def test_every_variant_reaches_that_optimum(options, optimum):
    result = dp.minimize(nonlinear(), np.array([10.0, 0.1]), dp.Flow(**options))
    assert result.converged
    assert np.allclose(result.params, optimum.params, rtol=1e-5)


# A u = B m with the mass M, and u is to be near zero: the flow is a linear ODE.
A = np.array([[3.0, -1, 0], [-1, 3, -1], [0, -1, 2]])
B = np.array([[1.0, 0], [2, 1], [0, 3]])
MASS = np.array([1.0, 2, 0.5])
S = np.linalg.solve(A, B)
LINEAR = dp.Problem(
    dp.Steady(lambda u, m: B @ m - A @ u, np.zeros(3), mass=MASS), dp.LeastSquares(state, 0.0)
)
M0, U0 = np.array([1.0, -2.0]), np.array([2.0, 1.0, 3.0])


def first_entry(u, m):
    return {"u0": u[0]}


def until(flow, problem, start, condition):
    with pytest.warns(dp.ConvergenceWarning, match="callback"):
        return dp.minimize(problem, start, flow, callback=lambda m, record: condition(record))


def follow_linear(factor, accuracy, **options):
    flow = dp.Flow(
        "gradient",
        retraction=factor,
        initial_state=U0,
        accuracy=accuracy,
        track=first_entry,
        retract_along="residual",
        **options,
    )
    return until(flow, LINEAR, M0, lambda record: factor * record["time"] > 5)


def error_of_path(result, factor):
    pull = factor / MASS[:, None]
    matrix = np.block([[np.zeros((2, 2)), -S.T], [pull * B, -S @ S.T - pull * A]])
    exact = np.array([scipy.linalg.expm(t * matrix) @ [*M0, *U0] for t in column(result, "time")])
    return np.abs(np.column_stack([result.path, column(result, "u0")]) - exact[:, :3]).max()


def test_the_path_converges_to_the_solution_of_the_ode():
    errors = [error_of_path(follow_linear(2.0, accuracy), 2.0) for accuracy in (3e-3, 3e-5)]
    assert errors[1] < 0.01
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.3)  # the steps shrink tenfold


@pytest.mark.slow
def test_another_solver_follows_the_same_ode():
    result = follow_linear(2.0, 1e-7, solver=diffrax.Tsit5())
    assert error_of_path(result, 2.0) < 1e-5


@pytest.mark.parametrize("factor", [2.0, 50.0, 1e4])
def test_the_papers_retraction_decays_at_lambda_times_the_slowest_rate(factor):
    result = follow_linear(factor, 1e-5)
    time, norm = column(result, "time"), column(result, "residual_norm")
    late = factor * time > 3
    slowest = scipy.linalg.eigvalsh(A, np.diag(MASS))[0]
    assert -np.polyfit(time[late], np.log(norm[late]), 1)[0] == pytest.approx(
        factor * slowest, rel=0.03
    )


@pytest.mark.parametrize("factor", [3.0, 300.0])
def test_newtons_retraction_decays_at_lambda_on_a_nonlinear_model(factor):
    flow = dp.Flow(retraction=factor, initial_state=3.0, accuracy=3e-5)
    result = until(
        flow, nonlinear(), np.array([2.0, 1]), lambda record: factor * record["time"] > 3
    )
    time, norm = column(result, "time"), column(result, "residual_norm")
    assert np.allclose(norm, norm[0] * np.exp(-factor * time), rtol=0.05)


def test_the_bound_on_lambda_is_that_of_the_paper():
    flow = dp.Flow("gradient", retract_along="residual")
    gap = U0 - S @ M0
    g, square = -S.T @ S @ M0, gap @ (MASS * gap)
    coupling = g @ (S.T @ gap) / (np.sqrt(square) * np.linalg.norm(g))
    decay = gap @ A @ gap / square
    assert flow.retraction_bound(LINEAR, M0, U0) == pytest.approx(coupling**2 / (4 * decay))


def algebraic(function, size):
    model = dp.Steady(lambda u, m: u - function(m), np.zeros(size))
    return dp.Problem(model, dp.LeastSquares(state, 0.0))


@pytest.mark.slow
def test_published_minima_that_are_badly_scaled_or_have_a_large_residual():
    """Moré, Garbow and Hillstrom's problems 4 and 16."""
    brown = algebraic(lambda m: jnp.array([m[0] - 1e6, m[1] - 2e-6, m[0] * m[1] - 2]), 3)
    for start in (np.ones(2), np.zeros(2)):
        assert np.allclose(dp.minimize(brown, start, DEFAULT).params, [1e6, 2e-6], 1e-6, 0)
    t = np.arange(1, 21) / 5

    def terms(m):
        return (m[0] + t * m[1] - np.exp(t)) ** 2 + (m[2] + m[3] * np.sin(t) - np.cos(t)) ** 2

    result = dp.minimize(algebraic(terms, 20), np.array([25.0, 5, -5, -1]), DEFAULT)
    assert 2 * result.objective == pytest.approx(85822.2, rel=1e-6)


@pytest.mark.slow
def test_parameters_that_the_data_do_not_see_stay_put():
    problem = algebraic(lambda m: m[0] + m[1] - jnp.array([1.0, 2.0]), 2)
    result = dp.minimize(problem, np.array([5.0, 1.0, 3.0]), DEFAULT)
    assert result.converged
    assert [result.params[:2].sum(), result.params[2]] == pytest.approx([1.5, 3])


@pytest.mark.slow
def test_single_precision_does_not_stop_on_a_plateau(optimum):
    with jax.enable_x64(False):
        result = dp.minimize(nonlinear(), FAR, dp.Flow())
    assert result.params.dtype == np.float32
    assert np.allclose(result.params, np.asarray(optimum.params), rtol=2e-3)


@pytest.mark.slow
def test_a_model_without_a_solution_is_reported():
    model = dp.Steady(lambda u, m: u**2 + m, np.full(1, 2.0))
    problem = dp.Problem(model, dp.LeastSquares(state, 1.0), bounds=(1, 2))
    with pytest.warns(dp.ConvergenceWarning, match="no solution"):
        result = dp.minimize(problem, np.full(1, 1.5), DEFAULT)
    assert result.objective == np.inf
    assert np.isfinite(result.params).all()


def from_steady():
    steady = dp.Steady(lambda u, m: m[0] * minus_laplace(u) + u**3 - m[1], np.zeros(20))

    def residual(v, u, m, k):
        return v - u + 0.02 * m[2] * (m[0] * minus_laplace(v) + v**3 - 2 * m[1])

    model = dp.Evolution.implicit(residual, steady, 6, save=[0, 3, 6])
    data = model(np.array([1, 20.0, 1])) + np.random.default_rng(0).normal(0, 0.05, (3, 20))
    return dp.Problem(model, dp.LeastSquares(state, data), positive=True)


@pytest.mark.slow
def test_an_evolution_from_a_steady_state_is_partially_reduced():
    problem, start = from_steady(), np.array([10, 1, 0.1])
    result = dp.minimize(problem, start, dp.Flow(initial_state=3.0))
    reference = dp.minimize(problem, start)
    assert result.history[0]["residual_norm"] > 1
    assert np.allclose(result.params, reference.params, rtol=1e-5)
    assert np.allclose(result.state, reference.state, rtol=1e-5)


@pytest.mark.slow
def test_the_newton_direction_uses_the_hessian_through_both_phases():
    problem, start = from_steady(), np.array([1.05, 20.5, 1.1])
    flow = dp.Flow("newton", damping=1e-12, accuracy=1e-5, max_steps=1)
    with pytest.warns(dp.ConvergenceWarning):
        result = dp.minimize(problem, start, flow)
    objective = lambda z: problem.objective(jnp.exp(z))  # noqa: E731
    z = np.log(start)
    newton = -np.linalg.solve(jax.jit(jax.hessian(objective))(z), jax.jit(jax.grad(objective))(z))
    velocity = np.diff(np.log(result.path), axis=0)[0] / result.history[1]["time"]
    assert np.allclose(velocity, newton, rtol=1e-3)


@pytest.mark.slow
def test_it_agrees_with_gauss_newton_on_frap():
    mesh = dp.fem.rectangle(15, 10, size=(30, 20))
    mesh = mesh.with_regions(1 + (mesh.centers[:, 0] > 18))
    bleached = 1 - 0.8 * np.exp(-np.sum((mesh.points - [16, 10]) ** 2, axis=1) / 30)
    times = [0, 0.2, 0.5, 1, 3]
    frames = dp.frap.simulate(mesh, bleached, times, [12, 2])
    frames += np.random.default_rng(0).normal(0, 0.005, frames.shape)
    flow, newton = (dp.frap.fit(mesh, frames, times=times, method=m) for m in (DEFAULT, None))
    assert flow.converged
    assert np.allclose(flow.result.params, newton.result.params, rtol=1e-6)
    assert flow.result.objective == pytest.approx(newton.result.objective, rel=1e-10)


def test_too_many_parameters_are_sent_to_another_method():
    with pytest.raises(dp.InputError, match="GaussNewton"):
        dp.minimize(algebraic(lambda m: m[:2], 2), np.ones(1001), DEFAULT)


def test_an_initial_state_needs_a_steady_model():
    problem = dp.Problem(dp.Evolution(lambda u, m, k: m * u, 1.0, 2), lambda u, m: u[-1])
    with pytest.raises(dp.InputError, match="needs a Steady"):
        dp.minimize(problem, 1.0, dp.Flow(initial_state=0.0))


@pytest.mark.parametrize(
    "options",
    [
        {"direction": "down"},
        {"retraction": 0},
        {"retraction": np.nan},
        {"retraction": "auto"},
        {"retract_along": "mass"},
        {"accuracy": -1},
        {"record_every": 0},
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(dp.InputError, match=next(iter(options))):
        dp.Flow(**options)
