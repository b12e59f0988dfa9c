"""A line of progress on a terminal."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_line(name: str, enabled: bool) -> Iterator[Callable[[dict[str, float]], None]]:
    """Yields a function that shows one entry of the history. Off a terminal it shows nothing."""
    if not enabled:
        yield lambda record: None
        return
    from rich.console import Console

    with Console(stderr=True).status(f"{name}: compiling") as line:
        yield lambda record: line.update(
            f"{name}: step {record['step']}, objective {record['objective']:.6g}, "
            f"gradient {record['gradient_norm']:.2g}"
        )
