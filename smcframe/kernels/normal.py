"""The commonest distribution's two methods, each in one pass, for models that run as NumPy.

An argument is a float or a contiguous float64 array as long as `out`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from smcframe.kernels.elementary import emit_log
from smcframe.kernels.ir import WIDE, Column, Value, inline, load, loop, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.philox import normal_runs

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_SCORING_LANES = 32 if WIDE else 16


def _emit_sample(key: Value, step: Value, draw: Value, start: Value, loc: Any, scale: Any, out: Column) -> None:
    with normal_runs(key, step, draw, start, out) as (offset, normal):
        centre, spread = (load(each, offset, normal.lanes) for each in (loc, scale))
        out.store(offset, centre + where(spread >= 0.0, spread, math.nan) * normal)


def _emit_log_prob(value: Any, loc: Any, scale: Any, out: Column) -> None:
    with loop(out.size.constant(0), out.size, _SCORING_LANES) as offset:
        x, centre, spread = (load(each, offset, _SCORING_LANES) for each in (value, loc, scale))
        z = (x - centre) / spread
        log_prob = (-0.5 * z * z - _HALF_LOG_TWO_PI) - emit_log(where(spread == 0.0, 1.0, spread))
        out.store(offset, log_prob.spread(_SCORING_LANES))


_sample, _log_prob = inline(_emit_sample, "iiiippc->"), inline(_emit_log_prob, "pppc->")


@kernel
def normal_sample(key: int, step: int, draw: int, start: int, loc: Any, scale: Any, out: np.ndarray) -> None:
    _sample(key, step, draw, start, loc, scale, out)


@kernel
def normal_log_prob(value: Any, loc: Any, scale: Any, out: np.ndarray) -> None:
    _log_prob(value, loc, scale, out)
