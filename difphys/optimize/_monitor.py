"""What a job wants of each of its fits: a line of progress, and checkpoints."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

from difphys.optimize._checkpoints import Checkpoints


@dataclasses.dataclass(frozen=True)
class Monitor:
    """Pass it as `progress` to make a fit a part of a larger job, which Ctrl-C ends as a whole.

    Attributes:
        show: whether to show a line of progress on a terminal.
        checkpoints: where all fits of the job keep their state.
    """

    show: bool = False
    checkpoints: Checkpoints | None = None

    @classmethod
    def of(cls, progress: "bool | Monitor") -> "Monitor":
        return progress if isinstance(progress, Monitor) else cls(bool(progress))

    def quiet(self) -> "Monitor":
        """For fits that run while the job shows a line of its own."""
        return dataclasses.replace(self, show=False)

    @contextlib.contextmanager
    def line(self, text: str) -> Iterator[Callable[[str], None]]:
        """Yields a function that replaces the text. Off a terminal it shows nothing."""
        if not self.show:
            yield lambda text: None
            return
        from rich.console import Console

        with Console(stderr=True).status(text) as line:
            yield line.update

    @contextlib.contextmanager
    def steps(self, name: str) -> Iterator[Callable[[dict[str, float]], None]]:
        """Yields a function that shows one entry of a fit's history."""
        with self.line(f"{name}: compiling") as show:
            yield lambda record: show(
                f"{name}: step {record['step']}, objective {record['objective']:.6g}, "
                f"gradient {record['gradient_norm']:.2g}"
                + (f", violation {record['violation']:.2g}" if "violation" in record else "")
            )
