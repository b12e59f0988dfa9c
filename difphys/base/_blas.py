"""The number of BLAS's threads, which is one setting for the whole process."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_libraries = functools.cache(ThreadpoolController)
_LIMITING = threading.RLock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small products, whose threads would mostly wait for each other."""
    with _LIMITING, _libraries().limit(limits=1, user_api="blas"):
        yield
