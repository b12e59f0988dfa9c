"""Time integration with one factorization, however many frames there are and however spaced.

The state at time t is `exp(-t M^-1 K) u0`. As a function of `Z = (M + shift K)^-1 M`, whose
spectrum lies in (0, 1] for any mesh and any coefficients, that exponential is smooth, so one
polynomial basis in Z serves all frames:

    w_0 = u0,    w_k+1 = scale (Z - node_k) w_k,    frame_f = sum_k combination[f, k] w_k.

The nodes are Leja points, for which this Newton form is stable. Backward Euler with even steps
is the special case of nodes 0, scale 1 and the identity for a combination.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from difphys.base import AnyArray, Scalar
from difphys.errors import InputError

TimeStepping = Literal["exact", "backward-euler"]

_TOLERANCES = {"exact": 1e-6, "backward-euler": 1e-9}  # relative to the first frame's contrast
_MAX_STEPS = 1500
_SCALE = 4.0  # the inverse capacity of [0, 1], which keeps the basis near size one


class Schedule(NamedTuple):
    shift: Scalar
    scale: Scalar
    nodes: AnyArray  # (steps,)
    combination: AnyArray  # (later frames, steps + 1)


def frame_times(count: int | None, dt: float | None, times: AnyArray) -> np.ndarray:
    """Checked times in seconds, counted from the first frame."""
    if (dt is None) == (times is None):
        raise InputError("Give either the time between frames (dt) or the time of each frame.")
    if dt is not None:
        if not (np.isfinite(dt) and dt > 0):
            raise InputError(f"The time between frames must be a positive number, not {dt:g}.")
        _check_scale(dt, dt)
        return dt * np.arange(count or 0, dtype=float)
    times = np.asarray(times, float)
    if times.ndim != 1 or len(times) != (count or max(len(times), 2)):
        raise InputError(f"There are {times.size} times for {count or 'at least 2'} frames.")
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError("The times must be finite, and rise from each frame to the next.")
    _check_scale(np.diff(times).min(), times[-1] - times[0])
    return times - times[0]


def _check_scale(shortest: float, longest: float) -> None:
    if shortest < 1e-15 or longest > 1e15:
        raise InputError("Times between frames must lie between 1e-15 and 1e15 seconds.")


def make_schedule(
    times: np.ndarray, time_stepping: TimeStepping, tolerance: float | None = None
) -> Schedule:
    if time_stepping not in _TOLERANCES:
        raise InputError(f'Time stepping is "exact" or "backward-euler", not {time_stepping!r}.')
    steps, later = np.diff(times), times[1:]
    if time_stepping == "backward-euler" and np.ptp(steps) <= 1e-12 * later[-1]:
        return Schedule(steps.mean(), 1.0, np.zeros(len(steps)), np.eye(len(times))[1:])

    def decay(rate: np.ndarray, frames: AnyArray) -> np.ndarray:
        """What is left of a mode with this rate of decay, in these frames."""
        if time_stepping == "exact":
            return np.exp(-later[frames, None] * rate)
        return np.exp(-np.cumsum(np.log1p(steps[:, None] * rate), axis=0))[frames]

    tolerance, best = tolerance or _TOLERANCES[time_stepping], None
    # The first and last frames are the hardest, so they choose the shift.
    for shift in np.sqrt(later[0] * later[-1]) * 2.0 ** np.arange(-5, 1):
        budget = _MAX_STEPS if best is None else len(best.nodes) - 1
        best = _expand(lambda rate: decay(rate, [0, -1]), shift, tolerance, budget) or best
    if best is not None:
        best = _expand(lambda rate: decay(rate, slice(None)), best.shift, tolerance, _MAX_STEPS)
    if best is None:
        raise InputError(
            f"The frames span too many time scales, from {later[0]:g} s to {later[-1]:g} s after "
            "the first. Leave out the earliest or the latest."
        )
    return best


def projection(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Rates of decay, and the matrix that takes a function's values at them to its combination
    of states 1 and up. Those hold no mass, so the function must vanish at rate zero."""
    z = np.cos(np.linspace(0, np.pi / 2, 4 * len(schedule.nodes) + 2)[1:-1]) ** 2
    basis = np.cumprod(schedule.scale * (z - schedule.nodes[:, None]), axis=0)
    return (1 / z - 1) / schedule.shift, np.linalg.pinv(basis)


def _expand(
    decay: Callable[[np.ndarray], np.ndarray], shift: float, tolerance: float, max_steps: int
) -> Schedule | None:
    """Interpolate at more and more Leja points, until the error on all of (0, 1] is small."""
    # The first node is z = 1, the constant mode, so that mass is conserved exactly.
    z = np.cos(np.linspace(0, np.pi / 2, 4 * _MAX_STEPS)) ** 2
    error, basis = decay((1 / z - 1) / shift), np.ones_like(z)
    nodes: list[float] = []
    columns = []
    for _ in range(max_steps + 1):
        best = np.argmax(np.abs(basis))
        columns.append(error[:, best] / basis[best])
        error -= columns[-1][:, None] * basis
        if np.abs(error).max() <= tolerance:
            return Schedule(shift, _SCALE, np.array(nodes), np.stack(columns, axis=1))
        nodes.append(z[best])
        basis *= _SCALE * (z - z[best])
    return None
