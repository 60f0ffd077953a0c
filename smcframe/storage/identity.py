"""Whether a job is the one that was stored, and if not, what differs."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe.engine.plan import Plan
from smcframe.errors import StorageError, warn
from smcframe.model.series import Series
from smcframe.result.settings import plain

_FACTS = ("compiled", "not_compiled", "environment", "progress", "roles")
"""Settings that say how a run went, and not what was asked for."""
_ABSENT = object()


class DifferentJobError(StorageError, ValueError):
    """A folder holds another job's checkpoints."""


def refuse(folder: Path, found: list[str]) -> None:
    if found:
        raise DifferentJobError(
            f"{folder} holds a different job: {listed(found)}. Undo the change to carry on, or use another "
            "folder; to start afresh in this one, delete it."
        )


def listed(found: list[str]) -> str:
    return "; ".join(found[:5]) + (f"; and {len(found) - 5} more" if len(found) > 5 else "")


def setting_differences(stored: Mapping[str, Any], now: Mapping[str, Any], plan: Plan | None) -> list[str]:
    stored, now = (
        json.loads(json.dumps({name: value for name, value in each.items() if name not in _FACTS}))
        for each in (stored, now)
    )
    if plan is not None:
        _add_new_options(stored, plan)
    return list(differences(stored, now))


def _add_new_options(stored: dict[str, Any], plan: Plan) -> None:
    """An option that was added to a part since the run was stored counts as having had its default."""
    for kind in ("proposal", "resampler", "smoother", "summaries"):
        part, facts = getattr(plan, kind), stored.get(kind)
        for field in attrs.fields(type(part)) if facts and attrs.has(type(part)) else ():
            if field.init and field.default is not attrs.NOTHING:
                facts.get("options", facts).setdefault(field.alias, plain(field.default))


def differences(stored: Any, now: Any, path: str = "") -> Iterator[str]:
    """Each difference between two plain values, with its path."""
    if stored == now:
        return
    if isinstance(stored, dict) and isinstance(now, dict) and stored.get("class") == now.get("class"):
        if "sha256" in stored and "sha256" in now:
            yield f"{path} has other contents"
            return
        for name in stored | now:
            inner = path if name == "options" and "class" in stored else f"{path}.{name}".lstrip(".")
            if name != "name" or "class" not in stored:  # the same class may since have been registered
                yield from differences(stored.get(name, _ABSENT), now.get(name, _ABSENT), inner)
    elif isinstance(stored, list) and isinstance(now, list) and len(stored) == len(now):
        for position, pair in enumerate(zip(stored, now, strict=True)):
            yield from differences(*pair, path=f"{path}[{position}]")
    else:
        yield f"{path} was {_shown(stored)} and is now {_shown(now)}"


def _shown(value: Any) -> str:
    if isinstance(value, dict) and "class" in value:
        return value.get("name") or value["class"]
    text = "absent" if value is _ABSENT else repr(value)
    return text if len(text) < 80 else text[:76] + " ..."


def data_differences(stored: Series, now: Series) -> list[str]:
    """How `now` differs from data that begin with the rows of `stored`."""
    if len(now) < len(stored):
        return [f"it has filtered {len(stored)} observations, and the data now have only {len(now)}"]
    was, are = (
        {"the data's columns": each.columns, "the covariates": sorted(each.covariates)} for each in (stored, now)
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
        rows["the date"] = tuple(np.array(list(map(str, each.labels))) for each in (stored, now))
    for what, (old, new) in rows.items():
        found += _row_differences(what, old, new[: len(old)], now)
    return found + list(differences(stored.t0, now.t0, "t0"))


def _row_differences(what: str, old: np.ndarray, new: np.ndarray, series: Series) -> list[str]:
    if old.shape != new.shape:
        return [f"{what} had the shape {old.shape[1:]} and now has {new.shape[1:]}"]
    changed = np.argwhere((old != new) & ((old == old) | (new == new)))
    if not len(changed):
        return []
    first, more = (
        tuple(changed[0]),
        f" ({len(changed) - 1} later value(s) differ too)" if len(changed) > 1 else "",
    )
    moment = series.moment(int(first[0]) + 1)
    return [f"{what} at {moment} was {old[first].item()!r} and is now {new[first].item()!r}{more}"]


def warn_of_environment(folder: Path, stored: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    was, are = ({**each["environment"], "compiled": each.get("compiled")} for each in (stored, now))
    if found := list(differences(was, are)):
        warn(
            f"{folder} was written in another environment ({listed(found)}). The run carries on, and is as "
            "accurate, but its numbers may not have the very bits of an unbroken one."
        )
