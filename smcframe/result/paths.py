"""Sample paths: the trajectories of a run, and the paths of a forecast.

Trajectories come from the plain arrays that a smoother leaves in a result's extras, in one of two forms.

- Equally weighted paths: `("paths", name)`, of shape `(steps, paths)` or `(steps, d, paths)`. They may be
  cut along time into several arrays, `("paths", name, first step)`.
- A tree: `("paths", name)` holds its nodes' values, and `("ancestry", "parents")` their parents. Its last
  nodes are the last step's particles, with `("ancestry", "log weights")`.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from smcframe.errors import NotKeptError, TooLargeError, UnsupportedError, warn
from smcframe.model.overflow import Overflowing
from smcframe.model.rng import Batch, Randomness, checked_seed
from smcframe.model.simulation import checked_paths, sample_paths
from smcframe.model.validate import validate_model
from smcframe.result.data import ForecastData, ResultData
from smcframe.support.memory import available_memory, size_in_words
from smcframe.support.validation import whole

Paths = dict[str, np.ndarray]
_PARENTS, _LOG_WEIGHTS = ("ancestry", "parents"), ("ancestry", "log weights")
_MOST_BY_DEFAULT = 1000
_ALWAYS_FITS = 2**27


def trajectories(result: ResultData, n: int | None) -> Paths:
    """See `Result.trajectories`. The seed fixes them, and a larger `n` begins with the same ones."""
    n = None if n is None else whole("The number of trajectories", n)
    if "method" in result.settings and "particles" not in result.settings:
        if result.forecaster is None:
            raise UnsupportedError("Exact trajectories need the model: load the result with smc.load(path, model=...).")
        return result.forecaster.trajectories(result, n or _MOST_BY_DEFAULT)  # type: ignore[attr-defined]
    randomness = Randomness(result.seed or 0, tuple(result.settings.get("stream", ())))
    draw = _from_tree if _PARENTS in result.extras else _from_paths
    return draw(result, _stored(result), n, randomness.generator("trajectories", 0))


def forecast_paths(forecast: ForecastData, n: int, seed: int | None) -> Paths:
    """See `Forecast.paths`. Each path starts from a draw of the last filtered state, and follows the model."""
    result = forecast.result
    if result is None or result.model is None or result.forecaster is None:
        raise UnsupportedError("Paths need the model: load the result with smc.load(path, model=...).")
    past, ahead = result.series, forecast.series
    plain, _ = validate_model(result.model, past.leading_to(ahead), "approximation" in result.settings)
    dynamics = Overflowing(plain.model, plain.signature)
    stream = (*result.settings.get("stream", ()), "forecast paths")
    randomness = Randomness((result.seed or 0) if seed is None else checked_seed(seed), stream)
    batch = Batch(randomness, 0, checked_paths(n, dynamics, len(ahead)))
    with np.errstate(all="ignore"):
        x = result.forecaster.last_states(result, ahead, batch)  # type: ignore[attr-defined]
    missing = np.full((len(ahead), past.values.shape[1]), np.nan)
    unobserved = attrs.evolve(ahead, values=missing, names=past.names, after_missing=past.ends_missing)
    states, observed = sample_paths(dynamics, x, unobserved, batch)
    for name, moment in list(dynamics.overflows.items())[:1]:
        warn(f"Some paths of {name!r} overflow from {moment} on, and are infinite or NaN there: forecast fewer steps.")
    columns = (each for array in observed.values() for each in np.moveaxis(np.atleast_3d(array), -1, 0))
    observed |= dict(zip(past.columns, columns, strict=False))
    return states | {f"observed {name}" if name in states else name: array for name, array in observed.items()}


def _stored(result: ResultData) -> dict[str, list[np.ndarray]]:
    keys = [key for key in result.extras if key[0] == "paths"]
    if not keys and "approximation" in result.settings:
        raise NotKeptError(f"The method {result.settings['method']} keeps no trajectories: use a particle filter.")
    if not keys:
        raise NotKeptError(
            'This result has no trajectories: run with .smoother("backward-simulation"), or with '
            '.smoother("stored-path"), which works on any model.'
        )
    stored: dict[str, list[np.ndarray]] = {}
    for key in sorted(keys, key=lambda key: tuple(map(int, key[2:]))):
        stored.setdefault(key[1], []).append(np.asarray(result.extras[key]))
    return stored


def _from_paths(
    result: ResultData, stored: dict[str, list[np.ndarray]], n: int | None, rng: np.random.Generator
) -> Paths:
    held = next(iter(stored.values()))[0].shape[-1]
    count = _count(n, held, sum(part.size for parts in stored.values() for part in parts) // held)
    if held < min(count, result.settings.get("particles", 0)):
        simulated = (result.settings.get("smoother") or {}).get("name") == "backward-simulation"
        remedy = f'with .smoother("backward-simulation", trajectories={count})' if simulated else "with other seeds too"
        warn(f"This result keeps {held:,} paths, so the {count:,} trajectories repeat them: for more, run {remedy}.")
    picks = np.resize(rng.permutation(held), count)
    return {
        name: np.concatenate([np.moveaxis(part, -1, 0)[picks] for part in parts], axis=1)
        for name, parts in stored.items()
    }


def _from_tree(
    result: ResultData, stored: dict[str, list[np.ndarray]], n: int | None, rng: np.random.Generator
) -> Paths:
    parents, log_weights = np.asarray(result.extras[_PARENTS]), np.asarray(result.extras[_LOG_WEIGHTS])
    width = sum(math.prod(values.shape[:-1]) for (values,) in stored.values())
    count = _count(n, len(log_weights), len(result) * (width + 1))
    running = np.cumsum(np.exp(log_weights - log_weights.max()))
    latest = np.searchsorted(running, (1 - rng.random(count)) * running[-1]) - len(running)
    nodes = np.empty((count, len(result)), np.int64)
    for row in reversed(range(len(result))):
        nodes[:, row] = latest
        latest = parents[latest]
    return {name: np.moveaxis(values, -1, 0)[nodes] for name, (values,) in stored.items()}


def _count(n: int | None, held: int, numbers: int) -> int:
    """How many trajectories to give, if that many of this many numbers each fit in memory."""
    count = n or min(held, _MOST_BY_DEFAULT)
    size = 8 * numbers
    if count * size > _ALWAYS_FITS and count * size > (available := available_memory()):
        raise TooLargeError(
            f"{count:,} trajectories need about {size_in_words(count * size)}, and "
            f"{size_in_words(available)} is available: ask for {available // size:,} or fewer."
        )
    return count
