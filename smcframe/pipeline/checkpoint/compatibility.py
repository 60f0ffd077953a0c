"""Whether a job is the one that was stored, and if not, what differs."""

from __future__ import annotations

import inspect
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.plan import Plan
from smcframe.engine.settings import part_settings, plain, plan_settings
from smcframe.errors import StorageError, warn

_FACTS = (
    "compiled",
    "not_compiled",
    "backend",
    "why_numpy",
    "environment",
    "progress",
    "roles",
    "approximation",
    "angles",
)
"""Settings that say how a run went, and not what was asked for."""
_ABSENT = object()
_ROUNDING = 1e-12


class DifferentJobError(StorageError, ValueError):
    """A folder holds another job's checkpoints."""


def refuse(folder: Path, found: list[str], advice: str = "") -> None:
    """Raises if any differences were `found`."""
    if found:
        raise DifferentJobError(
            f"{folder} holds a different job: {listed(found)}. Undo the change to carry on, or use another "
            f"folder; to start afresh in this one, delete it.{advice}"
        )


def listed(found: list[str]) -> str:
    return "; ".join(found[:5]) + (f"; and {len(found) - 5} more" if len(found) > 5 else "")


def setting_differences(
    stored: Mapping[str, Any], now: Mapping[str, Any], plan: Plan | None, job: Mapping[str, Any] | None = None
) -> list[str]:
    """How the settings differ, in words. `job` holds the arguments of a call that makes many runs, such as a fit."""
    same_version = stored["environment"].get("smcframe") == now["environment"]["smcframe"]
    was, are = (
        json.loads(json.dumps({name: value for name, value in each.items() if name not in _FACTS}))
        for each in (stored, now)
    )
    _add_new_options(was.get("job"), job)
    if plan is not None:
        defaults = plan_settings(Plan(model=plan.model, proposal=plan.proposal, resampler=plan.resampler), 0)
        was = defaults | was
        for kind in ("model", "proposal", "resampler", "smoother"):
            _add_new_options(was[kind], getattr(plan, kind))
        _add_new_options({"options": was["summaries"]}, plan.summaries)
        if plan.block is None and not same_version:  # each version chooses its own
            was["block"] = are["block"]
        are = {name: are[name] for name in are if name in was}  # the rest are facts that came later
        if plan.method and was["method"] == are["method"]:  # its options are stored in the proposal's place
            was["method"], are["method"] = was.pop("proposal"), are.pop("proposal")
    return list(differences(was, are, tolerance=rounding(stored, now)))


def part_differences(stored: Mapping[str, Any], part: Any, path: str = "") -> list[str]:
    """How a model or a part differs from a stored one, by more than rounding."""
    was = json.loads(json.dumps(stored))
    _add_new_options(was, part)
    return list(differences(was, part_settings(part), path, _ROUNDING))


def rounding(stored: Mapping[str, Any], now: Mapping[str, Any]) -> float:
    """How far numbers may differ. What a script computes, such as the logs of its data, depends on the processor."""
    return 0.0 if stored["environment"] == now["environment"] else _ROUNDING


def _add_new_options(stored: Any, value: Any) -> None:
    """An option that was added to a class since the run was stored counts as having had its default."""
    pairs: Iterable[tuple[Any, Any]] = ()
    if attrs.has(type(value)) and isinstance(stored, dict) and isinstance(stored.get("options"), dict):
        options = stored["options"]
        fields = [field for field in attrs.fields(type(value)) if field.init]
        pairs = [(options.get(field.alias), getattr(value, field.name)) for field in fields]
        for field in fields:
            if field.alias not in options and field.default is not attrs.NOTHING:
                options[field.alias] = plain(_default(field, value))
    elif isinstance(value, Mapping) and isinstance(stored, dict):
        pairs = [(stored.get(str(name)), each) for name, each in value.items()]
    elif isinstance(value, list | tuple) and isinstance(stored, list):
        pairs = zip(stored, value, strict=False)
    for pair in pairs:
        _add_new_options(*pair)


def _default(field: Any, owner: object) -> Any:
    default = field.default
    if isinstance(default, attrs.Factory):  # type: ignore[arg-type]
        default = default.factory(owner) if default.takes_self else default.factory()
    return field.converter(default) if inspect.isroutine(field.converter) else default


