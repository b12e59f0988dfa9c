"""A made-up problem from each application that has a hand-derived adjoint, at any size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from difphys import fem
from difphys.applications import chemokine, frap, patterns, registration, tumor
from difphys.base import PyTree, require_memory
from difphys.core import Problem
from difphys.errors import InputError
from difphys.grid import Grid

_LEAST_SIZE = 8


def _spot(x: np.ndarray, y: np.ndarray, center: tuple[float, float], width: float) -> np.ndarray:
    return np.exp(-((x - center[0]) ** 2 + (y - center[1]) ** 2) / (2 * width**2))


def _frap(size: int) -> tuple[Problem, PyTree]:
    """Four regions of a square that is 20 um wide, and a bleached spot that widens."""
    square = fem.rectangle(size, size, (20, 20))
    mesh = fem.Mesh(square.points, square.cells, 1 + (square.centers > 10) @ [1, 2])
    (x, y), widths = mesh.points.T, np.sqrt(9 + 4 * np.arange(6))
    frames = [1 - 0.8 * (3 / width) ** 2 * _spot(x, y, (9, 11), width) for width in widths]
    experiment = frap.Experiment(mesh, frames, dt=0.5, derivatives="adjoint")
    return experiment.problem, np.array([1.0, 2.0, 8.0, 12.0])


def _patterns(size: int) -> tuple[Problem, PyTree]:
    """Gierer and Meinhardt's system, which is to grow a spot in five steps."""
    system = patterns.System(patterns.gierer_meinhardt(), (size + 1, size + 1), 5)
    target = system.target(lambda t, x, y: 1 + t * _spot(x, y, (0.4, 0.6), 0.1))
    x, y = np.indices(system.shape) / size
    controls = system.controls((0.5 * np.cos(3 * x + y), 1 + x * y))
    return patterns.problem(system, target, derivatives="adjoint"), controls


def _registration(size: int) -> tuple[Problem, PyTree]:
    """Two smooth periodic images. The time step shrinks with the cells."""
    grid = Grid.box((size, size))
    x, y = np.asarray(grid.coordinates())
    moving = (np.sin(x) ** 2 + np.sin(y) ** 2) / 2
    fixed = (np.sin(x - 0.3 * np.sin(y)) ** 2 + np.sin(y + 0.25 * np.sin(x + y)) ** 2) / 2
    prior = registration.Sobolev(grid, 1e-3)
    problem = registration.transport_problem(
        fixed, moving, prior, num_steps=size // 4, derivatives="adjoint"
    )
    return problem, np.stack([0.4 * np.sin(x + y) + 0.11, 0.3 * np.cos(x) * np.sin(y) - 0.07])


def _tumor(size: int) -> tuple[Problem, PyTree]:
    """A tumor seen twice, in 32 mm of mixed tissue. The time step shrinks with the cells."""
    grid = Grid((size, size), 32 / size)
    x, y = np.asarray(grid.coordinates()) + 16 / size
    white = 0.6 + 0.4 * np.sin(x / 5) * np.cos(y / 7)
    maps = np.stack([0.6 * _spot(x, y, (15, 16), 4), 0.9 * _spot(x, y, (16, 16), 6)])
    setup = tumor.Assimilation(
        tumor.Brain(grid, white, 1 - white),
        maps,
        growth=1.5,
        threshold=0.0,  # a higher one puts a jump into the adjoint, which lowers its order
        noise=0.05,
        basis=tumor.GaussianBasis.covering(grid, np.ones(grid.shape), 3.0),
        num_steps=size // 4,
    )
    return setup.problem(derivatives="adjoint"), setup.start(2.0)


def _chemokine(size: int) -> tuple[Problem, PyTree]:
    """A branching vessel in a field that is 96 um wide, with one cell per pixel."""
    pixel_size = 96 / size
    sources = chemokine.vessel((size, size), pixel_size)
    noise = np.random.default_rng(0).lognormal(0, 0.05, sources.shape)
    tissue = chemokine.Tissue(sources, pixel_size)
    problem = chemokine.problem(tissue, (0.02 + 0.02 * sources) * noise, derivatives="adjoint")
    m = {"diffusivity": 85, "production": 0.24, "binding": 0.21, "background": 0.013, "noise": 0.1}
    return problem, m


class _Example(NamedTuple):
    build: Callable[[int], tuple[Problem, PyTree]]
    bytes_per_cell: int  # at the peak of a comparison
    per_step: bool = False  # and for each of the `size / 4` time steps


EXAMPLES = {
    "frap": _Example(_frap, 10_000),
    "patterns": _Example(_patterns, 30_000),
    "registration": _Example(_registration, 200, per_step=True),
    "tumor": _Example(_tumor, 200, per_step=True),
    "chemokine": _Example(_chemokine, 8_000),
}


def example_problem(application: str, size: int = 32) -> tuple[Problem, PyTree]:
    """A problem with its hand-derived `Adjoint`, and parameters away from its optimum.

    Args:
        application: "frap", "patterns", "registration", "tumor" or "chemokine".
        size: the cells along each side of its square.
    """
    if application not in EXAMPLES:
        raise InputError(f"The examples are {', '.join(EXAMPLES)}; not {application!r}.")
    if not (isinstance(size, int | np.integer) and size >= _LEAST_SIZE):
        raise InputError(f"The size must be a whole number from {_LEAST_SIZE} on, not {size}.")
    example, size = EXAMPLES[application], int(size)
    needed = example.bytes_per_cell * size**2 * (size // 4 if example.per_step else 1)
    require_memory(needed, f"The {application} example of size {size}", "lower the size")
    return example.build(size)
