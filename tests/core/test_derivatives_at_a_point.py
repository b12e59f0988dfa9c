import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import difphys as dp

NAMES = [
    "steady sparse",
    "explicit",
    "implicit",
    *(
        pytest.param(name, marks=pytest.mark.slow)
        for name in ["steady", "steady large", "steady iterative", "implicit sparse", "linear"]
    ),
]
DM = np.array([0.5, -1.0, 0.3])


@pytest.mark.parametrize("name", NAMES)
def test_reduced_matches_unrolled_dense_newton(name, case, assert_matches):
    case = case(name)

    @jax.jit
    def evaluate(m):
        r = dp.Reduced(case.problem, m)
        return r.value, r.gradient, r.hessian(DM), r.gauss_newton(DM), r.matrix(full=True)

    value, gradient, hessian, gauss_newton = case.reference(case.m)
    expected = value, gradient, hessian @ DM, gauss_newton @ DM, hessian
    for ours, theirs in zip(evaluate(case.m), expected, strict=True):
        assert_matches(ours, theirs)


def dense_derivatives(case, u, adjoint):
    """In all variables at once: the raveled state, then the parameters."""

    def on_vector(function):
        return lambda z: function(z[:-3].reshape(case.shape), z[-3:]).ravel()

    residual, misfit = on_vector(case.residual), on_vector(case.misfit)

    def lagrangian(z):
        return misfit(z) @ misfit(z) / 2 + adjoint.ravel() @ residual(z)

    functions = jax.jacfwd(residual), jax.jacfwd(misfit), jax.grad(lagrangian)
    functions = residual, *functions, jax.hessian(lagrangian)
    return jax.device_get(jax.jit(lambda z: [f(z) for f in functions])(np.append(u, case.m)))


@pytest.mark.parametrize("name", NAMES)
def test_linearization_matches_dense_matrices_off_the_manifold(name, case, assert_matches):
    case = case(name)
    u, adjoint, du, diagonal = np.random.default_rng(0).uniform(0, 0.5, (4, *case.shape))
    diagonal = -20 * diagonal  # makes the shifted matrix indefinite
    step, n, size = None if case.kind == "steady" else 1, u.size, case.size

    @jax.jit
    def evaluate(u, m):
        point = dp.Linearization(case.problem, u, m)
        shifted = point.shifted(diagonal, 0.3)
        return {
            "residual": point.residual(),
            "jvp": point.jvp(du, DM),
            "vjp": jnp.append(*point.vjp(du)),
            "gradient": jnp.append(*point.gradient(adjoint)),
            "hessian": jnp.append(*point.hessian(adjoint, du, DM)),
            "curvature": jnp.append(*point.curvature(du, DM)),
            "solve": point.solve(du),
            "transposed": point.solve(du, transpose=True),
            "sensitivity": point.sensitivity(DM, guess=du)[0],
            "block": point.state_jacobian(step).to_dense(),
            "block solve": point.solve_step(step, du.ravel()[:size], transpose=True),
            "shifted block": shifted.state_jacobian(step).to_dense(),
            "shifted": shifted.solve(du),
            "shifted, transposed": shifted.solve(du, transpose=True),
        }

    residual, jacobian, misfit, gradient, hessian = dense_derivatives(case, u, adjoint)
    by_state, direction, rhs = jacobian[:, :n], np.append(du, DM), du.ravel()
    shift = np.diag(diagonal.ravel()) + 0.3 * np.kron(np.eye(n // size), case.mass)
    block = np.s_[:, :]
    if step is not None:
        shift[:size], block = 0, np.s_[2 * size : 3 * size, 2 * size : 3 * size]
    expected = {
        "residual": residual,
        "jvp": jacobian @ direction,
        "vjp": rhs @ jacobian,
        "gradient": gradient,
        "hessian": hessian @ direction,
        "curvature": misfit.T @ misfit @ direction,
        "solve": np.linalg.solve(by_state, rhs),
        "transposed": np.linalg.solve(by_state.T, rhs),
        "sensitivity": -np.linalg.solve(by_state, jacobian[:, n:] @ DM),
        "block": by_state[block],
        "block solve": np.linalg.solve(by_state[block].T, rhs[:size]),
        "shifted block": (by_state + shift)[block],
        "shifted": np.linalg.solve(by_state + shift, rhs),
        "shifted, transposed": np.linalg.solve((by_state + shift).T, rhs),
    }
    for key, ours in evaluate(u, case.m).items():
        assert_matches(np.ravel(ours), expected[key].ravel())


def decay(u, m, k):
    return m * u


@pytest.mark.parametrize(
    ("save", "loss", "powers"),
    [
        ("last", lambda u, m: u**2, [6]),
        ([3, 1, 3], lambda u, m: jnp.sum(u**2), [6, 2, 6]),
        ("last", dp.RunningLoss(lambda u, m, k: u**2), [0, 2, 4, 6]),
    ],
)
def test_derivatives_follow_what_the_loss_sees(save, loss, powers):
    problem = dp.Problem(dp.Evolution(decay, 1.0, 3, save=save), loss)
    exact = np.polynomial.Polynomial(np.bincount(powers))
    reduced = dp.Reduced(problem, 0.8)
    assert_allclose([problem.objective(0.8), reduced.value], exact(0.8))
    assert_allclose(reduced.gradient, exact.deriv()(0.8))
    assert_allclose(reduced.hessian(1.0), exact.deriv(2)(0.8))
    assert_allclose(reduced.gauss_newton(1.0), sum(p**2 / 2 * 0.8 ** (p - 2) for p in powers))


def test_gauss_newton_uses_the_curvature_that_terms_supply():
    class Loss:
        def __call__(self, u, m):
            return jnp.cos(u)

        def curvature(self, u, m, du, dm):
            return 5 * du, 7 * dm

    class Prior:
        def __call__(self, m):
            return jnp.cos(m)

        def curvature(self, m, dm):
            return 11 * dm

    problem = dp.Problem(dp.Steady(lambda u, m: u - 2 * m, 0.0), Loss(), Prior())
    assert_allclose(dp.Reduced(problem, 0.3).gauss_newton(1.0), 2 * 5 * 2 + 7 + 11)


def test_linearization_explains_a_partial_trajectory_and_a_missing_step():
    problem = dp.Problem(dp.Evolution(decay, np.ones(2), 3, save="last"), lambda u, m: u.sum())
    with pytest.raises(dp.InputError, match="steps 0 to 3"):
        dp.Linearization(problem, np.ones(2), 0.5)
    for step in (None, -1, 3):
        with pytest.raises(dp.InputError, match="from 0 to 2"):
            dp.Linearization(problem, np.ones((4, 2)), 0.5).state_jacobian(step)
