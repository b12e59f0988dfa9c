"""The parts of a topology optimization, against direct sums and closed forms."""

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import difphys as dp
from difphys import design, fem

RANDOM = np.random.default_rng(0)
SQUARE = fem.rectangle(7, 5, (2, 1), "quad")
MESHES = {
    "lattice": lambda: SQUARE,
    "L": lambda: fem.submesh(SQUARE, lambda x: (x[0] < 1) | (x[1] < 0.5)),
    "scattered": lambda: fem.triangulate(RANDOM.uniform(size=(30, 2))),
    "hexahedra": lambda: fem.box(4, 3, 2, (1, 1, 0.5), "hexahedron"),
}


@pytest.mark.parametrize("name", MESHES)
def test_a_filter_is_the_weighted_mean_within_its_radius(name):
    mesh = MESHES[name]()
    weights = np.maximum(0.6 - cdist(mesh.centers, mesh.centers), 0) * mesh.volumes
    smooth, x = design.Filter(mesh, 0.6), RANDOM.uniform(size=mesh.num_cells)
    assert_allclose(smooth(x), weights @ x / weights.sum(axis=1))
    assert_allclose(smooth.mean(x), np.average(x, weights=mesh.volumes))


def test_a_filter_on_a_periodic_grid_wraps_around_and_stays_positive():
    spike = np.zeros((8, 6))
    spike[0, 0] = 1
    spread = design.Filter(dp.grid.Grid((8, 6), 0.5), 0.7, periodic=True)(spike)
    assert_allclose(
        spread[np.array([0, 1, -1, 0]), np.array([0, 0, 0, -1])], np.array([7, 2, 2, 2]) / 15
    )
    assert spread.min() >= 0


def test_interpolations_join_void_and_solid_with_finite_slopes():
    x = np.array([0, 0.5, 1])
    assert_allclose(design.simp(x, solid=2.0, void=1.0), [1, 1.125, 2])
    assert_allclose(design.ramp(x, 2, void=0.0), [0, 0.25, 1])
    assert_allclose(design.project(np.array([0, 0.4, 0.6, 1]), 100.0), [0, 0, 1, 1], atol=1e-8)
    assert_allclose(design.hold(x, solid=x == 0, void=x == 1), [1, 0.5, 0])
    assert np.isfinite(jax.jit(jax.hessian(lambda x: design.simp(x, 0.5).sum()))(x)).all()


def test_smooth_maxima_bound_the_maximum_in_any_unit():
    values = 1e200 * np.array([0, 3, -4.0])
    assert design.p_norm(values, 2) == pytest.approx(5e200)
    assert 3e200 < design.smooth_max(values, 1e200) < (3 + np.log(3)) * 1e200
    assert design.smooth_min(values, 1e198) == pytest.approx(-4e200)
    assert_allclose(jax.jit(jax.grad(design.p_norm))(np.zeros(2)), 0)


def test_von_mises_of_tension_shear_and_pressure():
    shear = np.array([[0, 1.0], [1, 0]])
    assert_allclose(design.von_mises(np.array([np.diag([2.0, 0]), shear])), [2, 3**0.5])
    assert_allclose(jax.jit(jax.value_and_grad(design.von_mises))(jnp.eye(3))[1], 0)


def enclosed(path):
    """The volume, once each edge is seen to be met by its reverse."""
    surface = meshio.read(path)
    triangles = surface.cells_dict["triangle"]
    edges = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=-1).reshape(-1, 2)
    assert sorted(map(tuple, edges)) == sorted(map(tuple, edges[:, ::-1]))
    return np.linalg.det(surface.points[triangles].astype(float)).sum() / 6


