"""Fits one form of structural model, and gives its marginal likelihood, by which forms are compared.

The Kalman filter integrates out the level, the slope, the drift, the waves and the regression's coefficients. Each has
a prior about zero whose variance is fitted, so the forecast is an average over the models with more and less of it.
The variances have log-normal priors, since a short series says little of them. They are set at the posterior's mode,
and Laplace's approximation there gives the marginal likelihood.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping

import attrs
import numpy as np

from smcframe_models.waves import Waves

ROWS = 2200
"""The fit sees the latest rows alone, which keeps a long series quick."""
FIRST_COEFFICIENT = 5
"""Before it come the level, the slope, the drift, the autoregression and its lag, as in `quick_filter`."""
_WHOLE, _LEADING = 48, 12
_VAGUE = 1e6
_REMEMBERED = 6
_FADING_SPANS = 1.5
"""Growth at a steady rate seldom lasts, so on a log scale it falls by a factor of e in so many lengths of the data."""
_GAUSSIAN = {
    "level": (0.0, 2.0),
    "slope": (-3.0, 1.25),
    "damping": (1.7, 0.8),
    "drift": (-3.5, 1.5),
    "pattern": (-1.0, 2.5),
    "decay": (1.0, 1.0),
    "change": (-6.0, 2.0),
    "ar": (-1.5, 2.0),
    "memory": (0.5, 1.0),
    "swing": (0.0, 0.5),
    "regression": (2.0, 3.0),
}
"""The mean and the deviation of each parameter's normal prior, on a log, logit or Fisher scale, for quarterly data.

The unit of variance is the level's noise plus the errors, and `level` is the first one's share of it.
"""
_COUNTS = _GAUSSIAN | {
    "dispersion": (-3.0, 2.5),
    "level": (-6.0, 2.0),
    "slope": (-9.0, 1.5),
    "drift": (-9.0, 1.5),
    "pattern": (-3.0, 2.0),
    "ar": (-4.0, 2.0),
    "regression": (-1.0, 2.0),
}
"""The same for counts, whose variances are those of the log mean, in no unit."""


@attrs.frozen(eq=False)
class Form:
    """A structural model, with its data on the scale on which the terms add up."""

    scale: str
    """`levels`, `logs` or `counts`."""
    y: np.ndarray
    offsets: np.ndarray
    """The part of the signal that is known at each step."""
    seasons: Mapping[str, Waves]
    """The waves that are fitted. Only the first season's may change over time."""
    covariates: np.ndarray
    steps_a_year: float
    has_ar: bool


@attrs.frozen(eq=False)
class Fit:
    """A form at the mode of its parameters, with variances in the data's units."""

    form: Form
    evidence: float
    """The log marginal likelihood of the data in their own units, given the first value."""
    mode: dict[str, float]
    """Each parameter in deviations from its prior mean."""
    decays: dict[str, float]
    dynamics: np.ndarray
    priors: np.ndarray
    noises: np.ndarray
    last: np.ndarray
    """The mean of the last state."""
    lowest: float
    """The least that a forecast of levels reaches: at three deviations for a third of the steps, and then at two.

    It is infinite if no steps were followed.
    """

    def columns(self, season: str | None) -> slice:
        """Where a season's coefficients are in the state; or with None, the regression's."""
        first = FIRST_COEFFICIENT
        for name, own in self.form.seasons.items():
            if name == season:
                return slice(first, first + len(own))
            first += len(own)
        return slice(first, None)


