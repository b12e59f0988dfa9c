"""Writes `result.json`."""

import contextlib
import json
import math
import os
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from difphys.io import FORMAT_VERSION, RESULT
from difphys.settings import Named

_PACKAGES = (
    *("difphys", "jax", "jaxlib", "numpy", "scipy"),
    *("equinox", "diffrax", "optax", "pyamg", "meshio"),
)


def write_result(folder: Path, values: Named) -> None:
    """Write `result.json` as strict JSON, adding `format_version`, `files` and `versions`.

    Arrays become lists, paths strings, and numbers that are not finite null.
    """
    added = {"files": sorted({RESULT, *os.listdir(folder)}), "versions": versions()}
    content = _plain({"format_version": FORMAT_VERSION, **values, **added})
    (folder / RESULT).write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", "utf-8")


def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that a result depends on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def _plain(value: Any) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
