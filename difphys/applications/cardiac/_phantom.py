"""A beating left ventricle whose motion is given in closed form, without any elasticity.

The heart shortens toward its apex, twists and shifts. In each slice the squared radius changes
linearly within the cavity, the wall and the surroundings, so that the wall keeps its volume.
"""

import dataclasses

import numpy as np
from scipy import ndimage, optimize

from difphys.errors import InputError
from difphys.grid import Image

_INNER, _OUTER = (25.0, 72.0), (34.0, 80.0)  # radius and length, in millimeters from the base
_TOP, _BOTTOM, _WIDTH = 20.0, -90.0, 150.0  # of the stack
_SLICE = 10.0
_SHORTENING = 0.2  # of the long axis, relative to the ejection fraction
_TWIST = np.radians(12)  # between base and apex, likewise
_SHIFT = np.array([4.0, -2.5, 0.0])  # likewise
_WEAK = np.radians(240), -40.0  # the middle of the mid inferolateral segment
_BLOOD, _MUSCLE, _TISSUE, _LUNG = 1.0, 0.25, 0.5, 0.05


@dataclasses.dataclass(frozen=True, eq=False)
class Phantom:
    """`labels` are those of frame 0, and `volumes` the true ones in milliliters."""

    frames: tuple[Image, ...]
    labels: Image
    volumes: np.ndarray
    weak_segment: int
    _motions: tuple["_Motion", ...]

    def displacement(self, frame: int) -> np.ndarray:
        """The true one, as `Fit.displacement` gives it."""
        points = _world(self.labels.affine, self.labels.shape)
        return np.stack(self._motions[frame].forward(*points)) - points