def differences(stored: Any, now: Any, path: str = "", tolerance: float = 0.0) -> Iterator[str]:
    """Each difference between two plain values, with its path."""
    if stored == now or (type(stored) is type(now) is float and math.isclose(stored, now, rel_tol=tolerance)):
        return
    if isinstance(stored, dict) and isinstance(now, dict) and _same_class(stored, now):
        if "sha256" in stored and "sha256" in now:
            if not _same_contents(stored, now, tolerance):
                yield f"{path} has other contents"
        elif "class" in stored and "options" in stored:
            yield from differences(stored["options"], now.get("options"), path, tolerance)
        else:
            for name in stored | now:
                inner = f"{path}.{name}".lstrip(".")
                yield from differences(stored.get(name, _ABSENT), now.get(name, _ABSENT), inner, tolerance)
    elif isinstance(stored, list) and isinstance(now, list) and len(stored) == len(now):
        for position, (old, new) in enumerate(zip(stored, now, strict=True)):
            yield from differences(old, new, f"{path}[{position}]", tolerance)
    else:
        yield f"{path} was {_shown(stored)} and is now {_shown(now)}"


def _same_contents(stored: dict[str, Any], now: dict[str, Any], tolerance: float) -> bool:
    """Compares two arrays by their digests, or failing that by their `sums`. The first sum scales the tolerance."""
    if any(stored[name] != now.get(name) for name in stored.keys() - {"sha256", "sums"}):
        return False
    if stored["sha256"] == now["sha256"]:
        return True
    old, new = stored.get("sums"), now.get("sums")
    return bool(tolerance and old and new and np.allclose(old, new, 0, tolerance * old[0]))


def _same_class(stored: dict[str, Any], now: dict[str, Any]) -> bool:
    """A class may since have been registered, and a registered one may have been renamed."""
    return stored.get("class") == now.get("class") or bool(stored.get("name") and stored["name"] == now.get("name"))


def _shown(value: Any) -> str:
    if isinstance(value, dict) and "class" in value:
        return value.get("name") or value["class"]
    text = "absent" if value is _ABSENT else repr(value)
    return text if len(text) < 80 else text[:76] + " ..."


def data_differences(stored: Series, now: Series, tolerance: float) -> list[str]:
    """How `now` differs from data that begin with the rows of `stored`."""
    if len(now) < len(stored):
        return [f"it has filtered {len(stored)} observations, and the data now have only {len(now)}"]
    was, are = (
        {"the data's columns": each.columns, "the covariates": sorted(each.covariates), "the grids": sorted(each.grids)}
        for each in (stored, now)
    )
    if found := [f"{what} were {was[what]} and are now {are[what]}" for what in was if was[what] != are[what]]:
        return found
    rows = {
        **{
            f"the observation {name!r}": (stored.values[:, column], now.values[:, column])
            for column, name in enumerate(stored.columns)
        },
        **{f"the covariate {name!r}": (a, now.covariates[name]) for name, a in stored.covariates.items()},
        "the time": (stored.times, now.times),
    }
    if stored.clock and now.clock and not stored.labels.equals(now.labels[: len(stored)]):
        rows["the date"] = np.array(list(map(str, stored.labels))), np.array(list(map(str, now.labels)))
    for what, (old, new) in rows.items():
        found += _row_differences(
            what, old, new[: len(old)], now, 0.0 if what.endswith(("time", "date")) else tolerance
        )
    for name, grid in stored.grids.items() if len(stored) and not found else ():
        if not grid.agrees_with(now.grids[name], stored.t0, stored.times.item(-1), tolerance):
            found.append(f"the covariate {name!r} had other values between the observations")
    return found + list(differences(stored.t0, now.t0, "t0"))


def _row_differences(what: str, old: np.ndarray, new: np.ndarray, series: Series, tolerance: float) -> list[str]:
    if old.shape != new.shape:
        return [f"{what} had the shape {old.shape[1:]} and now has {new.shape[1:]}"]
    differs = (old != new) & ((old == old) | (new == new))
    if tolerance and old.dtype.kind == new.dtype.kind == "f":
        differs &= ~np.isclose(old, new, 0, tolerance * np.abs(old[np.isfinite(old)]).max(initial=0))
    changed = np.argwhere(differs)
    if not len(changed):
        return []
    first = tuple(changed[0])
    more = f" ({len(changed) - 1} later value(s) differ too)" if len(changed) > 1 else ""
    moment = series.moment(int(first[0]) + 1)
    return [f"{what} at {moment} was {old[first].item()!r} and is now {new[first].item()!r}{more}"]


def warn_of_environment(folder: Path, stored: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    was, are = ({**each["environment"], "compiled": each.get("compiled")} for each in (stored, now))
    if found := list(differences(was, are)):
        warn(
            f"{folder} was written in another environment ({listed(found)}). The run carries on, and is as "
            "accurate, but its numbers may not have the very bits of an unbroken one."
        )
