"""What the figures hold, read back from their images and lines."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import difphys as dp
from difphys import fem, plot


def pixels(figure):
    """The first image, and the coordinates of its pixels."""
    figure.savefig(io.BytesIO(), dpi=30)
    image = figure.axes[0].images[0]
    values, (left, right, bottom, top) = image.get_array().filled(np.nan), image.get_extent()
    y, x = (np.indices(values.shape).T + 0.5).T / np.reshape(values.shape, (2, 1, 1))
    return values, left + x * (right - left), bottom + y * (top - bottom)


def test_a_quadratic_field_is_drawn_within_curved_cells():
    mesh = fem.rectangle(2, 3).mapped(lambda x: (1 + x[0]) * np.array([np.cos(x[1]), np.sin(x[1])]))
    values, x, y = pixels(plot.field(mesh, np.sum(mesh.points**2, axis=1)))
    inside, radius = np.isfinite(values), np.hypot(x, y)
    np.testing.assert_allclose(values[inside], radius[inside] ** 2, atol=0.02)
    assert inside[(abs(radius - 1.5) < 0.495) & (np.arctan2(y, x) < 0.99)].all()


def test_a_deformed_shape_carries_its_values_along():
    mesh = fem.rectangle(3, 2, element="quad")
    values, x, _ = pixels(plot.field(mesh, mesh.centers[:, 0], deformed=mesh.points * [2, 0]))
    np.testing.assert_allclose(values, (np.floor(x) + 0.5) / 3)


@pytest.mark.parametrize("cell", ["tetra", "hexahedron"])
def test_a_cut_shows_its_plane(cell):
    space = fem.Space(fem.box(2, 2, 2, element=cell), order=2)
    u = np.asarray(space.points) @ [1, 10, 100]
    values, x, z = pixels(plot.field(space, u, cut=("y", 0.5)))
    np.testing.assert_allclose(values, x + 5 + 100 * z, atol=1e-3)
    outside = pixels(plot.field(space, np.max(space.points, axis=1), edges=True))[0]
    np.testing.assert_allclose(outside[np.isfinite(outside)], 1)  # the three faces in view


def test_a_vector_on_a_grid_has_its_length_and_direction():
    grid = dp.grid.Grid((4, 5, 6), (1, 2, 3))
    figure = Figure()
    assert plot.field(grid, grid.coordinates(), cut=("x", 2), ax=figure.subplots()) is figure
    values, y, z = pixels(figure)
    np.testing.assert_allclose(values, np.sqrt(4 + y**2 + z**2))
    (arrows,) = figure.axes[0].collections
    np.testing.assert_allclose(arrows.U * arrows.Y, arrows.V * arrows.X, atol=1e-12)


def test_a_missing_value_blanks_its_cell_alone():
    values, x, _ = pixels(plot.field(fem.rectangle(3, 1, element="quad"), np.array([1, np.nan, 2])))
    np.testing.assert_array_equal(np.isnan(values), abs(x - 0.5) < 1 / 6)


def test_a_field_on_a_line_is_a_curve():
    space = fem.Space(fem.interval(3), order=3)
    x, y = plot.field(space, space.points[:, 0] ** 3).axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, x**3, atol=1e-12)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (np.ones(5), {}, "neither for 9 nodes nor for 8 cells"),
        (np.ones(9), {"cut": "z"}, "in a volume"),
        (np.ones((9, 2, 2)), {}, "no scalar or vector"),
        (np.full(9, np.nan), {}, "no finite value"),
    ],
)
def test_what_cannot_be_drawn_is_named(values, options, words):
    with pytest.raises(dp.InputError, match=words):
        plot.field(fem.rectangle(2, 2), values, **options)


def test_a_fit_its_history_and_its_posterior():
    t = np.linspace(1, 0, 9)
    data = np.where(t == 0.5, np.nan, 2 + 3 * t + 0.1 * np.cos(40 * t))
    model = dp.Explicit(lambda m: m["<a>"] + m["b"] * t)
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, data, 0.1))
    result = dp.minimize(problem, {"<a>": 0.0, "b": 0.0})
    left, right = plot.fit(problem, result, x=t).axes
    np.testing.assert_array_equal(left.lines[0].get_ydata(), data)
    np.testing.assert_array_equal(left.lines[1].get_ydata(), result.state[::-1])
    np.testing.assert_allclose(right.lines[1].get_ydata(), data - result.state)
    drawn = plot.convergence(result).axes[0].lines[0].get_ydata()
    assert list(drawn) == [record["objective"] for record in result.history]

    posterior = dp.laplace(problem, result.params)
    figure = plot.posterior(posterior)
    steps = figure.axes[1].patches[1].get_xy() - np.array(list(result.params.values()))
    squares = np.sum(steps * np.linalg.solve(posterior.covariance(), steps.T).T, axis=1)
    np.testing.assert_allclose(squares, 4)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert f"<td>&lt;a&gt;</td><td>{result.params['<a>']:.6g}</td>" in result._repr_html_()
    assert f"<td>{posterior.std['b']:.6g}</td></tr>" in posterior._repr_html_()
