"""Quantiles of an exact result that were not asked for when it was made."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from smcframe.kernels.lazy import special
from smcframe.result.summary import Summary


@attrs.frozen
class LaterQuantiles:
    """They follow from the mean and the deviation of a normal or log-normal value. Any other is worked out again."""

    is_gaussian: bool
    """Whether the method is one of the Kalman filters."""
    again: Callable[[tuple[float, ...]], Summary] | None
    """The same stage with other quantiles, if the model is at hand."""

    def __reduce__(self) -> tuple[type, tuple[bool, None]]:
        """A pickled summary leaves the result and its model behind."""
        return type(self), (self.is_gaussian, None)

    def __call__(self, summary: Summary, name: str, probabilities: list[float]) -> np.ndarray | None:
        if self.is_gaussian and set(summary.probabilities) - {0.5}:
            mean, std, kept = summary.mean(name)[..., None], summary.std(name)[..., None], summary.quantile(name)
            for family in (_normal, _log_normal):
                with np.errstate(all="ignore"):
                    if np.all(np.abs(family(mean, std, summary.probabilities) - kept) <= 1e-9 * (np.abs(kept) + std)):
                        return family(mean, std, probabilities)
        if self.again is None:
            return None
        return self.again(tuple(sorted(set(probabilities)))).quantile(name, probabilities)


def _normal(mean: np.ndarray, std: np.ndarray, probabilities: list[float] | tuple[float, ...]) -> np.ndarray:
    return mean + np.where(std > 0, std * special.ndtri(probabilities), 0.0)


def _log_normal(mean: np.ndarray, std: np.ndarray, probabilities: list[float] | tuple[float, ...]) -> np.ndarray:
    variance = np.log1p(np.square(std / mean))
    return np.exp(_normal(np.log(mean) - variance / 2, np.sqrt(variance), probabilities))
