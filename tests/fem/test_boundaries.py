import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem

from difphys import InputError, fem
from difphys.linalg import sparse_jacobian


def test_names_and_predicates_pick_the_same_boundary():
    mesh = fem.rectangle(3, 2, size=(3, 5))
    for where in (["left", "top", "left"], lambda x: (x[0] == 0) | (x[1] == 5)):
        length = jax.jit(lambda b: b.integrate(lambda: 1.0))(fem.Boundary(mesh, where))
        assert length == pytest.approx(8)
        np.testing.assert_array_equal(
            np.flatnonzero(fem.Dirichlet(mesh, where).fixed), [0, 4, 8, 9, 10, 11]
        )


def test_the_rim_of_a_surface_has_its_normal_in_the_surface():
    flat = fem.rectangle(2, 2)
    axes = np.array([[0.6, 0, 0.8], [0, 1, 0]])
    mesh = fem.Mesh(flat.points @ axes, flat.cells, boundaries=flat.boundaries)
    normal = jax.jit(lambda b: b.integrate(lambda f: f.normal, fem.per_node(mesh.points)))
    np.testing.assert_allclose(normal(fem.Boundary(mesh, "right")), axes[0], atol=1e-15)


def test_prescribed_values_can_be_traced():
    mesh = fem.interval(3)
    ends = fem.Dirichlet(mesh)
    jacobian = jax.jacfwd(lambda g: ends.residual(lambda u: u * u.sum(), np.ones(4), g))
    np.testing.assert_array_equal(jax.jit(jacobian)(3.0), [-1, 2, 2, -1])


def test_a_condition_on_all_components_combines_with_one_on_some():
    mesh = fem.rectangle(1, 1)
    both = fem.Dirichlet(mesh, "left") | fem.Dirichlet(mesh, "top", [False, True])
    imposed = both.impose(np.zeros((4, 2)), np.array([1.0, 2.0]))
    np.testing.assert_array_equal(imposed, [[1, 2], [0, 0], [1, 2], [0, 2]])


@pytest.mark.parametrize("condition", [fem.Dirichlet, fem.Boundary])
@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("inlet", "no boundary 'inlet'; it has 'left', 'right'"),
        (lambda x: x[0] > 2, "holds no"),
        (lambda x: x[:, 0] == 0, "one boolean per node"),
    ],
)
def test_a_bad_choice_of_boundary_is_explained(condition, where, message):
    with pytest.raises(InputError, match=message):
        condition(fem.rectangle(2, 2), where)


def test_a_predicate_fixes_nodes_inside_the_mesh_too():
    mesh = fem.rectangle(4, 4)
    fixed = fem.Dirichlet(mesh, lambda x: x[0] == 0.5).fixed
    np.testing.assert_array_equal(fixed, mesh.points[:, 0] == 0.5)


def test_the_gradient_on_a_boundary_is_that_of_the_cell(distorted, kind):
    mesh = distorted(kind, 3)
    slope = np.array([2.0, -3, 5])[: mesh.dim]

    def parts(u):
        flux = u.grad @ u.normal
        return jnp.stack([u.grad, u.tangential_grad + flux * u.normal, flux * u.x])

    integrate = jax.jit(lambda boundary, u: boundary.integrate(parts, fem.per_node(u)))
    area = 2 * mesh.dim
    found = integrate(fem.Boundary(mesh), mesh.points @ slope)
    np.testing.assert_allclose(found, [area * slope, area * slope, slope])


def test_the_flux_over_the_rim_of_a_surface(distorted):
    flat, axes = distorted("mixed", 3), np.array([[0.6, 0, 0.8], [0, 1, 0]])
    mesh = fem.Mesh(flat.points @ axes, flat.cells, boundaries=flat.boundaries)
    flux = jax.jit(lambda b, u: b.integrate(lambda u: u.grad @ u.normal, fem.per_node(u)))
    found = flux(fem.Boundary(mesh, "right"), mesh.points * [1, 2, 3])
    np.testing.assert_allclose(found, axes[0] * [1, 2, 3], atol=1e-14)


@pytest.mark.parametrize(
    "kind", ["quad", *(pytest.param(k, marks=pytest.mark.slow) for k in ("triangle", "tetra"))]
)
def test_nitsche_terms_match_scikit_fem(distorted, kind):
    mesh = distorted(kind, 2)
    other, element = {
        "quad": (skfem.MeshQuad, skfem.ElementQuad1),
        "triangle": (skfem.MeshTri, skfem.ElementTriP1),
        "tetra": (skfem.MeshTet, skfem.ElementTetP1),
    }[kind]
    basis = skfem.FacetBasis(other(mesh.points.T, mesh.cells[kind].T), element(), intorder=3)

    @skfem.BilinearForm
    def theirs(u, v, w):
        return 7 * u * v - (u.grad * w.n).sum(0) * v - 2 * u * (v.grad * w.n).sum(0)

    def ours(u, v):
        return (7 * u.value - u.grad @ u.normal) * v.value - 2 * u.value * v.grad @ v.normal

    boundary, expected = fem.Boundary(mesh, quadrature=3), theirs.assemble(basis).toarray()
    u = np.cos(np.arange(mesh.num_nodes))
    np.testing.assert_allclose(boundary.matrix(ours).to_scipy().toarray(), expected, atol=1e-12)
    np.testing.assert_allclose(jax.jit(lambda u: boundary.residual(ours, u))(u), expected @ u)


def test_terms_without_the_whole_gradient_couple_only_the_boundary():
    mesh = fem.rectangle(3, 2)
    top, u = fem.Boundary(mesh, "top"), np.ones(mesh.num_nodes)

    def form(u, v, k):
        return k.grad[1] * u.value * v.value + u.tangential_grad @ v.tangential_grad

    k = fem.per_node(6 * mesh.points[:, 1])
    mass = (np.diag([2.0, 4, 4, 2]) + np.eye(4, k=1) + np.eye(4, k=-1)) / 3
    stiffness = 3 * (np.diag([1.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1))
    for matrix in (
        top.matrix(form, k),
        sparse_jacobian(jax.jit(lambda u: top.residual(form, u, k)), u),
    ):
        assert matrix.pattern.nnz == 10
        np.testing.assert_allclose(matrix.to_scipy().toarray()[8:, 8:], mass + stiffness)
