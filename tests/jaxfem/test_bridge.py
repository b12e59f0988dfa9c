"""The bridge against dense solves of jax-fem's own residual, and against our own elements."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp

jaxfem = pytest.importorskip("difphys.jaxfem", reason='needs pip install ".[jax-fem]"')
Mesh = pytest.importorskip("jax_fem.generate_mesh").Mesh
Problem = pytest.importorskip("jax_fem.problem").Problem

SQUARE = dp.fem.rectangle(3, 2)
BAR = dp.fem.box(2, 1, 1, element="hexahedron")


def at_x(value):
    return lambda point: jnp.isclose(point[0], value)


def as_mesh(mesh):
    return Mesh(np.array(mesh.points), np.array(*mesh.cells.values()))


def per_cell(problem, values):
    return values[:, None] * jnp.ones((problem.num_cells, problem.fes[0].num_quads))


class Poisson(Problem):
    def get_tensor_map(self):
        return lambda gradient, k: k * gradient

    def get_mass_map(self):
        return lambda u, x, k: -x[1:]

    def get_surface_maps(self):
        return [lambda u, x: 2 * u - 1]

    def set_params(self, k):
        self.internal_vars = [per_cell(self, k)]


def poisson(mesh=None, element="TRI3"):
    left = [[at_x(0.0)], [0], [lambda point: point[1]]]
    mesh = mesh or as_mesh(SQUARE)
    return Poisson(mesh, 1, 2, element, dirichlet_bc_info=left, location_fns=[at_x(1.0)])


class Elastic(Problem):
    def get_tensor_map(self):
        return lambda g, e: e * (jnp.trace(g) * jnp.eye(3) + g + g.T)

    def get_surface_maps(self):
        return [lambda u, x, load: jnp.array([0.0, -load, 0.0])]

    def set_params(self, m):
        self.internal_vars = [per_cell(self, m["modulus"])]
        self.internal_vars_surfaces = [[m["load"] * jnp.ones(self.nanson_scale[0][:, 0].shape)]]


def elastic(mesh=BAR):
    clamp = [[at_x(0.0)] * 3, [0, 1, 2], [lambda point: 0.0] * 3]
    return Elastic(as_mesh(mesh), 3, 3, "HEX8", dirichlet_bc_info=clamp, location_fns=[at_x(1.0)])


class NeoHookean(Problem):
    """The parameters set its two halves' stiffness, and the displacement of its end."""

    def custom_init(self):
        self.fe = self.fes[0]

    def get_tensor_map(self):
        def energy(gradient, shear):
            f = jnp.eye(self.dim) + gradient
            volume = jnp.log(jnp.linalg.det(f))
            return shear * (jnp.sum(f**2) / 2 - volume) + volume**2

        return jax.grad(energy)

    def set_params(self, m):
        self.internal_vars = [jnp.where(self.physical_quad_points[..., 0] < 0.5, m[0], m[1])]
        self.fe.dirichlet_bc_info[2][-1] = lambda point: m[2]
        self.fe.update_Dirichlet_boundary_conditions(self.fe.dirichlet_bc_info)


def neo_hookean(mesh=BAR, element="HEX8"):
    dim = mesh.points.shape[1]
    ends = [[at_x(0.0)] * dim + [at_x(1.0)], [*range(dim), 0], [lambda point: 0.0] * (dim + 1)]
    return NeoHookean(as_mesh(mesh), dim, dim, element, dirichlet_bc_info=ends)


def dense_newton(problem, params):
    problem.set_params(params)
    (fe,) = problem.fes

    def residual(u):
        r = problem.compute_residual([u])[0]
        for *where, values in zip(fe.node_inds_list, fe.vec_inds_list, fe.vals_list, strict=True):
            r = r.at[tuple(where)].set(u[tuple(where)] - values)
        return r.ravel(), r.ravel()

    u, slope = np.zeros((fe.num_total_nodes, fe.vec)), jax.jit(jax.jacfwd(residual, has_aux=True))
    for _ in range(8):
        jacobian, r = slope(u)
        u = u - np.linalg.solve(jacobian.reshape(u.size, -1), r).reshape(u.shape)
    assert np.abs(r).max() < 1e-12
    return u


