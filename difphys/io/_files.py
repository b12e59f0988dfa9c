"""What all readers and writers share: failures that name the file, atomic writing, and silence."""

import contextlib
import io
import math
import os
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from difphys._errors import InputError

PathLike = str | os.PathLike[str]

# No deflate stream expands by more than this factor.
MAX_DEFLATE_RATIO = 1032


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
    if path.is_dir():
        raise InputError("This is a folder, not a file.")
    if not path.is_file():
        raise InputError("This is not a regular file.")
    size = path.stat().st_size
    if size == 0:
        raise InputError("The file is empty.")
    if size > max_bytes:
        raise InputError(
            f"The file is too large: {size / 1e6:,.0f} MB, "
            f"with a limit of {max_bytes / 1e6:,.0f} MB."
        )


def check_output_file(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError("This is a folder, not a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"The file {path.name} exists; pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise InputError("It cannot be written: its folder does not exist.")


@contextlib.contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """A stream whose content appears at `path` only once it is complete."""
    check_output_file(path, overwrite)
    partial = path.with_name(f".difphys-{uuid.uuid4().hex}")
    try:
        with partial.open("xb") as stream:
            yield stream
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def silenced() -> Iterator[io.StringIO]:
    """Collect what another library prints, and drop its warnings."""
    printed = io.StringIO()
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        warnings.catch_warnings(action="ignore"),
    ):
        yield printed


def _as_sentence(message: str) -> str:
    """Other layers raise clauses too. One that starts with a name, such as `dt`, keeps its case."""
    if message.partition(" ")[0] in ("a", "an", "the"):
        message = message[0].upper() + message[1:]
    return message if message.endswith((".", "?")) else f"{message}."
