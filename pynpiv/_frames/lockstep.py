"""Lets several computations share their passes over a lazy frame.

Each runs in a thread of its own, but only one at a time, until it needs a pass. When all wait,
one pass serves them. So each can be written as if it were alone.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from queue import SimpleQueue
from threading import Thread
from typing import Any

from pynpiv._call import Held

#: Gives an answer for each request, from one pass.
Server = Callable[[Sequence[Any]], Sequence[Any]]

_current: ContextVar["_Strand | None"] = ContextVar("pynpiv_strand", default=None)


def answered(requests: Sequence[Any], serve: Server) -> Sequence[Any]:
    strand = _current.get()
    return serve(requests) if strand is None else strand.ask(requests, serve)


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The tasks' results. Their warnings and errors come in order, as if they had run in turn."""
    strands = [_Strand(task) for task in tasks]
    try:
        for strand in strands:
            strand.start()
        while waiting := [(strand, *strand.asked) for strand in strands if strand.asked]:
            requests = [request for _, strand_requests, _ in waiting for request in strand_requests]
            answers = iter(answered(requests, waiting[0][2]))
            for strand, strand_requests, _ in waiting:
                strand.resume([next(answers) for _ in strand_requests])
    finally:
        for strand in strands:
            strand.abandon()
    return [strand.held.result() for strand in strands]


class _Abandoned(BaseException):
    """Unwinds a task whose pass failed or was interrupted."""


class _Strand:
    def __init__(self, task: Callable[[], Any]) -> None:
        self.held = Held(task)
        self.asked: tuple[Sequence[Any], Server] | None = None
        self._questions: SimpleQueue[Any] = SimpleQueue()
        self._answers: SimpleQueue[Any] = SimpleQueue()

    def start(self) -> None:
        Thread(target=copy_context().run, args=(self._run,), daemon=True).start()
        self.asked = self._questions.get()

    def resume(self, answers: Sequence[Any]) -> None:
        self._answers.put(answers)
        self.asked = self._questions.get()

    def abandon(self) -> None:
        self._answers.put(None)

    def ask(self, requests: Sequence[Any], serve: Server) -> Sequence[Any]:
        self._questions.put((requests, serve))
        if (answers := self._answers.get()) is None:
            raise _Abandoned
        return answers

    def _run(self) -> None:
        _current.set(self)
        self.held.run()
        self._questions.put(None)
