"""The default path of large models, at sizes that a direct solver can check."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import difphys as dp
from difphys import fem
from difphys import linalg as la
from difphys.core import _analysis
from difphys.linalg import _cell_matrices, _choice, _guarded, _multigrid
from difphys.optimize._driver import set_up


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(_analysis, "LARGE", 0)
    monkeypatch.setattr(_choice, "_PREMIUM", 0)
    monkeypatch.setattr(_multigrid, "_LARGE", 0)
    _analysis.make_plan.cache_clear()
    monkeypatch.setattr(_choice, "host_callbacks_allowed", lambda: False)  # or SciPy might step in
    yield
    _analysis.make_plan.cache_clear()


def laplacian(u, weights=(1, 1, 1), mode="constant"):
    widths = [[(1, 1) if a == axis else (0, 0) for a in range(u.ndim)] for axis in range(u.ndim)]
    return sum(
        w * jnp.diff(jnp.pad(u, widths[a], mode), 2, a) for a, w in enumerate(weights[: u.ndim])
    )


def hooke(u, v, k):
    return k * (u.div * v.div + jnp.sum((u.grad + u.grad.T) * v.grad)) + v.value[-1]


def elastic(space, wall, **options):
    def residual(u, k, args):
        return args[1].residual(lambda u: args[0].residual(hooke, u, k), u, 1e-3 / k)

    return dp.Steady(residual, np.zeros((space.num_nodes, 3)), args=(space, wall), **options)


def solver_of(model, m):
    return model.prepare(m).equation.plan.solver


def iterations(model, m):
    return int(dp.Reduced(dp.Problem(model, lambda u, m: 0.0), m).linearization.sensitivity(m)[1])


def assert_close(found, wanted, tolerance=1e-9):
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert_allclose(a, b, atol=tolerance * abs(b).max(), rtol=0)


STEPS = {
    "roll": lambda u: u + jnp.roll(u, 1, 0),
    "edge": lambda u: u * jnp.pad(u, ((0, 0), (1, 0)), "edge")[:, :-1],
    "reflect": lambda u: u + jnp.pad(u, ((0, 1), (0, 0)), "reflect")[1:],
    "upwind": lambda u: u + jnp.where(u > 0, u, jnp.roll(u, -1, 1)),
    "interior": lambda u: u.at[1:-1, 1:-1].add(u[2:, 1:-1]),
    "well": lambda u: u.at[3, 2].add(u[5, 6]),
}


@given(st.lists(st.sampled_from(sorted(STEPS)), min_size=1, max_size=3))
def test_a_stencils_diagonals_are_those_of_the_general_analysis(names):
    def function(x):
        u = x.reshape(7, 9)
        for name in names:
            u = STEPS[name](u)
        return u.ravel()

    trace = la.Trace(function, jax.ShapeDtypeStruct((63,), float))
    entries = la.find_structure(trace).tocoo()
    assert la.find_offsets(trace) == tuple(np.unique(entries.col - entries.row))


@pytest.mark.parametrize("function", [jnp.cumsum, lambda x: x - x.mean(), lambda x: x[::-1] + x])
def test_far_couplings_are_no_stencil(function):
    assert la.find_offsets(la.Trace(function, jax.ShapeDtypeStruct((500,), float))) is None


def test_the_choice_follows_the_cost():
    def model(*shape):
        return dp.Steady(lambda u, m: laplacian(u) + m, np.zeros(shape))

    cube = model(40, 40, 40).prepare(1.0)
    assert isinstance(cube.equation.plan.coloring, la.Stencil)
    assert solver_of(model(90, 90), 1.0).name == solver_of(model(400, 5, 5), 1.0).name == "SparseLU"
    costs = cube.equation.plan.costs
    assert costs.favor_multigrid
    assert "for each set-up" in costs.describe()[1]
    few, many = (la.Costs.of((30, 30, 30), 30**3, 7 * 30**3, False, n) for n in (2, 500))
    assert few.favor_multigrid
    assert not many.favor_multigrid


def test_a_fit_of_many_parameters_factors_what_one_solve_would_not(as_if_large, monkeypatch):
    monkeypatch.setattr(_choice.Costs, "favor_multigrid", property(lambda costs: costs.solves < 50))
    zeros = np.zeros((6, 6, 6))
    problem = dp.Problem(dp.Steady(lambda u, m: laplacian(u) + m, zeros), lambda u, m: (u**2).sum())
    for start, name in ((np.ones(()), "Krylov(GridMultigrid)"), (zeros, "SparseLU")):
        assert solver_of(set_up(problem, jnp.asarray(start), None)[0].model, start).name == name


def test_the_estimate_of_the_factors_is_good_to_a_factor_of_two(diffusion):
    for shape in ((70, 70), (16, 16, 16), (150, 6, 6)):
        pattern = la.Pattern.from_scipy(matrix := diffusion(*shape))
        found = la.SparseLU().analyze(pattern).factor_size
        assert (
            0.5 < _choice.Fill.of(_choice.box_of(abs(matrix)), matrix.shape[0]).padded / found < 2
        )


@pytest.mark.slow
def test_a_periodic_stencil_with_wind_has_the_gradient_of_a_sparse_solve(as_if_large):
    source = np.random.default_rng(0).normal(size=(9, 10, 11))

    def residual(u, m):
        u = u.reshape(source.shape)
        return 1e-30 * (laplacian(u, mode="wrap") - (u - jnp.roll(u, 1, 0)) / 2 - u / 50 + m)

    model = dp.Steady(residual, np.zeros(source.size))
    assert solver_of(model, source).name == "Krylov(GridMultigrid)"
    reduced = dp.Reduced(dp.Problem(model, lambda u, m: u @ u / 2), source)
    matrix = la.sparse_jacobian(lambda u: 1e30 * residual(u, 0).ravel(), source.ravel()).to_scipy()
    u = spsolve(matrix, -source.ravel())
    assert_close((reduced.state, reduced.gradient.ravel()), (u, spsolve(matrix.T, -u)))
    assert_close(
        reduced.linearization.state_jacobian().to_scipy().toarray(), 1e-30 * matrix.toarray()
    )


def test_boundary_rows_may_be_in_other_units(as_if_large):
    inside = np.s_[1:-1, 1:-1, 1:-1]

    def residual(u, m):
        return (u - m).at[inside].set(1e10 * (laplacian(u)[inside] + 1)).at[0].set(u[0] - u[1])

    ours, direct = (
        dp.Reduced(
            dp.Problem(
                dp.Steady(residual, np.zeros((9, 10, 11)), solver=s), lambda u, m: (u**2).sum()
            ),
            1.0,
        )
        for s in (None, la.DenseLU())
    )
    assert_close((ours.state, ours.gradient), (direct.state, direct.gradient))


def test_an_elastic_body_is_solved_in_any_units(as_if_large):
    space = fem.Space(fem.box(8, 5, 5, element="hexahedron"))
    wall = fem.Dirichlet(space, "left") | fem.Dirichlet(space, "right", [True, False, False])
    model, direct = elastic(space, wall), elastic(space, wall, solver=la.SuperLU())
    assert isinstance(model.prepare(1.0).equation.plan.coloring, la.CellBlocks)
    for modulus in (1.0, 2e11, 1e-20):
        assert_close(model(modulus), direct(modulus))


@pytest.mark.slow
@pytest.mark.parametrize(("order", "sizes"), [(1, (5, 10)), (2, (2, 4))])
def test_iterations_hardly_grow_with_the_mesh(order, sizes, as_if_large):
    spaces = [fem.Space(fem.box(2 * n, n, n, (2, 1, 1)), order=order) for n in sizes]
    coarse, fine = (iterations(elastic(s, fem.Dirichlet(s, "left")), 1.0) for s in spaces)
    assert fine <= min(1.5 * coarse, 45)


@pytest.mark.slow
@pytest.mark.parametrize("storage", [0, 1])
def test_stokes_and_biot_get_a_block_preconditioner(storage, as_if_large):
    """The pressure comes first, and the viscosity is that of the Earth's mantle."""
    mesh = fem.box(3, 3, 3)
    velocity, pressure = fem.Space(mesh, order=2), fem.Space(mesh)
    both = fem.Mixed(pressure, velocity)
    walls = both.dirichlet(None, fem.Dirichlet(velocity))

    def form(fields, tests, k):
        (p, u), (q, v) = fields, tests
        flow = k * jnp.sum(u.grad * v.grad) - p.value * v.div - q.value * u.div
        seepage = (p.value * q.value + p.grad @ q.grad) / (100 * k) if storage else 0
        return flow - seepage + u.x[0] * v.value[2]

    def problem(**options):
        model = dp.Steady(
            lambda s, k: walls.residual(lambda s: both.residual(form, s, k * 1e20), s),
            (pressure.zeros(), velocity.zeros(3)),
            zero_mean=None if storage else (pressure.node_integrals(), None),
            **options,
        )
        return dp.Problem(model, lambda s, k: jnp.sum(s[0] ** 2))

    assert solver_of(problem().model, 1.0).name == "Krylov(FieldSplit)"
    ours, direct = dp.Reduced(problem(), 1.0), dp.Reduced(problem(solver=la.SuperLU()), 1.0)
    assert_close((ours.state, ours.adjoint), (direct.state, direct.adjoint), 1e-8)
    assert 5 < ours.linearization.sensitivity(1.0)[1] < 90


