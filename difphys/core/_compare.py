"""Autodiff, a hand-derived adjoint and finite differences, side by side."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core._check import cancels, random_direction, smallness, taylor_rate
from difphys.core._comparison import Comparison, Part, Route
from difphys.core._inputs import as_floats, require
from difphys.core._linearization import Linearization
from difphys.core._problem import Problem
from difphys.core._reduced import Reduced
from difphys.core._timing import Timed
from difphys.errors import InputError

_FEW = 12  # an array of up to so many numbers is taken for separate parameters, not for a field
_LEAST_REPEATS = 3  # the scatter between them is the estimate of rounding error


@np.errstate(invalid="ignore", divide="ignore")  # a gradient that is not finite is a finding
def compare_gradients(
    problem: Problem, m: PyTree, *, hessian: bool = True, repeats: int = 5, seed: int = 0
) -> Comparison:
    """Compare autodiff, the problem's `Adjoint` if it has one, and finite differences at `m`.

    The adjoint is judged in each leaf of `m` on its own, and against the loss's share of the
    gradient, so that neither a large parameter nor the regularizer hides an error.

    Args:
        problem, m: what to differentiate, and where. Keep away from kinks and from the optimum.
        hessian: whether to measure the Hessian's symmetry too, which takes the longest to compile.
        repeats: how often each gradient is timed, at least 3. The best time counts.
        seed: of the random directions.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    if repeats < _LEAST_REPEATS:
        raise InputError(f"repeats must be at least {_LEAST_REPEATS}, not {repeats}.")
    m = as_floats(m, "The parameters")
    require(np.isfinite, m, "The parameters hold NaN or infinity.")
    if not tree.size(m):
        raise InputError("The parameters are empty.")
    problem, random = problem.prepare(m), np.random.default_rng(seed)
    v, w = (jax.tree.map(_in_scale, random_direction(problem, m, random), m) for _ in range(2))
    automatic = eqx.tree_at(lambda p: p.adjoint, problem, None, is_leaf=lambda x: x is None)

    line = _Line(automatic, m, v)
    problems = [automatic] if problem.adjoint is None else [automatic, _guarded(problem)]
    gradients = _gradients(problems, m, v, repeats)
    parts, error = _side_by_side(line, gradients)
    found = [
        _route(line, gradient, _asymmetry(gradient.problem, m, v, w) if hessian else None)
        for gradient in gradients
    ]
    adjoint = None
    if problem.adjoint is not None:
        worst = float(np.max([part.difference or 0 for part in parts]))
        adjoint = dataclasses.replace(found[1], difference=worst)
    count, cost = 2 * tree.size(m) + 1, line.objective
    times = count * cost.seconds, count * cost.cpu_seconds, cost.compile_seconds
    return Comparison(
        *_verdict(line, gradients, parts),
        autodiff=found[0],
        adjoint=adjoint,
        finite_differences=Route(error, None, None, *times, cost.memory, None),
        parts=parts,
        tolerance=None if adjoint is None else _tolerance(problem, m),
        num_parameters=tree.size(m),
        objective_seconds=cost.seconds,
        steps=tuple(line.steps.tolist()),
        rounding=tuple(line.floor.tolist()),
    )


def _in_scale(v: np.ndarray, x: Array) -> np.ndarray:
    """Separate parameters may differ in their units, so none takes its step from the others."""
    size = np.abs(np.asarray(x))
    return np.where(size > 0, np.clip(v, -size, size), v) if x.size <= _FEW else v


def _flat(x: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)], dtype=float)


def _pieces(m: PyTree) -> dict[str, slice]:
    """What is compared on its own: its name, and its place among the flattened parameters."""
    pieces, start = {}, 0
    for path, leaf in jax.tree.leaves_with_path(m):
        name = "m" + jax.tree_util.keystr(path)
        if leaf.size > _FEW:
            pieces[name] = slice(start, start + leaf.size)
        else:
            for place, index in enumerate(np.ndindex(leaf.shape), start):
                pieces[name + (str(list(index)) if index else "")] = slice(place, place + 1)
        start += leaf.size
    return pieces


