"""Series drawn from a model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from smcframe.data.convert import blank_series
from smcframe.data.series import Series
from smcframe.errors import OptionError, TooLargeError
from smcframe.model.base import Model
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch, Randomness, checked_seed
from smcframe.model.signature import visible
from smcframe.model.validate import validate_model
from smcframe.support.memory import available_memory, size_in_words
from smcframe.support.validation import whole

_ALWAYS_FITS = 2**27


@attrs.frozen(eq=False, repr=False)
class Simulation:
    """One simulated series, time first; or several, with an axis of paths before that.

    It unpacks as `states, observations`.
    """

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
    paths: int | None = None,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Simulation:
    """Draws states and observations for `steps` steps. With `paths`, it draws so many independent series."""
    if not isinstance(model, Model):
        raise OptionError(f"simulate was given {model!r}: give an instance of a model, such as MyModel().")
    dynamics, series = validate_model(model, blank_series(steps, times, t0, covariates))
    count = 1 if paths is None else checked_paths(paths, dynamics, len(series))
    # A stream of its own, or a filter with the same seed would hold the true path among its particles.
    batch = Batch(Randomness(checked_seed(seed), ("simulation",)), 0, count)
    with np.errstate(all="ignore"):
        first = dynamics.initial(series.moment(0), batch)
    initial = {name: np.moveaxis(array, -1, 0) for name, array in visible(first).items()}
    states, y = sample_paths(dynamics, first, series, batch)
    if paths is None:
        states, y, initial = ({name: a[0, ...] for name, a in each.items()} for each in (states, y, initial))
    observations = y if dynamics.signature.named_outputs else y.popitem()[1]
    return Simulation(states, observations, initial, series.times, batch.randomness.seed)


@np.errstate(all="ignore")
def sample_paths(dynamics: Dynamics, x: Arrays, series: Series, batch: Batch) -> tuple[Arrays, Arrays]:
    """From each particle of `x`, the states and the observations at the steps of a series: `(paths, steps, ...)`."""
    states, observations = [], []
    for row in range(len(series)):
        moment = series.moment(series.offset + row + 1)
        x = dynamics.transition(x, moment, batch)
        states.append(visible(x) | dynamics.derived(x, moment, batch))
        observations.append(dynamics.observe(x, moment, batch))
    return _paths_first(states), _paths_first(observations)


def checked_paths(given: int, dynamics: Dynamics, steps: int) -> int:
    """A number of paths that fits in memory."""
    count, signature = whole("The number of paths", given), dynamics.signature
    size = 16 * steps * (signature.width + sum(each.width for each in (signature.carried | signature.derived).values()))
    if count * size > _ALWAYS_FITS and count * size > (available := available_memory()):
        raise TooLargeError(
            f"{count:,} paths need about {size_in_words(count * size)}, and {size_in_words(available)} is "
            f"available: ask for {available // size:,} or fewer."
        )
    return count


def _paths_first(rows: list[Arrays]) -> Arrays:
    return {name: np.stack([np.moveaxis(row[name], -1, 0) for row in rows], axis=1) for name in rows[0]}
