"""Chooses the seeds: as few as explain the tumor, and where it needs them."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable

import numpy as np
from jax import Array
from scipy import ndimage
from scipy.cluster.vq import kmeans2

from difphys.applications.tumor._case import Case
from difphys.applications.tumor._growth import GRAY_RATIO
from difphys.applications.tumor._labels import CORE, EDEMA
from difphys.applications.tumor._outlines import PATCH, TYPICAL_ERROR, Level, Params
from difphys.base import kernel
from difphys.core import Problem
from difphys.errors import ConvergenceWarning
from difphys.optimize import GaussNewton, Monitor, Result, minimize

_ROUNDS, _PATIENCE = 10, 4
_HEIGHTS = (1.0, 0.3, 0.1, 0.03, 0.01, 2e-3, 2e-4)
_IDLE = 0.3  # the weight of a seed that is not in use, at which its prior is least
_WORTH = 0.0015  # of the tumor's volume: what a seed must explain
_METHOD = GaussNewton(min_decrease=0.003, max_steps=25, dense=True)


@dataclasses.dataclass(frozen=True)
class _Guess:
    """Parameters on the host, with room for all seeds."""

    params: Params
    active: np.ndarray
    cost: float  # the loss, and a price for each seed
    missing: np.ndarray  # how much of each cell lies within an outline that was not reached


def place_seeds(
    case: Case, level: Level, progress: bool | Monitor
) -> tuple[Params, np.ndarray, list[Result]]:
    """The parameters, which seeds are worth having, and the fits that led there.

    A tumor may be old and from one seed, or young and from many, and no descent leads from one
    explanation to the other. So both are tried, and the better one's seeds are then rearranged.
    """
    search, size = _Search(case, level, progress), len(level.active)
    deepest = _deepest_points(case)[:size]
    best = search.fit(search.start(deepest, np.full(len(deepest), _IDLE)))
    if size > len(deepest):
        best = _least([best, search.prune(search.fit(search.start(*_scattered(case, size))))])
    failures = 0
    for _ in range(_ROUNDS):
        grown = search.move(best, failures // 2) if best.active.all() else search.fill(best)
        best, earlier = _least([best, search.prune(search.fit(grown))]), best
        failures = 0 if best.cost < earlier.cost - search.price else failures + 1
        # The more seeds a tumor needs, the more ways there are to misplace them.
        if failures >= min(_PATIENCE, best.active.sum() / 2):
            break
    return best.params, best.active, search.results


class _Search:
    """Seeds are switched on and off in arrays of one size, so that everything compiles once."""

    def __init__(self, case: Case, level: Level, progress: bool | Monitor):
        self.case, self.level, self.progress = case, level, progress
        self.results: list[Result] = []
        self.novelty = np.ones(level.brain.grid.shape)  # falls where a seed has been tried
        volume = sum(np.count_nonzero(scan) for scan in case.scans) * case.voxel_volume
        self.price = _WORTH * volume / (2 * TYPICAL_ERROR * PATCH ** (level.brain.grid.dim - 1))

    def judge(self, params: Params, active: np.ndarray) -> _Guess:
        params = {name: np.asarray(value, np.float32) for name, value in params.items()}
        loss, missing = _misfit(self.level.with_active(active).problem(params), params)
        cost = float(np.nan_to_num(loss, nan=np.inf)) + self.price * active.sum()
        return _Guess(params, active, cost, np.asarray(missing))

    def fit(self, guess: _Guess) -> _Guess:
        problem = self.level.with_active(guess.active).problem(guess.params)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            self.results.append(
                minimize(problem, guess.params, _METHOD, progress=Monitor.of(self.progress))
            )
        return self.judge(self.results[-1].params, guess.active)

    def start(self, places: np.ndarray, weights: np.ndarray) -> _Guess:
        """These seeds, with the best of a table of rates."""
        case, size = self.case, len(self.level.active)
        params: Params = {"centers": np.resize(places, (size, places.shape[1]))}
        params["weights"] = np.append(weights, np.full(size - len(places), _IDLE))
        params["gray_ratio"] = GRAY_RATIO
        if len(case.scans) > 1:
            params["interval"] = np.clip(case.radius(scan=1) / case.radius() - 1, 0.02, 3)
        lengths = np.clip(case.radius() * np.array([0.05, 0.1, 0.2]), 0.5, 20)
        table = itertools.product(lengths if case.has(EDEMA) else [3.0], np.geomspace(3, 18, 9))
        active = np.arange(size) < len(places)
        return _least(
            self.judge(params | {"spread": a * a * b, "growth": b}, active) for a, b in table
        )

    def add(self, guess: _Guess, missing: np.ndarray) -> _Guess:
        """With one more seed where most is `missing`, and as high as does little harm."""
        grid = self.level.brain.grid
        blur = self.case.radius() / 6 / np.array(grid.spacing)
        lack = ndimage.gaussian_filter(missing, blur) * (missing >= missing.max() / 4)
        cell = np.unravel_index(np.argmax(lack * self.novelty), grid.shape)
        offsets = (np.moveaxis(np.indices(grid.shape), 0, -1) - cell) / (2 * blur)
        self.novelty *= 1 - 0.7 * np.exp(-np.sum(offsets**2, axis=-1) / 2)
        place = [np.asarray(x)[i] for x, i in zip(self.level.axes, cell, strict=True)]
        new = np.arange(len(guess.active)) == np.argmin(guess.active)
        params = guess.params | {"centers": np.where(new[:, None], place, guess.params["centers"])}
        heights = (params | {"weights": np.where(new, h, params["weights"])} for h in _HEIGHTS)
        trials = [self.judge(trial, guess.active | new) for trial in heights]
        return next(t for t in trials if t.cost <= _least(trials).cost + self.price)

    def fill(self, guess: _Guess) -> _Guess:
        """One more seed, and further ones for as long as each pays at once."""
        guess = self.add(guess, guess.missing)
        while not guess.active.all() and (more := self.add(guess, guess.missing)).cost < guess.cost:
            guess = more
        return guess

    def move(self, guess: _Guess, rank: int) -> _Guess:
        """With the seed of this rank, counted from the least useful, put where it may do more."""
        return self.add(self._each_left_out(guess)[rank], guess.missing)

    def prune(self, guess: _Guess) -> _Guess:
        while (
            guess.active.sum() > 1 and (fewer := self._each_left_out(guess)[0]).cost <= guess.cost
        ):
            guess = fewer
        return guess

    def _each_left_out(self, guess: _Guess) -> list[_Guess]:
        fewer = (self._without(guess, seed) for seed in np.flatnonzero(guess.active).tolist())
        return sorted(fewer, key=lambda other: other.cost)

    def _without(self, guess: _Guess, seed: int) -> _Guess:
        kept = np.arange(len(guess.active)) != seed
        weights = np.where(kept, guess.params["weights"], _IDLE)
        return self.judge(guess.params | {"weights": weights}, guess.active & kept)


def _least(guesses: Iterable[_Guess]) -> _Guess:
    return min(guesses, key=lambda guess: guess.cost)


def _deepest_points(case: Case) -> np.ndarray:
    """One in each focus, within its core if it has one."""
    spacing, scan, places = np.array(case.window.spacing), case.scans[0], []
    for number, part in enumerate(ndimage.find_objects(case.foci), 1):
        grades = np.pad(scan[part] * (case.foci[part] == number), 1)
        if grades.any():
            whole, core = (
                ndimage.distance_transform_edt(grades >= g, spacing) for g in (EDEMA, CORE)
            )
            voxel = np.unravel_index(np.argmax(whole + 2 * core), grades.shape)
            places.append(np.array(voxel) - 1 + [p.start for p in part])
    return np.array(places or np.argwhere(scan)[:1]) * spacing


def _scattered(case: Case, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Places and weights: high seeds all over the core, and low ones in the edema far from it."""
    spacing, scan = np.array(case.window.spacing), case.scans[0] * (case.foci > 0)
    core, edema = (np.argwhere(scan == grade) * spacing for grade in (CORE, EDEMA))
    if len(core) and len(edema):
        distance = ndimage.distance_transform_edt(scan != CORE, spacing)[scan == EDEMA]
        edema = edema[distance >= np.quantile(distance, 0.4)]
    in_core = min(int(np.ceil(count * np.sqrt(len(core) / np.count_nonzero(scan)) * 0.8)), count)
    groups = _clusters(core, in_core), _clusters(edema, count - in_core)
    return np.concatenate(groups), np.repeat([0.8, 0.15], [len(group) for group in groups])


def _clusters(points: np.ndarray, count: int) -> np.ndarray:
    points = points[:: 1 + len(points) // 3000]
    if min(count, len(points)) == 0:
        return points[:0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centers = kmeans2(points, min(count, len(points)), 20, minit="++", rng=0)[0]
    return points[np.linalg.norm(points - centers[:, None], axis=-1).argmin(axis=1)]


@kernel
def _misfit(problem: Problem, params: Params) -> tuple[Array, Array]:
    loss, densities = problem.loss, problem.model(params)
    lacking = (loss.data[0] - loss.observe(densities, params)[0]) * loss.weight.operator[0]
    return loss(densities, params), lacking.clip(0).sum(axis=(0, 1))
