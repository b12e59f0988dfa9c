"""Schemes in time: their orders, and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp
from difphys import fem

LINE = fem.Space(fem.interval(4), order=2)
X = np.asarray(LINE.points[:, 0])


def mass(u, v, density):
    return density * u.value * v.value


def exact(x, t):
    """The space holds it, so all the error is that of the steps."""
    return (1 + x**2) * jnp.cos(3 * t + 1)


def rate(t, order):
    return 3**order * jnp.cos(3 * t + 1 + order * np.pi / 2)


def forced(scheme, steps, **options):
    def form(u, v, t):
        change = 2 * rate(t, 2) + 0.5 * rate(t, 1) if scheme == "newmark" else 2 * rate(t, 1)
        return u.grad @ v.grad - ((1 + u.x[0] ** 2) * change - 2 * rate(t, 0)) * v.value

    if scheme == "newmark":
        options |= {"velocity": (1 + X**2) * rate(0, 1), "damping": lambda u, v, _: mass(u, v, 0.5)}
    return fem.transient(
        LINE,
        mass,
        lambda u, m, t: LINE.residual(form, u, t),
        exact(X, 0),
        1 / steps,
        steps,
        scheme=scheme,
        coefficients=lambda m: (m,),
        dirichlet=fem.Dirichlet(LINE),
        values=lambda m, t: lambda x: exact(x[0], t),
        **options,
    )


@pytest.mark.parametrize(
    ("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2), ("bdf2", 2), ("newmark", 2)]
)
def test_a_scheme_shows_its_order(scheme, order):
    errors = [abs(forced(scheme, n, save="last")(2.0) - exact(X, 1)).max() for n in (160, 320)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    assert "; symmetric" in forced(scheme, 40).describe(2.0)
    assert "set up once" in forced(scheme, 40).describe(2.0)


@pytest.mark.slow
def test_a_density_is_fitted_through_a_scheme_with_history():
    model = forced("bdf2", 8, save=[1, 8], sparsity=LINE.mass_matrix().pattern)
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, model(2.0), 0.01), positive=True)
    assert dp.check(problem, 3.0).passed
    assert jax.grad(problem.objective)(3.0) == pytest.approx(dp.Reduced(problem, 3.0).gradient)
    result = dp.minimize(problem, 3.0)
    assert result.params == pytest.approx(2)
    assert result.state.shape == (2, LINE.num_nodes)


@pytest.mark.parametrize("scheme", ["bdf2", "crank-nicolson"])
def test_a_field_without_mass_needs_no_consistent_start(scheme):
    """u' = -w and w = u, from w = 0."""
    both = fem.Mixed(LINE, LINE)

    def form(fields, tests):
        (u, w), (v, q) = fields, tests
        return w.value * v.value + (w.value - u.value) * q.value

    def error(steps):
        parts = both, lambda u, v: u[0].value * v[0].value, lambda u, m, t: both.residual(form, u)
        model = fem.transient(*parts, (1 + 0 * X, 0 * X), 1 / steps, steps, scheme=scheme)
        return abs(model(0.0)[1][-1] - np.exp(-1)).max()

    assert np.log2(error(40) / error(80)) == pytest.approx(2, abs=0.1)


def test_newmark_keeps_its_digits_over_many_short_steps():
    with jax.enable_x64(False):
        space, form = fem.Space(fem.interval(1)), lambda u, v: u.value * v.value
        parts = space, form, lambda u, m, t: space.residual(form, u), np.ones(2)
        end = fem.transient(*parts, 1e-4, 10_000, scheme="newmark", save="last")(0.0)
    np.testing.assert_allclose(end, np.cos(1), atol=10_000 * np.finfo("f").eps)


def test_newmark_is_of_second_order_for_a_field_with_damping_alone():
    both = fem.Mixed(LINE, LINE)
    first, second = (lambda u, v, k=k: u[k].value * v[k].value for k in (0, 1))

    def error(steps):
        parts = both, first, lambda u, m, t: both.residual(lambda *a: first(*a) + second(*a), u)
        options = {"scheme": "newmark", "damping": second, "save": "last"}
        u, p = fem.transient(*parts, [1 + 0 * X] * 2, 1 / steps, steps, **options)(0.0)
        return np.array([u[0] - np.cos(1), p[0] - np.exp(-1)])

    assert error(20) / error(40) == pytest.approx([4, 4], abs=0.1)


def test_terzaghis_consolidation():
    mesh, modulus, permeability, load = fem.rectangle(1, 16, (1, 10)), 3e7, 1e-9, 1e5
    solid, fluid = fem.Space(mesh, order=2), fem.Space(mesh)
    both, top = fem.Mixed(solid, fluid), fem.Boundary(solid, "top")

    def biot(fields, tests, k):
        (u, p), (v, q) = fields, tests
        stress = modulus / 3 * (u.grad + u.grad.T + u.div * jnp.eye(2))
        return jnp.sum(stress * v.grad) - p.value * v.div + k * p.grad @ q.grad

    def residual(state, k, t):
        forces, flows = both.residual(biot, state, k)
        return forces + top.residual(lambda u, v: load * v.value[1], state[0]), flows

    walls = fem.Dirichlet(solid, "bottom") | fem.Dirichlet(solid, ["left", "right"], [True, False])
    held = both.dirichlet(walls, fem.Dirichlet(fluid, "top"))
    start, end = (solid.zeros(2), fluid.zeros()), 0.3 * 100 / (permeability * modulus)
    model = fem.transient(
        both, lambda u, v: u[0].div * v[1].value, residual, start, end / 40, 40, dirichlet=held
    )
    u, p = model(permeability)
    waves = (np.arange(50) + 0.5) * np.pi
    decay = 2 / waves * np.exp(-0.3 * waves**2)
    depth = 1 - mesh.points[:, 1] / 10
    np.testing.assert_allclose(p[-1] / load, np.sin(np.outer(depth, waves)) @ decay, atol=2e-3)
    settlement = load * 10 / modulus * (1 - np.sum(decay / waves))
    assert -u[-1, :, 1].min() == pytest.approx(settlement, rel=2e-3)


def test_a_wave_function_keeps_its_norm():
    def residual(u, m, t):
        return LINE.residual(lambda u, v: 1j * m * u.grad @ v.grad, u)

    parts = LINE, lambda u, v: u.value * v.value, residual, np.cos(np.pi * X)
    u = fem.transient(*parts, 0.002, 50, scheme="crank-nicolson")(1.0)
    np.testing.assert_allclose(u[-1], u[0] * np.exp(-0.1j * np.pi**2), atol=3e-3)
    matrix = LINE.mass_matrix().to_scipy()
    assert np.vdot(u[-1], matrix @ u[-1]) == pytest.approx(np.vdot(u[0], matrix @ u[0]), rel=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"scheme": "rk4"}, "one of backward-euler"), ({"velocity": X}, "newmark"), ({}, "length 9")],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(dp.InputError, match=words):
        fem.transient(LINE, mass, lambda u, m, t: u, np.zeros(5), 0.1, 3, **options)(1.0)
