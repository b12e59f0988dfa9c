"""What can be checked of a GPU or TPU without one: single precision, and a step that lowers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import difphys as dp
from difphys.optimize._compiled import compile_method
from difphys.optimize._driver import check_start, set_up

N = 80


def residual(state, m):
    """Mixed form, so that the diagonal has zeros and the host would be called if it could be."""
    flux, u = state
    return flux + m[0] * jnp.diff(jnp.pad(u, 1)), jnp.diff(flux) - m[1] * np.linspace(
        0, 0.01, N - 1
    )


def implicit(new, u, m, k):
    return new - u - m[0] * jnp.diff(jnp.pad(new, 1), 2) + m[1] * new**2 / 10


def assert_lowers(problem, start, method):
    params = check_start(problem, start)
    problem, method = set_up(problem, params, method)
    init, step = compile_method(method, problem, params)
    leaves, structure = jax.tree.flatten(jax.eval_shape(init, params))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(step(structure.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setenv("DIFPHYS_HOST_CALLBACKS", "0")
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        dp.GaussNewton(),
        dp.Newton(dense=False),
        dp.BlockKKT(),
        dp.AllAtOnce(),
        dp.Flow(),
        dp.Optax(optax.lbfgs()),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_method_converges_in_single_precision_and_its_step_lowers(method):
    initial = np.sin(np.linspace(0, 20, 160)) ** 2
    model = dp.Evolution.implicit(implicit, initial, 3)
    truth, start = np.array([2.0, 3.0]), np.array([1.0, 1.0])
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, model(truth)), positive=True)
    result = dp.minimize(problem, start, method)
    assert result.converged
    assert result.params.dtype == np.float32
    np.testing.assert_allclose(result.params, truth, rtol=1e-2)
    assert_lowers(problem, start, method)


def test_a_saddle_point_lowers_only_with_callbacks_off(monkeypatch):
    def problem():
        model = dp.Steady(residual, (np.zeros(N), np.zeros(N - 1)))
        return dp.Problem(model, lambda state, m: jnp.sum(state[1] ** 2))

    assert_lowers(problem(), np.ones(2), dp.GaussNewton())
    monkeypatch.setenv("DIFPHYS_HOST_CALLBACKS", "1")
    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        assert_lowers(problem(), np.ones(2), dp.GaussNewton())
