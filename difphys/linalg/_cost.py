"""What a solver will cost, from the extent of the matrix's graph and before any analysis.

The rates are those of two CPU cores in double precision, and are good to a factor of about two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from difphys.linalg._fronts import LEAF_SIZE
from difphys.linalg._graph import search

_SETUPS = 10  # assumed of one compiled program


class Estimate(NamedTuple):
    """In seconds, and in bytes. `compiling` includes the analysis."""

    compiling: float
    setup: float
    solve: float
    memory: float

    def total(self, solves: int) -> float:
        """With so many solves after each set-up."""
        return self.compiling + _SETUPS * (self.setup + solves * self.solve)

    def __str__(self) -> str:
        times = (f"{float(f'{seconds:.1g}'):g} s" for seconds in self[:3])
        text = "{} to analyze and compile, {} for each set-up, {} for each solve".format(*times)
        return f"{text}, {float(f'{self.memory / 1e9:.1g}'):g} GB"


class Fill(NamedTuple):
    """The numbers in the factors after nested dissection, and the operations that compute them."""

    size: float
    operations: float

    @classmethod
    def of(cls, box: Sequence[float], unknowns: int) -> "Fill":
        """For a box of nodes with so many unknowns in all."""
        sides, pieces, size, operations = np.array(box, float), np.ones(len(box)), 0.0, 0.0
        while (volume := unknowns / pieces.prod()) > LEAF_SIZE and sides.max() > 1:
            axis = sides.argmax()
            own, border = volume / sides[axis], (2 * (1 - 1 / pieces) * volume / sides).sum()
            size += pieces.prod() * own * (own + 2 * border)
            operations += pieces.prod() * 2 * own * (own**2 + own * border + border**2)
            sides[axis], pieces[axis] = sides[axis] / 2, pieces[axis] * 2
        return cls(float(size + 2 * LEAF_SIZE * unknowns), float(operations))

    @property
    def padded(self) -> float:
        """With fronts of one size on each level, and cuts that are not quite straight."""
        return 1.8 * self.size

    def multifrontal(self, entries: int) -> Estimate:
        setup = self.operations / 2e10 + 2e-8 * self.size
        return Estimate(4 + 4e-6 * entries, setup, 2e-9 * self.size, 40 * self.size)

    def superlu(self) -> Estimate:
        setup = self.operations / 4e9 + 3e-8 * self.size
        return Estimate(1, setup, 3e-9 * self.size, 16 * self.size)


def multigrid(entries: int, unknowns: int, saddle: bool) -> Estimate:
    iterations = 120 if saddle else 30
    solve = iterations * (2e-9 * entries + 1e-8 * unknowns)
    return Estimate(5 + 3e-7 * entries, 1e-7 * entries, solve, 70 * entries + 400 * unknowns)


def box_of(graph: sp.csr_array) -> tuple[float, float, float]:
    """One that is as hard to cut: its length in steps of the graph, and the extent of a slice."""
    steps = _steps_from_an_end(graph)
    counts = np.bincount(steps[steps >= 0])
    middle = np.searchsorted(np.cumsum(counts), counts.sum() / 2)
    inside = np.flatnonzero((steps == middle) | (steps == middle + 1))
    width = _steps_from_an_end(graph[inside][:, inside]).max() + 1
    # A slice is no thicker than it is wide. What it has beyond that are the unknowns of one node.
    return graph.shape[0] / counts[middle], width, np.clip(counts[middle] / width, 1, width)


def _steps_from_an_end(graph: sp.csr_array) -> np.ndarray:
    """-1 for nodes that are not connected to the one with the most neighbors."""
    source = np.diff(graph.indptr).argmax()
    for _ in range(2):
        steps = search(graph, np.array([source]))[1]
        source = steps.argmax()
    return steps
