"""Independent tasks over the ranks.

Every rank has the function and the items, so a message is a position alone. Rank 0 assigns them and takes its
share too: on every rank a thread runs the task, while the main one listens.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import ctypes
import functools
import queue
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from smcframe.engine.parallel import T
from smcframe.engine.signals import TIME_TO_SAVE, Listener, Stopped
from smcframe.errors import OptionError, UnsupportedError, WorkerError
from smcframe.executors.cores import library_threads
from smcframe.executors.failures import Failure, Outcome, attempt
from smcframe.executors.mpi.scheduler import LONG, TaskScheduler
from smcframe.executors.mpi.session import Session
from smcframe.executors.transport import Abort

_Done = list[tuple[int, Outcome]]


class _CalledOff(KeyboardInterrupt):
    """Raised in a task, since another has failed."""


def as_completed(
    session: Session, group: int, function: Callable[[Any], T], items: Sequence[Any]
) -> Iterator[tuple[int, T]]:
    """Rank 0 gives each value as it comes, and the others give them all at the end, in the same order."""
    session.begin(f"{len(items)} task(s) for groups of {group}")
    if group > 1:
        _split(session, group)

    def perform(position: int) -> T | None:
        value = function(items[position])
        return None if session.rank % group else value  # a group's first rank alone sends the value

    task_queue = _TaskQueue(session, group, perform)
    with library_threads(session.cores):
        yield from _follow(session, task_queue) if session.rank else _lead(session, task_queue, len(items))


def _split(session: Session, group: int) -> None:
    if session.size % group:
        message = f"ranks_per_task is {group}, and there are {session.size} rank(s): give a number that divides them."
        raise session.shared(OptionError(message))
    if not session.threaded:
        message = "ranks_per_task needs MPI_THREAD_MULTIPLE: start MPI with it, as mpi4py does by default."
        raise session.shared(UnsupportedError(message))
    session.group(group)


class _TaskQueue:
    """The thread that runs this rank's tasks."""

    def __init__(self, session: Session, group: int, perform: Callable[[int], Any]) -> None:
        self.group = group
        self._session = session
        self._positions: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        self.busy = False
        self._noted: list[warnings.WarningMessage] = []
        self._show = warnings.showwarning
        warnings.showwarning = self._note
        run = contextvars.copy_context().run
        self._thread = threading.Thread(target=run, args=(self._work, perform), name="smcframe-task", daemon=True)
        session.task_thread = self._thread
        session.rpc.users.add(self)
        self._thread.start()

    def take(self, position: int) -> None:
        self.busy = True
        self._positions.put(position)

    def reply(self, seconds: float) -> Outcome | None:
        try:
            reply = self._replies.get(timeout=seconds)
        except queue.Empty:
            return None
        self.busy = False
        return reply

    def stop(self, failure: Failure | None) -> None:
        self._positions.put(None)
        if failure and isinstance(error := failure.error(), Stopped):  # this task may have a checkpoint to write
            Listener.note(error.reason)
            self._thread.join(TIME_TO_SAVE)
        if failure:
            self._session.broken.add(self.group)
        if failure and self.busy and self._thread.is_alive():
            thread = ctypes.c_ulong(self._thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_CalledOff))
        self._thread.join(2.0 if failure else None)
        warnings.showwarning = self._show

    def _note(self, *warning: Any, **more: Any) -> None:
        """Keeps a task's warnings for rank 0 to show. `catch_warnings` would take the main thread's too."""
        if threading.current_thread() is self._thread:
            self._noted.append(warnings.WarningMessage(*warning, **more))
        else:
            self._show(*warning, **more)

    def _work(self, perform: Callable[[int], Any]) -> None:
        with contextlib.suppress(_CalledOff):
            while (position := self._positions.get()) is not None:
                self._replies.put(attempt(functools.partial(perform, position), self._session.rank, self._noted))


def _lead(session: Session, task_queue: _TaskQueue, count: int) -> Iterator[tuple[int, Any]]:
    done: _Done = []
    try:
        for position, reply in _scheduled(session, task_queue, count):
            value = reply.result()
            done.append((position, reply))
            yield position, value
    except GeneratorExit:
        _end(session, task_queue, done, Failure.of(WorkerError("Rank 0 gave up the tasks: its own error says why."), 0))
        raise
    except BaseException as error:
        _end(session, task_queue, done, Failure.of(error, 0))
        session.shared(error)
        raise
    _end(session, task_queue, done, None)


def _end(session: Session, task_queue: _TaskQueue, done: _Done, failure: Failure | None) -> None:
    """Stops every rank, drops the replies that were on their way, and passes on those that came."""
    for rank in range(1, session.size):
        session.tasks.send(rank, Abort(failure))
    task_queue.stop(failure)
    for rank in range(1, session.size):
        while type(session.tasks.receive(rank)) is not Abort:
            pass
    session.tasks.flush()
    session.communicator.broadcast(done)


def _scheduled(session: Session, task_queue: _TaskQueue, count: int) -> Iterator[tuple[int, Outcome]]:
    """A group's task is done when all its ranks have reported on it."""

    def give(first: int, position: int) -> None:
        for rank in range(first, first + task_queue.group):
            if rank:
                transport.send(rank, position)
            else:
                task_queue.take(position)

    transport = session.tasks
    scheduler = TaskScheduler(count, session.size, task_queue.group, give)
    replies: dict[int, dict[int, Outcome]] = collections.defaultdict(dict)
    while scheduler.left:
        own = task_queue.reply(scheduler.patience())
        transport.sent()
        transport.progress(0.0)
        arrived = [(rank, inbox.popleft()) for rank, inbox in transport.inboxes.items() for _ in range(len(inbox))]
        for rank, reply in [(0, own), *arrived] if own else arrived:
            if isinstance(reply, int):
                scheduler.take_back(rank, reply)
                continue
            first = rank - rank % task_queue.group
            position = scheduler.running(first)
            replies[first][rank] = reply
            if reply.failure:
                yield position, reply
            if len(replies[first]) == task_queue.group:
                scheduler.finish(first)
                yield position, replies.pop(first)[first]


def _follow(session: Session, task_queue: _TaskQueue) -> Iterator[tuple[int, Any]]:
    transport = session.tasks
    message = None
    failed = False
    while type(message) is not Abort:
        if not task_queue.busy:
            if isinstance(message := transport.receive(0), int) and not failed:
                task_queue.take(message)
        elif reply := task_queue.reply(LONG):
            transport.send(0, reply)
            transport.flush()  # a long reply moves only while this thread attends to it
            failed = reply.failure is not None
        else:
            transport.progress(0.0)
            while transport.inboxes[0] and isinstance(message := transport.receive(0), int):
                transport.send(0, message)
    task_queue.stop(message.failure)
    transport.send(0, Abort(None))
    transport.flush()
    for position, reply in session.communicator.broadcast(_Done()):
        yield position, reply.value()
    if message.failure:
        raise session.shared(message.failure.error())
