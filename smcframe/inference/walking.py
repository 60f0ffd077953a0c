"""One pass of iterated filtering over one series: a filter whose particles carry parameters that take a random walk."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.distributions import Normal, Uniform
from smcframe.engine.cloud import Arrays, Cloud, as_words, from_words
from smcframe.engine.filter import Filter
from smcframe.engine.interfaces import Many, Proposal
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
        picks = np.floor(step.draw(Uniform(0.0, self.swarm.shape[1])))
        rows = zip(self.components, self._picked(picks), self.jolts, strict=True)
        drawn = {name: step.draw(Normal(values, self.share * jolt)) for name, values, jolt in rows}
        return drawn | {_SHARE: self.share + np.zeros(step.size)}

    def _picked(self, picks: np.ndarray) -> list[np.ndarray]:
        """The walking components at these points of the swarm."""
        # Unlike indexing a plain array, interp can be traced, which some proposals need.
        return [np.interp(picks, np.arange(float(len(row))), row) for row in self.swarm]

    def swarm_of(self, components: Sequence[np.ndarray]) -> np.ndarray:
        """The points that the walking components stand for."""
        return np.stack(components)

    @property
    def walks_between_steps(self) -> bool:
        """Whether `run_pass` moves the parameters, as it must if the transition is called for every sub-step."""
        return self.max_substep is not None

    def walked(self, cloud: Cloud, key: Randomness) -> Arrays:
        """The cloud's arrays, after a step of the walk."""
        arrays, share = dict(cloud.arrays), cloud.weights.share
        noise = key.noise("walk", cloud.t, share.start, share.size)
        for name, walk in zip(self.components, self.walks, strict=True):
            if walk:
                arrays[name] = arrays[name] + self.share * walk * noise.normal(arrays[name].shape[:-1])
        return arrays

    def _own_transition(self, x: State, step: Step) -> dict[str, Any]:
        own = {name: x[name] for name in self._own_names}
        if self.walks_between_steps:
            return own
        walks = zip(self.components, self.walks, strict=True)
        return own | {name: step.draw(Normal(x[name], walk * x[_SHARE])) for name, walk in walks if walk}

    def _inner(self, method: str, own: State, x: State | None, step: Step) -> Any:
        scales = zip(self.transforms.by_name.items(), self.components, strict=True)
        values = {name: scale.constrain(own[component]) for (name, scale), component in scales}
        return call(self.at(values), method, x, step)

    def at(self, values: Values) -> Model:
        """The model inside at these coordinates, which may be arrays."""
        return bind(self.model, self.coordinates.paths(values)) if self.source is None else self._made(values)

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
    state = FilterState(_first_cloud(own, model, key), 0.0, {}) if is_reusable(own) else own.init()
    while model.walks_between_steps and state.cloud.t < own.end:
        state = own.advance(FilterState(_walked(state.cloud, model, key), state.log_likelihood, {}), steps=1)
    state = own.advance(state)
    return _concluded(state.log_likelihood, state.cloud, model, key)


@np.errstate(all="ignore")
def run_passes(
    prepared: Filter, models: Sequence[Walking], keys: Sequence[Randomness]
) -> list[tuple[float, np.ndarray] | None]:
    """The same for several swarms side by side, as a GPU needs them. None leaves one to `run_pass`."""
    context, totals = prepared.context, np.zeros(len(keys))
    if context.backend is None or prepared.plan.method or not is_reusable(prepared):
        return [None] * len(keys)
    clouds = [_first_cloud(prepared, model, key) for model, key in zip(models, keys, strict=True)]
    walks_between, carried = models[0].walks_between_steps, context.dynamics.signature.carried
    for stop in range(1 if walks_between else prepared.end, prepared.end + 1):
        clouds = list(map(_walked, clouds, models, keys)) if walks_between else clouds
        words = np.stack([as_words(cloud, carried) for cloud in clouds])
        many = Many([[]] * len(keys), keys[0].seed, [key.stream for key in keys], None, clouds[0].t, stop, words)
        increments, last = context.backend.run_many(many, context) or (None, None)
        if increments is None or last is None:
            return [None] * len(keys)
        totals = np.cumsum(np.column_stack([totals, increments]), axis=1)[:, -1]
        # A filter that has gone wrong goes on from any sound cloud, and its total stays NaN.
        clouds = [
            from_words(stop, each, carried, context.share)
            for each in np.where(np.isnan(totals)[:, None, None], words, last)
        ]
    return [
        None if math.isnan(each[0]) else _concluded(*each)
        for each in zip(totals.tolist(), clouds, models, keys, strict=True)
    ]


def _first_cloud(prepared: Filter, model: Walking, key: Randomness) -> Cloud:
    context, is_forgiving = prepared.context, isinstance(prepared.plan.model, Forgiving)
    dynamics = Dynamics(Forgiving(model) if is_forgiving else model, context.dynamics.signature)
    return Cloud(
        0, context.share.map(lambda _, batch: dynamics.initial(context.series.moment(0), batch), key), context.equal
    )


def _walked(cloud: Cloud, model: Walking, key: Randomness) -> Cloud:
    return Cloud(cloud.t, model.walked(cloud, key), cloud.weights)


def _concluded(log_likelihood: float, cloud: Cloud, model: Walking, key: Randomness) -> tuple[float, np.ndarray]:
    arrays, share = cloud.arrays, cloud.weights.share
    running = np.cumsum(share.whole(cloud.weights.values * (1.0 - arrays.get(FAILED, 0.0))))
    if not running[-1]:
        return -math.inf, model.swarm
    count = model.swarm.shape[1]
    points = (np.arange(count) + key.generator("swarm", 0).random()) / count
    picks = np.searchsorted(running, (1 - points) * running[-1])
    return log_likelihood, model.swarm_of([share.whole(arrays[name])[..., picks] for name in model.components])
