"""Holds BLAS to one thread where more would only wait, and shares out sparse work instead."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

#: Up to this many rows more threads gain little, and on a busy machine they cost tenfold.
SMALL_SAMPLE = 4000
#: Sparse products wait on the memory, so more threads than this gain little.
MOST_THREADS = 4


def in_main_thread() -> bool:
    """Only there may a fit set anything for the whole process, since only there do calls nest."""
    return threading.current_thread() is threading.main_thread()


def threads_for(nrows: int, small: int = SMALL_SAMPLE) -> AbstractContextManager[Any]:
    return one_thread() if nrows <= small else nullcontext()


def one_thread() -> AbstractContextManager[Any]:
    return _pools().limit(limits=1, user_api="blas") if in_main_thread() else nullcontext()


def for_each(function: Callable[[Any], None], items: Sequence[Any]) -> None:
    """Call the function on each item, in a few threads unless the caller has its own."""
    count = min(len(items), os.cpu_count() or 1, MOST_THREADS) if in_main_thread() else 1
    if count < 2:
        for item in items:
            function(item)
        return
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(function, items))


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
