"""Holds BLAS to one thread where more would only wait, and gives its threads to chunks of rows."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

#: More would spend their time waiting for Python's lock.
MOST_THREADS = 4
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


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """The results in order, from as many threads as BLAS may use. So its settings govern both."""
    allowed = [pool.num_threads for pool in _pools().select(user_api="blas").lib_controllers]
    count = min(*allowed, MOST_THREADS, len(items)) if allowed else 1
    if count < 2:
        yield from map(function, items)
        return
    with one_thread(), ThreadPoolExecutor(count) as pool:
        waiting = deque(pool.submit(function, item) for item in items[:count])
        for item in items[count:]:
            waiting.append(pool.submit(function, item))
            yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
