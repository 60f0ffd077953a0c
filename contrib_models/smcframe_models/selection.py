"""Chooses among the forms of a structural model, and writes the best as a model's options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import DataError, OptionError
from smcframe.parts import Series
from smcframe_models import evidence, noise, waves
from smcframe_models.data_defaults import Sample, warn_of_shift
from smcframe_models.evidence import Fit, Form
from smcframe_models.fields import number
from smcframe_models.starting import linked, observation_noise

_CLEARLY = 3.0
"""The gain in log marginal likelihood for which a lone trend is given an autoregression."""
_CLOSE = (0.2, 0.9)
"""Between these posterior probabilities, a season is neither dropped nor taken in full."""
_SMALL_COUNT = 30
_FARTHEST = 10_000
_USUAL_PERIODS = (4, 7, 12, 24)
_PERIOD = number(lambda period: period >= 2, "a number of steps, 2 or more")


@attrs.frozen(eq=False)
class Selection:
    options: dict[str, Any]
    """Those of `Structural`."""
    reasons: list[str]


def column_of(series: Series) -> np.ndarray:
    if series.values.shape[1] != 1:
        raise DataError(f"The library's models take one column of data, and there are {series.columns}: choose one.")
    return series.values[:, 0]


def selected(
    series: Series, period: Any = None, errors: Any = None, *, horizon: int | None = None, lone_trend: bool = False
) -> Selection:
    """The form with the highest marginal likelihood, found by dropping terms from the fullest one.

    The periods that are given are all kept, and `errors` settles the scale.
    """
    y = column_of(series)
    sample = Sample(y, series.covariates, frozenset())
    sample.require(4)
    if not 1e-100 < np.nanmax(y) - np.nanmin(y) < 1e100:
        raise DataError(f"The data reach {np.nanmax(np.abs(y)):.3g}, too far from 1 for their variances: rescale them.")
    family = None if errors is None else noise.as_family(errors, "errors")
    periods = {} if lone_trend else _periods(series, period)
    seasons = waves.of_seasons(periods, len(y))
    names = [] if lone_trend else _regressors(series, getattr(family, "exposure", None))
    covariates = np.reshape([series.covariates[name] for name in names], (len(names), len(y))).T.astype(float)
    steps_a_year = series.seasons.get("yearly") or max(periods.values(), default=4)
    details: dict[str, dict[str, np.ndarray]] = {}
    reasons: list[str] = []

    def fullest(scale: str, start: Mapping[str, float]) -> Fit:
        values = np.log(y) if scale == "logs" else y
        rough = np.log(y + 0.5) - _log_exposure(family, sample) if scale == "counts" else values
        details[scale] = _details(rough, seasons, covariates)
        offsets = _log_exposure(family, sample) + _sum_of(seasons, details[scale], len(y))
        form = Form(scale, values, offsets, evidence.leading(seasons), covariates, steps_a_year, not lone_trend)
        return evidence.fitted(form, start, _reach(periods, horizon) if scale == "levels" and _are_counts(y) else 0)

    best = _on_best_scale(y, fullest, reasons) if family is None else fullest(_scale_of(family, sample), {})
    detail = details[best.form.scale]
    doubted = [name for name in best.form.seasons if period is None and not detail[name].any()]
    best = _with_best_terms(best, doubted, reasons)
    options = _seasons(best, seasons, detail) | _regression(best, names) | _autoregression(best)
    # A run warns of a season that is kept. Trading days skip every holiday, and mostly have no season to lose.
    is_lost = periods and "seasonal" not in options and series.clock
    if is_lost and (periods.get("weekly") != 5 or _differ_by_weekday(series)):
        warn_of_shift(series, min(periods.values()), "one may have been missed")
    options = {"trend": _trend(best), **options, **_errors(best, family, sample)}
    return Selection(options, [_described(options, series, lone_trend or period is not None), *reasons])


def _reach(periods: Mapping[str, float], horizon: int | None) -> int:
    """How far the band of whole numbers is followed: three times as many steps as a forecast is expected to have."""
    usual = max([12, 2 * min(periods.values(), default=0), *periods.values()])
    return 3 * int(min(max(usual, horizon or 0), _FARTHEST))


def _on_best_scale(y: np.ndarray, fullest: Callable[[str, Mapping[str, float]], Fit], reasons: list[str]) -> Fit:
    """The fullest form of the counts, the logs or the levels."""
    if _are_counts(y) and np.nanmedian(y) < _SMALL_COUNT:
        reasons.append("The values are small whole numbers, so they are taken as counts.")
        return fullest("counts", {})
    levels = fullest("levels", {})
    logs = fullest("logs", levels.mode) if np.nanmin(y) > 0 else None
    if logs and logs.evidence > levels.evidence:
        reasons.append(f"The logs fit better than the levels, {_by(logs, levels)}.")
        return logs
    if levels.lowest < 0:
        reasons.append("The values are whole numbers, and a forecast of their levels would reach below zero.")
        return logs or fullest("counts", {})
    if logs:
        reasons.append(f"The levels fit better than the logs, {_by(levels, logs)}.")
    return levels


def _with_best_terms(best: Fit, doubted: list[str], reasons: list[str]) -> Fit:
    """Drops the seasons and the autoregression that do not help, and averages over a season that is in doubt."""
    close = None
    for name in reversed(doubted):
        without = _without_season(best, name)
        share = float(np.exp(-np.logaddexp(0, without.evidence - best.evidence)))
        verb = "better" if share > 0.5 else "worse"
        period = best.form.seasons[name].period
        reasons.append(f"The fit is {verb} with a season of {period:.5g} steps, {_by(best, without)}.")
        if share < _CLOSE[0]:
            best = without
        elif share < _CLOSE[1] and close is None:
            close = name, share
            reasons.append(f"That is close, so the two are averaged, with a weight of {share:.0%} on the season.")
    if best.form.has_ar:
        without = evidence.fitted(attrs.evolve(best.form, has_ar=False), best.mode)
        if best.evidence > without.evidence + (0 if best.form.seasons else _CLEARLY):
            reasons.append(f"The fit is better with an autoregression, {_by(best, without)}.")
        else:
            best = without
    return best if close is None else evidence.averaged(best, _without_season(best, close[0]), close[1])


def _without_season(fit: Fit, name: str) -> Fit:
    kept = {other: own for other, own in fit.form.seasons.items() if other != name}
    return evidence.fitted(attrs.evolve(fit.form, seasons=kept), fit.mode)


def _by(one: Fit, other: Fit) -> str:
    return f"by {abs(one.evidence - other.evidence):,.1f} in log marginal likelihood"


def _are_counts(y: np.ndarray) -> bool:
    return bool(np.nanmin(y) >= 0 and not (y % 1 > 0).any())


def _scale_of(family: noise.Family, sample: Sample) -> str:
    if isinstance(family, noise.Binomial):
        raise OptionError("Binomial errors are not fitted in this way: use suited(Additive, y, errors=...).")
    linked(family, sample)  # which refuses data that the family cannot give
    return "levels" if isinstance(family, noise.Noise) else "logs" if isinstance(family, noise.LogNormal) else "counts"


def _log_exposure(family: noise.Family | None, sample: Sample) -> np.ndarray:
    name = getattr(family, "exposure", None)
    return np.zeros(len(sample.values)) if name is None else np.log(np.maximum(sample.covariate(name), 1e-100))


def _periods(series: Series, given: Any) -> dict[str, float]:
    """The seasons to try, shortest first. The data must hold each one and a half times."""
    if given is not None:
        listed = given if np.iterable(given) and not isinstance(given, str) else [given]
        known = {round(period): name for name, period in series.seasons.items()}
        periods = sorted({_PERIOD(each, "period") for each in listed})
        return {known.get(round(each), f"season{round(each)}"): each for each in periods}
    if series.clock is None:
        return _suspected(series)
    return {name: period for name, period in series.seasons.items() if len(series) >= 1.5 * period}


def _suspected(series: Series) -> dict[str, float]:
    """Without dates, the usual period that explains the changes best by BIC, if any does. Years have no season."""
    changes = np.diff(column_of(series))
    steps = np.flatnonzero(changes == changes)
    if len(steps) < 8 or (series.index.name != "time" and series.index.dtype.kind in "iu" and series.index[0] > 1000):
        return {}
    usual = [1, *(each for each in _USUAL_PERIODS if len(steps) >= 2 * each)]
    best = min(usual, key=lambda period: _bic(changes[steps], steps % period, period))
    return {"seasonal": float(best)} if best > 1 else {}


def _differ_by_weekday(series: Series) -> bool:
    """Whether the day of the week, by the calendar and not by the count of rows, explains the changes."""
    y = column_of(series)
    changes, days = np.diff(y[y == y]), np.asarray(series.labels.day_of_week)[y == y][1:]
    return _bic(changes, days, 5) < _bic(changes, 0 * days, 1)


def _bic(changes: np.ndarray, groups: np.ndarray, count: int) -> float:
    """That of a mean for each of so many groups."""
    means = np.bincount(groups, changes) / np.maximum(np.bincount(groups), 1)
    return len(changes) * np.log(np.var(changes - means[groups]) + 1e-300) + count * np.log(len(changes))


def _regressors(series: Series, exposure: str | None) -> list[str]:
    """The covariates, less the commonest level of each categorical one, from which the others are measured."""
    if vectors := [name for name, values in series.covariates.items() if values.ndim > 1]:
        raise DataError(f"The covariate {vectors[0]!r} has several values in a row: give each a name of its own.")
    baselines = [max(levels, key=lambda name: series.covariates[name].sum()) for levels in series.categories.values()]
    return [name for name in series.covariates if name not in (exposure, *baselines)]


def _details(y: np.ndarray, seasons: Mapping[str, waves.Waves], covariates: np.ndarray) -> dict[str, np.ndarray]:
    """Each season's coefficients, for the waves that a fit does not take, and zeros for those that it does."""
    taken = {name: len(own) for name, own in evidence.leading(seasons).items()}
    is_needed = any(len(own) > taken.get(name, 0) for name, own in seasons.items())
    if not is_needed or np.count_nonzero(y == y) < 1.2 * sum(map(len, seasons.values())) + 10:
        return {name: np.zeros(len(own)) for name, own in seasons.items()}
    found = waves.estimated(y, seasons, covariates)
    return {name: np.where(np.arange(len(each)) < taken.get(name, 0), 0.0, each) for name, each in found.items()}


