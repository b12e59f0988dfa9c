"""Points at which a method stops, and which are no minimum, are left or named."""

import runpy
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import difphys as dp

slow = pytest.mark.slow
OTHERS = [
    dp.Newton(),
    dp.GaussNewton(dense=False),
    dp.BlockKKT(),
    dp.Flow(),
    dp.AllAtOnce(),
    dp.Optax(optax.lbfgs(), max_steps=300),
]
STANDARD = Path(__file__).parents[2] / "experiments/framework/_mgh.py"
t = np.linspace(0, 1, 30)
# NIST's BoxBOD: from (1, 1), a full step saturates the exponential.
DAYS, DEMAND = np.array([1, 2, 3, 5, 7, 10.0]), np.array([109, 149, 149, 191, 213, 224.0])
CERTIFIED = np.array([2.1380940889e02, 5.4723748542e-01])
STAMPS = 1.7e9 + 1000 * t
READINGS = 20 + 5 * t + np.sin(900 * t**2) / 10


def whole(u, m):
    return u


def curve(function, data, noise=1.0, *rest, **options):
    return dp.Problem(dp.Explicit(function), dp.LeastSquares(whole, data, noise), *rest, **options)


def fit(problem, start, method=None):
    with warnings.catch_warnings(action="ignore", category=dp.ConvergenceWarning):
        return dp.minimize(problem, start, method)


def oxygen(m):
    return m[0][..., None] * (1 - jnp.exp(-m[1][..., None] * DAYS))


def combined(m, design):
    return design @ m


def line(m):
    return m[0] + m[1] * STAMPS


def twins(m):
    return jnp.exp(-m[0] * t) + jnp.exp(-m[1] * t)


def summed(m):
    return (m[0] + m[1]) * t + m[2]


def compliance(size, load):
    """The least of `sum(f^2 / k + k)` is at `k = f`."""
    f = load * np.linspace(0.3, 0.9, size)
    model = dp.Steady(lambda u, k: k * u - f, 0 * f)
    return dp.Problem(model, lambda u, k: f @ u, jnp.sum, positive=True), np.ones(size), f


def product(m):
    return jnp.array([m[0] * m[1], m[0] - m[1]])


# The problem, its start, and the magnitudes of its optimum, in either order.
TRAPS = {
    "saddle": (curve(product, np.array([4.0, 0])), np.zeros(2), [2, 2]),
    "saddle on bounds": (curve(product, np.array([4.0, 0]), bounds=(0, 9)), np.zeros(2), [2, 2]),
    "symmetric start": (curve(twins, twins([2, 9]), 0.01, positive=True), np.ones(2), [2, 9]),
    "leap": (curve(oxygen, DEMAND), np.ones(2), CERTIFIED),
    "start on a plateau": (curve(oxygen, DEMAND, positive=True), np.array([1, 3e3]), CERTIFIED),
    "time stamps": (
        curve(line, READINGS, 0.1),
        np.zeros(2),
        np.polynomial.Polynomial.fit(STAMPS, READINGS, 1).convert().coef,
    ),
    "no curvature": compliance(5, 1.0),
}


def is_at(params, optimum, rtol):
    return np.allclose(np.sort(abs(params)), np.sort(np.abs(optimum)), rtol=rtol, atol=0)


@pytest.mark.parametrize("name", TRAPS)
def test_the_default_reaches_the_optimum(name):
    problem, start, optimum = TRAPS[name]
    result = dp.minimize(problem, start)
    assert result.converged
    assert is_at(result.params, optimum, 1e-5)


@slow
@pytest.mark.parametrize("method", OTHERS, ids=lambda method: type(method).__name__)
def test_no_method_is_trapped_without_saying_so(method):
    for name in ("saddle", "leap", "time stamps"):
        problem, start, optimum = TRAPS[name]
        result = fit(problem, start, method)
        assert not result.converged or is_at(result.params, optimum, 1e-3), name