class _Posterior:
    """The log posterior of a form's parameters. A point is a row of deviations from the prior means."""

    def __init__(self, form: Form, ahead: int) -> None:
        self.form, self.are_counts = form, form.scale == "counts"
        present = np.flatnonzero(form.y == form.y)[-ROWS:]
        rows = np.arange(present[0], len(form.y))
        self.scored = present[0 if self.are_counts else 1 :] - present[0]
        known = form.y[present] - form.offsets[present]
        if self.are_counts:
            self.centre, self.unit = math.log(form.y[present].mean() + 0.01), 1.0
            self.y, self.offsets = form.y[rows], form.offsets[rows] + self.centre
        else:
            self.centre, self.unit = known[0], np.std(np.diff(known)) or np.ptp(known) or 1.0
            self.y, self.offsets = (form.y[rows] - form.offsets[rows] - self.centre) / self.unit, np.zeros(len(rows))
        half = len(present) // 2
        grows = form.y[present[half:]].mean() > form.y[present[:half]].mean()
        self.fading = math.exp(-1 / (_FADING_SPANS * len(form.y))) if grows and form.scale != "levels" else 1.0
        covariates = form.covariates[rows] - form.covariates[rows].mean(axis=0)
        self.spans = np.where(covariates.any(axis=0), np.ptp(covariates, axis=0), 1.0)
        steps = np.arange(rows[0] + 1.0, len(form.y) + 1 + ahead)
        regressors = np.vstack([covariates, np.repeat(covariates[-1:], ahead, axis=0)])
        self.design = np.column_stack([*(each.design(steps) for each in form.seasons.values()), regressors])
        self.names = self._names()
        table = _COUNTS if self.are_counts else _GAUSSIAN
        self.means, self.deviations = np.array([table[name.partition(" ")[0]] for name in self.names]).T
        # Beside the noise, a shorter step has a smaller slope. Below a month, less of a change lasts, and for longer.
        brevity = 0.5 * math.log(max(form.steps_a_year / 12, 1))
        shifts = dict.fromkeys(("slope", "drift"), math.log(4 / form.steps_a_year))
        self.means += [(shifts | {"level": -brevity, "memory": brevity}).get(name, 0.0) for name in self.names]

    def _names(self) -> list[str]:
        form = self.form
        names = ["level", "slope", "damping", "drift"]
        names += [f"{kind} {season}" for season in form.seasons for kind in ("pattern", "decay")]
        names += ["dispersion"] if self.are_counts else ["change"] if form.seasons else []
        names += ["ar", "memory", "swing"] if form.has_ar else []
        return names + (["regression"] if form.covariates.size else [])

    def arguments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `dynamics`, `priors` and `noises` of `quick_filter.filtered`."""
        values = self.means + self.deviations * points
        plain = dict(zip(self.names, values.T, strict=True))
        positive = dict(zip(self.names, np.exp(values.T), strict=True))
        dynamics = np.zeros((len(points), 5))
        priors, noises = np.zeros((2, len(points), FIRST_COEFFICIENT + self.design.shape[1]))
        if self.are_counts:
            dynamics[:, 0], noises[:, 0], priors[:, 0] = positive["dispersion"], positive["level"], 4.0
        else:
            dynamics[:, 0] = 1 / (1 + positive["level"])
            noises[:, 0], priors[:, 0] = 1 - dynamics[:, 0], _VAGUE
        dynamics[:, 1], dynamics[:, 2] = 1 - 1 / (1 + positive["damping"]), self.fading
        priors[:, 1], priors[:, 2] = positive["slope"], positive["drift"]
        noises[:, 1] = positive["slope"] * (1 - dynamics[:, 1] ** 2)
        if self.form.has_ar:
            first, second = 0.999 - 0.999 / (1 + positive["memory"]), 0.999 * np.tanh(plain["swing"])
            dynamics[:, 3], dynamics[:, 4], noises[:, 3] = first * (1 - second), second, positive["ar"]
            priors[:, 3] = priors[:, 4] = positive["ar"] / ((1 - first**2) * (1 - second**2))
        column = FIRST_COEFFICIENT
        for name, own in self.form.seasons.items():
            shares = own.orders ** -plain[f"decay {name}"][:, None]
            shares *= len(own) / shares.sum(axis=1, keepdims=True)
            priors[:, column : column + len(own)] = positive[f"pattern {name}"][:, None] * shares
            if column == FIRST_COEFFICIENT and not self.are_counts:
                noises[:, column : column + len(own)] = positive["change"][:, None] * shares
            column += len(own)
        if self.form.covariates.size:
            priors[:, column:] = positive["regression"][:, None] / self.spans**2
        return dynamics, priors, noises

    def filtered(self, arguments: tuple[np.ndarray, ...], ahead: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        from smcframe_models.quick_filter import filtered  # which imports numba

        y, offsets = (np.append(each, [np.nan] * ahead) if ahead else each for each in (self.y, self.offsets))
        return filtered(y, self.design, np.nan_to_num(offsets) if ahead else offsets, self.are_counts, *arguments)

    def terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, each observation's log-likelihood, at the unit of variance that suits it; and that unit."""
        arguments = self.arguments(points)
        predicted, log_masses, _ = self.filtered(arguments)
        if self.are_counts:
            return log_masses[:, self.scored], np.ones(len(points))
        means, variances = predicted[:, :, self.scored]
        variances += arguments[0][:, :1]
        squares = (self.y[self.scored] - means) ** 2 / variances
        units = squares.sum(axis=1, keepdims=True) / len(self.scored) + 1e-12
        return -0.5 * (np.log(2 * np.pi * self.unit**2 * variances * units) + squares / units), units[:, 0]


@functools.cache
def _stencil(size: int) -> np.ndarray:
    return 1e-4 * np.eye(size + 1, size, -1)


