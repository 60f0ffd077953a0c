"""Whether an ensemble's spread is true to its errors, from what its method recorded at each step.

`error` and `spread` are root mean squares over the observed columns, in units of their noise: of the observations less
the members' mean prediction, and of the deviation that the members and the noise predict for that. `ranks` counts how
often an observation had each rank among the members' own draws of it (Hamill, 2001).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from smcframe.result.data import ResultData

_SURE = 4.0
"""The standard errors by which a figure must be off, besides being off by enough to matter."""
_MORE = 'Use more members, or inflation="adaptive", or .method("letkf") with a shorter radius.'


def is_checked(result: ResultData) -> bool:
    return all(("diagnostics", name) in result.columns for name in ("error", "spread", "ranks"))


def findings(result: ResultData) -> Iterator[tuple[str, str]]:
    """The kind and the message of each."""
    if (replaced := np.nansum(result.columns.get(("diagnostics", "replaced"), 0))) > 0:
        yield (
            "replaced",
            f"A member failed and was replaced {replaced:.0f} time(s). If the model fails only in some states, the "
            "estimates are biased away from those.",
        )
    if not is_checked(result):
        return
    steps = np.flatnonzero(np.isfinite(result.diagnostics["error"]))
    later = steps[len(steps) // 2 :]  # the first steps may still show the prior
    ranks = result.diagnostics["ranks"][later]
    counts = ranks.sum(axis=1)
    if (total := counts.sum()) < 20:
        return
    ratio = math.sqrt(counts @ (result.diagnostics["error"] / result.diagnostics["spread"])[later] ** 2 / total)
    if abs(math.log(ratio or 1e-300)) > max(math.log(1.15), _SURE / math.sqrt(2 * total)):
        fact = f"In the later half of the run, the errors of the predictions are {ratio:.2g} times their spread"
        if ratio > 1:
            yield "spread", f"{fact}, so the members are too close together, and may have lost the state. {_MORE}"
        else:
            yield "spread", f"{fact}, so the bands are wider than need be. Lower the inflation, or the model's noise."
    yield from _of_ranks(ranks.sum(axis=0), total)


def _of_ranks(histogram: np.ndarray, total: float) -> Iterator[tuple[str, str]]:
    bins = len(histogram)
    outer = max(bins // 10, 1)
    expected = outer / bins
    low, high = histogram[:outer].sum() / total, histogram[-outer:].sum() / total
    allowed = max(0.5 * expected, _SURE * math.sqrt(expected / total))
    if max(abs(low - expected), abs(high - expected)) <= allowed:
        return
    if abs(low - high) > 1.5 * allowed:
        shape, remedy = (
            "slopes",
            f"The predictions run too {'high' if low > high else 'low'}: look for a bias in the model.",
        )
    elif low + high > 2 * expected:
        shape, remedy = "is U-shaped", f"The members are too close together. {_MORE}"
    else:
        shape, remedy = "is domed", "The members are too far apart: lower the inflation, or the model's noise."
    yield (
        "ranks",
        f"The rank histogram {shape}: {low:.0%} of the later observations have its lowest ranks and {high:.0%} its "
        f"highest, where {expected:.0%} each is right. {remedy}",
    )
