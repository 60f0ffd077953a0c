"""Which components to draw, and whether the data belong on the same axes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.errors import NotKeptError, OptionError, SmcError
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.step import Step
from smcframe.model.validate import validate_model
from smcframe.result.data import ResultData
from smcframe.result.plotting import angles
from smcframe.result.roles import Roles
from smcframe.result.summary import Summary, scalars
from smcframe.result.tables import chosen, main_stage
from smcframe.support.circle import near
from smcframe.support.validation import among

_PROBES = 64


def checked(result: ResultData) -> ResultData:
    if not isinstance(result, ResultData):
        raise OptionError(f"This plot takes a Result, and was given {type(result).__name__}.")
    if not len(result):
        raise NotKeptError("This result has no steps yet, so there is nothing to draw.")
    return result


def summary_of(result: ResultData, stage: str | None) -> Summary:
    checked(result)
    wanted: Any = (main_stage(result) or "filtered") if among(stage, (None, "")) else stage
    return getattr(result, chosen("stage", [wanted], ("predicted", "filtered", "smoothed"))[0])


def rows_of(summary: Summary, names: Iterable[str]) -> list[str]:
    """The names, with each vector replaced by its rows."""
    return [row for name in names for row, _ in scalars(name, summary.mean(name))]


def ordinary(result: ResultData, summary: Summary) -> list[str]:
    """The components and derived values that are neither parameters, regimes nor bookkeeping."""
    roles = Roles.of(result)
    indicators = [f"{switch}.{label}" for switch, labels in roles.regimes.items() for label in labels]
    special = {*roles.parameters, *roles.regimes, *indicators, *roles.minor}
    return [name for name in summary.names if name not in special]


def leading(result: ResultData, summary: Summary) -> str:
    """The fitted value, or else what follows the data, or else the first component."""
    fitted = Roles.of(result).fitted
    if fitted in summary.names:
        return fitted
    rows = rows_of(summary, ordinary(result, summary) or summary.names)
    if not rows:
        raise NotKeptError("This run summarised no component: name some in .summaries(components=[...]).")
    return next((row for row in rows[:50] if match(result, summary, row)), rows[0])


@attrs.frozen
class Match:
    """The column of the data that a component follows, and whether it does so through the model's link."""

    column: int
    linked: bool


def match(result: ResultData, summary: Summary, name: str) -> Match | None:
    roles = Roles.of(result)
    linked = name in (roles.fitted, *roles.terms) and (roles.link, roles.multiplier) != ("identity", 1)
    if name == roles.fitted and result.series.values.shape[1] == 1:
        return Match(0, linked)
    if name in (*roles.parameters, *roles.regimes):
        return None
    centre = roles.on_data_scale(summary.mean(name), result) if linked else summary.mean(name)
    columns = list(result.series.values.T)
    if angles.is_angle(result, name):
        centre = near(centre, angles.middle(centre))
        columns = [near(each, centre) if angles.is_circular(result, at) else each for at, each in enumerate(columns)]
    scores = np.array([_agreement(centre, column) for column in columns])
    if scores.max() > 0 and name not in (roles.fitted, *roles.terms):
        reached = _reached_columns(result, name)
        scores *= _is_closest(result, summary, scores) if reached is None else reached
    return Match(int(np.argmax(scores)), linked) if scores.max() > 0 else None


def _reached_columns(result: ResultData, name: str) -> np.ndarray | None:
    """For each column, whether the model's observation of it moves with this row of the state, if that can be told."""
    if result.model is None:
        return None
    with contextlib.suppress(SmcError), np.errstate(all="ignore"):
        dynamics, series = validate_model(result.model, result.series)
        batch = Batch(Randomness(0), 0, _PROBES)
        x = dynamics.initial(series.moment(0), batch)
        shifted = {key: array.copy() for key, array in x.items()}
        rows = {row: values for key, array in shifted.items() for row, values in scalars(key, array.T)}
        if name not in rows or rows[name].dtype.kind != "f":
            return None
        rows[name] += 1e-3 * (1 + np.abs(rows[name]))
        steps = np.unique(np.linspace(1, len(series), 8).astype(int)).tolist()
        moved = [
            _centres(dynamics, x, series.moment(t), batch) - _centres(dynamics, shifted, series.moment(t), batch)
            for t in steps
        ]
        reached = np.any(np.abs(moved) > 0, axis=(0, 2))
        return None if np.isnan(moved).all() or dynamics.signature.uses & {"previous", "previous_y"} else reached
    return None


def _centres(dynamics: Dynamics, x: Arrays, moment: Moment, batch: Batch) -> np.ndarray:
    """Each column's value with no noise, for each particle."""
    distributions = dynamics.distributions(Step(dynamics, "observation", x, moment, batch))
    outputs = dynamics.signature.outputs
    centres = {name: each.mean if each.discrete else each.centre for name, each in distributions.items()}
    return np.vstack([np.broadcast_to(each, (*outputs[name].rows, batch.size)) for name, each in centres.items()])


def _is_closest(result: ResultData, summary: Summary, scores: np.ndarray) -> np.ndarray:
    """For each column, whether no other row follows it better. A neighbour of what is observed follows it too."""
    means = [values for name in summary.names for _, values in scalars(name, summary.mean(name))]
    return np.array(
        [
            score > 0 and all(_agreement(each, column) <= score + 1e-9 for each in means)
            for score, column in zip(scores, result.series.values.T, strict=True)
        ]
    )


def _agreement(centre: np.ndarray, data: np.ndarray) -> float:
    """The share of the data's variance that a curve explains as it stands, or 0 if it is on another scale."""
    both = np.isfinite(centre) & np.isfinite(data)
    centre, data = centre[both], data[both]
    if len(data) < 2 or not data.var() or not centre.var():
        return 0.0
    with np.errstate(all="ignore"):
        slope = np.cov(centre, data, bias=True)[0, 1] / centre.var()
        explained = 1 - np.mean((data - centre) ** 2) / data.var()
    # A smooth estimate swings less than its data do, but then it explains little of them.
    steepest = 1.35 if np.corrcoef(centre, data)[0, 1] > 0.9 and len(data) > 20 else np.inf
    centred = abs(np.mean(data - centre)) < (0.25 + 1 / len(data) ** 0.5) * data.std()
    return float(explained) if centred and 0.7 < slope < steepest else 0.0
