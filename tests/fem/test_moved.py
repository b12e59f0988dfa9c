"""Derivatives with respect to the mesh, and to the points of a probe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp
from difphys import fem


def form(u, v):
    return (1 + u.x[0]) * u.grad @ v.grad + u.value**2 * v.value


def on_boundary(u, v):
    return (u.grad @ u.normal + u.normal[0] * u.value) * v.value


@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_a_moved_space_is_that_of_the_moved_mesh(distorted, kind):
    mesh = distorted(kind, 2)
    shift = 0.1 * np.sin(3 * mesh.points[:, ::-1])
    other = fem.Space(fem.Mesh(mesh.points + shift, mesh.cells), order=2)
    space = fem.Space(mesh, order=2)
    u = np.random.default_rng(0).normal(size=space.num_nodes)

    @jax.jit
    def both(space, boundary):
        return space.residual(form, u) + boundary.residual(on_boundary, u), space.points

    wanted = both(other, fem.Boundary(other))
    for boundary in (fem.Boundary(space).moved(shift), fem.Boundary(space.moved(shift))):
        for a, b in zip(both(space.moved(shift), boundary), wanted, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-12)


def test_the_perimeter_has_its_first_and_second_derivatives():
    mesh = fem.rectangle(2, 2)
    boundary, shear = fem.Boundary(mesh), mesh.points[:, ::-1] * [1, 0]

    def perimeter(s):
        return boundary.moved(s * shear).integrate(lambda: 1.0)

    slope, bend = jax.jit(jax.value_and_grad(jax.grad(perimeter)))(0.75)
    assert [slope, bend] == pytest.approx([2 * 0.75 / 1.25, 2 / 1.25**3])


def test_spaces_that_are_moved_apart_do_not_mix():
    space, points = fem.Space(fem.interval(2)), fem.interval(2).points

    def length(a, b):
        return fem.Mixed(space.moved(a * points), space.moved(b * points)).integrate(lambda: 1.0)

    assert jax.jit(length)(0.5, 0.5) == pytest.approx(1.5)
    assert np.isnan(jax.jit(length)(0.0, 0.5))
    with pytest.raises(dp.InputError, match="not moved alike"):
        length(0.0, 0.5)


def rod():
    """-u'' = 1, whose solution peaks at an eighth of the length squared."""
    space = fem.Space(fem.interval(4), order=2)
    ends, points = fem.Dirichlet(space), space.mesh.points

    def residual(u, length):
        moved = space.moved((length - 1) * points)
        return ends.residual(lambda u: moved.residual(lambda u, v: u.grad @ v.grad - v.value, u), u)

    return dp.Steady(residual, space.zeros())


def test_an_inverted_cell_is_a_failure_from_which_a_fit_backs_off():
    model = rod()
    assert model(2.0).max() == pytest.approx(0.5)
    solution = model.solve(-2.0)
    assert not solution.success
    assert "inverted cell" in solution.message
    # Gauss-Newton's first step would be to a negative length, whose mirror image would fit as well.
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: jnp.log(8 * u[2]), np.log(0.01)))
    result = dp.minimize(problem, 1.0)
    assert result.converged
    assert result.params == pytest.approx(0.1)


@pytest.mark.parametrize("cell", ["triangle", "quad"])
def test_a_probe_is_differentiable_in_its_points(distorted, cell):
    def exact(x):
        return x[0] ** 2 + 3 * x[0] * x[1]

    space, x = fem.Space(distorted(cell, 3), order=2), np.array([0.43, 0.78])
    u = space.interpolate(exact)

    def derivatives(function):
        return jax.jit(lambda x: (jax.grad(function)(x), jax.hessian(function)(x)))(x)

    for a, b in zip(derivatives(lambda x: fem.Probe(space, x)(u)), derivatives(exact), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


def test_a_probe_sees_the_mesh_move_beneath_it():
    space = fem.Space(fem.interval(3), order=2)
    u = space.interpolate(lambda x: x[0] ** 2)

    @jax.jit
    @jax.value_and_grad
    def value(shift):
        return fem.Probe(space.moved(shift + 0 * space.mesh.points), [0.5])(u)

    assert value(0.1) == pytest.approx((0.16, -0.8))
    assert np.isnan(value(0.7)[0])