@pytest.mark.parametrize("element", ["triangle", "quad", "tetra", "hexahedron"])
def test_a_surface_is_watertight_and_encloses_an_octant_of_a_ball(element, tmp_path):
    plane = element in ("triangle", "quad")
    mesh = fem.rectangle(14, 14, element=element) if plane else fem.box(9, 9, 9, element=element)
    options = {"thickness": 2.0} if plane else {}
    dp.io.write_stl(tmp_path / "a.stl", mesh, 1.3 - np.linalg.norm(mesh.points, axis=1), **options)
    expected = 2 * np.pi * 0.8**2 / 4 if plane else np.pi * 0.8**3 / 6
    assert enclosed(tmp_path / "a.stl") == pytest.approx(expected, rel=0.02)
    dp.io.write_stl(tmp_path / "b.stl", mesh, RANDOM.integers(2, size=mesh.num_cells), **options)
    assert 0.2 < enclosed(tmp_path / "b.stl") / (1 + plane) < 0.8


def test_a_whole_grid_is_its_box(tmp_path):
    dp.io.write_stl(tmp_path / "box.stl", dp.grid.Grid((2, 3, 4), 0.5))
    assert enclosed(tmp_path / "box.stl") == pytest.approx(3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: design.Filter(SQUARE, 0), "positive length"),
        (lambda: design.Filter(SQUARE, 1)(np.ones(3)), r"shape \(35,\)"),
        (lambda: design.project(0.5, 0), "must be positive"),
        (lambda: design.hold(np.ones(2), solid=True, void=True), "both solid and void"),
        (lambda: design.surface(SQUARE, np.ones(35)), "thickness"),
        (lambda: design.surface(SQUARE, np.zeros(35), thickness=1), "nowhere above"),
        (lambda: dp.io.write_stl("a.obj", SQUARE), "written as .stl"),
        (lambda: fem.submesh(SQUARE, np.zeros(35, bool)), "No cell"),
        (lambda: dp.plot.watch("no/such/folder.png", print), "folder that exists"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(dp.InputError, match=message):
        attempt()


@pytest.mark.slow
def test_a_watched_run_leaves_a_picture_of_each_step(tmp_path):
    watch = dp.plot.watch(tmp_path / "{step}.png", lambda x: dp.plot.material(SQUARE, x), seconds=0)
    problem = dp.Problem(dp.Explicit(lambda x: x), lambda u, x: jnp.sum((x - 0.7) ** 2))
    result = dp.minimize(problem, np.zeros(35), callback=watch)
    assert len(list(tmp_path.iterdir())) == len(result.history)


@pytest.mark.slow
def test_the_beam_is_as_stiff_as_the_optimality_criteria_make_it(experiment):
    beam = experiment("topology_benchmark")["beam"]
    assert beam["target"] == pytest.approx(1.01 * 233.7, rel=1e-3)
    assert beam["cold"]["last_compliance"] < beam["target"]


@pytest.mark.slow
def test_steps_under_multigrid_are_inexact_and_their_result_is_not():
    shape = (32, 32, 32)

    def residual(u, x):
        conductivity, padded = design.simp(x, void=1e-3), jnp.pad(u, 1)
        weights, flux = jnp.pad(conductivity, 1, "edge"), 0
        for axis in range(3):
            for side in (1, -1):
                other, weight = (
                    jnp.roll(a, side, axis)[1:-1, 1:-1, 1:-1] for a in (padded, weights)
                )
                flux += (weight + conductivity) * (u - other)
        return flux - 1

    model, start = dp.Steady(residual, jnp.zeros(shape)), np.full(shape, 0.3)
    assert "Multigrid" in model.describe(start)
    volume = dp.Constraint(lambda u, x: x.mean(), upper=0.3)
    problem = dp.Problem(model, lambda u, x: u.mean(), None, (0, 1), constraints=[volume])
    with pytest.warns(dp.ConvergenceWarning):
        result = dp.minimize(problem, start, dp.MMA(max_steps=3))
    assert np.sqrt(np.mean(residual(result.state, result.params) ** 2)) < 1e-11
    assert 0 < abs(result.history[-1]["objective"] / result.state.mean() - 1) < 1e-8