@pytest.mark.slow
def test_inexact_newton_ends_as_accurate_as_exact_newton(as_if_large):
    def residual(u, m):
        return laplacian(jnp.expm1(u)) - u**3 + m

    model, direct = (
        dp.Steady(residual, np.zeros((9, 10, 11)), solver=s) for s in (None, la.SuperLU())
    )
    assert_close(model(3.0), direct(3.0), 1e-11)


@pytest.mark.slow
def test_where_multigrid_fails_the_answer_is_still_right(as_if_large, monkeypatch):
    """Waves, for which no multigrid works: on values at hand, and under `jit`."""
    monkeypatch.setattr(_guarded, "_PATIENCE", 30)
    monkeypatch.setattr(_choice, "host_callbacks_allowed", lambda: True)
    model = dp.Steady(lambda u, k: laplacian(u) + k * u + 1, np.zeros((9, 10, 11)))
    matrix = la.sparse_jacobian(
        lambda u: (laplacian(u.reshape(9, 10, 11))).ravel() + 3 * u, np.zeros(990)
    )
    wanted = spsolve(matrix.to_scipy(), -np.ones(990)).reshape(9, 10, 11)
    assert_close(model(3.0), wanted)
    value, slope = jax.jit(jax.value_and_grad(lambda k: model(k).sum()))(3.0)
    assert_allclose([value, slope], [wanted.sum(), np.sum(wanted**2)], rtol=1e-8)


