"""The hooks that observe a run. The one that registers parts is in `registry`."""

from __future__ import annotations

from typing import Any

import attrs
import pluggy

hookimpl = pluggy.HookimplMarker("smcframe")
hookspec = pluggy.HookspecMarker("smcframe")


@attrs.frozen
class Progress:
    """A step that has just been taken. It holds plain numbers, so observing cannot change a run."""

    stage: str
    """`filter`, or `smoother` in a backward pass."""
    t: int
    steps: int
    log_likelihood: float
    ess: float


@hookspec
def smcframe_run_start(pipeline: Any, steps: int) -> None:
    """The `Pipeline`'s `run` is about to take its first step."""


@hookspec
def smcframe_step(progress: Progress) -> None:
    """A step has been taken."""


@hookspec
def smcframe_run_end(result: Any, error: BaseException | None) -> None:
    """The run is over, with a `Result` or else with an error."""


@hookspec
def smcframe_tasks(call: str, done: int, total: int) -> None:
    """A call such as `grid_search` is starting its runs, or has finished one more."""
