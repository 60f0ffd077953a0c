"""Circular means, deviations and quantiles. `engine/summaries/circular.py` has the formulas.

The sines are vector code, and a run of steps takes one call, which is several times as fast as NumPy.
"""

from __future__ import annotations

import math

import numpy as np

from smcframe.kernels.ir import REGISTER, Column, inline, loop
from smcframe.kernels.jit import kernel
from smcframe.kernels.quantiles import describe_many
from smcframe.kernels.trigonometry import emit_cos, emit_sin

_TURN = 2 * math.pi
_LANES = 2 * REGISTER
_LEAST_SQUARE = 1e-32
"""An R² below this is rounding."""


def _emit_directions(angles: Column, sines: Column, cosines: Column) -> None:
    with loop(angles.size.constant(0), angles.size, _LANES) as offset:
        own = angles.load(offset, _LANES)
        sines.store(offset, emit_sin(own))
        cosines.store(offset, emit_cos(own))


_directions = inline(_emit_directions, "ccc->")


@kernel
def directions(rows: np.ndarray, out: np.ndarray) -> None:
    """The sines of the rows, and under them their cosines."""
    _directions(rows, out[: len(rows)], out[len(rows) :])


@kernel
def resultants(table: np.ndarray, within: np.ndarray, out: np.ndarray) -> None:
    """From the mean and the deviation of each row of `directions`, the circular ones. `within` is added to 1 - R²."""
    for row in range(len(out)):
        sine, cosine = table[row], table[len(out) + row]
        # The variances of the sine and the cosine add up to 1 - R², and keep their digits when R is close to 1.
        spread, square = sine[1] ** 2 + cosine[1] ** 2 + within[row], sine[0] ** 2 + cosine[0] ** 2
        out[row, 0] = math.atan2(sine[0], cosine[0])
        out[row, 1] = math.sqrt(-math.log1p(-spread) if spread < 0.5 else -math.log(max(square, _LEAST_SQUARE)))


@kernel
def describe_angles(
    rows: np.ndarray, weights: np.ndarray, totals: np.ndarray, scale: float, block: int, probabilities: np.ndarray
) -> np.ndarray:
    """`describe_many`, for angles."""
    steps, count, size = rows.shape
    out, within = np.empty((steps, count, 2 + len(probabilities))), np.zeros(count)
    parts, turned = np.empty((1, 2 * count, size)), np.empty((1, count, size))
    for step in range(steps):
        own = min(step, len(weights) - 1)
        weighed = weights[own : own + 1], totals[own : own + 1], scale, block
        directions(rows[step], parts[0])
        resultants(describe_many(parts, *weighed, probabilities[:0])[0], within, out[step])
        if len(probabilities):
            for row in range(count):
                angles, mean, near = rows[step, row], out[step, row, 0], turned[0, row]
                for at in range(size):
                    near[at] = angles[at] + _TURN * np.rint((mean - angles[at]) / _TURN)
            table = describe_many(turned, *weighed, probabilities)[0]
            for row in range(count):
                for at in range(2, table.shape[1]):
                    out[step, row, at] = table[row, at]
    return out
