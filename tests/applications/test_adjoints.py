"""The hand-derived discrete adjoints of the pattern and chemokine models, against autodiff."""

import equinox as eqx
import jax
import numpy as np
import pytest

import difphys as dp
from difphys import chemokine, patterns
from difphys.applications.patterns._elements import Elements


def assert_same_as_autodiff(pose, m):
    ours, theirs = (dp.Reduced(pose(derivatives=kind), m) for kind in ("adjoint", "autodiff"))
    assert ours.problem.adjoint is not None
    leaves = (jax.tree.leaves((each.gradient, each.adjoint)) for each in (ours, theirs))
    for found, expected in zip(*leaves, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize(("shape", "lumped"), [((7,), True), ((6, 9), False), ((5, 7, 6), False)])
def test_cosines_invert_a_step_of_diffusion(shape, lumped):
    elements, x = Elements(shape, 0.3, lumped), np.random.default_rng(0).normal(size=shape)
    back = eqx.filter_jit(lambda e, x: e.solve(2, 0.7, 2 * e.mass(x) + 0.7 * e.stiffness(x)))
    np.testing.assert_allclose(back(elements, x), x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinetics", "shape", "lumped"),
    [(patterns.gierer_meinhardt(0.3), (9,), True), (patterns.schnakenberg(3), (5, 6), False)],
)
def test_the_pattern_adjoint(kinetics, shape, lumped):
    random = np.random.default_rng(0)
    system = patterns.System(kinetics, shape, 3, lumped=lumped, solver=dp.linalg.DenseLU())
    target, controls = (tuple(random.uniform(0.5, 1.5, (2, n, *shape))) for n in (4, 3))
    weights = {"tracking": (3, 1), "final": (0, 2), "cost": 0.1}
    assert_same_as_autodiff(lambda **k: patterns.problem(system, target, **weights, **k), controls)


@pytest.mark.slow
def test_the_chemokine_adjoint_with_a_mask_and_cells_that_are_not_pixels():
    random = np.random.default_rng(0)
    tissue = chemokine.Tissue(random.random((7, 11)), 2.0, 1.7, stride=2)
    image, mask = random.uniform(0.1, 0.2, (4, 6)), random.random((4, 6)) > 0.3
    m = {"diffusivity": 9, "production": 2, "binding": 0.2, "background": 0.01, "noise": 0.1}
    assert_same_as_autodiff(lambda **k: chemokine.problem(tissue, image * mask, mask, **k), m)


def test_what_has_no_adjoint_is_refused():
    system = patterns.System(patterns.Kinetics(lambda u, a: a - u, [1]), (5,))
    with pytest.raises(dp.InputError, match="other kinetics"):
        patterns.problem(system, 1.0, derivatives="adjoint")
    with pytest.raises(dp.InputError, match="not 'hand'"):
        patterns.problem(system, 1.0, derivatives="hand")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["frap", "patterns", "tumor", "chemokine"])
def test_the_smallest_example_has_its_adjoint(name):
    problem, _ = dp.example_problem(name, 8)
    assert problem.adjoint.exact == (name != "tumor")


@pytest.mark.slow
def test_the_experiment_measures_a_rate(experiment):
    coarse, fine = experiment("adjoints")["rows"]
    assert coarse["agrees"]
    assert fine["agrees"]
    assert fine["rate"] > 1.5
