"""Lets the pickles of release 0.1 load, though they name modules, classes and fields that have changed since.

A pickle names a class by its module. Each module of that time that a pickle may name is in `_MODULES`, and is made
when it is first asked for. A class whose fields have changed is marked with `loads_old_pickles`.
"""

from __future__ import annotations

import builtins
import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

import attrs

Class = TypeVar("Class", bound=type)

_MODULES = {
    "smcframe.engine.lineage": "smcframe.engine.ancestors",
    "smcframe.exact._grid": "smcframe.exact.grid_filter",
    "smcframe.exact._kalman": "smcframe.exact.kalman_filter",
    "smcframe.exact._problem": "smcframe.exact.stored",
    "smcframe.executors.base": "smcframe.engine.parallel",
    "smcframe.forecasting": "smcframe.pipeline.forecast",
    "smcframe.inference._comparison": "smcframe.inference.comparison",
    "smcframe.inference._data": "smcframe.pipeline.jobs.collection",
    "smcframe.inference._fit": "smcframe.inference.fit",
    "smcframe.inference._grid": "smcframe.inference.grid",
    "smcframe.inference._iterated": "smcframe.inference.if2",
    "smcframe.inference._job": "smcframe.pipeline.jobs.runner",
    "smcframe.inference._many": "smcframe.pipeline.jobs.run_many",
    "smcframe.inference._posterior": "smcframe.inference.posterior",
    "smcframe.inference._precision": "smcframe.inference.precision",
    "smcframe.inference._problem": "smcframe.inference.problem",
    "smcframe.inference._profile": "smcframe.inference.profile_likelihood",
    "smcframe.inference._replicates": "smcframe.inference.replicates",
    "smcframe.inference._space": "smcframe.inference.transforms",
    "smcframe.inference._target": "smcframe.inference.likelihood",
    "smcframe.model.clock": "smcframe.data.time_axis",
    "smcframe.model.series": "smcframe.data.series",
    "smcframe.proposals.base": "smcframe.engine.interfaces",
    "smcframe.proposals.system_noise": "smcframe.proposals.bootstrap",
    "smcframe.resamplers.base": "smcframe.engine.interfaces",
    "smcframe.resamplers.independent": "smcframe.resamplers.multinomial",
    "smcframe.resamplers.ordered": "smcframe.resamplers.systematic",
    "smcframe.result.forecast": "smcframe.result.result",
    "smcframe.result.verdict": "smcframe.result.diagnostics",
    "smcframe.smoothers.base": "smcframe.engine.interfaces",
    "smcframe.storage.checkpoint": "smcframe.engine.checkpoint",
    "smcframe.storage.models": "smcframe.pipeline.checkpoint.models",
    "smcframe.storage.samples": "smcframe.result.io.samples",
    "smcframe.storage.segments": "smcframe.pipeline.checkpoint.segments",
    "smcframe.storage.stored_history": "smcframe.pipeline.checkpoint.stored_history",
    "smcframe.wrappers": "smcframe.model.wrappers",
    "smcframe.wrappers.self_organizing": "smcframe.model.wrappers.self_organizing",
    "smcframe.wrappers.switch": "smcframe.model.wrappers.switch",
    "smcframe.wrappers.switching": "smcframe.model.wrappers.switching",
    "smcframe.wrappers.unknown": "smcframe.model.wrappers.unknown",
    "smcframe_models.suiting": "smcframe_models.data_defaults",
}
"""Each old module, with the one that now holds its classes."""

_CLASSES = {
    "smcframe.inference._space": {"Scale": "Transform", "Space": "Transforms"},
    "smcframe.inference._target": {"_Local": "dict"},
}
"""By old module, the new name of each class that was renamed."""


class _OldModules:
    """A finder and loader for `sys.meta_path`. It comes last, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        new = vars(importlib.import_module(_MODULES[module.__name__]))
        vars(module).update({name: each for name, each in new.items() if not name.startswith("__")})
        vars(module).update(
            {old: (vars(builtins) | new)[name] for old, name in _CLASSES.get(module.__name__, {}).items()}
        )


def serve_old_modules() -> None:
    sys.meta_path.append(_OldModules())


def loads_old_pickles(**renamed: str) -> Callable[[Class], Class]:
    """For an attrs class with slots. A field that a pickle lacks gets its default, and `old="new"` renames one."""

    def decorate(cls: Any) -> Any:
        restore = cls.__setstate__

        def set_state(self: Any, state: dict[str, Any]) -> None:
            state = {renamed.get(name, name): value for name, value in state.items()}
            fields = attrs.fields(cls)
            if any(field.name not in state for field in fields):
                cls.__init__(
                    self, **{each.alias: state[each.name] for each in fields if each.init and each.name in state}
                )
            restore(self, state)

        cls.__setstate__ = set_state
        return cls

    return decorate
