"""The check that the workers of a job were given the same work. Under MPI each rank builds its own."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from smcframe.data.series import Series
from smcframe.engine.parallel import Communicator
from smcframe.engine.plan import Plan
from smcframe.engine.settings import environment, plain, plan_settings
from smcframe.errors import OptionError, warn

_Facts = dict[str, str]
_Difference = tuple[_Facts, int, dict[str, int]]
"""For a run of ranks: the first one's facts, its rank, and for each fact a rank at which it differs."""


def check_agreed(workers: Communicator, plan: Plan, data: Iterable[Series], **more: Any) -> None:
    """A model may hold a rank's own file name, say, so that only warns."""
    if workers.size == 1 or not workers.scripts_apart:
        return
    settings = plan_settings(plan, 0) | {"seed": plan.seed} | plain(more)
    facts = {name: _digest(value) for name, value in settings.items()}
    facts |= {"data": _digest_of(data), **{f"~{name}": each for name, each in environment().items()}}
    own: _Difference = (facts, workers.rank, {})
    first, _, differing = workers.reduce(own, _compared)
    for name, other in differing.items():
        if name.startswith("~"):
            warn(
                f"Rank {other} has another {name[1:]} than rank 0, which has {first[name]}. The results are "
                "valid, but their last bits may depend on the number of ranks."
            )
        elif name == "model":
            warn(f"The model has other values on rank {other} than on rank 0: give every rank the same one.")
        else:
            raise OptionError(
                f"Ranks 0 and {other} differ in their {name}: every rank must build the same pipeline and data. "
                "Seed whatever the script draws, or give each rank a communicator of its own."
            )


def _compared(left: _Difference, right: _Difference) -> _Difference:
    differing = {name: right[1] for name, fact in left[0].items() if right[0].get(name) != fact}
    return left[0], left[1], right[2] | differing | left[2]


def _digest(value: Any) -> str:
    return hashlib.blake2b(json.dumps(value, sort_keys=True).encode(), digest_size=8).hexdigest()


def _digest_of(data: Iterable[Series]) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for series in data:
        covariates: Mapping[str, np.ndarray] = series.covariates
        for array in (series.values, series.times, series.t0, *map(covariates.get, sorted(covariates))):
            digest.update(np.asarray(array).tobytes())
        for _, grid in sorted(series.grids.items()):
            digest.update(grid.kind.encode() + grid.times.tobytes() + grid.values.tobytes())
    return digest.hexdigest()
