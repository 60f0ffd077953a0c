"""The ranks of an MPI job, which all run the same script. mpi4py is imported at the first call that needs it.

Start at `MPI` below. `team` splits one filter over the ranks, and `tasks` runs independent ones, in the order that
`scheduler` chooses. Both work within a `session`, which holds what a communicator keeps between calls. `library` loads
MPI and sends the messages, and `rpc` lets one rank fetch a result's particles from the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs

from smcframe.engine.parallel import ConcurrentExecutor, Executor, T, Team, Writer
from smcframe.errors import OptionError
from smcframe.executors.mpi.library import load_mpi
from smcframe.executors.mpi.session import session_of
from smcframe.executors.mpi.tasks import as_completed
from smcframe.executors.mpi.team import MpiTeam
from smcframe.support.validation import as_whole


def _is_communicator(_: object, __: object, given: Any) -> None:
    if given is not None and not (given and hasattr(given, "Split_type") and given.Is_intra()):
        raise OptionError(
            f"communicator is {given!r}: give an mpi4py intracommunicator that includes this rank, or None for all."
        )


@attrs.frozen(kw_only=True)
class MPI(ConcurrentExecutor):
    """Runs on the ranks of `communicator`: by default, all. Each task takes a group of `ranks_per_task`."""

    communicator: Any = attrs.field(default=None, validator=_is_communicator, hash=False)
    ranks_per_task: int = attrs.field(default=1, converter=as_whole("ranks_per_task"))  # type: ignore[misc]

    def as_completed(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterable[tuple[int, T]]:
        return as_completed(session_of(self.communicator), self.ranks_per_task, function, items)

    def team(self, most: int) -> Team:
        return MpiTeam(session, most) if (session := session_of(self.communicator)).size > 1 else Team()

    def within(self) -> Executor | None:
        if self.ranks_per_task == 1:
            return None
        return MPI(communicator=session_of(self.communicator).groups[self.ranks_per_task])

    def agreed(self, value: T) -> T:
        session = session_of(self.communicator)
        session.begin("a choice")
        return session.communicator.broadcast(value)

    def writer(self) -> Writer | None:
        session = session_of(self.communicator)
        session.begin("a call of many runs")  # so that ranks which sat out the last filter give it the same number
        return session.rpc.writer()

    @property
    def leads(self) -> bool:
        return (self.communicator or load_mpi().COMM_WORLD).rank == 0
