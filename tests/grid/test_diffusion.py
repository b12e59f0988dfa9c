import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp
from difphys.grid import Diffusion, Grid


@pytest.mark.parametrize(("shape", "anisotropic"), [((6, 5), False), ((4, 3, 5), True)])
def test_the_operator_is_symmetric_dissipative_and_closed(shape, anisotropic):
    random, dim = np.random.default_rng(0), len(shape)
    k = random.uniform(0.01, 1, shape) * (random.random(shape) > 0.2)
    v = random.standard_normal((dim, *shape))
    operator = Diffusion(
        Grid(shape, np.arange(1, dim + 1)), k, v[:, None] * v if anisotropic else None
    )
    matrix = np.asarray(jax.jit(jax.jacfwd(operator))(k)).reshape(k.size, k.size)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
    np.testing.assert_allclose(matrix.sum(axis=0), 0, atol=1e-14)
    assert np.linalg.eigvalsh(matrix).max() < 1e-14
    assert not matrix[k.ravel() == 0].any()


def test_a_spot_spreads_by_twice_the_tensor():
    grid, tensor = Grid((60, 50), (1.0, 1.2)), np.array([[2.0, 0.8], [0.8, 1.0]])
    x = np.asarray(grid.coordinates()) - 30
    spot = np.exp(-np.sum(x**2, axis=0) / 8)
    later = Diffusion(grid, 0.5, np.multiply.outer(tensor, np.ones(grid.shape))).step(spot, 2.0)

    def moments(u):
        return np.einsum("aij,bij,ij->ab", x, x, u) / u.sum()

    np.testing.assert_allclose(moments(later) - moments(spot), 2 * tensor, rtol=1e-6)


def test_a_variable_coefficient_converges_at_second_order():
    def error(n):
        grid = Grid((n, 1), 1 / n)
        x = np.pi * (grid.coordinates()[0] + 0.5 / n)
        exact = -(np.pi**2) * (jnp.cos(x) * (2 + jnp.cos(x)) - jnp.sin(x) ** 2)
        return np.abs(Diffusion(grid, 2 + jnp.cos(x))(jnp.cos(x)) - exact).max()

    assert error(20) / error(40) == pytest.approx(4, rel=0.05)


def test_a_tensor_of_the_wrong_shape_is_refused():
    with pytest.raises(dp.InputError, match="tensor must have shape"):
        Diffusion(Grid((4, 4)), 1.0, np.eye(2))
