"""Sums a function over Dask partitions under the active scheduler, with progress."""

import sys
import traceback
from collections.abc import Callable
from contextvars import Context
from typing import Any

import pandas as pd

from pynpiv._call import track
from pynpiv._errors import NPIVError
from pynpiv._frames.chunks import add_up
from pynpiv._threads import in_main_thread
from pynpiv._typing import Frame

FAN_IN = 8


def sum_over(frame: Frame, function: Callable[[pd.DataFrame, int], Any], label: str) -> Any:
    """The sum, in order, of a function of each partition and its number."""
    import dask

    # One node for the function, so that its arrays are not copied into every task.
    shared = dask.delayed(_Task(function), traverse=False)
    parts = [dask.delayed(_run)(shared, part, k) for k, part in enumerate(frame.to_delayed())]
    while True:
        groups = [parts[start : start + FAN_IN] for start in range(0, len(parts), FAN_IN)]
        parts = [dask.delayed(_merge)(*group) for group in groups]
        if len(parts) <= FAN_IN:
            break
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if in_main_thread():
        results = _locally(parts, label) if client is None else _on_cluster(client, parts, label)
    else:  # without progress: callbacks are global, and in a task only Dask frees the worker's slot
        results = list(dask.compute(*parts))
    total = _merge(*results).value
    if isinstance(total, NPIVError):
        raise total
    return total


class _Task:
    """Wraps a function or a result, so that Dask does not look inside it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run(function: _Task, partition: pd.DataFrame, number: int) -> _Task:
    # Bad input is an answer, not a failure for workers to log and retry. The empty context
    # keeps a synchronous scheduler from opening a progress bar for each partition.
    try:
        return _Task(Context().run(function.value, partition, number))
    except NPIVError as error:
        return _Task(error)


def _merge(*parts: _Task) -> _Task:
    errors = [part for part in parts if isinstance(part.value, NPIVError)]
    return errors[0] if errors else _Task(add_up(part.value for part in parts))


def _locally(parts: list[Any], label: str) -> list[_Task]:
    import dask
    from dask.callbacks import Callback

    ticks: list[Any] = []

    def start(graph: Any, state: dict[str, Any]) -> None:
        ticks.append(track(range(len(state["ready"]) + len(state["waiting"]) + 1), label))
        next(ticks[-1])

    try:
        with Callback(start_state=start, posttask=lambda *_: next(ticks[-1], None)):
            return list(dask.compute(*parts))
    finally:
        for bar in ticks:
            bar.close()


def _on_cluster(client: Any, parts: list[Any], label: str) -> list[_Task]:
    futures = client.compute(parts)
    try:
        return [future.result() for future in track(futures, label)]
    finally:
        client.cancel(futures)  # after Ctrl-C, the workers stop too


def is_dask_probing() -> bool:
    """Whether Dask is calling, with made-up rows, only to learn the type of the answer."""
    frames = traceback.walk_stack(None) if "dask" in sys.modules else ()
    calls = ((frame.f_globals.get("__name__", ""), frame.f_code.co_name) for frame, _ in frames)
    return any(name in ("emulate", "_emulate") and home.startswith("dask.") for home, name in calls)
