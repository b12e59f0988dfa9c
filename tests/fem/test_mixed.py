"""Saddle points, periodic boundaries and reactions, through the models' default solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from scipy.spatial import KDTree
from skfem.helpers import ddot, div, grad

import difphys as dp
from difphys import fem


def stokes(fields, tests, viscosity):
    (u, p), (v, q) = fields, tests
    return viscosity * jnp.sum(u.grad * v.grad) - p.value * v.div - q.value * u.div


def taylor_hood(mesh):
    return fem.Mixed(fem.Space(mesh, order=2), fem.Space(mesh))


def parabola(x):
    return jnp.array([x[1] * (1 - x[1]), 0])


def channel(**options):
    both = taylor_hood(fem.rectangle(6, 3, (2, 1)))
    velocity, pressure = both.spaces
    walls = both.dirichlet(fem.Dirichlet(velocity), None)

    def residual(state, m):
        return walls.residual(lambda s: both.residual(stokes, s, m), state, (parabola, None))

    guess, mean = (velocity.zeros(2), pressure.zeros()), (None, pressure.node_integrals())
    return both, dp.Steady(residual, guess, zero_mean=mean, **options)


@pytest.mark.parametrize("on_host", [True, False])
def test_poiseuille_flow_with_a_floating_pressure_is_exact(on_host):
    dp.configure(host_callbacks=on_host)
    try:
        both, model = channel()
        u, p = (model if on_host else jax.jit(model))(1e-3)
    finally:
        dp.configure(host_callbacks=True)
    velocity, pressure = both.spaces
    np.testing.assert_allclose(u, velocity.interpolate(parabola), atol=1e-11)
    np.testing.assert_allclose(p, 2e-3 * (1 - pressure.points[:, 0]), atol=1e-13)
    forces = jax.jit(lambda s: both.residual(stokes, s, 1e-3)[0])
    drag = fem.Dirichlet(velocity, "top").reaction(lambda u: forces((u, p)), u).sum(axis=0)[0]
    # The corners' shape functions reach onto the ends, by a sixth of a facet.
    assert drag == pytest.approx(-2e-3 + 2 * 2e-3 / 18)


def test_the_matrix_is_scikit_fems():
    mesh = fem.rectangle(2, 3)
    both = taylor_hood(mesh)
    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    basis = skfem.Basis(
        skfem.MeshTri(mesh.points.T.copy(), mesh.cells["triangle"].T.copy()), element
    )
    theirs = skfem.BilinearForm(
        lambda u, p, v, q, w: 3 * ddot(grad(u), grad(v)) - p * div(v) - q * div(u)
    ).assemble(basis)
    in_u, in_p = basis.split_indices()
    groups = in_u.reshape(-1, 2), in_p[:, None]
    order = np.concatenate(
        [
            dofs[KDTree(basis.doflocs.T[dofs[:, 0]]).query(space.points)[1]].ravel()
            for dofs, space in zip(groups, both.spaces, strict=True)
        ]
    )
    ours = both.matrix(stokes, 3.0, components=(2, None)).to_scipy()
    assert abs(ours - theirs[order][:, order]).max() < 1e-12


def test_a_mixed_form_does_not_lock():
    """At a Poisson's ratio of 0.4999, for a vortex and a dilation that gives a pressure near 1."""
    bulk = 2 * 0.4999 / (1 - 2 * 0.4999)

    def exact(x):
        swirl = jax.grad(lambda x: jnp.sin(2 * x[0]) * jnp.cos(3 * x[1]))(x)
        return jnp.array([swirl[1], -swirl[0]]) + x**2 / bulk

    def stress(slope, pressure):
        return slope + slope.T + pressure * jnp.eye(2)

    def load(x):
        def true(x):
            return stress(jax.jacfwd(exact)(x), bulk * jnp.trace(jax.jacfwd(exact)(x)))

        return -jnp.trace(jax.jacfwd(true)(x), axis1=1, axis2=2)

    def mixed(fields, tests):
        (u, p), (v, q) = fields, tests
        balance = jnp.sum(stress(u.grad, p.value) * v.grad) - load(u.x) @ v.value
        return balance + (u.div - p.value / bulk) * q.value

    def plain(u, v):
        return jnp.sum(stress(u.grad, bulk * u.div) * v.grad) - load(u.x) @ v.value

    both = taylor_hood(fem.rectangle(8, 8))
    space, pressure = both.spaces
    rim, wanted = fem.Dirichlet(space), space.interpolate(exact)
    held = both.dirichlet(rim, None)
    u, _ = dp.Steady(
        lambda s, m: held.residual(lambda s: both.residual(mixed, s), s, (wanted, None)),
        (space.zeros(2), pressure.zeros()),
    )(0.0)
    locked = dp.Steady(
        lambda u, m: rim.residual(lambda u: space.residual(plain, u), u, wanted), space.zeros(2)
    )(0.0)
    assert abs(u - wanted).max() < 1e-3
    assert abs(locked - wanted).max() > 10 * abs(u - wanted).max()


