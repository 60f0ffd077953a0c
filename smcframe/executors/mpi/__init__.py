"""The ranks of an MPI job, which all run the same script."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import attrs

from smcframe.engine.parallel import Executor, T, Team, Writer, in_order
from smcframe.errors import OptionError
from smcframe.support.validation import as_whole

if TYPE_CHECKING:
    from smcframe.executors.mpi.session import Session


def _is_communicator(_: object, __: object, given: Any) -> None:
    if given is not None and not (given and hasattr(given, "Split_type") and given.Is_intra()):
        raise OptionError(
            f"communicator is {given!r}: give an mpi4py intracommunicator that includes this rank, or None for all."
        )


@attrs.frozen(kw_only=True)
class MPI(Executor):
    """Runs on the ranks of `communicator`: by default, all. Each task takes a group of `ranks_per_task`."""

    communicator: Any = attrs.field(default=None, validator=_is_communicator, hash=False)
    ranks_per_task: int = attrs.field(default=1, converter=as_whole("ranks_per_task"))  # type: ignore[misc]

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterable[T]:
        return in_order(self.as_completed(function, items))

    def as_completed(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterable[tuple[int, T]]:
        from smcframe.executors.mpi.tasks import as_completed

        return as_completed(self._session(), self.ranks_per_task, function, items)

    def team(self, most: int) -> Team:
        from smcframe.executors.mpi.team import MpiTeam

        return MpiTeam(session, most) if (session := self._session()).size > 1 else Team()

    def within(self) -> Executor | None:
        if self.ranks_per_task == 1:
            return None
        return MPI(communicator=self._session().groups[self.ranks_per_task])

    def agreed(self, value: T) -> T:
        session = self._session()
        session.begin("a choice")
        return session.communicator.broadcast(value)

    def writer(self) -> Writer | None:
        session = self._session()
        session.begin("a call of many runs")  # so that ranks which sat out the last filter give it the same number
        return session.rpc.writer()

    @property
    def leads(self) -> bool:
        from smcframe.executors.mpi.library import library

        return (self.communicator or library().COMM_WORLD).rank == 0

    def _session(self) -> Session:
        from smcframe.executors.mpi.session import session_of

        return session_of(self.communicator)
