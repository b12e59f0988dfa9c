"""Checkpoints in time change the memory and nothing else."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import difphys as dp

M = {"rate": np.linspace(0.5, 1.5, 8), "size": np.array(0.7)}
V = {"rate": np.cos(np.arange(8.0)), "size": np.array(0.3)}


def rate(u, m, k):
    return jnp.roll(u, 1) - u + m["rate"] * u * (1 - u) * jnp.cos(k / 9)


def explicit(u, m, k):
    return u + 0.05 * rate(u, m, k)


def implicit(new, u, m, k):
    return new - u - 0.05 * rate(new, m, k)


def initial(m):
    return m["size"] ** 2 * jnp.linspace(0.1, 1, m["rate"].size)


def problem(kind, memory, steps=53):
    build, step = (
        (dp.Evolution.implicit, implicit) if "implicit" in kind else (dp.Evolution, explicit)
    )
    save = {"last": "last", "running": "all"}.get(kind, [0, 20, steps])
    loss = dp.LeastSquares(lambda u, m: jnp.sin(u) * m["size"], 0.2)
    if kind == "running":
        loss = dp.RunningLoss(lambda u, m, k: (u * m["size"] - 1 / (1 + k)) ** 2)
    return dp.Problem(build(step, initial, steps, save=save, memory=memory), loss, dp.Tikhonov(0.1))


def close(ours, theirs):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-10, atol=1e-13), ours, theirs)


@pytest.mark.parametrize(
    "kind", ["last", "running", pytest.param("implicit", marks=pytest.mark.slow)]
)
def test_derivatives_equal_those_of_the_stored_trajectory(kind):
    short, stored = problem(kind, 64 * (200 if kind == "implicit" else 70)), problem(kind, math.inf)
    assert "2 loops deep" in short.model.describe(M)
    assert "keep every state" in stored.model.describe(M)
    ours, theirs = dp.Reduced(short, M), dp.Reduced(stored, M)
    assert np.size(ours.linearization.state) < np.size(theirs.linearization.state) / 10
    close((ours.value, ours.gradient), (theirs.value, theirs.gradient))
    close(ours.gauss_newton(V), theirs.gauss_newton(V))
    close(ours.hessian(V), theirs.hessian(V))
    close(jax.jvp(jax.grad(short.objective), (M,), (V,)), (theirs.gradient, theirs.hessian(V)))


def test_a_fit_with_the_least_memory_ends_where_one_with_all_does():
    ours, theirs = (dp.minimize(problem("listed", memory, 27), M) for memory in (1, math.inf))
    close((ours.params, ours.state), (theirs.params, theirs.state))
    assert ours.adjoint is None
    assert dp.minimize(problem("listed", 1, 27), M, dp.BlockKKT()).adjoint.shape == (3, 8)


def test_the_compiled_step_keeps_to_the_budget():
    """The trajectory would take 5 GB."""
    start = {"rate": np.ones(256**2), "size": 0.7}
    assert dp.step_memory(problem("listed", 1e9, 10_000), start, dp.Newton()) < 1e9


@pytest.mark.parametrize("kind", ["explicit", pytest.param("implicit", marks=pytest.mark.slow)])
def test_the_budget_holds_for_a_step_that_computes_much_on_the_way(kind):
    def network(u, m, k):
        return u + 0.01 * jnp.tanh(jnp.tanh(u[:, None] * m[0]) @ m) @ m[1]

    def residual(new, u, m, k):
        return new - network(u, m, k)

    build, step = (
        (dp.Evolution, network) if kind == "explicit" else (dp.Evolution.implicit, residual)
    )
    model = build(step, np.ones(512), 1000, save="last", memory=1e8)
    objective = dp.Problem(model, dp.LeastSquares(lambda u, m: u, 0.0)).objective
    program = jax.jit(jax.grad(objective)).lower(np.eye(32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e8
