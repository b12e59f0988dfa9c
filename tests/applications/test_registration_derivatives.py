"""The distances of `register`, and the derivatives of the problem that it solves on a level."""

import jax
import numpy as np
import pytest

import difphys as dp
from difphys.applications.registration._deformable import _Pyramid
from difphys.applications.registration._distances import DISTANCES, make_distance
from difphys.applications.registration._settings import choose
from difphys.applications.registration._volume import prepare
from difphys.grid import Image

X, Y = np.indices((30, 36)) / 5


def picture(shift):
    return 0.5 + 0.25 * np.sin(X + shift * np.cos(Y)) + 0.25 * np.cos(Y + X / 2 - shift)


def test_one_window_gives_pearsons_correlation():
    fixed, warped = 30 * picture(0), 5 - 20 * picture(0.7)
    whole = [np.ones((1, n)) for n in X.shape]
    distance = make_distance("correlation", [fixed], None, whole)
    expected = 1 - abs(np.corrcoef(fixed.ravel(), warped.ravel())[0, 1])
    assert distance([warped]) - distance([fixed]) == pytest.approx(expected, rel=1e-3)


def test_mutual_information_counts_nats():
    """Of four gray values, a copy loses nothing, a merged pair log 2, a constant log 4."""
    fixed = np.arange(X.size).reshape(X.shape) % 4 / 3
    distance = jax.jit(make_distance("mutual-information", [fixed], None, []).__call__)
    copy, merged, constant = (distance([w]) for w in (1 - fixed, np.round(fixed), 0 * fixed))
    assert (constant - merged) / (constant - copy) == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(
    "distance", [DISTANCES[1], *(pytest.param(d, marks=pytest.mark.slow) for d in DISTANCES[2:])]
)
def test_the_gradient_by_hand_is_the_slope_of_the_objective(distance):
    volumes = [prepare([Image(picture(s), np.diag([1, 1.3, 1]))], None, "")[0] for s in (0, 0.4)]
    pyramid = _Pyramid(*volumes, np.eye(3), choose("default", {"distance": distance}), None)
    problem, zero = pyramid.build(pyramid.levels()[-1], None)
    problem = jax.tree.map(lambda x: x.astype(float) if hasattr(x, "astype") else x, problem)
    velocity, step = np.random.default_rng(0).normal(size=(2, *zero.shape))
    at, h = dp.Reduced(problem, velocity), 1e-7
    above, below = (dp.Reduced(problem, velocity + t * step).value for t in (h, -h))
    assert np.vdot(at.gradient, step) == pytest.approx(float(above - below) / (2 * h), rel=1e-4)
