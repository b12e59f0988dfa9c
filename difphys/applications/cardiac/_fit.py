"""From a cine and one frame's labels to the heart's motion."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from difphys._errors import ConvergenceWarning, InputError
from difphys.applications.cardiac._anatomy import describe
from difphys.applications.cardiac._body import Body
from difphys.applications.cardiac._modes import find_modes
from difphys.applications.cardiac._outcome import Fit, conclude
from difphys.applications.cardiac._stack import Stack, prepare
from difphys.applications.cardiac._tracking import Tracking, normalized
from difphys.grid import Image
from difphys.optimize._driver import Result, minimize
from difphys.optimize._newton import GaussNewton

# The blur within slices, in radii of the wall, and the factor on the prior.
_LEVELS = (0.16, 10.0), (0.08, 4.0), (0.04, 2.0), (0.025, 1.0)
_MIN_DECREASE = 3e-3
_MAX_KRYLOV = 10
_CELLS = 8, 48


def fit(
    frames: Sequence[Image],
    labels: Image,
    label_frame: int = 0,
    *,
    regularization: float = 1.0,
    cells: int = 30,
    max_steps: int = 30,
    progress: bool = False,
) -> Fit:
    """Fit a contracting elastic body to all frames of a short-axis cine.

    Args:
        frames: a 3D image for each phase of one beat, in order and evenly spaced, as
            `dp.io.read_cine` gives them. Two will do.
        labels: 1 right ventricle (optional), 2 myocardium, 3 left ventricle; on any grid.
        label_frame: the frame that they show, counted from 0.
        regularization: above 1, the motion is smoother and follows the images less.
        cells: the number of finite elements across the left ventricle.
        max_steps: of the optimizer, at each of four degrees of blur.
        progress: whether to show a line of progress on a terminal.
    """
    if not (0 < regularization < np.inf and max_steps >= 1):
        raise InputError("`regularization` and `max_steps` must be positive.")
    if not _CELLS[0] <= cells <= _CELLS[1]:
        raise InputError(f"`cells` must be from {_CELLS[0]} to {_CELLS[1]}, not {cells}.")
    stack = prepare(frames, labels, label_frame)
    images, wall, body = normalized(stack), describe(stack), Body(stack, cells)
    modes = find_modes(body, wall)
    tracking = Tracking.of(body, modes.displacements, wall.radius)
    results = _track(tracking, stack, images, wall.radius, regularization, max_steps, progress)
    if not results[-1].converged:
        warnings.warn(results[-1].message, ConvergenceWarning, stacklevel=2)
    return conclude(body, wall, modes.tension, np.asarray(tracking.courses), results[-1])


def _track(
    tracking: Tracking,
    stack: Stack,
    images: np.ndarray,
    radius: float,
    regularization: float,
    max_steps: int,
    progress: bool,
) -> list[Result]:
    amplitudes, results = tracking.start(), []
    for blur, strength in _LEVELS:
        sigma = (0, *(blur * radius / stack.spacing))
        level = tracking.with_frames(
            ndimage.gaussian_filter(images, sigma, mode="nearest"), stack.reference
        )
        method = GaussNewton(
            preconditioner=level.preconditioner(),
            min_decrease=_MIN_DECREASE,
            max_krylov_iterations=_MAX_KRYLOV,
            max_steps=max_steps,
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            problem = level.problem(strength * regularization)
            results.append(minimize(problem, amplitudes, method, progress=progress))
        amplitudes = results[-1].params
    return results
