import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates

from difphys import grid as dg

MODES = {"periodic": "grid-wrap", "clamp": "nearest", "zero": "grid-constant"}
interpolate = jax.jit(dg.interpolate, static_argnums=(2, 3))


def case(shape, count=200, channels=()):
    rng = np.random.default_rng(0)
    return rng.normal(size=(*channels, *shape)), rng.uniform(-4, 11, (len(shape), count))


@pytest.mark.parametrize("shape", [(5, 8), (6, 1, 7)])
@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("order", [0, 1])
def test_nearest_and_linear_match_scipy(shape, boundary, order):
    field, points = case(shape, channels=(2,))
    points[:, :20] = np.round(points[:, :20])
    expected = [map_coordinates(f, points, order=order, mode=MODES[boundary]) for f in field]
    assert_allclose(interpolate(field, points, order, boundary), expected, atol=1e-12)


def test_cubic_reproduces_a_cubic_polynomial():
    def polynomial(x, y, z):
        return x**3 * y - 2 * y**3 * z**2 + z**3 + x * y * z

    points = np.random.default_rng(0).uniform(1, 4, (3, 5, 4))
    values = interpolate(polynomial(*np.indices((6, 7, 8))), points, 3, "clamp")
    assert_allclose(values, polynomial(*points), atol=1e-10)


@pytest.mark.parametrize(("boundary", "mode"), [("zero", "constant"), ("clamp", "edge")])
def test_cubic_boundaries_equal_explicit_padding(boundary, mode):
    field, points = case((5, 8))
    inside = np.clip(points, 0, [[4], [7]]) if boundary == "clamp" else points
    expected = interpolate(np.pad(field, 10, mode), inside + 10, 3, "periodic")
    assert_allclose(interpolate(field, points, 3, boundary), expected, atol=1e-12)


def test_periodic_cubic_converges_at_fourth_order():
    points = np.random.default_rng(0).uniform(-20, 20, (2, 2000))

    def error(n):
        x, y = np.indices((n, n)) * 2 * np.pi / n
        values = interpolate(np.sin(x + 2 * y), points * n / (2 * np.pi), 3, "periodic")
        return np.abs(values - np.sin(points[0] + 2 * points[1])).max()

    assert np.log2(error(24) / error(48)) == pytest.approx(4, abs=0.15)


def test_nearest_keeps_labels_exactly():
    labels = np.array([[2**31 - 1, 3], [-5, 2**24 + 1]], np.int32)
    values = dg.interpolate(labels, np.array([[0.2, 0.9, 1.6], [0.1, 1.4, 0]]), 0, "zero")
    assert values.dtype == np.int32
    assert_array_equal(values, [2**31 - 1, 2**24 + 1, 0])


@pytest.mark.parametrize("boundary", MODES)
def test_a_nan_coordinate_spoils_only_its_own_point(boundary):
    points = np.array([[np.nan, 1.0], [0.0, 2.0]])
    assert_array_equal(interpolate(np.arange(9.0).reshape(3, 3), points, 1, boundary), [np.nan, 5])


@pytest.mark.parametrize(
    ("shape", "order", "boundary", "count", "channels"),
    [
        ((5, 8), 1, "periodic", 8192, (2, 3)),
        ((5, 8), 3, "clamp", 10, ()),
        ((4, 5, 6), 1, "zero", 100, (2,)),
        ((4, 5, 6), 3, "periodic", 9000, ()),
    ],
)
def test_transpose_passes_the_dot_product_test(shape, order, boundary, count, channels):
    field, points = case(shape, count, channels)
    weights = np.random.default_rng(1).normal(size=(*channels, count))

    @jax.jit
    def both(field, points, weights):
        stencil = dg.Stencil(shape, points, order, boundary)
        values, pull = jax.vjp(stencil, field)
        return values, pull(weights)[0], stencil.transpose(weights)

    values, pulled, spread = both(field, points, weights)
    assert np.vdot(values, weights) == pytest.approx(np.vdot(field, spread))
    assert_allclose(pulled, spread, atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "order", "boundary"), [((5, 8), 3, "zero"), ((4, 5, 6), 1, "clamp")]
)
def test_derivatives_to_second_order_match_differences(shape, order, boundary):
    field, points = case(shape, 30)
    start = np.concatenate([field.ravel(), points.ravel() / 2])
    direction = np.random.default_rng(1).normal(size=start.size)

    def loss(x):
        f, p = x[: field.size].reshape(shape), x[field.size :].reshape(points.shape)
        return jnp.sum(dg.interpolate(f, p, order, boundary) ** 2)

    first = jax.jit(jax.value_and_grad(loss))
    above, below = first(start + 1e-6 * direction), first(start - 1e-6 * direction)
    slope, product = ((a - b) / 2e-6 for a, b in zip(above, below, strict=True))
    assert np.vdot(first(start)[1], direction) == pytest.approx(float(slope), rel=1e-6)
    forward = jax.jit(lambda x: jax.jvp(jax.grad(loss), (x,), (direction,))[1])
    reverse = jax.jit(jax.grad(lambda x: jnp.vdot(jax.grad(loss)(x), direction)))
    assert_allclose(forward(start), product, atol=1e-6)
    assert_allclose(reverse(start), product, atol=1e-6)


def test_hessians_in_either_order_match_the_closed_form():
    x, y = np.indices((7, 7))

    def value(point):
        return dg.interpolate(x**3 * y**2, point, 3)

    for hessian in (jax.hessian(value), jax.jacrev(jax.jacfwd(value))):
        assert_allclose(jax.jit(hessian)(np.array([2.5, 3.0])), [[135, 112.5], [112.5, 31.25]])


def test_vmap_over_fields_and_points_equals_a_loop():
    fields, points = case((5, 8), channels=(3,))
    batch = np.stack([points, points + 0.3, points * 2], -1)
    values = jax.jit(jax.vmap(dg.interpolate, (0, 2)))(fields, batch)
    expected = [
        map_coordinates(fields[k], batch[..., k], order=1, mode="grid-wrap") for k in range(3)
    ]
    assert_allclose(values, expected, atol=1e-12)


def test_a_cubic_gradient_through_time_never_stores_the_windows():
    def loss(field, points):
        stencil = dg.Stencil(field.shape, points, 3)
        return jnp.sum(jax.lax.fori_loop(0, 2, lambda _, f: stencil(f), field) ** 2)

    field, points = jnp.zeros((48,) * 3, jnp.float32), jnp.zeros((3, 48, 48, 48), jnp.float32)
    compiled = jax.jit(jax.grad(loss, (0, 1))).lower(field, points).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 32 * field.nbytes


def test_a_result_with_several_readers_never_stores_the_windows():
    field, points = jnp.zeros((48,) * 3, jnp.float32), jnp.zeros((3, 48, 48, 48), jnp.float32)
    compiled = jax.jit(lambda f, p: dg.interpolate(f, p, 3) * p).lower(field, points).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 12 * field.nbytes
