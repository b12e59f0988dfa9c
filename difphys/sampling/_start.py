"""From a fit to a whitened density, and to the points at which its chains start."""

import math
import warnings

import equinox as eqx
import jax
import numpy as np

from difphys import tolerances as tol
from difphys import tree
from difphys.base import RARELY, PyTree, kernel
from difphys.core import Model, Problem, Status, condensed, entry_names
from difphys.errors import InputError
from difphys.inference import Posterior, laplace
from difphys.optimize import Box, raveled
from difphys.sampling._bends import Bends
from difphys.sampling._moves import Density, State
from difphys.sampling._target import Posed, Potential, Target, log_jacobian
from difphys.sampling._transform import Transform
from difphys.sampling._whitening import DenseWhitening, FieldWhitening

FEW, MAX_DENSE = 100, 2000  # free parameters, for which NUTS is the default, and possible
_TRIAL_DRAWS, _MAX_TRIES, _MAX_DESCENTS, _MAX_NARROWINGS = 8, 400, 20, 500
# Rises of the potential over one unit, where a standard normal's is a half.
_STEEP, _FLAT = 4.0, 0.05
_FAR, _FARTHER = 30, 1000


def approximations(problem: Problem, params: PyTree) -> tuple[Posterior, Posterior]:
    """`laplace`, and the same without the constraints, across which the chains must move too."""
    rows = problem._rows(params)
    if (equations := np.flatnonzero(rows.lower == rows.upper)).size:
        raise InputError(
            f"The posterior cannot be sampled, since {rows.name(equations[0])} is an equation, "
            "under which it lies on a surface. Use the equation to eliminate one parameter."
        )
    with warnings.catch_warnings():  # bounds may determine what the curvature does not
        warnings.filterwarnings("ignore", "The objective has no positive curvature")
        posterior = laplace(problem, params)
        if not problem.constraints:
            return posterior, posterior
        loose = eqx.tree_at(lambda p: p.constraints, posterior.problem, ())
        return posterior, laplace(loose, posterior.mean)


def target_at(problem: Problem, params: PyTree) -> Target:
    """With the fallbacks that the model needs there. The problem is prepared, and holds `fixed`."""
    problem = condensed(problem, params)
    box, rows = Box.of(problem, params), problem._rows(params)
    logarithmic = np.isclose(raveled(_volume_slopes(problem, params)) * raveled(params), -1)
    box = box._replace(positive=(box.positive | logarithmic) & (box.lower < box.upper))
    posed = Posed(problem, params, *jax.device_put((box, (rows.lower, rows.upper))))

    def evaluate(model: Model) -> Potential:
        return _unconstrained(Target(posed.with_model(model)))(raveled(params))

    model, (_, _, status) = problem.model._attempt(evaluate, params)
    if status != Status.OK:
        raise InputError(f"At these parameters {Status(status).explain(params)}.")
    return Target(posed.with_model(model))


_volume_slopes = kernel(jax.grad(log_jacobian, 1), RARELY)


def _unconstrained(target: Target) -> Target:
    far = np.full_like(target.posed.limits[0], np.inf)
    return Target(target.posed._replace(limits=jax.device_put((-far, far))))


def whitened(target: Target, posterior: Posterior, method: str | None) -> tuple[Density, str]:
    """With the method; by default the one that suits the problem."""
    setting = _Setting(_unconstrained(target), posterior)
    count = setting.free.sum()
    if method == "nuts" and count > MAX_DENSE:
        raise InputError(f'{count:,} parameters are too many for NUTS; use method="hamiltonian".')
    if method == "nuts" or (method is None and count <= FEW):
        return Density(target, setting.dense().whitening), "nuts"
    density, crowded = setting.field()
    if method is None and crowded and count <= MAX_DENSE // 2:
        return Density(target, setting.dense().whitening), "nuts"
    return Density(target, density.whitening), method or "hamiltonian"


