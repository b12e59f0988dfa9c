"""Shapes against geometry that is known."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import difphys as dp
from difphys import design, fem
from difphys.design import _extension

slow = pytest.mark.slow
SQUARE = fem.rectangle(4, 4, element="quad")


def test_a_side_between_sliding_walls_stretches_the_square():
    shape = design.Shape(SQUARE, "right", sliding=["top", "bottom"])
    assert_allclose(shape(np.full(5, 0.5)), SQUARE.points * [0.5, 0], atol=1e-12)
    assert shape.volume(np.full(5, 0.5)) == pytest.approx(1.5)
    assert_allclose(shape.centroid(np.full(5, 0.5)), [0.75, 0.5])
    assert_allclose(shape.jacobians(np.full(5, -1.5)), -0.5)
    assert np.isnan(shape.volume(np.full(5, -1.5)))
    # The integral of |grad d|^2 + 10 |d|^2, for d = (x, 0).
    assert shape.inner_product.sum() == pytest.approx(1 + 10 / 3)


def test_the_boundary_passes_through_its_controls_and_its_ends_stay():
    shape = design.Shape(SQUARE, "top", controls=[[0.5, 1]])
    moved = np.reshape(shape(np.array([0.2])), (5, 5, 2))
    assert_allclose(moved[-1, ::2], [[0, 0], [0, 0.2], [0, 0]], atol=1e-12)
    assert moved[-1, 1, 1] == pytest.approx(0.1, rel=1e-3)  # that of a clamped beam
    assert not moved[0].any()


@slow
def test_a_large_mesh_is_extended_like_a_small_one(monkeypatch):
    mesh, options = fem.box(3, 3, 3), {"metric": "elasticity"}
    tabulated = design.Shape(mesh, **options)
    monkeypatch.setattr(_extension, "_MAX_TABLE", 0)
    solved, m = design.Shape(mesh, **options), np.linspace(-0.05, 0.05, len(tabulated.points))
    assert_allclose(solved(m), tabulated(m), atol=1e-12)
    assert_allclose(
        jax.jit(solved.inner_product.__call__)(m), tabulated.inner_product @ m, atol=1e-12
    )


@slow
def test_a_curved_hole_grows_along_its_radii():
    ring = fem.rectangle(3, 8, (1, np.pi / 2), "quad")
    ring = ring.mapped(lambda x: (1 + x[0]) * np.array([np.cos(x[1]), np.sin(x[1])]))
    shape = design.Shape(ring, "left", sliding=["top", "bottom"], direction=lambda x: x)
    assert shape.volume(shape.zeros() + 0.5) == pytest.approx(np.pi / 4 * (4 - 1.5**2), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "l2"}, "metric"),
        ({"controls": [[0, 0], [0.01, 0]]}, "nearest to one node"),
        ({"direction": lambda x: 0 * x}, "no direction"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(dp.InputError, match=message):
        design.Shape(SQUARE, **options)


@slow
def test_the_stiffest_bar_in_torsion_is_round(experiment):
    row = experiment("optimal_shapes")["torsion"]["8"]
    assert row["converged"]
    assert abs(row["error"]) < 0.005
    assert row["least_jacobian"] > 0.099
