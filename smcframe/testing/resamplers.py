"""The checks of a resampler."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from smcframe import Pipeline, Resampler, bind
from smcframe.parts import weigh
from smcframe.testing.outcomes import limit, mean_and_error, require
from smcframe.testing.runs import RunSubject, started
from smcframe.testing.subject import unchanged

_FEW = np.array([0.06, 0.47, 0.03, 0.27, 0.17])
"""No multiple of these by a size below is nearly whole, so no count is a rare event."""


def _awkward() -> Iterator[tuple[str, np.ndarray, int]]:
    rng = np.random.default_rng(0)
    yield "one particle", np.ones(1), 1
    yield "equal weights", np.ones(49), 49
    yield "all the weight on the first particle", np.eye(7)[0], 7
    yield "all the weight on the last particle", np.eye(7)[-1], 7
    yield "zero weights at both ends and between", np.array([0, 0, 1, 0, 2, 4, 0.0]), 7
    yield "weights that span 300 powers of ten", 10.0 ** -np.arange(0, 301, 20), 16
    yield "fewer offspring than particles", rng.random(30), 10
    yield "uneven weights", rng.exponential(size=1000) ** 3, 1000


class ResamplerSubject(RunSubject):
    names = ("shapes", "seeding", "purity", "pickling", "options", "workers", "unbiased")

    def using(self, part: Resampler, pipeline: Pipeline) -> Pipeline:
        if part.sort_by is not None and self.given.model is None:  # it names a component of some other model
            part = bind(part, {"sort_by": "x"})
        return pipeline.resampler(part).resample_below(1)

    def numbers(self, part: Resampler, seed: int) -> Mapping[Any, Any]:
        return {"ancestors": part.ancestors(_FEW.copy(), 5, np.random.default_rng(seed)), **super().numbers(part, seed)}

    def shapes(self) -> None:
        rng = np.random.default_rng(self.given.seed)
        for what, weights, size in _awkward():
            for _ in range(20):
                found = np.asarray(self.part.ancestors(weights / weights.sum(), size, rng))
                require(
                    found.shape == (size,) and found.dtype.kind in "iu",
                    f"For {what}, it gave {found.dtype} of shape {found.shape}: return {size} integer indices.",
                )
                require(
                    0 <= found.min() <= found.max() < len(weights),
                    f"For {what}, it gave indices from {found.min()} to {found.max()}, of {len(weights)} particles.",
                )
                require(weights[found].all(), f"For {what}, it chose a particle whose weight is zero.")
        super().shapes()

    def purity(self) -> None:
        with unchanged(weights := _FEW.copy(), "The array of weights", "Work on a copy."):
            self.part.ancestors(weights, 5, np.random.default_rng(self.given.seed))
        super().purity()

    def unbiased(self) -> None:
        """Few particles show a bias of rounding, and many show one that is slight but has a trend."""
        rng = np.random.default_rng(self.given.seed)
        many = np.random.default_rng(0).exponential(size=1000)
        for weights, size, repeats in ((_FEW, 5, 8000), (_FEW[::-1], 3, 8000), (many / many.sum(), 1000, 1000)):
            _require_expected(
                weights, [self.part.ancestors(weights.copy(), size, rng) for _ in range(repeats * self.given.effort)]
            )
            if size == len(weights) and type(self.part).select is not Resampler.select:
                _require_expected(weights, self._selected(weights, repeats * self.given.effort // 2))

    def _selected(self, weights: np.ndarray, repeats: int) -> list[np.ndarray]:
        """Ancestors as a run gets them, which need not be through `ancestors`."""
        problem = self.problems[0]
        with started(self.using(self.part, problem.pipeline(len(weights), self.given.seed)), problem) as run:
            context = run.context
            weighed = weigh(np.log(weights), context.share)
            return [
                context.resampler.select(run.state.cloud.arrays, weighed, t, context).ancestors
                for t in range(1, repeats + 1)
            ]


def _require_expected(weights: np.ndarray, draws: list[np.ndarray]) -> None:
    groups = _groups(weights)
    repeats, size = np.shape(draws)
    members = np.array(list(groups.values()), np.float64)
    counts = np.array([np.bincount(ancestors, minlength=len(weights)) for ancestors in draws])
    mean, error = mean_and_error(counts @ members.T)
    expected = size * members @ weights
    # No whole number with this mean varies less. The floor also covers a rounding that is seldom seen.
    least = np.sqrt(np.maximum(expected % 1 * (1 - expected % 1), 0.05) / repeats)
    scores = np.abs(mean - expected) / np.maximum(error, least)
    worst = int(np.argmax(scores))
    require(
        scores[worst] <= limit(len(groups), repeats),
        f"Of {size} offspring, {list(groups)[worst]} of {len(weights)} particles got {mean[worst]:.5g} ± "
        f"{error[worst]:.2g} on average, where the weights call for {expected[worst]:.5g}.",
    )


def _groups(weights: np.ndarray) -> dict[str, np.ndarray]:
    count = len(weights)
    if count < 10:
        return {f"number {index}": row for index, row in enumerate(np.eye(count))}
    ranks, places = weights.argsort().argsort() / count, np.arange(count) / count
    return {
        "the lightest tenth": ranks < 0.1,
        "the lighter half": ranks < 0.5,
        "the heaviest tenth": ranks >= 0.9,
        "the first tenth": places < 0.1,
        "the first half": places < 0.5,
        "the last tenth": places >= 0.9,
    }