def _nudges(m: PyTree, count: int) -> np.ndarray:
    """Steps too small to matter, which show how much rounding there is in a result."""
    return 4 * tree.epsilon(m) * np.arange(count)


@eqx.filter_jit
def _objective(problem: Problem, m: PyTree) -> Array:
    return problem.objective(m)


class _Line:
    """The objective on the ray from `m` along `v`, which points away from bounds that are near."""

    def __init__(self, problem: Problem, m: PyTree, v: PyTree):
        self.problem, self.m, eps = problem, m, tree.epsilon(m)
        self.objective = Timed(_objective, problem, m)
        self.value = float(self.objective(problem, m))
        if not np.isfinite(self.value):
            solution = problem.model.solve(m)
            cause = "the model was solved, but" if solution.success else f"{solution.message}, so"
            raise InputError(f"At these parameters {cause} the objective is not finite.")
        scatter = np.abs(self._change(v, _nudges(m, 6)[1:])).max()
        self._noise = max(scatter, eps * abs(self.value))
        self.steps = np.geomspace(1 / 8, 2.0 ** -(last := int(2 - np.log2(eps) / 2)), last - 2)
        self._follow(v)

    def _follow(self, v: PyTree) -> None:
        self.v, self._changes = v, self._change(v, self.steps)
        self.floor = 30 * self._noise + tree.epsilon(self.m) ** tol.HALF_DIGITS * np.abs(
            self._changes
        )

    def within(self, piece: slice) -> "_Line":
        """The ray on which only that piece moves."""
        line = copy.copy(self)
        line._follow(self._part(piece))
        return line

    def _change(self, v: PyTree, steps: Sequence[float] | np.ndarray) -> np.ndarray:
        values = [self.objective(self.problem, tree.add_scaled(self.m, h, v)) for h in steps]
        return np.array(values, float) - self.value

    def remainders(self, gradient: np.ndarray) -> np.ndarray:
        return self._changes - self.steps * (gradient @ _flat(self.v))

    def slope(self, gradient: np.ndarray) -> float:
        return taylor_rate(np.abs(self.remainders(gradient)), self.floor)

    def confirms(self, gradient: np.ndarray) -> bool:
        slope = self.slope(gradient)
        if np.isnan(slope):
            return False
        return slope >= 1.7 or cancels(self.remainders(gradient), self.floor, 2)

    @functools.cached_property
    def _best_step(self) -> float:
        """Where truncation, judged by halving the step, and rounding are least together."""
        steps = self.steps[1:]
        slopes = _one_sided(self._changes[1:], self._changes[:-1], steps)
        errors = np.abs(np.diff(slopes)) + self._noise / steps[1:]
        return steps[1 + np.argmin(np.where(np.isfinite(errors), errors, np.inf))]

    def _part(self, piece: slice) -> PyTree:
        leaves, structure = jax.tree.flatten(self.v)
        kept = np.zeros(tree.size(self.v))
        kept[piece] = _flat(self.v)[piece]
        chunks = np.split(kept, np.cumsum([leaf.size for leaf in leaves])[:-1])
        parts = [c.reshape(x.shape).astype(x.dtype) for c, x in zip(chunks, leaves, strict=True)]
        return jax.tree.unflatten(structure, parts)

    def derivative(self, piece: slice) -> float:
        """By finite differences, along the part of `v` that lies in a piece."""
        h = self._best_step
        near, far = self._change(self._part(piece), [h, 2 * h])
        return float(_one_sided(near, far, h))


def _one_sided(near: np.ndarray, far: np.ndarray, step: np.ndarray | float) -> np.ndarray:
    """Of second order like a central difference, which would cross a bound that `m` lies on."""
    return (4 * near - far) / (2 * step)


