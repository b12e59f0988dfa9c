"""The objective around a point that is to be verified, on the host, and the search along a line."""

import functools
import math
from collections.abc import Callable

import numpy as np

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import Status
from difphys.optimize._dense_step import GRADIENT, MODEL, VALUE, Evaluation
from difphys.optimize._kernels import (
    ProblemKernels,
    raveled,
    unraveled,
)
from difphys.optimize._method import Answer, OwnSolution
from difphys.optimize._steps import rough_lengths

_NEAR_ZERO = 1e-3  # of a positive parameter, where a step would take it to zero
_MAX_STRIDES = 50

Evaluate = Callable[[PyTree, int], Evaluation]


class Neighborhood:
    """Steps z are linear, and relative for the positive parameters: `x + unit * z`.

    So a parameter whose logarithm has run far down is judged as the small number that it is.

    Attributes:
        found: the lowest point that has been seen to lie clearly below this one, if any.
        margin: a decrease that is too small to count.
        size: of each parameter, or of the way that it has come, as a step.
        down, up: the steps to the bounds.
    """

    def __init__(
        self,
        kernels: ProblemKernels,
        here: Evaluation,
        start: PyTree,
        leeway: float,
        evaluate: Evaluate,
    ):
        self.here, params = here, here.params
        self.kernels, self.like, self.eps = kernels, params, tree.epsilon(params)
        self.x, self.start, self._evaluate = raveled(params), raveled(start), evaluate
        self.status, self.value = Status(int(self.here.status)), float(self.here.objective)
        self.gradient = raveled(self.here.gradient)

        self.lower, self.upper, marks = map(raveled, kernels.box)
        self.positive = marks > 0
        self.unit = np.where(self.positive, self.x, 1)
        self.lower = np.where(self.positive, np.maximum(self.lower, 0), self.lower)
        self.down, self.up = (self.lower - self.x) / self.unit, (self.upper - self.x) / self.unit
        self.size = np.where(self.positive, 1, np.maximum(abs(self.x), abs(self.x - self.start)))
        self.margin = self._leeway = leeway
        self.scale = 0 * self.x
        self.found: np.ndarray | None = None
        self._least = math.inf
        self.random = np.random.default_rng(0)

    @property
    def answer(self) -> Answer:
        return Answer(self.here.params, self.here.state, self.here.adjoint, self.here.objective)

    @property
    def sizes(self) -> np.ndarray:
        """`size`, with one for a parameter that has been zero all along."""
        return np.where(self.size > 0, self.size, 1)

    @property
    def lengths(self) -> np.ndarray:
        """Steps along which to look for the curvature."""
        return rough_lengths(self.sizes, self.gradient, self.value, self.eps)

    def cannot_reach(self, own: OwnSolution) -> bool:
        """Whether solving the model fails, finds another solution than the user has chosen, or
        magnifies errors so much that it says nothing of a method's own state."""
        if self.status != Status.OK or not math.isfinite(self.value):
            return True
        unstable = self._noise > self.eps**tol.SOLVED * math.sqrt(
            abs(self.value) * (abs(self.value) + own.gained)
        )
        return unstable or (
            own.guessed and abs(self.value - own.objective) > self.eps**tol.ROUGH * abs(self.value)
        )

    def measure(self, scale: np.ndarray) -> None:
        """Take note of the roots of the curvature's diagonal, which say what rounding can do."""
        self.scale = scale
        self.reach = float(np.linalg.norm(scale * self.x / self.unit))
        self.rounding = (4 * self.eps * self.reach) ** 2 + 16 * self.eps * abs(self.value)
        self.margin = max(self._leeway, self.eps**tol.MARGIN * abs(self.value), self.rounding)
        self.level = max(abs(self.value), (self.eps**tol.SLIGHT * self.reach) ** 2) or 1.0
        self.is_exact = self.reach > 0 and abs(self.value) <= self.rounding
        self.faint = self.eps**tol.FAINT * math.sqrt(self.level)  # a slight change of the residual
        room = np.where(self.gradient > 0, self.down, self.up)
        pushed = self.gradient**2 > 2 * self.margin * scale**2
        held = pushed & (abs(self.gradient * room) <= self.margin)
        self.free = (self.lower < self.upper) & ~held

    def _solve(self, x: np.ndarray, depth: int = VALUE) -> Evaluation:
        return self._evaluate(unraveled(x, self.like), depth)

    def moved(self, z: np.ndarray) -> np.ndarray:
        x = np.where(
            z <= self.down, self.lower, np.where(z >= self.up, self.upper, self.x + self.unit * z)
        )
        return np.where(self.positive & (x <= 0), _NEAR_ZERO * self.x, x)

    def rise(self, x: np.ndarray, margin: float | None = None) -> float:
        """The objective's change at `x`; infinite where the model fails."""
        return self._note(x, self._solve(x), self.margin if margin is None else margin)

    def rise_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        return self._expand(z, GRADIENT, self.margin)[:2]

    def model_at(self, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """After a long step; with the square root of the dense model's matrix."""
        rise, gradient, trial, unit = self._expand(z, MODEL, max(self._leeway, self.rounding))
        root, scale = (np.asarray(part, float) for part in trial.model)
        return rise, gradient, root * scale * unit

    def _expand(
        self, z: np.ndarray, depth: int, margin: float
    ) -> tuple[float, np.ndarray, Evaluation, np.ndarray]:
        x = self.moved(z)
        trial, unit = self._solve(x, depth), self.unit / np.where(self.positive, x, 1)
        rise = self._note(x, trial, margin)
        return rise, raveled(trial.gradient) * (unit if rise < math.inf else np.nan), trial, unit

    def _rise(self, trial: Evaluation) -> float:
        value = float(trial.objective)
        return (
            value - self.value
            if int(trial.status) == Status.OK and math.isfinite(value)
            else math.inf
        )

    def _note(self, x: np.ndarray, trial: Evaluation, margin: float) -> float:
        rise = self._rise(trial)
        allowed = np.all(raveled(trial.params)[self.positive] > 0) if rise < 0 else False
        if allowed and rise < min(-margin, self._least) and self._is_real(x, rise):
            self.found, self._least = x, rise
        return rise

    def _is_real(self, x: np.ndarray, rise: float) -> bool:
        """Whether a decrease exceeds the noise; far out on a ridge, that is larger than here."""
        reach = np.linalg.norm(self.scale * x / self.unit)
        if reach <= 4 * self.reach or rise >= -self._noise:
            return rise < -self._noise
        # A few samples may miss what the last digit of the model's output does to the objective.
        rounding = self.eps * reach * math.sqrt(2 * abs(self.value + rise))
        return rise < -rounding and rise < -self._noise_at(x, rise)

    @functools.cached_property
    def _noise(self) -> float:
        return self._noise_at(self.x, 0)

    def _noise_at(self, x: np.ndarray, height: float) -> float:
        """What the last digits of the parameters do to the objective, with a solver's error."""
        nudges = 4 * self.eps * self.random.uniform(-1, 1, (3, len(x)))
        rises = [self._rise(self._solve(x * (1 + nudge))) - height for nudge in nudges]
        return 2 * max((abs(rise) for rise in rises if math.isfinite(rise)), default=0)

    def worth(self, z: np.ndarray, predicted: float) -> float | None:
        """The decrease by which a step would refute this point, if it promises as much. A long
        step does so by less, since it shows that the parameters are not yet known."""
        if np.all(abs(z) <= self.eps**tol.NOISE * abs(self.x / self.unit)):
            return None
        felt = [np.linalg.norm(self.scale * length) for length in (z, self.size)]
        short = felt[0] < self.eps**tol.ROUGH * felt[1]
        margin = self.margin if short else max(self._leeway, self.rounding)
        return margin if predicted > margin else None

    def is_slight(self, z: np.ndarray, predicted: float) -> bool:
        """Whether rounding may be why a step gains nothing: it is short, or promises little."""
        if predicted <= max(self.eps**tol.SLIGHT * abs(self.value), self._leeway):
            return True
        unfelt = (self.scale > 0) & (self.scale * abs(z) <= self.eps**tol.HALF_DIGITS * self.reach)
        return bool(np.all((abs(z) <= self.eps**tol.ROUGH * self.size) | unfelt))

    def underflows(self) -> bool:
        """Whether the objective would be zero also for parameters that are visibly wrong."""
        tiny, felt = np.finfo(tree.dtype(self.like)).tiny, np.linalg.norm(self.scale * self.size)
        seen = felt > 0 or self.gradient.any()
        slope = abs(self.gradient) @ self.sizes  # as into a bound
        return seen and max(abs(self.value), slope) < tiny / self.eps and self.eps * felt**2 < tiny

    def cancels(self, net: float, singular: bool = False) -> bool:
        """Whether the parameters' effects, of which `net` is left, nearly cancel, so that rounding
        is much of the objective, or may be why the Jacobian is `singular`. If only their ratios
        count, nothing is left and nothing is lost."""
        noisy = net <= self.eps**tol.NOISE * self.reach and self.rounding >= 1e-3 * abs(self.value)
        if not (noisy or (singular and net <= self.eps**tol.ROUGH * self.reach)):
            return False
        if self.reach <= self.eps**tol.NOISE * np.linalg.norm(self.scale * self.size):
            return False  # the answer is zero
        return self.rise(2 * self.x) > 10 * abs(self.value) + (self.eps * self.reach) ** 2

    def descend(self, z: np.ndarray) -> None:
        """Along a direction of negative curvature, both ways, at whatever length it takes."""
        for step in (z, -z) if self.gradient @ z <= 0 else (-z, z):
            last = self.rise(self.moved(step))
            factor = 0.25 if last > self.margin else 4.0
            for _ in range(_MAX_STRIDES):
                step, before = factor * step, self.moved(step)
                if np.array_equal(self.moved(step), before):
                    break
                rise = self.rise(self.moved(step))
                if rise <= self.margin if factor < 1 else rise > min(last, 0) + self.margin:
                    break
                last = rise
            if self.found is not None:
                return