@slow
@pytest.mark.parametrize(("double", "method"), [(True, None), (False, dp.AllAtOnce())])
def test_a_saddle_of_many_parameters(double, method):
    left, right = np.random.default_rng(0).normal(size=(2, 60))
    with jax.enable_x64(double):
        problem = curve(lambda m: jnp.outer(*m), np.outer(left, right), 0.1, dp.Tikhonov(1e-3))
        result = fit(problem, (np.zeros(60), np.zeros(60)), method)
    assert result.converged or not double
    error = abs(np.asarray(result.state) - np.outer(left, right)).max()
    assert not result.converged or error < (1e-5 if double else 1e-2)


@slow
@pytest.mark.parametrize(
    ("name", "factor"),
    [("biggs_exp6", 10), ("meyer", 20), ("powell_singular", 1), ("powell_singular", 10)],
)
def test_a_bent_valley_is_followed_to_its_end(name, factor):
    residual, start, least = runpy.run_path(str(STANDARD))["PROBLEMS"][name]
    result = dp.minimize(curve(residual, np.zeros(residual(start).shape)), factor * start)
    assert 2 * result.objective == pytest.approx(least, rel=1e-5, abs=1e-20)


@slow
@pytest.mark.parametrize("shift", [0, 1e-10, 1e-8])
def test_exponentials_that_merge_are_no_minimum(shift):
    """From so far away, rounding decides between the minimum and a ridge that leads to infinity."""
    residual, start, _ = runpy.run_path(str(STANDARD))["PROBLEMS"]["biggs_exp6"]
    result = fit(curve(residual, np.zeros(13)), 100 * (1 + shift) * start)
    assert result.converged == (result.objective < 1e-20)


def test_a_valley_that_leads_to_infinity_is_no_minimum():
    # The product holds the fit to a hyperbola, along which the second residual falls for ever.
    problem = curve(lambda m: jnp.array([100 * (m[0] * m[1] - 1), 1 + m[0] ** 2]), np.zeros(2))
    # Rounding decides where a fit stops, and what its model's step is like there.
    starts = np.exp(np.random.default_rng(0).normal(size=(12, 2)))
    assert not any(fit(problem, start).converged for start in [np.ones(2), *starts])


@slow
def test_many_parameters_that_could_leap():
    result = dp.minimize(
        curve(oxygen, np.tile(DEMAND, (60, 1))), np.array([np.ones(60), np.linspace(0.5, 1.5, 60)])
    )
    np.testing.assert_allclose(result.params.T / CERTIFIED, 1, rtol=1e-4)


@slow
def test_many_parameters_without_curvature():
    problem, start, optimum = compliance(200, 3e5)
    np.testing.assert_allclose(dp.minimize(problem, start).params, optimum, rtol=1e-5)


def test_a_positive_parameter_comes_back_from_near_zero():
    def decay(m):
        return m[0] * jnp.exp(-t) + m[1] * t**2

    problem = curve(decay, decay([1.0, 2.0]) + np.sin(99 * t) / 50, positive=True)
    best = least_squares(lambda m: decay(m) - problem.loss.data, np.ones(2)).x
    for start in ([1e3, 1e-8], [1e-30, 1e4], [1e-3, 1e-100]):
        np.testing.assert_allclose(dp.minimize(problem, np.array(start)).params, best, rtol=1e-6)


def test_a_positive_parameter_whose_optimum_is_zero():
    result = dp.minimize(curve(lambda m: m[0] * t + m[1], t - 0.1, positive=True), np.ones(2))
    np.testing.assert_allclose(result.params, [t @ (t - 0.1) / (t @ t), 0], atol=1e-6)


def test_a_parameter_that_runs_off_is_named():
    problem = curve(oxygen, np.array([210, 200, 205, 200, 202, 200.0]))
    for rate in (1, 10, 30, 33, 36, 39, 42, 100):
        result = fit(problem, np.array([1.0, rate]))
        assert not result.converged
        assert "flat" in result.message