def _corrected(curvature: np.ndarray, visited: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The curvature after BFGS updates along these points and their gradients.

    The scores' outer product overstates it if the errors have heavy tails, and the search would then creep.
    """
    for (start, before), (end, after) in itertools.pairwise(visited):
        move, change = end - start, before - after
        if move @ change > 0:
            pushed = curvature @ move
            curvature = (
                curvature + np.outer(change, change) / (move @ change) - np.outer(pushed, pushed) / (move @ pushed)
            )
    return curvature


def _climbed(posterior: _Posterior, point: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, float]:
    """The mode, by the method of Berndt, Hall, Hall and Hausman (1974); its height; its curvature; and its unit."""
    lengths = np.array([[0.25], [1.0], [2.5]])
    visited: list[tuple[np.ndarray, np.ndarray]] = []
    for remaining in range(20, -1, -1):
        terms, units = posterior.terms(point + _stencil(len(point)))
        scores = (terms[1:] - terms[0]) / 1e-4
        height = terms[0].sum() - point @ point / 2
        curvature, gradient = scores @ scores.T + np.eye(len(point)), scores.sum(axis=1) - point
        visited.append((point, gradient))
        step = np.linalg.solve(_corrected(curvature, visited[-_REMEMBERED:]), gradient)
        if not (remaining and gradient @ step > 0.1):
            break
        trials = (point + lengths * step / max(np.abs(step).max(), 1.0)).clip(-7, 7)
        heights = np.fmax(posterior.terms(trials)[0].sum(axis=1) - (trials**2).sum(axis=1) / 2, -np.inf)
        if heights.max() <= height:
            break
        point = trials[heights.argmax()]
    return point, height, curvature, units[0]


@np.errstate(all="ignore")
def fitted(form: Form, start: Mapping[str, float], ahead: int = 0) -> Fit:
    """The form at its mode. The search starts from another's `mode`, and the band is followed `ahead` steps."""
    posterior = _Posterior(form, ahead)
    point, height, curvature, unit = _climbed(posterior, np.array([start.get(name, 0.0) for name in posterior.names]))
    dynamics, priors, noises = arguments = posterior.arguments(point[None])
    (means, variances), _, last = posterior.filtered(arguments, ahead)
    if not posterior.are_counts:
        # Akaike's final prediction error. The fit has used some of the parameters, the unit, the scale and the form.
        count = len(posterior.scored)
        used = min(len(point) - np.trace(np.linalg.inv(curvature)) + 3, count / 3)
        unit *= (count + used) / (count - used)
    spreads = np.sqrt(unit * (variances[0, len(posterior.y) :] + dynamics[0, 0]))
    band = means[0, len(posterior.y) :] - np.where(np.arange(len(spreads)) < ahead / 3, 3, 2) * spreads
    unit *= posterior.unit**2
    dynamics[0, 0] *= unit
    logged = form.y[-len(posterior.y) :][posterior.scored].sum() if form.scale == "logs" else 0.0
    values = dict(zip(posterior.names, posterior.means + posterior.deviations * point, strict=True))
    return Fit(
        form,
        evidence=height - np.linalg.slogdet(curvature)[1] / 2 - logged,
        mode=dict(zip(posterior.names, point, strict=True)),
        decays={name: values[f"decay {name}"] for name in form.seasons},
        dynamics=dynamics[0],
        priors=unit * priors[0],
        noises=unit * noises[0],
        last=posterior.unit * last[0],
        lowest=posterior.centre + form.offsets.min() + posterior.unit * band.min(initial=np.inf),
    )


def averaged(fuller: Fit, plainer: Fit, share: float) -> Fit:
    """The linear model that is closest to a mixture of two nested ones, of which the fuller has this `share`.

    Its variances are the mixture's, so the term that only one has is shrunk by the doubt that it is there.
    """
    kept = np.ones(len(fuller.priors), bool)
    for name in fuller.form.seasons.keys() - plainer.form.seasons.keys():
        kept[fuller.columns(name)] = False
    priors, noises, dynamics = share * fuller.priors, share * fuller.noises, fuller.dynamics.copy()
    priors[kept] += (1 - share) * plainer.priors
    noises[kept] += (1 - share) * plainer.noises * (fuller.noises[kept] > 0)
    dynamics[:2] += (1 - share) * (plainer.dynamics - fuller.dynamics)[:2]
    last = np.where(kept, fuller.last, share * fuller.last)
    return attrs.evolve(fuller, priors=priors, noises=noises, dynamics=dynamics, last=last)


def leading(seasons: Mapping[str, Waves]) -> dict[str, Waves]:
    """The waves that a fit can take: all of a short season, and the first few of one that its rows hold twice."""
    return {
        name: own[own.orders <= (own.period if own.period <= _WHOLE else _LEADING)]
        for name, own in seasons.items()
        if len(own) and 2 * own.period <= ROWS
    }
