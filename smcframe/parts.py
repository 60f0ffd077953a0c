"""All that the author of a part, such as a proposal or a method, or of an observer needs, besides `smcframe` itself.

The modules that these names come from are private, and may change.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smcframe.data.convert import as_series
from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud, Gaussian, Parents, Sample
from smcframe.engine.history import History
from smcframe.engine.hookspecs import Progress
from smcframe.engine.interfaces import Context, Estimate, Memory, Stages, derived_field, holding
from smcframe.engine.method import Analysis
from smcframe.engine.parallel import Communicator, Team
from smcframe.engine.partition import Share
from smcframe.engine.registry import Registry, registry
from smcframe.engine.weights import Weights, weigh
from smcframe.errors import UnsupportedError
from smcframe.executors.failures import Outcome
from smcframe.executors.tasks import Task, tasks
from smcframe.graph import structure_of
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness

__all__ = [
    "Analysis",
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
    "Stages",
    "Task",
    "Team",
    "Weights",
    "as_series",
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