@pytest.mark.slow
def test_rounding_far_out_on_a_ridge_refutes_no_answer():
    x = np.linspace(0, 2, 30)
    for seed in range(400):
        random = np.random.default_rng(seed)
        design = np.column_stack([x, x * (1 if seed % 2 else random.normal()), x**0])
        loss = dp.LeastSquares(whole, data := random.normal(size=30), 0.05)
        problem = dp.Problem(dp.Explicit(combined, args=design), loss)
        result = dp.minimize(problem, random.normal(size=3))
        assert result.params[2] == pytest.approx(np.polyfit(x, data, 1)[1])
        assert abs(result.params).max() < 100


def test_rounding_error_does_not_draw_a_fit_along_a_ridge():
    for seed in range(20):
        data = np.random.default_rng(seed).normal(t, 0.05)
        problem = curve(summed, data, 0.05)
        result = dp.minimize(problem, dp.minimize(problem, np.ones(3)).params)
        slope, offset = np.polyfit(t, data, 1)
        np.testing.assert_allclose(result.params, [slope / 2, slope / 2, offset], atol=1e-6)


def test_a_ridge_of_minima_has_converged():
    result = dp.minimize(curve(lambda m: m[0] * m[1] * t, READINGS), np.ones(2))
    assert result.params.prod() == pytest.approx(t @ READINGS / (t @ t))


def test_a_gradient_whose_square_underflows():
    with jax.enable_x64(False):
        problem = curve(lambda modulus: 1e6 / modulus, np.array([5e-6, 1.25e-5]))
        result = dp.minimize(problem, np.full(2, 1e11))
    np.testing.assert_allclose(result.params, [2e11, 8e10], rtol=1e-4)


def test_time_stamps_in_single_precision_get_no_verdict_of_success():
    with jax.enable_x64(False):
        stamps = jnp.asarray(STAMPS)
        result = fit(curve(lambda m: m[0] + m[1] * stamps, READINGS, 0.1), np.zeros(2))
    assert not result.converged
    assert "single precision" in result.message


@pytest.mark.parametrize(("double", "degree"), [(False, 3), (False, 4), (True, 6), (True, 8)])
def test_a_polynomial_of_calendar_years_gets_no_verdict_of_success(double, degree):
    years = np.arange(1990.0, 2020)
    with jax.enable_x64(double):
        problem = curve(lambda m: jnp.polyval(m, years), READINGS + 30 * (t - 0.5) ** degree)
        result = fit(problem, np.zeros(degree + 1))
    assert "effects cancel" in result.message


def test_an_objective_that_underflows_is_named():
    with jax.enable_x64(False):
        problem = curve(
            lambda m: m[0] * jnp.exp(-m[1] * jnp.arange(6)), 3e-21 * 0.5 ** np.arange(6)
        )
        assert "too small" in fit(problem, np.array([1e-21, 2])).message


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_an_objective_of_zero_at_a_bound_has_not_underflowed(start):
    problem = dp.Problem(dp.Explicit(lambda m: m), lambda u, m: u.sum(), bounds=(0, None))
    result = dp.minimize(problem, np.full(2, start))
    assert result.converged
    assert result.objective == 0


