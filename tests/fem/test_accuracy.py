import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from difphys import fem


@eqx.filter_jit
def errors(space, u, exact):
    """The errors in L2 and in the H1 seminorm."""

    def squares(u):
        slope = u.grad - jax.grad(exact)(u.x)
        return jnp.array([(u.value - exact(u.x)) ** 2, slope @ slope])

    return jnp.sqrt(space.integrate(squares, fem.per_node(u)))


def test_convergence_rates_on_distorted_cells(distorted, solve, kind):
    def exact(x):
        return jnp.sin(x[0] + 1) * jnp.exp(x[-1] / 2)

    def form(u, v):
        source = exact(u.x) - jnp.trace(jax.hessian(exact)(u.x))
        return u.grad @ v.grad + (u.value - source) * v.value

    coarse = distorted(kind, 3).refined()
    measured = []
    for mesh in (coarse, coarse.refined()):
        values = jax.jit(jax.vmap(exact))(mesh.points)
        u = solve(fem.Space(mesh), form, fem.Dirichlet(mesh).fixed, values)
        measured.append(errors(fem.Space(mesh, quadrature=4), u, exact))
    np.testing.assert_allclose(np.log2(measured[0] / measured[1]), [2, 1], atol=0.1)


def test_patch_a_linear_field_balances_its_own_boundary_flux(distorted, kind):
    mesh = distorted(kind, 3)
    rng = np.random.default_rng(0)
    tensor, slope = rng.random((mesh.dim, mesh.dim)), rng.random(mesh.dim)

    @jax.jit
    def sides(space, boundary, u):
        inside = space.residual(lambda u, v, k: v.grad @ k @ u.grad, u, tensor)
        return inside, boundary.residual(lambda u, v: u.normal @ tensor @ slope * v.value, u)

    inside, flux = sides(fem.Space(mesh), fem.Boundary(mesh), mesh.points @ slope + 1)
    assert np.abs(flux).max() > 0.01
    np.testing.assert_allclose(inside, flux, atol=1e-14)


def test_convergence_on_a_sphere(solve):
    # The function x y is an eigenfunction of the Laplace-Beltrami operator, with eigenvalue -6.
    def form(u, v):
        return u.grad @ v.grad + (u.value - 7 * u.x[0] * u.x[1] / (u.x @ u.x)) * v.value

    cube = fem.box(1, 1, 1, element="hexahedron")
    sides = np.concatenate([side["quad"] for side in cube.boundaries.values()])
    triangles = np.concatenate([sides[:3, :3], sides[:3, [0, 2, 3]]])
    mesh = fem.Mesh(cube.points - 0.5, {"triangle": triangles, "quad": sides[3:]})
    measured = []
    for level in range(4):
        mesh = mesh.refined()
        mesh = fem.Mesh(mesh.points / np.linalg.norm(mesh.points, axis=1)[:, None], mesh.cells)
        if level >= 2:
            u = solve(fem.Space(mesh), form, np.zeros(mesh.num_nodes, dtype=bool), 0)
            measured.append(np.sqrt(np.mean((u - mesh.points[:, 0] * mesh.points[:, 1]) ** 2)))
    assert np.log2(measured[0] / measured[1]) == pytest.approx(2, abs=0.15)


def dense_solution(residual, shape):
    @jax.jit
    def system(zero):
        return jax.jacfwd(residual)(zero).reshape(zero.size, -1), residual(zero).ravel()

    jacobian, offset = system(np.zeros(shape))
    np.testing.assert_allclose(jacobian, jacobian.T, atol=1e-13)
    return np.linalg.solve(jacobian, -np.asarray(offset)).reshape(shape)


@pytest.mark.parametrize("element", ["tetra", "hexahedron"])
def test_a_bar_under_tension_follows_hookes_law(distorted, element):
    mesh, young, poisson, load = distorted(element, 2), 10.0, 0.3, 0.5
    shear, lame = young / (2 + 2 * poisson), young * poisson / (1 + poisson) / (1 - 2 * poisson)
    space, end = fem.Space(mesh), fem.Boundary(mesh, "right")
    rollers = (
        fem.Dirichlet(mesh, "left", [True, False, False])
        | fem.Dirichlet(mesh, "bottom", [False, True, False])
        | fem.Dirichlet(mesh, lambda x: x[2] == 0, [False, False, True])
    )

    def elasticity(u, v):
        stress = shear * (u.grad + u.grad.T) + lame * jnp.trace(u.grad) * jnp.eye(3)
        return jnp.sum(stress * v.grad)

    def forces(u):
        return space.residual(elasticity, u) - end.residual(lambda u, v: load * v.value[0], u)

    shift = np.array([0.1, 0.2, 0.3])
    u = dense_solution(lambda u: rollers.residual(forces, u, shift), mesh.points.shape)
    strain = load / young * np.array([1, -poisson, -poisson])
    np.testing.assert_allclose(u, mesh.points * strain + shift, atol=1e-13)


def test_two_layers_with_a_robin_end_act_as_resistances_in_series():
    mesh = fem.rectangle(4, 2, size=(2, 1))
    mesh = mesh.with_regions(np.where(mesh.centers[:, 0] < 1, 9, 4))
    conductivity = fem.per_region([5.0, 2.0])
    space, end = fem.Space(mesh), fem.Boundary(mesh, lambda x: x[0] == 2)
    heated = fem.Dirichlet(mesh, "left")

    def balance(u):
        inside = space.residual(lambda u, v, k: k * u.grad @ v.grad, u, conductivity)
        return inside + end.residual(lambda u, v, k: 3 * k * u.value * v.value, u, conductivity)

    u = dense_solution(lambda u: heated.residual(balance, u, 1.0), mesh.num_nodes)
    flux = 1 / (1 / 2 + 1 / 5 + 1 / 15)
    expected = np.interp(mesh.points[:, 0], [0, 1, 2], [1, 1 - flux / 2, flux / 15])
    np.testing.assert_allclose(u, expected, atol=1e-13)
