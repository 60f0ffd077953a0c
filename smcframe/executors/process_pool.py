"""Worker processes: started as plain interpreters, kept between runs, and gone when the caller is.

Starting one never runs the user's script again, so that needs no main guard.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterable, Mapping
from typing import Any

from smcframe.engine.signals import SIGNALS
from smcframe.errors import WorkerError
from smcframe.executors import serialization
from smcframe.executors.cores import THREAD_LIMITS, cores_each
from smcframe.executors.sockets import SocketTransport

_IDLE_SECONDS = 300
_START = """\
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = sys.argv[3:]
from smcframe.executors.worker import serve
serve(int(sys.argv[1]), sys.argv[2])
"""

_pools: set[ProcessPool] = set()
_idle: dict[ProcessPool, threading.Timer] = {}
_lock = threading.RLock()


class ProcessPool:
    """The calling process, as rank 0, and `workers` more, each with a socket to every other."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.ended: str | None = None
        """Why the workers are gone, if they are."""
        self._processes: list[subprocess.Popen[bytes]] = []
        self._modules: dict[str, Any] = {}
        ends: dict[int, dict[int, socket.socket]] = {rank: {} for rank in range(workers + 1)}
        try:
            with contextlib.ExitStack() as restoring:
                _allow_files(workers**2, restoring)
                _hold_signals(restoring)
                for rank in range(1, workers + 1):
                    for other in (0, *range(rank + 1, workers + 1)):
                        ends[rank][other], ends[other][rank] = socket.socketpair()
                    self._processes.append(_start(rank, ends[rank], workers))
                    for each in ends.pop(rank).values():
                        each.close()
        except OSError as error:
            self._kill()
            for each in [each for sockets in ends.values() for each in sockets.values()]:
                each.close()
            raise WorkerError(f"{workers} processes cannot be started ({error}): use fewer workers.") from error
        self.transport = SocketTransport(0, ends[0], self._lost)
        _pools.add(self)

    def submit(self, ranks: Iterable[int], method: str, *arguments: Any) -> None:
        """Has some workers call a method of `worker.Worker`."""
        packed = serialization.dumps(arguments, self._modules)
        for rank in ranks:
            self.transport.send(rank, (method, packed))

    def sync_environment(self, ranks: range) -> None:
        """Brings workers to the caller's folder, import path and environment."""
        folder = os.getcwd()  # noqa: PTH109
        self.submit(ranks, "sync_environment", folder, list(map(str, sys.path)), _environment(self.workers))

    def signal_to_stop(self, ranks: Iterable[int], reason: str) -> None:
        """Signals some workers, whose tasks then save and stop if they belong to a job with a checkpoint."""
        # A second SIGINT would end a task unsaved. Windows has no signal that a process survives.
        for rank in ranks if sys.platform != "win32" else ():
            self._processes[rank - 1].send_signal(signal.SIGUSR2 if reason == "SIGUSR2" else signal.SIGTERM)

    def is_fit(self, workers: int) -> bool:
        """Whether there are enough, all alive, and none holds an older version of a module than the caller."""
        current = (getattr(sys.modules.get(name), "__spec__", None) is spec for name, spec in self._modules.items())
        return workers <= self.workers and all(each.poll() is None for each in self._processes) and all(current)

    def release(self, ranks: range) -> None:
        """Keeps the workers for a later run. Those in `ranks`, which must be idle, drop what they hold."""
        self.submit(ranks, "rest")
        with _lock:
            if self in _pools:
                _idle[self] = timer = threading.Timer(_IDLE_SECONDS, self._retire)
                timer.daemon = True
                timer.start()

    def end(self, reason: str = "they were dismissed") -> None:
        with _lock:
            self.ended = self.ended or reason
            if self in _pools:
                _pools.remove(self)
                self._kill()
                self.transport.close()

    def _retire(self) -> None:
        with _lock:
            if _idle.pop(self, None):
                self.end()

    def _kill(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.communicate()

    def _lost(self, rank: int) -> None:
        process = self._processes[rank - 1]
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(1)
        fate = f"{rank} (process {process.pid}) {_fate(process.returncode)}"
        self.end(f"worker {fate}")
        raise WorkerError(
            f"Worker {fate}, so the others were stopped. A crash in compiled code, or a lack of memory, is the usual "
            'cause: try .executor("serial") to find it. With .checkpoint(folder), running again carries on.'
        )


def acquire(workers: int) -> ProcessPool:
    """At least that many workers, for the caller alone until it releases or ends them."""
    with _lock:
        while _idle:
            pool, timer = _idle.popitem()
            timer.cancel()
            if pool.is_fit(workers):
                return pool
            pool.end()
        return ProcessPool(workers)


def _start(rank: int, sockets: Mapping[int, socket.socket], workers: int) -> subprocess.Popen[bytes]:
    numbers = [each.fileno() for each in sockets.values()]
    inherited: dict[str, Any] = {"pass_fds": numbers}
    if sys.platform == "win32":
        for each in sockets.values():
            each.set_inheritable(True)
        inherited = {"startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": numbers})}
    ends = ",".join(f"{other}:{each.fileno()}" for other, each in sockets.items())
    command = [sys.executable, "-P", "-c", _START, str(rank), ends, *map(str, sys.path)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=_environment(workers), **inherited)


def _environment(workers: int) -> dict[str, str]:
    return dict.fromkeys((*THREAD_LIMITS, "NUMBA_NUM_THREADS"), str(cores_each(workers + 1))) | dict(os.environ)


def _allow_files(more: int, restoring: contextlib.ExitStack) -> None:
    """While they start, the caller holds the sockets between the workers, which may pass its usual limit."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 < soft < 4 * more:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(soft + more, hard) if hard > 0 else soft + more, hard))
            restoring.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))


def _hold_signals(restoring: contextlib.ExitStack) -> None:
    """A new worker inherits the blocked signals, so none can end it before it has set its handlers."""
    if sys.platform != "win32":
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        restoring.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)


def _fate(code: int | None) -> str:
    if code is None:
        return "closed its connection"
    if code >= 0:
        return f"exited with status {code}"
    return f"was killed by {signal.Signals(-code).name if -code in set(signal.Signals) else f'signal {-code}'}"


@atexit.register
def _end_all() -> None:
    for pool in list(_pools):
        pool.end()


def _disown() -> None:
    """In a forked child: the workers are the parent's, and must still see their pipes close when it dies."""
    global _lock
    _lock = threading.RLock()
    _idle.clear()
    while _pools:
        pool = _pools.pop()
        pool.ended = "they belong to the process from which this one was forked"
        pool.transport.close()
        for process in pool._processes:
            assert process.stdin
            process.stdin.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
