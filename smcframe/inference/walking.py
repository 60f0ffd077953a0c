"""One pass of iterated filtering over one series: a filter whose particles carry parameters that take a random walk."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.distributions import Normal, Uniform
from smcframe.engine.cloud import Cloud
from smcframe.engine.filter import Filter
from smcframe.engine.interfaces import Proposal
from smcframe.engine.state import FilterState
from smcframe.errors import UnsupportedError
from smcframe.graph import autodiff
from smcframe.graph.trace import TraceError, trace
from smcframe.inference.coordinates import Coordinates
from smcframe.inference.forgiving import FAILED, Forgiving
from smcframe.inference.likelihood import Source, made
from smcframe.inference.transforms import Transforms
from smcframe.model.base import Model, State
from smcframe.model.dynamics import Dynamics
from smcframe.model.parameters import bind
from smcframe.model.rng import Randomness
from smcframe.model.step import Step
from smcframe.model.validate import validate_model
from smcframe.model.wrappers.base import Wrapper, call
from smcframe.model.wrappers.unknown import Unknown
from smcframe.pipeline.jobs.likelihoods import Values

_SHARE = "share of the walk"
"""A component, so that one compiled filter serves every pass."""
_LARGEST_TRACE = 50_000


@attrs.frozen(eq=False)
class Walking(Wrapper):
    """A model with its parameters in the state, on the free scale. They begin as draws from a swarm."""

    model: Model
    coordinates: Coordinates
    source: Source | None
    """What makes the model from its coordinates, if they do not stand for paths in it."""
    known: Values
    """The series' own values, which are set after that."""
    transforms: Transforms
    swarm: np.ndarray
    jolts: tuple[float, ...]
    """The deviation of each coordinate's step at x0, in the first pass."""
    walks: tuple[float, ...]
    """The same for its step at each observation."""
    share: float = 1.0
    """This pass's steps, as a share of the first's."""

    @property
    def components(self) -> list[str]:
        return [f"free {name}" for name in self.transforms.by_name]

    @property
    def _unknowns(self) -> Mapping[str, Unknown]:
        return {}

    @property
    def _own_names(self) -> Sequence[str]:
        return [*self.components, _SHARE]

    def _own_initial(self, step: Step) -> dict[str, Any]:
        places = np.arange(float(self.swarm.shape[1]))
        picks = np.floor(step.draw(Uniform(0.0, len(places))))
        rows = zip(self.components, self.swarm, self.jolts, strict=True)
        # Unlike indexing a plain array, interp can be traced, which some proposals need.
        drawn = {name: step.draw(Normal(np.interp(picks, places, row), self.share * jolt)) for name, row, jolt in rows}
        return drawn | {_SHARE: self.share + np.zeros(step.size)}

    def _own_transition(self, x: State, step: Step) -> dict[str, Any]:
        own = {name: x[name] for name in self._own_names}
        if self.max_substep is not None:  # `run_pass` then walks between observations, and not at every sub-step
            return own
        walks = zip(self.components, self.walks, strict=True)
        return own | {name: step.draw(Normal(x[name], walk * x[_SHARE])) for name, walk in walks if walk}

    def _inner(self, method: str, own: State, x: State | None, step: Step) -> Any:
        scales = zip(self.transforms.by_name.items(), self.components, strict=True)
        values = {name: scale.constrain(own[component]) for (name, scale), component in scales}
        model = bind(self.model, self.coordinates.paths(values)) if self.source is None else self._made(values)
        return call(model, method, x, step)

    def derived(self, x: State, step: Step) -> State:
        return {}

    def backward(self, x: State, step: Step) -> None:
        return None

    def _made(self, values: Values) -> Model:
        try:
            return made(self.source, values, self.known).model  # type: ignore[arg-type, union-attr]
        except (ValueError, TypeError) as error:
            raise UnsupportedError(
                f"Iterated filtering gives each particle its own parameters, and the function that makes the model "
                f'cannot take them as arrays ({error}): let it call pipeline.set, or use method="search".'
            ) from error


def of_x0_alone(model: Walking, series: Series) -> np.ndarray:
    """For each coordinate, whether the model's graph shows that neither a transition nor an observation reads it."""
    dynamics, series = validate_model(model, series)
    read: set[str] = set()
    for stage in ("transition", "score"):
        try:
            traced = trace(dynamics, stage, series.moment(1), limit=_LARGEST_TRACE)
        except TraceError:
            return np.zeros(len(model.components), bool)
        inner = [node for name, nodes in traced.outputs.items() if name not in model._own_names for node in nodes]
        read |= autodiff.state_read(traced.graph, inner)
    return np.array([name not in read for name in model.components])


def is_reusable(prepared: Filter) -> bool:
    """Whether a filter can serve other swarms than its own. A proposal that draws x0 itself knows only the one."""
    return type(prepared.context.proposal).initial is Proposal.initial


@np.errstate(all="ignore")
def run_pass(prepared: Filter, model: Walking, key: Randomness) -> tuple[float, np.ndarray]:
    """The log-likelihood of the walking model, and as many equally weighted points as are in its swarm."""
    own = prepared.at(None, key)
    context, share = own.context, own.context.share
    if is_reusable(own):
        is_forgiving = isinstance(own.plan.model, Forgiving)
        dynamics = Dynamics(Forgiving(model) if is_forgiving else model, context.dynamics.signature)
        x0 = share.map(lambda _, batch: dynamics.initial(context.series.moment(0), batch), key)
        state = FilterState(Cloud(0, x0, context.equal), 0.0, {})
    else:
        state = own.init()
    walks = {name: model.share * walk for name, walk in zip(model.components, model.walks, strict=True) if walk}
    while model.max_substep is not None and (cloud := state.cloud).t < own.end:
        normals = key.noise("walk", cloud.t, share.start, share.size).normal((len(walks),))
        moved = {
            name: cloud.arrays[name] + walk * row for (name, walk), row in zip(walks.items(), normals, strict=True)
        }
        state = FilterState(Cloud(cloud.t, cloud.arrays | moved, cloud.weights), state.log_likelihood, {})
        state = own.advance(state, steps=1)
    state = own.advance(state)
    arrays = state.cloud.arrays
    running = np.cumsum(share.whole(state.cloud.weights.values * (1.0 - arrays.get(FAILED, 0.0))))
    if not running[-1]:
        return -math.inf, model.swarm
    count = model.swarm.shape[1]
    points = (np.arange(count) + key.generator("swarm", 0).random()) / count
    picks = np.searchsorted(running, (1 - points) * running[-1])
    return state.log_likelihood, np.stack([share.whole(arrays[name])[picks] for name in model.components])
