"""Tells observers of a run's start, steps and end. An observer's fault never stops the run."""

from __future__ import annotations

import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from smcframe.engine.hookspecs import Progress
from smcframe.engine.registry import registry
from smcframe.engine.run import Run
from smcframe.errors import OptionError, warn
from smcframe.pipeline.progress import RunBar
from smcframe.result import Result

_HOOKS = ("smcframe_run_start", "smcframe_step", "smcframe_run_end", "smcframe_tasks")
_Listener = tuple[Callable[..., Any], Iterable[str]]


def checked_observer(observer: object) -> object:
    if not any(hasattr(observer, hook) for hook in _HOOKS):
        raise OptionError(f"{observer!r} is not an observer: give it any of the methods {', '.join(_HOOKS)}.")
    return observer


class Observers:
    """The installed plugins' hooks, and those of the pipeline's own observers."""

    def __init__(self, pipeline: object, own: Iterable[object], active: bool) -> None:
        self.result: Result | None = None
        self._pipeline = pipeline
        self._listeners: dict[str, list[_Listener]] = {hook: [] for hook in _HOOKS}
        for hook, listeners in self._listeners.items() if active else ():
            caller = getattr(registry().manager.hook, hook)
            methods = [getattr(each, hook) for each in own if hasattr(each, hook)]
            for each in reversed(caller.get_hookimpls()):  # pluggy itself passes nothing to an argument with a default
                defaulted = itertools.takewhile(caller.spec.argnames.__contains__, each.kwargnames)
                listeners.append((each.function, (*each.argnames, *defaulted)))
            listeners += [(method, inspect.signature(method).parameters) for method in methods]

    @contextlib.contextmanager
    def watching(self, worker: Run | None, steps: int) -> Iterator[None]:
        self._tell("smcframe_run_start", pipeline=self._pipeline, steps=steps)
        self.watch(worker)
        try:
            yield
        except BaseException as error:
            self._end(None, error)
            raise
        self._end(self.result, None)

    def watch(self, worker: Run | None) -> None:
        def watcher(stage: str, t: int) -> None:
            assert worker
            state, steps = worker.state, len(worker.context.series)
            progress = Progress(stage, t, steps, state.log_likelihood, state.cloud.weights.ess)
            self._tell("smcframe_step", progress=progress)

        if worker is not None and self._listeners["smcframe_step"]:
            owners = [getattr(function, "__self__", None) for function, _ in self._listeners["smcframe_step"]]
            worker.watcher, worker.watched_singly = watcher, not all(type(each) is RunBar for each in owners)

    def tasks(self, call: str, done: int, total: int) -> None:
        self._tell("smcframe_tasks", call=call, done=done, total=total)

    def _end(self, result: Result | None, error: BaseException | None) -> None:
        self._tell("smcframe_run_end", result=result, error=error)

    def _tell(self, hook: str, **facts: Any) -> None:
        for listener in list(self._listeners[hook]):
            function, names = listener
            try:
                function(*(facts[name] for name in names))
            except Exception as error:
                self._listeners[hook].remove(listener)
                place = f"{function.__module__}.{function.__qualname__}"
                warn(f"The observer {place} raised {error!r}, and is not called again in this run.")
