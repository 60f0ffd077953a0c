"""A split filter's workers as threads of one process, with real messages between them."""

import queue
from concurrent.futures import ThreadPoolExecutor

import attrs

from smcframe.executors import Executor
from smcframe.executors.collectives import PointToPointCommunicator
from smcframe.executors.transport import Transport
from smcframe.parts import Team


class QueueTransport(Transport):
    """Threads stand in for more ranks than this machine could start. All above the transport is the same."""

    def __init__(self, rank, queues):
        super().__init__(rank, 0.0)
        self.queues = queues

    def _post(self, rank, head, buffers):
        self.queues[rank].put((self.rank, head, list(map(bytearray, buffers))))

    def sent(self):
        return True

    def progress(self, seconds):
        try:
            self._deliver(*self.queues[self.rank].get(timeout=seconds))
        except queue.Empty:
            return


@attrs.frozen
class Member(Executor):
    communicator: PointToPointCommunicator

    def map(self, function, items):
        raise NotImplementedError

    def team(self, most):
        return Team(self.communicator)


def on_threads(size, function):
    queues = [queue.SimpleQueue() for _ in range(size)]
    communicators = [PointToPointCommunicator(QueueTransport(rank, queues), size, 1) for rank in range(size)]
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(lambda communicator: communicator.together(function, communicator), communicators))
