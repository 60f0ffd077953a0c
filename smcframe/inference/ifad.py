"""Iterated filtering with automatic differentiation: IFAD of Tan, Hooker and Ionides (2024).

Iterated filtering finds the neighbourhood of the maximum quickly, and then closes in slowly. So after a short run of
it, steps along the particle filter's gradient take over, each with fresh random numbers.

The paper's steps are Adam's, which scales each parameter alone. These are Fisher scoring, in the form of Berndt, Hall,
Hall and Hausman (1974): the gradient is divided by the sum of the outer products of each observation's own gradient.
That follows a narrow ridge, and needs no rate for each parameter. The points of the second half are averaged, as Polyak
and Juditsky (1992) advise.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from smcframe.errors import OptionError
from smcframe.inference.gradients import DISCOUNT, Slope, SlopeAt, checked_discount
from smcframe.inference.if2 import IteratedFiltering
from smcframe.support.validation import how_many, is_number

_DAMPING = 1.0
"""The least that is added to each parameter's information, so that one which the data do not hold moves slowly."""
_LONGEST = 0.5
"""Of a step at a rate of 1, in a log or a logit."""


def _iterations(given: Any) -> int:
    return how_many("iterations", given, 0)


def _steps(given: Any) -> int:
    return how_many("steps", given)


def _rate(given: Any) -> float:
    if not (is_number(given) and 0 < given <= 1):
        raise OptionError(f"rate is {given!r}: give a number above 0, and at most 1.")
    return float(given)


@attrs.frozen(kw_only=True)
class IFAD:
    """The options of `maximize(..., method="ifad")`. Give an instance as the method to change them.

    Attributes:
        iterations: The passes of iterated filtering that come first. With 0, the gradient steps begin at the start.
        walk: As for `IteratedFiltering`.
        cooling: As for `IteratedFiltering`.
        steps: The gradient steps. The estimate is the mean of the second half of them.
        rate: The share of the way to the estimated top that the first steps go. Later ones go less far.
        discount: As for `score`.
    """

    iterations: int = attrs.field(default=30, converter=_iterations)
    walk: float | Mapping[str, float] = attrs.field(default=0.3, hash=False)
    cooling: float = 0.3
    steps: int = attrs.field(default=80, converter=_steps)
    rate: float = attrs.field(default=0.5, converter=_rate)
    discount: float = attrs.field(default=DISCOUNT, converter=checked_discount)

    def __attrs_post_init__(self) -> None:
        self._filtering()  # which checks its own options

    def _filtering(self) -> IteratedFiltering:
        return IteratedFiltering(iterations=max(self.iterations, 1), walk=self.walk, cooling=self.cooling)


class Ascent(NamedTuple):
    point: np.ndarray
    converged: bool
    """Whether the mean gradient of the last steps promises little more, and the log-likelihood has levelled off."""
    points: np.ndarray
    """Where each gradient was taken, and in `values` the log-likelihood there."""
    values: np.ndarray
    information: np.ndarray