def test_a_field_that_floats_is_no_success(as_if_large):
    model = dp.Steady(lambda u, m: laplacian(u, mode="edge") + m, np.zeros((6, 6, 6)))
    balanced = np.broadcast_to(np.arange(6) - 2.5, (6, 6, 6))
    assert np.isnan(jax.jit(model)(balanced)).all()


@pytest.mark.slow
def test_coarsening_follows_the_values_of_a_matrix_at_hand():
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
    matrix, rhs = la.SparseMatrix.from_scipy(sp.kronsum(line, 1e-4 * line)), jnp.ones(3600)
    solvers = la.AMG().adapted(matrix), la.AMG().analyze(matrix.pattern)
    count = jax.jit(lambda inner: la.CG(inner, tolerance=1e-8).setup(matrix).solve(rhs).iterations)
    by_values, by_pattern = map(count, solvers)
    assert by_values <= 15
    assert by_pattern > 3 * by_values


def test_a_step_that_gains_nothing_is_no_breakdown():
    rotation = la.SparseMatrix.from_scipy(np.array([[0.0, 1], [-1, 0]]))
    solution = la.Krylov(la.Jacobi()).setup(rotation).solve(jnp.array([1.0, 0]))
    assert solution.success
    assert_allclose(solution.value, [0, 1], atol=1e-14)