class _Setting:
    """The Laplace approximation beside the bounds. The target ignores the constraints."""

    def __init__(self, target: Target, posterior: Posterior):
        self.target, self.posterior, self.mode = target, posterior, raveled(posterior.mean)
        lower, self.upper, positive = map(np.asarray, target.posed.box)
        self.free, self.lower = lower < self.upper, np.where(positive, lower.clip(0), lower)
        self.bounded = self.free & (np.isfinite(self.lower) | np.isfinite(self.upper))
        slopes = raveled(_volume_slopes(posterior.problem, posterior.mean))
        self.logarithmic = self.free & positive & (slopes != 0)
        self.constrained = bool(target.posed.problem.constraints)

    def dense(self) -> Density:
        free, whole = np.flatnonzero(self.free), self._transform(self.lower, self.upper)
        transform = Transform(*(part[..., free] for part in whole))
        rows = self._rows(free) / transform.unit[:, None]
        sizes = np.linalg.norm(rows, axis=1)
        left, values, _ = np.linalg.svd(rows / sizes[:, None], full_matrices=False)
        # Without any curvature, the size is a number that has nothing to do with the units.
        flat = transform.bounded & np.isinf(raveled(self.posterior.std)[free])
        sizes = np.where(flat, np.maximum(sizes, 1), sizes)
        factor, narrowed = left * values, (self.bounded & ~self.logarithmic)[free]
        factor = factor @ _narrowing((sizes[:, None] * factor)[narrowed])
        bends = Bends.straight(0 * sizes, sizes)
        whitening = DenseWhitening(transform, self.mode, free, bends, 0 * sizes, factor)
        return self._centered(self._probed(Density(self.target, whitening), whitening))

    def field(self) -> tuple[Density, bool]:
        """And whether many of the parameters press against their bounds.

        A transform would spoil a field's Gaussian prior, so its bounds rather stay as walls,
        unless trial draws speak for the transform.
        """
        ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(self.posterior.mean)])
        few = np.concatenate([x & (x.sum() <= FEW) for x in np.split(self.bounded, ends[:-1])])
        lower = np.where(few, self.lower, np.where(self.logarithmic, 0, -np.inf))
        upper = np.where(few, self.upper, np.inf)
        walled = self._field(lower, upper)
        if not (self.free & ((lower != self.lower) | (upper != self.upper))).any():
            return walled, False
        mapped, mismatch = self._field(self.lower, self.upper), _mismatch(walled)
        return (walled, False) if mismatch < _mismatch(mapped) else (mapped, math.isinf(mismatch))

    def _field(self, lower: np.ndarray, upper: np.ndarray) -> Density:
        transform, size = self._transform(lower, upper), len(self.mode)
        basis, factor = np.empty((0, size)), np.empty((0, 0))
        if (narrowed := transform.bounded & ~self.logarithmic).any():
            widths = np.where(narrowed, raveled(self.posterior.std) / transform.unit, 0)
            widest = np.argsort(-widths)[: min(FEW, narrowed.sum())]
            rows = self._rows(widest) / transform.unit[widest, None]
            basis = np.linalg.qr(rows.T)[0].T
            factor = _narrowing(rows @ basis.T)
        whitening = FieldWhitening(transform, self.posterior, np.zeros(size), basis, factor)
        return self._centered(Density(self.target, whitening))

    def _rows(self, chosen: np.ndarray) -> np.ndarray:
        """Of a square root of the covariance."""
        return self.posterior._gaussian.transposed(
            1.0 * np.equal.outer(chosen, range(len(self.mode)))
        )

    def _transform(self, lower: np.ndarray, upper: np.ndarray) -> Transform:
        """Around the mode; or, where that is at a bound, as far inside as the posterior reaches."""
        lower, upper = np.where(self.free, lower, -np.inf), np.where(self.free, upper, np.inf)
        below = np.where(self.logarithmic & (lower == 0), np.inf, self.mode - lower)
        gap = np.minimum(below, upper - self.mode)
        if np.isinf(gap).all():
            return Transform.around(self.mode, lower, upper)
        value, gradient, _ = self.target(self.mode)
        with np.errstate(divide="ignore"):
            reach = np.min([raveled(self.posterior.std), 2 / abs(gradient), upper - lower], 0) / 2
        reach = np.where(np.isfinite(reach), reach, abs(self.mode) + (self.mode == 0))
        step = np.where(gap == below, reach, -reach) * (gap < reach / 100)
        least = np.sign(step) * 4 * tree.epsilon(self.posterior.mean) * abs(self.mode)
        for _ in range(_MAX_DESCENTS):
            if self.target(self.mode + step).value <= value + _STEEP + np.count_nonzero(step):
                break
            step /= 4
        return Transform.around(self.mode + step + least, lower, upper)

    def _probed(self, density: Density, whitening: DenseWhitening) -> Density:
        """Rescaled in each direction in which the curvature has promised too much room, as that of
        a fourth power does, or too little, as at a kink."""
        size = len(whitening.center)
        base, lengths = density(np.zeros(size)).value, np.ones(size)
        noise = tree.epsilon(self.posterior.mean) ** tol.HALF_DIGITS * max(abs(base), 1)

        def rises(z: np.ndarray) -> np.ndarray:
            return np.array([density(z).value, density(-z).value]) - base

        for k, direction in enumerate(np.eye(size)):
            for length in 0.25 ** np.arange(_MAX_NARROWINGS):
                found = rises(length * direction)
                if np.isfinite(found).any() and found[np.isfinite(found)].mean() <= _STEEP:
                    lengths[k] = length
                    break
            if found.mean() < _FLAT and not self.constrained:
                far, farther = (rises(times * lengths[k] * direction) for times in (_FAR, _FARTHER))
                if (far > noise).all() and np.allclose(far / _FAR, farther / _FARTHER, 0.2, 0):
                    lengths[k] *= _FAR / far.mean()  # it rises as a cone does
                elif ((far < 1) & ~(np.isfinite(farther) & (farther >= 1))).any():
                    raise self._improper(whitening.free[np.argmax(abs(whitening.factor[:, k]))])
        # The sizes take up the change, since single precision may lack the range for the factor.
        change = np.linalg.norm(whitening.factor * lengths, axis=1)
        change /= np.linalg.norm(whitening.factor, axis=1)
        bends = Bends.straight(0 * change, whitening.bends.unit * change)
        factor = whitening.factor * lengths / change[:, None]
        return density._replace(whitening=whitening._replace(bends=bends, factor=factor))

    def _improper(self, entry: int) -> InputError:
        return InputError(
            "There is no posterior to sample: the objective does not rise however far parameter "
            f"{entry_names(self.posterior.mean)[entry]} moves, alone or with others. Give it a "
            "prior or bounds, or fix it."
        )

    def _centered(self, density: Density) -> Density:
        """The Jacobian moves the mode, and the parameters need only have been near it."""
        state = density(0 * density.whitening.center)
        for _ in range(0 if self.constrained else _MAX_DESCENTS):
            trials = (density(state.z - state.gradient / 3**k) for k in range(8))
            if state.gradient @ state.gradient < 0.1:
                break
            if (lower := next((t for t in trials if t.value < state.value), None)) is None:
                break
            state = lower
        return density._replace(whitening=density.whitening.moved(state.z))