def test_a_doubly_periodic_problem_with_a_floating_level():
    pairs = [("left", "right"), ("bottom", "top")]
    space = fem.Space(fem.rectangle(8, 8, element="quad"), order=2, periodic=pairs)
    assert space.num_nodes == 16**2

    def exact(x):
        return jnp.sin(2 * np.pi * (x[0] + x[1]) + 1)

    def form(u, v):
        return u.grad @ v.grad - 8 * np.pi**2 * exact(u.x) * v.value

    model = dp.Steady(
        lambda u, m: space.residual(form, u), space.zeros(), zero_mean=space.node_integrals()
    )
    np.testing.assert_allclose(model(0.0), space.interpolate(exact), atol=2e-3)


def test_periodic_facets_do_not_depend_on_the_order_of_the_spaces():
    spaces = fem.Space(fem.interval(3)), fem.Space(fem.interval(3), periodic=("left", "right"))
    assert [fem.Interior(fem.Mixed(*s)).num_points for s in (spaces, spaces[::-1])] == [3, 3]


def test_upwinding_across_a_periodic_boundary_keeps_the_mass():
    space = fem.Space(fem.interval(12), order=2, continuous=False, periodic=("left", "right"))
    between = fem.Interior(space)

    def upwind(u, v):
        return (u.mean.value * u.normal[0] + u.jump.value / 2) * v.jump.value

    def residual(u, speed, t):
        return speed * (
            space.residual(lambda u, v: -u.value * v.grad[0], u) + between.residual(upwind, u)
        )

    start = space.interpolate(lambda x: 1 + jnp.sin(2 * np.pi * x[0]))
    parts = space, lambda u, v: u.value * v.value, residual, start
    end = fem.transient(*parts, 1 / 200, 200, scheme="crank-nicolson", save="last")(1.0)
    np.testing.assert_allclose(end, start, atol=5e-3)
    assert space.node_integrals() @ end == pytest.approx(1, abs=1e-12)


def test_a_consistent_flux_is_exact_where_the_gradient_is_not():
    space = fem.Space(fem.rectangle(3, 3, element="quad"))
    left = fem.Dirichlet(space, "left")

    def balance(u):
        return space.residual(lambda u, v: u.grad @ v.grad - v.value, u)

    u = dp.Steady(lambda u, m: left.residual(balance, u), space.zeros())(0.0)
    flux = fem.Boundary(space, "left").consistent_flux(left.reaction(jax.jit(balance), u))
    np.testing.assert_allclose(flux, -1.0 * left.fixed, atol=1e-10)


def _quadratic():
    space = fem.Space(fem.rectangle(3, 3), order=2)
    rim, cells = fem.Dirichlet(space), fem.Space(space.mesh)

    def form(u, v, m):
        return (1 + u.value**2) * u.grad @ v.grad - 10 * m.value * v.value

    def residual(u, m):
        return rim.residual(lambda u: space.residual(form, u, fem.per_node(m, cells)), u)

    return dp.Steady(residual, space.zeros()), cells, lambda u, m: u


def _mixed():
    both = taylor_hood(fem.rectangle(3, 3))
    velocity, cells = both.spaces
    walls = both.dirichlet(fem.Dirichlet(velocity, ["left", "right", "bottom"]), None)

    def form(fields, tests, m):
        return stokes(fields, tests, jnp.exp(m.value / 4)) - 50 * m.value * tests[0].value[0]

    def residual(state, m):
        return walls.residual(lambda s: both.residual(form, s, fem.per_node(m, cells)), state)

    return dp.Steady(residual, (velocity.zeros(2), cells.zeros())), cells, lambda s, m: s[0]


@pytest.mark.slow
@pytest.mark.parametrize("build", [_quadratic, _mixed])
def test_every_method_finds_one_optimum(build):
    model, cells, observe = build()
    truth = 1 + cells.mesh.points[:, 0] * cells.mesh.points[:, 1]
    loss = dp.LeastSquares(observe, observe(model(truth), None), 0.01)
    problem, start = dp.Problem(model, loss, dp.Tikhonov(1.0)), np.ones(len(truth))
    methods = dp.GaussNewton(), dp.Newton(), dp.BlockKKT(), dp.AllAtOnce()
    results = [dp.minimize(problem, start, method) for method in methods]
    assert [result.message for result in results if not result.converged] == []
    for result in results[1:]:
        np.testing.assert_allclose(result.params, results[0].params, atol=1e-3)
    jacobian = jax.jit(jax.jacfwd(lambda m: observe(model(m), m).ravel()))(results[0].params) / 0.01
    covariance = np.linalg.inv(jacobian.T @ jacobian + np.eye(len(truth)))
    posterior = dp.laplace(problem, results[0].params)
    np.testing.assert_allclose(posterior.std, np.diag(covariance) ** 0.5, rtol=1e-4)
