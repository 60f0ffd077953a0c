"""All that the author of a proposal, resampler, smoother, executor or observer needs, besides `smcframe` itself.

The modules that these names come from are private, and may change.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smcframe.engine.cloud import Arrays, Cloud, Gaussian, Parents, Sample
from smcframe.engine.context import Context
from smcframe.engine.history import History
from smcframe.engine.lineage import Lineage
from smcframe.engine.share import Share
from smcframe.engine.weights import Weights, weigh
from smcframe.errors import UnsupportedError
from smcframe.executors.base import Communicator, Team
from smcframe.executors.portable import Outcome, Task, tasks
from smcframe.hooks import Progress
from smcframe.model.dynamics import Dynamics
from smcframe.model.randomness import Batch, Randomness
from smcframe.model.series import Series
from smcframe.model.step import Moment
from smcframe.proposals.base import derived_field, holding
from smcframe.registry import Registry, registry
from smcframe.smoothers.base import Estimate, Memory
from smcframe.tracing import structure_of

__all__ = [
    "Arrays",
    "Batch",
    "Cloud",
    "Communicator",
    "Context",
    "Dynamics",
    "Estimate",
    "Gaussian",
    "History",
    "Lineage",
    "Memory",
    "Moment",
    "Outcome",
    "Parents",
    "Progress",
    "Randomness",
    "Registry",
    "Sample",
    "Series",
    "Share",
    "Task",
    "Team",
    "Weights",
    "derived_field",
    "holding",
    "registry",
    "tasks",
    "transition_density",
    "weigh",
]


def transition_density(context: Context) -> Callable[[Arrays, Arrays, Moment], np.ndarray]:
    """The function `(new, x, moment)` that gives the log density of each particle's move from `x` to `new`.

    Raises `UnsupportedError` if the model has none, so call it in `prepare`.
    """
    transition = structure_of(context.dynamics, context.series.moment(0)).transition
    if reason := transition.why_no_density():
        raise UnsupportedError(f"This part needs the density of the transition, but {reason}.")
    return transition.log_density