def _sum_of(seasons: Mapping[str, waves.Waves], coefficients: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    total = np.zeros(rows)
    for name, each in coefficients.items():
        if each.any():
            total += seasons[name][each != 0].design(np.arange(1.0, rows + 1)) @ each[each != 0]
    return total


def _digits(value: float) -> float:
    return float(f"{value:.5g}")


def _trend(fit: Fit) -> dict[str, float]:
    """For counts, which particles must follow, the drift is a known value and the first level is close."""
    form = fit.form
    first = np.flatnonzero(form.y == form.y)[0]
    options = {
        "tau2": _digits(fit.noises[0]),
        "damping": _digits(fit.dynamics[1]),
        "slope_tau2": _digits(fit.noises[1]),
        "slope_variance": _digits(fit.priors[1]),
        "drift_damping": float(f"{fit.dynamics[2]:.8g}"),
    }
    if form.scale == "counts":
        steps = np.flatnonzero(form.y == form.y)[:24]
        design = np.column_stack([*(own.design(steps + 1.0) for own in form.seasons.values()), form.covariates[steps]])
        known = form.offsets[steps] + design @ fit.last[evidence.FIRST_COEFFICIENT :]
        level = np.log(form.y[steps].sum() + 0.5) - np.logaddexp.reduce(known)
        drift = fit.last[2] / fit.dynamics[2] ** len(form.y)
        return options | {"x0_mean": _digits(level), "x0_variance": 1.0, "drift": _digits(drift)}
    others = fit.priors[1 : fit.columns(None).start].sum() + fit.priors[fit.columns(None)] @ form.covariates[first] ** 2
    return options | {
        "x0_mean": float(f"{form.y[first] - form.offsets[first]:.12g}"),
        "x0_variance": _digits(10 * (fit.dynamics[0] + fit.noises[0] + others)),
        "drift_variance": _digits(fit.priors[2]),
    }


def _seasons(fit: Fit, seasons: Mapping[str, waves.Waves], detail: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The shortest is `seasonal`. Its leading waves stay in the state if they can, and all others are held fixed."""
    found = {}
    for name, own in seasons.items():
        options: dict[str, Any] = {"period": own.period, "count": 0}
        known = own.table(detail[name])
        if taken := fit.form.seasons.get(name):
            columns = fit.columns(name)
            if fit.noises[columns].any() and len(taken) == len(waves.up_to(int(taken.orders.max()), own.period)[0]):
                options |= {"count": int(taken.orders.max()), "decay": _digits(fit.decays[name])}
                options |= {"tau2": _digits(fit.noises[columns][0]), "x0_variance": _digits(fit.priors[columns][0])}
            else:
                known += taken.table(fit.last[columns])
        if known.any():
            cosines, sines = known[:, : np.flatnonzero(known.any(axis=0))[-1] + 1]
            options |= {"cosines": [*map(_digits, cosines)], "sines": [*map(_digits, sines)]}
        if known.any() or options["count"]:
            found[name] = options
    if not found:
        return {}
    return {"seasonal": found.pop(next(iter(found))), **({"seasons": found} if found else {})}


def _regression(fit: Fit, names: list[str]) -> dict[str, Any]:
    if not names:
        return {}
    if fit.form.scale == "counts":
        coefficients = dict(zip(names, map(_digits, fit.last[fit.columns(None)]), strict=True))
        return {"regression": {"coefficients": coefficients, "fixed": True}}
    variances = dict(zip(names, map(_digits, fit.priors[fit.columns(None)]), strict=True))
    return {"regression": {"coefficients": dict.fromkeys(names, 0.0), "x0_variance": variances}}


def _autoregression(fit: Fit) -> dict[str, Any]:
    coefficients = [float(f"{each:.9g}") for each in fit.dynamics[3:]]
    return {"ar": {"coefficients": coefficients, "tau2": _digits(fit.noises[3])}} if fit.form.has_ar else {}


def _errors(fit: Fit, family: noise.Family | None, sample: Sample) -> dict[str, Any]:
    fields = {} if family is None else attrs.asdict(family)  # type: ignore[arg-type]
    table = {name: each for name, each in fields.items() if each is not None}
    variance = fit.dynamics[0]
    if fit.form.scale != "counts":
        sigma2 = {"sigma2": _digits(variance)}
        if family is not None and not isinstance(family, noise.Normal | noise.LogNormal):
            sigma2 = observation_noise(family, variance, sample)
        return {"errors": table or ("lognormal" if fit.form.scale == "logs" else "normal"), **sigma2}
    if isinstance(family, noise.Poisson) or (family is None and variance * np.nanmean(sample.values) < 0.05):
        return {"errors": table or "poisson"}
    return {"errors": table | {"kind": "negative-binomial", "size": _digits(1 / variance)}}


def _described(options: Mapping[str, Any], series: Series, is_settled: bool) -> str:
    kind = options["errors"]["kind"] if isinstance(options["errors"], Mapping) else options["errors"]
    join = ", times " if kind in ("lognormal", "poisson", "negative-binomial") else ", plus "
    seasons = [options["seasonal"], *options.get("seasons", {}).values()] if "seasonal" in options else []
    terms = ["A damped trend with drift", *(f"a season of {each['period']:.5g} steps" for each in seasons)]
    terms += ["an autoregression"] * ("ar" in options) + ["a regression"] * ("regression" in options)
    hint = "" if seasons or series.clock or is_settled else " No season was found: period= names one."
    return f"{join.join(terms)}, with {kind} errors.{hint}"
