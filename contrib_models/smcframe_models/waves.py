"""The waves of which a season is made, and estimates of those that are too many to hold in the state."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import attrs
import numpy as np

_MOST_HARMONICS, _MOST_ROWS, _NEIGHBOURS = 168, 30_000, 15
_NOISE = 4.0
"""A harmonic is shrunk by this over its chi-squared, which is 2 on average if it is only noise."""


@functools.lru_cache(maxsize=64)
def _up_to(count: int, period: float) -> tuple[np.ndarray, np.ndarray]:
    pairs = [(order, phase) for order in range(1, count + 1) for phase in (0.0, np.pi / 2)]
    # At two steps a cycle, the sine is always zero.
    kept = [(order, phase) for order, phase in pairs if 2 * order < period or (2 * order == period and not phase)]
    orders, phases = np.reshape(kept, (-1, 2)).T
    return orders, phases


def up_to(count: int, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The orders j and the phases of the waves cos(2 pi j t / period - phase) of the first `count` harmonics."""
    return _up_to(count, period if isinstance(period, float | int) else np.inf)


@attrs.frozen(eq=False)
class Waves:
    """Some waves of one season."""

    period: float
    orders: np.ndarray
    phases: np.ndarray

    def __len__(self) -> int:
        return len(self.orders)

    def __getitem__(self, which: np.ndarray) -> Waves:
        return Waves(self.period, self.orders[which], self.phases[which])

    @property
    def frequencies(self) -> np.ndarray:
        return self.orders / self.period

    def design(self, steps: np.ndarray) -> np.ndarray:
        """A row for each step, and a column for each wave."""
        return np.cos(2 * np.pi * steps[:, None] * self.frequencies - self.phases)

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients of the cosines and of the sines, as two rows with a column for each harmonic."""
        table = np.zeros((2, _MOST_HARMONICS))
        table[(self.phases > 0).astype(int), self.orders.astype(int) - 1] = coefficients
        return table


def of_seasons(periods: Mapping[str, float], rows: int) -> dict[str, Waves]:
    """Each season's waves, less those that so many rows cannot tell from a shorter season's."""
    found: dict[str, Waves] = {}
    for name, period in periods.items():
        own = Waves(period, *up_to(_MOST_HARMONICS, period))
        for shorter in found.values():
            own = own[np.abs(own.frequencies[:, None] - shorter.frequencies).min(axis=1, initial=1) > 0.5 / rows]
        found[name] = own
    return found


def _noise(residuals: np.ndarray, count: int, frequencies: np.ndarray) -> np.ndarray:
    """The variance of the noise at each fitted wave's frequency, from the periodogram of `count` residuals around it.

    Each wave has taken one of an ordinate's two degrees of freedom, and the waves of a long season crowd together.
    """
    periodogram = np.abs(np.fft.rfft(residuals)) ** 2 / count
    places = (frequencies * len(residuals)).astype(int)
    free = 1 - np.bincount(places, minlength=len(periodogram)) * len(residuals) / (2 * count)
    power, room = (
        np.convolve(np.pad(each, _NEIGHBOURS, "reflect"), np.ones(2 * _NEIGHBOURS + 1), "valid")
        for each in (periodogram, free)
    )
    return power[places] / np.maximum(room[places], 1.0) + 1e-300


def estimated(y: np.ndarray, seasons: Mapping[str, Waves], covariates: np.ndarray) -> dict[str, np.ndarray]:
    """The coefficients of every wave, each shrunk toward zero by how little it stands out from the noise.

    Least squares on the differences is nearly efficient, since a wave passes unchanged in form through any linear
    filter.
    """
    steps = np.flatnonzero(y == y)[-_MOST_ROWS:]
    columns = [each.design(steps + 1.0) for each in seasons.values()]
    design = np.diff(np.column_stack([*columns, covariates[steps], steps]), axis=0)
    sizes = np.linalg.norm(design, axis=0) + 1e-150
    design /= sizes
    scaled = np.linalg.solve(design.T @ design + 1e-8 * np.eye(len(sizes)), design.T @ np.diff(y[steps]))
    residuals = np.zeros(steps[-1] - steps[0])
    residuals[steps[1:] - steps[0] - 1] = np.diff(y[steps]) - design @ scaled
    noise = _noise(residuals, len(design), np.concatenate([own.frequencies for own in seasons.values()]))
    noise = np.maximum(noise, 1e-12 * np.sum(np.diff(y[steps]) ** 2))  # the ridge lends the waves a little of a drift
    found, first = {}, 0
    for name, own in seasons.items():
        at = slice(first, first + len(own))
        first = at.stop
        squares = scaled[at] ** 2 / noise[at]
        chi_squared = np.bincount(own.orders.astype(int), squares)[own.orders.astype(int)]
        is_real = squares.sum() > len(own) + 5 * np.sqrt(2 * len(own)) or squares.max(initial=0) > 25
        found[name] = is_real * scaled[at] / sizes[at] * np.maximum(1 - _NOISE / np.maximum(chi_squared, _NOISE), 0)
    return found
