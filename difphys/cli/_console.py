"""Everything that a command prints. No text is ever read as markup or as an escape sequence."""

import contextlib
import sys
from typing import TYPE_CHECKING, TextIO

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

if TYPE_CHECKING:
    from difphys.report import Table

_IN_ASCII = str.maketrans({"µ": "u", "²": "^2", "³": "^3", "±": "+-", "°": " deg"})
_MAX_ROWS = 30


def say(text: str = "", style: str = "") -> None:
    _print(sys.stdout, text, style)


def complain(text: str, style: str = "red") -> None:
    _print(sys.stderr, text, style)


def show_table(table: "Table") -> None:
    """Aligned columns that are never cut or wrapped, so that no digit gets lost in a pipe."""
    rows = [
        [_printable(cell, sys.stdout) for cell in row]
        for row in (table.header, *table.rows[:_MAX_ROWS])
    ]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for number, row in enumerate(rows, -1):
        cells = (c + " " * (width - cell_len(c)) for c, width in zip(row, widths, strict=True))
        style = "bold" if number < 0 else "dim" if number in table.muted else ""
        say("   ".join(cells).rstrip(), style)
    if len(table.rows) > _MAX_ROWS:
        say(f"... and {len(table.rows) - _MAX_ROWS} more in the report")


def working(activity: str) -> contextlib.AbstractContextManager[object]:
    """A spinner on a terminal, and nothing elsewhere. Not for use around a fit."""
    # Bound to the stream now, since readers redirect it to collect other libraries' complaints.
    return Console(file=sys.stderr).status(Text(_printable(activity, sys.stderr)))


def _print(stream: TextIO, text: str, style: str) -> None:
    Console(file=stream, soft_wrap=True).print(Text(_printable(text, stream), style))


def _printable(text: str, stream: TextIO) -> str:
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.translate(_IN_ASCII)
    return text.encode(encoding, "backslashreplace").decode(encoding)
