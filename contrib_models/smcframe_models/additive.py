"""Models whose observation scatters about a sum of components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Distribution
from smcframe.errors import OptionError, warn
from smcframe_models import components
from smcframe_models.components import Component
from smcframe_models.data_defaults import Sample, period_of, suited_options, warn_of_shift
from smcframe_models.fields import POSITIVE, REAL, all_ours, checked, from_table
from smcframe_models.noise import Binomial, Family, LogNormal, Mixture, NegativeBinomial, Noise, Poisson, as_family
from smcframe_models.starting import for_sum

_FEW_VALUES = 50
_TERMS = ("trend", "seasonal", "cycle", "ar", "regression")
_SEASONS = (components.Seasonal, components.Harmonics)


def as_component(value: Any, kind: type, defaults: Mapping[str, Any], place: str) -> Component:
    if isinstance(value, Component):
        return value
    if not isinstance(value, Mapping):
        raise OptionError(f"{place} is {value!r}: give a table of options, or a components.{kind.__name__}.")
    return from_table(kind, {**defaults, **value}, place)


def optional(kind: type) -> Any:
    """A field for a component, a table of options for one of this kind, or `None`."""
    return checked(lambda value, place: None if value is None else as_component(value, kind, {}, place), None)


def required(default: Any) -> Any:
    """A field for a component, or a table of changes to the default one."""
    defaults = attrs.asdict(default, recurse=False)
    return checked(lambda value, place: as_component(value, type(default), defaults, place), default)


class Composite(smc.Model):
    """A model whose state is that of its components, which move independently."""

    __slots__ = ()

    @property
    def parts(self) -> dict[str, Component]:
        """The components by name: every field that holds one."""
        values = {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}  # type: ignore[arg-type]
        return {name: value for name, value in values.items() if isinstance(value, Component)}

    @property
    def constants(self) -> tuple[str, ...]:
        """The components that never move."""
        return tuple(each for name, part in self.parts.items() for each in part.unmoving(name))

    @property
    def _counts_steps(self) -> bool:
        """Whether a step is the same however long it is. One that a user wrote may read `step.dt`."""
        return all_ours(self.transition, *(part.advance for part in self.parts.values()))

    def initial(self, step: smc.Step) -> smc.State:
        return _joined([part.start(name, step) for name, part in self.parts.items()])

    def transition(self, x: smc.State, step: smc.Step) -> smc.State:
        return _joined([part.advance(name, x, step) for name, part in self.parts.items()])

    def backward(self, x: smc.State, step: smc.Step) -> smc.State | None:
        pieces = [part.retreat(name, x, step) for name, part in self.parts.items()]
        return None if any(piece is None for piece in pieces) else _joined(pieces)

    def derived(self, x: smc.State, step: smc.Step) -> smc.State:
        return _joined([part.report(name, x, step) for name, part in self.parts.items()])

    def roles(self) -> Mapping[str, Any]:
        unused = [
            field if part is self else f"{name}.{field}" for name, part in self.parts.items() for field in _unused(part)
        ]
        errors = getattr(self, "errors", None)
        unused += [f"errors.{field}" for field in _unused_in_family(errors)]
        of_counts = isinstance(errors, NegativeBinomial | Poisson | Binomial)
        return {
            "minor": [f"{name}_{kind}" for name, part in self.parts.items() for kind in _minor(part)],
            "unused": unused + (["sigma2"] if of_counts else []),
        }

    def review(self, result: smc.Result) -> Mapping[str, Any]:
        for name in self.constants:
            count = result.diagnostics.get(f"distinct {name}")
            if count is not None and count < min(_FEW_VALUES, result.settings["particles"] / 2):
                is_linear = "rao-blackwell" in result.settings.get("other_proposals", ())
                remedy = '.proposal("rao-blackwell") or ' if is_linear else ""
                warn(
                    f"The coefficient {name!r} has collapsed to {count} distinct value(s) by the last step, "
                    f"so its posterior is unreliable, and too narrow. Use {remedy}more "
                    "particles, or set fixed=True and fit it."
                )
        if periods := [part.period for part in self.parts.values() if isinstance(part, _SEASONS)]:
            warn_of_shift(result.series, min(periods), "it is out of step from there on")
        self._warn_of_covariates(result)
        return {}

    def _warn_of_covariates(self, result: smc.Result) -> None:
        """Warns if covariates were given, and the model reads none."""
        errors = getattr(self, "errors", None)
        is_ours = all_ours(type(self), type(errors), *map(type, self.parts.values()))
        names = [getattr(errors, field, None) for field in ("exposure", "trials")]
        reads = any(isinstance(part, components.Regression) for part in self.parts.values())
        if result.series.covariates and is_ours and not (reads or any(isinstance(name, str) for name in names)):
            warn(
                f"The covariates {list(result.series.covariates)} have no effect, since the model reads none: use "
                "Additive with regression={'coefficients': [...]}."
            )


def _minor(part: Component) -> tuple[str, ...]:
    """The endings of the names that are bookkeeping."""
    if isinstance(part, components.DampedTrend):
        return "slope", "drift"
    return ("waves",) if isinstance(part, components.Harmonics) else ("lags", "slope")


def _unused(part: Component) -> list[str]:
    """The fields that a component's other options leave without effect."""
    if isinstance(part, components.Regression) and part.fixed:
        return ["noise", "tau2", "x0_variance"]
    tau2 = getattr(part, "tau2", None)
    unused = [f"noise.{field}" for field in _unused_in_family(getattr(part, "noise", None))]
    if isinstance(tau2, float) and tau2 == 0:
        unused = ["noise"]
    if isinstance(part, components.Trend) and part.order == 1:
        unused += ["slope_mean", "slope_variance"]
    if isinstance(part, components.Trend) and part.x0 is not None:
        unused += ["x0_mean", "x0_variance"]
    if isinstance(part, components.Seasonal) and part.form == "difference":
        unused += ["whole_period"]
    if isinstance(part, components.Harmonics) and not part.count:
        return ["noise", "tau2", "x0_variance", "decay"]
    return unused


