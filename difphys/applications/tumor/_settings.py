"""The choices behind a fit to a segmentation."""

import dataclasses
import math

from difphys.core import check_precision
from difphys.errors import InputError

INFILTRATED = 0.02  # the density down to which the infiltration is measured

_MAX_FORECAST = 3650.0


@dataclasses.dataclass(frozen=True)
class Settings:
    """Options of `fit`. Times are in days, and lengths in mm.

    Attributes:
        edema_threshold, core_threshold: the densities at the two outlines.
        interval: the time from the first scan to the second.
        age: with one scan, the time since the seeds, if you are willing to assume one.
        forecast: how far to look beyond the last scan; by default 90, if there is a time scale.
        max_seeds: the most Gaussians that the tumor grows from.
        seed_width: their standard deviation; by default a sixth of the tumor's radius, up to 4.
        max_cells: of the finest grid, whose cells are no smaller than 1 mm.
        max_steps: of the optimizer on that grid.
        precision: "single" or "double", for the fit on that grid. The results are single.
    """

    edema_threshold: float = 0.2
    core_threshold: float = 0.7
    interval: float | None = None
    age: float | None = None
    forecast: float | None = None
    max_seeds: int = 20
    seed_width: float | None = None
    max_cells: int = 250_000
    max_steps: int = 30
    precision: str = "single"

    def __post_init__(self) -> None:
        check_precision(self.precision)
        if self.interval is not None and self.interval <= 0:
            raise InputError(
                f"The second scan must be later than the first: `interval` is {self.interval:g}."
            )
        for name, value in dataclasses.asdict(self).items():
            if name != "precision" and value is not None and not 0 < value < math.inf:
                raise InputError(f"`{name}` must be a positive number, not {value:g}.")
        if not 0.01 <= self.edema_threshold < self.core_threshold <= 0.99:
            raise InputError(
                "`edema_threshold` must be below `core_threshold`, and both from 0.01 to 0.99."
            )
        if self.interval and self.age:
            raise InputError("Two scans determine the tumor's age, so do not give `age`.")
        if self.forecast and not (self.interval or self.age):
            raise InputError("A forecast needs a time scale: a dated `second` scan, or `age`.")
        if (self.forecast or 0) > _MAX_FORECAST or self.max_seeds > 30 or self.max_cells < 500:
            raise InputError(
                f"`forecast` is at most {_MAX_FORECAST:g}, `max_seeds` at most 30, and `max_cells` "
                "at least 500."
            )

    @property
    def thresholds(self) -> tuple[float, float]:
        return self.edema_threshold, self.core_threshold
