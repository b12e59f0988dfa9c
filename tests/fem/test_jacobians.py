"""A model's Jacobian from cell matrices, whatever is wrapped around its forms, against `jacfwd`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import difphys as dp
from difphys import fem

SPACE = fem.Space(fem.rectangle(2, 2), order=2, periodic=("left", "right"))
WALL, LID = fem.Dirichlet(SPACE, "bottom"), fem.Boundary(SPACE, "top")
SCALE = np.linspace(1, 2, SPACE.num_nodes)


def form(u, v, k):
    return k * (1 + u.value**2) * u.grad @ v.grad + u.grad[0] * v.value


def plain(u, m):
    return SPACE.residual(form, u, m)


def wrapped(u, m):
    def balance(u):
        return jax.jit(plain)(jnp.exp(u), m) + LID.residual(form, u, m) + jnp.roll(u, 1)

    return SCALE * jnp.tanh(WALL.residual(balance, u, 0.5))


def coupled(state, m):
    def follower(u, v, other):
        return other.grad @ u.grad * v.value

    return plain(state[0], m), SPACE.residual(follower, state[1], fem.per_node(state[0]))


def chained(u, m):
    mean = SPACE.integrate(lambda u: u.value, fem.per_node(u))
    return plain(u, m) + SPACE.residual(form, u, mean)


def separate(u, m):
    return SPACE.residual(lambda u, v: m * jnp.sum(u.grad * v.grad) + u.value[0] * v.value[2], u)


ONE = SPACE.zeros()
CASES = {
    "wrapped": (wrapped, ONE, True),
    "coupled": (coupled, (ONE, ONE), True),
    "with a form that sees all unknowns": (chained, ONE, True),
    "components": (separate, SPACE.zeros(3), True),
    "mixing unknowns": (lambda u, m: plain(u + jnp.roll(u, 1), m), ONE, False),
    "mixing equations": (lambda u, m: jnp.cumsum(plain(u, m)), ONE, False),
    "mapped": (lambda u, m: jax.vmap(plain, (1, None), 1)(u, m), SPACE.zeros(2), False),
    "differentiated": (lambda u, m: sum(jax.jvp(lambda u: plain(u, m), (u,), (u,))), ONE, True),
}


@pytest.mark.parametrize("case", CASES)
def test_the_jacobian_is_that_of_autodiff(case):
    residual, like, by_cells = CASES[case]
    flat, unravel = ravel_pytree(like)
    x = np.random.default_rng(0).normal(size=flat.size) / 10
    model = dp.Steady(residual, like, solver=dp.linalg.SuperLU()).prepare(0.3)
    assert isinstance(model.equation.plan.coloring, dp.linalg.Cellwise) == by_cells
    found = jax.jit(lambda e, u: e.jacobian(u, (0.3,), None))(model.equation, unravel(x))
    wanted = jax.jit(jax.jacfwd(lambda x: ravel_pytree(residual(unravel(x), 0.3))[0]))(x)
    np.testing.assert_allclose(found.to_scipy().toarray(), wanted, atol=1e-13)
    if case == "components":
        assert found.pattern.nnz == 4 * SPACE.mass_matrix().pattern.nnz


def test_a_plane_wave_passes_through_a_complex_model():
    space = fem.Space(fem.rectangle(12, 12), order=3)
    rim, direction = fem.Boundary(space), np.array([0.6, 0.8])

    def wave(x, k):
        return jnp.exp(1j * k * direction @ x)

    def impedance(u, v, k):
        return -1j * k * (u.value + (direction @ u.normal - 1) * wave(u.x, k)) * v.value

    def residual(u, k):
        inside = space.residual(lambda u, v, k: u.grad @ v.grad - k**2 * u.value * v.value, u, k)
        return inside + rim.residual(impedance, u, k)

    model = dp.Steady(residual, space.zeros())
    np.testing.assert_allclose(model(8.0), space.interpolate(lambda x: wave(x, 8.0)), atol=5e-4)
