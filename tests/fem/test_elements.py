"""Lagrange elements of each order on each cell: rates, and scikit-fem's matrices."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from skfem.helpers import dot, grad

from difphys import InputError, fem

CELLS = {"line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}


def unit(cell, n):
    if cell == "line":
        return fem.interval(n)
    return (fem.rectangle if CELLS[cell] == 2 else fem.box)(*[n] * CELLS[cell], element=cell)


def shuffled(mesh):
    """With the nodes in no order, so that neighbors see their edges and faces in all turns."""
    order = np.random.default_rng(0).permutation(mesh.num_nodes)
    return fem.Mesh(mesh.points[np.argsort(order)], {k: order[c] for k, c in mesh.cells.items()})


def exact(x):
    return jnp.sin(x @ jnp.array([1.3, 0.9, 0.7])[: len(x)] + 0.4)


def screened(u, v):
    return u.grad @ v.grad + u.value * v.value


@jax.jit
def loads(space, boundary):
    def source(u, v):
        return (exact(u.x) - jnp.trace(jax.hessian(exact)(u.x))) * v.value

    def flux(u, v):
        return jax.grad(exact)(u.x) @ u.normal * v.value

    return space.residual(source, space.zeros()) + boundary.residual(flux, space.zeros())


@jax.jit
def errors(space, u):
    def squares(u):
        slope = u.grad - jax.grad(exact)(u.x)
        return jnp.array([(u.value - exact(u.x)) ** 2, slope @ slope])

    return jnp.sqrt(space.integrate(squares, fem.per_node(u)))


def rates(meshes, order):
    """In the L2 norm and the H1 seminorm."""
    found = []
    for mesh in meshes:
        space = fem.Space(mesh, order=order, quadrature=2 * order + 2)
        u = spsolve(space.matrix(screened).to_scipy(), np.array(loads(space, fem.Boundary(space))))
        found.append(errors(space, u))
    return np.log2(found[0] / found[1])


@pytest.mark.parametrize(
    ("cell", "order"),
    [
        pytest.param(cell, order, marks=[pytest.mark.slow] * (CELLS[cell] == 3))
        for cell, order in itertools.product(CELLS, [2, 3])
    ],
)
def test_an_element_converges_at_its_rate(cell, order):
    n = 3 if CELLS[cell] == 3 else 5
    found = rates([shuffled(unit(cell, k)) for k in (n, 2 * n)], order)
    assert found == pytest.approx([order + 1, order], abs=0.2)


def sector(x):
    return np.array([(1 + x[0]) * np.cos(x[1]), (1 + x[0]) * np.sin(x[1]), *x[2:]])


def bubble(x):
    """It vanishes on the true arcs, so a boundary that misses them shows as an error."""
    square = x[0] ** 2 + x[1] ** 2
    return (square - 1) * (4 - square) * exact(x)


@pytest.mark.parametrize(
    ("cell", "order"),
    [
        ("triangle", 2),
        ("quad", 3),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("triangle", 3), ("quad", 2)]
            + [(cell, order) for cell in ("tetra", "hexahedron") for order in (2, 3)]
        ),
    ],
)
def test_the_rate_holds_on_a_curved_boundary(cell, order):
    @jax.jit
    def load(space, sides):
        zeros = space.zeros()
        inside = space.residual(lambda u, v: -jnp.trace(jax.hessian(bubble)(u.x)) * v.value, zeros)
        return inside + sides.residual(
            lambda u, v: jax.grad(bubble)(u.x) @ u.normal * v.value, zeros
        )

    found = []
    for n in (3, 6) if CELLS[cell] == 3 else (6, 12):
        space = fem.Space(unit(cell, n).mapped(sector), order=order, quadrature=2 * order + 2)
        free, u = (
            ~np.array(fem.Dirichlet(space, ["left", "right"]).fixed),
            np.zeros(space.num_nodes),
        )
        matrix = space.matrix(lambda u, v: u.grad @ v.grad).to_scipy()
        u[free] = spsolve(matrix[free][:, free], np.array(load(space, fem.Boundary(space)))[free])
        square = jax.jit(lambda s, u: s.integrate(lambda u: (u.value - bubble(u.x)) ** 2, u))
        found.append(square(space, fem.per_node(u)) ** 0.5)
    assert np.log2(found[0] / found[1]) == pytest.approx(order + 1, abs=0.25)


THEIRS = {
    ("line", 2): (skfem.MeshLine, skfem.ElementLineP2),
    ("triangle", 0): (skfem.MeshTri, skfem.ElementTriP0),
    ("triangle", 2): (skfem.MeshTri, skfem.ElementTriP2),
    ("triangle", 3): (skfem.MeshTri, skfem.ElementTriP3),
    ("quad", 2): (skfem.MeshQuad, skfem.ElementQuad2),
    ("tetra", 2): (skfem.MeshTet, skfem.ElementTetP2),
    ("hexahedron", 2): (skfem.MeshHex, skfem.ElementHex2),
}


def assert_same_matrix(space, basis):
    gaps, theirs = KDTree(basis.doflocs.T).query(np.asarray(space.points))
    assert gaps.max() < 1e-12
    assert len(set(theirs)) == basis.N
    wanted = skfem.BilinearForm(
        lambda u, v, w: (1 + w.x[0]) * dot(grad(u), grad(v)) + u.grad[0] * v + u * v
    ).assemble(basis)
    found = space.matrix(
        lambda u, v: (1 + u.x[0]) * u.grad @ v.grad + (u.grad[0] + u.value) * v.value
    )
    difference = found.to_scipy() - sp.csr_array(wanted)[theirs][:, theirs]
    assert abs(difference).max() < 1e-12 * abs(wanted).max()


@pytest.mark.parametrize(("cell", "order"), THEIRS)
def test_matrices_are_scikit_fems(cell, order):
    plain = unit(cell, 2)
    points = plain.points + np.random.default_rng(0).uniform(-0.08, 0.08, plain.points.shape)
    nodes, (mesh, element) = plain.cells[cell], THEIRS[cell, order]
    turned = nodes[:, [0, 4, 3, 1, 7, 5, 2, 6]] if cell == "hexahedron" else nodes
    basis = skfem.Basis(mesh(points.T.copy(), turned.T.copy()), element(), intorder=7)
    assert_same_matrix(fem.Space(fem.Mesh(points, plain.cells), order=order, quadrature=7), basis)


def test_a_curved_mesh_from_a_file_gives_scikit_fems_matrix(data):
    from difphys import io

    path = data / "formats/meshes/quadratic_tri.msh"
    mesh = io.read_mesh(path)
    space = fem.Space(mesh, order=2, quadrature=19)
    assert_same_matrix(space, skfem.Basis(skfem.Mesh.load(path), skfem.ElementTriP2(), intorder=19))
    np.testing.assert_array_equal(space.points, mesh.points)


def test_cubic_triangles_and_quadrilaterals_join():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0.5]]
    space = fem.Space(fem.Mesh(points, {"quad": [[0, 1, 2, 3]], "triangle": [[2, 4, 1]]}), order=3)
    assert space.num_nodes == 16 + 10 - 4
    u = space.interpolate(lambda x: x[0] ** 2 * x[1])
    found = fem.Probe(space, [[0.3, 0.8], [1.4, 0.6]])(u)
    np.testing.assert_allclose(found, [0.072, 1.176])


def test_fields_go_between_spaces():
    mesh = unit("triangle", 3)
    linear, quadratic, cells = (fem.Space(mesh, order=k) for k in (1, 2, 0))
    u = quadratic.project(lambda x: jnp.array([x[0] * x[1], 1e-30 * x[0]]))
    x, y = np.asarray(quadratic.points).T
    np.testing.assert_allclose(u * np.array([1, 1e30]), np.c_[x * y, x], atol=1e-10)
    field = fem.per_node(u[:, 0], quadratic)
    np.testing.assert_allclose(linear.interpolate(field), mesh.points.prod(axis=1), atol=1e-10)
    assert mesh.volumes @ cells.project(field) == pytest.approx(0.25)
    product = jax.jit(lambda: linear.integrate(lambda f: f.grad[0], field))()
    assert product == pytest.approx(0.5)


def test_values_at_quadrature_points_go_back_into_a_form():
    space = fem.Space(unit("quad", 2), order=2)
    u = fem.per_node(space.interpolate(lambda x: x[0] ** 2 * x[1]))
    slopes = jax.jit(lambda: space.evaluate(lambda u: u.grad, u))()
    assert slopes.shape == (space.num_points, 2)
    found = jax.jit(lambda: space.integrate(lambda g, u: g * u.x, fem.per_point(slopes), u))()
    np.testing.assert_allclose(found, [1 / 3, 1 / 6])


def test_lumped_masses_are_positive_where_row_sums_are_not():
    space = fem.Space(unit("triangle", 2), order=2)
    assert space.node_integrals().min() == pytest.approx(0, abs=1e-15)
    assert space.lumped_mass().min() > 0
    assert space.lumped_mass().sum() == pytest.approx(1)


@pytest.mark.parametrize(("cell", "order"), [("triangle", 1), ("quad", 2)])
def test_the_interior_penalty_method_converges(cell, order):
    def between(u, v):
        penalty = 10 * order**2 / u.cell_size * u.jump.value * v.jump.value
        return penalty - (u.mean.grad * v.jump.value + v.mean.grad * u.jump.value) @ u.normal

    found = []
    for n in (4, 8):
        space = fem.Space(shuffled(unit(cell, n)), order=order, continuous=False, quadrature=6)
        matrix = space.matrix(screened).to_scipy() + fem.Interior(space).matrix(between).to_scipy()
        found.append(errors(space, spsolve(matrix, np.array(loads(space, fem.Boundary(space))))))
    assert np.log2(found[0] / found[1]) == pytest.approx([order + 1, order], abs=0.2)


def test_mistakes_with_spaces_are_named():
    mesh = unit("triangle", 2)
    linear, quadratic = fem.Space(mesh), fem.Space(mesh, order=2)
    with pytest.raises(InputError, match="order of the elements is from 1 to 3"):
        fem.Space(mesh, order=4)
    with pytest.raises(InputError, match=r"length 25, but they have shape \(9,\).*another space"):
        quadratic.residual(screened, linear.zeros())
    with pytest.raises(InputError, match="length 9"):
        quadratic.integrate(lambda f: f.value, fem.per_node(quadratic.zeros(), linear))
    stretched = fem.Space(fem.rectangle(2, 2, (2, 1)))
    with pytest.raises(InputError, match="different meshes"):
        fem.Mixed(quadratic, stretched)
    with pytest.raises(InputError, match="different meshes"):
        quadratic.integrate(lambda f: f.value, fem.per_node(stretched.zeros(), stretched))
