"""How a check ends, if it does not pass; and when a difference is more than chance."""

from __future__ import annotations

import unittest
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import stats

from smcframe.errors import SmcError

LEVEL = 1e-7
"""The chance that one family of comparisons faults a correct part."""


class ConformanceError(SmcError, AssertionError):
    """A part failed a check. From `check`, `failures` says what went wrong, by the checks' names."""

    failures: Mapping[str, str] = MappingProxyType({})

    def __str__(self) -> str:
        return BaseException.__str__(self)  # a report of every check that failed, which is not cut short


class NotApplicable(SmcError, unittest.SkipTest):
    """A check is of something that the part does not have. Test runners show it as skipped."""


def require(condition: Any, message: str) -> None:
    if not condition:
        raise ConformanceError(message)


def limit(comparisons: int, replicates: float = np.inf) -> float:
    """The standard errors that none of these comparisons should exceed."""
    return float(stats.t.isf(LEVEL / 2 / max(comparisons, 1), replicates - 1))


def mean_and_error(replicates: Any) -> tuple[Any, Any]:
    """The mean along the first axis, and its standard error."""
    values = np.asarray(replicates, np.float64)
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def worst_count(counts: np.ndarray, draws: int, chances: np.ndarray, slack: Any) -> int | None:
    """The event whose count fits its chance least, if any is beyond luck. A chance may be out by its `slack`."""
    too_many = stats.binom.sf(counts - 1, draws, np.clip(chances + slack, 0, 1))
    too_few = stats.binom.cdf(counts, draws, np.clip(chances - slack, 0, 1))
    wrong = np.flatnonzero(~(np.minimum(too_many, too_few) > LEVEL / 2 / len(counts)))
    return int(wrong[np.argmax(np.abs(counts / draws - chances)[wrong])]) if len(wrong) else None
