"""The simulated series of Bank, Wu, Shi, Gill, Wang and Lu, set up as in their paper."""

from typing import NamedTuple

import numpy as np

import difphys as dp
from experiments._common import data_file


class Case(NamedTuple):
    mesh: dp.fem.Mesh
    frames: np.ndarray
    options: dict  # for dp.frap.Experiment
    truth: np.ndarray  # one value for each unknown

    def experiment(self):
        return dp.frap.Experiment(
            self.mesh, self.frames[:2], time_stepping="backward-euler", **self.options
        )


_PUBLISHED = {
    "spot": ({"dt": 1, "ties": [(2, 3, 4, 5)]}, [29, 5]),
    "layered": ({"dt": 1}, [5, 20, 30, 1]),
    "filaments": ({"dt": 10, "ties": [(2, 3)], "tensors": {2: 153.9658, 3: 9.1157}}, [5, 100, 5]),
}
NAMES = tuple(_PUBLISHED)


def published(name):
    path = data_file(f"frap/meshes/{name}.vtu")
    options, truth = _PUBLISHED[name]
    return Case(*dp.io.read_frames(path), options, np.array(truth, float))
