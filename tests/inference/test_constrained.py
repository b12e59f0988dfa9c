"""Uncertainty under constraints, against the conditional Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import difphys as dp

DATA, NOISE = np.array([1.0, 2.0, 3.0]), np.array([0.1, 0.2, 0.3])
ITSELF, MISFIT = dp.Explicit(lambda m: m), dp.LeastSquares(lambda u, m: u, DATA, NOISE)


def total(u, m):
    return u.sum()


@pytest.mark.parametrize("options", [{}, {"full": True}, {"dense": False}], ids=str)
@pytest.mark.parametrize("upper", [5.0, 7.0])
def test_laplace_conditions_on_an_active_constraint_alone(upper, options):
    limits = [dp.Constraint(total, upper=upper)] * 2  # dependent ones must do no harm
    problem = dp.Problem(ITSELF, MISFIT, dp.Tikhonov(0.01), constraints=limits, positive=True)
    covariance = np.diag(1 / (NOISE**-2 + 0.01))
    if upper < DATA.sum():
        covariance -= np.outer(*[covariance.sum(axis=0)] * 2) / covariance.sum()
    posterior = dp.laplace(problem, dp.minimize(problem, DATA).params, **options)
    assert_allclose(posterior.covariance(), covariance, atol=1e-9)
    assert posterior.log_density(2 * DATA) == -np.inf
    assert np.isfinite(jax.jit(posterior.log_density)(DATA / 2))


def test_the_full_posterior_has_the_curvature_of_the_constraint():
    """On the unit circle, a datum at distance r has the curvature r along the angle."""
    circle = dp.Constraint(lambda u, m: jnp.sum(m**2), 1, 1)
    problem = dp.Problem(
        ITSELF, dp.LeastSquares(lambda u, m: u, np.array([4.0, 0])), constraints=[circle]
    )
    posterior = dp.laplace(problem, np.array([1.0, 0]), full=True)
    assert_allclose(posterior.std, [0, 0.5], atol=1e-9)
    with pytest.raises(dp.InputError, match="on a surface"):
        posterior.log_density(posterior.mean)


@pytest.mark.slow
def test_a_profile_ends_where_a_constraint_does():
    problem = dp.Problem(ITSELF, MISFIT, constraints=[dp.Constraint(lambda u, m: u[0], upper=1.1)])
    curve = dp.profile(problem, DATA, which=0, workers=1)[0]
    assert_allclose(curve.interval, [1 - 0.196, 1.1], rtol=1e-3)
