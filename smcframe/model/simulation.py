"""Series drawn from a model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from smcframe.data.convert import blank_series
from smcframe.errors import OptionError
from smcframe.model.base import Model
from smcframe.model.rng import Batch, Randomness, checked_seed
from smcframe.model.signature import visible
from smcframe.model.validate import validate_model


@attrs.frozen(eq=False, repr=False)
class Simulation:
    """One simulated series, time first. It unpacks as `states, observations`."""

    states: dict[str, np.ndarray]
    """The components and derived values, one row an observation."""
    observations: Any
    """An array, or a mapping of them if the model names its columns: ready for `Pipeline.run`."""
    initial: dict[str, np.ndarray]
    """x0."""
    times: np.ndarray
    seed: int

    def __iter__(self) -> Iterator[Any]:
        return iter((self.states, self.observations))

    def __repr__(self) -> str:
        return f"Simulation(steps={len(self.times)}, states={list(self.states)}, seed={self.seed})"


def simulate(
    model: Model,
    steps: int,
    seed: int | None = None,
    *,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Simulation:
    """Draws states and observations for `steps` steps."""
    if not isinstance(model, Model):
        raise OptionError(f"simulate was given {model!r}: give an instance of a model, such as MyModel().")
    dynamics, series = validate_model(model, blank_series(steps, times, t0, covariates))
    # A stream of its own, or a filter with the same seed would hold the true path among its particles.
    batch = Batch(Randomness(checked_seed(seed), ("simulation",)), 0, 1)
    states, observations = [], []
    with np.errstate(all="ignore"):
        x = first = dynamics.initial(series.moment(0), batch)
        for t in range(1, len(series) + 1):
            moment = series.moment(t)
            x = dynamics.transition(x, moment, batch)
            states.append(visible(x) | dynamics.derived(x, moment, batch))
            observations.append(dynamics.observe(x, moment, batch))
    y = _time_first(observations)
    return Simulation(
        _time_first(states),
        y if dynamics.signature.named_outputs else y.popitem()[1],
        {name: array[..., 0] for name, array in visible(first).items()},
        series.times,
        batch.randomness.seed,
    )


def _time_first(rows: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.stack([row[name][..., 0] for row in rows]) for name in rows[0]}
