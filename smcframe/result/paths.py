"""Trajectories from the plain arrays that a smoother leaves in a result's extras.

`("paths", name)` holds equally weighted paths, of shape `(steps, paths)` or `(steps, d, paths)`. If there is an
`("ancestry", "parents")`, it holds the nodes of a tree instead. The tree's last nodes are the last step's
particles, whose weights are in `("ancestry", "log weights")`.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from smcframe.engine.memory import available_memory, size_in_words
from smcframe.errors import NotKeptError, TooLargeError, UnsupportedError, warn
from smcframe.model.randomness import Randomness
from smcframe.options import whole

if TYPE_CHECKING:
    from smcframe.result.result import Result

_MOST_BY_DEFAULT = 1000
_ALWAYS_FITS = 2**27


def trajectories(result: Result, n: int | None) -> dict[str, np.ndarray]:
    """See `Result.trajectories`. The seed fixes them, and a larger `n` begins with the same ones."""
    if result.settings.get("method", "particles") != "particles":
        return _exact(result, _MOST_BY_DEFAULT if n is None else whole("The number of trajectories", n))
    stored = {key[1]: np.asarray(array) for key, array in result.extras.items() if key[0] == "paths"}
    if not stored:
        raise NotKeptError(
            'This result has no trajectories: run with .smoother("backward-simulation"), or with '
            '.smoother("stored-path"), which works on any model.'
        )
    log_weights = result.extras.get(("ancestry", "log weights"))
    held = next(iter(stored.values())).shape[-1] if log_weights is None else len(log_weights)
    count = min(held, _MOST_BY_DEFAULT) if n is None else whole("The number of trajectories", n)
    width = sum(math.prod(array.shape[log_weights is None : -1]) for array in stored.values())
    _check_fits(count, 8 * len(result) * (width + 1))
    rng = Randomness(result.seed or 0, tuple(result.settings.get("stream", ()))).generator("trajectories", 0)
    if log_weights is None:
        if held < min(count, result.settings.get("particles", 0)):
            warn(
                f"This result keeps {held:,} paths, so the {count:,} trajectories repeat them: for more, run with "
                f'.smoother("backward-simulation", trajectories={count}).'
            )
        picks = np.resize(rng.permutation(held), count)
        return {name: np.moveaxis(array, -1, 0)[picks] for name, array in stored.items()}
    running = np.cumsum(np.exp(log_weights - np.max(log_weights)))
    leaves = np.searchsorted(running, (1 - rng.random(count)) * running[-1])
    nodes = _lines_of_descent(np.asarray(result.extras["ancestry", "parents"]), leaves - held, len(result))
    return {name: array.T[nodes] for name, array in stored.items()}


def _exact(result: Result, count: int) -> dict[str, np.ndarray]:
    if result.forecaster is None:
        raise UnsupportedError("Exact trajectories need the model: load the result with smc.load(path, model=...).")
    return result.forecaster.trajectories(result, count)  # type: ignore[attr-defined]


def _lines_of_descent(parents: np.ndarray, leaves: np.ndarray, steps: int) -> np.ndarray:
    nodes = np.empty((steps, len(leaves)), np.int64)
    for row in reversed(range(steps)):
        nodes[row], leaves = leaves, parents[leaves]
    return np.ascontiguousarray(nodes.T)


def _check_fits(count: int, size: int) -> None:
    if count * size > _ALWAYS_FITS and count * size > (available := available_memory()):
        raise TooLargeError(
            f"{count:,} trajectories need about {size_in_words(count * size)}, and {size_in_words(available)} is "
            f"available: ask for {available // size:,} or fewer."
        )