def _guarded(problem: Problem) -> Problem:
    """With a clear error for a gradient of the wrong form, which might broadcast unnoticed."""
    assert problem.adjoint is not None
    guarded = jax.tree_util.Partial(_checked_gradient, problem.adjoint.gradient)
    return eqx.tree_at(lambda p: p.adjoint.gradient, problem, guarded)


def _checked_gradient(gradient: Callable, point: Linearization) -> tuple:
    result = gradient(point)
    if not isinstance(result, tuple | list) or len(result) < 2:
        raise InputError(
            "The adjoint's `gradient` must return a pair: the derivative in the parameters, and "
            "the adjoint state or None."
        )
    given, wanted = (jax.tree.map(jnp.shape, x) for x in (result[0], point.params))
    if given != wanted:
        raise InputError(f"The adjoint's gradient has shape {given}, but the parameters {wanted}.")
    return tuple(result)


class _Gradient(NamedTuple):
    problem: Problem
    cost: Timed
    values: np.ndarray  # flattened, like the next
    scatter: np.ndarray


@eqx.filter_jit
def _value_and_gradient(problem: Problem, m: PyTree) -> tuple[Array, PyTree]:
    reduced = Reduced(problem, m)
    return reduced.value, reduced.gradient


def _gradients(problems: list[Problem], m: PyTree, v: PyTree, repeats: int) -> list[_Gradient]:
    """The problems take turns, so that a change in the machine's load affects them alike."""
    costs = [Timed(_value_and_gradient, problem, m) for problem in problems]
    gradients = [
        _Gradient(*pair, np.empty(0), np.empty(0)) for pair in zip(problems, costs, strict=True)
    ]
    for step in np.resize(_nudges(m, 5), repeats):
        nearby = tree.add_scaled(m, step, v)
        for number, (problem, cost, first, scatter) in enumerate(gradients):
            values = _flat(cost(problem, nearby)[1])
            if not first.size:
                first, scatter = values, np.zeros_like(values)
            scatter = np.fmax(scatter, np.abs(values - first))
            gradients[number] = _Gradient(problem, cost, first, scatter)
    return gradients


def _tolerance(problem: Problem, m: PyTree) -> float:
    given = problem.adjoint
    return (
        10 * tree.epsilon(m) ** tol.HALF_DIGITS if given is None or given.exact else given.tolerance
    )


@eqx.filter_jit
def _penalty_gradient(problem: Problem, m: PyTree) -> PyTree:
    return jax.grad(problem._penalty)(m)


def _differences(m: PyTree, automatic: _Gradient, by_hand: _Gradient) -> list[float]:
    """For each piece. Where the gradient is mere rounding error, that error is allowed for."""
    penalty, tolerance = (
        _flat(_penalty_gradient(automatic.problem, m)),
        _tolerance(by_hand.problem, m),
    )
    rounding = 10 * (automatic.scatter + tree.epsilon(m) * np.abs(penalty))
    error, size = by_hand.values - automatic.values, automatic.values - penalty
    norm = np.linalg.norm
    return [
        _relative(norm(error[at]), norm(size[at]) + norm(rounding[at]) / tolerance)
        for at in _pieces(m).values()
    ]


def _relative(error: PyTree, size: PyTree) -> float:
    return smallness("", error, size, 0).value


def _side_by_side(line: _Line, gradients: list[_Gradient]) -> tuple[tuple[Part, ...], float]:
    """The parts, and how far finite differences are from autodiff over all of them."""
    (automatic, *others), v, pieces = gradients, _flat(line.v), _pieces(line.m)
    differences = _differences(line.m, automatic, *others) if others else [None] * len(pieces)
    parts, lengths = [], []
    for (name, at), difference in zip(pieces.items(), differences, strict=True):
        length = float(np.linalg.norm(v[at]) if v[at].size > 1 else v[at][0])
        first, *second = (float(each.values[at] @ v[at]) / length for each in gradients)
        estimate = line.derivative(at) / length
        parts.append(Part(name, first, second[0] if second else None, estimate, difference))
        lengths.append(length)
    exact, estimates = np.array([(p.autodiff, p.finite_differences) for p in parts]).T * lengths
    return tuple(parts), _relative(np.linalg.norm(estimates - exact), np.linalg.norm(exact))


