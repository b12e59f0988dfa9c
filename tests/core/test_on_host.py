"""A model that is solved on the host gives what its compiled form gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import difphys as dp


def coupled(state, m):
    u, v = state["u"], state["v"]
    flow = jnp.diff(jnp.pad(u, 1))[:-1] - jnp.diff(jnp.pad(u, 1), 2) * len(u)
    return {"u": m[0] * flow + u * v - 1, "v": 1e-9 * (v + v**3 - m[1] * u)}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("size", [5, 120])
def test_the_state_and_the_posterior_are_the_compiled_ones(size, dtype):
    guess, m = dict.fromkeys("uv", np.zeros(size, dtype)), np.array([0.7, 2.0], dtype)
    model, tolerance = dp.Steady(coupled, guess), np.finfo(dtype).eps ** 0.45
    state = model(m)
    assert isinstance(state["u"], jax.Array)
    assert state["u"].dtype == dtype
    assert_allclose(state["v"], jax.jit(model)(m)["v"], rtol=tolerance)
    jacobian = np.asarray(jax.jacfwd(lambda m: model(m)["v"])(m), float)
    posterior = dp.laplace(dp.Problem(model, dp.LeastSquares(lambda u, m: u["v"], state["v"])), m)
    assert_allclose(posterior.covariance(), np.linalg.inv(jacobian.T @ jacobian), 10 * tolerance)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("size", [100, 400])
def test_advection_with_no_way_out_has_no_steady_state(size, dtype):
    """Its matrix is singular, and has no small pivot."""

    def residual(u, m):
        padded = jnp.pad(u, 1, mode="edge")
        return m[0] * jnp.diff(padded)[:-1] - m[1] * jnp.diff(padded, 2) - 1

    model = dp.Steady(residual, np.zeros(size, dtype))
    cases = np.random.default_rng(0).uniform([0, 0.5], [2, 1.5], (60, 2)).astype(dtype)
    assert not any(model.solve(m).success for m in cases)
    assert not jax.jit(jax.vmap(lambda m: model.solve(m).success))(cases).any()


def test_a_subclass_sees_the_present_value_of_a_global():
    box = [2.0]

    class Scaled(dp.Loss):
        def __call__(self, u, m):
            return box[0] * u

    for box[0] in (2.0, 3.0):
        assert dp.Problem(dp.Explicit(lambda m: m), Scaled()).objective(1.0) == box[0]