def test_symmetric_factors_solve_with_less_memory(diffusion):
    matrix = diffusion(14, 13, coefficient=np.geomspace(1, 1e6, 182))
    ours, rhs = la.SparseMatrix.from_scipy(matrix), np.cos(np.arange(182))
    solver = la.SparseLU(ldl=True).analyze(ours.pattern)
    solve = jax.jit(lambda values: solver.setup(la.SparseMatrix(ours.pattern, values)).solve(rhs))
    assert_close(solve(ours.values).value, spsolve(matrix, rhs))
    both = (solver, la.SparseLU(plan=solver.plan))
    less, more = (dp.tree.size(jax.eval_shape(own.factor, ours)) for own in both)
    assert less < 0.8 * more


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_split_mesh_gives_what_one_device_does(order):
    space = fem.Space(fem.box(7, 3, 3), order=order)
    cells, wall = fem.Split(space, jax.devices()), fem.Dirichlet(space, "left")
    moved = cells.moved(space.mesh.points)
    assert_allclose(jax.jit(lambda cells: cells.integrate(lambda: 1.0))(moved), 8)
    model = elastic(cells, wall)
    assert "split over devices" in model.describe(2.0)
    assert_close(model(2.0), elastic(space, wall)(2.0))


@pytest.mark.slow
@pytest.mark.usefixtures("as_if_large")
def test_modes_under_multigrid_are_those_of_a_dense_solve():
    space = fem.Space(fem.box(6, 3, 3, size=(2, 1, 0.7), element="hexahedron"))
    wall = fem.Dirichlet(space, "left")

    def stiffness(u, v, k):
        return k * (u.div * v.div + jnp.sum((u.grad + u.grad.T) * v.grad))

    def mass(u, v, k):
        return u.value @ v.value

    model = fem.modes(
        space, stiffness, mass, 2, components=3, dirichlet=wall, coefficients=lambda m: m
    )
    assert "AMG" in model.describe(2.0)
    free = np.repeat(space.points[:, 0] > 0, 3)
    dense = (
        space.matrix(f, 2.0, components=3).to_dense()[np.ix_(free, free)] for f in (stiffness, mass)
    )
    values = scipy.linalg.eigvalsh(*dense)[:2]
    reduced = dp.Reduced(dp.Problem(model, lambda modes, m: modes.values[0]), 2.0)
    assert_allclose(reduced.state.values, values, rtol=1e-9)
    assert_allclose(reduced.gradient, values[0] / 2, rtol=1e-7)


def test_chunks_of_cells_that_overlap_count_each_cell_once(monkeypatch):
    monkeypatch.setattr(_cell_matrices, "_CHUNK", 500)
    space = fem.Space(fem.rectangle(13, 14, element="quad"))  # in two chunks of 104 cells
    k = np.linspace(1, 2, 182)

    def form(u, v, k):
        return k * u.grad @ v.grad + u.value * v.value

    model = dp.Steady(lambda u, k: space.residual(form, u, fem.per_cell(k)) - 1, space.zeros())
    matrix = space.matrix(form, fem.per_cell(k)).to_scipy()
    found = dp.Linearization(dp.Problem(model, lambda u, k: u.sum()), space.zeros(), k)
    assert abs(found.state_jacobian().to_scipy() - matrix).max() < 1e-12
