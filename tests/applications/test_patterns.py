"""Turing systems against closed forms, another assembly and independently computed optima."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import difphys as dp
from difphys import patterns
from difphys.applications.patterns import _pictures as pictures
from difphys.applications.patterns._elements import Elements

slow = pytest.mark.slow


def targets(offset=0):
    def bump(center, x):
        return np.exp(-sum((axis - center) ** 2 for axis in x) / 0.02)

    return (
        lambda t, *x: 1 + t * (bump(0.25 + 0.25 * t, x) + bump(0.75, x) - offset),
        lambda t, *x: 1 + 0.5 * t * (bump(0.5, x) - offset),
    )


def worst_residual(outcome, reaction):
    """By mirrored finite differences, relative to the change of the state per unit time."""
    (u, v), (a, b) = outcome.state, outcome.controls
    steps, width = len(a), max(u.shape[1:]) - 1

    def error(field, diffusivity, rate):
        wide = np.pad(field[1:], [(0, 0)] + [(1, 1)] * (field.ndim - 1), "reflect")
        inner = (slice(None), *[slice(1, -1)] * (field.ndim - 1))
        axes = range(1, field.ndim)
        laplace = sum(np.roll(wide, 1, i) + np.roll(wide, -1, i) - 2 * wide for i in axes)[inner]
        change = np.diff(field, axis=0) * steps
        return abs(change - diffusivity * width**2 * laplace - rate).max() / abs(change).max()

    return max(map(error, (u, v), (1, 10), reaction(u[1:], v[1:], a, b)))


def schnakenberg(u, v, a, b):
    return 50 * (a - u + u * u * v), 50 * (b - u * u * v)


def gierer_meinhardt(u, v, a, b):
    return 0.01 * (u * u / v + 1) - a * u, 0.01 * u * u - b * v


@pytest.mark.parametrize(
    ("reaction", "shape", "objectives"),
    [
        (schnakenberg, (17, 17), (8.202668e-3, 1.826535e-4, 2.110323e-6)),
        pytest.param(schnakenberg, (33, 33), (8.241100e-3, 1.887961e-4, 2.236301e-6), marks=slow),
        pytest.param(
            gierer_meinhardt, (9,) * 3, (1.202815e-1, 1.530499e-2, 4.062496e-4), marks=slow
        ),
    ],
)
def test_the_optima_are_those_of_an_independent_code(reaction, shape, objectives):
    steps, tracking = (20, 1) if reaction is schnakenberg else (10, 100)
    system = patterns.System(getattr(patterns, reaction.__name__)(), shape, steps)
    for cost, objective in zip((1e-2, 1e-4, 1e-6), objectives, strict=True):
        outcome = patterns.control(system, targets(), tracking=tracking, cost=cost)
        assert outcome.result.objective == pytest.approx(objective, rel=1e-6)
        assert worst_residual(outcome, reaction) < 1e-6
        assert max(outcome.krylov_iterations) <= 9


@slow
def test_the_reduced_method_and_a_forward_run_agree_on_gierer_meinhardt():
    system = patterns.System(patterns.gierer_meinhardt(), (9, 7), 5)
    ours = patterns.control(system, targets(), cost=1e-2)
    theirs = patterns.control(system, targets(), cost=1e-2, method=dp.GaussNewton())
    assert ours.result.objective == pytest.approx(theirs.result.objective, rel=1e-9)
    assert_allclose(ours.controls, theirs.controls, atol=1e-5 * np.abs(theirs.controls).max())
    assert_allclose(system.simulate(ours.controls), ours.state, atol=1e-8)


@slow
def test_active_bounds_keep_the_iterations_few():
    system = patterns.System(patterns.gierer_meinhardt(), (33, 33), 10)
    outcome = patterns.control(system, targets(0.5), cost=1e-4, bounds=(0, None))
    assert np.min(outcome.controls) >= 0
    assert 0.1 < np.mean(np.array(outcome.controls) < 1e-9) < 0.9
    assert worst_residual(outcome, gierer_meinhardt) < 1e-6
    assert max(outcome.krylov_iterations) <= 15


@slow
def test_a_third_model_decays_as_the_closed_form():
    kinetics = patterns.Kinetics(lambda u, a: a - 2 * u, [0.3])
    wave = np.cos(np.pi * np.linspace(0, 1, 21))[:, None] * np.ones(11)
    system = patterns.System(kinetics, wave.shape, 8, length=2.0, duration=0.4, initial=wave)
    rate = 2 + 0.3 * (2 / 0.1 * np.sin(np.pi / 40)) ** 2
    assert_allclose(system.simulate(0.0)[0][-1], wave / (1 + 0.05 * rate) ** 8, atol=1e-10)


def test_consistent_matrices_are_those_of_the_finite_element_toolbox():
    mesh = dp.fem.rectangle(6, 4, size=(1.5, 1), element="quad")
    space, elements = dp.fem.Space(mesh), Elements((7, 5), 0.25, lumped=False)
    field = np.random.default_rng(0).normal(size=(7, 5))
    nodes = tuple(np.rint(mesh.points / 0.25).astype(int).T)
    stiffness = space.matrix(lambda u, v: u.grad @ v.grad)
    assert_allclose(elements.stiffness(field)[nodes], stiffness @ field[nodes], atol=1e-12)
    assert_allclose(elements.mass(field)[nodes], space.mass_matrix() @ field[nodes], atol=1e-12)


def test_targets_from_functions_arrays_and_pictures():
    system = patterns.System(patterns.schnakenberg(), (9, 5), 4, initial=(1.0, 3.0))
    u, v = system.target(lambda t, x, y: t + 10 * x + 100 * y)
    assert (u[2, 8, 4], v[2, 8, 4]) == (60.5, 3)
    assert_allclose(system.target((u, np.full((9, 5), 7.0)))[1][:, 0, 0], [3, 4, 5, 6, 7])
    series = system.blend([np.full((9, 5), 5.0), np.full((9, 5), 2.0)])
    assert_allclose(series[:, 0, 0], [1, 3, 5, 3.5, 2])


@pytest.mark.parametrize(
    ("picture", "resolution", "nodes"),
    [
        ((3000, 4000), None, (111, 148)),
        ((40, 60), None, (40, 60)),
        ((2, 900), None, (5, 900)),
        ((300, 100), 30, (30, 10)),
    ],
)
def test_the_grid_keeps_the_aspect_ratio(picture, resolution, nodes):
    assert pictures.grid_shape(picture, resolution) == nodes


def test_the_cost_suits_a_single_wave():
    system = patterns.System(patterns.gierer_meinhardt(), (65, 9), 4)
    wave = 1.5 + 0.5 * np.cos(20 * np.pi * np.linspace(0, 1, 65))[:, None] * np.ones(9)
    effort = ((128 * np.sin(10 * np.pi / 64)) ** 2 / wave.min()) ** 2
    ratio = pictures.choose_cost(system, wave[None]) / 100 * effort / (0.025 / 0.975)
    assert 0.7 < ratio < 1.05


SYSTEM = {"kinetics": patterns.schnakenberg(), "shape": (5, 5), "num_steps": 2}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: patterns.System(**SYSTEM | {"shape": (5, 2)}), "5 nodes or more"),
        (lambda s: patterns.System(**SYSTEM | {"num_steps": 0}), "must be positive"),
        (lambda s: patterns.Kinetics(max, [1, -1]), "not negative"),
        (lambda s: s.target((None,)), "1 parts for 2 species"),
        (lambda s: s.target(np.ones((4, 4))), r"shape \(4, 4\)"),
        (lambda s: s.controls(np.nan), "NaN"),
        (lambda s: patterns.problem(s, None, cost=0), "cost must be positive"),
        (lambda s: patterns.problem(s, None, tracking=(1, 2, 3)), "one per species"),
        (lambda s: patterns.from_pictures(np.ones((9, 9, 3))), "rows and columns"),
        (lambda s: patterns.from_pictures([np.eye(9), np.eye(9)[:5]]), "one aspect ratio"),
        (lambda s: patterns.from_pictures(np.eye(9), resolution=10**6), "GB of memory"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dp.InputError, match=message):
        call(patterns.System(**SYSTEM))
