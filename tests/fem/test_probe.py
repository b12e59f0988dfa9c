import jax
import numpy as np
import pytest

from difphys import InputError, fem


def test_the_coordinates_are_reproduced_inside_and_on_the_boundary(distorted, kind):
    mesh = distorted(kind, 3)
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (10, 20, mesh.dim)).clip(0, 1)
    values = jax.jit(fem.Probe.__call__)(fem.Probe(mesh, points), mesh.points)
    np.testing.assert_allclose(values, points, atol=1e-12)


def test_the_cell_that_holds_the_point_is_used_even_if_many_others_are_nearer():
    xs = np.append(np.linspace(0, 1, 60), 100)
    grid = fem.rectangle(60, 1, element="quad")
    mesh = fem.Mesh(np.column_stack([np.tile(xs, 2), grid.points[:, 1]]), grid.cells)
    x = np.array([0.31, 1.001, 60])
    u = np.tile(np.sin(50 * xs), 2)
    values = fem.Probe(mesh, np.column_stack([x, [0.5, 0.2, 1]]))(u)
    np.testing.assert_allclose(values, np.interp(x, xs, np.sin(50 * xs)), atol=1e-12)


def test_the_gradient_holds_the_barycentric_coordinates():
    probe = fem.Probe(fem.Mesh(np.eye(3), [[0, 1, 2]]), [0.2, 0.3, 0.5])
    gradient = jax.jit(jax.grad(probe.__call__))(np.zeros(3, np.float32))
    assert gradient.dtype == np.float32
    np.testing.assert_allclose(gradient, [0.2, 0.3, 0.5], rtol=1e-6)


def test_a_point_outside_is_named_unless_the_tolerance_takes_it_in():
    mesh = fem.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    points = [[0.1, 0.1], [0.51, 0.51]]
    with pytest.raises(InputError, match=r"Point 1, at \(0.51, 0.51\), lies outside"):
        fem.Probe(mesh, points)
    values = fem.Probe(mesh, points, tolerance=0.05)(mesh.points)
    np.testing.assert_allclose(values, [[0.1, 0.1], [0.5, 0.5]])


def test_wrong_shapes_are_refused():
    mesh = fem.rectangle(1, 1)
    with pytest.raises(InputError, match=r"shape \(..., 2\)"):
        fem.Probe(mesh, [[0, 0, 0]])
    with pytest.raises(InputError, match="4 nodes"):
        fem.Probe(mesh, [[0, 0]])(np.ones(3))
