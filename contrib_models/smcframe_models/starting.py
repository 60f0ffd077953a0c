"""Starting values for a sum of components."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.errors import DataError
from smcframe_models import estimates, noise
from smcframe_models.components import (
    Autoregression,
    Component,
    Cycle,
    Recursion,
    Regression,
    Seasonal,
    Trend,
)
from smcframe_models.data_defaults import Sample

_PERIODS_AT_START = 3
_VAGUENESS = 9.0
"""The prior variance of a regression coefficient, over that of its rough estimate."""


def short(value: float) -> float:
    """A rough figure, written as one."""
    return float(f"{value:.3g}")


def for_sum(parts: Mapping[str, Component], errors: noise.Family, sample: Sample, mean: float = 0.0) -> dict[str, Any]:
    """Values by path: near the Gaussian maximum likelihood, with x0 from the first observations."""
    recursions = {name: part for name, part in parts.items() if isinstance(part, Recursion)}
    lags = [len(part.weights) + 1 for part in recursions.values()]
    sample.require(max(sum(lags) + 3, 2 * max(lags, default=0), 4))
    values = linked(errors, sample)
    name, first = next(iter(parts.items()))
    if len(parts) == 1 and isinstance(first, Autoregression) and f"{name}.coefficients" not in sample.given:
        return _for_autoregression(name, len(first.weights), errors, values)

    terms = [(name, each) for name, part in parts.items() if isinstance(part, Regression) for each in part.coefficients]
    design = np.reshape([sample.covariate(covariate) for _, covariate in terms], (len(terms), len(values)))
    has_level = any(isinstance(part, Trend) for part in parts.values())
    variances, slopes, spreads = estimates.noise_variances(
        values,
        [np.append(1.0, np.negative(part.weights)) for part in recursions.values()],
        [_least_ratio(part, len(values)) for part in recursions.values()],
        design if has_level else np.vstack([design, np.ones(len(values))]),
        max((part.period for part in parts.values() if isinstance(part, Seasonal)), default=0),
    )
    tau2, sigma2 = dict(zip(recursions, variances, strict=False)), variances[-1]
    slopes, spreads = slopes[: len(terms)], _VAGUENESS * spreads[: len(terms)]
    rest = _filled_with_season(values - slopes @ design, recursions)
    found = _for_regressions(parts, terms, slopes, spreads) | ({} if has_level else {"mean": rest.mean()})
    found |= _for_recursions(recursions, rest - found.get("mean", mean), tau2, sigma2)
    for name, part in parts.items():
        if isinstance(part, Trend):  # or the first observations would pin the coefficients to their guesses
            found[f"{name}.x0_variance"] = short(found[f"{name}.x0_variance"] + spreads @ design[:, 0] ** 2)
    return found | observation_noise(errors, sigma2, sample)


def _for_regressions(
    parts: Mapping[str, Any], terms: list[tuple[str, str]], slopes: np.ndarray, spreads: np.ndarray
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for (name, covariate), slope, spread in zip(terms, slopes, spreads, strict=True):
        found.setdefault(f"{name}.coefficients", {})[covariate] = float(f"{slope:.6g}")
        if not parts[name].fixed:
            found.setdefault(f"{name}.x0_variance", {})[covariate] = short(spread)
    return found


def _for_recursions(
    recursions: Mapping[str, Recursion], rest: np.ndarray, tau2: Mapping[str, float], sigma2: float
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    # Seasons go first, so that the others see the series without them.
    for name, part in sorted(recursions.items(), key=lambda item: not isinstance(item[1], Seasonal)):
        prior, rest = _prior(part, rest, tau2[name], sigma2 + sum(tau2.values()) - tau2[name])
        own = prior | _system_noise(part, tau2[name], sigma2)
        found |= {f"{name}.{option}": value for option, value in own.items()}
    return found


def linked(errors: noise.Family, sample: Sample) -> np.ndarray:
    """The observations on the scale on which the components add up."""
    values = sample.values
    if isinstance(errors, noise.Noise):
        return values
    if isinstance(errors, noise.Binomial):
        trials = sample.covariate(errors.trials) if isinstance(errors.trials, str) else errors.trials
        _refuse(values, (values < 0) | (values > trials), errors, "from 0 to errors.trials")
        return np.log((values + 0.5) / (trials - values + 0.5))
    if isinstance(errors, noise.Poisson | noise.NegativeBinomial):
        _refuse(values, (values < 0) | (values % 1 > 0), errors, "a whole number, 0 or more")
        exposure = 1.0 if errors.exposure is None else sample.covariate(errors.exposure)
        return np.log((values + 0.5) / np.where(exposure > 0, exposure, np.nan))
    _refuse(values, values <= 0, errors, "positive")
    return np.log(values)


def _refuse(values: np.ndarray, wrong: np.ndarray, errors: noise.Family, wanted: str) -> None:
    if wrong.any():
        row = np.argmax(wrong)
        raise DataError(f"Row {row + 1} of the data is {values[row]:g}: with {errors.kind} errors it must be {wanted}.")


def _filled_with_season(values: np.ndarray, recursions: Mapping[str, Recursion]) -> np.ndarray:
    """Gaps filled so that they keep the season."""
    bridged = estimates.filled(values)
    periods = [part.period for part in recursions.values() if isinstance(part, Seasonal)]
    if not periods:
        return bridged
    for _ in range(3):
        season = np.resize(estimates.first_pattern(bridged, periods[0], len(values)), len(values))
        bridged = estimates.filled(values - season) + season
    return bridged


def _least_ratio(part: Recursion, steps: int) -> float:
    """A likelihood often peaks at a variance of zero, where particles could not move."""
    return min(0.01, (10 / steps) ** (2 * part.order)) if isinstance(part, Trend) else 0.01


def _prior(part: Recursion, rest: np.ndarray, tau2: float, other: float) -> tuple[dict[str, Any], np.ndarray]:
    """One component's prior, and the series less its pattern. `other` is the other noises' variance."""
    if isinstance(part, Seasonal):
        pattern = estimates.first_pattern(rest, part.period, _PERIODS_AT_START)
        prior = {
            "pattern": [float(f"{each:.4g}") for each in pattern],
            "x0_variance": short(other / 2 + tau2),
        }
        return prior, rest - np.resize(pattern, len(rest))
    if isinstance(part, Trend):
        return _trend_prior(part.order, rest[:12], tau2, other), rest
    if isinstance(part, Cycle):
        return {"x0_variance": short(_cycle_variance(part.period, rest) + tau2)}, rest
    return {}, rest


def _trend_prior(order: int, start: np.ndarray, tau2: float, other: float) -> dict[str, Any]:
    steps = np.arange(1.0, len(start) + 1)
    line = np.polynomial.Polynomial.fit(steps, start, order - 1)
    scatter = max(np.var(start - line(steps)), other)
    # Rounded to a hundredth of the noise, which `short` would not do for a level far from zero.
    level = round(float(line(0.0)), 2 - int(np.floor(np.log10(scatter) / 2)))
    prior = {"x0_mean": level, "x0_variance": short(2 * scatter + (start[0] - line(1.0)) ** 2 + tau2)}
    if order == 2:
        spread = 48 * scatter / len(start) ** 3 + tau2 * len(start) / 2
        prior |= {"slope_mean": short(line(1.0) - line(0.0)), "slope_variance": short(spread)}
    return prior


def _cycle_variance(period: float, rest: np.ndarray) -> float:
    start = rest[: int(3 * period)]
    steps = np.arange(len(start))
    design = np.column_stack([np.cos(2 * np.pi * steps / period), np.sin(2 * np.pi * steps / period), steps**0, steps])
    return float(np.sum(np.linalg.lstsq(design, start)[0][:2] ** 2))


def _system_noise(part: Recursion, tau2: float, sigma2: float) -> dict[str, Any]:
    """Heavy tails carry the large moves, so their scale is smaller than the Gaussian one: the more so, the
    more steps it takes to tell a move from the observation's noise."""
    family = part.noise
    order = getattr(part, "order", 1)
    if isinstance(family, noise.Mixture):
        jump = max(25 * tau2, 4 * sigma2 if order == 1 else 0.0)
        return {"tau2": short(tau2 / 10), "noise.ratio": short(10 * jump / tau2)}
    cauchy = np.clip(0.1 * (tau2 / sigma2) ** (1 / order), 0.002, 0.3)
    return {"tau2": short(tau2 * _narrowing(family, cauchy))}


