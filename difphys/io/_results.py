"""A command's `result.json`, and which files belong to it."""

import json
import os
import re
from pathlib import Path

from difphys.errors import InputError
from difphys.io import _itk
from difphys.io._files import blaming, decoding, reading
from difphys.io._nifti import pair_of
from difphys.settings import Named

RESULT = "result.json"
FORMAT_VERSION = 1

_UNLISTED = {
    **{"frap": "fit.vtu", "demo": "fit.vtu cell.vtu", "chemokine": "fit.tif", "compare": ""},
    **{"frap images": "fit.tif coefficients.csv recovery.csv", "pattern": "solution.npz"},
    "cardiac": "labels.nii.gz displacement.nii.gz volumes.csv segments.csv",
    "register": "warped.nii.gz displacement.nii.gz inverse.nii.gz jacobian.nii.gz velocity.nii.gz",
    "tumor": "initial.nii.gz density.nii.gz",
}
_MAPS = re.compile(r"(density|second|forecast)_std\.nii\.gz|diffusivity_std\.tif")


def read_result(folder: Path, command: str) -> Named:
    """The content of the `result.json` that `command` wrote to a folder."""
    wanted = f"give the folder that `difphys {command}` wrote its result to."
    with blaming(folder, "read"):
        if not (folder / RESULT).exists():
            state = f"It holds no {RESULT}" if folder.is_dir() else "This is a file"
            raise InputError(f"{state if folder.exists() else 'It does not exist'}; {wanted}")
    with reading(folder / RESULT) as file, decoding():
        content = json.loads(file.read_bytes())
        version = content.get("format_version") if isinstance(content, dict) else None
        if not isinstance(version, int):
            raise InputError(f"It was not written by difphys; {wanted}")
        if version > FORMAT_VERSION:
            raise InputError(f"It has format version {version}, which is too new; upgrade difphys.")
        if content.get("command") != command:
            raise InputError(f"It is a result of `difphys {content.get('command')}`; {wanted}")
        return content


def result_files(folder: Path) -> set[str]:
    """The names of the files that make up the result in a folder, if it holds one."""
    try:
        content = json.loads((folder / RESULT).read_bytes())
        command, _ = content["command"], content["format_version"]
        names = content.get("files") or _unlisted_files(command, content["settings"], folder)
        return {RESULT, *(name for name in os.listdir(folder) if name in names)}
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return set()


def _unlisted_files(command: str, settings: Named, folder: Path) -> list[str]:
    """What a result consists of that has no key `files`. A map is ours if its errors are there."""
    names = _UNLISTED["frap images" if command == "frap" and "images" in settings else command]
    maps = [p.name for p in folder.glob("*_std.*") if _MAPS.fullmatch(p.name)]
    return ["report.html", *names.split(), *maps, *(name.replace("_std", "") for name in maps)]


def without_results(paths: list[Path]) -> list[Path]:
    results = {folder: result_files(folder) for folder in {path.parent for path in paths}}
    return [path for path in paths if path.name not in results[path.parent]]


def files_of(path: Path) -> list[Path]:
    """All that is read for an input. Results and checkpoints in a folder are no part of that."""
    if path.is_dir():
        found = [p for p in path.rglob("*") if p.is_file() and not p.match("fit-*.npz*")]
        return without_results(sorted(found))
    if path.suffix.lower() in _itk.EXTENSIONS and path.is_file():
        return sorted({path, *without_results(_itk.parts_of(path))})
    return sorted(part for part in set(pair_of(path)) if part.is_file())
