"""A made-up cell with known diffusivities, and a noisy FRAP series of it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, KDTree

from difphys.applications.frap._schedule import make_schedule
from difphys.fem import Mesh, Space, per_region

DT = 0.5  # s
NOISE = 0.01  # of the intensity before the bleach, which is 1

_NUM_FRAMES = 8
_SPACING = 0.6  # um between nodes
# The center, the radius and the depth of each Gaussian spot of the bleach.
_SPOTS = (((-3.0, 1.0), 3.0, 1.8), ((7.0, -1.5), 2.2, 1.8))


class _Compartment(NamedTuple):
    """Its outline is a circle, rippled by waves of (count, relative height, phase)."""

    name: str
    diffusivity: float  # um^2/s
    center: tuple[float, float]
    radius: float
    waves: tuple[tuple[int, float, float], ...]

    def reach(self, angle: np.ndarray) -> np.ndarray:
        ripples = [height * np.cos(count * angle - phase) for count, height, phase in self.waves]
        return self.radius * (1 + np.sum(ripples, axis=0))

    def contains(self, points: np.ndarray) -> np.ndarray:
        x, y = (points - self.center).T
        return np.hypot(x, y) < self.reach(np.arctan2(y, x))

    def outline(self, spacing: float) -> np.ndarray:
        """Points at even distances along it."""
        angle = np.linspace(0, 2 * np.pi, 1000)
        curve = self.reach(angle) * np.exp(1j * angle)
        length = np.cumsum(np.abs(np.diff(curve, prepend=curve[0])))
        stations = np.linspace(0, length[-1], round(length[-1] / spacing), endpoint=False)
        points = np.interp(stations, length, curve)
        return np.column_stack([points.real, points.imag]) + self.center


# The first encloses the others. Labels count from 1.
_COMPARTMENTS = (
    _Compartment("cytoplasm", 15.0, (0, 0), 13.0, ((2, 0.24, 0.2), (3, 0.09, 1.5), (5, 0.07, 0.4))),
    _Compartment("nucleus", 4.0, (-4.0, 0.0), 5.0, ((2, 0.14, 1.0),)),
    _Compartment("condensate", 0.8, (7.5, -0.5), 3.0, ((2, 0.08, -1.0), (3, 0.05, 0.0))),
)


class Phantom(NamedTuple):
    mesh: Mesh
    frames: np.ndarray  # (frames, nodes), `DT` apart
    truth: dict[int, float]  # each region's diffusivity


def make_phantom(seed: int) -> Phantom:
    """Simulated on a mesh twice as fine as the one returned, so that a fit cannot simply undo the
    simulation's own discretization. The seed changes only the noise."""
    mesh = _mesh()
    fine = mesh.refined()
    dose = sum(
        depth * np.exp(-np.sum((fine.points - center) ** 2, axis=1) / (2 * radius**2))
        for center, radius, depth in _SPOTS
    )
    truth = {label: part.diffusivity for label, part in enumerate(_COMPARTMENTS, 1)}
    exact = _diffuse(fine, np.exp(-dose), np.array(list(truth.values())))
    noise = np.random.default_rng(seed).normal(0, NOISE, (_NUM_FRAMES, mesh.num_nodes))
    return Phantom(mesh, exact[:, : mesh.num_nodes] + noise, truth)


def _diffuse(mesh: Mesh, initial: np.ndarray, diffusivities: np.ndarray) -> np.ndarray:
    """As `simulate`, but by SciPy: compiling a solver for one run takes longer than the run."""
    space, schedule = Space(mesh), make_schedule(DT * np.arange(_NUM_FRAMES), "exact")
    mass = space.mass_matrix().to_scipy()
    stiffness = space.matrix(lambda u, v, d: d * u.grad @ v.grad, per_region(diffusivities))
    factors = splu((mass + schedule.shift * stiffness.to_scipy()).tocsc())
    basis = [initial]
    for node in schedule.nodes:
        basis.append(schedule.scale * (factors.solve(mass @ basis[-1]) - node * basis[-1]))
    return np.vstack([initial, schedule.combination @ np.array(basis)])


def _mesh() -> Mesh:
    """Triangles on a hexagonal lattice that gives way to the outlines, which edges follow."""
    cell = _COMPARTMENTS[0]
    outlines = np.vstack([part.outline(_SPACING) for part in _COMPARTMENTS])
    count = round(2 * np.abs(outlines).max() / _SPACING)
    column, row = np.mgrid[-count:count, -count:count].reshape(2, -1)
    lattice = _SPACING * np.column_stack([column + row % 2 / 2, row * np.sqrt(3) / 2])
    clear = KDTree(outlines).query(lattice)[0] > 0.7 * _SPACING
    points = np.vstack([outlines, lattice[clear & cell.contains(lattice)]])

    triangles = Delaunay(points).simplices
    # Those with all corners on the cell's outline fill its bays.
    triangles = triangles[triangles.max(axis=1) >= len(cell.outline(_SPACING))]
    regions = np.ones(len(triangles), int)
    for label, part in enumerate(_COMPARTMENTS[1:], 2):
        regions[part.contains(points[triangles].mean(axis=1))] = label
    names = {label: part.name for label, part in enumerate(_COMPARTMENTS, 1)}
    return Mesh(points, {"triangle": triangles}, regions, region_names=names)
