"""Priors, on single parameters or on groups of them, as a density on the free scale."""

from __future__ import annotations

import contextlib
import hashlib
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.distributions import Dirichlet, Distribution
from smcframe.errors import ModelError, OptionError, UnknownNameError, UnsupportedError, suggest
from smcframe.inference.coordinates import SIMPLEX, Coordinates, Group, Key
from smcframe.inference.likelihood import shown
from smcframe.inference.transforms import Transform, Transforms
from smcframe.model.rng import Randomness
from smcframe.support.validation import takes

_PROBABILITIES = (0.0, 0.25, 0.5, 0.75, 1.0)
_MOST_ATTEMPTS = 200


@attrs.frozen(eq=False)
class Priors:
    """The names of `transforms` and of `start` are those of the `coordinates`."""

    laws: dict[Key, Any]
    transforms: Transforms
    start: dict[str, float]
    coordinates: Coordinates

    @classmethod
    def of(cls, laws: Any, bounds: Any, source: Any, start: Any) -> Priors:
        """A parameter's transform follows from its prior's support, within any `bounds`."""
        if not (isinstance(laws, Mapping) and laws):
            raise OptionError(f"priors is {laws!r}: give distributions by name, such as {{'phi': Uniform(0, 1)}}.")
        if not (bounds is None or isinstance(bounds, Mapping)):
            raise OptionError(f"The bounds are {bounds!r}: give them by name, such as {{'sigma': (0, None)}}.")
        bounds, start = dict(bounds or {}), {} if start is None else start
        sizes = {key: _size(key, law) for key, law in laws.items()}
        ranges = {key: SIMPLEX if _is_on_simplex(law) else bounds.get(key) for key, law in laws.items()}
        lengths = {key: [0.0] * size for key, size in sizes.items() if size and size > 1}
        coordinates = Coordinates.of(source, ranges, lengths | dict(start) if isinstance(start, Mapping) else start)
        for group in (each for each in coordinates.groups if each.simplex):
            if any(bounds.get(name, SIMPLEX) != SIMPLEX for name in (group.key, *group.paths)):
                raise OptionError(f"{group.key!r} is on a simplex, whose shares take no bounds: leave them out.")
        ranges = coordinates.bounds(ranges)
        for name in bounds.keys() - laws.keys() - ranges.keys():
            raise UnknownNameError(f"bounds names {name!r}, which has no prior. {suggest(name, laws)}")
        given = Transforms.within(ranges | {name: bounds[name] for name in bounds.keys() - laws.keys()}).by_name
        quantiles: dict[str, list[float]] = {}
        for group in coordinates.groups:
            quantiles |= _quantiles(group, laws[group.key], sizes[group.key])
        transforms = Transforms({name: _support(name, each, given[name]) for name, each in quantiles.items()})
        medians = {name: q[2] for name, q in quantiles.items()}
        first = transforms.start(coordinates.given(start), coordinates.current(source), medians)
        widths = {name: q[3] - q[1] if q[3] > q[1] else math.inf for name, q in quantiles.items()}
        transforms = Transforms(
            {name: scale.near(first[name], widths[name]) for name, scale in transforms.by_name.items()}
        )
        priors = cls(dict(laws), transforms, first, coordinates)
        for group in coordinates.groups:
            if priors._log_prob(group, first) == -math.inf:
                raise OptionError(
                    f"The prior of {group.key!r} rules out {_at(group, first)}: give a start= that it allows, or "
                    "bounds=."
                )
        return priors

    def log_density(self, point: np.ndarray) -> float:
        slopes = sum(
            scale.log_slope(z) for scale, z in zip(self.transforms.by_name.values(), point.tolist(), strict=True)
        )
        values = self.transforms.constrain(point)
        return slopes + sum(
            self._log_prob(group, values) + group.log_slope(values) for group in self.coordinates.groups
        )

    def named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters by path, from points whose coordinates are on the last axis."""
        scales = enumerate(self.transforms.by_name.items())
        return self.coordinates.flat({name: scale.constrain(points[..., at]) for at, (name, scale) in scales})

    def draws(self, count: int, randomness: Randomness) -> np.ndarray:
        """Independent points from the priors, within the bounds."""
        found: dict[str, Any] = {}
        for group in self.coordinates.groups:
            scales, kept = [self.transforms.by_name[name] for name in group.coordinates], []
            for attempt in range(_MOST_ATTEMPTS):
                values = _drawn(group, self.laws[group.key], count, randomness.child(str(group.key), attempt))
                rows = (list(group.at(row).values()) for row in values.T.tolist())
                kept += [row for row in rows if all(map(Transform.holds, scales, row))]
                if len(kept) >= count:
                    break
            else:
                raise OptionError(
                    f"Under {1 / _MOST_ATTEMPTS:.1%} of the prior of {group.key!r} lies within its bounds: give a "
                    "prior that suits them, such as a Truncated one."
                )
            found |= dict(zip(group.coordinates, np.array(kept[:count]).T, strict=True))
        return self.transforms.unconstrain(found).T.copy()

    def aside(self) -> list[dict[str, float]]:
        """A point near the start, if the priors allow it."""
        point = self.transforms.aside(self.start)
        return [self.transforms.constrain(point)] if self.log_density(point) > -math.inf else []

    def settings(self) -> dict[str, Any]:
        """What tells these priors from others, whatever kind of object they are."""
        points = [self.transforms.constrain(self.transforms.unconstrain(self.start) + shift) for shift in (-1, 0, 1)]
        described = {
            str(group.key): _described([self._log_prob(group, each) for each in points])
            for group in self.coordinates.groups
        }
        return {**self.transforms.settings(), "priors": described}

    def _log_prob(self, group: Group, coordinates: Mapping[str, float]) -> float:
        """A law of one number serves each element of a group independently."""
        law, values = self.laws[group.key], group.values(coordinates)
        with np.errstate(all="ignore"):
            if isinstance(law, Distribution):
                terms = law.log_prob(np.array(values)[:, None]) if law.value_shape else list(map(law.log_prob, values))
            elif hasattr(law, "logpdf"):
                terms = law.logpdf(values[0] if len(values) == 1 else np.array(values))
            else:
                terms = law(*group.named(values).values())
        if terms is None:
            raise OptionError(f"The prior of {group.key!r} returned None: return the log density.")
        found = float(np.sum(terms))
        if not found < math.inf:
            raise ModelError(
                f"The prior of {group.key!r} has the log density {found} at {_at(group, coordinates)}: check its "
                "parameters."
            )
        return found


def _drawn(group: Group, law: Any, count: int, randomness: Randomness) -> np.ndarray:
    """`(paths, count)` values. A law of one number serves each element independently."""
    if group.simplex and not _is_on_simplex(law):
        raise OptionError(f"The prior of {group.key!r} cannot be drawn from on a simplex: give a Dirichlet prior.")
    total = count * len(group.paths) // (_size(group.key, law) or 1)
    if isinstance(law, Distribution):
        values = law.sample(randomness.noise("prior", 0, 0, total))
    elif hasattr(law, "rvs"):
        values = law.rvs(size=total, random_state=randomness.generator("prior", 0)).T
    elif hasattr(law, "icdf"):
        values = law.icdf(randomness.noise("prior", 0, 0, total).uniform())
    else:
        raise OptionError(
            f"The prior of {group.key!r} cannot be drawn from: give a distribution from smcframe.distributions or "
            "scipy.stats."
        )
    return np.reshape(values, (len(group.paths), count))


def _at(group: Group, coordinates: Mapping[str, float]) -> str:
    values = group.values(coordinates)
    return f"{values[0]:g}" if len(values) == 1 else shown(dict(zip(group.paths, values, strict=True)))


def _described(log_densities: list[float]) -> dict[str, Any]:
    """As a large array is in the settings. A log density near 0 is rounded as one near 1 would be."""
    text = " ".join(f"{each:.10g}" for each in log_densities)
    scale = 1 + sum(map(abs, log_densities))
    sums = {"sums": [scale, *log_densities]} if math.isfinite(scale) else {}
    return {"sha256": hashlib.sha256(text.encode()).hexdigest(), **sums}


def _is_on_simplex(law: Any) -> bool:
    return isinstance(law, Dirichlet) or type(law).__name__ == "dirichlet_frozen"


def _size(key: Key, law: Any) -> int | None:
    """How many numbers a law is of, or None if it does not say."""
    if isinstance(law, Distribution):
        if not (law.discrete or law.value_shape[1:] not in ((), (1,)) or len(law.value_shape) == 1):
            return math.prod(law.value_shape)
    elif type(law).__module__.startswith("scipy") and hasattr(law, "rvs"):
        # This fails for scipy's distributions of counts, and for one that still lacks its parameters.
        with contextlib.suppress(AttributeError, TypeError, ValueError), np.errstate(all="ignore"):
            law.logpdf(drawn := np.squeeze(law.rvs(random_state=0)))
            return np.size(drawn)
    elif hasattr(law, "logpdf") or (callable(law) and not isinstance(law, type)):
        return None
    raise OptionError(
        f"The prior of {key!r} is {law!r}: give a continuous distribution from smcframe.distributions or "
        "scipy.stats, or a function that returns the log density."
    )


def _quantiles(group: Group, law: Any, size: int | None) -> dict[str, list[float]]:
    """For each coordinate, with NaN where the prior does not know them."""
    if size not in (None, 1, len(group.paths)):
        raise OptionError(
            f"The prior of {group.key!r} is a distribution of {size} numbers, and that names {len(group.paths)}: give "
            "a joint prior the name of a vector, or a tuple of as many names."
        )
    if size is None and not hasattr(law, "logpdf") and not takes(law, len(group.names)):
        raise OptionError(f"The prior of {group.key!r} must be a function of ({', '.join(group.names)}).")
    table = np.full((len(group.coordinates), len(_PROBABILITIES)), math.nan)
    if not group.simplex:
        with contextlib.suppress(UnsupportedError, AttributeError), np.errstate(all="ignore"):
            quantile = law.quantile if isinstance(law, Distribution) else getattr(law, "ppf", None) or law.icdf
            table[:] = np.transpose([np.ravel(quantile(each)) for each in _PROBABILITIES])
        if np.isnan(table).all() and size == len(table) > 1:
            with contextlib.suppress(UnsupportedError, AttributeError, TypeError, ValueError):
                table[:, 2] = np.ravel(law.mean)
    return dict(zip(group.coordinates, table.tolist(), strict=True))


def _support(name: str, quantiles: list[float], given: Transform) -> Transform:
    low, high = float(np.fmax(quantiles[0], given.low)), float(np.fmin(quantiles[-1], given.high))
    if not low < high:
        raise OptionError(f"The prior of {name!r} has no support within its bounds: check both.")
    return Transform(low, high)
