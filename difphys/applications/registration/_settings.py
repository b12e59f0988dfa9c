"""The presets, and the options that they stand for."""

import dataclasses
import math

from difphys.applications.registration._distances import DISTANCES
from difphys.applications.registration._sobolev import MODELS
from difphys.core import check_precision
from difphys.errors import InputError
from difphys.settings import Named


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")


@dataclasses.dataclass(frozen=True)
class Settings:
    """What a preset sets. `register` takes each field as a keyword.

    Attributes:
        max_samples: the images are compared at no more points than this, and at no more than the
            fixed one has voxels. That sets the finest level.
        beta: the weight of the regularization, without units. More gives a smoother map.
            Unless it is given, it is raised if the images' finest detail asks for that.
        min_decrease: a level has converged once its steps lower the objective by less than
            this fraction; with mutual information, a twentieth of it.
        max_steps: the limit on steps in each level.
        regularization: "h1", "h2", "h3", "h1-div" or "incompressible".
        divergence: for "h1-div", the weight of the divergence relative to beta.
        levels: the most levels. Each has half the resolution of the next. By default there are
            four, or more if the images are very large.
        velocity_spacing: that of the velocity's grid, in samples.
        window: for "correlation", the standard deviation of the windows, in samples.
        margin: the room around the objects in which the velocity fades to zero, as a fraction of
            their size. Very large deformations need more.
        distance: see `register`.
        derivatives: see `register`.
        jacobian_bound: if given, beta is the least, within a factor of 1000 above and 100 below
            `beta`, that keeps the deformable part's determinant between this and its reciprocal.
        precision: "single" or "double", for the deformable stages. The results are single.
    """

    max_samples: int
    beta: float
    min_decrease: float
    max_steps: int = 100
    regularization: str = "h1-div"
    divergence: float = 0.5
    levels: int | None = None
    velocity_spacing: float = 2.0
    window: float = 1.5
    margin: float = 0.07
    distance: str = "auto"
    derivatives: str = "adjoint"
    jacobian_bound: float | None = None
    precision: str = "single"

    def __post_init__(self) -> None:
        check_precision(self.precision)
        check_choice("distance", self.distance, DISTANCES)
        check_choice("regularization", self.regularization, MODELS)
        check_choice("derivatives", self.derivatives, ("adjoint", "autodiff"))
        for name in ("beta", "min_decrease", "window"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be a positive number, not {getattr(self, name)}.")
        least = {"max_samples": 1000, "max_steps": 1, "levels": 1, "velocity_spacing": 1}
        for name, limit in (least | {"divergence": 0}).items():
            if getattr(self, name) is not None and not limit <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be at least {limit}, not {getattr(self, name)}.")
        if not 0 <= self.margin <= 1:
            raise InputError(f"margin must lie between 0 and 1, not {self.margin}.")
        if self.jacobian_bound is not None and not 0 < self.jacobian_bound < 1:
            raise InputError(f"jacobian_bound must lie between 0 and 1, not {self.jacobian_bound}.")


PRESETS = {
    "fast": Settings(max_samples=1_000_000, beta=0.06, min_decrease=1e-2),
    "default": Settings(max_samples=4_000_000, beta=0.04, min_decrease=1e-2),
    "accurate": Settings(max_samples=14_000_000, beta=0.03, min_decrease=5e-3),
}


def choose(preset: str, options: Named) -> Settings:
    """A preset, with those of `options` that are not None in place of its own values."""
    check_choice("preset", preset, tuple(PRESETS))
    given = {name: value for name, value in options.items() if value is not None}
    return dataclasses.replace(PRESETS[preset], **given)
