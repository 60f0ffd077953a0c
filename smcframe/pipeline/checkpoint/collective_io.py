"""Work on files that may fail on one worker alone, while all must go the same way."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from smcframe.engine.parallel import Communicator
from smcframe.errors import SmcError

T = TypeVar("T")


def run_on_all_ranks(workers: Communicator, work: Callable[[], T]) -> T:
    """Each worker's own value of `work()`. If any fails, all raise the first one's error."""
    if workers.size == 1:
        return work()
    try:
        value, failure = work(), None
    except SmcError as error:
        failure = error
    for each in filter(None, workers.allgather(failure)):
        raise each
    return value


def run_on_root(workers: Communicator, work: Callable[[], T]) -> T:
    """The first worker's value of `work()`, or its error, on all of them."""
    if workers.size == 1:
        return work()
    try:
        outcome = (work() if workers.rank == 0 else None), None
    except SmcError as error:
        outcome = None, error  # type: ignore[assignment]
    value, failure = workers.allgather(outcome)[0]
    if failure is not None:
        raise failure
    return value  # type: ignore[return-value]