@dataclasses.dataclass(frozen=True)
class _Motion:
    """x points to the patient's right, where the septum is, y forward and z to the base."""

    effort: float
    squeeze: float  # the part of its area that a slice of the cavity loses
    weakness: float

    @property
    def stretch(self) -> float:
        return 1 - _SHORTENING * self.effort

    def forward(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        angle = np.arctan2(x, y)
        radius = np.sqrt(_piecewise(x**2 + y**2, *self._knots(angle, z)))
        angle = angle + self._twist(z)
        moved = radius * np.sin(angle), radius * np.cos(angle), self._height(z, self.stretch)
        return [part + self.effort * shift for part, shift in zip(moved, _SHIFT, strict=True)]

    def backward(self, points: np.ndarray) -> list[np.ndarray]:
        x, y, z = (part - self.effort * shift for part, shift in zip(points, _SHIFT, strict=True))
        z = self._height(z, 1 / self.stretch)
        angle = np.arctan2(x, y) - self._twist(z)
        radius = np.sqrt(_piecewise(x**2 + y**2, *self._knots(angle, z)[::-1]))
        return [radius * np.sin(angle), radius * np.cos(angle), z]

    def _height(self, z: np.ndarray, stretch: float) -> np.ndarray:
        return (z + _OUTER[1]) * stretch - _OUTER[1]

    def _twist(self, z: np.ndarray) -> np.ndarray:
        return -_TWIST * self.effort * (z / _OUTER[1] + 0.3)

    def _knots(self, angle: np.ndarray, z: np.ndarray) -> tuple[tuple, tuple]:
        """The squared radii of the wall's two surfaces, at rest and now."""
        inner, outer = (_section(z, size) + 1e-6 for size in (_INNER, _OUTER))
        closeness = np.exp(4 * (np.cos(angle - _WEAK[0]) - 1) - ((z - _WEAK[1]) / 20) ** 2 / 2)
        now = inner * (1 - self.squeeze * (1 - self.weakness * closeness))
        return (inner, outer), (now, now + (outer - inner) / self.stretch)

    def volume(self) -> float:
        z = -_INNER[1] * (np.arange(144) + 0.5) / 144
        angle = np.linspace(0, 2 * np.pi, 72, endpoint=False)[:, None]
        return np.pi * self._knots(angle, z)[1][0].mean() * _INNER[1] * self.stretch / 1000


def _section(z: np.ndarray, size: tuple[float, float]) -> np.ndarray:
    return size[0] ** 2 * np.clip(1 - (np.minimum(z, 0) / size[1]) ** 2, 0, None)


def _piecewise(square: np.ndarray, before: tuple, after: tuple) -> np.ndarray:
    slope = (after[1] - after[0] + 1e-9) / (before[1] - before[0] + 1e-9)
    cases = square * after[0] / before[0], after[0] + slope * (square - before[0])
    return np.select([square < before[0], square < before[1]], cases, square - before[1] + after[1])


def _labels(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    square, right = x**2 + y**2, ((x - 24) / 30) ** 2 + (y / 36) ** 2 + (z / 62) ** 2 < 1
    cases = [z > 0, square < _section(z, _INNER), square < _section(z, _OUTER), right]
    return np.select(cases, [0, 3, 2, 1]).astype(np.uint8)


def _brightness(x: np.ndarray, y: np.ndarray, z: np.ndarray, texture: np.ndarray) -> np.ndarray:
    labels = _labels(x, y, z)
    outside = np.where((x < -20) & (y > -25), _LUNG, _TISSUE)
    atrium = (z > 0) & (x**2 + y**2 < 22**2)
    papillary = ((x + 11) ** 2 + (np.abs(y) - 12) ** 2 < 4**2) & (np.abs(z + 35) < 15)
    cases = [(labels == 2) | papillary, (labels > 0) | atrium]
    plain = np.select(cases, [_MUSCLE, _BLOOD], outside)
    grain = ndimage.map_coordinates(texture, [x / 4, y / 4, z / 12], order=1, mode="grid-wrap")
    return plain * (1 + 0.15 * grain)


def _world(affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.tensordot(affine[:3, :3], np.indices(shape), 1) + affine[:3, 3, None, None, None]


def phantom(
    ejection_fraction: float = 0.6,
    frames: int = 20,
    *,
    weakness: float = 0.8,
    noise: float = 0.05,
    pixel_size: float = 1.5,
    seed: int = 0,
) -> Phantom:
    """A short-axis cine of slices 10 mm thick, with known motion.

    Args:
        ejection_fraction: up to 0.75.
        frames: of one beat, which starts at end diastole.
        weakness: the part of its contraction that the middle of one segment lacks.
        noise: the standard deviation of Rician noise, relative to blood.
        pixel_size: in millimeters.
        seed: of the noise and of the tissue's texture.
    """
    if not (0 < ejection_fraction <= 0.75 and frames >= 2 and 0 <= weakness <= 1):
        raise InputError(
            "A phantom needs an ejection fraction up to 0.75, two frames and a weakness up to 1."
        )
    rest = _Motion(0, 0, 0).volume()
    squeeze = optimize.brentq(
        lambda s: 1 - _Motion(ejection_fraction, s, weakness).volume() / rest - ejection_fraction,
        0,
        0.99,
    )
    phases = np.interp(np.arange(frames), [0, max(round(0.35 * frames), 1), frames], [0, 0.5, 1])
    efforts = np.sin(np.pi * phases) ** 2
    motions = tuple(_Motion(e * ejection_fraction, e * squeeze, weakness) for e in efforts)

    side = round(_WIDTH / pixel_size)
    affine = np.diag([-pixel_size, -pixel_size, -_SLICE, 1])
    affine[:3, 3] = (_WIDTH - pixel_size) / 2, (_WIDTH - pixel_size) / 2, _TOP - _SLICE / 2
    points = _world(affine, (side, side, round((_TOP - _BOTTOM) / _SLICE)))
    random = np.random.default_rng(seed)
    texture = random.standard_normal((40, 40, 10))
    # Each voxel is the mean of samples through its slice, which also lie apart within the pixel.
    steps = (
        (np.transpose([[1, 3, 0, 2, 4], [3, 0, 2, 4, 1], range(5)]) - 2) / 5 * np.diag(affine)[:3]
    )
    images = []
    for motion in motions:
        origins = (motion.backward(points + step[:, None, None, None]) for step in steps)
        clean = np.mean([_brightness(x, y, z, texture) for x, y, z in origins], axis=0)
        real, imaginary = noise * random.standard_normal((2, *clean.shape))
        images.append(Image(np.float32(np.hypot(clean + real, imaginary)), affine))
    volumes = np.array([motion.volume() for motion in motions])
    return Phantom(tuple(images), Image(_labels(*points), affine), volumes, 11, motions)