def ascend(method: IFAD, start: np.ndarray, bounded: np.ndarray) -> Generator[SlopeAt, Slope, Ascent]:
    """The gradient steps from one start. `bounded` says which coordinates are logs or logits."""
    point, stepper, refused = start, _Stepper(bounded), 0
    points, values = list[np.ndarray](), list[float]()
    kept = list[tuple[np.ndarray, Slope]]()
    for done in range(method.steps):
        # The information costs a sweep for each parameter, so it is found only three times.
        slope = yield SlopeAt(point, informs=len(kept) in (0, method.steps // 12, method.steps // 3))
        points.append(point)
        values.append(slope.value)
        if not slope.is_finite or (refused < 3 and _has_fallen(slope.value, [each.value for _, each in kept])):
            point = (point + 2 * kept[-1][0]) / 3 if kept else point
            stepper.boost, refused = 1.0, refused + 1
            continue
        if kept:
            stepper.learn(point - kept[-1][0], kept[-1][1].gradient, slope.gradient)
        kept.append((point, slope))
        point, refused = point + stepper.step(slope, method.rate * min(1.0, 1.75 - 1.5 * done / method.steps)), 0
    if not (last := kept[-math.ceil(method.steps / 2) :]):
        return Ascent(start, False, np.array(points), np.array(values), stepper.information)
    mean = np.mean([*(each for each, _ in last[1:]), point], axis=0)
    converged = _has_settled(np.array([each.gradient for _, each in last]), stepper.information)
    converged = converged and not _still_rises(np.array([each.value for _, each in last]))
    return Ascent(mean, converged, np.array(points), np.array(values), stepper.information)


class _Stepper:
    """Fisher scoring, with two corrections that are learnt from the way in which the gradient changes."""

    def __init__(self, bounded: np.ndarray) -> None:
        self._bounded = bounded
        self.information = np.zeros((len(bounded),) * 2)
        self._unrest = np.zeros((len(bounded),) * 2)
        """Large along the directions in which the steps overshoot, or in which the gradient is noisy."""
        self.boost = 1.0
        """Far from the top the outer products overstate the curvature. This grows while the steps fall short."""

    def learn(self, step: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        self._unrest = 0.8 * self._unrest + 0.1 * np.outer(after - before, after - before)
        if (rise := step @ before) > 0:
            left = np.clip(step @ after / rise, -1, 1)  # of the slope along the step: about 0 once noise rules
            self.boost = max(self.boost * math.exp(left - 0.4), 1.0)

    def step(self, slope: Slope, rate: float) -> np.ndarray:
        if slope.information is not None:
            self.information, self.boost = slope.information, 1.0
        longest = rate * _LONGEST * np.where(self._bounded, 1.0, self.boost)
        return _limited(self.information + self._unrest, self.boost * rate * slope.gradient, longest)


def newton_steps(slopes: Sequence[Slope], information: np.ndarray, bounded: np.ndarray) -> list[np.ndarray]:
    """Steps that the mean of some gradients at one point suggests, for runs of the filter to try.

    The last is hardly damped in the coordinates with no bounds, whose units may be far too small.
    """
    gradient = np.mean([each.gradient for each in slopes], axis=0)
    step = _limited(information, gradient, 4 * _LONGEST)
    damping = np.diag(np.where(bounded, _DAMPING, 1e-6 * _DAMPING))
    return [step / 3, step, np.linalg.lstsq(information + damping, gradient)[0]]


def _limited(information: np.ndarray, gradient: np.ndarray, longest: float | np.ndarray) -> np.ndarray:
    """Levenberg's step. More damping first shortens it along the directions that the data say least about."""
    values, vectors = np.linalg.eigh(information)
    damping, along = _DAMPING, gradient @ vectors
    while (abs(step := vectors @ (along / (abs(values) + damping))) > longest).any():
        damping *= 1.5
    return step


def _has_fallen(value: float, earlier: list[float]) -> bool:
    """Whether a step lost far more than the noise in the log-likelihood explains."""
    noise = np.median(abs(np.diff(earlier[-8:]))) if len(earlier) > 3 else 0.0
    return bool(earlier and value < np.median(earlier[-3:]) - 10 - 4 * noise)


def _still_rises(values: np.ndarray) -> bool:
    """Whether a line through the log-likelihoods climbs by more than 1, beyond doubt.

    On a curved ridge the gradient can be lost in its noise, while the steps along it still gain.
    """
    (rise, _), covariance = np.polyfit(np.linspace(-0.5, 0.5, len(values)), values, 1, cov=True)
    return bool(rise - 2 * math.sqrt(covariance[0, 0]) > 1)


def _has_settled(gradients: np.ndarray, information: np.ndarray) -> bool:
    if len(gradients) < 3:
        return False
    covariance = np.linalg.inv(information + _DAMPING * np.eye(len(information)))
    mean, changes = gradients.mean(axis=0), np.diff(gradients, axis=0)
    noise = np.sum(changes @ covariance * changes) / (2 * len(changes) * len(gradients))
    return bool(mean @ covariance @ mean < 0.5 + 2 * noise)
