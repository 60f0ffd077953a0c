"""The distribution of a sum over the steps of a forecast."""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from smcframe.errors import OptionError, UnknownNameError, suggest
from smcframe.support.validation import among, fraction, whole


@attrs.frozen(eq=False, repr=False)
class Total:
    """A sum over steps, on each of a forecast's sample paths."""

    name: str
    draws: np.ndarray
    """The sum on each path: `(paths,)`, and then any axes of a vector or a field."""

    @classmethod
    def of(cls, paths: Mapping[str, np.ndarray], name: str, steps: int | slice | None) -> Total:
        if not among(name, paths):
            raise UnknownNameError(f"The forecast has nothing called {name!r}. {suggest(name, paths)}")
        length = paths[name].shape[1]
        rows = steps if isinstance(steps, slice) else slice(length if steps is None else whole("steps", steps))
        if (rows.stop or 0) > length or not range(length)[rows]:
            raise OptionError(f"steps is {steps!r}, and the forecast has {length}: give a number or a slice within it.")
        return cls(name, paths[name][:, rows].sum(axis=1, dtype=float))

    @property
    def mean(self) -> np.ndarray:
        return self.draws.mean(axis=0)

    @property
    def std(self) -> np.ndarray:
        return self.draws.std(axis=0)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """One quantile, or one for each of a list of probabilities."""
        for each in np.ravel(probability).tolist():
            fraction("The probability", each)
        return np.quantile(self.draws, np.asarray(probability), axis=0, method="inverted_cdf")

    def expected_shortfall(self, share: float = 0.05, *, upper: bool = False) -> np.ndarray:
        """The mean of the lowest `share` of the sums, or with `upper`, of the highest."""
        count = fraction("share", share) * len(self.draws)
        if count < 1:
            raise OptionError(f"A share of {share:g} of {len(self.draws):,} paths is less than one: take more paths.")
        ordered = np.sort(self.draws, axis=0)[:: -1 if upper else 1][: int(np.ceil(count))]
        return np.moveaxis(ordered, 0, -1) @ np.minimum(count - np.arange(len(ordered)), 1.0) / count

    def __repr__(self) -> str:
        mean, std = (np.array2string(each, precision=4) for each in (self.mean, self.std))
        return f"Total({self.name!r}, mean={mean}, std={std}, paths={len(self.draws)})"
