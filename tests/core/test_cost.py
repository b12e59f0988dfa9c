import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import difphys as dp


def test_new_data_and_an_equal_mesh_do_not_compile_again(caplog):
    def residual(u, m, mesh):
        return mesh["scale"] * u + u[mesh["next"]] - m

    def observe(u, m):
        return u

    def objective(scale, data):
        mesh = {"scale": scale, "next": np.array([1, 2, 0])}
        model = dp.Steady(residual, np.zeros(3), args=mesh, solver=dp.linalg.SparseLU())
        loss = dp.LeastSquares(observe, np.full(3, data), noise=scale)
        caplog.clear()
        with jax.log_compiles():
            value = dp.Problem(model, loss).objective(1.0)
        assert_allclose(value, 1.5 * ((1 / (scale + 1) - data) / scale) ** 2)
        return caplog.text.count("Compiling")

    assert objective(2.0, 0.0) > 0
    assert objective(3.0, 1.0) == 0


@pytest.mark.parametrize(
    ("coefficient", "factorizations"),
    [(lambda u, k: 1.0, 1), (lambda u, k: 1.0 + k, 4), (lambda u, k: 1.0 + u, 4)],
)
def test_jacobian_is_factored_once_unless_it_changes(coefficient, factorizations):
    calls = []

    class Counting(dp.linalg.DenseLU):
        def factor(self, matrix):
            jax.debug.callback(lambda: calls.append(1))
            return super().factor(matrix)

    def residual(new, u, m, k):
        return m * coefficient(u, k) * new - u - k

    model = dp.Evolution.implicit(residual, 1.0, 4, save="last", solver=Counting())
    expected = 1.0
    for k in range(4):
        expected = (expected + k) / (2 * coefficient(expected, k))
    assert_allclose(model(2.0), expected)
    jax.effects_barrier()
    assert len(calls) == factorizations
    if factorizations == 1:
        jax.block_until_ready(jax.jit(jax.grad(model))(2.0))
        jax.effects_barrier()
        assert len(calls) == 2


SIZE, STEPS = 100, 500


def trajectories(function):
    """The working memory of a compiled function, in units of one trajectory."""
    memory = jax.jit(function).lower(1.0).compile().memory_analysis()
    return memory.temp_size_in_bytes / (8 * SIZE * STEPS)


def step(u, m, k):
    return jnp.sin(m * jnp.roll(u, 1))


def squares(u, *_):
    return jnp.sum(u**2)


def test_only_what_the_loss_sees_is_stored():
    def stored(save, loss):
        model = dp.Evolution(step, np.ones(SIZE), STEPS, save=save)
        return trajectories(dp.Problem(model, loss).objective)

    assert stored("all", squares) > 0.9
    assert stored("all", dp.RunningLoss(squares)) < 0.1
    assert stored("last", squares) < 0.1
    assert stored([7, 300], squares) < 0.1


def test_gradient_does_not_store_the_factors_of_each_step():
    def residual(new, u, m, k):
        return new + step(new, m, k) / 2 - u

    model = dp.Evolution.implicit(residual, np.ones(SIZE), STEPS, save="last")
    # Dense factors would take SIZE trajectories.
    assert trajectories(jax.grad(dp.Problem(model, squares).objective)) < 10
