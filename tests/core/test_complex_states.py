"""Complex states and data with real parameters, against dense solves and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import difphys as dp

N = 150
SECOND = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)).toarray() * N**2
TRUTH = np.array([7.0, 3.0])


def wave(u, m):
    return jnp.diff(jnp.pad(u, 1), 2) * N**2 + (m[0] ** 2 + 1j * m[1]) * u + 100


def dense(m):
    return jnp.linalg.solve(SECOND + (m[0] ** 2 + 1j * m[1]) * np.eye(N), -100 * np.ones(N))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": dp.linalg.GMRES(dp.linalg.ILU())},
        {"sparsity": dp.linalg.Pattern.from_scipy(SECOND)},
    ],
    ids=["default", "GMRES", "given pattern"],
)
def test_a_real_guess_gives_the_complex_solution(options):
    np.testing.assert_allclose(dp.Steady(wave, np.zeros(N), **options)(TRUTH), dense(TRUTH), 1e-7)


def test_second_derivatives_are_those_of_a_dense_solve():
    def power(solve):
        return jax.jit(jax.hessian(lambda m: jnp.sum(abs(solve(m)) ** 2) + solve(m)[9].imag))(TRUTH)

    np.testing.assert_allclose(power(dp.Steady(wave, np.zeros(N, complex))), power(dense), 1e-7)


def test_a_fit_and_its_errors_are_those_of_the_stacked_parts(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 15)) * 0.05
    data = np.array(dense(TRUTH)[::10]) + noise[0] + 1j * noise[1]
    data[4] = np.nan
    problem = dp.Problem(
        dp.Steady(wave, np.zeros(N)), dp.LeastSquares(lambda u, m: u[::10], data, 0.05)
    )
    start = np.array([7.2, 2.0])
    assert dp.check(problem, start).passed
    result = dp.minimize(problem, start)
    assert result.converged
    assert result.num_missing == 1
    np.testing.assert_allclose(result.state, dense(result.params), 1e-7)

    used = np.isfinite(data)
    jacobian = np.array(jax.jacfwd(dense)(result.params))[::10][used] / 0.05
    misfit = (np.array(result.state)[::10] - data)[used] / 0.05
    covariance = np.linalg.inv((jacobian.conj().T @ jacobian).real)
    assert abs(covariance @ (jacobian.conj().T @ misfit).real).max() < 1e-6
    posterior = dp.laplace(problem, result.params)
    np.testing.assert_allclose(posterior.std, np.diag(covariance) ** 0.5, 1e-5)
    result.save(tmp_path / "fit.npz")
    np.testing.assert_array_equal(dp.Result.load(tmp_path / "fit.npz").state, result.state)


def test_a_residual_need_not_be_holomorphic_and_may_hold_real_fields():
    def residual(state, m):
        return {
            "z": state["z"] * (1 + state["heat"]) - m * 1j,
            "heat": state["heat"] - abs(state["z"]) ** 2,
        }

    state = dp.Steady(residual, {"z": 0.5, "heat": 0.0})(10.0)
    assert state["z"] == pytest.approx(2j)
    assert state["heat"].dtype == float
    assert state["heat"] == pytest.approx(4)


def test_an_impedance_is_fitted_with_unknown_noise():
    omega, random = np.logspace(0, 4, 400), np.random.default_rng(0)
    model = dp.Explicit(lambda m: m[0] / (1 + 1j * omega * m[0] * m[1]))
    data = model(np.array([50, 1e-4])) + np.array([0.2, 0.2j]) @ random.normal(size=(2, 400))
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, data, None), positive=True)
    result = dp.minimize(problem, np.array([10, 1e-3]))
    np.testing.assert_allclose(result.params, [50, 1e-4], rtol=0.01)
    assert dp.laplace(problem, result.params).noise == pytest.approx(0.2, rel=0.06)


@pytest.mark.parametrize("implicit", [False, True])
def test_an_evolution_turns_a_phase(implicit):
    model = dp.Evolution(lambda u, m, k: u * jnp.exp(1j * m), np.ones(2), 3)
    if implicit:
        model = dp.Evolution.implicit(lambda v, u, m, k: v * jnp.exp(-1j * m) - u, np.ones(2), 3)
    np.testing.assert_allclose(model(0.3)[:, 0], np.exp(0.3j * np.arange(4)))
    problem = dp.Problem(model, dp.RunningLoss(lambda u, m, k: u[0].imag))
    slope = np.arange(4) @ np.cos(0.3 * np.arange(4))
    assert jax.grad(problem.objective)(0.3) == pytest.approx(slope)
    assert dp.Reduced(problem, 0.3).gradient == pytest.approx(slope)
