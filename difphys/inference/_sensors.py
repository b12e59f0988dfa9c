"""Optimal experimental design: which sensors, times or sources to measure next."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, is_tracing, one_blas_thread
from difphys.core import (
    Explicit,
    LeastSquares,
    Model,
    Problem,
    UserFunction,
    as_floats,
    broadcast,
    require,
    required_arguments,
)
from difphys.errors import InputError
from difphys.inference._exchange import Candidates, best_few
from difphys.inference._gaussians import Dense, Gaussian
from difphys.inference._laplace import Posterior, laplace
from difphys.inference._sensitivities import Sensitivity, Solved, factored, split
from difphys.optimize import raveled, unraveled

_THREADED = 1_000_000  # numbers


class _Prediction(NamedTuple):
    like: PyTree
    inside: np.ndarray  # the coordinates of each output in the directions that candidates see
    outside: np.ndarray  # the variance that none of them can remove


@dataclasses.dataclass(frozen=True, eq=False)
class SensorChoice:
    """Candidates to measure, and what that is expected to bring; from `choose_sensors`.

    Attributes:
        indices: of the candidates along their leading axis, the most valuable first.
    """

    indices: np.ndarray
    _candidates: Candidates = dataclasses.field(repr=False)
    _prediction: _Prediction | None = dataclasses.field(repr=False)

    @property
    def information(self) -> float:
        """The expected gain of information on the parameters, in nats: half the logarithm of the
        factor by which the determinant of their covariance falls."""
        return self._candidates.information(list(self.indices))

    @property
    def std(self) -> PyTree:
        """The standard deviation that the `prediction` will have; None without one."""
        if self._prediction is None:
            return None
        like, inside, outside = self._prediction
        variance = outside + self._candidates.variances(inside, list(self.indices))
        return unraveled(np.sqrt(variance), like)

    @functools.cached_property
    def gains(self) -> np.ndarray:
        """What each candidate would add to these: information in nats, or else the share of the
        prediction's present variance that it removes."""
        return self._candidates.gains(list(self.indices))

    def instead(self, indices: ArrayLike) -> Self:
        """Another layout of the same candidates, at no solve. With none, the present state."""
        given, count = np.ravel(indices), len(self._candidates.signals)
        if given.size and not (
            given.dtype.kind in "iu" and 0 <= given.min() <= given.max() < count
        ):
            raise InputError(f"The indices must be whole numbers from 0 to {count - 1}.")
        return dataclasses.replace(self, indices=given.astype(int))


def choose_sensors(
    known: Posterior | Callable[[PyTree], Array],
    observe: Callable[..., PyTree],
    noise: PyTree,
    count: int,
    *,
    prediction: Callable[..., PyTree] | None = None,
    model: Model | None = None,
    params: PyTree = None,
    seed: int = 0,
) -> SensorChoice:
    """Which sensors, times or sources to measure next, with the model linearized at the mean.

    Args:
        known: a `Posterior`; or a prior, if there are no data yet.
        observe: `observe(u, m)` gives what could be measured: an array, or a PyTree of arrays,
            with the candidates along the leading axis. Those along other axes come as a group.
        noise: the standard deviation of the new data; one number, or one per datum. Infinity
            stands for a datum that cannot be had.
        count: how many candidates to choose, each at most once.
        prediction: a function of `(u, m)` like `observe`, or of `m` alone, whose variance is to be
            least. Variances are summed over an array, and each array of a PyTree counts by the
            share of its sum that is left. By default the information on `m` is to be greatest.
        model: which gives that `u`; by default the posterior's own. A prior needs one.
        params: for a prior, where to linearize; usually its mean.
        seed: of the random starts and vectors.
    """
    if is_tracing():
        raise TypeError("choose_sensors runs on the host, and cannot be used under jit or vmap.")
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"The count must be a positive whole number, not {count!r}.")
    noise = as_floats(noise, "The noise")
    require(lambda level: level > 0, noise, "The noise must be positive.")
    measure = UserFunction(_InParts(UserFunction(observe, None, "observe")), None, "observe")
    forecast = None if prediction is None else _of_state_and_params(prediction)
    gaussian, solved = _present(known, model, params)
    signals = Sensitivity(solved, measure, gaussian, "observe")
    outputs = None if forecast is None else Sensitivity(solved, forecast, gaussian, "prediction")
    if outputs is not None and any(map(jnp.iscomplexobj, jax.tree.leaves(outputs.like))):
        raise InputError("The prediction must be real; give its modulus, or both of its parts.")
    groups, signals.weights = _groups(signals.like), _weights(noise, signals.like)
    allowed = signals.weights[groups].any(axis=1)
    if count > allowed.sum():
        raise InputError(f"{count} candidates are to be chosen, but there are {allowed.sum()}.")

    coordinates, basis = factored(signals, groups, seed)
    predicted = None if outputs is None else _Prediction(outputs.like, *split(outputs, basis, seed))
    goal = None if predicted is None else _goal(predicted)
    candidates = Candidates(_compressed(coordinates[groups]), goal)
    if not candidates.gains([]).any():
        raise InputError(
            "To first order, no candidate says anything about the "
            f"{'parameters' if goal is None else 'prediction'} at these values, so none is best."
        )
    with one_blas_thread() if candidates.signals.size < _THREADED else contextlib.nullcontext():
        chosen = best_few(candidates, allowed, count, seed)
    return SensorChoice(np.array(chosen), candidates, predicted)