def _unused_in_family(family: Family | None) -> list[str]:
    if isinstance(family, Mixture) and family.probability == 0:
        return ["ratio"]
    return ["probability"] if isinstance(family, Mixture) and family.ratio == 1 else []


def remainders(result: smc.Result, errors: Family, total: str, seasons: Sequence[str] = ()) -> dict[str, Any]:
    """The observations less their fitted values, as `noise`, and less their seasons, as `adjusted`.

    A model never sees the observation that it explains, so these cannot be derived values.
    """
    # A fixed-point smoother's rows all describe one step.
    is_fixed_point = (result.settings.get("smoother") or {}).get("name") == "fixed-point"
    stage = "smoothed" if "smoothed" in result.stages and not is_fixed_point else "filtered"
    if stage not in result.stages:
        return {}
    summary = getattr(result, stage)
    found = {}
    terms = {"adjusted": seasons, "noise": [total] if isinstance(errors, Noise | LogNormal) else []}
    for key, names in terms.items():
        if names and set(names) <= set(summary.names):
            found[key] = errors.without(result.observations, np.sum([summary.mean(name) for name in names], axis=0))
    return {key: values for key, values in found.items() if values is not None}


def _joined(pieces: list[Any]) -> dict[str, Any]:
    return {name: value for piece in pieces for name, value in piece.items()}


@attrs.frozen(kw_only=True)
class Additive(Composite):
    """A sum of a trend, a season, a cycle, an autoregression and a regression: any of them.

    With none at all, it has a first-order trend.

    The observation is `mean` plus the components, plus `errors` of squared scale `sigma2`; or, for counts,
    the sum is the log mean or the log odds. The sum is reported as `fitted`. For more components, or other
    names, subclass it: every field that holds a component is a term.
    """

    trend: components.Trend | None = optional(components.Trend)
    seasonal: components.Seasonal | None = optional(components.Seasonal)
    cycle: components.Cycle | None = optional(components.Cycle)
    ar: components.Autoregression | None = optional(components.Autoregression)
    regression: components.Regression | None = optional(components.Regression)
    mean: float = checked(REAL, 0.0)
    errors: Family = checked(as_family, "normal")
    sigma2: float = checked(POSITIVE, 1.0)

    def __attrs_post_init__(self) -> None:
        if not self.parts:
            object.__setattr__(self, "trend", components.Trend())

    @classmethod
    def suited_to(cls, y: Any, covariates: Any = None, **options: Any) -> dict[str, Any]:
        """The options, with values that suit `y`. A path such as `cycle.period` adds its component."""
        for path in list(options):
            name, _, option = path.partition(".")
            if name in _TERMS and option.isidentifier() and isinstance(options.get(name, {}), Mapping):
                options[name] = {**options.get(name, {}), option: options.pop(path)}
        if isinstance(options.get("seasonal"), Mapping) and "period" not in options["seasonal"]:
            options["seasonal"] = {**options["seasonal"], "period": period_of(y, "seasonal.period")}
        return suited_options(cls, for_additive, y, covariates, options)

    def _total(self, x: smc.State, step: smc.Step) -> Any:
        return sum((part.term(name, x, step) for name, part in self.parts.items()), self.mean)

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        return self.errors.observation(self._total(x, step), self.sigma2, step)

    def derived(self, x: smc.State, step: smc.Step) -> smc.State:
        return {**super().derived(x, step), "fitted": self._total(x, step)}

    def roles(self) -> Mapping[str, Any]:
        regressions = {name: part for name, part in self.parts.items() if isinstance(part, components.Regression)}
        held = [f"{name}.{each}" for name, part in regressions.items() if not part.fixed for each in part.coefficients]
        return {
            **super().roles(),
            **self.errors.roles(),
            "fitted": "fitted",
            "terms": [*self.parts],
            "parameters": held,
        }

    def review(self, result: smc.Result) -> Mapping[str, Any]:
        seasons = [name for name, part in self.parts.items() if isinstance(part, _SEASONS)]
        return {**super().review(result), **remainders(result, self.errors, "fitted", seasons)}


def for_additive(model: Additive, sample: Sample) -> dict[str, Any]:
    return for_sum(model.parts, model.errors, sample, model.mean)


def for_trend(model: Trend, sample: Sample) -> dict[str, Any]:
    found = for_sum(model.parts, model.errors, sample)
    return {path.removeprefix("level."): value for path, value in found.items()}


@attrs.frozen(kw_only=True)
class Trend(Composite, components.Trend):
    """A smooth or jumping level, seen through noise (Kitagawa, 1996).

    The difference of `level`, of the given `order`, is `noise` of squared scale `tau2`. The observation is
    the level plus `errors` of squared scale `sigma2`. x0 is normal with `x0_mean` and `x0_variance`.
    """

    errors: Family = checked(as_family, "normal")
    sigma2: float = checked(POSITIVE, 1.0)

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
        """The options, with variances and a prior that suit `y`."""
        return suited_options(cls, for_trend, y, covariates, options)
