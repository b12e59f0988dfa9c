"""Which forms count as linear in v, and what happens to the arrays that come with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from difphys import InputError, fem

MESH = fem.rectangle(2, 2)


def trace(form):
    space = fem.Space(MESH)
    jax.eval_shape(lambda u, f: space.residual(form, u, f), np.ones(9), 1.0)


@pytest.mark.parametrize(
    "form",
    [
        lambda u, v, f: u.grad @ v.grad - f,
        lambda u, v, f: u.grad @ v.grad + 1e-30,
        lambda u, v, f: u.value,
        lambda u, v, f: u.grad @ (v.grad + 1),
        lambda u, v, f: v.value + jnp.where(u.x[0] > 1e3, f, 0),
        lambda u, v, f: v.value + jnp.exp(-1e9 * u.x @ u.x),
        lambda u, v, f: jax.lax.cond(f > 0, lambda: v.value, lambda: 1.0),
        lambda u, v, f: v.value + f * (u.x[0] > 0.5),
    ],
)
def test_a_term_without_v_is_refused(form):
    with pytest.raises(InputError, match="a term without it"):
        trace(form)


@pytest.mark.parametrize(
    "form",
    [
        lambda u, v, f: v.grad @ v.grad,
        lambda u, v, f: (1 + 1e-9 * v.value) * v.value,
        lambda u, v, f: u.value * jnp.sin(v.value),
        lambda u, v, f: jnp.where(v.value > 0, v.value, 0),
        lambda u, v, f: u.value / v.value,
    ],
)
def test_a_form_that_is_nonlinear_in_v_is_refused(form):
    with pytest.raises(InputError, match="but this one is not"):
        trace(form)


def test_a_matrix_checks_its_form_too():
    with pytest.raises(InputError, match="a term without it"):
        fem.Boundary(MESH).matrix(lambda u, v: u.value * v.value - u.value)


def test_linear_forms_are_taken_however_they_are_written():
    forms = [
        lambda u, v, f: 0.0 + sum(f * term for term in [v.value]) + jnp.zeros(()),
        lambda u, v, f: jnp.where(u.x[0] > -1, f * v.value, 0.0 * u.value),
        lambda u, v, f: jnp.zeros(2).at[0].set(v.value) @ jnp.array([f, 1]),
        lambda u, v, f: jnp.eye(2).at[0, 1].set(v.value)[0, 1] * f,
        lambda u, v, f: jnp.prod(jnp.stack([f, v.value])),
        lambda u, v, f: jax.lax.cond(f > 0, lambda: f * v.value, lambda: 0.0),
        lambda u, v, f: jax.lax.fori_loop(0, 20, lambda i, s: s + f * v.value / 20, 0.0),
        lambda u, v, f: jax.jvp(lambda w: f * w**2 / 2, (u.value,), (v.value,))[1],
    ]
    space = fem.Space(MESH)
    results = jax.jit(lambda f: [space.residual(form, np.ones(9), f) for form in forms])(3.0)
    shares = np.bincount(MESH.cells["triangle"].ravel()) / 24
    np.testing.assert_allclose(results, np.tile(3 * shares, (len(forms), 1)))
    trace(lambda u, v, f: 0.0)


def aligned(size):
    """JAX uses such a buffer in place if it is allowed to."""
    buffer = np.ones(size + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + size]


@pytest.mark.parametrize("per", [fem.per_node, fem.per_cell, fem.per_region])
def test_coefficients_are_copied(per):
    values = aligned(64)
    coefficient = per(values)
    values[:] = 2
    np.testing.assert_array_equal(coefficient.values, 1)


def test_large_whole_numbers_do_not_wrap():
    modulus = np.array([200_000_000_000])
    with jax.enable_x64(False):
        space, probe = fem.Space(MESH), fem.Probe(MESH, [0.3, 0.3])
        found = jax.jit(
            lambda: [
                space.integrate(lambda k: k, fem.per_region(modulus)),
                space.integrate(lambda k: jnp.sum(k), modulus),
                probe(modulus.repeat(9)),
            ]
        )()
    np.testing.assert_allclose(found, 2e11, rtol=1e-6)
