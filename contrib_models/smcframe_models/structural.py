"""The models that `automatic` chooses: a damped trend with drift, alone or with seasons of any length."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

import smcframe as smc
from smcframe.distributions import Distribution
from smcframe.errors import OptionError
from smcframe.parts import as_series
from smcframe_models import components
from smcframe_models.additive import Additive, Composite, as_component, optional, remainders
from smcframe_models.components import Component
from smcframe_models.fields import POSITIVE, all_ours, checked
from smcframe_models.noise import Family, as_family
from smcframe_models.selection import selected

_TAKEN = ("trend", "seasonal", "cycle", "ar", "regression", "fitted")


def _seasons(given: Any, place: str) -> dict[str, Component]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name not in _TAKEN for name in given):
        raise OptionError(f"{place} is {given!r}: give seasons by new names, as in {{'yearly': {{'period': 365.25}}}}.")
    return {name: as_component(each, components.Harmonics, {}, f"{place}.{name}") for name, each in given.items()}


def _is_proven(model: Structural | DampedTrend) -> bool:
    """Whether no code of the user's is in it. An exact run then skips the checks that take most of its time."""
    parts = [
        model,
        model.errors,
        *model.parts.values(),
        *(getattr(each, "noise", model) for each in model.parts.values()),
    ]
    return all_ours(*map(type, parts)) and all(getattr(each, "x0", None) is None for each in parts)


@attrs.frozen(kw_only=True)
class Structural(Additive):
    """`Additive` with a damped trend, and with any number of seasons, of any length.

    `seasonal` is the first season, and `seasons` maps names to further ones.
    """

    trend: components.DampedTrend | None = optional(components.DampedTrend)  # type: ignore[assignment]
    seasonal: components.Harmonics | None = optional(components.Harmonics)  # type: ignore[assignment]
    seasons: Mapping[str, Component] = checked(_seasons, {})

    _is_proven = property(_is_proven)

    def __attrs_post_init__(self) -> None:
        if self.trend is None:
            object.__setattr__(self, "trend", components.DampedTrend())

    @property
    def parts(self) -> dict[str, Component]:
        named = {"trend": self.trend, "seasonal": self.seasonal, **self.seasons}
        return {name: part for name, part in named.items() if part} | super().parts

    def roles(self) -> Mapping[str, Any]:
        roles = super().roles()
        unused = [f"seasons.{path}" if path.partition(".")[0] in self.seasons else path for path in roles["unused"]]
        return {**roles, "unused": unused}

    @classmethod
    def suited_to(cls, y: Any, covariates: Any = None, **options: Any) -> dict[str, Any]:
        """The options, laid over those that `automatic` would fit. `period` may list the seasons."""
        for path in [path for path in options if path.startswith("seasons.") and path.count(".") == 2]:
            _, name, option = path.split(".")
            options["seasons"] = _laid_over(options.get("seasons", {}), {name: {option: options.pop(path)}})
        seasons = [options.get("seasonal"), *options.get("seasons", {}).values()]
        periods = [
            each.get("period") if isinstance(each, Mapping) else getattr(each, "period", None) for each in seasons
        ]
        periods = [each for each in (options.get("seasonal.period"), *periods) if each is not None]
        period = options.pop("period", periods or None)
        found = selected(as_series(y, covariates=covariates), period, _family(options)).options
        if "seasons" in options:  # the user's names for them
            fitted = [found.pop("seasonal", {}), *found.pop("seasons", {}).values()]
            by_period = {each.get("period"): each for each in fitted}
            own = options.get("seasonal", {"period": options.get("seasonal.period")})
            found |= {"seasonal": by_period[own["period"]]} if _period(own) in by_period else {}
            found["seasons"] = {name: by_period.get(_period(each), {}) for name, each in options["seasons"].items()}
        return _laid_over(found, options)


def _family(options: Mapping[str, Any]) -> Any:
    """The family of the errors, with whatever paths have set in it."""
    errors = options.get("errors")
    paths = {path.removeprefix("errors."): each for path, each in options.items() if path.startswith("errors.")}
    return {"kind": errors, **paths} if paths and isinstance(errors, str) else errors


def _period(season: Any) -> float | None:
    return season.get("period") if isinstance(season, Mapping) else None


def _laid_over(found: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A table changes only what it mentions. A family's name, or a list of covariates, has been taken into account."""
    merged = dict(found)
    for name, value in given.items():
        if isinstance(value, Mapping) and isinstance(found.get(name), Mapping):
            merged[name] = _laid_over(found[name], value)
        elif not (isinstance(value, str) and name == "errors"):
            merged[name] = value
    return merged


def alone(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a `Structural` that has only a trend, as those of `DampedTrend`."""
    return {**options["trend"], **{name: value for name, value in options.items() if name != "trend"}}


@attrs.frozen(kw_only=True)
class DampedTrend(Composite, components.DampedTrend):
    """A `level` with a drift and a slope that dies away, seen through `errors` of squared scale `sigma2`."""

    errors: Family = checked(as_family, "normal")
    sigma2: float = checked(POSITIVE, 1.0)

    _is_proven = property(_is_proven)

    @property
    def parts(self) -> dict[str, Component]:
        return {"level": self}

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        return self.errors.observation(x["level"], self.sigma2, step)

    def roles(self) -> Mapping[str, Any]:
        return {**super().roles(), **self.errors.roles(), "fitted": "level", "terms": ["level"]}

    def review(self, result: smc.Result) -> Mapping[str, Any]:
        return {**super().review(result), **remainders(result, self.errors, "level")}

    @classmethod
    def suited_to(cls, y: Any, covariates: Any = None, **options: Any) -> dict[str, Any]:
        """The options, laid over those that fit `y`."""
        series = as_series(y, covariates=covariates)
        return _laid_over(alone(selected(series, errors=_family(options), lone_trend=True).options), options)
