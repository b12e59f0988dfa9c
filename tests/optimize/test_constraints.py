"""Constrained fits against closed forms, SciPy and published optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import difphys as dp

slow = pytest.mark.slow
ITSELF, GOAL = dp.Explicit(lambda x: x), np.array([2.0, 1.0])
METHODS = {
    "default": None,
    "products": dp.AugmentedLagrangian(dense=False),
    "mma": dp.MMA(tolerance=1e-5),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def distance(u, x):
    return jnp.sum((u - GOAL) ** 2)


def squared(u, x, scale):
    return scale * jnp.sum(u**2)


def nearest(lower=None, upper=None, scale=1.0, **options):
    """To the goal, in a ring around the origin."""
    ring = dp.Constraint(squared, lower, upper, args=np.float64(scale))
    return dp.Problem(ITSELF, distance, constraints=[ring], **options)


@each_method
@pytest.mark.parametrize(("limits", "radius"), [((1, 1), 1), ((None, 1), 1), ((9, 16), 3)])
def test_the_nearest_point_of_a_ring_and_its_multiplier(method, limits, radius):
    result = dp.minimize(nearest(*limits), np.zeros(2), method)
    assert result.converged
    assert result.feasible
    assert_allclose(result.params, radius * GOAL / 5**0.5, rtol=1e-4)
    assert_allclose(result.multipliers, [5**0.5 / radius - 1], rtol=1e-4)


@each_method
def test_an_inactive_constraint_has_no_multiplier(method):
    result = dp.minimize(nearest(None, 100), np.ones(2), method)
    assert_allclose(result.params, GOAL, rtol=1e-6)
    assert result.multipliers == (0,)


@each_method
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_a_constraint_changes_no_step(method, scale):
    plain, scaled = (dp.minimize(nearest(s, s, s), np.array([3.0, -1]), method) for s in (1, scale))
    assert_allclose(scaled.path[:5], plain.path[:5], rtol=1e-6)
    assert_allclose(scaled.params, plain.params, rtol=1e-5)
    assert_allclose(scale * scaled.multipliers[0], plain.multipliers[0], rtol=1e-4)


@each_method
def test_the_units_of_the_parameters_change_no_answer(method):
    units = np.array([1e-9, 1e6])
    model = dp.Explicit(lambda x: x / units)
    problem = dp.Problem(model, distance, constraints=nearest(1, 1).constraints)
    result = dp.minimize(problem, units * [0.1, 0.3], method)
    assert_allclose(result.state, GOAL / 5**0.5, rtol=1e-4)


@each_method
def test_a_maximum_on_the_constraint_is_left(method):
    result = dp.minimize(nearest(1, 1), -GOAL / 5**0.5, method)
    assert_allclose(result.params, GOAL / 5**0.5, rtol=1e-4)


@each_method
@pytest.mark.parametrize(
    ("problem", "worst"),
    [
        (nearest(None, -1), "constraint 0, which is .* and must be at most -1"),
        (nearest(9, None, bounds=(0, 1)), "constraint 0, which is 2 and must be at least 9"),
    ],
)
def test_constraints_that_cannot_be_met_are_named(method, problem, worst):
    with pytest.warns(dp.ConvergenceWarning, match=f"cannot be met.*{worst}"):
        result = dp.minimize(problem, np.full(2, 0.5), method)
    assert result.status == dp.Status.INFEASIBLE
    assert not result.converged
    assert not result.feasible


def test_a_violation_in_the_last_digits_is_given_by_its_size():
    problem = dp.Problem(
        ITSELF,
        distance,
        bounds=(0, 1),
        constraints=[dp.Constraint(lambda u, x: 1e8 + u[0], 1e8 + 2)],
    )
    with pytest.warns(dp.ConvergenceWarning, match=r"at least 1e\+08 and is off by -1\b"):
        dp.minimize(problem, np.zeros(2))


def test_a_constraint_that_is_nan_at_the_start_is_named_and_elsewhere_avoided():
    product = dp.Constraint(lambda u, x: jnp.log(x).cumsum(), [-np.inf, 0], name="product")
    problem = dp.Problem(ITSELF, lambda u, x: x.sum(), constraints=[product])
    with pytest.warns(dp.ConvergenceWarning, match="NaN.*constraint 'product' at entry 1"):
        assert dp.minimize(problem, np.array([1.0, -1])).status == dp.Status.BAD_CONSTRAINT
    assert_allclose(dp.minimize(problem, np.array([30.0, 2])).params, 1)


def chain(links, sag, slack=False):
    """Of length 1.5, between hooks that are 1 apart; and a start on a parabola."""

    def joints(m):
        return jnp.concatenate([jnp.zeros((1, 2)), m, jnp.array([[1.0, 0]])])

    def lengths(u, m):
        return jnp.sum(jnp.diff(joints(m), axis=0) ** 2, axis=1)

    square, x = (1.5 / links) ** 2, np.linspace(0, 1, links + 1)[1:-1]
    rigid = dp.Constraint(lengths, None if slack else square, square)
    problem = dp.Problem(ITSELF, lambda u, m: m[:, 1].sum() / links, constraints=[rigid])
    return problem, np.c_[x, -4 * sag * x * (1 - x)]


def catenarys_height():
    a = scipy.optimize.brentq(lambda a: 2 * a * np.sinh(0.5 / a) - 1.5, 0.1, 1)
    return (a / 2 + a**2 / 2 * np.sinh(1 / a)) / 1.5 - a * np.cosh(0.5 / a)


@pytest.mark.parametrize("links", [30, pytest.param(120, marks=slow)])
@pytest.mark.parametrize("sag", [0, 0.1, -0.2])
def test_a_chain_that_starts_compressed_ends_as_a_catenary(links, sag):
    result = dp.minimize(*chain(links, sag))
    assert result.converged
    assert len(result.history) < 40 + 2 * links
    assert result.objective == pytest.approx(catenarys_height(), rel=0.5 / links**2)


@slow
def test_a_fit_goes_on_while_steps_that_cg_cuts_short_still_help():
    """The chain of the COPS collection, as a graph over 250 intervals."""

    def heights(m):
        return jnp.concatenate([jnp.ones(1), m, jnp.full(1, 3.0)])

    def links(m):
        return jnp.hypot(jnp.diff(heights(m)), 1 / 250)

    def energy(u, m):
        return links(m) @ (heights(m)[1:] + heights(m)[:-1]) / 2

    length = dp.Constraint(lambda u, m: links(m).sum(), 4, 4)
    problem = dp.Problem(ITSELF, energy, constraints=[length])
    result = dp.minimize(problem, np.linspace(1, 3, 251)[1:-1])
    assert result.converged
    assert result.objective == pytest.approx(5.0685, rel=1e-4)


def test_a_rope_under_a_weak_first_penalty_does_not_fall_without_end():
    with pytest.warns(dp.ConvergenceWarning, match="limit on steps"):
        result = dp.minimize(*chain(120, 0, slack=True), dp.AugmentedLagrangian(max_steps=36))
    assert result.objective > 10 * catenarys_height()


def test_a_cusp_is_not_called_converged():
    cusp = dp.Constraint(lambda u, x: (1 - x[0]) ** 3 - x[1], lower=0)
    problem = dp.Problem(ITSELF, lambda u, x: -x[0], bounds=(0, None), constraints=[cusp])
    with pytest.warns(dp.ConvergenceWarning, match="multipliers grow"):
        assert_allclose(dp.minimize(problem, np.array([0.1, 0.1])).params, [1, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: dp.Constraint(distance, 2, 1), "lies above its upper"),
        (lambda: dp.Constraint(distance), "needs `lower`"),
        (lambda: dp.Constraint(distance, np.nan), "NaN"),
        (lambda: dp.Problem(ITSELF, distance, constraints=[distance]), "a list such as"),
        (lambda: fit(dp.Constraint(lambda u, x: x, [0, 2], [1, 1])), "constraint 0 lies above"),
        (lambda: fit(dp.Constraint(lambda u, x: x, np.zeros(3))), r"shape \(3,\), not \(2,\)"),
        (lambda: fit(dp.Constraint(lambda u, x: x < 1, 0)), "not a comparison"),
        (lambda: dp.MMA(move=2), "share of the range"),
        (lambda: dp.AugmentedLagrangian(tolerance=0), "between 0 and 1"),
        (lambda: dp.step_memory(nearest(1, 1), GOAL), "on the host"),
        (lambda: dp.laplace(nearest(1, 1), GOAL), "violate constraint 0"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(dp.InputError, match=message):
        attempt()


def fit(constraint):
    return dp.minimize(dp.Problem(ITSELF, distance, constraints=[constraint]), GOAL)


@pytest.mark.parametrize("name", ["GaussNewton", "Newton", "BlockKKT", "AllAtOnce", "Flow"])
def test_other_methods_refuse_constraints(name):
    with pytest.raises(dp.InputError, match="constraints"):
        dp.minimize(nearest(1, 1), GOAL, getattr(dp, name)())


def test_positive_and_fixed_parameters_in_single_precision():
    budget = dp.Constraint(lambda u, m: m["a"].prod() * m["b"], upper=1)
    model = dp.Explicit(lambda m: m["a"])
    loss = lambda u, m: jnp.sum((u - 2) ** 2)  # noqa: E731
    problem = dp.Problem(model, loss, positive=True, fixed={"b": True}, constraints=[budget])
    result = dp.minimize(problem, {"a": np.float32([5, 0.2]), "b": np.float32(0.5)})
    assert result.params["a"].dtype == result.multipliers[0].dtype == np.float32
    assert_allclose(result.params["a"], 2**0.5, rtol=2e-3)
    assert result.params["b"] == 0.5


@slow
@each_method
def test_a_far_start_does_not_excuse_a_violation_in_single_precision(method):
    with jax.enable_x64(False):
        method = dp.MMA() if isinstance(method, dp.MMA) else method
        result = dp.minimize(nearest(None, 1), np.array([1e6, -1e5]), method)
    assert np.sum(result.params**2) < 1.03


N = 12
LAPLACIAN = (N + 1) ** 2 * (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1))


def heated(**options):
    rod = dp.Steady(lambda u, source: LAPLACIAN @ u - source, np.zeros(N))
    return dp.Problem(
        rod, dp.LeastSquares(lambda u, m: u, np.ones(N)), dp.Tikhonov(1e-4), **options
    )


@pytest.mark.parametrize("method", [None, METHODS["products"]], ids=["default", "products"])
def test_bounds_on_the_state_match_bounded_least_squares(method):
    matrix, wanted = np.vstack([np.eye(N), 1e-2 * LAPLACIAN]), np.repeat([1.0, 0], N)
    expected = scipy.optimize.lsq_linear(matrix, wanted, (-np.inf, 0.8), "bvls", tol=1e-14)
    result = dp.minimize(heated(state_bounds=(None, 0.8)), np.zeros(N), method)
    assert_allclose(result.state, expected.x, atol=1e-6)
    assert_allclose(result.multipliers[0], matrix.T @ (wanted - matrix @ expected.x), atol=1e-4)


@slow
def test_all_at_once_gives_the_same_multipliers():
    problem = heated(state_bounds=(None, 0.8))
    own, other = (dp.minimize(problem, np.zeros(N), m) for m in (dp.AllAtOnce(), None))
    assert_allclose(own.multipliers, other.multipliers, atol=1e-4)


@slow
@pytest.mark.parametrize("memory", [None, 1])
def test_a_limit_along_a_trajectory(memory):
    options = {"memory": memory} if memory else {}
    model = dp.Evolution(lambda u, push, k: 0.5 * u + push[k], np.zeros(1), 6, **options)
    effort = dp.RunningLoss(lambda u, push, k: jnp.sum((u - 1) ** 2))
    problem = dp.Problem(model, effort, constraints=[dp.Constraint(lambda u, m: u, upper=0.6)])
    assert_allclose(dp.minimize(problem, np.zeros(6)).params, [0.6, *[0.3] * 5], atol=1e-7)


@slow
def test_a_constraint_for_each_of_many_parameters_is_isotonic_regression():
    t = np.linspace(0, 1, 300)
    data, rising = t + 0.2 * np.sin(20 * t), dp.Constraint(lambda u, x: jnp.diff(x), lower=0)
    problem = dp.Problem(ITSELF, dp.LeastSquares(lambda u, x: u, data), constraints=[rising])
    expected = scipy.optimize.isotonic_regression(data).x
    assert_allclose(dp.minimize(problem, 0 * t).params, expected, atol=1e-4)


def test_mma_is_chosen_for_a_design_and_joins_a_limit_on_each_part():
    """Springs in a row, of least volume: each is as thin as its stress allows."""
    forces = np.linspace(1, 2, 120)
    model = dp.Steady(lambda u, area: area * u - forces, np.zeros(120))
    stress = dp.Constraint(lambda u, area: u, upper=4.0)
    problem = dp.Problem(model, lambda u, area: area.sum(), None, (0.01, 1), constraints=[stress])
    result = dp.minimize(problem, np.ones(120))
    assert "krylov_iterations" not in result.history[-1]
    assert_allclose(result.params, forces / 4, rtol=0.02)
    assert_allclose(result.multipliers[0], forces / 16, rtol=0.05)


def test_check_finds_a_wrong_derivative_of_a_constraint():
    wrong = dp.Constraint(lambda u, x: x * jax.lax.stop_gradient(x), upper=1, name="wrong")
    problem = dp.Problem(ITSELF, distance, constraints=[*nearest(1, 1).constraints, wrong])
    failed = [f.name for f in dp.check(problem, np.array([0.3, 0.4])).findings if not f.passed]
    assert failed == [f"constraint 'wrong': order with the {x}" for x in ("gradient", "Hessian")]


@pytest.mark.parametrize("method", [None, METHODS["mma"]], ids=["default", "mma"])
def test_a_resumed_fit_takes_the_same_steps(method, tmp_path):
    problem, start = nearest(1, 1), np.array([3.0, -1])
    whole = dp.minimize(problem, start, method)
    with pytest.warns(dp.ConvergenceWarning, match="stopped the fit. The worst violation"):
        dp.minimize(
            problem, start, method, checkpoint=tmp_path, callback=lambda x, h: h["step"] == 2
        )
    with pytest.raises(dp.InputError, match="differs in the constraints"):
        dp.minimize(nearest(2, 2), start, method, checkpoint=tmp_path, resume=True)
    resumed = dp.minimize(problem, start, method, checkpoint=tmp_path, resume=True)
    assert np.array_equal(resumed.path, whole.path)
    resumed.save(tmp_path / "result.npz")
    assert dp.Result.load(tmp_path / "result.npz").multipliers == whole.multipliers


def test_multistart_puts_infeasible_ends_last():
    """Left of the origin the violation has a local minimum, at a lower objective."""
    wavy = dp.Constraint(lambda u, x: x**3 - 3 * x, lower=3)
    problem = dp.Problem(ITSELF, lambda u, x: x, bounds=(-3, 3), constraints=[wavy])
    outcome = dp.multistart(problem, 0.0, num_starts=6, workers=1)
    feasible = [result.feasible for result in outcome.results]
    assert feasible == sorted(feasible, reverse=True)
    assert outcome.best.params == pytest.approx(np.roots([1, 0, -3, -3]).real.max())


def test_continuation_follows_a_limit():
    outcome = dp.continuation(lambda limit, x: (nearest(None, limit), x), [4.0, 1.0], np.zeros(2))
    assert_allclose(outcome.result.params, GOAL / 5**0.5)


@slow
def test_hock_and_schittkowski(experiment):
    results = experiment("hock_schittkowski")
    assert results["optimal"]["ours"] == results["problems"] >= results["optimal"]["SLSQP"]
    assert results["not_converged"] == results["changed_by_rescaling"] == []
