"""Joins a stored result to the model that the caller supplies."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.plan import Plan
from smcframe.engine.registry import build, registry, resolve
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key
from smcframe.errors import NotKeptError, OptionError, SmcError, UnsupportedError
from smcframe.model.base import Model
from smcframe.model.rng import Batch
from smcframe.model.wrappers.initialized import Initialized
from smcframe.pipeline.checkpoint.compatibility import listed, part_differences
from smcframe.pipeline.forecast import Forecaster
from smcframe.result import Result
from smcframe.result.data import ResultData


def is_pipeline(given: Any) -> bool:
    """Pipelines import this package, so their class is not asked."""
    return isinstance(getattr(given, "plan", None), Plan)


def with_model(result: Result, given: Any, source: Path) -> Result:
    settings, stored = result.settings, result.settings.get("model") or {}
    is_initialized = stored.get("class") == Initialized.__name__ and {"model", "particles"} <= stored["options"].keys()
    if is_initialized and not isinstance(given.model if is_pipeline(given) else given, Initialized):
        settings = {"model": stored["options"]["model"]}  # it differs in x0 alone, which a forecast never draws
    model = checked_model(settings, given, source)
    if "particles" not in result.settings:
        from smcframe.exact.stored import ExactForecaster

        return attrs.evolve(result, model=model, forecaster=ExactForecaster())
    plan = given.plan if is_pipeline(given) else None
    return attrs.evolve(result, model=model, forecaster=_Forecaster(model, plan))


def checked_model(settings: Mapping[str, Any], given: Any, source: Path) -> Model:
    model = given.model if is_pipeline(given) else resolve("model", given, {})
    if settings.get("model") and (found := part_differences(settings["model"], model, "model")):
        raise OptionError(f"{source} was made with another model: {listed(found)}. Give the one that made it.")
    return model


@attrs.frozen
class _Forecaster:
    """Builds the parts only when a forecast is asked for, so that a result loads even if one is not installed."""

    model: Model
    plan: Plan | None

    def __call__(self, result: ResultData, ahead: Series) -> dict[Key, np.ndarray]:
        return self._built(result)(result, ahead)

    def last_states(self, result: ResultData, ahead: Series, batch: Batch) -> dict[str, np.ndarray]:
        return self._built(result).last_states(result, ahead, batch)

    def predictions(self, result: ResultData) -> dict[Key, np.ndarray]:
        return self._built(result).predictions(result)

    def _built(self, result: ResultData) -> Forecaster:
        if ("state", len(result)) not in result.clouds:
            raise NotKeptError("A forecast starts from the last particles: save the result with particles=True.")
        return Forecaster(stored_plan(result.settings, self.model, self.plan))


def stored_plan(settings: Mapping[str, Any], model: Model, given: Plan | None) -> Plan:
    """The plan of a stored run, with no smoother. Its parts are those of `given`, or are found by their names."""
    return Plan(
        model=model,
        proposal=_part("proposal", settings["proposal"], given),
        resampler=_part("resampler", settings["resampler"], given),
        particles=settings["particles"],
        block=settings["block"],
        threshold=settings["resample_below"],
        seed=settings["seed"],
        stream=tuple(settings["stream"]),
        compile=settings["compile"],
        summaries=Summaries(**settings["summaries"]),
        keep=None if settings["keep"] is None else frozenset(settings["keep"]),
    )


def _given_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A function is stored by its name alone, so it is left to its default, which may be the same one."""
    return {name: each for name, each in stored["options"].items() if not (type(each) is dict and "function" in each)}


def _part(kind: str, stored: Mapping[str, Any], given: Plan | None) -> Any:
    if given is not None and not part_differences(stored, getattr(given, kind)):
        return getattr(given, kind)
    kinds = (kind, "method") if kind == "proposal" else (kind,)
    # A plugin may have taken the same name since, so the class must match too.
    named = [each.factory for each in registry().entries if each.kind in kinds and each.name == stored["name"]]
    named = named if len(named) == 1 else [each for each in named if each.__name__ == stored["class"]]
    try:
        part = build(named[0], stored["name"], _given_options(stored)) if len(named) == 1 else None
    except (SmcError, TypeError, ValueError):
        part = None
    if part is None or part_differences(stored, part):
        raise UnsupportedError(
            f"The stored run's {kind}, {stored['class']}, cannot be rebuilt from a registered name and plain "
            "options: pass the pipeline that made the run in place of its model."
        )
    return part