def _narrowing(family: noise.Family, cauchy: float) -> float:
    """The squared scale for each unit of Gaussian variance, given that of the Cauchy family."""
    if isinstance(family, noise.StudentT):
        return cauchy ** (1 / family.df**2)
    if isinstance(family, noise.Pearson):
        df = 2 * family.shape - 1
        return df * cauchy ** (1 / max(df, 0.7) ** 2)
    return cauchy if isinstance(family, noise.Cauchy) else 1.0


def observation_noise(errors: noise.Family, sigma2: float, sample: Sample) -> dict[str, Any]:
    if isinstance(errors, noise.NegativeBinomial):
        excess = sigma2 - np.nanmean(1 / (sample.values + 0.5))
        return {"errors.size": short(1 / max(excess, 1e-3))}
    if isinstance(errors, noise.Poisson | noise.Binomial):
        return {}
    return {"sigma2": short(sigma2 * _narrowing(errors, 0.3))}


def _for_autoregression(name: str, order: int, errors: noise.Family, values: np.ndarray) -> dict[str, Any]:
    clean = estimates.without_outliers(values, order)
    coefficients, variance = estimates.burg(clean - clean.mean(), order)
    found = {"mean": clean.mean(), f"{name}.coefficients": coefficients, f"{name}.tau2": short(variance)}
    if not isinstance(errors, noise.Noise | noise.LogNormal):
        return found
    # With normal errors, what was cleaned away has to be observation noise.
    share = 0.1 * variance + (np.nanmean((values - clean) ** 2) if isinstance(errors, noise.Normal) else 0.0)
    return found | {"sigma2": short(share * _narrowing(errors, 0.3))}


def prior_around(path: str, variance: float, below: float, above: float) -> dict[str, float]:
    """A uniform prior for the log10 of an unknown variance, so many decades about a guess."""
    centre = np.log10(variance)
    return {f"{path}.prior.low": round(centre - below, 2), f"{path}.prior.high": round(centre + above, 2)}
