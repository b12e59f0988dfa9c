"""A line of progress on a terminal."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def status_line(text: str, enabled: bool) -> Iterator[Callable[[str], None]]:
    """Yields a function that replaces the text. Off a terminal it shows nothing."""
    if not enabled:
        yield lambda text: None
        return
    from rich.console import Console

    with Console(stderr=True).status(text) as line:
        yield line.update


@contextlib.contextmanager
def progress_line(name: str, enabled: bool) -> Iterator[Callable[[dict[str, float]], None]]:
    """Yields a function that shows one entry of the history."""
    with status_line(f"{name}: compiling", enabled) as show:
        yield lambda record: show(
            f"{name}: step {record['step']}, objective {record['objective']:.6g}, "
            f"gradient {record['gradient_norm']:.2g}"
        )
