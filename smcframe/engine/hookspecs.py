"""The hooks that a plugin may implement, each marked with `@smc.hookimpl`. It may leave out any argument."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs
import pluggy

if TYPE_CHECKING:
    from smcframe.engine.registry import Registry
    from smcframe.pipeline.pipeline import Pipeline
    from smcframe.result import Result


hookimpl = pluggy.HookimplMarker("smcframe")
_hookspec = pluggy.HookspecMarker("smcframe")


@attrs.frozen
class Progress:
    """A step that has just been taken. It holds plain numbers, so observing cannot change a run."""

    stage: str
    """`filter`, or `smoother` in a backward pass."""
    t: int
    steps: int
    log_likelihood: float
    ess: float


@_hookspec
def smcframe_register(registry: Registry) -> None:
    """Adds named parts, with `registry.add(name, part)`."""


@_hookspec
def smcframe_run_start(pipeline: Pipeline, steps: int) -> None:
    """`Pipeline.run` is about to take its first step."""


@_hookspec
def smcframe_step(progress: Progress) -> None:
    """A step has been taken."""


@_hookspec
def smcframe_run_end(result: Result | None, error: BaseException | None) -> None:
    """The run is over, with a result or with an error."""


@_hookspec
def smcframe_tasks(call: str, done: int, total: int) -> None:
    """A call such as `grid_search` is starting its runs, or has finished one more."""
