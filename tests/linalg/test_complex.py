import jax
import numpy as np
import pytest
import scipy.sparse as sp

from difphys import linalg

SIZE = 200
DAMPED = sp.diags_array([-1, 1.5 + 0.8j, -1 + 0.1j], offsets=[-1, 0, 1], shape=(SIZE, SIZE)).tocsr()
RHS = np.exp(1j * np.arange(SIZE) ** 2)


@pytest.mark.parametrize(
    ("matrix", "solver"),
    [
        (DAMPED, None),
        (DAMPED.toarray(), None),
        (DAMPED, linalg.SuperLU()),
        (DAMPED, linalg.GMRES()),
    ],
)
def test_a_damped_wave(matrix, solver):
    exact = np.linalg.solve(DAMPED.toarray(), RHS)
    np.testing.assert_allclose(linalg.solve(matrix, RHS, solver), exact, atol=1e-9)


@pytest.mark.parametrize(("entry", "rhs"), [(1 + 1j, 1.0), (2.0, 1j)])
def test_only_one_side_is_complex(entry, rhs):
    np.testing.assert_allclose(linalg.solve(entry * np.eye(2), np.full(2, rhs)), rhs / entry)


def test_the_gradient_is_that_of_a_dense_solve():
    def power(solve, damping):
        return abs(solve(DAMPED[:4, :4].toarray() + 1j * damping * np.eye(4), RHS[:4])).sum()

    slope = jax.grad(power, 1)
    assert slope(linalg.solve, 0.3) == pytest.approx(slope(jax.numpy.linalg.solve, 0.3))
