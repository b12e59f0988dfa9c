"""Ctrl-C, without a traceback and without half a result."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator

_INTERRUPTED = 130
_CLEAR_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"


def ends_process() -> contextlib.AbstractContextManager[None]:
    """Leave at once. A `KeyboardInterrupt` would not do: inside one of JAX's callbacks it is
    printed, and then lost or turned into another error."""
    return _handled_by(_leave)


def unwinds() -> contextlib.AbstractContextManager[None]:
    """Raise `KeyboardInterrupt` as usual, for code that has files to clean up."""
    return _handled_by(signal.default_int_handler)


def _leave(*_: object) -> None:
    if sys.stderr.isatty():
        os.write(sys.stderr.fileno(), _CLEAR_LINE_AND_SHOW_CURSOR)
    os._exit(_INTERRUPTED)


@contextlib.contextmanager
def _handled_by(handler: Callable[..., None]) -> Iterator[None]:
    earlier = signal.getsignal(signal.SIGINT)
    # A shell starts background jobs with the signal ignored, and they should stay so.
    if not callable(earlier) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)
