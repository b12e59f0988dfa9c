"""What all readers and writers share: failures that name the file, and silence."""

import contextlib
import io
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from difphys._errors import InputError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def blaming(path: PathLike, action: str) -> Iterator[None]:
    """Start each `InputError` with the path, and turn the system's errors into one.

    The `action` completes "cannot be ...".
    """
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: {system_failure(error, action)}") from error


def system_failure(error: OSError, action: str) -> str:
    return f"It cannot be {action}: {str(error.strerror or error).lower()}."


def check_input_file(path: Path, max_bytes: int) -> None:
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
