"""What belongs to one call of an estimator: its caller, its progress bars and its warnings."""

import inspect
import sys
import time
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from types import FrameType
from typing import Any, TypeVar

from pynpiv._errors import NPIVError, NPIVWarning

T = TypeVar("T")

QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class _Call:
    progress: bool | None
    started: float = field(default_factory=time.monotonic)
    warnings: list[str] = field(default_factory=list)
    #: If not None, warnings wait here.
    held: list[tuple[str, type[NPIVWarning]]] | None = None


_current: ContextVar[_Call | None] = ContextVar("pynpiv_call", default=None)


@contextmanager
def estimation(progress: bool | None) -> Iterator[None]:
    """Open the scope in which `track` shows bars and `warn` keeps its messages."""
    if progress not in (None, True, False):
        raise NPIVError(f"progress must be True, False or None, not {progress!r}.")
    token = _current.set(_Call(progress))
    try:
        yield
    finally:
        _current.reset(token)


def track(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield the items under a progress bar, if the current call wants one."""
    call = _current.get()
    if call is None or not (_is_watched() if call.progress is None else call.progress):
        yield from items
        return
    from tqdm import tqdm

    waited = time.monotonic() - call.started
    # The last term keeps loops that end at once from flashing a bar late in a long call.
    delay = 0.0 if call.progress else max(QUIET_SECONDS - waited, 0.2)
    with tqdm(items, desc=label, total=total, delay=delay, leave=False) as bar:
        yield from bar


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a file."""
    stream = sys.stderr
    return type(stream).__module__.startswith("ipykernel") or getattr(stream, "isatty", bool)()


def warn(message: str, category: type[NPIVWarning] = NPIVWarning) -> None:
    """Warn at the user's line, and keep the message for the summary."""
    call = _current.get()
    if call is not None and call.held is not None:
        call.held.append((message, category))
        return
    if call is not None:
        if message in call.warnings:
            return
        call.warnings.append(message)
    warnings.warn(message, category, stacklevel=_caller()[1])


class Held:
    """A task whose warnings and error wait until its result is asked for."""

    def __init__(self, task: Callable[[], Any]) -> None:
        self._task = task
        self._warnings = list[tuple[str, type[NPIVWarning]]]()
        self._future: Future[Any] = Future()

    def run(self) -> None:
        """Run the task. The caller must give it a context of its own."""
        _current.set(replace(_current.get() or _Call(False), held=self._warnings))
        try:
            self._future.set_result(self._task())
        except BaseException as error:
            self._future.set_exception(error)

    def result(self) -> Any:
        for message, category in self._warnings:
            warn(message, category)
        return self._future.result()


def warnings_so_far() -> tuple[str, ...]:
    """The messages that the current call has warned with."""
    call = _current.get()
    return () if call is None else tuple(call.warnings)


def caller_names() -> Mapping[str, Any]:
    """The variables visible where the user called pynpiv."""
    frame = _caller()[0]
    return {} if frame is None else ChainMap[str, Any](_Locals(frame), frame.f_globals)  # type: ignore[arg-type]


class _Locals(Mapping[str, Any]):
    """A frame's variables, read only if a formula names one.

    Before Python 3.13, reading them leaves a copy in the frame, which outlives the caller's `del`.
    """

    def __init__(self, frame: FrameType) -> None:
        self._frame = frame

    def __getitem__(self, name: str) -> Any:
        code = self._frame.f_code
        local_names = *code.co_varnames, *code.co_cellvars, *code.co_freevars
        if code.co_flags & inspect.CO_OPTIMIZED and name not in local_names:
            raise KeyError(name)
        return self._frame.f_locals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._frame.f_locals)

    def __len__(self) -> int:
        return len(self._frame.f_locals)


def _caller() -> tuple[FrameType | None, int]:
    """The nearest frame outside this package, and how many frames up it lies."""
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pynpiv._"):
        if frame.f_code.co_filename.startswith("<doctest"):
            break
        frame = frame.f_back
        depth = depth + 1
    return frame, depth
