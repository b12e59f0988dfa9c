import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, dot, grad, sym_grad

from difphys import InputError, fem


def diffusion(u, v, k):
    return u.value * v.value + v.grad @ k @ u.grad


def reference_basis(mesh, vector=False):
    ((kind, cells),) = mesh.cells.items()
    mesh_type, order = {
        "triangle": (skfem.MeshTri, [0, 1, 2]),
        "quad": (skfem.MeshQuad, [0, 1, 2, 3]),
        "tetra": (skfem.MeshTet, [0, 1, 2, 3]),
        "hexahedron": (skfem.MeshHex, [0, 4, 3, 1, 7, 5, 2, 6]),
    }[kind]
    other = mesh_type(mesh.points.T.copy(), cells[:, order].T.copy())
    element = skfem.ElementVector(other.elem()) if vector else other.elem()
    return skfem.Basis(other, element, intorder=2)


@pytest.mark.parametrize("element", ["triangle", "quad", "tetra", "hexahedron"])
def test_matrices_equal_those_of_scikit_fem(distorted, element):
    mesh = distorted(element, 2)
    space, basis = fem.Space(mesh), reference_basis(mesh)
    k = np.random.default_rng(0).random(mesh.num_cells)
    matrix = space.matrix(
        lambda u, v, k: k * u.grad @ v.grad + u.grad[0] * v.value, fem.per_cell(k)
    )
    expected = skfem.BilinearForm(
        lambda u, v, _: k[:, None] * dot(grad(u), grad(v)) + grad(u)[0] * v
    ).assemble(basis)
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis).toarray()
    np.testing.assert_allclose(matrix.to_scipy().toarray(), expected.toarray(), atol=1e-13)
    np.testing.assert_allclose(space.mass_matrix().to_scipy().toarray(), mass, atol=1e-15)
    np.testing.assert_allclose(jax.jit(fem.Space.lumped_mass)(space), mass.sum(axis=1))


def test_a_vector_matrix_equals_that_of_scikit_fem(distorted):
    mesh = distorted("quad", 3)
    matrix = fem.Space(mesh).matrix(
        lambda u, v: jnp.sum((u.grad + u.grad.T) * v.grad) + u.grad[0, 1] * v.value[1], components=2
    )
    expected = skfem.BilinearForm(
        lambda u, v, _: 2 * ddot(sym_grad(u), grad(v)) + grad(u)[0, 1] * v[1]
    ).assemble(reference_basis(mesh, vector=True))
    np.testing.assert_allclose(matrix.to_scipy().toarray(), expected.toarray(), atol=1e-13)


def test_a_matrix_is_differentiable_in_its_coefficients(distorted):
    mesh = distorted("mixed", 3)
    space, u = fem.Space(mesh), mesh.points[:, 0]

    def energy(k):
        return u @ (space.matrix(lambda u, v, k: k * u.grad @ v.grad, fem.per_cell(k)) @ u)

    np.testing.assert_allclose(jax.jit(jax.grad(energy))(np.ones(mesh.num_cells)), mesh.volumes)


def test_a_matrix_of_a_traced_space_says_what_to_do():
    with pytest.raises(TypeError, match="outside"):
        jax.jit(fem.Space.mass_matrix)(fem.Space(fem.rectangle(1, 1)))


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_quadrature_is_exact_up_to_its_degree(degree):
    simplex = fem.Mesh(np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2, 3]])
    a, b = degree // 2, degree - degree // 2

    @jax.jit
    def moment(space):
        return space.integrate(lambda p: p.x[0] ** a * p.x[2] ** b, fem.per_node(space.points))

    expected = math.factorial(a) * math.factorial(b) / math.factorial(degree + 3)
    assert moment(fem.Space(simplex, quadrature=degree)) == pytest.approx(expected, rel=1e-13)


def test_all_kinds_of_coefficient_reach_the_function(distorted):
    mesh = distorted("mixed", 3)
    mesh = mesh.with_regions(np.where(np.arange(mesh.num_cells) % 3, 8, -2))
    tensors = np.random.default_rng(0).random((2, 2, 3))

    @jax.jit
    def integrals(space):
        return space.integrate(
            lambda a, c, b, f: a * b * c["scale"] * f.grad[1, 0],
            fem.per_region(tensors),
            {"scale": 3.0},
            fem.per_cell(np.arange(mesh.num_cells)),
            fem.per_node(mesh.points @ [[1, 5], [2, 7]]),
        ), space.integrate(lambda: 1.0)

    weights = 15 * np.arange(mesh.num_cells) * mesh.volumes
    integral, area = integrals(fem.Space(mesh))
    np.testing.assert_allclose(integral, np.tensordot(weights, tensors[1 * (mesh.regions > 0)], 1))
    assert area == pytest.approx(1)


def test_a_nonlinear_residual_is_the_gradient_of_its_energy(distorted):
    space = fem.Space(distorted("mixed", 3))
    u = np.random.default_rng(0).random(space.num_nodes)

    def form(u, v):
        return u.grad @ v.grad / jnp.sqrt(1 + u.grad @ u.grad) + jnp.exp(u.value) * v.value

    def energy(u):
        def density(u):
            return jnp.sqrt(1 + u.grad @ u.grad) + jnp.exp(u.value)

        return space.integrate(density, fem.per_node(u))

    residual = jax.jit(lambda u: space.residual(form, u))(u)
    np.testing.assert_allclose(residual, jax.jit(jax.grad(energy))(u), atol=1e-14)


def test_a_new_space_compiles_nothing(caplog):
    residual = jax.jit(lambda space, u: space.residual(diffusion, u, np.eye(2)))
    u = np.ones(8 * 14)
    residual(fem.Space(fem.rectangle(7, 13)), u)
    with jax.log_compiles():
        mesh = fem.rectangle(7, 13, size=(2, 3))
        space = fem.Space(mesh)
        space.mass_matrix()
        fem.Boundary(mesh), fem.Dirichlet(mesh), fem.Probe(mesh, [1, 1])
        total = np.sum(np.asarray(residual(space, u)))
        assert "Compiling" not in caplog.text
        jax.jit(lambda u: u + 1)(u)
        assert "Compiling" in caplog.text
    assert total == pytest.approx(6)


@pytest.mark.parametrize("x64", [True, False])
def test_single_precision_stays_single_and_accurate_far_from_the_origin(x64):
    near = fem.rectangle(3, 3)
    u = np.random.default_rng(0).random(near.num_nodes)

    @eqx.filter_jit
    def results(space, u):
        residual = space.residual(diffusion, u, fem.per_region(np.eye(2)[None]))
        return residual, space.integrate(lambda u: u.value, fem.per_node(u))

    expected = results(fem.Space(near), u)
    with jax.enable_x64(x64):
        single = results(fem.Space(fem.Mesh(near.points + 1e5, near.cells)), u.astype(np.float32))
    for result, reference in zip(single, expected, strict=True):
        assert result.dtype == np.float32
        np.testing.assert_allclose(result, reference, atol=2e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.residual(diffusion, np.ones(5), np.eye(2)), "per node.*length 4"),
        (lambda s: s.integrate(lambda k: k, fem.per_region([1.0, 2.0])), "per region.*length 1"),
        (lambda s: s.integrate(lambda k: k, fem.per_cell(1.0)), "per cell.*length 2"),
        (lambda s: s.residual(lambda u, v: u.grad * v.grad, np.ones(4)), "must return a scalar"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        jax.jit(call)(fem.Space(fem.rectangle(1, 1)))