@pytest.mark.parametrize(
    ("objective", "size", "constrained", "double"),
    [
        (lambda x: x[0] ** 2 - jnp.sum(x[1:] ** 2), 2, False, True),
        (lambda x: x[0] ** 2 - jnp.sum(x[1:] ** 2), 2, False, False),
        (lambda x: -x.sum(), 2, True, True),
        pytest.param(lambda x: -jnp.sum(x**2), 150, False, True, marks=pytest.mark.slow),
    ],
)
def test_an_objective_without_a_lower_limit_is_named(objective, size, constrained, double):
    with jax.enable_x64(double):
        line = [dp.Constraint(lambda u, m: m[0] - m[1], 0, 0)] * constrained
        problem = dp.Problem(dp.Explicit(lambda m: m), lambda u, m: objective(u), constraints=line)
        result = fit(problem, np.full(size, 2.0))
    assert result.status == dp.Status.UNBOUNDED
    assert not result.converged


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(("size", "constrained"), [(2, False), (150, False), (2, True)])
def test_an_inflection_is_passed(size, constrained, double):
    with jax.enable_x64(double):
        line = [dp.Constraint(lambda u, m: m[0] - m[1], 0, 0)] * constrained
        problem = dp.Problem(
            dp.Explicit(lambda m: m - 1), lambda u, m: jnp.sum(u**3 + u**4), constraints=line
        )
        result = dp.minimize(problem, np.full(size, 4.0))
    np.testing.assert_allclose(result.params, 0.25, rtol=2e-3)


def test_many_parameters_that_run_from_zero_to_infinity_have_not_converged():
    problem = dp.Problem(dp.Explicit(lambda m: m), lambda u, m: 1 + jnp.sum(jnp.exp(-u)))
    assert fit(problem, np.zeros(150)).status == dp.Status.PLATEAU


@pytest.mark.parametrize("offset", [1e-9, 0.5])
def test_a_linear_parameter_among_many_goes_to_its_bound(offset):
    def loss(u, m):
        return 1 + u[0] + jnp.sum((u[1:] - 1) ** 2)

    problem = dp.Problem(dp.Explicit(lambda m: m), loss, bounds=(0, 9))
    result = dp.minimize(problem, np.r_[1.0, np.full(150, 1 + offset)])
    np.testing.assert_allclose(result.params, np.r_[0, np.ones(150)], atol=1e-6)


def test_a_floating_field_under_a_net_load_has_not_converged():
    def energy(u, m):
        return jnp.sum(jnp.diff(u) ** 2) + 1e-3 * np.linspace(0.1, 1, 150) @ u

    with jax.enable_x64(False):
        assert not fit(dp.Problem(dp.Explicit(lambda m: m), energy), np.ones(150)).converged


def test_a_vast_fall_that_bounds_end_is_a_minimum():
    problem = dp.Problem(dp.Explicit(lambda m: m), lambda u, m: -jnp.exp(u), bounds=(0, 200))
    result = dp.minimize(problem, 1.0)
    assert result.converged
    assert result.params == 200


def test_parameters_with_the_names_of_an_optimizers_fields():
    problem = curve(lambda m: m["value"] + m["grad"] * t, 2 + 3 * t)
    result = dp.minimize(problem, {"value": 0.0, "grad": 0.0}, dp.Optax(optax.lbfgs()))
    assert result.params == pytest.approx({"value": 2, "grad": 3}, rel=1e-5)


@slow
def test_all_at_once_with_unknowns_in_unlike_units():
    x = np.linspace(0, 1, 120)
    target = 2 * np.sin(5 * x)

    def residual(u, m, unit):
        return u / unit - 40 * jnp.diff(jnp.pad(u / unit, 1), 2) - m

    def observe(u, m, unit):
        return u / unit

    inverse = np.linalg.inv(81 * np.eye(120) - 40 * (np.eye(120, k=1) + np.eye(120, k=-1)))
    best = np.linalg.solve(100 * inverse @ inverse + np.eye(120), 100 * inverse @ target)
    for unit in (np.ones(120), np.where(x < 0.5, 1e-9, 1e7), np.logspace(-12, 12, 120)):
        loss = dp.LeastSquares(observe, target, 0.1, args=unit)
        problem = dp.Problem(dp.Steady(residual, 0 * x, args=unit), loss, dp.Tikhonov(1.0))
        result = fit(problem, 0 * x, dp.AllAtOnce(max_steps=40))
        assert result.converged or unit[0] != 1
        assert not result.converged or abs(result.params - best).max() < 1e-4
