import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import difphys as dp
from difphys import linalg as la


@pytest.mark.parametrize(
    ("residual", "guesses", "root"),
    [
        (lambda u, m: jnp.arctan(u - m), [5.0, -1e3], 2),
        (lambda u, m: jnp.log(u / m), [1e-8, 1e3], 2),
        (lambda u, m: 1e-30 * (jnp.exp(u) - m), [-15.0, 40.0], np.log(2)),
        (lambda u, m: jnp.maximum(u, 10 * u) - m, [-3.0, 0.0], 0.2),
        (lambda u, m: jnp.sinh(m * u), [0.0, 3.0], 0),
    ],
)
def test_newton_converges_from_poor_guesses(residual, guesses, root):
    for guess in guesses:
        assert_allclose(dp.Steady(residual, guess)(2.0), root, rtol=1e-12, atol=1e-20)


def test_field_of_small_values_converges_beside_a_large_one():
    def residual(u, m):
        return {"pressure": u["pressure"] - 1e5, "amount": (1e9 * u["amount"]) ** 3 - m}

    u = dp.Steady(residual, {"pressure": 0.0, "amount": 1e-8})(8.0)
    assert_allclose(u["amount"], 2e-9, rtol=1e-10)


def test_field_that_is_zero_but_for_rounding_does_not_prevent_convergence():
    model = dp.Steady(lambda u, m: (u[0] ** 2 - m, u[1] - jnp.sin(u[0] ** 2 - m)), (1.0, 1.0))
    m = np.linspace(1, 9, 50)
    assert_allclose(jax.vmap(model)(m), [m**0.5, 0 * m], atol=1e-12)


def test_state_may_decay_below_the_rounding_of_its_equation():
    def residual(new, u, m, k):
        return new - u + m * (jnp.exp(new) - 1)

    u = jax.vmap(dp.Evolution.implicit(residual, 1.0, 150, save="last"))(np.linspace(0.5, 3, 20))
    assert np.abs(u).max() < 1e-14


def test_solution_of_bratus_problem_converges_at_second_order():
    theta = brentq(lambda t: t - 2 * np.cosh(t / 4), 0, 4)

    def error(n):
        def residual(u, m):
            return jnp.diff(jnp.pad(u, 1), 2) * n**2 + m * jnp.exp(u)

        return dp.Steady(residual, np.zeros(n - 1))(2.0).max() - 2 * np.log(np.cosh(theta / 4))

    assert_allclose(error(100) / error(200), 4, rtol=1e-3)


def neumann(u, m):
    return jnp.diff(jnp.pad(0.7 * jnp.diff(u), 1)) + m + np.linspace(-1, 1, len(u))


DIAGONAL = la.Pattern.from_scipy(sp.eye_array(4))
FAILURES = {
    "no root": (dp.Steady(lambda u, m: u**2 + 1 + m, 0.3), "Newton's method diverged"),
    "no root, tiny units": (dp.Steady(lambda u, m: u**2 + 1e-40, 3e-21), "Newton's method"),
    "few steps": (dp.Steady(lambda u, m: u**3 - 1, 1e3, max_steps=3), "Newton's method"),
    "bad guess": (dp.Steady(lambda u, m: jnp.log(u), -1.0), "not finite"),
    "Neumann": (dp.Steady(neumann, np.zeros(9)), "singular"),
    "Neumann, sparse": (dp.Steady(neumann, np.zeros(160)), "singular"),
    "wrong pattern": (
        dp.Steady(lambda u, m: 3 * u + jnp.roll(u, 1) - 1, np.zeros(4), sparsity=DIAGONAL),
        "outside its sparsity pattern",
    ),
    "explicit": (dp.Evolution(lambda u, m, k: jnp.sqrt(u - 1), 2.0, 4, save="last"), "not finite"),
    "implicit": (
        dp.Evolution.implicit(lambda new, u, m, k: (k - 1) * new - u, 1.0, 3, save="last"),
        "singular",
    ),
}


@pytest.mark.parametrize("name", FAILURES)
def test_failure_gives_nan_a_message_and_a_warning(name):
    model, cause = FAILURES[name]
    solution = model.solve(0.0)
    assert not solution.success
    assert cause in solution.message
    with pytest.warns(dp.ConvergenceWarning, match=cause):
        assert np.isnan(model(0.0)).all()


def test_failure_spoils_only_its_own_member_of_a_batch():
    problem = dp.Problem(dp.Steady(lambda u, m: u**2 - m, 0.3), lambda u, m: u)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(problem.objective)))(np.array([4.0, -1]))
    assert_allclose([values, slopes], [[2, np.nan], [0.25, np.nan]])
    with pytest.warns(dp.ConvergenceWarning):
        assert np.isnan(problem.objective(-1.0))


@pytest.mark.parametrize("n", [200, 4000])
def test_dense_coupling_needs_no_hint(n):
    source = np.linspace(0, 1, n)
    model = dp.Steady(lambda u, m: u + m * u.mean() - source, np.zeros(n))
    assert_allclose(model(3.0), source - 3 / 8, atol=1e-10)


def test_equations_may_come_in_another_order_than_the_unknowns():
    source = np.arange(160.0)
    model = dp.Steady(lambda u, m: (u[1] - source, m * u[0] - u[1]), (0 * source, 0 * source))
    assert_allclose(model(2.0), [source / 2, source], atol=1e-12)
