"""The problem of growing a tumor from a few seeds until it has the outlines of a segmentation.

Time is counted in the tumor's age T at the first scan. The parameters are:

- `spread`: `k T` in white matter, in mm^2;
- `growth`: `rho T`;
- `gray_ratio`: k in gray matter over k in white;
- `centers`, `weights`: the place and the height of each Gaussian seed;
- `interval`: with two scans, the time between them over T;
- `shifts`: optional; added to the logits of the two thresholds.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from difphys.applications.tumor._case import Case
from difphys.applications.tumor._growth import GRAY_RATIO, Brain, strang_step
from difphys.applications.tumor._labels import CORE, EDEMA
from difphys.applications.tumor._settings import Settings
from difphys.applications.tumor._voxels import Box
from difphys.base import AnyArray, Scalar, spread
from difphys.core import Evolution, LeastSquares, Problem, Tikhonov, as_single
from difphys.grid import Grid

Params = dict[str, AnyArray]

# An outline counts as one measurement per patch of this size, in mm, with this error.
PATCH, TYPICAL_ERROR = 10.0, 2.0
SOFT, SHARP = 0.25, 0.1  # values of `Level.softness`, for coarse and for fine grids

_TOLERANCE = 1e-4  # of CG in a diffusion step
_MAX_SEED_SHARE = 0.035  # of the final mass; beyond it a stiff penalty sets in
_MAX_EMPHASIS = 3.0
_VOLUME_ERROR = 0.01  # to which each outline's volume is held
_FLOOR = 1e-3  # keeps the logit of a density finite
_BOUNDS = {
    "spread": (0.3, 5000.0),
    "growth": (1.0, 30.0),
    "gray_ratio": (0.01, 1.0),
    "weights": (1e-6, 1.0),
    "interval": (1e-3, 10.0),
}
# The center and the standard deviation of each log-normal prior.
_PRIORS = {
    "length": (3.0, 1.5),
    "growth": (6.0, 1.0),
    "gray_ratio": (GRAY_RATIO, 1.0),
    "weights": (0.3, 3.0),
    "interval": (0.3, 3.0),
}
_CENTER_STD, _SHIFT_STD, _FIXED = 10.0, 0.3, 0.02


class Level(eqx.Module):
    """A case at one resolution.

    Attributes:
        axes: the cells' positions along each axis.
        targets: the share of each cell in each outline, `(scans, 2, *shape)`.
        thresholds: the densities at the outlines of the whole tumor and of the core.
        seen: 1 for an outline that is fitted, else 0.
        width: the seeds' standard deviation.
        softness: the range of the density's logit over which a cell passes through an outline.
        active: 1 for each seed in use, else 0.
        steps: the number of time steps up to each scan.
    """

    brain: Brain
    axes: list[Array]
    targets: Array
    thresholds: Array
    seen: Array
    width: Array
    softness: Array
    active: Array
    steps: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        case: Case,
        box: Box,
        settings: Settings,
        softness: float,
        params: Params | None,
    ) -> Self:
        """With the seeds and the time steps that `params` need; or else ready for any."""
        seeds, steps = settings.max_seeds, [10, 5]
        if params is not None:
            seeds = len(params["weights"])
            steps = [time_steps(params, span) for span in (1.0, params.get("interval", 0.0))]
        white, gray = (box.average(x).clip(0, 1) for x in (case.tissue.white, case.tissue.gray))
        total = np.maximum(white + gray, 1e-6)
        outlines = [[box.average(scan >= grade) for grade in (EDEMA, CORE)] for scan in case.scans]
        tensor = None
        if case.tensor is not None:
            tensor = np.array([[box.average(entry) for entry in row] for row in case.tensor])
        # The core has less outline than the whole, and would be neglected. Without edema the two
        # outlines coincide, which no smooth density can do.
        emphasis = (case.radius() / case.radius(CORE)) ** 0.7 if case.radius(CORE) else 1
        seen = [case.has(EDEMA), min(emphasis, _MAX_EMPHASIS)]
        return cls(
            brain=Brain(box.grid, white, gray, tensor),
            axes=[as_single(x) for x in box.centers],
            targets=as_single(np.minimum(outlines / total, 1)),
            thresholds=as_single(settings.thresholds),
            seen=as_single(seen),
            width=as_single(settings.seed_width),
            softness=as_single(softness),
            active=as_single(np.ones(seeds)),
            steps=tuple(steps[: len(case.scans)]),
        )

    def with_active(self, active: np.ndarray) -> Self:
        return eqx.tree_at(lambda level: level.active, self, as_single(active))

    @property
    def model(self) -> Evolution:
        """Its states are the densities at the start and at each scan."""
        saved = np.cumsum((0, *self.steps)).tolist()
        return Evolution(_step, _start, saved[-1], save=saved, args=self)

    def memberships(self, densities: Array, m: Params) -> Array:
        """How far each cell is within each outline, from 0 to 1: `(times, 2, *shape)`."""
        levels = logit(self.thresholds) + m.get("shifts", 0)
        excess = logit(densities)[:, None] - levels.reshape(2, *[1] * self.brain.grid.dim)
        return self.brain.inside * jax.nn.sigmoid(excess / self.softness)

    def problem(
        self, anchor: Params, error: float | None = None, mesh: Mesh | None = None
    ) -> Problem:
        """For parameters like `anchor`, whose seeds it holds loosely in place. A mesh splits
        the grid.

        A smooth tumor that matches a ragged one best need not be as large, so the volumes are held.
        For the posterior they are not: give it `error`, the typical distance in mm between a fitted
        and a true outline.
        """
        grid, tissue = self.brain.grid, self.brain.white + self.brain.gray
        held = (
            (np.asarray(self.seen) > 0)
            * np.asarray(_volumes(self.targets, self) > 0)
            * (error is None)
        )
        variance = (error or TYPICAL_ERROR) * PATCH ** (grid.dim - 1) / grid.cell_volume
        weight = np.multiply.outer(self.seen, np.asarray(tissue) * (np.asarray(tissue) >= 0.5))
        weight = weight * np.ones(self.targets.shape, weight.dtype)
        level = self if mesh is None else self._split(mesh)
        if mesh is not None:
            weight = _in_slabs(weight, mesh, grid.dim)
        loss = LeastSquares(
            _observe,
            (level.targets, np.float32(0), np.zeros(held.shape, np.float32)),
            (np.float32(math.sqrt(variance)), np.float32(0.02), np.float32(_VOLUME_ERROR)),
            weight=(weight, None, np.float32(held)),
            args=level,
        )
        bounds = {name: _BOUNDS.get(name, (-np.inf, np.inf)) for name in anchor}
        lower, upper = ({name: as_single(bounds[name][i]) for name in anchor} for i in (0, 1))
        lower["centers"], upper["centers"] = (as_single([x[i] for x in self.axes]) for i in (0, -1))
        # A later, higher seed gives nearly the same tumor. That valley is straight in `growth`
        # and the weights' logarithms.
        positive = {name: name in _BOUNDS and name != "growth" for name in anchor}
        return Problem(level.model, loss, self._prior(anchor), (lower, upper), positive=positive)

    def _split(self, mesh: Mesh) -> Self:
        brain, grid = self.brain, self.brain.grid
        fields = brain.white, brain.gray, brain.tensor, self.targets
        white, gray, tensor, targets = jax.tree.map(lambda x: _in_slabs(x, mesh, grid.dim), fields)
        first = as_single(np.pad(self.axes[0], (0, len(white) - grid.shape[0]), mode="edge"))
        brain = Brain(Grid(white.shape, grid.spacing), white, gray, tensor)
        return dataclasses.replace(self, brain=brain, axes=[first, *self.axes[1:]], targets=targets)

    def _prior(self, anchor: Params) -> Tikhonov:
        priors = _PRIORS | {"centers": (anchor["centers"], _CENTER_STD), "shifts": (0, _SHIFT_STD)}
        if not self.seen[0]:
            priors["length"] = (_PRIORS["length"][0], _FIXED)
        priors["spread"] = (priors["length"][0] ** 2 * priors["growth"][0], priors["length"][1])
        center = {name: as_single(priors[name][0]) for name in anchor}
        weight = {name: as_single(priors[name][1] ** -2) for name in anchor}
        return Tikhonov(np.float32(1), center, transform=_logarithms, weight=weight)


def _in_slabs(field: AnyArray, mesh: Mesh, dim: int) -> Array:
    """Cells without tissue are added until the slabs are even. They change nothing."""
    widths = [(0, 0)] * field.ndim
    widths[-dim] = (0, -field.shape[-dim] % mesh.size)
    return spread(np.pad(field, widths), mesh, dim)


def time_steps(m: Params, span: float) -> int:
    """How many to take over `span` ages."""
    return min(math.ceil(max(12, 2 * float(m["growth"])) * span) + 1, 64)


def infiltration_length(m: Params) -> Scalar:
    """`sqrt(k / rho)` in white matter, in mm."""
    return (m["spread"] / m["growth"]) ** 0.5


def seeded(m: Params, axes: Sequence[AnyArray], width: Scalar, spacing: Sequence[float]) -> Array:
    """The sum of the seeds. One that is narrower than a cell is widened, and keeps its mass."""
    bumps = m["weights"]
    for axis, (x, h) in enumerate(zip(axes, spacing, strict=True)):
        sigma = jnp.maximum(width, 0.6 * h)
        profile = width / sigma * jnp.exp(-(((x - m["centers"][:, axis, None]) / sigma) ** 2) / 2)
        last = axis == len(axes) - 1
        pattern = "s...,sx->...x" if last else "s...,sx->s...x"
        bumps = jnp.einsum(pattern, bumps, profile, precision="highest")
    return jnp.minimum(bumps, 1)


def advance(c: Array, m: Params, brain: Brain, dt: Array | float) -> Array:
    diffusion = brain.diffusion(m["gray_ratio"])
    return strang_step(diffusion, c, m["spread"] * dt, m["growth"] * dt, _TOLERANCE)


def _start(m: Params, level: Level) -> Array:
    seeds = m | {"weights": m["weights"] * level.active}
    return level.brain.inside * seeded(seeds, level.axes, level.width, level.brain.grid.spacing)


def _step(c: Array, m: Params, k: Array, level: Level) -> Array:
    first, last = level.steps[0], level.steps[-1]
    dt = jnp.where(k < first, 1 / first, m.get("interval", 0) / last)
    return advance(c, m, level.brain, dt.astype(c.dtype))


def _observe(densities: Array, m: Params, level: Level) -> tuple[Array, Array, Array]:
    share = (densities[0].sum() + 1e-20) / (densities[1].sum() + 1e-20)
    within = level.memberships(densities[1:], m)
    sizes = (_volumes(within, level) + 1) / (_volumes(level.targets, level) + 1)
    # Unlike a logarithm, this stays gentle for a tumor that is far too small or too large.
    excess = 2 * (sizes - 1) / (sizes + 1)
    return within, jnp.maximum(jnp.log(share / _MAX_SEED_SHARE), 0), excess


def _volumes(shares: Array, level: Level) -> Array:
    """In cells, for each scan and outline."""
    tissue = level.brain.white + level.brain.gray
    return jnp.sum(shares * tissue, axis=tuple(range(2, shares.ndim)))


def logit(c: AnyArray) -> Array:
    return jnp.log((jnp.maximum(c, 0) + _FLOOR) / (1 - jnp.minimum(c, 1) + _FLOOR))


def _logarithms(m: Params) -> Params:
    """The prior on `spread` is one on the infiltration length."""
    m = m | {"spread": infiltration_length(m)}
    return {name: jnp.log(value) if name in _BOUNDS else value for name, value in m.items()}