def _present(
    known: Posterior | Callable[[PyTree], Array], model: Model | None, params: PyTree
) -> tuple[Gaussian, Solved]:
    """What is known of the parameters, and the candidates' model at their mean."""
    if isinstance(known, Posterior):
        if params is not None:
            raise InputError("A posterior is linearized at its own mean, so leave out `params`.")
        posterior, model = known, known.problem.model if model is None else model
    elif not callable(known):
        raise TypeError(f"known must be a Posterior or a prior, not {type(known).__name__}.")
    elif model is None or params is None:
        raise InputError("With a prior, give the `model`, and `params` at which to linearize it.")
    else:
        posterior = _without_data(known, params)
    gaussian = posterior._gaussian
    if isinstance(gaussian, Dense):
        unbounded = gaussian.undetermined.any()
    else:
        unbounded = np.any(
            1 + gaussian.eigenvalues < 2 * tree.epsilon(posterior.mean) ** tol.SOLVED
        )
    if unbounded:
        raise InputError(
            "Some parameters have an infinite variance, so the gain of any layout that sees them "
            "is infinite too. Give them a prior; a wide one will do."
        )
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, not {type(model).__name__}.")
    return gaussian, Solved.at(model, posterior.mean)


def _without_data(prior: Callable[[PyTree], Array], params: PyTree) -> Posterior:
    problem = Problem(Explicit(_nothing), LeastSquares(_state, 0.0), prior)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of infinite variances
        with contextlib.suppress(InputError):  # only the dense form takes every prior
            return laplace(problem, params, dense=False)
        return laplace(problem, params)


def _nothing(m: PyTree) -> Array:
    return jnp.zeros(1, tree.dtype(m))


def _state(u: Array, m: PyTree) -> Array:
    return u


class _InParts(eqx.Module):
    """Each array gets a last axis, for its real part and any imaginary one."""

    observe: UserFunction

    def __call__(self, u: PyTree, m: PyTree) -> PyTree:
        def parts(x: Array) -> Array:
            return jnp.stack([x.real, x.imag] if jnp.iscomplexobj(x) else [jnp.asarray(x)], -1)

        return jax.tree.map(parts, self.observe(u, m))


class _OfParams(eqx.Module):
    function: UserFunction

    def __call__(self, u: PyTree, m: PyTree) -> PyTree:
        return self.function(m)


def _of_state_and_params(prediction: Callable[..., PyTree]) -> UserFunction:
    function = UserFunction(prediction, None, "prediction")
    if required_arguments(prediction) == 2:
        return function
    return UserFunction(_OfParams(function), None, "prediction")


def _groups(like: PyTree) -> np.ndarray:
    """For each candidate, the places of its measurements among the raveled ones."""
    shapes = [leaf.shape[:-1] for leaf in jax.tree.leaves(like)]
    if not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise InputError(
            "`observe` must give arrays with the candidates along their leading axis, but gives "
            f"the shapes {', '.join(map(str, shapes))}."
        )
    sizes = [leaf.size for leaf in jax.tree.leaves(like)]
    places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return np.hstack([part.reshape(shapes[0][0], -1) for part in places])


def _weights(noise: PyTree, like: PyTree) -> np.ndarray:
    data = jax.tree.map(lambda leaf: np.zeros(leaf.shape[:-1]), like)
    levels = broadcast(jax.tree.map(np.asarray, noise), data, "The noise", np.nan)
    require(lambda level: level > 0, levels, "Give the noise of all that `observe` gives.")
    return 1 / raveled(jax.tree.map(lambda x, leaf: np.repeat(x, leaf.shape[-1]), levels, like))


def _goal(prediction: _Prediction) -> np.ndarray:
    """Scaled so that the variances now sum to 1, with an equal share for each array."""
    like, inside, outside = prediction
    sizes = [leaf.size for leaf in jax.tree.leaves(like)]
    array = np.repeat(np.arange(len(sizes)), sizes)
    totals = np.bincount(array, outside + np.sum(inside**2, axis=1))
    totals = np.where(totals > 0, totals * np.count_nonzero(totals), np.inf)
    return _compressed(inside / np.sqrt(totals)[array, None])


def _compressed(rows: np.ndarray) -> np.ndarray:
    """No more rows than columns, with the same sum of squared products."""
    return rows if rows.shape[-2] <= rows.shape[-1] else np.asarray(np.linalg.qr(rows, mode="r"))
