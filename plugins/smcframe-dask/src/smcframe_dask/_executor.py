"""Dask is imported at the first task: every process that uses smcframe loads every plugin."""

from __future__ import annotations

import contextlib
import math
import numbers
import queue
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import attrs

import smcframe as smc
from smcframe.errors import OptionError, WorkerError
from smcframe.parts import Outcome, Task, tasks

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")


def _check_address(_: object, field: attrs.Attribute[Any], value: Any) -> None:
    if not (value is None or (isinstance(value, str) and value)):
        raise OptionError(
            f"{field.name} is {value!r}: give a scheduler's address as text, or leave it out to use the current Client."
        )


def _seconds(value: Any) -> float:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise OptionError(f"timeout is {value!r}: give a positive number of seconds.")
    return float(value)


@attrs.frozen
class Dask(smc.Executor):
    """Runs replicates, grid points, chains and series on a Dask cluster. A single filter runs in the caller.

    Attributes:
        address: The scheduler's. By default, the cluster of the current `distributed.Client`. None is ever started.
        timeout: The seconds to wait for a connection, and before a warning that the cluster has no workers.
    """

    address: str | None = attrs.field(default=None, validator=_check_address)
    timeout: float = attrs.field(default=30.0, converter=_seconds)

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        values = dict(self.as_completed(function, items))
        return [values[position] for position in range(len(items))]

    def as_completed(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[tuple[int, T]]:
        if not len(items):
            return
        with self.opened() as client:
            futures = client.map(Task.run, tasks(function, items), pure=False)
            waiting = {future: position for position, future in enumerate(futures)}
            try:
                for future in self._finishing(client, futures):
                    outcome = _fetched(future, waiting[future])
                    future.release()
                    yield waiting.pop(future), outcome.result()
            finally:
                if waiting and client.status == "running":  # the others may have hours to go
                    client.cancel(list(waiting))

    def open_pool(self) -> contextlib.AbstractContextManager[Client]:
        """A connection to `address`; or the current client, which is left open."""
        import distributed

        if self.address is None:
            try:
                return contextlib.nullcontext(distributed.Client.current())
            except ValueError:
                raise OptionError(
                    'There is no Dask client: make a distributed.Client first, or use .executor("dask", address=...).'
                ) from None
        try:
            return distributed.Client(self.address, timeout=self.timeout, set_as_default=False)
        except (OSError, ValueError) as error:
            raise WorkerError(
                f"No Dask scheduler answers at {self.address} ({error}): check the address, or give a longer timeout=."
            ) from error

    def _finishing(self, client: Client, futures: list[Future]) -> Iterator[Future]:
        """A cluster with no workers may yet get some from a batch queue, so that is only a warning."""
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        left = len(futures)
        warned = False
        while left:
            try:
                future = finished.get(timeout=self.timeout)
            except queue.Empty:
                if client.status == "closed":
                    raise WorkerError("The Dask client closed before its tasks were done: run them again.") from None
                if not warned and client.status == "running" and not client.nthreads():
                    warned = True
                    warnings.warn(f"The Dask cluster has no workers, so {left} task(s) wait.", smc.SmcWarning, 1)
            else:
                left -= 1
                yield future


def _fetched(future: Future, position: int) -> Outcome:
    """A task's own error is inside its outcome. Any that arises here is the cluster's."""
    try:
        outcome: Outcome = future.result()
    except Exception as error:
        raise WorkerError(
            f"Dask lost task {position} ({type(error).__name__}: {error}): check that the workers have enough memory, "
            "and the same smcframe and plugins as this process."
        ) from error
    return outcome
