"""Holds BLAS to one thread where more would only wait for each other."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

#: Up to this many rows more threads gain little, and on a busy machine they cost tenfold.
SMALL_SAMPLE = 4000

_lock, _limit = threading.Lock(), ExitStack()
_holders = 0


def threads_for(nrows: int, small: int = SMALL_SAMPLE) -> AbstractContextManager[None]:
    return one_thread() if nrows <= small else nullcontext()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last of overlapping callers lifts it."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_pools().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
