"""The checks of a distribution. It may have any of its methods, and lack the rest."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from smcframe.distributions import Distribution, Noise
from smcframe.distributions.base import joint_log_prob, shape_of
from smcframe.errors import UnsupportedError
from smcframe.model.rng import Randomness
from smcframe.testing import densities
from smcframe.testing.outcomes import NotApplicable, limit, mean_and_error, require, worst_count
from smcframe.testing.subject import BATCH, Subject, unchanged

_DRAWS, _PILOT = 300_000, 10_000
_VALUES = (1.0, 0.5, 0.0, 2.0, 10.0, -1.0)


def _optional(function: Callable[..., Any], *arguments: Any) -> Any:
    """None for what the distribution does not have."""
    try:
        return function(*arguments)
    except UnsupportedError:
        return None


def _noise(seed: int, size: int, start: int = 0, purpose: str = "draws") -> Noise:
    return Randomness(seed).noise(purpose, 0, start, size)


class DistributionSubject(Subject):
    names = ("shapes", "seeding", "purity", "pickling", "density", "cdf", "moments")
    takes = ("support",)

    def numbers(self, part: Distribution, seed: int) -> Mapping[Any, Any]:
        draws = _optional(part.sample, _noise(seed, self._size))
        values = [] if draws is None else [np.asarray(draws)[..., :1] if np.ndim(draws) > 1 else float(draws[0])]
        found = {"the draws": draws}
        for value in values or [self._as_observed(each) for each in _VALUES]:
            with contextlib.suppress(*densities.OUT_OF_RANGE):
                found[f"log_prob({value})"] = _optional(joint_log_prob, part, value)
        return found

    def shapes(self) -> None:
        size = self._size
        draws = _optional(self.part.sample, _noise(self.given.seed, size))
        terms = [each for key, each in self.numbers(self.part, self.given.seed).items() if key != "the draws"]
        terms = [each for each in terms if each is not None]
        require(draws is not None or terms, "It has neither a density nor a sampler: define log_prob or sample.")
        for each in terms:
            require(np.shape(each) in ((), (1,), (size,)), f"One value has log densities of shape {np.shape(each)}.")
        if draws is not None:
            require(
                np.ndim(draws) in (1, 2) and np.shape(draws)[-1] == size,
                f"Its draws for {size} particles have shape {np.shape(draws)}: "
                f"expected {(*self.part.value_shape[:-1], size)}.",
            )
            require(np.isfinite(draws).all(), f"Not all its draws are finite. {self.part.problem(0) or ''}")
            require(not self.part.discrete or np.all(draws % 1 == 0), "It is discrete, but its draws are not whole.")

    def seeding(self) -> None:
        super().seeding()
        single = self._single
        if (whole := _optional(single.sample, _noise(self.given.seed, BATCH))) is not None:
            require(
                np.allclose(single.sample(_noise(self.given.seed, BATCH - 7, 7)), whole[..., 7:], 1e-12, 0),
                "A particle's draw depends on the batch that it is in, so runs would depend on the workers.",
            )

    def purity(self) -> None:
        super().purity()
        if np.ndim(draws := _optional(self.part.sample, _noise(self.given.seed, self._size))) > 1:
            with unchanged(value := draws[:, :1].copy(), "The value given to log_prob", "Work on a copy."):
                _optional(self.part.log_prob, value)

    def density(self) -> None:
        single = self._single
        if self._draws is None:
            densities.require_normalised(densities.Density(single, self._rows), self.given.support)
            return
        point = self._draws[..., :1] if self._draws.ndim > 1 else float(self._draws[0])
        term = _optional(joint_log_prob, single, point)
        if term is None or (np.isnan(term).all() and single.problem(0)):
            raise NotApplicable("it has no density")
        pilot = np.asarray(single.sample(_noise(self.given.seed, _PILOT, purpose="pilot")), np.float64)
        density = densities.Density(single, self._draws.shape[:-1])
        densities.require_agreement(density, pilot, self._draws, np.random.default_rng(self.given.seed))

    def cdf(self) -> None:
        single = self._single
        draws = self._draws
        if draws is None or _optional(single.cdf, draws[..., :1]) is None:
            raise NotApplicable("it has no cdf, or no sampler to hold it to")
        chances = stats.norm.cdf(np.linspace(-3, 3, 25))
        points = np.quantile(draws[..., :_PILOT], chances, axis=-1, method="lower").T
        below = np.asarray(single.cdf(points))
        columns = [np.count_nonzero(draws[..., _PILOT:] <= each[..., None], axis=-1) for each in points.T]
        counts = np.transpose(columns).ravel()
        total = draws.shape[-1] - _PILOT
        # A draw that is rounded to an end of the support stands for all that lie nearer to it than a float can.
        rounding = 0 if single.discrete else np.abs(single.cdf(np.nextafter(points, np.inf)) - below) + (below == 0)
        worst = worst_count(counts, total, below.ravel(), np.ravel(rounding) + 1e-9)
        require(
            worst is None,
            f"cdf({points.flat[worst or 0]:.6g}) is {below.flat[worst or 0]:.4g}, but {counts[worst or 0] / total:.4g} "
            "of the draws are at most that.",
        )
        for name, found in (("log_cdf", np.exp(single.log_cdf(points))), ("log_sf", -np.expm1(single.log_sf(points)))):
            require(np.allclose(found, below, 0, 1e-7), f"Its {name} does not agree with its cdf.")
        if (values := _optional(single.quantile, np.broadcast_to(chances, points.shape))) is not None:
            nudge = 0.5 if single.discrete else 1e-6 * np.abs(values) + 1e-300
            upper, lower = single.cdf(values + (0 if single.discrete else nudge)), single.cdf(values - nudge)
            require(
                np.all((lower <= chances + 1e-6) & (chances - 1e-6 <= upper)), "Its quantile does not undo its cdf."
            )

    def moments(self) -> None:
        stated = {name: _optional(getattr, self._single, name) for name in ("mean", "variance")}
        if self._draws is None or stated["mean"] is None:
            raise NotApplicable("it has no mean, or no sampler to hold it to")
        draws = np.atleast_2d(self._draws)
        centred = draws - draws.mean(axis=1, keepdims=True)
        for name, terms in (("mean", draws), ("variance", centred**2)):
            values = np.broadcast_to(np.ravel(np.nan if stated[name] is None else stated[name]), len(draws))
            for row, value in zip(terms, values, strict=True):
                mean, error = mean_and_error(row)
                squares = (row - row.mean()) ** 2
                # Where one draw makes up much of the spread, the tails are too heavy for an average to judge.
                if np.isfinite(value) and squares.max() < 0.01 * squares.sum():
                    require(
                        abs(mean - value) <= limit(2 * len(draws)) * error + 1e-4 * abs(value) * (name == "variance"),
                        f"Its {name} is {value:.6g}, but that of its draws is {mean:.6g} ± {error:.2g}.",
                    )

    @functools.cached_property
    def _size(self) -> int:
        """The particles that its parameters are for, or any number if they are constants."""
        width = (self.part.value_shape or (1,))[-1]
        return BATCH if width == 1 or self._works_for(self.part, width + 1) else width

    @functools.cached_property
    def _single(self) -> Distribution:
        """The first particle's distribution, which can then be drawn from any number of times at once."""
        width = (self.part.value_shape or (1,))[-1]
        if width == 1 or self._works_for(self.part, width + 1):
            return self.part
        if self._works_for(single := _narrowed(self.part, width), width + 1):
            return single
        raise NotApplicable("its parameters differ by particle: check one whose parameters are constants")

    def _works_for(self, distribution: Distribution, size: int) -> bool:
        """A table among its attributes can make a constant distribution look like one for each particle."""
        try:
            draws = _optional(distribution.sample, _noise(0, size))
            return draws is not None or np.size(joint_log_prob(distribution, self._as_observed(1.0))) == 1
        except Exception:
            return False

    @functools.cached_property
    def _draws(self) -> np.ndarray | None:
        draws = _optional(self._single.sample, _noise(self.given.seed, _DRAWS * self.given.effort))
        return None if draws is None else np.asarray(draws, np.float64)

    @functools.cached_property
    def _rows(self) -> tuple[int, ...]:
        """With no sampler, only its parameters or its complaints show that it takes a vector."""
        if rows := self.part.value_shape[:-1]:
            return rows
        for rows in [(), *((count,) for count in range(2, 9))]:
            with contextlib.suppress(TypeError, IndexError, ValueError):
                _optional(self.part.log_prob, np.full((*rows, 1), 1.0) if rows else 1.0)
                return rows
        return ()

    def _as_observed(self, value: float) -> Any:
        return np.full((*self._rows, 1), value) if self._rows else value


def _narrowed(value: Any, width: int) -> Any:
    if isinstance(value, Distribution):
        narrow = copy.copy(value)
        for name, each in value._attributes().items():
            object.__setattr__(narrow, name, _narrowed(each, width))
        return narrow
    if isinstance(value, tuple | list):
        return tuple(_narrowed(each, width) for each in value)
    return value[..., :1] if shape_of(value)[-1:] == (width,) else value