def _narrowing(rows: np.ndarray) -> np.ndarray:
    """The factor by which white noise shrinks if each product with these rows gains the precision
    1, which is about what the Jacobian of a transform adds to it."""
    _, values, vectors = np.linalg.svd(rows)
    return vectors.T / np.hypot(1, np.pad(values, (0, len(vectors) - len(values))))


def _mismatch(density: Density) -> float:
    """By how much the potential differs from a standard normal's, at most draws from that."""
    draws = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, len(density.whitening.center)))
    base = density(0 * draws[0]).value
    gaps = np.array([abs(density(z).value - z @ z / 2 - base) for z in draws])
    return np.sort(np.where(np.isnan(gaps), np.inf, gaps))[-2]


def starts(density: Density, randoms: list[np.random.Generator]) -> list[State]:
    """Draws from the approximation, so that the chains begin apart. They come nearer to its center
    where that is needed to find a likely point."""
    size = len(density.whitening.center)
    base = density._replace(target=_unconstrained(density.target))(np.zeros(size)).value

    def start(random: np.random.Generator) -> State:
        scale = 1.0
        for _ in range(_MAX_TRIES):
            state = density(scale * random.standard_normal(size))
            if state.value - base - state.z @ state.z / 2 <= _STEEP + min(size, FEW) / 2:
                return state
            scale *= 0.95 if math.isinf(state.value) else 0.7
        if math.isfinite(state.value):
            raise InputError(
                "No chain can start: the posterior is far narrower than its curvature at these "
                'parameters suggests. Try method="nuts", which measures its width.'
            )
        raise InputError(
            "No chain can start: all points that were tried near these parameters violate a bound "
            "or a constraint, or cannot be solved. Too many constraints may be at their limits."
        )

    return list(map(start, randoms))
