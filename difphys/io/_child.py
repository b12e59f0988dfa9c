"""The program that `_isolation` runs. It imports nothing of difphys, so that it starts quickly.

Its answer is a line of JSON, followed by the arrays that stand in it as `{"": 0}`.
"""

import faulthandler
import importlib
import json
import math
import os
import sys
from types import ModuleType
from typing import Any

import numpy as np


def _mesh(meshio: ModuleType, path: str, file_format: str) -> dict[str, Any]:
    mesh = meshio.read(path, file_format)
    parts = "points", "point_data", "cell_data", "field_data", "point_sets", "cell_sets"
    cells = [(block.type, block.data) for block in mesh.cells]
    return {"cells": cells} | {name: getattr(mesh, name) for name in parts}


def _volume(itk: ModuleType, path: str, most: str) -> dict[str, Any]:
    reader = itk.ImageFileReader()
    reader.SetFileName(path)
    reader.SetImageIO("NrrdImageIO" if path.lower().endswith(("nrrd", "nhdr")) else "MetaImageIO")
    reader.ReadImageInformation()
    names = "Size", "NumberOfComponents", "Spacing", "Direction", "Origin"
    found = {name: getattr(reader, f"Get{name}")() for name in names}
    if math.prod(found["Size"]) * found["NumberOfComponents"] <= int(most):
        found["data"] = itk.GetArrayFromImage(reader.Execute())
    return found


def _transform(itk: ModuleType, path: str, _: str) -> dict[str, Any]:
    """Where it takes the origin and the unit points."""
    transform = itk.ReadTransform(path)
    dim = transform.GetDimension()
    points = [transform.TransformPoint(point) for point in np.eye(dim + 1, dim, -1)]
    return {"linear": transform.IsLinear(), "points": points}


def _main(library: str, seconds: str, *arguments: str) -> None:
    answer, arrays = os.fdopen(os.dup(1), "wb"), []
    os.dup2(2, 1)

    def set_aside(array: Any) -> object:
        arrays.append(np.asarray(array))
        return {"": 0}

    read: Any = (
        _mesh if library == "meshio" else _transform if arguments[1] == "transform" else _volume
    )
    module = importlib.import_module(library)
    # Ends this process even if it hangs in C, and even if its parent is gone.
    faulthandler.dump_traceback_later(float(seconds), exit=True)
    os.write(answer.fileno(), b" ")
    try:
        content = read(module, *arguments)
    except ImportError as error:
        content = {"missing": error.name}
    except Exception as error:
        sys.exit(str(error).strip() or type(error).__name__)
    with answer:
        answer.write(json.dumps(content, default=set_aside).encode() + b"\n")
        for array in arrays:
            np.save(answer, array, allow_pickle=False)


if __name__ == "__main__":
    _main(*sys.argv[1:])
