"""A coefficient in every bin: its prior, that prior's weight, and where the data determine it."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import core
from difphys.applications.frap._estimate import Estimator, gauss_newton
from difphys.applications.frap._filters import quotient
from difphys.applications.frap._misfit import structure
from difphys.applications.frap._recovery import Params, coefficient_problem
from difphys.core import Reduced, SparseCurvature, Weighted
from difphys.errors import ConvergenceWarning
from difphys.grid import Grid, nearest_known
from difphys.inference import Matern, TotalVariation, discrepancy, laplace
from difphys.linalg import Coloring, LinearSolver, SparseLU
from difphys.optimize import Result
from difphys.settings import Named

Prior = Literal["total-variation", "smooth"]

_SMOOTHING, _EDGE = 0.01, 0.1  # slopes of the logarithm, per bin
_SHARPENINGS = 2
_NEGLIGIBLE = 1.0  # gain in the negative log likelihood
_MAX_KRYLOV = 40
_SAFETY = 1.5  # on what a flexible map gains from noise
_SHOWN = 0.25  # the largest standard deviation of the logarithm
_LEAST_EIGENVALUE, _MAX_RANK = 1.0, 256


@dataclasses.dataclass(frozen=True, eq=False)
class Map:
    """A diffusivity in um^2/s for each pixel of the frames; NaN where the data do not determine it.

    Attributes:
        std: its standard deviation.
        prior, weight: the prior, and the weight that was chosen for it.
        coverage: the part of the bleached area that is determined.
    """

    diffusivity: np.ndarray = dataclasses.field(repr=False)
    std: np.ndarray = dataclasses.field(repr=False)
    prior: Prior
    weight: float
    coverage: float


def fit_map(
    uniform: Estimator, start: Params, prior: Prior, try_closed: bool
) -> tuple[Map, Estimator, Result]:
    """`uniform` fits one coefficient, and `start` is its answer.

    The weight follows the discrepancy principle. The noise's level is known too roughly to set
    the target, so that is the misfit of a flexible map plus what such a map gains from noise alone.
    """
    binned, shape = uniform.binned, uniform.binned.pixels.shape
    center = float(start.log_diffusivity[0])
    grid = Grid(shape, (binned.sample.spacing * binned.window.block).tolist())
    length = max(2 * binned.sample.bleach.radius, max(grid.lengths) / 2)
    vague = Matern(grid, 1.0, length, center)
    penalty, flexible = _OnMap(vague), 1.0
    if prior == "total-variation":
        # About the pull that noise has on a bin, where the data see it best.
        steepness = binned.steepness()
        penalty = _edges(np.zeros(shape))
        flexible = 0.5 * math.sqrt(np.sum(steepness**2) / np.sum(steepness))
    method = gauss_newton(
        binned,
        _NEGLIGIBLE,
        preconditioner=_Preconditioner(penalty, shape),
        max_krylov_iterations=_MAX_KRYLOV,
        max_steps=uniform.method.max_steps,
    )
    weighted = Weighted(penalty, flexible)
    estimator = dataclasses.replace(uniform, fractions=None, method=method, prior=weighted)
    first = estimator.fit(start._replace(log_diffusivity=np.full(shape, center)))
    pilot = estimator.select(estimator.refit(first), try_closed)

    inflation = structure(binned, estimator.predict(pilot)).inflation
    allowance = _SAFETY * inflation * _gain_from_noise(uniform, estimator, start)
    target = pilot.objective - float(weighted(pilot.params)) + allowance
    problem = dataclasses.replace(estimator, prior=penalty).problem()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        # A uniform sample stays below the target at any weight, and gets the flattest map tried.
        options = {"target": target, "tolerance": allowance / target / 3, "start": 3 * flexible}
        choice = discrepancy(problem, pilot.params, method, progress=uniform.progress, **options)
    result = choice.result
    for _ in range(_SHARPENINGS * (prior == "total-variation")):
        estimator.prior = Weighted(_edges(result.params.log_diffusivity), choice.weight)
        result = estimator.fit(result.params)
    diffusivity, std = _on_pixels(estimator, result, vague)
    coverage = float(np.isfinite(diffusivity[binned.sample.bleach.area]).mean())
    return Map(diffusivity, std, prior, choice.weight, coverage), estimator, result


def _edges(logarithm: np.ndarray) -> "_OnMap":
    """Total variation, eased where this map has an edge: it would lower the step there."""
    slopes = np.linalg.norm(np.gradient(np.asarray(logarithm)), axis=0)
    return _OnMap(TotalVariation(None, 1 / (1 + slopes / _EDGE), smoothing=_SMOOTHING))


def _gain_from_noise(uniform: Estimator, flexible: Estimator, start: Params) -> float:
    """How much better than one coefficient a flexible map fits a simulated uniform sample."""
    binned = uniform.binned
    clean = uniform.predict(uniform.fit(start))
    noise = np.random.default_rng(0).standard_normal(clean.shape)
    simulated = binned.with_data(clean + noise * np.sqrt(quotient(1, binned.weights)))
    uniform = dataclasses.replace(uniform, binned=simulated)
    flexible = dataclasses.replace(flexible, binned=simulated)
    one = uniform.fit(start)
    field = np.full(binned.pixels.shape, float(one.params.log_diffusivity[0]))
    many = flexible.fit(one.params._replace(log_diffusivity=field))
    return max(uniform.loss(one) - flexible.loss(many), 10.0)


def _on_pixels(
    estimator: Estimator, result: Result, vague: Matern
) -> tuple[np.ndarray, np.ndarray]:
    """The map and its standard deviation. That is taken under a vague, smooth prior: under the
    chosen one, a flat map would seem certain even where nothing was bleached."""
    binned, params, cells = estimator.binned, result.params, estimator.binned.cells
    power = max(structure(binned, estimator.predict(result)).power, 1)
    camera = eqx.tree_at(lambda c: c.weights, binned.camera(), binned.weights / power)
    problem = coefficient_problem(binned.medium(None), camera, params, vague)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        # Cutting the spectrum short only makes the standard deviations larger.
        options: Named = {"threshold": _LEAST_EIGENVALUE, "max_rank": _MAX_RANK}
        posterior = laplace(problem, params.log_diffusivity, dense=False, **options)
    filled = nearest_known(binned.pixels > 0)
    # Across an edge, it is the resistances that add up.
    resistance, error = (
        cells.to_pixels(np.pad(np.asarray(values)[filled], cells.layers, mode="edge"))
        for values in (np.exp(-params.log_diffusivity), posterior.std)
    )
    shown = np.zeros(error.shape, bool)
    shown[binned.window.pixels] = True
    shown &= binned.sample.inside & (error < _SHOWN)
    diffusivity = np.where(shown, 1 / resistance, np.nan).astype(np.float32)
    return diffusivity, (diffusivity * error).astype(np.float32)


class _OnMap(core.Prior):
    """A prior for the coefficients alone."""

    prior: core.Prior

    def __call__(self, params: Params) -> Array:
        return self.prior(params.log_diffusivity)

    def curvature(self, params: Params, change: Params) -> Params:
        product = self.prior.curvature(params.log_diffusivity, change.log_diffusivity)
        return jax.tree.map(jnp.zeros_like, change)._replace(log_diffusivity=product)


class _Preconditioner(eqx.Module):
    """Solves with the prior's sparse curvature plus the data's rough diagonal."""

    coloring: Coloring
    solver: LinearSolver

    def __init__(self, penalty: _OnMap, shape: tuple[int, ...]):
        curvature = SparseCurvature.of(penalty.prior, jnp.zeros(shape))
        assert curvature is not None
        self.coloring = curvature.coloring
        self.solver = SparseLU().analyze(self.coloring.pattern)

    def __call__(self, reduced: Reduced) -> Callable[[Params], Params]:
        problem, params = reduced.problem, reduced.params
        shape = params.log_diffusivity.shape

        def product(flat: Array) -> Array:
            change = params._replace(log_diffusivity=flat.reshape(shape))
            parts = problem.regularizer.curvature(params, change), problem.inner_product(change)
            return (parts[0].log_diffusivity + parts[1].log_diffusivity).ravel()

        matrix, _ = self.coloring.assemble(product, params.log_diffusivity.ravel())
        factors = self.solver.setup(matrix)

        def solve(derivative: Params) -> Params:
            step = factors.solve(derivative.log_diffusivity.ravel()).value.reshape(shape)
            return problem.inner_product.solve(derivative)._replace(log_diffusivity=step)

        return solve
