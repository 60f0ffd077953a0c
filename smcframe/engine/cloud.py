"""The particles at the stages of a step. Their arrays are never written to once made."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.partition import Share
from smcframe.engine.weights import Weights, weigh
from smcframe.model.signature import Component

Arrays = dict[str, np.ndarray]


@attrs.define(eq=False)
class Cloud:
    """One worker's weighted particles after the observation at step `t`, and before any resampling."""

    t: int
    arrays: Arrays
    """The components, and hidden arrays whose names begin with `~`."""
    weights: Weights
    lineage: Lineage | None = None
    """Where in the cloud before each particle came from, or None if it kept its place."""


def as_words(cloud: Cloud, carried: Mapping[str, Component]) -> np.ndarray:
    """The bits of a cloud's rows and then its log-weights, as one array of floats. `Many.clouds` holds these."""
    log = cloud.weights.log
    return np.vstack([*(cloud.arrays[name].reshape(-1, len(log)).view(np.float64) for name in carried), log])


def from_words(t: int, words: np.ndarray, carried: Mapping[str, Component], share: Share) -> Cloud:
    parts = np.split(words, np.cumsum([form.width for form in carried.values()]))
    forms = zip(carried.items(), parts, strict=False)
    arrays: Arrays = {name: part.view(form.dtype).reshape(*form.rows, -1) for (name, form), part in forms}
    return Cloud(t, arrays, weigh(words[-1], share))


class Source(NamedTuple):
    """Where the parents of some places are: that of place p is at `picks[p] - first`, or else at `p - first`."""

    places: slice
    arrays: Arrays
    picks: np.ndarray | None = None
    first: int = 0

    def within(self, low: int, high: int) -> tuple[int, int]:
        return max(low, self.places.start), min(high, self.places.stop)

    def fetched(self, low: int, high: int) -> Arrays:
        if self.picks is None:
            return {name: array[..., low - self.first : high - self.first] for name, array in self.arrays.items()}
        picks = self.picks[low:high] - self.first if self.first else self.picks[low:high]
        return {name: array.take(picks, -1, None, "clip") for name, array in self.arrays.items()}


@attrs.define(eq=False)
class Parents:
    """What a proposal moves: the particles that were chosen from the cloud before, and their log-weights."""

    sources: list[Source]
    """In the order of their places, which they cover. A block fetches its own parents, in cache."""
    log_weights: np.ndarray | None
    """With `shift` added, these carry over to the offspring. None stands for zeros."""
    shift: float
    lineage: Lineage | None

    def part(self, part: slice) -> Arrays:
        """The parents of some of this worker's particles."""
        low, high, _ = part.indices(self.sources[-1].places.stop)
        if len(self.sources) == 1:
            return self.sources[0].fetched(low, high)
        spans = ((source, *source.within(low, high)) for source in self.sources)
        found = [source.fetched(start, stop) for source, start, stop in spans if start < stop]
        if len(found) == 1:
            return found[0]
        return {name: np.concatenate([each[name] for each in found], -1) for name in found[0]}

    def weighted(self, log_weights: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """A move's own log-weights, plus those that carry over."""
        return log_weights if self.log_weights is None else (self.log_weights[part] + self.shift) + log_weights


@attrs.frozen(eq=False)
class Gaussian:
    """Says that each particle holds a normal distribution of some values, and not a point."""

    names: tuple[str, ...]
    """The values whose arrays are means. The covariance has their rows, in this order."""
    covariance: np.ndarray
    """Shape `(d, d, particles)`."""


@attrs.define(eq=False)
class Sample:
    """A weighted sample of named values: what is summarised."""

    values: Mapping[str, np.ndarray]
    weights: Weights
    gaussian: Gaussian | None = None
