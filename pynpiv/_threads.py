"""Holds BLAS to one thread where more would only wait for each other."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

#: Up to this many rows more threads gain little, and on a busy machine they cost tenfold.
SMALL_SAMPLE = 4000


def in_main_thread() -> bool:
    """Only there may a fit set anything for the whole process, since only there do calls nest."""
    return threading.current_thread() is threading.main_thread()


def threads_for(nrows: int, small: int = SMALL_SAMPLE) -> AbstractContextManager[Any]:
    return one_thread() if nrows <= small else nullcontext()


def one_thread() -> AbstractContextManager[Any]:
    return _pools().limit(limits=1, user_api="blas") if in_main_thread() else nullcontext()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
