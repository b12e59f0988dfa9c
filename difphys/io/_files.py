"""What all readers and writers share: failures that name the file, and atomic writing."""

import contextlib
import io
import logging
import math
import os
import uuid
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import ftfy
import numpy as np

from difphys.errors import InputError

PathLike = str | os.PathLike[str]

# No deflate stream expands by more than this factor.
MAX_DEFLATE_RATIO = 1032

_MAX_MESSAGE = 480  # characters
_DECODERS = ("tifffile", "imagecodecs", "roifile", "czifile", "liffile", "oiffile", "pydicom")


class BoundedReader(io.BufferedReader):
    """Python allocates all that a read asks for, and a damaged length may ask for gigabytes."""

    def __init__(self, path: PathLike):
        super().__init__(io.FileIO(os.fspath(path)))
        self._size = os.fstat(self.fileno()).st_size

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size and min(size, self._size))


@contextlib.contextmanager
def blaming(path: PathLike, action: str) -> Iterator[Path]:
    """Make each `InputError` the path and a sentence, and turn the system's errors into one.

    The `action` completes "cannot be ...".
    """
    name = os.fspath(path)
    try:
        yield Path(path)
    except InputError as error:
        raise InputError(f"{name}: {_as_sentence(str(error))}") from error.__cause__
    except OSError as error:
        raise InputError(f"{name}: {system_failure(error, action)}") from error
    except MemoryError as error:
        raise InputError(f"{name}: It does not fit in this computer's memory.") from error


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Check that `path` is a file with content, and blame it for every error inside."""
    with blaming(path, "read") as file:
        check_input_file(file)
        yield file


def as_paths(source: PathLike | Sequence[PathLike]) -> list[Path]:
    return [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))


def as_text(content: bytes) -> str:
    return ftfy.guess_bytes(content)[0].removeprefix("\ufeff")


def positions(tags: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the `wanted` stands among the `tags`, a file's numbers for its nodes."""
    order = np.argsort(tags, kind="stable")
    found = order[np.searchsorted(tags, wanted, sorter=order).clip(max=len(tags) - 1)]
    if (tags[found] != wanted).any():
        raise damaged("it refers to a node or a cell that it does not list")
    return found


def system_failure(error: OSError, action: str) -> str:
    return f"It cannot be {action}: {str(error.strerror or error).lower()}."


def damaged(detail: object) -> InputError:
    return InputError(f"The file is truncated or damaged: {str(detail).rstrip('.')}.")


def format_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def check_input_file(path: Path, max_bytes: float = math.inf) -> None:
    """Refuse anything but a regular file with content of a bearable size."""
    if not path.exists():
        raise InputError("The file does not exist.")
    if not path.is_file():
        raise InputError(f"This is {'a folder, not a' if path.is_dir() else 'no regular'} file.")
    if (size := path.stat().st_size) == 0:
        raise InputError("The file is empty.")
    if size > max_bytes:
        raise InputError(f"It has {size / 1e6:,.0f} MB, past a limit of {max_bytes / 1e6:,.0f} MB.")


def check_output_file(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError("This is a folder, not a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"The file {path.name} exists; pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise InputError("It cannot be written: its folder does not exist.")


@contextlib.contextmanager
def staged(path: Path, overwrite: bool) -> Iterator[Path]:
    """A name to write to, whose file appears at `path` only once it is complete."""
    check_output_file(path, overwrite)
    partial = path.with_name(f".difphys-{uuid.uuid4().hex}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """The same as a stream."""
    with staged(path, overwrite) as partial, partial.open("xb") as stream:
        yield stream


@contextlib.contextmanager
def decoding() -> Iterator[None]:
    """Turn whatever a decoder raises or logs as an error into one `InputError`."""
    errors = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    loggers = list(map(logging.getLogger, _DECODERS))
    for logger in loggers:
        logger.addFilter(intercept)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # damaged input raises a dozen kinds
        raise damaged(error) from error
    finally:
        for logger in loggers:
            logger.removeFilter(intercept)
    if errors:
        raise damaged(errors[0])


def _as_sentence(message: str) -> str:
    """Other layers raise clauses too. One that starts with a name, such as `dt`, keeps its case.

    What a message quotes from a file may be of any length, and hold line breaks or escapes.
    """
    message = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
    if len(message) > _MAX_MESSAGE:
        message = f"{message[: _MAX_MESSAGE // 2]} ... {message[-_MAX_MESSAGE // 2 :]}"
    if message.partition(" ")[0] in ("a", "an", "the"):
        message = message[0].upper() + message[1:]
    return message if message.endswith((".", "?")) else f"{message}."