def _route(line: _Line, gradient: _Gradient, asymmetry: float | None) -> Route:
    cost, remainders = gradient.cost, np.abs(line.remainders(gradient.values))
    costs = cost.seconds, cost.cpu_seconds, cost.compile_seconds, cost.memory
    return Route(None, line.slope(gradient.values), asymmetry, *costs, tuple(remainders.tolist()))


@eqx.filter_jit
def _hessian_products(problem: Problem, m: PyTree, directions: PyTree) -> PyTree:
    return jax.lax.map(Reduced(problem, m).loss_operator(full=True), directions)


def _asymmetry(problem: Problem, m: PyTree, v: PyTree, w: PyTree) -> float | None:
    """None for an adjoint that leaves the Hessian to autodiff, and without forward mode."""
    if problem.adjoint is not None and problem.adjoint.hessian is None:
        return None
    directions = jax.tree.map(lambda *x: np.stack(x), v, w)
    try:
        both = jax.device_get(_hessian_products(problem, m, directions))
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        return None
    left, right = _flat(tree.index(both, 0)) * _flat(w), _flat(tree.index(both, 1)) * _flat(v)
    return _relative(abs(left.sum() - right.sum()), np.linalg.norm(left) + np.linalg.norm(right))


def _rays(line: _Line, parts: tuple[Part, ...]) -> Iterator[tuple[str, _Line]]:
    """The whole, and then each piece in which an error may hide behind the others."""
    yield "", line
    for at, part in zip(_pieces(line.m).values(), parts, strict=True):
        if not math.isclose(part.autodiff, part.finite_differences, rel_tol=1e-2):
            yield f" in {part.name}", line.within(at)


def _verdict(line: _Line, gradients: list[_Gradient], parts: tuple[Part, ...]) -> tuple[bool, str]:
    automatic, *others = gradients
    for who, gradient in zip(("Autodiff", "The adjoint"), gradients, strict=False):
        for name, at in _pieces(line.m).items():
            if not np.isfinite(gradient.values[at]).all():
                return False, f"{who} does not agree: it gives NaN or infinity for {name}."
    for where, ray in _rays(line, parts):
        if not ray.confirms(automatic.values):
            message = (
                f"Autodiff does not agree with finite differences{where}: its Taylor slope is "
                f"{ray.slope(automatic.values):.2f}, not 2. Look for a kink at these parameters, a "
                "wrong custom derivative or a loose solver."
            )
            vindicated = any(ray.confirms(gradient.values) for gradient in others)
            return False, message + " The adjoint passes that test." * vindicated
    if not others:
        return True, "Autodiff agrees with finite differences. The problem has no adjoint."
    return _verdict_on_adjoint(line.m, automatic, others[0], parts)


def _verdict_on_adjoint(
    m: PyTree, automatic: _Gradient, by_hand: _Gradient, parts: tuple[Part, ...]
) -> tuple[bool, str]:
    given, tolerance = by_hand.problem.adjoint, _tolerance(by_hand.problem, m)
    assert given is not None
    wrong = [part for part in parts if not (part.difference or 0) <= tolerance]
    worst = max(wrong or parts, key=lambda part: part.difference or 0)
    if not wrong:
        closeness = f"{worst.difference:.1e}" if worst.difference else "the last digit"
        message = f"The adjoint agrees with autodiff to {closeness}"
        if given.exact:
            return True, message + "."
        return True, f"{message}, within the {tolerance:g} that it is allowed as a consistent one."
    message = (
        f"The adjoint does not agree with autodiff: it is off by {worst.difference:.2g} in "
        f"{worst.name}, where {tolerance:.2g} is allowed."
    )
    if len(wrong) > 1:
        message += f" {len(wrong)} of {len(parts)} parts are off."
    if abs((worst.difference or 0) - 2) < 0.2:
        message += " A difference of 2 is what a wrong sign gives."
    return False, message
