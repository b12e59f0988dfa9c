"""`minimize` as users call it: it can be interrupted, and resumed."""

import contextlib
import dataclasses
import math
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import Problem, Reduced, evaluate_objective
from difphys.errors import ConvergenceWarning, InputError
from difphys.linalg import probe
from difphys.optimize._checkpoints import Checkpoints, describe_method, digest
from difphys.optimize._compiled import trace_step
from difphys.optimize._constrained import NonlinearProgram
from difphys.optimize._coordinates import Coordinates
from difphys.optimize._driver import Callback, as_given, check_start, run_fit, set_up
from difphys.optimize._kernels import ProblemKernels
from difphys.optimize._method import Method
from difphys.optimize._monitor import Monitor
from difphys.optimize._result import Result
from difphys.optimize._snapshot import placed_like

_CONTENT = "the model, data or regularizer"


def minimize(
    problem: Problem,
    m0: PyTree,
    method: Method | None = None,
    *,
    callback: Callback | None = None,
    progress: bool | Monitor = False,
    checkpoint: str | os.PathLike | None = None,
    resume: bool = False,
) -> Result:
    """Fit the parameters, starting from `m0`. Warns if the method does not converge.

    Ctrl-C ends the fit after the step that is under way, or at once if it is pressed again. The
    result is then the best point so far.

    Args:
        problem: what to minimize.
        m0: the start. One outside the bounds is moved onto them.
        method: by default `GaussNewton()`. Under constraints it is `MMA()` for a design with many
            bounded parameters and few constraints, and else `AugmentedLagrangian()`.
        callback: `callback(params, record)` is called at the start and after each step, with
            that entry of the history. Returning True stops the fit.
        progress: whether to show a line of progress on a terminal; or a larger job's `Monitor`.
        checkpoint: a folder in which the fit keeps its state.
        resume: whether to go on from what that folder holds, if it holds anything.
    """
    params = check_start(problem, m0)
    problem, method = set_up(problem, params, method)
    monitor = monitor_for(progress, checkpoint, resume, problem, [params], method)
    is_part = isinstance(progress, Monitor)
    with contextlib.nullcontext() if is_part else catching_ctrl_c() as interrupted:
        result = run_fit(problem, params, method, callback, monitor, interrupted)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return as_given(result)


def step_memory(problem: Problem, m0: PyTree, method: Method | None = None) -> int:
    """The bytes that a step of `minimize` needs on each device, from compiling it.

    They are the compiler's count of arguments, results and temporary arrays. No step is taken.
    """
    params = check_start(problem, m0)
    problem, method = set_up(problem, params, method)
    sizes = trace_step(method, problem, params).lower().compile().memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def monitor_for(
    progress: bool | Monitor,
    folder: str | os.PathLike | None,
    resume: bool,
    problem: Problem,
    starts: Sequence[PyTree],
    method: Method,
) -> Monitor:
    """With checkpoints in `folder`, if there is one. A problem may close over anything, so it is
    known by what it computes."""
    monitor = Monitor.of(progress)
    if folder is None:
        if resume:
            raise InputError("`resume=True` needs `checkpoint`, the folder to go on from.")
        return monitor
    start, tolerance = starts[0], tree.epsilon(starts[0]) ** tol.SOLVED

    def objective(m: PyTree) -> float:
        return float(np.asarray(evaluate_objective(problem, m)[0]))

    def at_and_near(point: PyTree) -> list[float]:
        def nudge(m: jax.Array, scale: jax.Array) -> jax.Array:
            return (probe(m).reshape(m.shape) - 1.4) * (abs(m) + (m == 0)) / scale / 20

        at = Coordinates(problem, point)
        return [objective(point), objective(at.move(jax.tree.map(nudge, point, at.scale)))]

    job = {
        "the start": digest(starts),
        _CONTENT: at_and_near(start),
        "the bounds": digest([problem.bounds, problem.positive, problem.state_bounds]),
        "the constraints": _constraints(problem, start),
        "the method": describe_method(method),
        "the adjoint": _by_hand(problem, start),
        **method.identity(start),
    }
    checkpoints = Checkpoints(folder, lambda: job, resume, tolerance=tolerance, objective=objective)
    # At a poor start the model's own misfit may drown the data and the regularizer.
    if (best := checkpoints.best()) is not None:
        leaves, structure = jax.tree.flatten(start)
        stored = jax.tree.unflatten(structure, map(placed_like, best[1], leaves))
        value, nearby = at_and_near(stored)
        change = abs(nearby - value) if math.isfinite(nearby) else 0
        if not abs(value - best[0]) <= tolerance * (abs(value) + change):
            raise checkpoints.refusal([_CONTENT])
    return dataclasses.replace(monitor, checkpoints=checkpoints)


def _constraints(problem: Problem, m: PyTree) -> list[float]:
    """Random sums of their limits, and of their values at `m` and near it."""
    if not problem.constraints:
        return []
    program = NonlinearProgram(ProblemKernels(problem, m), m)
    rows, x = program.rows, program.coordinates(m)
    nudge = (probe(x) - 1.4) * (abs(x) + (x == 0)) / 20
    values = [program.at(program.params(point)).values for point in (x, x + nudge)]
    finite = np.nan_to_num([rows.lower, rows.upper, *values], nan=0, posinf=0, neginf=0)
    sums = [np.bincount(rows.owner, probe(part) * part) for part in finite]
    return np.concatenate(sums).tolist()


def _by_hand(problem: Problem, m: PyTree) -> list[float]:
    """What each derivative that is given by hand makes of one direction."""
    if (given := problem.adjoint) is None:
        return []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        reduced = Reduced(problem, m)
    direction = jax.tree.map(lambda x: probe(x).reshape(x.shape) * (abs(x) + (x == 0)), m)
    products = (given.gauss_newton, reduced.gauss_newton), (given.hessian, reduced.hessian)
    images = [reduced.gradient, *(times(direction) for own, times in products if own is not None)]
    return [float(tree.dot(image, direction)) for image in images]


@contextlib.contextmanager
def catching_ctrl_c() -> Iterator[threading.Event]:
    """The first one only sets the event: an exception inside one of JAX's callbacks is lost."""
    event, usual = threading.Event(), signal.default_int_handler
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not usual:
        yield event
        return

    def handle(*_: object) -> None:
        event.set()
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, handle)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, usual)
