"""Ctrl-C and a scheduler's request to stop, without a traceback and without half a result."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator

_CLEAR_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"

_last_words: list[Callable[[], str]] = []


@contextlib.contextmanager
def ends_process() -> Iterator[None]:
    """Leave at once. A `KeyboardInterrupt` would not do: inside one of JAX's callbacks it is
    printed, and then lost or turned into another error."""
    with _handled_by(signal.SIGINT, _leave), _handled_by(signal.SIGTERM, _leave):
        yield


@contextlib.contextmanager
def unwinds() -> Iterator[None]:
    """Raise `KeyboardInterrupt` as usual, for code that has files to clean up."""
    usual = signal.default_int_handler
    with _handled_by(signal.SIGINT, usual), _handled_by(signal.SIGTERM, usual):
        yield


@contextlib.contextmanager
def before_leaving(save: Callable[[], str]) -> Iterator[None]:
    """`save` is called first, and what it returns is printed. A second Ctrl-C skips it."""
    _last_words.append(save)
    try:
        yield
    finally:
        _last_words.clear()


def _leave(number: int, _: object) -> None:
    try:
        if sys.stderr.isatty():
            os.write(2, _CLEAR_LINE_AND_SHOW_CURSOR)
        if _last_words:
            os.write(2, os.fsencode(_last_words.pop()()))
    finally:
        os._exit(128 + number)


@contextlib.contextmanager
def _handled_by(number: int, handler: Callable) -> Iterator[None]:
    earlier = signal.getsignal(number)
    # A shell starts background jobs with the signal ignored, and they should stay so.
    ignored = earlier in (signal.SIG_IGN, None)
    if ignored or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, earlier)
