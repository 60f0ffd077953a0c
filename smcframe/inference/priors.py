"""Independent priors, as a density on the free scale."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.distributions import Distribution
from smcframe.errors import ModelError, OptionError, UnknownNameError, UnsupportedError, suggest
from smcframe.inference.transforms import Transform, Transforms

_PROBABILITIES = (0.0, 0.25, 0.5, 0.75, 1.0)


@attrs.frozen(eq=False)
class Priors:
    laws: dict[str, Any]
    transforms: Transforms
    start: dict[str, float]

    @classmethod
    def of(cls, laws: Any, bounds: Any, source: Any, start: Any) -> Priors:
        """A parameter's transform follows from its prior's support, within any `bounds`."""
        if not (isinstance(laws, Mapping) and laws):
            raise OptionError(f"priors is {laws!r}: give distributions by name, such as {{'phi': Uniform(0, 1)}}.")
        given = {} if bounds is None else Transforms.within(bounds).by_name
        for name in given.keys() - laws.keys():
            raise UnknownNameError(f"bounds names {name!r}, which has no prior. {suggest(name, laws)}")
        Transforms.within(dict.fromkeys(laws))  # refuses a prior on a group of names
        quantiles = {name: _quantiles(name, law) for name, law in laws.items()}
        transforms = Transforms({name: _support(name, each, given.get(name)) for name, each in quantiles.items()})
        first = transforms.start(source, {} if start is None else start, {name: q[2] for name, q in quantiles.items()})
        widths = {name: q[3] - q[1] if q[3] > q[1] else math.inf for name, q in quantiles.items()}
        transforms = Transforms(
            {name: scale.near(first[name], widths[name]) for name, scale in transforms.by_name.items()}
        )
        priors = cls(dict(laws), transforms, first)
        for name, value in first.items():
            if priors._log_prob(name, value) == -math.inf:
                raise OptionError(
                    f"The prior of {name!r} rules out {value:g}: give a start= that it allows, or bounds=."
                )
        return priors

    def log_density(self, point: np.ndarray) -> float:
        slopes = sum(
            scale.log_slope(z) for scale, z in zip(self.transforms.by_name.values(), point.tolist(), strict=True)
        )
        return slopes + sum(self._log_prob(name, value) for name, value in self.transforms.constrain(point).items())

    def aside(self) -> list[dict[str, float]]:
        """A point near the start, if the priors allow it."""
        point = self.transforms.aside(self.start)
        return [self.transforms.constrain(point)] if self.log_density(point) > -math.inf else []

    def settings(self) -> dict[str, Any]:
        """What tells these priors from others, whatever kind of object they are."""
        points = [self.transforms.constrain(self.transforms.unconstrain(self.start) + shift) for shift in (-1, 0, 1)]
        described = {name: _described([self._log_prob(name, each[name]) for each in points]) for name in self.laws}
        return {**self.transforms.settings(), "priors": described}

    def _log_prob(self, name: str, value: float) -> float:
        law = self.laws[name]
        with np.errstate(all="ignore"):
            found = np.asarray(law.log_prob(value) if isinstance(law, Distribution) else law.logpdf(value)).item()
        if not found < math.inf:
            raise ModelError(f"The prior of {name!r} has the log density {found} at {value:g}: check its parameters.")
        return found


def _described(log_densities: list[float]) -> dict[str, Any]:
    """As a large array is in the settings. A log density near 0 is rounded as one near 1 would be."""
    text = " ".join(f"{each:.10g}" for each in log_densities)
    scale = 1 + sum(map(abs, log_densities))
    sums = {"sums": [scale, *log_densities]} if math.isfinite(scale) else {}
    return {"sha256": hashlib.sha256(text.encode()).hexdigest(), **sums}


def _quantiles(name: str, law: Any) -> list[float]:
    """NaN where the prior does not know them."""
    ours = isinstance(law, Distribution)
    if (law.discrete or law.value_shape) if ours else not _scores_one_number(law):
        raise OptionError(
            f"The prior of {name!r} is {law!r}: give a continuous distribution of one number, from "
            "smcframe.distributions or scipy.stats."
        )
    try:
        with np.errstate(all="ignore"):
            quantile = law.quantile if ours else getattr(law, "ppf", None) or law.icdf
            return [np.asarray(quantile(each)).item() for each in _PROBABILITIES]
    except (UnsupportedError, AttributeError):
        return [math.nan] * len(_PROBABILITIES)


def _scores_one_number(law: Any) -> bool:
    """Not so for scipy's distributions of vectors or of counts, or for one that still lacks its parameters."""
    if not (type(law).__module__.startswith("scipy") and hasattr(law, "rvs")):
        return hasattr(law, "logpdf")
    try:
        with np.errstate(all="ignore"):
            return np.size(law.rvs(random_state=0)) == 1 and np.size(law.logpdf(0.5)) == 1
    except (AttributeError, TypeError, ValueError):
        return False


def _support(name: str, quantiles: list[float], given: Transform | None) -> Transform:
    low = float(np.fmax(quantiles[0], given.low if given else -math.inf))
    high = float(np.fmin(quantiles[-1], given.high if given else math.inf))
    if not low < high:
        raise OptionError(f"The prior of {name!r} has no support within its bounds: check both.")
    return Transform(low, high)
