"""The families of noise, for components and for observations.

Wherever a family is asked for, its name will do (`noise="t"`), or a table (`{"kind": "t", "df": 8}`).
Its own parameters have paths, such as `noise.df`.
"""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

import smcframe as smc
from smcframe import distributions
from smcframe.errors import OptionError
from smcframe_models.fields import POSITIVE, PROBABILITY, Check, checked, from_table, number, one_of, whole

__all__ = [
    "Binomial",
    "Cauchy",
    "Family",
    "LogNormal",
    "Mixture",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Pearson",
    "Poisson",
    "StudentT",
]


Numbers: TypeAlias = float | np.ndarray
"""One number for all particles, or an array with one for each."""


def _kind(name: str) -> Any:
    return checked(one_of(name), name)


class Family(abc.ABC):
    """How an observation scatters about the sum of the components."""

    __slots__ = ()
    kind: str

    @abc.abstractmethod
    def observation(self, total: Numbers, sigma2: Numbers, step: smc.Step) -> distributions.Distribution:
        """The distribution of the observation."""

    def without(self, y: np.ndarray, term: np.ndarray) -> np.ndarray | None:
        """The observations with a term of the sum taken out, if that has a meaning."""
        return None

    def roles(self) -> dict[str, Any]:
        """The `link` and the `multiplier` of `Model.roles`, which lead from the sum to the data's scale."""
        return {}


class _Multiplied(Family):
    """A family whose observation grows as exp(sum)."""

    __slots__ = ()

    def without(self, y: np.ndarray, term: np.ndarray) -> np.ndarray:
        return y * np.exp(-term)

    def roles(self) -> dict[str, Any]:
        return {"link": "log", "multiplier": getattr(self, "exposure", None) or 1}


class Noise(Family):
    """A family that is added, and symmetric, so that it can drive a component too."""

    __slots__ = ()

    @abc.abstractmethod
    def around(self, loc: Numbers, scale: Numbers) -> distributions.Distribution:
        """The distribution of `loc` plus the noise."""

    def observation(self, total: Numbers, sigma2: Numbers, step: smc.Step) -> distributions.Distribution:
        return self.around(total, np.sqrt(sigma2))

    def without(self, y: np.ndarray, term: np.ndarray) -> np.ndarray:
        return y - term


@attrs.frozen(kw_only=True)
class Normal(Noise):
    """Gaussian noise, whose squared scale is its variance."""

    kind: str = _kind("normal")

    def around(self, loc: Numbers, scale: Numbers) -> distributions.Distribution:
        return distributions.Normal(loc, scale)


@attrs.frozen(kw_only=True)
class Cauchy(Noise):
    """Cauchy noise: mostly tiny, and now and then a jump."""

    kind: str = _kind("cauchy")

    def around(self, loc: Numbers, scale: Numbers) -> distributions.Distribution:
        return distributions.Cauchy(loc, scale)


@attrs.frozen(kw_only=True)
class StudentT(Noise):
    """Student's t with `df` degrees of freedom, times the scale."""

    kind: str = _kind("t")
    df: float = checked(POSITIVE, 4.0)

    def around(self, loc: Numbers, scale: Numbers) -> distributions.Distribution:
        return distributions.StudentT(self.df, loc, scale)


@attrs.frozen(kw_only=True)
class Pearson(Noise):
    """Pearson's type VII, with density proportional to (scale^2 + v^2)^-shape. A `shape` of 1 is Cauchy."""

    kind: str = _kind("pearson")
    shape: float = checked(number(lambda shape: shape > 0.5, "a number above 0.5"), 0.75)

    def around(self, loc: Numbers, scale: Numbers) -> distributions.Distribution:
        return distributions.PearsonVII(self.shape, loc, scale)


@attrs.frozen(kw_only=True)
class Mixture(Noise):
    """Gaussian noise whose variance is, with a small `probability`, `ratio` times the usual one."""

    kind: str = _kind("mixture")
    probability: float = checked(PROBABILITY, 0.02)
    ratio: float = checked(POSITIVE, 100.0)

    def around(self, loc: Numbers, scale: Numbers) -> distributions.Distribution:
        usual, wide = distributions.Normal(loc, scale), distributions.Normal(loc, scale * np.sqrt(self.ratio))
        return distributions.Mixture([1 - self.probability, self.probability], [usual, wide])


@attrs.frozen(kw_only=True)
class LogNormal(_Multiplied):
    """A positive observation whose log is the sum plus Gaussian noise: the components multiply."""

    kind: str = _kind("lognormal")

    def observation(self, total: Numbers, sigma2: Numbers, step: smc.Step) -> distributions.Distribution:
        return distributions.LogNormal(total, np.sqrt(sigma2))


def _covariate(name: object, place: str) -> str | None:
    if name is not None and not isinstance(name, str):
        raise OptionError(f"{place} is {name!r}: give the name of a covariate.")
    return name


def _mean_count(total: Numbers, exposure: str | None, step: smc.Step) -> Numbers:
    return np.exp(total) if exposure is None else step.covariates[exposure] * np.exp(total)


@attrs.frozen(kw_only=True)
class Poisson(_Multiplied):
    """A count whose mean is exp(sum), times the covariate that `exposure` names, if any."""

    kind: str = _kind("poisson")
    exposure: str | None = checked(_covariate, None)

    def observation(self, total: Numbers, sigma2: Numbers, step: smc.Step) -> distributions.Distribution:
        return distributions.Poisson(_mean_count(total, self.exposure, step))


@attrs.frozen(kw_only=True)
class NegativeBinomial(_Multiplied):
    """A count with the mean of `Poisson`, and the variance mean + mean^2 / size."""

    kind: str = _kind("negative-binomial")
    size: float = checked(POSITIVE, 10.0)
    exposure: str | None = checked(_covariate, None)

    def observation(self, total: Numbers, sigma2: Numbers, step: smc.Step) -> distributions.Distribution:
        return distributions.NegativeBinomial(_mean_count(total, self.exposure, step), self.size)


@attrs.frozen(kw_only=True)
class Binomial(Family):
    """Successes whose log odds are the sum. `trials` is a number, or the name of a covariate."""

    kind: str = _kind("binomial")
    trials: int | str = checked(lambda n, place: n if isinstance(n, str) else whole(1)(n, place), 1)

    def observation(self, total: Numbers, sigma2: Numbers, step: smc.Step) -> distributions.Distribution:
        trials = step.covariates[self.trials] if isinstance(self.trials, str) else self.trials
        return distributions.Binomial(trials, 1 / (1 + np.exp(-total)))

    def roles(self) -> dict[str, Any]:
        return {"link": "logit", "multiplier": self.trials}


def _family(base: type, *kinds: type) -> Check:
    by_name = {kind().kind: kind for kind in kinds}

    def check(value: Any, place: str) -> Any:
        if isinstance(value, base):
            return value
        table = value if isinstance(value, Mapping) else {"kind": value}
        return from_table(by_name[one_of(*by_name)(table.get("kind"), place)], table, place)

    return check


_ADDED = (Normal, Cauchy, StudentT, Pearson, Mixture)
as_noise = _family(Noise, *_ADDED)
as_family = _family(Family, *_ADDED, LogNormal, Poisson, NegativeBinomial, Binomial)
