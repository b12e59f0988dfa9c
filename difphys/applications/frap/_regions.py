"""The estimate for each region, with standard errors carried over from the unknowns'."""

import dataclasses

import numpy as np

from difphys.settings import Named

# A coefficient counts as determined while its standard error is below this fraction of it.
MAX_RELATIVE_ERROR = 0.5


@dataclasses.dataclass(frozen=True)
class ScalarRegion:
    """An isotropic diffusivity and its standard error, in um^2/s."""

    label: int
    diffusivity: float
    std: float
    identifiable: bool


@dataclasses.dataclass(frozen=True)
class TensorRegion:
    """Principal diffusivities in um^2/s, and the major axis in degrees.

    `angle` runs from x towards y, in [0, 180), and `elevation` from that plane towards z. It and
    `middle` are None in 2D. The error of an angle that was given is zero.
    """

    label: int
    major: float
    minor: float
    angle: float
    major_std: float
    minor_std: float
    angle_std: float
    identifiable: bool
    tensor: tuple[tuple[float, ...], ...]
    middle: float | None = None
    middle_std: float | None = None
    elevation: float | None = None
    elevation_std: float | None = None


Region = ScalarRegion | TensorRegion


def describe(
    label: int,
    kind: str,
    basis: np.ndarray,
    params: np.ndarray,
    covariance: np.ndarray,
    at_bound: np.ndarray,
) -> Region:
    """`basis` is the region's (unknowns, dim, dim), and `covariance` that of `log(params)`."""

    def std(slope: np.ndarray) -> float:
        return float(np.sqrt(max(slope @ covariance @ slope, 0)))

    logs, axes = np.linalg.eigh(np.tensordot(np.log(params), basis, 1))
    values, rotated = np.exp(logs).tolist(), axes.T @ basis @ axes
    relative = [std(rotated[:, i, i]) for i in range(len(values))]
    used = basis.any(axis=(1, 2))
    known = bool(np.max(relative) < MAX_RELATIVE_ERROR and not at_bound[used].any())
    if kind == "scalar":
        value = float(params[used][0])
        return ScalarRegion(label, value, value * relative[0], known)

    # Of the axis's two directions, the one whose angle lies in [0, 180).
    axis = axes[:, -1] * (1 if 0 <= np.arctan2(axes[1, -1], axes[0, -1]) < np.pi else -1)
    turn = np.zeros((len(params), len(axis)))
    if kind == "full":
        gaps = np.maximum(logs[-1] - logs[:-1], 1e-12)
        turn = rotated[:, :-1, -1] / gaps @ axes[:, :-1].T
    flat = max(np.hypot(axis[0], axis[1]), 1e-12)
    fields: Named = {}
    if len(axis) == 3:
        fields["middle"], fields["middle_std"] = values[1], values[1] * relative[1]
        fields["elevation"] = float(np.degrees(np.arctan2(axis[2], flat)))
        fields["elevation_std"] = _degrees_of_error(std(turn[:, 2] / flat))
    return TensorRegion(
        label=label,
        major=values[-1],
        minor=values[0],
        angle=round(float(np.degrees(np.arctan2(axis[1], axis[0]))), 10) % 180,
        major_std=values[-1] * relative[-1],
        minor_std=values[0] * relative[0],
        angle_std=_degrees_of_error(std((axis[0] * turn[:, 1] - axis[1] * turn[:, 0]) / flat**2)),
        identifiable=known,
        tensor=tuple(map(tuple, (axes * values @ axes.T).tolist())),
        **fields,
    )


def _degrees_of_error(radians: float) -> float:
    """No axis is more than a right angle from any other."""
    return float(np.minimum(np.degrees(radians), 90))
