"""Components that add up to a model. Each is told its name, which its part of the state then carries."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Distribution, Normal
from smcframe.errors import OptionError
from smcframe_models import waves
from smcframe_models.fields import NOT_NEGATIVE, PROBABILITY, REAL, checked, number, one_of, reals, whole
from smcframe_models.noise import Noise, Numbers, as_noise

__all__ = [
    "Autoregression",
    "Component",
    "Cycle",
    "DampedTrend",
    "Harmonics",
    "Recursion",
    "Regression",
    "Seasonal",
    "Trend",
]


class Component(abc.ABC):
    """One term of a sum. Its methods mirror a model's, for its own part of the state."""

    __slots__ = ()

    @abc.abstractmethod
    def start(self, name: str, step: smc.Step) -> dict[str, Any]:
        """Its part of `initial`."""

    @abc.abstractmethod
    def advance(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        """Its part of `transition`."""

    def retreat(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any] | None:
        """Its part of `backward`, if it has one."""
        return None

    def term(self, name: str, x: smc.State, step: smc.Step) -> Numbers:
        """What it adds to the sum."""
        return x[name]

    def report(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        """Its part of `derived`."""
        return {}

    def unmoving(self, name: str) -> tuple[str, ...]:
        """The uncertain values in its part of the state that never move."""
        return ()


def _weighted_sum(weights: Sequence[Numbers], values: Sequence[Numbers]) -> Numbers:
    """The sum of weights times values. Integer weights are not parameters, so 0, 1 and -1 skip the multiplication."""
    total = None
    for weight, value in zip(weights, values, strict=False):
        if type(weight) is not int or weight not in (-1, 0, 1):
            total = weight * value if total is None else total + weight * value
        elif weight == 1:
            total = value if total is None else total + value
        elif weight == -1:
            total = -value if total is None else total - value
    return 0.0 if total is None else total


@attrs.frozen(kw_only=True)
class Recursion(Component):
    """z[t] = a[1] z[t-1] + ... + a[k] z[t-k] + noise, where the noise has the squared scale `tau2`.

    The state holds z[t] under the component's name, and the k - 1 values before it, newest first, as the
    vector `<name>_lags`. At t = 0 each has the variance `x0_variance`.
    """

    noise: Noise = checked(as_noise, "normal")
    tau2: float = checked(NOT_NEGATIVE, 1.0)
    x0_variance: float = checked(NOT_NEGATIVE, 1.0)

    @property
    @abc.abstractmethod
    def weights(self) -> tuple[Any, ...]:
        """a[1] to a[k]."""

    def _x0_means(self) -> Sequence[Numbers]:
        return [0.0] * len(self.weights)

    def _values(self, name: str, x: smc.State) -> list[np.ndarray]:
        return [x[name], *(x[f"{name}_lags"][lag] for lag in range(len(self.weights) - 1))]

    def start(self, name: str, step: smc.Step) -> dict[str, Any]:
        newest, *older = self._x0_means()
        scale = np.sqrt(self.x0_variance)
        lags = {f"{name}_lags": Normal(smc.stack(older), scale)} if older else {}
        return {name: Normal(newest, scale), **lags}

    def advance(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        values = self._values(name, x)
        new = {name: self.noise.around(_weighted_sum(self.weights, values), np.sqrt(self.tau2))}
        return new | {f"{name}_lags": smc.stack(values[:-1])} if len(values) > 1 else new

    def retreat(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any] | None:
        *weights, last = self.weights
        newest, *older = self._values(name, x)
        if isinstance(last, int | float) and last == 0:
            return None
        loc = np.divide(newest - _weighted_sum(weights, older), last)
        oldest = self.noise.around(loc, np.sqrt(self.tau2) / np.abs(last))
        if not older:
            return {name: oldest}
        return {name: older[0], f"{name}_lags": smc.stack([*older[1:], step.draw(oldest)])}


def _prior(value: object, place: str) -> Distribution | None:
    if value is not None and not isinstance(value, Distribution):
        raise OptionError(f"{place} is {value!r}: give a distribution, or else set x0_mean and x0_variance.")
    return value


@attrs.frozen(kw_only=True)
class Trend(Recursion):
    """A level whose difference of the given `order`, 1 or 2, is noise (Kitagawa, 1996).

    x0 is normal with `x0_mean` and `x0_variance`, unless `x0` gives another distribution. At order 2 the
    first slope is normal with `slope_mean` and `slope_variance`, and `<name>_slope` is reported.
    """

    order: int = checked(whole(1, 2), 1)
    x0_mean: float = checked(REAL, 0.0)
    x0: Distribution | None = checked(_prior, None)
    slope_mean: float = checked(REAL, 0.0)
    slope_variance: float = checked(NOT_NEGATIVE, 1.0)

    @property
    def weights(self) -> tuple[Any, ...]:
        return (1,) if self.order == 1 else (2, -1)

    def start(self, name: str, step: smc.Step) -> dict[str, Any]:
        prior = Normal(self.x0_mean, np.sqrt(self.x0_variance)) if self.x0 is None else self.x0
        if self.order == 1:
            return {name: prior}
        # Independent priors for two successive levels would make a vague level a wild slope.
        level = step.draw(prior)
        before = Normal(smc.stack([level - self.slope_mean]), np.sqrt(self.slope_variance))
        return {name: level, f"{name}_lags": before}

    def report(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {f"{name}_slope": x[name] - x[f"{name}_lags"][0]} if self.order == 2 else {}


@attrs.frozen(kw_only=True)
class DampedTrend(Component):
    """A level that moves by a drift, by a slope that dies away, and by noise (Gardner and McKenzie, 1985).

    z[t] = z[t-1] + drift[t-1] + slope[t-1] + noise, where the noise has the squared scale `tau2`.
    slope[t] = damping slope[t-1] + normal noise of variance `slope_tau2`, and drift[t] = drift_damping drift[t-1].

    At t = 0 the level is normal with `x0_mean` and `x0_variance`, the slope with zero and `slope_variance`, and the
    drift with `drift` and `drift_variance`. The state holds `<name>`, `<name>_slope` and `<name>_drift`.
    """

    noise: Noise = checked(as_noise, "normal")
    tau2: float = checked(NOT_NEGATIVE, 1.0)
    x0_mean: float = checked(REAL, 0.0)
    x0_variance: float = checked(NOT_NEGATIVE, 1.0)
    damping: float = checked(PROBABILITY, 0.9)
    slope_tau2: float = checked(NOT_NEGATIVE, 0.0)
    slope_variance: float = checked(NOT_NEGATIVE, 0.0)
    drift: float = checked(REAL, 0.0)
    drift_variance: float = checked(NOT_NEGATIVE, 0.0)
    drift_damping: float = checked(PROBABILITY, 1.0)

    def start(self, name: str, step: smc.Step) -> dict[str, Any]:
        return {
            name: Normal(self.x0_mean, np.sqrt(self.x0_variance)),
            f"{name}_slope": Normal(0.0, np.sqrt(self.slope_variance)),
            f"{name}_drift": Normal(self.drift, np.sqrt(self.drift_variance)),
        }

    def advance(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        slope, drift = x[f"{name}_slope"], x[f"{name}_drift"]
        return {
            name: self.noise.around(x[name] + slope + drift, np.sqrt(self.tau2)),
            f"{name}_slope": Normal(self.damping * slope, np.sqrt(self.slope_tau2)),
            f"{name}_drift": self.drift_damping * drift,
        }

    def unmoving(self, name: str) -> tuple[str, ...]:
        return () if _is_zero(self.drift_variance) else (f"{name}_drift",)


@attrs.frozen(kw_only=True)
class Harmonics(Component):
    """A season of any length, such as 52.18 or 365.25 steps, as a sum of waves (Harvey, 1989).

    z[t] = sum over j of a[j] cos(2 pi j t / period) + b[j] sin(2 pi j t / period).

    The coefficients of the first `count` harmonics are in the state, as `<name>_waves`. They start from normals of
    variance `x0_variance`, and move by noise of squared scale `tau2`; for harmonic j, both are divided by j^`decay`.
    `cosines` and `sines` hold known parts of a and b, which are added, and may go on beyond `count`.
    """

    period: float = checked(number(lambda period: period >= 2, "a number of steps, 2 or more"), 12.0)
    count: int = checked(whole(0), 4)
    noise: Noise = checked(as_noise, "normal")
    tau2: float = checked(NOT_NEGATIVE, 0.0)
    x0_variance: float = checked(NOT_NEGATIVE, 1.0)
    decay: float = checked(REAL, 0.0)
    cosines: tuple[float, ...] = checked(reals(0), ())
    sines: tuple[float, ...] = checked(reals(0), ())

    def __attrs_post_init__(self) -> None:
        if len(self.cosines) != len(self.sines):
            raise OptionError(
                f"Harmonics has {len(self.cosines)} cosines and {len(self.sines)} sines: give as many of each."
            )

    def _waves(self) -> tuple[np.ndarray, np.ndarray]:
        """A period has no more harmonics than half its length, whatever `count` is."""
        orders, phases = waves.up_to(self.count, self.period)
        return orders[:, None], phases[:, None]

    def _scales(self, variance: float) -> np.ndarray:
        return np.sqrt(variance) * self._waves()[0] ** (-0.5 * self.decay)

    def start(self, name: str, step: smc.Step) -> dict[str, Any]:
        return {f"{name}_waves": Normal(0.0, self._scales(self.x0_variance))} if self.count else {}

    def advance(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {f"{name}_waves": self.noise.around(x[f"{name}_waves"], self._scales(self.tau2))} if self.count else {}

    def retreat(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return self.advance(name, x, step)

    def term(self, name: str, x: smc.State, step: smc.Step) -> Numbers:
        angle = 2 * np.pi / self.period * step.t
        total: Numbers = 0.0
        for order, (cosine, sine) in enumerate(zip(self.cosines, self.sines, strict=True), 1):
            if not (_is_zero(cosine) and _is_zero(sine)):
                total = total + cosine * np.cos(order * angle) + sine * np.sin(order * angle)
        if not self.count:
            return total
        orders, phases = self._waves()
        moving = np.sum(x[f"{name}_waves"] * np.cos(orders * angle - phases), axis=0)
        return total + moving if self.cosines else moving

    def report(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {name: self.term(name, x, step)}


@attrs.frozen(kw_only=True)
class Seasonal(Recursion):
    """A pattern that repeats every `period` steps.

    In the "sum" `form`, a period's values add up to noise (Kitagawa, 1996). In the "difference" form, each is
    the one a period earlier plus noise. `pattern` is the prior mean of the first period's values.
    `whole_period` gives the sum form the state of the difference form, for a switch between the two.
    """

    period: int = checked(whole(2), 12)
    form: str = checked(one_of("sum", "difference"), "sum")
    pattern: tuple[float, ...] = checked(reals(0), ())
    whole_period: bool = checked(one_of(False, True), False)

    def __attrs_post_init__(self) -> None:
        if len(self.pattern) not in (0, self.period):
            raise OptionError(
                f"Seasonal.pattern has {len(self.pattern)} values for a period of {self.period}: "
                "give one for each step of the first period, or none."
            )

    @property
    def weights(self) -> tuple[Any, ...]:
        if self.form == "difference":
            return (0,) * (self.period - 1) + (1,)
        return (-1,) * (self.period - 1) + ((0,) if self.whole_period else ())

    def _x0_means(self) -> Sequence[Numbers]:
        return self.pattern[::-1][: len(self.weights)] if self.pattern else super()._x0_means()


@attrs.frozen(kw_only=True)
class Cycle(Recursion):
    """An oscillation of `period` steps, whose size and phase drift (Higuchi, 1997).

    c[t] = 2 damping cos(2 pi / period) c[t-1] - damping^2 c[t-2] + noise.
    """

    period: float = checked(number(lambda period: period > 2, "a number of steps, above 2"), 8.0)
    damping: float = checked(number(lambda damping: 0 < damping <= 1, "a number above 0, and 1 at most"), 1.0)

    @property
    def weights(self) -> tuple[Any, ...]:
        return (2 * self.damping * np.cos(2 * np.pi / self.period), -self.damping * self.damping)


def _optional_variance(value: Any) -> float | None:
    return None if value is None else NOT_NEGATIVE(value, "Autoregression.x0_variance")


@attrs.frozen(kw_only=True)
class Autoregression(Recursion):
    """An AR(p) process about zero, with p `coefficients`, the nearest lag first.

    Without an `x0_variance`, x0 has the stationary distribution under normal noise.
    """

    coefficients: tuple[float, ...] = checked(reals(1), (0.5,))
    x0_variance: float | None = attrs.field(default=None, converter=_optional_variance)  # type: ignore[assignment]

    @x0_variance.validator
    def _check_stationary(self, _: Any, given: float | None) -> None:
        with np.errstate(all="ignore"):
            if given is None and not all(0 < ratio < np.inf for _, ratio in self._predictors()):
                raise OptionError(
                    f"The coefficients {self.coefficients} are not those of a stationary process, which x0 "
                    "is drawn from by default: change them, or set x0_variance."
                )

    @property
    def weights(self) -> tuple[Any, ...]:
        return self.coefficients

    def _predictors(self) -> list[tuple[list[Any], Any]]:
        """From 0 to p - 1 neighbours: the weights that predict a value, and the error's variance over `tau2`.

        This is the Levinson recursion, run downward.
        """
        weights = list(self.coefficients)
        ratio = 1.0
        predictors = []
        while weights:
            *weights, partial = weights
            unexplained = np.subtract(1.0, partial * partial)
            weights = [(a + partial * b) / unexplained for a, b in zip(weights, weights[::-1], strict=True)]
            ratio = ratio / unexplained
            predictors.append((weights, ratio))
        return predictors[::-1]

    def start(self, name: str, step: smc.Step) -> dict[str, Any]:
        if self.x0_variance is not None:
            return super().start(name, step)
        values: list[Any] = []
        for weights, ratio in self._predictors():
            values.append(step.draw(Normal(_weighted_sum(weights, values[::-1]), np.sqrt(self.tau2 * ratio))))
        return {name: values[0], f"{name}_lags": smc.stack(values[1:])} if values[1:] else {name: values[0]}


def _coefficients(value: Any, place: str) -> dict[str, float]:
    if isinstance(value, str | list | tuple) and all(isinstance(name, str) for name in value):
        value = dict.fromkeys([value] if isinstance(value, str) else value, 0.0)
    if not isinstance(value, Mapping) or not value or not all(isinstance(name, str) for name in value):
        raise OptionError(f"{place} is {value!r}: give the covariates' names, as a list or a mapping to coefficients.")
    return {name: REAL(each, f"{place}.{name}") for name, each in value.items()}


def _variances(value: Any, place: str) -> float | dict[str, float]:
    if isinstance(value, Mapping):
        return {name: NOT_NEGATIVE(each, f"{place}.{name}") for name, each in value.items()}
    return NOT_NEGATIVE(value, place)


def _own(variances: float | Mapping[str, float], covariate: str) -> float:
    return variances[covariate] if isinstance(variances, Mapping) else variances


def _is_zero(variance: object) -> bool:
    return isinstance(variance, float) and variance == 0


@attrs.frozen(kw_only=True)
class Regression(Component):
    """Covariates times coefficients. `coefficients` maps the covariates' names to values.

    Each coefficient is in the state, as `<name>.<covariate>`: it starts at its value, give or take
    `x0_variance`, and moves by noise of squared scale `tau2`. Either may be one number, or one for each
    covariate by name. If `fixed`, the coefficients are plain parameters instead.
    """

    coefficients: Mapping[str, float] = checked(_coefficients, None)
    fixed: bool = checked(one_of(False, True), False)
    noise: Noise = checked(as_noise, "normal")
    tau2: float | Mapping[str, float] = checked(_variances, 0.0)
    x0_variance: float | Mapping[str, float] = checked(_variances, 1.0)

    def __attrs_post_init__(self) -> None:
        for option in ("tau2", "x0_variance"):
            given = getattr(self, option)
            if isinstance(given, Mapping) and given.keys() != self.coefficients.keys():
                raise OptionError(
                    f"Regression.{option} names {list(given)}: give one number, or one for each of "
                    f"{list(self.coefficients)}."
                )

    def __hash__(self) -> int:
        return hash(frozenset(self.coefficients))

    def _held(self, name: str) -> dict[str, str]:
        return {} if self.fixed else {covariate: f"{name}.{covariate}" for covariate in self.coefficients}

    def start(self, name: str, step: smc.Step) -> dict[str, Any]:
        return {
            key: Normal(self.coefficients[covariate], np.sqrt(_own(self.x0_variance, covariate)))
            for covariate, key in self._held(name).items()
        }

    def advance(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {
            key: self.noise.around(x[key], np.sqrt(_own(self.tau2, covariate)))
            for covariate, key in self._held(name).items()
        }

    def retreat(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return self.advance(name, x, step)

    def term(self, name: str, x: smc.State, step: smc.Step) -> Numbers:
        values = {**self.coefficients, **{covariate: x[key] for covariate, key in self._held(name).items()}}
        return _weighted_sum(list(values.values()), [step.covariates[covariate] for covariate in values])

    def report(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {name: self.term(name, x, step)}

    def unmoving(self, name: str) -> tuple[str, ...]:
        return tuple(
            key
            for covariate, key in self._held(name).items()
            if _is_zero(_own(self.tau2, covariate)) and not _is_zero(_own(self.x0_variance, covariate))
        )