def test_poisson_matches_jax_fem_and_our_elements():
    k, problem = jnp.linspace(1, 3, SQUARE.num_cells), poisson()
    (u,) = jaxfem.steady(problem, k)(k)
    assert problem.internal_vars == ()
    np.testing.assert_allclose(u, dense_newton(problem, k), rtol=0, atol=1e-12)

    space, right = (
        dp.fem.Space(SQUARE, quadrature=1),
        dp.fem.Boundary(SQUARE, "right", 1),
    )  # as in jax-fem

    def weak(u):
        inside = space.residual(
            lambda u, v, k: k * u.grad @ v.grad - u.x[1] * v.value, u, dp.fem.per_cell(k)
        )
        return inside + right.residual(lambda u, v: (2 * u.value - 1) * v.value, u)

    left = dp.fem.Dirichlet(SQUARE, "left")
    ours = dp.Steady(lambda u, m: left.residual(weak, u, SQUARE.points[:, 1]), 0 * u[:, 0])
    np.testing.assert_allclose(u[:, 0], ours(0.0), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_elasticity_matches_jax_fem_and_our_elements():
    m, problem = {"modulus": jnp.array([2.0, 1.0]), "load": 0.1}, elastic()
    (u,) = jaxfem.steady(problem, m)(m)
    np.testing.assert_allclose(u, dense_newton(problem, m), rtol=0, atol=1e-12)

    def hooke(u, v, e):
        return e * (jnp.trace(u.grad) * jnp.trace(v.grad) + jnp.sum((u.grad + u.grad.T) * v.grad))

    matrix = dp.fem.Space(BAR).matrix(hooke, dp.fem.per_cell(m["modulus"]), components=3)
    load = np.outer(dp.fem.Boundary(BAR, "right").lumped_mass(), [0, 0.1, 0]).ravel()
    free = np.repeat(BAR.points[:, 0] > 0, 3)
    ours = np.linalg.solve(matrix.to_scipy().toarray()[free][:, free], load[free])
    np.testing.assert_allclose(u.ravel()[free], ours, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_neo_hookean_solid_matches_jax_fem_under_jit_and_vmap():
    batch, problem = jnp.array([[1.0, 2.0, 0.3], [2.0, 1.0, -0.2]]), neo_hookean()
    (states,) = jax.jit(jax.vmap(jaxfem.steady(problem, batch[0])))(batch)
    np.testing.assert_allclose(states[1], dense_newton(problem, batch[1]), rtol=0, atol=1e-10)
    np.testing.assert_allclose(states[0, BAR.points[:, 0] == 1, 0], 0.3)


@pytest.mark.slow
def test_every_method_runs_on_a_nonlinear_problem():
    truth = jnp.array([1.0, 2.0, 0.3])
    model = jaxfem.steady(neo_hookean(dp.fem.rectangle(4, 2, element="quad"), "QUAD4"), truth)
    loss = dp.LeastSquares(lambda u, m: u[0], model(truth)[0], 1e-3)
    problem, start = dp.Problem(model, loss, positive=True), jnp.array([1.5, 1.5, 0.2])
    assert dp.check(problem, start).passed
    for method in (dp.GaussNewton(), dp.BlockKKT()):
        np.testing.assert_allclose(dp.minimize(problem, start, method).params, truth, rtol=1e-6)
    slopes = np.transpose([model(truth + h)[0] - model(truth - h)[0] for h in 1e-5 * np.eye(3)])
    slopes = slopes.reshape(-1, 3) / 2e-5 / 1e-3
    expected = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    np.testing.assert_allclose(dp.laplace(problem, truth).std, expected, rtol=1e-5)
    hessian = jax.jit(jax.hessian(problem.objective))(truth)
    np.testing.assert_allclose(hessian, slopes.T @ slopes, rtol=1e-5)


@pytest.mark.slow
def test_quadratic_elements_and_a_shifted_jacobian():
    corners = SQUARE.cells["triangle"]
    edges = np.sort(corners[:, [[0, 1], [1, 2], [2, 0]]]).reshape(-1, 2)
    unique, numbers = np.unique(edges, axis=0, return_inverse=True)
    points = np.vstack([SQUARE.points, SQUARE.points[unique].mean(axis=1)])
    cells = np.hstack([corners, SQUARE.num_nodes + numbers.reshape(-1, 3)])
    k, problem = jnp.linspace(1, 3, len(cells)), poisson(Mesh(points, cells), "TRI6")
    model = jaxfem.steady(problem, k)
    np.testing.assert_allclose(model(k)[0], dense_newton(problem, k), rtol=0, atol=1e-12)
    point = dp.Linearization(dp.Problem(model, lambda u, m: 0.0), model(k), k)
    change = point.shifted(2.0, 0.5).state_jacobian().to_dense() - point.state_jacobian().to_dense()
    np.testing.assert_allclose(change, 2.5 * np.eye(len(points)), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_two_variables():
    class Pair(Problem):
        """A scalar `a = x`, and a vector `b = (a, 2 a)`, both in the weak sense."""

        def get_universal_kernel(self):
            shapes = self.fes[0].shape_vals

            def kernel(flat, x, gradients, weights, _):
                a, b = (shapes @ part for part in self.unflatten_fn_dof(flat))
                gaps = a - x[:, :1], b - a * jnp.array([1.0, 2.0])
                return jnp.concatenate([(shapes.T * weights[0] @ gap).ravel() for gap in gaps])

            return kernel

    mesh = dp.fem.rectangle(8, 7, element="quad")
    a, b = jaxfem.steady(Pair([as_mesh(mesh)] * 2, [1, 2], 2, ["QUAD4"] * 2))(None)
    np.testing.assert_allclose(
        np.hstack([a, b]), np.outer(mesh.points[:, 0], [1, 1, 2]), atol=1e-11
    )


@pytest.mark.slow
def test_multigrid_solves_a_stiff_body_under_a_prescribed_stretch():
    mesh = dp.fem.box(7, 5, 5, element="hexahedron")
    problem, m = elastic(mesh), {"modulus": jnp.full(mesh.num_cells, 2e11), "load": 0.0}
    stretch = np.array([[0.1, 0.02, 0], [0, -0.03, 0.01], [0.04, 0, 0]])
    sides = [lambda point: jnp.isclose(jnp.abs(point - 0.5).max(), 0.5)] * 3
    values = [lambda point, row=row: row @ point for row in stretch]
    problem.fes[0].update_Dirichlet_boundary_conditions([sides, [0, 1, 2], values])
    solver = dp.linalg.GMRES(dp.linalg.ElasticAMG(mesh.points), max_iterations=30)
    (u,) = jaxfem.steady(problem, m, solver=solver)(m)
    np.testing.assert_allclose(u, mesh.points @ stretch.T, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_a_subclass_may_add_to_the_residual_and_reach_its_conditions_by_any_name():
    class Loaded(Poisson):
        def compute_residual(self, state):
            return [super().compute_residual(state)[0].at[6].add(state[0][6] ** 3 - 1)]

        def set_params(self, k):
            super().set_params(k)
            self.fes[0].dirichlet_bc_info[2][0] = lambda point: k[0]
            self.fes[0].update_Dirichlet_boundary_conditions(self.dirichlet_bc_info[0])

    k, problem = jnp.linspace(1, 3, SQUARE.num_cells), poisson()
    problem.__class__ = Loaded
    (u,) = jaxfem.steady(problem, k)(k)
    np.testing.assert_allclose(u, dense_newton(problem, k), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_only_a_bulky_body_gets_multigrid():
    for cells, name in (((20, 20, 20), "Krylov(AMG)"), ((60, 4, 4), "SparseLU")):
        mesh = dp.fem.box(*cells, element="hexahedron")
        m = {"modulus": jnp.ones(mesh.num_cells), "load": 1.0}
        assert jaxfem.steady(elastic(mesh), m).equation.plan.solver.name == name


def test_what_cannot_be_bridged_is_refused():
    periodic, bare = poisson(), Problem(as_mesh(SQUARE), 1, 2, "TRI3")
    periodic.P_mat = None
    loose = poisson(Mesh(np.vstack([SQUARE.points, [5, 5]]), SQUARE.cells["triangle"]))
    cases = [(Poisson, "an instance"), (periodic, "multipoint"), (bare, "no set_params")]
    for problem, message in [*cases, (loose, "Node 12"), (poisson(), "shapes")]:
        with pytest.raises(dp.InputError, match=message):
            jaxfem.steady(problem, np.ones(SQUARE.num_cells), guess=[np.zeros(3)])
