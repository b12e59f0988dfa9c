"""What the fit of an image gives."""

import dataclasses
import math

import numpy as np

from difphys.applications.chemokine._pixels import Pixels
from difphys.inference import Multistart, Profile
from difphys.optimize import Result, Verdict


@dataclasses.dataclass(frozen=True)
class Fit(Verdict):
    """The outcome of `fit`.

    Attributes:
        parameters: `diffusivity` in um^2, `production`, `binding` and `background` in the image's
            units, and the relative `noise`.
        intervals: for each, from its profile likelihood. An open end is zero or infinity.
        predicted: the model's image.
        pixels: the `image` and its `sources`, which pixels were `used`, and how many were
            `excluded` for which reason.
        pixel_size, cell_size: in micrometers; the latter is that of the finest mesh.
        notes: reasons to be careful with the result.
        search: the fits from all starts, on the coarse mesh.
        result: the last fit, from the best of them.
        profile: the curves behind the intervals.
    """

    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    predicted: np.ndarray = dataclasses.field(repr=False)
    pixels: Pixels = dataclasses.field(repr=False)
    pixel_size: float
    cell_size: float
    notes: tuple[str, ...]
    search: Multistart = dataclasses.field(repr=False)
    result: Result = dataclasses.field(repr=False)
    profile: Profile = dataclasses.field(repr=False)

    @property
    def decay_length(self) -> float:
        """In micrometers."""
        return math.sqrt(self.parameters["diffusivity"])

    @property
    def decay_length_interval(self) -> tuple[float, float]:
        lower, upper = self.intervals["diffusivity"]
        return math.sqrt(lower), math.sqrt(upper)

    @property
    def message(self) -> str:
        search = self.search
        agreed = f"{search.reached_best} of {len(search.results)} starts reached the best fit."
        return f"Converged: {agreed}" if self.converged else self.result.message
