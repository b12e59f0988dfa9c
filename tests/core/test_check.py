import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp

MATRIX = 3 * np.eye(3, dtype="f4") - np.eye(3, k=1, dtype="f4")
M = np.array([0.5, 1.0, 2.0])


def linear(u, m):
    return MATRIX @ u - m


def cubic(u, m):
    return MATRIX @ u + m * u**3 - jnp.exp(m)


def state(u, m):
    return u


def fit(residual, data=M, **options):
    return dp.Problem(dp.Steady(residual, 0 * data), dp.LeastSquares(state, data), **options)


def assert_passes(problem, m, seeds=5):
    for seed in range(seeds):
        result = dp.check(problem, m, seed=seed)
        assert result.passed, str(result)


def failures(problem, m=M):
    return " ".join(f.name for f in dp.check(problem, m).findings if not f.passed)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_right_problem_passes_anywhere(dtype):
    m = M.astype(dtype)
    problem = fit(cubic, m)
    assert_passes(problem, m, seeds=20)
    assert_passes(problem, 0 * m)
    assert_passes(problem, m * np.array([0, 1e-6, 1], dtype))
    assert_passes(fit(cubic, problem.model(m)), m)  # an optimum


def test_quadratic_objective_passes():
    assert_passes(fit(linear), M)
    assert_passes(fit(linear), MATRIX @ M)


@pytest.mark.slow
def test_linear_objective_passes():
    assert_passes(dp.Problem(dp.Steady(linear, 0 * M), lambda u, m: u.sum()), M)


def test_model_is_not_evaluated_beyond_a_bound():
    model = dp.Evolution(lambda u, m, k: jnp.where((m < 0) | (m > 2), jnp.nan, u * m + 1), M, 3)
    problem = dp.Problem(model, dp.RunningLoss(lambda u, m, k: jnp.sum(u**2)), bounds=(0, 2))
    assert_passes(problem, np.array([0.0, 1.0, 2.0]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steady iterative", "implicit"])
def test_other_solvers_and_models_pass(name, case):
    assert_passes(case(name).problem, case(name).m)


def hand_gradient(point, factors):
    return factors[0] * point.solve(point.state - M, transpose=True), None


def hand_product(point, adjoint, factors):
    return lambda dm: factors[1] * point.solve(point.solve(dm), transpose=True)


def by_hand(*factors, **options):
    adjoint = dp.Adjoint(hand_gradient, hand_product, args=np.array(factors), **options)
    return fit(linear, adjoint=adjoint)


def test_right_adjoint_passes():
    assert_passes(by_hand(1.0, 1.0), M)
    assert_passes(by_hand(1.0, 1.0), MATRIX @ M)


@pytest.mark.parametrize("factor", [-1.0, 1.001])
def test_wrong_adjoint_fails(factor):
    assert not dp.check(by_hand(factor, 1.0), M).passed
    assert failures(by_hand(factor, 1.0)) == "hand-derived gradient is autodiff's"
    assert failures(by_hand(1.0, factor)) == "hand-derived Gauss-Newton product is autodiff's"


def test_consistent_adjoint_is_held_to_its_own_tolerance():
    assert not dp.Reduced(by_hand(1.02, 1.02, exact=False), M).exact
    assert dp.check(by_hand(1.02, 1.02, exact=False), M).passed
    assert not dp.check(by_hand(1.5, 1.0, exact=False), M).passed


@jax.custom_jvp
def sine(x, errors):
    return jnp.sin(x)


@sine.defjvp
def _(primals, tangents):
    x, errors = primals
    # The second error is zero in value, so it shows in second derivatives alone.
    slope = jnp.cos(x) * (1 + errors[0]) + errors[1] * (x - jax.lax.stop_gradient(x))
    return sine(x, errors), slope * tangents[0]


def with_sine(u, m, errors):
    return MATRIX @ u - sine(m, errors)


@pytest.mark.parametrize(
    ("errors", "named"), [((1.0, 0), "gradient"), ((1e-3, 0), "gradient"), ((0, 0.01), "Hessian")]
)
def test_wrong_custom_derivative_fails(errors, named):
    def problem(errors):
        model = dp.Steady(with_sine, 0 * M, args=np.array(errors))
        return dp.Problem(model, dp.LeastSquares(state, M))

    assert failures(problem((0.0, 0.0))) == ""
    assert f"Taylor order with the {named}" in failures(problem(errors))


def test_failed_model_is_reported_with_its_cause():
    result = dp.check(fit(cubic), np.nan * M)
    assert not result.passed
    assert "not finite" in str(result)
