"""An accelerator rounds float32 products to 10 bits, unless they ask for their precision."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import difphys as dp
from difphys import cardiac, fem
from difphys.applications.cardiac import _anatomy, _motion, _stack, _tracking
from difphys.applications.examples import EXAMPLES, example_problem
from difphys.applications.registration import _settings, _volume
from difphys.applications.registration._deformable import _Pyramid
from difphys.applications.tumor import _outlines
from difphys.grid import Image
from difphys.optimize._compiled import trace_step
from difphys.optimize._driver import set_up

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


def precisions(jaxpr):
    """Of all products, with the line in difphys that asked for each."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            frames = (f for f in equation.source_info.traceback.frames if "difphys" in f.file_name)
            lines = [f"{frame.file_name}:{frame.line_num}" for frame in frames]
            yield equation.params["precision"], lines[:1]
        for inner in jaxprs_in_params(equation.params):
            yield from precisions(inner)


def rounded(function, *arguments):
    traced = eqx.filter_make_jaxpr(function)(*arguments)[0]
    return [line for precision, line in precisions(traced.jaxpr) if precision is None]


def rounded_in(problem, m):
    def derivatives(problem, m):
        reduced = dp.Reduced(problem, m)
        return reduced.gradient, reduced.gauss_newton(m)

    return rounded(derivatives, problem.prepare(m), jax.tree.map(jnp.float32, m))


def test_a_product_of_default_precision_would_be_found():
    assert rounded(jax.jit(lambda a: jax.lax.map(lambda row: row @ a, a)), jnp.eye(2))


@pytest.mark.parametrize(
    "name", [n if n == "frap" else pytest.param(n, marks=slow) for n in EXAMPLES]
)
def test_the_examples(name):
    assert not rounded_in(*example_problem(name, 8))


@pytest.mark.parametrize(
    "distance", ["correlation", pytest.param("mutual-information", marks=slow)]
)
def test_registration(distance):
    x, y = np.indices((20, 20)) / 5
    volumes = [_volume.prepare([Image(np.sin(x + s * y), np.eye(3))], None, "")[0] for s in (0, 1)]
    settings = _settings.choose("default", {"distance": distance})
    pyramid = _Pyramid(*volumes, np.eye(3), settings, None)
    assert not rounded_in(*pyramid.build(pyramid.levels()[-1], None))


@slow
def test_cardiac_tracking():
    heart = cardiac.phantom(0.6, 2, pixel_size=4.0, noise=0)
    stack = _stack.prepare(heart.frames, heart.labels, 0)
    anatomy = _anatomy.describe(stack)
    tracking = _tracking.Tracking.of(anatomy, _motion.Motion.of(anatomy, 20), stack.frames)
    assert not rounded_in(tracking.problem(1.0), tracking.start())


def test_the_seeds_of_a_tumor():
    m = {"weights": jnp.ones(2), "centers": jnp.ones((2, 2))}
    axes = [np.arange(8, dtype=np.float32)] * 2
    assert not rounded(jax.grad(lambda m: _outlines.seeded(m, axes, 1.0, (1, 1)).sum()), m)


def test_finite_elements_and_their_forms():
    def terms(space, u):
        return space.lumped_mass(), space.residual(lambda u, v: u.grad @ v.grad, u)

    assert not rounded(terms, fem.Boundary(fem.rectangle(2, 2)), jnp.ones(9))


@slow
@pytest.mark.parametrize("size", [3, 200])
@pytest.mark.parametrize(
    "method",
    [dp.GaussNewton(), dp.Newton(), dp.BlockKKT(), dp.Flow(), dp.AllAtOnce()],
    ids=lambda method: type(method).__name__,
)
def test_the_methods_and_their_solvers(method, size):
    model = dp.Steady(lambda u, m: u**3 - jnp.diff(jnp.pad(u, 1), 2) - m, np.zeros(size))
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, 1.0), dp.Tikhonov(1.0))
    problem, method = set_up(problem, jnp.ones(size), method)
    traced = trace_step(method, problem, jnp.ones(size)).jaxpr
    assert not [line for precision, line in precisions(traced) if precision is None]
