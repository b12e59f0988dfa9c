"""Success means that each equation is solved on its own scale; Newton's failure is not the end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import difphys as dp
from difphys import fem, linalg

slow = pytest.mark.slow


def second_difference(u):
    return jnp.diff(jnp.pad(u, 1), 2) * (len(u) + 1) ** 2


def test_a_small_unknown_beside_a_large_one():
    def residual(u, m):
        return jnp.array([u[0] ** 3 - 27e9, jnp.arctan(u[1] * 1e12 - m)])

    np.testing.assert_allclose(dp.Steady(residual, np.array([1, 1e-10]))(2.0), [3e3, 2e-12])


@pytest.mark.parametrize(("double", "offset"), [(False, 101325.0), (True, 1.7e12)])
def test_an_unknown_beside_a_large_offset(double, offset):
    def orifices(p, m):
        return jnp.sqrt(p - offset) - jnp.sqrt(offset + 200 - p) / m

    def steep(p, m):
        return jnp.exp((p - offset) / 2) - m

    with jax.enable_x64(double):
        found = float(dp.Steady(orifices, offset + 150)(3.0)) - offset
        assert found == pytest.approx(20, abs=0.1)
        found = float(dp.Steady(steep, offset + 60)(np.exp(5.0))) - offset
        assert found == pytest.approx(10, abs=0.1)
        assert not dp.Steady(lambda p, m: (p - offset) ** 2 + m, offset + 7).solve(90.0).success


def test_an_asymptote_is_no_root():
    model = dp.Steady(lambda u, m: jnp.tanh(u) - m, 0.0)
    assert not model.solve(1.0).success
    assert model(1 - 1e-9) == pytest.approx(np.arctanh(1 - 1e-9))
    assert not dp.Steady(lambda u, m: u / (1 + u) - m, 0.0).solve(1.0).success


def test_a_residual_that_is_rougher_than_its_precision():
    def residual(u, m):
        return jnp.exp(u.astype("f")).astype(float) + u - m

    loads = np.linspace(2, 9, 40)
    found = dp.Steady(residual, 0 * loads)(loads)
    np.testing.assert_allclose(np.exp(found) + found, loads, rtol=1e-6)


def test_a_small_equation_without_a_root_fails():
    def residual(u, m):
        return jnp.array([u[0] - 300, u[1] ** 2 + m])

    model = dp.Steady(residual, np.array([1, 3e-13]))
    assert not model.solve(1e-24).success
    np.testing.assert_allclose(model(-1e-24), [300, 1e-12])


@pytest.mark.parametrize(
    ("size", "solver"),
    [
        (12, None),
        (400, None),
        pytest.param(200, linalg.SuperLU(), marks=slow),
        pytest.param(100, linalg.GMRES(linalg.ILU()), marks=slow),
    ],
)
def test_each_unknown_and_equation_in_a_unit_of_its_own(size, solver):
    x = np.linspace(0, 1, size)
    exact = 3 * np.sin(7 * x)
    source = np.asarray(second_difference(exact)) - 5 * exact**3

    def residual(u, m, units):
        return units[1] * (second_difference(u / units[0]) - m * (u / units[0]) ** 3 - source)

    random = np.random.default_rng(size)
    for _ in range(1 if isinstance(solver, linalg.GMRES) else 5):
        units = 10 ** random.uniform(-12, 12, (2, size)) * random.choice([-1, 1], (2, size))
        solution = dp.Steady(residual, 0 * x, args=units, solver=solver).solve(5.0)
        assert solution.success or isinstance(solver, linalg.GMRES)
        assert not solution.success or abs(solution.state / units[0] - exact).max() < 1e-8


def test_darcy_flow_in_si_units():
    shape = 1.5 + np.cos(np.arange(121.0))

    def residual(u, m):
        flux, pressure = u
        drop = jnp.diff(jnp.pad(pressure, 1, constant_values=(3e5, 1e5)))
        return flux / (m[0] * shape) + drop, jnp.diff(flux) + m[1] * pressure

    model = dp.Steady(residual, (np.zeros(121), np.zeros(120)))
    for mobility in (1.0, 1e-7, 1e-15):
        for leak in (0, 1e-14 * mobility):
            flux, _ = model(np.array([mobility, leak]))
            np.testing.assert_allclose(flux, 2e5 * mobility / np.sum(1 / shape), rtol=1e-8)


@pytest.mark.parametrize("size", [20, 120])
def test_one_floating_field_fails(size):
    def residual(u, m):
        held, floating = u
        flux = (2 + np.sin(np.arange(size - 1))) * jnp.diff(floating)
        return second_difference(held - 300), jnp.diff(jnp.pad(flux, 1)) + m

    model = dp.Steady(residual, (np.zeros(size), np.zeros(size)))
    for source in (1.0, 1e-12):
        assert "singular" in model.solve(source).message


def test_a_jacobian_that_is_singular_at_the_guess():
    model = dp.Steady(lambda u, m: (u / m[1]) ** 3 - m[0], 0.0)
    for unit in (1.0, 1e-12, 1e12):
        assert model(np.array([8.0, unit])) == pytest.approx(2 * unit, abs=0)
    assert model(np.array([-8.0, 1.0])) == pytest.approx(-2)


def test_the_derivative_after_a_continuation():
    model = dp.Steady(lambda u, m: u**3 - m, 0.0)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(model))(8.0), [2, 1 / 12])


def test_newtons_cycle_is_left():
    assert dp.Steady(lambda u, m: u**3 - 2 * u + m, 0.0)(2.0) == pytest.approx(
        brentq(lambda u: u**3 - 2 * u + 2, -3, 0)
    )


@slow
def test_degenerate_diffusion_from_zero():
    x = np.linspace(0, 1, 402)[1:-1]
    model = dp.Steady(lambda u, m: second_difference(u**2) + m, 0 * x)
    np.testing.assert_allclose(model(8.0), np.sqrt(4 * x * (1 - x)), rtol=1e-8)


@slow
@pytest.mark.parametrize("compiled", [False, True])
def test_a_hyperelastic_block_is_compressed_from_rest(compiled):
    """Between frictionless plates the stretches are uniform."""

    def neo_hookean(u, v, modulus):
        stretch = jnp.eye(2) + u.grad
        inverse, volume = jnp.linalg.inv(stretch).T, jnp.linalg.det(stretch)
        return modulus * jnp.sum((stretch - inverse + 1.5 * jnp.log(volume) * inverse) * v.grad)

    mesh = fem.rectangle(16, 16)
    x, y = mesh.points.T
    space, held = fem.Space(mesh), np.stack([x == 0, (y == 0) | (y == 1)], axis=1)

    def residual(u, m):
        prescribed = jnp.stack([0 * x, -m[1] * y], axis=1)
        inner = space.residual(neo_hookean, jnp.where(held, prescribed, u), m[0])
        return jnp.where(held, u - prescribed, inner)

    model = dp.Steady(residual, 0 * mesh.points)
    u = (jax.jit(model) if compiled else model)(np.array([1e9, 0.1]))
    width = brentq(lambda a: a**2 - 1 + 1.5 * np.log(0.9 * a), 1, 2)
    np.testing.assert_allclose(u, mesh.points * [width - 1, -0.1], atol=1e-10)


def test_a_failure_in_single_precision_says_how_to_switch():
    with jax.enable_x64(False):
        solution = dp.Steady(lambda u, m: second_difference(u) + m, np.zeros(20_000)).solve(8.0)
        assert not solution.success
        assert 'configure(precision="double")' in solution.message
    assert dp.Steady(lambda u, m: second_difference(u) + m, np.zeros(20_000))(
        8.0
    ).max() == pytest.approx(1)


def test_the_hessian_of_a_state_that_is_linear_in_the_parameters():
    model = dp.Steady(lambda u, m: 2 * u - m, np.zeros(2))
    np.testing.assert_array_equal(jax.hessian(model)(np.ones(2)), np.zeros((2, 2, 2)))
    curvature = jax.hessian(lambda m: model(m) @ model(m))(np.ones(2))
    np.testing.assert_allclose(curvature, np.eye(2) / 2)
