"""A series of nodal fields stored with their mesh."""

import re
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import meshio
import numpy as np

from difphys._errors import InputError
from difphys.fem import Mesh
from difphys.io._files import PathLike, blaming
from difphys.io._mesh_reader import convert
from difphys.io._meshio import load

# Legacy VTK files spell a space as %20.
_FRAME = re.compile(r"frame(?:%20|[\W_])*(\d{1,18})", re.IGNORECASE)


def read_frames(path: PathLike) -> tuple[Mesh, np.ndarray]:
    """Read a mesh, as `read_mesh` does, and its point arrays `frame_00`, `frame_01`, ...

    Letter case, separator and padding are free. The numbers may start anywhere, and must not skip.

    Returns:
        The mesh, and the frames in the order of their numbers: float64, (frames, nodes).

    Raises:
        InputError: For any file that cannot be used, with its name and the cause.
    """
    with blaming(path, "read"):
        source = load(Path(path))
        mesh, used = convert(source)
        frames = [_frame(name, source.point_data[name][used]) for name in _frame_names(source)]
        return mesh, np.stack(frames)


def _numbered(names: Iterable[str]) -> list[tuple[int, str]]:
    matches = ((_FRAME.fullmatch(name.strip()), name) for name in names)
    return sorted((int(match[1]), name) for match, name in matches if match)


def _frame_names(source: meshio.Mesh) -> list[str]:
    frames = _numbered(source.point_data)
    names = [name for _, name in frames]
    if on_cells := [name for _, name in _numbered(source.cell_data) if name not in names]:
        raise InputError(
            f"'{on_cells[0]}' is stored on the cells, but frames must be point arrays; "
            "ParaView's filter Cell Data to Point Data converts them."
        )
    if not frames:
        present = ", ".join(f"'{name}'" for name in source.point_data) or "none"
        raise InputError(
            "The file has no frames, which are point arrays named frame_00, frame_01, ... "
            f"Its point arrays: {present}."
        )
    for (number, name), (next_number, next_name) in pairwise(frames):
        if next_number == number:
            raise InputError(f"Frame {number} appears twice, as '{name}' and '{next_name}'.")
        if next_number > number + 1:
            raise InputError(
                f"Frame {number + 1} is missing: '{name}' is followed by '{next_name}'."
            )
    return names


def _frame(name: str, values: np.ndarray) -> np.ndarray:
    if values.size != len(values):
        raise InputError(f"'{name}' must hold one number per node, not {values[0].size}.")
    values = values.ravel().astype(np.float64)
    if count := np.count_nonzero(~np.isfinite(values)):
        fault = "NaN" if np.isnan(values).any() else "infinite"
        raise InputError(f"'{name}' is {fault} at {count} of its {len(values)} nodes.")
    return values
