"""The mean, the deviation and the quantiles of weighted values, with the same bits on any workers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from smcframe.engine.summaries import members
from smcframe.engine.summaries.moments import as_rows
from smcframe.engine.summaries.quantiles import Row, Survey
from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import quantiles as kernels

BATCH = 8
"""The rows that share their rounds of messages. More would save little, and each needs memory for its bins."""


def described(parts: Sequence[tuple[np.ndarray, Weights]], probabilities: np.ndarray) -> list[np.ndarray]:
    """For each array of values and its weights, a table: for each row, its mean, its deviation and its quantiles."""
    tables = []
    for share, group in itertools.groupby(parts, lambda part: part[1].share):
        if share.is_ensemble:
            tables += [members.described(values, share, probabilities) for values, _ in group]
        elif share.undivided:  # the same bits, in one call
            for values, weights in group:
                told = weights.values, weights.total, share.scale, share.block, probabilities
                tables.append(kernels.describe(as_rows(values), *told))
        else:
            arrays = [(values.reshape(-1, share.size), weights) for values, weights in group]
            rows = (Row(np.ascontiguousarray(row, np.float64), weights) for array, weights in arrays for row in array)
            lines = _lines(rows, probabilities)
            tables += [np.array(list(itertools.islice(lines, len(array)))) for array, _ in arrays]
    return tables


def _lines(rows: Iterator[Row], probabilities: np.ndarray) -> Iterator[np.ndarray]:
    """A second pass, about the mean, corrects its rounding, and bins the values while they are in cache."""
    while batch := list(itertools.islice(rows, BATCH)):
        centres, squares = _averages(Survey(batch, [0.0] * len(batch)), batch)
        spreads = np.sqrt(abs(squares - centres * centres)) + kernels.LEAST_SPREAD * abs(centres)
        survey = Survey(batch, centres.tolist(), spreads.tolist() if len(probabilities) else None)
        errors, squares = _averages(survey, batch)
        table = np.empty((len(batch), 2 + len(probabilities)))
        variances = np.fmin(squares - errors * errors, np.inf)  # NaN comes only from an overflow
        table[:, 0], table[:, 1] = centres + errors, np.sqrt(np.maximum(variances, 0.0))
        if len(probabilities):
            table[:, 2:] = survey.quantiles(probabilities)
        yield from table


def _averages(survey: Survey, rows: list[Row]) -> np.ndarray:
    return rows[0].weights.share.sum(survey.sums.T) / [weights.total for _, weights in rows]
