"""From a cine and one frame's labels to the heart's motion."""

import dataclasses
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from difphys.applications.cardiac._anatomy import Anatomy, describe
from difphys.applications.cardiac._images import normalized
from difphys.applications.cardiac._motion import Amplitudes, Motion
from difphys.applications.cardiac._outcome import Fit, conclude
from difphys.applications.cardiac._stack import prepare
from difphys.applications.cardiac._tracking import Deformed, Tracking, preconditioner
from difphys.applications.cardiac._valves import Valves, locate
from difphys.base import kernel
from difphys.core import check_precision, in_precision
from difphys.errors import ConvergenceWarning, InputError
from difphys.grid import Image
from difphys.optimize import GaussNewton, Monitor, Result, minimize

# The blur in radii of the wall, and the factor on the prior.
_LEVELS = (0.2, 8.0), (0.1, 3.0), (0.05, 1.5), (0.025, 1.0)
_MIN_DECREASE = 3e-3
_MAX_KRYLOV = 20
_RESOLUTIONS = 8, 48


def fit(
    frames: Sequence[Image],
    labels: Image,
    label_frame: int = 0,
    *,
    beta: float = 1.0,
    resolution: int = 30,
    max_steps: int = 30,
    precision: str = "single",
    progress: bool | Monitor = False,
) -> Fit:
    """Fit the contraction of an incompressible wall to all frames of a short-axis cine.

    Args:
        frames: a 3D image for each phase of one beat, in order and evenly spaced, as
            `dp.io.read_cine` gives them. Two will do.
        labels: 1 right ventricle (optional), 2 myocardium, 3 left ventricle; on any grid.
        label_frame: the frame that they show, counted from 0.
        beta: the weight of the regularization. Above 1, the motion is smoother.
        resolution: how finely the images are sampled, from 8 to 48.
        max_steps: of the optimizer, at each of four degrees of blur.
        precision: "single" or "double", for the fit to the images. The results are single.
        progress: whether to show a line of progress on a terminal.
    """
    if not (0 < beta < np.inf and max_steps >= 1):
        raise InputError("`beta` and `max_steps` must be positive.")
    if not _RESOLUTIONS[0] <= resolution <= _RESOLUTIONS[1]:
        raise InputError(
            "`resolution` must be from {} to {}, not {}.".format(*_RESOLUTIONS, resolution)
        )
    check_precision(precision)
    stack = prepare(frames, labels, label_frame)
    images, anatomy = normalized(stack), describe(stack)
    tracking = Tracking.of(anatomy, Motion.of(anatomy, 32 + 4 * resolution // 3), images)
    params = tracking.start()
    for blur, strength in _LEVELS:
        tracking = tracking.blurred(blur * anatomy.radius)
        result = _minimize(tracking, params, strength * beta, max_steps, precision, progress)
        deformed, valves = _survey(anatomy, tracking, result.state)
        found = tracking.expected_shortening(deformed), valves.atrial
        tracking = tracking.expecting(*(np.delete(x, stack.reference, axis=0) for x in found))
        params = result.params
    outcome = conclude(anatomy, tracking, deformed, valves, beta, result)
    if not outcome.converged:
        warnings.warn(outcome.message, ConvergenceWarning, stacklevel=2)
    return outcome


def _minimize(
    tracking: Tracking,
    params: Amplitudes,
    strength: float,
    max_steps: int,
    precision: str,
    progress: bool | Monitor,
) -> Result:
    method = GaussNewton(
        preconditioner=preconditioner(tracking, params),
        min_decrease=_MIN_DECREASE,
        max_krylov_iterations=_MAX_KRYLOV,
        max_steps=max_steps,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        problem, start = in_precision((tracking.problem(strength), params), precision)
        result = minimize(problem, start, method, progress=Monitor.of(progress))
    if result.state is None:
        raise InputError(f"The cine cannot be fitted. {result.message}", "frames")
    params, state = in_precision((result.params, result.state), "single")
    return dataclasses.replace(result, params=params, state=state)


def _survey(anatomy: Anatomy, tracking: Tracking, state: Amplitudes) -> tuple[Deformed, Valves]:
    """Of all frames, the labeled one too."""
    reference = anatomy.stack.reference
    deformed = jax.tree.map(np.asarray, _deform(tracking, state, reference))
    frames = np.insert(
        np.asarray(tracking.frames.image), reference, deformed.image[reference], axis=0
    )
    return deformed, locate(anatomy, tracking.motion, deformed.origin, frames)


@kernel
def _deform(tracking: Tracking, state: Amplitudes, reference: int) -> Deformed:
    every = jax.tree.map(lambda x: jnp.insert(x, reference, 0, axis=0), state)
    return jax.lax.map(tracking.deform, every)
