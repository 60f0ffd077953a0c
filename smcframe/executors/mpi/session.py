"""What the ranks of one communicator keep between runs."""

from __future__ import annotations

import atexit
import functools
import threading
import time
from typing import Any

import numpy as np

from smcframe.errors import OptionError, UnsupportedError, WorkerError
from smcframe.executors.collectives import PointToPointCommunicator
from smcframe.executors.cores import core_count, own_cores
from smcframe.executors.mpi.library import SHARED, MpiTransport, abort, load_mpi, unname_shared_memory
from smcframe.executors.mpi.rpc import RpcServer
from smcframe.executors.transport import SPIN
from smcframe.support.workers import set_local_number

_CALLS, _TASKS, _QUESTIONS, _ANSWERS, _FAREWELL = range(0, 10, 2)
_sessions: list[Session] = []
_sweeping = threading.Lock()


class Session:
    """It talks over a copy of the communicator, so the caller's own messages are left alone."""

    def __init__(self, given: Any) -> None:
        mpi = load_mpi()
        self.comm = comm = given.Dup()
        self.rank, self.size = comm.rank, comm.size
        self.threaded = mpi.Query_thread() == mpi.THREAD_MULTIPLE
        self.groups: dict[int, Any] = {}
        """By their size, the communicators of the groups that run tasks."""
        self.broken: set[int] = set()
        """The sizes whose groups were broken off at different calls, and so cannot be used again."""
        self.is_orphan = False
        """Whether the communicator that it copies has been freed."""
        self._leaving: list[Any] = []
        node = comm.Split_type(mpi.COMM_TYPE_SHARED)
        neighbours = node.allgather((self.rank, own_cores()))
        node.Free()
        self.neighbours = [rank for rank, _ in neighbours]
        set_local_number(self.neighbours.index(self.rank))
        cores = core_count(set().union(*(each for _, each in neighbours))) // len(neighbours)
        self.cores = max(cores, 1)
        """How many this rank has to itself."""
        self.task_thread: threading.Thread | None = None
        """The thread that runs this rank's tasks."""
        self.transport = MpiTransport(comm, _CALLS, SPIN, self._check_company, crowded=not cores)
        self.tasks = MpiTransport(comm, _TASKS, 0.0, self._check_company)
        self.communicator = PointToPointCommunicator(self.transport, self.size, len(neighbours))
        self.rpc = RpcServer(MpiTransport(comm, _QUESTIONS, 0.0), MpiTransport(comm, _ANSWERS, 0.0), self.threaded)
        self._calls, self._calls_of_leaver = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self._farewell = comm.Irecv(self._calls_of_leaver, (self.rank - 1) % self.size, _FAREWELL)
        self._is_job = self.size == mpi.COMM_WORLD.size
        if self._is_job:
            unname_shared_memory()

    def begin(self, call: str) -> None:
        """Checks that every rank has come to the same call, and frees the particles that none can ask for."""
        if threading.current_thread() is self.task_thread:
            raise UnsupportedError(
                "A task cannot use the mpi executor that runs it, whose other ranks have tasks of their own: run the "
                "task's filters serially, or give the executor ranks_per_task= and use its within()."
            )
        self._calls += 1
        own = {call: self.rank}, set(self.rpc.wanted)
        calls, wanted = self.communicator.reduce(own, lambda a, b: (b[0] | a[0], a[1] | b[1]))
        self.rpc.begin(self._calls.item(), wanted)
        if len(calls) > 1:
            places = ", and ".join(f"rank {rank} came to {each}" for each, rank in list(calls.items())[:2])
            raise self.shared(WorkerError(f"Every rank must make the same calls in the same order, but {places}."))

    def shared(self, error: BaseException) -> BaseException:
        """Marks an error that every rank is about to raise, so that one prints it and none aborts."""
        if self._is_job:
            setattr(error, SHARED, self.rank > 0)
        return error

    def group(self, size: int) -> None:
        """Splits the ranks into groups, if that has not been done."""
        if size in self.groups and size not in self.broken:
            return
        self.broken.discard(size)
        old = self.groups.get(size)
        self.groups[size] = self.comm.Split(self.rank // size)
        if old is not None:
            old.Free()
        session_of(self.groups[size])

    def say_farewell(self) -> list[Any]:
        """Tells the next rank how many calls this one made. The requests end when every rank has left."""
        if not self._leaving:
            told = self.comm.Isend(self._calls, (self.rank + 1) % self.size, _FAREWELL)
            self._leaving = [told, self._farewell, self.comm.Ibarrier()]
        return self._leaving

    def try_to_free(self) -> bool:
        """Frees its communicators if no rank needs them, as one that still holds a result does. It never waits."""
        if not self.is_orphan or self.rpc.users or self.rpc.wanted:
            return False
        is_over = self.transport.sent() and self.tasks.sent() and load_mpi().Request.Testall(self.say_farewell())
        self.transport.discard()
        self.tasks.discard()
        if is_over:
            self.rpc.close()
            for comm in (*self.groups.values(), self.comm):
                comm.Free()
        return is_over

    def _check_company(self) -> None:
        if self._farewell.Test() and self._calls_of_leaver[0] < self._calls[0]:
            time.sleep(1)  # it may be printing why
            abort(
                f"smcframe: rank {(self.rank - 1) % self.size} has left the script, and rank {self.rank} waits "
                "for it. Every rank must make the same calls of a pipeline that has the mpi executor.\n"
            )


def session_of(given: Any) -> Session:
    """The first call for a communicator must be made by all its ranks."""
    comm = load_mpi().COMM_WORLD if given is None else given
    if not comm:
        raise OptionError("The executor's communicator has been freed: free it after the pipeline's last call.")
    if (session := comm.Get_attr(_key())) is None:
        comm.Set_attr(_key(), session := Session(comm))
        _sessions.append(session)
        _sweep()
    return session


def _orphan(_: object, __: object, session: Session) -> None:
    """MPI calls this as a communicator is freed."""
    session.is_orphan = True
    _sweep()


def _sweep() -> None:
    if not _sweeping.acquire(blocking=False):  # freeing a session's groups leads back here
        return
    try:
        for session in list(_sessions):
            if session.try_to_free():
                _sessions.remove(session)
    finally:
        _sweeping.release()


@functools.cache
def _key() -> int:
    mpi = load_mpi()
    # MPI deletes this attribute as it finalizes, in case the script does that by hand.
    mpi.COMM_SELF.Set_attr(last := mpi.Comm.Create_keyval(delete_fn=lambda *_: _leave()), True)
    atexit.register(lambda: mpi.Is_finalized() or mpi.COMM_SELF.Delete_attr(last))
    return mpi.Comm.Create_keyval(delete_fn=_orphan)


def _leave() -> None:
    """Stays until every rank is leaving, since one may yet ask for this one's particles."""
    requests = [request for session in _sessions for request in session.say_farewell()]
    while not load_mpi().Request.Testall(requests):
        time.sleep(0.005)
    while _sessions:
        _sessions.pop().rpc.close()
