"""The paper's problem solved by continuation in grid, scale and beta."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys.applications.registration._sobolev import Sobolev, inverse_regularization
from difphys.applications.registration._transport import transport_problem, transported_determinant
from difphys.base import kernel
from difphys.core import Problem
from difphys.errors import InputError
from difphys.grid import resample, smooth
from difphys.optimize import Continued, GaussNewton, Method, Monitor, Result, continuation

_BISECTIONS = 3


class Setting(NamedTuple):
    """The value of one stage: the grid's shape, the blur in voxels of the full grid, and beta."""

    shape: tuple[int, ...]
    scale: float
    beta: float


def solve_transport(
    fixed: ArrayLike,
    moving: ArrayLike,
    prior: Sobolev,
    method: Method | None = None,
    *,
    grids: Sequence[int] = (1,),
    scales: Sequence[float] = (0.0,),
    first_beta: float | None = None,
    jacobian_bound: float | None = None,
    intervals: int | None = None,
    progress: bool | Monitor = False,
    **options: Any,
) -> Continued:
    """Solve a `transport_problem` from zero velocity. Each stage's value is its `Setting`.

    The stages go through `grids`, then through `scales`, and then lower beta.

    Args:
        fixed: the reference image.
        moving: the template image.
        prior: the regularization model, with the last beta.
        method: by default Gauss-Newton with `inverse_regularization`, to a twentieth of the
            gradient.
        grids: by how much each grid is coarser than the prior's, such as (4, 2, 1).
        scales: the widths of the Gaussians that blur the images, in voxels, such as (4, 2, 1).
        first_beta: beta falls from this by factors of ten. By default it does not vary, or starts
            at 1 if there is a bound.
        jacobian_bound: beta falls only while the determinant stays between this and its
            reciprocal. The limit is then found by bisection.
        intervals: the number of intervals of time. By default the velocity is stationary.
        progress: whether to show progress on a terminal.
        **options: passed to `transport_problem`.
    """
    images = jnp.stack([jnp.asarray(fixed), jnp.asarray(moving)])
    images = images.astype(jnp.result_type(images, 0.0))
    if jacobian_bound is not None and not 0 < jacobian_bound < 1:
        raise InputError(f"jacobian_bound must lie between 0 and 1, not {jacobian_bound}.")
    if first_beta is None and jacobian_bound is not None:
        first_beta = 1.0
    settings = _settings(prior, grids, scales, first_beta)
    grid, leading = (
        prior.grid,
        (prior.grid.dim,) if intervals is None else (intervals, prior.grid.dim),
    )
    problems: dict[Setting, Problem] = {}

    def build(setting: Setting, velocity: Array) -> tuple[Problem, Array]:
        blurred = smooth(grid, images, [setting.scale * h for h in grid.spacing])
        pair = _resample(blurred if setting.scale else images, setting.shape)
        model = prior.on(grid.with_shape(setting.shape), setting.beta)
        problems.clear()
        problems[setting] = transport_problem(pair[0], pair[1], model, **options)
        return problems[setting], _resample(velocity, setting.shape)

    def is_admissible(setting: Setting, result: Result) -> bool:
        if jacobian_bound is None or setting[:2] != settings[-1][:2]:
            return True
        volumes = np.asarray(transported_determinant(problems[setting], result.params))
        return bool(jacobian_bound <= volumes.min() and volumes.max() <= 1 / jacobian_bound)

    return continuation(
        build,
        settings,
        jnp.zeros((*leading, *settings[0].shape), images.dtype),
        method or GaussNewton(tolerance=0.05, preconditioner=inverse_regularization, max_steps=50),
        accept=is_admissible,
        bisections=_BISECTIONS,
        midpoint=lambda a, b: b._replace(beta=math.sqrt(a.beta * b.beta)),
        progress=progress,
    )


_resample = kernel(resample)


def _settings(
    prior: Sobolev, grids: Sequence[int], scales: Sequence[float], first_beta: float | None
) -> list[Setting]:
    if not (grids and scales) or min(grids) < 1 or min(scales) < 0:
        raise InputError("grids must list factors of at least 1, and scales widths of at least 0.")
    last = float(prior.beta)
    first = last if first_beta is None else max(first_beta, last)
    betas = [first / 10**k for k in range(math.ceil(math.log10(first / last) - 1e-6))] + [last]
    shapes = [tuple(max(round(n / factor), 4) for n in prior.grid.shape) for factor in grids]
    return [
        *(Setting(shape, scales[0], betas[0]) for shape in shapes),
        *(Setting(shapes[-1], scale, betas[0]) for scale in scales[1:]),
        *(Setting(shapes[-1], scales[-1], beta) for beta in betas[1:]),
    ]
