"""One checkpoint on disk: a NumPy archive with a JSON header, and the copy from before it."""

import contextlib
import io
import json
import os
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from difphys._errors import InputError

FORMAT_VERSION = 2
PARTIAL = ".partial"
_HEADER = "header.json"


class DamagedError(Exception):
    """The file is not what was written."""


def earlier(path: Path) -> Path:
    return path.with_suffix(".earlier.npz")


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """If this fails or is killed, the last whole file is still there under one of two names."""
    handle, partial = tempfile.mkstemp(PARTIAL, "fit-", path.parent)
    try:
        with open(handle, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps({"format_version": FORMAT_VERSION, **header}))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            os.replace(path, earlier(path))
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)


def read(
    path: Path, names: list[str] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, and the named arrays; by default all that it lists. Checksums are verified."""
    try:
        with zipfile.ZipFile(path) as archive:
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError("it is compressed")
            header = json.loads(archive.read(_HEADER))
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path}: It has format version {header['format_version']}, and this difphys "
                    f"reads up to {FORMAT_VERSION}; upgrade difphys."
                )
            if not {"job", "history", "arrays"} <= header.keys():
                raise ValueError("its header is incomplete")
            return header, {
                name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                for name in (header["arrays"] if names is None else names)
            }
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise DamagedError(f"{path}: The checkpoint is damaged ({error}).") from error
