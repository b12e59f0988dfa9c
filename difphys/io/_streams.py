"""What all readers and writers share: errors that name the file, and atomic writing."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from difphys._errors import InputError

PathLike = str | os.PathLike[str]

# No deflate stream expands by more than this factor.
MAX_DEFLATE_RATIO = 1032


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Check that `path` is a file with content, and start every error inside with its name."""
    with _naming(path, "read") as file:
        if file.is_dir():
            raise InputError("is a folder, not a file")
        if not file.exists():
            raise InputError("does not exist")
        if file.stat().st_size == 0:
            raise InputError("is empty")
        yield file


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Start every error inside with the file's name."""
    with _naming(path, "written") as file:
        yield file


@contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """A stream whose content appears at `path` only once it is complete."""
    if path.is_dir():
        raise InputError("is a folder, not a file")
    if path.exists() and not overwrite:
        raise InputError(f"will not overwrite {path.name}; remove it, or ask to overwrite")
    if not path.parent.is_dir():
        raise InputError("its folder does not exist")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            yield stream
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def damaged(detail: object) -> InputError:
    return InputError(f"is truncated or damaged ({detail})")


def format_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


@contextmanager
def _naming(path: PathLike, verb: str) -> Iterator[Path]:
    file = Path(path)
    name = f"{file.name}{'' if file.parent == Path() else f' (in {file.parent})'}" or str(file)
    try:
        yield file
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{name}: cannot be {verb} ({error.strerror or error})") from error
    except MemoryError as error:
        raise InputError(f"{name}: does not fit in this computer's memory") from error
